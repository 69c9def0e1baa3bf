//! Each thread's state, and the way into and out of a hook.
//!
//! A thread gets a seat at its first call and keeps it to its last, which comes after every TLS
//! destructor. A signal handler that interrupts a hook gets a second seat, so its calls are
//! recorded like any others.

mod registry;

use core::cell::{Cell, UnsafeCell};
use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicU8, Ordering, compiler_fence};

use heapsleuth_protocol::record::Ticks;
use heapsleuth_protocol::slot::{Activity, ThreadStatus};
use heapsleuth_unwind::{Preserved, Registers, Turning, Unwinder, arch::save_registers};

pub use registry::{abandon_parent_rings, has_one_seat, move_to_child_session, quarantine_limit};

use crate::channel::Channel;
use crate::environment::Rewritten;
use crate::host::{ThisProcess, UNLOADS};
use crate::quarantine::Quarantine;
use crate::session::{self, Mode, ModeSwitch};
use crate::{arch, sys};

/// Thread-local state. All zeroes at first.
pub struct Local {
    seat: Cell<Option<&'static Seat>>,
    is_claiming: Cell<bool>,
    /// Whether this thread has called `vfork` or `clone`, so that it may be a child running on its
    /// parent's memory.
    pub may_be_borrowed: Cell<bool>,
    /// How many more times `__lsan_disable` was called than `__lsan_enable`.
    pub leak_checks_disabled: Cell<u32>,
    /// The collector's answer before the fork in progress.
    pub fork_token: Cell<u64>,
    /// Kept here because a `vfork` child that execs never returns to free it.
    pub exec_environment: Cell<Option<Rewritten>>,
}

const _: () = assert!(size_of::<Local>() <= arch::LOCAL_BYTES);

#[inline(always)]
pub fn local() -> &'static Local {
    // SAFETY: the storage is large enough and aligned, starts zeroed, and outlasts the thread's
    // last call. `Local` is not `Sync`, so the reference stays on this thread.
    unsafe { &*arch::local_storage().cast() }
}

const IDLE: u8 = 0;
const IN_HOOK: u8 = 1;
const IN_ALLOCATOR: u8 = 2;
/// A handler that leaves a hook by `longjmp` uses one up for good.
const DEEPEST_NESTING: usize = 64;

#[repr(C)]
struct Seat {
    /// Only this thread and its signal handlers look, so compiler fences are enough.
    state: AtomicU8,
    mode: Cell<ModeSwitch>,
    /// For calls made while this seat is busy.
    nested: Cell<Option<&'static Seat>>,
    entry: registry::Entry,
    recorder: UnsafeCell<Recorder>,
}

/// What a hook works with.
#[repr(C)]
pub struct Recorder {
    pub channel: Channel,
    pub quarantine: Quarantine,
    unloads_seen: usize,
    unwinder: Unwinder,
}

impl Recorder {
    /// The number of the stack that starts at the hook's caller, which the collector then knows.
    #[inline(always)]
    pub fn stack(&mut self, caller: Registers) -> u16 {
        let recognized = match UNLOADS.load(Ordering::Relaxed) == self.unloads_seen {
            // SAFETY: the entry sequence took the registers from the frame that called this hook.
            true => unsafe { self.unwinder.recognize(caller) },
            false => Err(Turning::NONE),
        };
        recognized.unwrap_or_else(|turning| self.walk(caller.pc, caller.sp, caller.fp, turning))
    }

    /// The caller comes in pieces, which stay in registers.
    #[inline(never)]
    fn walk(&mut self, pc: usize, sp: usize, fp: usize, turning: Turning) -> u16 {
        let unloads = UNLOADS.load(Ordering::Relaxed);
        if core::mem::replace(&mut self.unloads_seen, unloads) != unloads {
            self.unwinder.forget_code();
        }
        let host = &mut ThisProcess(&mut self.channel);
        // SAFETY: as above.
        let frames = unsafe { self.unwinder.walk(Registers { pc, sp, fp }, turning, host) };
        self.channel.describe(&frames)
    }
}

/// Why a call is not recorded. As wide as a [`Visit`], so that either is returned in registers.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(usize)]
pub enum Bypass {
    /// Tracing is off.
    Off,
    /// The allocator is calling itself.
    Internal,
    /// There is no seat to be had. The collector has been told.
    Lost,
}

/// A hook's hold on a seat.
pub struct Visit(&'static Seat);

/// Takes this thread's seat, if the session does what `mode` does.
#[inline(always)]
pub fn enter(mode: Mode) -> Result<Visit, Bypass> {
    enter_quickly(mode).map_or_else(|| enter_slowly(mode, true), Ok)
}

/// The usual case of [`enter`]: the thread has a seat, and is not in a hook already.
#[inline(always)]
pub fn enter_quickly(mode: Mode) -> Option<Visit> {
    local().seat.get().filter(|seat| seat.is_idle() && seat.mode.get().does(mode)).map(Visit::begin)
}

/// Like [`enter`], even for a call that the allocator makes.
pub fn enter_always(mode: Mode) -> Result<Visit, Bypass> {
    enter_slowly(mode, false)
}

#[cold]
#[inline(never)]
fn enter_slowly(mode: Mode, skip_internal: bool) -> Result<Visit, Bypass> {
    let session = session::current().ok_or(Bypass::Off)?;
    if !session.does(mode) {
        session.report_if_stray_child();
        return Err(Bypass::Off);
    }
    // glibc never calls the hooks, so there it can only be a signal handler.
    if skip_internal && !crate::platform::get().is_glibc && is_in_allocator() {
        return Err(Bypass::Internal);
    }
    let mut link = &local().seat;
    for level in 0..DEEPEST_NESTING {
        if link.get().is_none() && !local().is_claiming.replace(true) {
            compiler_fence(Ordering::SeqCst);
            link.set(registry::claim(session, level));
            compiler_fence(Ordering::SeqCst);
            local().is_claiming.set(false);
        }
        match link.get() {
            Some(seat) if seat.is_idle() => return Ok(Visit::begin(seat)),
            Some(seat) => link = &seat.nested,
            None => break,
        }
    }
    session.header.lost_events.fetch_add(1, Ordering::Relaxed);
    Err(Bypass::Lost)
}

fn busy_seats() -> impl Iterator<Item = &'static Seat> {
    core::iter::successors(local().seat.get(), |seat| seat.nested.get())
        .take_while(|seat| !seat.is_idle())
}

/// Whether the innermost hook on this thread is waiting for the real allocator.
pub fn is_in_allocator() -> bool {
    busy_seats().last().is_some_and(|seat| seat.state.load(Ordering::Relaxed) == IN_ALLOCATOR)
}

/// Whether a hook on this thread was interrupted.
pub fn is_in_hook() -> bool {
    busy_seats().next().is_some()
}

impl Seat {
    #[inline(always)]
    fn is_idle(&self) -> bool {
        self.state.load(Ordering::Relaxed) == IDLE
    }

    #[inline(always)]
    fn set_state(&self, state: u8) {
        compiler_fence(Ordering::SeqCst);
        self.state.store(state, Ordering::Relaxed);
        compiler_fence(Ordering::SeqCst);
    }
}

impl Visit {
    #[inline(always)]
    fn begin(seat: &'static Seat) -> Self {
        seat.set_state(IN_HOOK);
        let visit = Self(seat);
        visit.status().announce(Activity::InHook);
        // No fence: the collector checks after a scan that no thread slipped through.
        if visit.channel.frozen.load(Ordering::Relaxed) != 0 {
            visit.wait_for_scan();
        }
        visit
    }

    #[inline(always)]
    fn status(&self) -> &'static ThreadStatus {
        &self.channel.slot.thread.0
    }

    /// Declares that this thread's only roots are these registers and the stack above them.
    pub fn pause_at(&self, frame: &Preserved) {
        self.status().pause(frame.sp as u64, frame.registers.map(|value| value as u64));
    }

    #[cold]
    #[inline(never)]
    fn wait_for_scan(&self) {
        // An interrupted hook must be allowed to finish.
        if busy_seats().count() > 1 {
            return;
        }
        let mut frame = Preserved::default();
        save_registers(&mut frame);
        self.pause_at(&frame);
        let session = self.channel.session;
        while session.header.frozen.load(Ordering::Acquire) != 0 && session.is_heard() {
            sys::sleep_on(&session.header.frozen, 1);
        }
        self.status().announce(Activity::InHook);
    }

    /// Calls the real allocator. Returns its result, the time that it took and the moment it ended.
    #[inline(always)]
    pub fn time<T>(&self, call: impl FnOnce() -> T) -> (T, Ticks, u64) {
        self.0.set_state(IN_ALLOCATOR);
        let start = self.channel.now();
        let result = call();
        let end = self.channel.now();
        self.0.set_state(IN_HOOK);
        (result, Ticks::between(start, end), end)
    }
}

impl Drop for Visit {
    #[inline(always)]
    fn drop(&mut self) {
        self.status().announce(Activity::Outside);
        self.0.set_state(IDLE);
    }
}

impl Deref for Visit {
    type Target = Recorder;

    #[inline(always)]
    fn deref(&self) -> &Recorder {
        // SAFETY: a seat belongs to one thread, and is busy for as long as its one `Visit` lives.
        unsafe { &*self.0.recorder.get() }
    }
}

impl DerefMut for Visit {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Recorder {
        // SAFETY: as above.
        unsafe { &mut *self.0.recorder.get() }
    }
}
