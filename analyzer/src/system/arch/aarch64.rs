/// The words of a `user_pt_regs`.
pub const GENERAL_WORDS: usize = 34;
pub const STACK_POINTER: usize = 31;
/// How far below the stack pointer a function may keep its variables.
pub const RED_ZONE: u64 = 0;

const PROGRAM_COUNTER: usize = 32;

/// Makes a system call that stopping the thread has failed with `EINTR` start again. Returns
/// whether there was one.
pub fn restart_interrupted_call(registers: &mut [u64], first_argument: Option<u64>) -> bool {
    let Some(first_argument) = first_argument else { return false };
    let interrupted = registers[0] as i64 == -i64::from(libc::EINTR);
    if interrupted {
        // The result has overwritten the first argument.
        registers[0] = first_argument;
        registers[PROGRAM_COUNTER] -= 4;
    }
    interrupted
}

/// Starts fetching a value into the cache.
#[inline(always)]
pub fn prefetch<T>(value: *const T) {
    // SAFETY: it is only a hint, which never faults.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) value, options(nostack, readonly, preserves_flags))
    };
}

/// Runs `work`. Every aarch64 processor has the instructions that count and shift bits quickly.
#[inline(always)]
pub fn with_bit_instructions<T>(work: impl FnOnce() -> T) -> T {
    work()
}
