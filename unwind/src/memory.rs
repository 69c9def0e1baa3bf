//! Stack reads that cannot fault, however wrong the unwind tables are.

use crate::Host;

/// No Linux page is smaller, so what holds for one word holds for its whole granule.
const GRANULE_SHIFT: u32 = 12;
const REMEMBERED_GRANULES: usize = 256;
const LAST_WORD: usize = (1 << GRANULE_SHIFT) - 8;

/// The granules that the host has found readable. All zeroes is the empty state.
pub struct StackMemory {
    /// The address of each one's last word.
    readable: [usize; REMEMBERED_GRANULES],
}

impl StackMemory {
    /// Reads a word that unwind tables point at.
    #[inline(always)]
    pub fn read(&mut self, address: usize, host: &mut impl Host) -> Option<usize> {
        // No misaligned address matches.
        let known = self.readable[position(address)] == address | LAST_WORD;
        if !known && !self.probe(address, host) {
            return None;
        }
        // SAFETY: the address is aligned and was readable when probed. To have gone since, it must
        // be both on a stack that was freed and named by wrong unwind tables.
        Some(unsafe { (address as *const usize).read_volatile() })
    }

    /// Reads a word at a guessed address, which an earlier probe cannot vouch for.
    pub fn read_guess(&mut self, address: usize, sp: usize, host: &mut impl Host) -> Option<usize> {
        let beside_stack_pointer = address >> GRANULE_SHIFT == sp >> GRANULE_SHIFT;
        (beside_stack_pointer || self.probe(address & !7, host))
            .then(|| self.read(address, host))?
    }

    #[cold]
    fn probe(&mut self, address: usize, host: &mut impl Host) -> bool {
        let readable = address.is_multiple_of(8) && host.is_readable(address);
        self.readable[position(address)] = if readable { address | LAST_WORD } else { 0 };
        readable
    }
}

#[inline(always)]
fn position(address: usize) -> usize {
    (address >> GRANULE_SHIFT) % REMEMBERED_GRANULES
}
