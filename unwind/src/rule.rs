//! How to get from a frame to its caller, in eight bytes.

use crate::cfi::{self, CfaBase, Row, Saved};
use crate::{Host, arch};

/// Where the caller's stack pointer, the CFA, comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// `cfa = sp + offset`
    StackPointer,
    /// `cfa = fp + offset`
    FramePointer,
    /// `cfa = *(fp + offset)`, and the caller's `fp = *fp`
    Realigned,
    /// Every register is in the context that the kernel saved at `sp`.
    Signal,
    /// The code has no tables. `fp` may point at the caller's `fp` and the return address.
    Guess,
    /// There is no caller, or no way to find it.
    Outermost,
}

/// A slot is that many words below the CFA; 0 means still in its register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct Rule {
    /// The offset is a multiple of 8, which leaves three bits for the kind.
    offset_and_kind: i32,
    pub return_slot: u16,
    pub fp_slot: u16,
}

const _: () = assert!(size_of::<Rule>() == 8);

impl Rule {
    const fn plain(kind: Kind) -> Self {
        Self { offset_and_kind: kind as i32, return_slot: 0, fp_slot: 0 }
    }

    /// The rule for the frame that `pc` returns into.
    #[cold]
    #[inline(never)]
    pub fn find(pc: usize, host: &mut impl Host) -> Self {
        let call = pc.wrapping_sub(1);
        match host.tables(call).and_then(|tables| cfi::row_at(tables, call)) {
            Some(row) => Self::from_row(&row).unwrap_or(Self::plain(Kind::Outermost)),
            None if is_signal_return(pc, host) => Self::plain(Kind::Signal),
            None => Self::plain(Kind::Guess),
        }
    }

    fn from_row(row: &Row) -> Option<Self> {
        let slot = |saved| match saved {
            Saved::Unchanged => Some(0),
            Saved::AtCfa(offset) if offset % 8 == 0 => u16::try_from(-offset / 8).ok(),
            _ => None,
        };
        let (kind, fp_slot) = match (row.base, row.preserved()[0]) {
            (CfaBase::StackPointer, saved) => (Kind::StackPointer, slot(saved)?),
            (CfaBase::FramePointer, saved) => (Kind::FramePointer, slot(saved)?),
            (CfaBase::SlotAtFramePointer, Saved::AtFramePointer(0)) => (Kind::Realigned, 0),
            _ => return None,
        };
        let offset = i32::try_from(row.offset).ok().filter(|offset| offset % 8 == 0)?;
        Some(Self {
            offset_and_kind: offset | kind as i32,
            return_slot: slot(row.return_address())?,
            fp_slot,
        })
    }

    pub fn kind(self) -> Kind {
        use Kind::*;
        let kinds = [StackPointer, FramePointer, Realigned, Signal, Guess];
        kinds.into_iter().find(|&kind| self.is(kind)).unwrap_or(Outermost)
    }

    #[inline(always)]
    pub fn is(self, kind: Kind) -> bool {
        self.offset_and_kind & 7 == kind as i32
    }

    /// `base + offset`
    #[inline(always)]
    pub fn offset_from(self, base: usize) -> usize {
        base.wrapping_add_signed(self.offset_and_kind as isize & !7)
    }
}

fn is_signal_return(pc: usize, host: &mut impl Host) -> bool {
    let code = arch::SIGNAL_RETURN;
    host.is_readable(pc & !7)
        && host.is_readable(pc.wrapping_add(code.len() - 1) & !7)
        // SAFETY: both ends are readable, and the range is too short to span a third page.
        && unsafe { core::slice::from_raw_parts(pc as *const u8, code.len()) } == code
}
