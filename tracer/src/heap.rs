//! What happens around each call to the real allocator.

use core::sync::atomic::Ordering;

use heapsleuth_protocol::record::{Call, Lead, PASS_ON, Record, Tag, Ticks, UNKNOWN_SIZE};
use heapsleuth_unwind::Registers;

use crate::quarantine::{Held, Quarantine};
use crate::real::{Block, FREE, MALLOC, REALLOC};
use crate::seat::{self, Bypass, Visit};
use crate::session::Mode;
use crate::shadow::{self, State};
use crate::{arch, host, platform, wipe};

/// glibc hands a freed block of up to this size straight to the same thread's next request.
const LARGEST_CACHED_BLOCK: usize = 1032;

/// The quarantine and the ring push the heap out of the nearest caches. Blocks are mostly made in
/// order of address, and freed in that order or its reverse, so fetching this far from one wins some
/// of that back. With the checks off it is not done, so that the allocator can be timed undisturbed.
const LOOKAHEAD: usize = 256;

/// What the program asked for.
#[derive(Clone, Copy)]
pub struct Request {
    pub call: Call,
    /// [`UNKNOWN_SIZE`] for a free that names none.
    pub size: usize,
    /// 0 if the call names none.
    pub alignment: usize,
    pub caller: Registers,
}

impl Request {
    /// What every record of this call says, whatever its tag.
    #[inline(always)]
    fn details(&self, visit: &mut Visit) -> Lead {
        let stack = visit.stack(self.caller);
        Lead::default().with_call(self.call).with_alignment(self.alignment).with_stack(stack)
    }
}

/// Allocates with `real`, which is tried again if the quarantine had memory to give back.
#[inline(always)]
pub fn allocate(request: Request, real: impl Fn() -> Block) -> Block {
    match seat::enter_quickly(Mode::Record) {
        Some(visit) => allocate_for(visit, request, real),
        // A copy, so that the usual path need not keep it in memory.
        None => allocate_unusually(&{ request }, &{ real }),
    }
}

#[cold]
#[inline(never)]
fn allocate_unusually(request: &Request, real: &dyn Fn() -> Block) -> Block {
    match seat::enter(Mode::Record) {
        Ok(visit) => allocate_for(visit, *request, real),
        Err(bypass) => unrecorded(bypass, real()),
    }
}

#[inline(always)]
fn allocate_for(mut visit: Visit, request: Request, real: impl Fn() -> Block) -> Block {
    let details = request.details(&mut visit);
    let stale_from = (request.call != Call::Calloc).then_some(0);
    allocate_in(&mut visit, details, request.size, stale_from, real)
}

/// `stale_from` is where the bytes that the block must keep end, if it has any others.
#[inline(always)]
fn allocate_in(
    visit: &mut Visit,
    details: Lead,
    size: usize,
    stale_from: Option<usize>,
    real: impl Fn() -> Block,
) -> Block {
    let (block, duration, stamp) = loop {
        let (block, duration, stamp) = visit.time(&real);
        if !block.is_null() {
            break (block, duration, stamp);
        }
        if !empty_quarantine(visit) {
            return block;
        }
    };
    // Without memory for the shadow, the collector is asked at the block's free. It cannot know a
    // misaligned block either.
    if shadow::set(block as usize, State::live(size)).is_none()
        && !(block as usize).is_multiple_of(8)
    {
        visit.channel.session.header.trusts_unknown_frees.store(1, Ordering::Relaxed);
    }
    if let Some(start) = stale_from.filter(|_| visit.channel.wipes) {
        arch::prefetch((block as usize).wrapping_add(size).wrapping_add(LOOKAHEAD));
        // SAFETY: the allocator has just returned the block.
        unsafe { wipe::clear(block, start, size) };
    }
    let is_exempt = seat::local().leak_checks_disabled.get() != 0;
    let lead = details.with_tag(Tag::Allocated).with_duration(duration).with_flag(is_exempt);
    visit.channel.send(Record { lead, stamp, address: block as u64, size: size as u64 });
    block
}

#[cold]
fn unrecorded(bypass: Bypass, block: Block) -> Block {
    if bypass != Bypass::Off && !block.is_null() {
        shadow::set(block as usize, State::UNRECORDED);
    }
    block
}

/// Takes a seat to free `block`. A recorded block must be seen to go, whoever frees it.
#[inline(always)]
fn enter_to_free(block: Block) -> Result<Visit, Bypass> {
    match seat::enter(Mode::Record) {
        Err(Bypass::Internal) if shadow::get(block as usize).is_live() => {
            seat::enter_always(Mode::Record)
        }
        entered => entered,
    }
}

/// Whether a block may be freed.
enum Verdict {
    /// It was live, in this state.
    Live(State),
    /// We did not see it allocated, but the allocator probably did.
    Foreign,
    /// It must not reach the allocator. This much of it can be read.
    Bad { readable: usize },
}

/// Marks the block as freed, if it is live.
#[inline(always)]
fn judge(visit: &mut Visit, block: Block, details: Lead) -> Verdict {
    let mut state = State::UNKNOWN;
    if let Some(byte) = shadow::find(block as usize) {
        state = State(byte.load(Ordering::Relaxed));
        if state.is_live() {
            // Of two threads that free it at the same moment, only one may win.
            if seat::has_one_seat() {
                byte.store(State::FREED.0, Ordering::Relaxed);
            } else {
                state = State(byte.swap(State::FREED.0, Ordering::Relaxed));
            }
        }
    }
    if state.is_live() { Verdict::Live(state) } else { judge_unusual(visit, block, details, state) }
}

#[cold]
#[inline(never)]
fn judge_unusual(visit: &mut Visit, block: Block, details: Lead, state: State) -> Verdict {
    if state == State::MODULE {
        host::count_unload();
    }
    if state == State::MODULE || state == State::UNRECORDED {
        shadow::set(block as usize, State::FREED);
        return Verdict::Foreign;
    }
    if visit.channel.session.header.trusts_unknown_frees.load(Ordering::Relaxed) != 0 {
        return Verdict::Foreign;
    }
    let lead = details.with_tag(Tag::MayFree).with_flag(state == State::FREED);
    match visit.channel.ask(lead, block as usize, 0) {
        Some(PASS_ON) => Verdict::Foreign,
        None if state == State::UNKNOWN => Verdict::Foreign,
        answer => Verdict::Bad { readable: answer.map_or(0, |answer| answer as usize - 1) },
    }
}

/// Frees `block`, unless that would corrupt the heap.
///
/// # Safety
///
/// As for `free`, though most violations are caught.
#[inline(always)]
pub unsafe fn free(block: Block, request: Request) {
    if block.is_null() {
        return;
    }
    match seat::enter_quickly(Mode::Record) {
        // SAFETY: the caller's promise.
        Some(visit) => unsafe { free_in(visit, block, request) },
        // SAFETY: the same. A copy, so that the usual path need not keep it in memory.
        None => unsafe { free_unusually(block, &{ request }) },
    }
}

/// # Safety
///
/// As for [`free`].
#[cold]
#[inline(never)]
unsafe fn free_unusually(block: Block, request: &Request) {
    // SAFETY: the caller's promise.
    unsafe {
        match enter_to_free(block) {
            Ok(visit) => free_in(visit, block, *request),
            Err(_) => FREE.get()(block),
        }
    }
}

/// # Safety
///
/// As for [`free`].
#[inline(always)]
unsafe fn free_in(mut visit: Visit, block: Block, request: Request) {
    let details = request.details(&mut visit);
    let size = match judge(&mut visit, block, details) {
        Verdict::Live(state) => state.size(),
        Verdict::Foreign => u32::MAX,
        Verdict::Bad { .. } => return,
    };
    let (lead, address, claimed) =
        (details.with_tag(Tag::Freed), block as usize, request.size as u64);
    match visit.quarantine.exchange(address, size, seat::quarantine_limit()) {
        // The usual case, in which one record and one reading of the clock serve both blocks.
        Some(oldest) => {
            arch::prefetch(address.wrapping_add(LOOKAHEAD));
            arch::prefetch(address.wrapping_sub(LOOKAHEAD));
            let lead = lead.with_flag(true).with_release(oldest.is_recorded);
            let (duration, stamp) = release(&visit, oldest);
            let lead = lead.with_duration(duration);
            visit.channel.send(Record { lead, stamp, address: address as u64, size: claimed });
        }
        // SAFETY: the caller's promise.
        None => unsafe { free_without_exchange(&mut visit, block, size, lead, claimed) },
    }
}

/// # Safety
///
/// The allocator must take `block` for live.
#[cold]
#[inline(never)]
unsafe fn free_without_exchange(
    visit: &mut Visit,
    block: Block,
    size: u32,
    lead: Lead,
    claimed: u64,
) {
    let limit = seat::quarantine_limit();
    if Quarantine::accepts(size, limit) {
        hold(visit, block as usize, size, limit, true);
        visit.channel.tell(lead.with_flag(true), block as usize, claimed);
    } else {
        visit.channel.tell(lead, block as usize, claimed);
        // SAFETY: the caller's promise.
        release_at_once(visit, || unsafe { FREE.get()(block) });
    }
}

fn release_at_once<T>(visit: &mut Visit, real: impl FnOnce() -> T) -> T {
    let (result, duration, stamp) = visit.time(real);
    tell_released(visit, false, duration, stamp);
    result
}

#[inline(always)]
fn tell_released(visit: &mut Visit, was_held: bool, duration: Ticks, stamp: u64) {
    let lead = Lead::new(Tag::Released).with_flag(was_held).with_duration(duration);
    visit.channel.send(Record { lead, stamp, ..Record::default() });
}

fn hold(visit: &mut Visit, address: usize, size: u32, limit: usize, is_recorded: bool) {
    while !visit.quarantine.has_room(size, limit) && release_oldest(visit) {}
    visit.quarantine.push(address, size, is_recorded);
}

/// Returns how long that took, and the moment that it ended.
#[inline(always)]
fn release(visit: &Visit, held: Held) -> (Ticks, u64) {
    let real = FREE.get();
    // SAFETY: the block was live when it was put in, and that was its only free.
    let ((), duration, now) = visit.time(|| unsafe { real(held.address as Block) });
    (duration, now)
}

/// Returns whether there was a block to release.
fn release_oldest(visit: &mut Visit) -> bool {
    let Some(held) = visit.quarantine.pop() else { return false };
    let (duration, stamp) = release(visit, held);
    if held.is_recorded {
        tell_released(visit, true, duration, stamp);
    }
    true
}

/// Returns whether there was anything in it.
#[cold]
pub fn empty_quarantine(visit: &mut Visit) -> bool {
    core::iter::from_fn(|| release_oldest(visit).then_some(())).count() > 0
}

/// Resizes `block`. A bad one is left alone, and the program gets a new block instead.
///
/// # Safety
///
/// As for `realloc`, though most violations are caught.
#[inline(always)]
pub unsafe fn reallocate(block: Block, request: Request) -> Block {
    let (function, size) = (REALLOC.get(), request.size);
    // SAFETY: the caller's promise. It runs again only after a failure, which leaves the block.
    let real = || unsafe { function(block, size) };
    if block.is_null() {
        return allocate(request, real);
    }
    let mut visit = match enter_to_free(block) {
        Ok(visit) => visit,
        Err(bypass) => return unrecorded(bypass, real()),
    };
    let details = request.details(&mut visit);
    let old_state = match judge(&mut visit, block, details) {
        Verdict::Live(state) => state,
        Verdict::Foreign => State::UNRECORDED,
        Verdict::Bad { readable } => {
            let copy = allocate_in(&mut visit, details, size, Some(0), || MALLOC.get()(size));
            if !copy.is_null() {
                // SAFETY: the collector vouches for the source, and the copy is `size` long.
                unsafe { copy.copy_from(block, readable.min(size)) };
            }
            return copy;
        }
    };
    visit.channel.tell(details.with_tag(Tag::Freed), block as usize, UNKNOWN_SIZE);
    // SAFETY: the allocator has not been given the block yet.
    let old_size = unsafe { wipe::usable_size(block) };
    if size == 0 {
        // A null result means that the block was freed, so there must be no second try.
        let result = release_at_once(&mut visit, real);
        return if result.is_null() {
            result
        } else {
            allocate_in(&mut visit, details, size, None, || result)
        };
    }
    let resized = allocate_in(&mut visit, details, size, old_size, real);
    if resized.is_null() {
        shadow::set(block as usize, old_state);
        visit.channel.tell(Lead::new(Tag::Restored), block as usize, 0);
    } else if resized != block {
        hold_vacated(&mut visit, block, old_size.unwrap_or(usize::MAX));
    }
    resized
}

/// `realloc` frees the block that it moves from, behind the quarantine's back. A small one can be
/// had again by asking for its size.
fn hold_vacated(visit: &mut Visit, vacated: Block, size: usize) {
    let limit = seat::quarantine_limit();
    if !platform::get().is_glibc || size > LARGEST_CACHED_BLOCK.min(limit) {
        return;
    }
    let block = MALLOC.get()(size);
    if block == vacated {
        hold(visit, block as usize, size as u32, limit, false);
    } else {
        // SAFETY: it was allocated just above.
        unsafe { FREE.get()(block) };
    }
}
