//! One thread's rules, by return address.

use crate::Host;
use crate::rule::Rule;

const FEWEST_RECENT: usize = 1 << 10;
const MOST_RECENT: usize = 1 << 12;
const SMALLEST: usize = 1 << 8;
const LARGEST: usize = 1 << 16;

#[derive(Clone, Copy)]
struct Entry {
    /// 0 in an empty entry.
    pc: usize,
    rule: Rule,
}

/// An open-addressed table that uses only as much of its room as it needs, so that a thread with
/// few call sites touches few pages. All zeroes is the empty state.
#[repr(C)]
pub struct RuleCache {
    mask: usize,
    filled: usize,
    /// The latest for each hash. Busy entries lie closer together here than in a large table.
    recent: [Entry; MOST_RECENT],
    entries: [Entry; LARGEST],
}

#[inline(always)]
fn hash(pc: usize) -> usize {
    pc.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 40
}

impl RuleCache {
    #[inline(always)]
    pub fn get(&mut self, pc: usize, host: &mut impl Host) -> Rule {
        let recent = hash(pc) & self.recent_mask();
        if self.recent[recent].pc != pc {
            self.recent[recent] = Entry { pc, rule: self.look_up(pc, host) };
        }
        self.recent[recent].rule
    }

    #[inline(always)]
    fn recent_mask(&self) -> usize {
        let in_proportion = self.mask / (LARGEST / MOST_RECENT);
        (in_proportion | (FEWEST_RECENT - 1)) % MOST_RECENT
    }

    #[cold]
    #[inline(never)]
    fn look_up(&mut self, pc: usize, host: &mut impl Host) -> Rule {
        let entry = self.entries[self.position(pc)];
        if entry.pc == pc { entry.rule } else { self.insert(pc, host) }
    }

    /// The entry that holds `pc`, or the empty one that would.
    #[inline(always)]
    fn position(&self, pc: usize) -> usize {
        let mut index = hash(pc);
        loop {
            index &= self.mask & (LARGEST - 1);
            if self.entries[index].pc == pc || self.entries[index].pc == 0 {
                return index;
            }
            index += 1;
        }
    }

    #[cold]
    #[inline(never)]
    fn insert(&mut self, pc: usize, host: &mut impl Host) -> Rule {
        let rule = Rule::find(pc, host);
        if self.filled >= self.mask / 2 {
            // Rules are cheap enough to find again, and rehashing would need a second table.
            self.clear_entries();
            self.mask = ((self.mask + 1) * 4).clamp(SMALLEST, LARGEST) - 1;
        }
        self.entries[self.position(pc)] = Entry { pc, rule };
        self.filled += 1;
        rule
    }

    pub fn clear(&mut self) {
        let used = self.recent_mask() + 1;
        self.recent.iter_mut().take(used).for_each(|entry| entry.pc = 0);
        self.clear_entries();
    }

    fn clear_entries(&mut self) {
        self.entries.iter_mut().take(self.mask + 1).for_each(|entry| entry.pc = 0);
        self.filled = 0;
    }
}
