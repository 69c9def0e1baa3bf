//! Recent frames, and the means to tell whether one still has the same callers.

use crate::step::{Read, Step};
use crate::trail::{Trail, Trails};
use crate::{MAX_DEPTH, Registers};

/// After this many frames, everything is forgotten and the numbers start again.
const FRAMES: usize = 4096;
const TABLE_BITS: u32 = 9;

/// A frame, with what lay beyond it. All zeroes is the frame before the outermost.
#[derive(Clone, Copy, Default)]
#[repr(C, align(32))]
pub struct Known {
    pc: usize,
    pub number: u16,
    trail: Trail,
    /// Whether the way on depends on `fp`. Elsewhere it is just a register that changes.
    needs_fp: bool,
    fp: usize,
    sp: usize,
}

/// A frame was found to have other callers than it had, from this address on.
#[derive(Clone, Copy)]
struct Change {
    number: u16,
    /// What is there now. [`Read::NONE`] between walks.
    read: Read,
}

/// All zeroes is the empty state.
#[repr(C)]
pub struct KnownFrames {
    last_number: usize,
    change: Change,
    /// The latest frame for each hash of its registers. One that displaced a frame with other callers
    /// is also filed under the word that told them apart.
    table: [Known; 1 << TABLE_BITS],
    /// By number.
    depths: [u16; FRAMES],
    trails: Trails<{ 2 * FRAMES }>,
}

#[inline(always)]
fn position(Registers { pc, sp, .. }: Registers, salt: usize) -> usize {
    (pc ^ sp << 20 ^ salt << 8).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (usize::BITS - TABLE_BITS)
}

impl KnownFrames {
    pub fn clear(&mut self) {
        if core::mem::take(&mut self.last_number) > 0 {
            self.table.fill(Known::default());
        }
    }

    /// Makes sure that this many more can be added.
    #[inline(always)]
    pub fn make_room(&mut self, frames: usize) {
        if self.last_number == 0 || self.last_number + frames >= FRAMES {
            self.clear();
            self.trails.clear();
        }
    }

    /// The frame with these registers, if a full walk from it would find what the last one did.
    /// `walked` frames have led to it.
    ///
    /// # Safety
    ///
    /// The frame must be live.
    #[inline(always)]
    pub unsafe fn find(&mut self, registers: Registers, walked: usize) -> Option<&Known> {
        // SAFETY: the caller's promise.
        unsafe { self.check(position(registers, 0), registers, walked) }
    }

    /// The word at which [`Self::find`] has just failed, if it failed at one.
    #[inline(always)]
    pub fn turning(&self) -> Option<usize> {
        (self.change.read.address != 0).then_some(self.change.read.value)
    }

    /// Like [`Self::find`], for the frame that was filed under this turning. Stacks that differ only in
    /// outer frames often take turns, as when everything allocates through one wrapper.
    ///
    /// # Safety
    ///
    /// The frame must be live.
    #[inline(always)]
    pub unsafe fn find_by_turning(&mut self, registers: Registers, turning: usize) -> Option<u16> {
        let change = self.change;
        // SAFETY: the caller's promise.
        let found = unsafe { self.check(position(registers, turning), registers, 0) }
            .map(|known| known.number);
        self.change = change;
        found
    }

    /// Files the frame that was added last under this turning too.
    #[inline(always)]
    pub fn file_by_turning(&mut self, registers: Registers, turning: usize) {
        self.table[position(registers, turning)] = self.table[position(registers, 0)];
    }

    /// # Safety
    ///
    /// The frame must be live.
    #[inline(always)]
    unsafe fn check(
        &mut self,
        position: usize,
        registers: Registers,
        walked: usize,
    ) -> Option<&Known> {
        let known = &self.table[position];
        if known.pc != registers.pc
            || known.sp != registers.sp
            || (known.needs_fp && known.fp != registers.fp)
            || (walked > 0
                && (self.is_doomed(known) || self.depth(known.number) + walked > MAX_DEPTH))
        {
            return None;
        }
        // SAFETY: the caller's promise.
        if let Some(read) = unsafe { self.trails.first_change(known.trail) } {
            self.change = Change { number: known.number, read };
            return None;
        }
        Some(known)
    }

    /// Whether this frame lies inside the change that [`Self::find`] last met, and was known before
    /// it. Checking it would only lead to the same change again.
    #[inline(always)]
    fn is_doomed(&self, known: &Known) -> bool {
        known.sp <= self.change.read.address && known.number <= self.change.number
    }

    /// Called after a walk, since the stack may change back.
    #[inline(always)]
    pub fn forget_change(&mut self) {
        self.change.read = Read::NONE;
    }

    /// How many frames make up the stack that ends in this one.
    #[inline(always)]
    fn depth(&self, number: u16) -> usize {
        self.depths[usize::from(number) % FRAMES].into()
    }

    /// Numbers `steps` from the last to the first, and returns the lowest number. Those that
    /// `find` could vouch for are remembered, if `caller` is given.
    #[inline(always)]
    pub fn add(&mut self, steps: &[Step], caller: Option<Known>) -> u16 {
        let first = self.last_number + 1;
        self.last_number += steps.len();
        let Some(Known { number, mut trail, mut needs_fp, .. }) = caller else {
            return first as u16;
        };
        let mut depth = self.depth(number);
        for (number, step) in (first..).zip(steps.iter().rev()) {
            if !step.is_repeatable {
                break;
            }
            // In this order, so that the return address is checked first and vouches for the other.
            if needs_fp && step.saved_fp.address != 0 {
                trail = self.trails.prepend(step.saved_fp, trail);
                needs_fp = false;
            }
            if step.return_address.address != 0 {
                trail = self.trails.prepend(step.return_address, trail);
            }
            needs_fp |= step.uses_fp;
            depth += 1;
            self.depths[number % FRAMES] = depth as u16;
            let Registers { pc, sp, fp } = step.registers;
            self.table[position(step.registers, 0)] =
                Known { pc, number: number as u16, trail, needs_fp, sp, fp };
        }
        first as u16
    }
}
