//! The words that walks have read, kept so that they can be checked again quickly.

use crate::step::Read;

/// How many reads are checked for each link followed. Following every link would take a load's
/// whole latency for each.
const STRIDE: usize = 8;
const LINK_WORDS: usize = size_of::<Link>() / 8;

/// A read, and those that came after it.
#[derive(Clone, Copy)]
#[repr(C, align(32))]
struct Link {
    read: Read,
    /// Past the end of a trail, they lead to the first link, whose read always holds.
    later: [Offset; STRIDE],
}

/// Of a link, in words.
type Offset = u16;

/// The reads from a frame outwards. All zeroes is the empty trail.
#[derive(Clone, Copy, Default)]
pub struct Trail {
    first: Offset,
    length: u16,
}

/// Trails that share their outer reads. All zeroes is a valid state, to be cleared before use.
pub struct Trails<const LINKS: usize> {
    used: usize,
    links: [Link; LINKS],
}

impl<const LINKS: usize> Trails<LINKS> {
    /// Every trail but the empty one is void afterwards.
    pub fn clear(&mut self) {
        static ZERO: usize = 0;
        const { assert!(LINKS * LINK_WORDS <= Offset::MAX as usize + 1) };
        self.links[0].read = Read { address: &raw const ZERO as usize, value: 0 };
        self.used = 1;
    }

    #[inline(always)]
    fn link(&self, offset: Offset) -> &Link {
        // SAFETY: an offset is 0, or was made by `prepend` from a position in the array.
        unsafe { &*self.links.as_ptr().cast::<u64>().add(offset.into()).cast() }
    }

    /// The trail that starts with `read` and goes on as `trail`. There must be room for a link.
    #[inline(always)]
    pub fn prepend(&mut self, read: Read, trail: Trail) -> Trail {
        let (rest, position) = (self.link(trail.first).later, self.used % LINKS);
        let later = core::array::from_fn(|index| {
            index.checked_sub(1).map_or(trail.first, |before| rest[before])
        });
        self.links[position] = Link { read, later };
        self.used += 1;
        Trail { first: (position * LINK_WORDS) as Offset, length: trail.length + 1 }
    }

    /// The first read that now gives something else, with what it gives.
    ///
    /// # Safety
    ///
    /// The frame that the trail leads on from must be live. Then each address is one that a full
    /// walk would read too, as long as the reads before it held.
    #[inline(always)]
    pub unsafe fn first_change(&self, trail: Trail) -> Option<Read> {
        let (mut first, mut left) = (self.link(trail.first), isize::from(trail.length as i16));
        // Counted, so that the loop's end does not wait for the loads.
        while left > 0 {
            for step in 0..STRIDE {
                let read =
                    &step.checked_sub(1).map_or(first, |later| self.link(first.later[later])).read;
                // SAFETY: see above; the search goes outwards and stops at the first change.
                let value = unsafe { (read.address as *const usize).read_volatile() };
                if value != read.value {
                    return Some(Read { value, ..*read });
                }
            }
            (first, left) = (self.link(first.later[STRIDE - 1]), left - STRIDE as isize);
        }
        None
    }
}
