//! Every live block, and the recently freed ones, by address.
//!
//! Blocks are kept in address order within pages, so the leak scan needs no sort, and a forked
//! child shares pages with its parent until one of them writes. A freed block keeps its entry:
//! that explains a double free, and makes reuse of the address a plain overwrite.

use std::rc::Rc;

use heapsleuth_protocol::handshake::Span;
use heapsleuth_protocol::record::Call;
use heapsleuth_recording::StackId;
use rustc_hash::FxHashMap;

const PAGE_BITS: u32 = 12;
const GRANULE_BITS: u32 = 3;
const GRANULES: u64 = 1 << (PAGE_BITS - GRANULE_BITS);
const GROUPS: usize = GRANULES as usize / 64;
const CACHED_ENTRIES: usize = 1 << 15;
/// This many freed blocks are always remembered.
const FREED_KEPT: usize = if cfg!(test) { 1 << 12 } else { 1 << 20 };

/// One block.
///
/// ```text
///        0      40        49     53          59
/// bits   | size | granule | call | alignment | flags |
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Block {
    bits: u64,
    /// Where it was allocated.
    pub stack: StackId,
    /// While live, its number among the process's allocations; then, where it was freed.
    serial_or_free: u32,
}

const _: () = assert!(size_of::<Block>() == 16);

#[derive(Clone, Copy)]
pub enum Flag {
    Freed = 59,
    /// The program has said that it is not a leak.
    Exempt,
    /// Allocated before this process was forked.
    Inherited,
    /// Freed by the loser of a race, whose record overtook the winner's.
    Raced,
}

impl Block {
    pub const MAX_SIZE: u64 = (1 << 40) - 1;

    #[inline(always)]
    pub fn new(size: u64, call: Call, alignment: u8, stack: StackId, serial: u32) -> Self {
        let bits = size.min(Self::MAX_SIZE) | (call as u64) << 49 | u64::from(alignment & 63) << 53;
        Self { bits, stack, serial_or_free: serial }
    }

    #[inline(always)]
    pub fn size(self) -> u64 {
        self.bits & Self::MAX_SIZE
    }

    #[inline(always)]
    fn granule(self) -> u64 {
        self.bits >> 40 & (GRANULES - 1)
    }

    #[inline(always)]
    pub fn call(self) -> Call {
        Call::from_number((self.bits >> 49) as u8 & 15).unwrap_or(Call::Malloc)
    }

    /// As in a record: one more than the logarithm, or 0.
    #[inline(always)]
    pub fn alignment(self) -> u8 {
        (self.bits >> 53) as u8 & 63
    }

    #[inline(always)]
    pub fn is(self, flag: Flag) -> bool {
        self.bits >> flag as u32 & 1 != 0
    }

    #[inline(always)]
    pub fn set(&mut self, flag: Flag, value: bool) {
        self.bits = self.bits & !(1 << flag as u32) | u64::from(value) << flag as u32;
    }

    /// Meaningful while it is live. It wraps round.
    pub fn serial(self) -> u32 {
        self.serial_or_free
    }

    pub fn freed_by(self) -> Option<StackId> {
        self.is(Flag::Freed).then_some(StackId(self.serial_or_free))
    }

    #[inline(always)]
    pub fn mark_freed(&mut self, stack: StackId) {
        self.set(Flag::Freed, true);
        self.serial_or_free = stack.0;
    }
}

/// What every lookup reads comes first, on the cache line of the `Rc`'s counts.
#[derive(Clone, Default)]
#[repr(C)]
struct Page {
    blocks: Vec<Block>,
    /// How many forks lie behind the process that last wrote here.
    generation: u16,
    written_since_sweep: bool,
    /// For each group of 64 granules: how many blocks start before it, and a bit for each within.
    before: [u16; GROUPS],
    starts: [u64; GROUPS],
}

impl Page {
    /// Where the block at this granule is, or would go.
    #[inline(always)]
    fn position(&self, granule: u64) -> Result<usize, usize> {
        let (group, bit) = ((granule % GRANULES / 64) as usize, 1 << (granule % 64));
        let starts = self.starts[group];
        let position = usize::from(self.before[group]) + (starts & (bit - 1)).count_ones() as usize;
        if starts & bit != 0 { Ok(position) } else { Err(position) }
    }

    #[inline(always)]
    fn toggle(&mut self, granule: u64, change: i16) {
        let group = (granule / 64) as usize;
        self.starts[group] ^= 1 << (granule % 64);
        for (index, before) in self.before.iter_mut().enumerate() {
            *before = before.wrapping_add_signed(change * i16::from(index > group));
        }
    }

    /// Returns how many freed blocks it forgot, for lying under the new one.
    fn insert(&mut self, position: usize, block: Block) -> usize {
        let end = block.granule() + block.size().div_ceil(1 << GRANULE_BITS);
        let is_covered = |other: &&Block| other.granule() < end && other.is(Flag::Freed);
        let covered = self.blocks[position..].iter().take_while(is_covered).count();
        for index in position..position + covered {
            self.toggle(self.blocks[index].granule(), -1);
        }
        self.toggle(block.granule(), 1);
        if covered == 0 {
            self.blocks.insert(position, block);
        } else {
            self.blocks[position] = block;
            self.blocks.drain(position + 1..position + covered);
        }
        covered
    }

    fn forget_freed(&mut self) {
        self.blocks.retain(|block| !block.is(Flag::Freed));
        (self.before, self.starts) = Default::default();
        for index in 0..self.blocks.len() {
            self.toggle(self.blocks[index].granule(), 1);
        }
    }
}

#[derive(Default)]
pub struct BlockTable {
    pages: FxHashMap<u64, Rc<Page>>,
    generation: u16,
    entries: usize,
    /// The freed blocks that survived the last sweep.
    survivors: usize,
}

/// Whether the table can hold a block at this address.
#[inline(always)]
pub fn can_hold(address: u64) -> bool {
    address.trailing_zeros() >= GRANULE_BITS && address >> 63 == 0
}

#[inline(always)]
fn writable(page: &mut Rc<Page>, generation: u16) -> Option<&mut Page> {
    if Rc::strong_count(page) > 1 || page.generation != generation || !page.written_since_sweep {
        take_over(page, generation);
    }
    Rc::get_mut(page)
}

#[cold]
fn take_over(page: &mut Rc<Page>, generation: u16) {
    let page = Rc::make_mut(page);
    if std::mem::replace(&mut page.generation, generation) != generation {
        page.blocks.iter_mut().for_each(|block| block.set(Flag::Inherited, true));
    }
    page.written_since_sweep = true;
}

impl BlockTable {
    /// The table of a child forked now.
    pub fn fork(&self) -> Self {
        Self { pages: self.pages.clone(), generation: self.generation.wrapping_add(1), ..*self }
    }

    /// The live or freed block that starts at `address`.
    #[inline(always)]
    pub fn get_mut(&mut self, address: u64) -> Option<&mut Block> {
        let page = writable(self.pages.get_mut(&(address >> PAGE_BITS))?, self.generation)?;
        let position = page.position(address >> GRANULE_BITS).ok().filter(|_| can_hold(address))?;
        page.blocks.get_mut(position)
    }

    /// Whether lookups are likely to miss the cache.
    pub fn is_large(&self) -> bool {
        self.entries > CACHED_ENTRIES
    }

    /// Starts fetching the entry at this address, or the place where it would go.
    #[inline(always)]
    pub fn prefetch(&self, address: u64) {
        if let Some(page) = self.pages.get(&(address >> PAGE_BITS)) {
            let (Ok(position) | Err(position)) = page.position(address >> GRANULE_BITS);
            crate::system::prefetch(page.blocks.as_ptr().wrapping_add(position));
        }
    }

    /// Adds a block at an aligned address, unless a live one is there.
    #[inline(always)]
    pub fn try_insert(&mut self, address: u64, mut block: Block) -> bool {
        let granule = (address >> GRANULE_BITS) % GRANULES;
        block.bits |= granule << 40;
        let Some(page) =
            writable(self.pages.entry(address >> PAGE_BITS).or_default(), self.generation)
        else {
            return true;
        };
        match page.position(granule) {
            Ok(position) if !page.blocks[position].is(Flag::Freed) => return false,
            Ok(position) => page.blocks[position] = block,
            Err(position) => self.entries = self.entries + 1 - page.insert(position, block),
        }
        true
    }

    fn blocks_of<'a>(
        &self,
        number: u64,
        page: &'a Page,
    ) -> impl DoubleEndedIterator<Item = (u64, Block)> + use<'a> {
        let inherited = page.generation != self.generation;
        page.blocks.iter().map(move |&(mut block)| {
            block.set(Flag::Inherited, inherited || block.is(Flag::Inherited));
            (number << PAGE_BITS | block.granule() << GRANULE_BITS, block)
        })
    }

    /// The live block that holds `address`. Slow if that starts on an earlier page.
    pub fn containing(&self, address: u64) -> Option<(u64, Block)> {
        let holds = |&(start, block): &(u64, Block)| {
            Span::sized(start, block.size().max(1)).contains(address)
        };
        let last_live = |(&number, page): (&u64, &Rc<Page>)| {
            self.blocks_of(number, page)
                .rfind(|&(start, block)| start <= address && !block.is(Flag::Freed))
        };
        let near = self.pages.get_key_value(&(address >> PAGE_BITS)).and_then(last_live);
        near.map_or_else(
            || self.pages.iter().filter_map(last_live).find(holds),
            |near| Some(near).filter(holds),
        )
    }

    /// The live blocks, in address order.
    pub fn live(&self) -> impl Iterator<Item = (u64, Block)> {
        let mut pages: Vec<_> = self.pages.iter().collect();
        pages.sort_unstable_by_key(|&(&number, _)| number);
        let blocks = pages.into_iter().flat_map(|(&number, page)| self.blocks_of(number, page));
        blocks.filter(|(_, block)| !block.is(Flag::Freed))
    }

    /// The live and freed blocks together.
    pub fn entries(&self) -> usize {
        self.entries
    }

    /// An address in each page that blocks have been in.
    pub fn used_pages(&self) -> impl Iterator<Item = u64> {
        self.pages.keys().map(|number| number << PAGE_BITS)
    }

    /// Forgets the freed blocks in pages long unused, once the table has grown enough to pay for
    /// the search.
    pub fn sweep_if_due(&mut self, live: usize) {
        if self.entries < 2 * live + self.survivors + FREED_KEPT {
            return;
        }
        self.pages.retain(|_, page| {
            let Some(page) = Rc::get_mut(page) else { return true };
            if !std::mem::take(&mut page.written_since_sweep)
                && page.blocks.iter().any(|block| block.is(Flag::Freed))
            {
                page.forget_freed();
            }
            !page.blocks.is_empty()
        });
        self.entries = self.pages.values().map(|page| page.blocks.len()).sum();
        self.survivors = self.entries.saturating_sub(live);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn block(size: u64) -> Block {
        Block::new(size, Call::Malloc, 0, StackId::EMPTY, 0)
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

        #[test]
        fn agrees_with_a_map(steps in prop::collection::vec((0..1500u64, 1..300u64), 1..600)) {
            let (mut table, mut live) = (BlockTable::default(), BTreeMap::<u64, u64>::new());
            for (granule, size) in steps {
                let address = granule * 8;
                let overlapping = live.range(..address + size).next_back().filter(|&(start, size)| start + size > address);
                let holder = live.range(..=address).next_back().filter(|&(start, size)| start + size > address);
                prop_assert_eq!(table.containing(address).map(|(start, _)| start), holder.map(|(&start, _)| start));
                if let Some((&start, _)) = overlapping {
                    table.get_mut(start).unwrap().mark_freed(StackId(1));
                    live.remove(&start);
                } else {
                    prop_assert!(table.try_insert(address, block(size)));
                    live.insert(address, size);
                }
            }
            prop_assert_eq!(table.live().map(|(start, block)| (start, block.size())).collect::<BTreeMap<_, _>>(), live);
        }
    }

    #[test]
    fn a_child_inherits_without_touching_its_parent() {
        let mut parent = BlockTable::default();
        parent.try_insert(16, block(8));
        parent.try_insert(1 << 20, block(8));
        let mut child = parent.fork();
        child.try_insert(32, block(8));
        let inherited = |table: &BlockTable| {
            table.live().map(|(_, block)| block.is(Flag::Inherited)).collect::<Vec<_>>()
        };
        assert_eq!(inherited(&child), [true, false, true]);
        assert_eq!(inherited(&parent), [false, false]);
    }

    #[test]
    fn a_heap_that_wanders_does_not_grow_the_table() {
        let (mut table, mut most) = (BlockTable::default(), 0);
        for address in (0..5 * FREED_KEPT as u64).map(|index| index * 16) {
            table.try_insert(address, block(8));
            table.get_mut(address).unwrap().mark_freed(StackId(1));
            table.sweep_if_due(0);
            most = most.max(table.entries());
        }
        assert!(most <= 3 * FREED_KEPT, "{most}");
    }
}
