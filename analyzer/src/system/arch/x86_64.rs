/// The words of a `user_regs_struct`.
pub const GENERAL_WORDS: usize = 27;
pub const STACK_POINTER: usize = 19;
/// How far below the stack pointer a function may keep its variables.
pub const RED_ZONE: u64 = 128;

const RESULT: usize = 10;
const CALL_NUMBER: usize = 15;

/// Makes a system call that stopping the thread has failed with `EINTR` start again. Returns
/// whether there was one.
pub fn restart_interrupted_call(registers: &mut [u64], _first_argument: Option<u64>) -> bool {
    /// The kernel's own code for "restart, unless a signal handler runs".
    const ERESTARTNOHAND: i64 = 514;
    let interrupted =
        registers[CALL_NUMBER] as i64 >= 0 && registers[RESULT] as i64 == -i64::from(libc::EINTR);
    if interrupted {
        registers[RESULT] = -ERESTARTNOHAND as u64;
    }
    interrupted
}

/// Starts fetching a value into the cache.
#[inline(always)]
pub fn prefetch<T>(value: *const T) {
    // SAFETY: it is only a hint, which never faults.
    unsafe {
        std::arch::asm!("prefetcht0 [{}]", in(reg) value, options(nostack, readonly, preserves_flags))
    };
}

/// Runs `work`, which should be inlined, with the instructions that count and shift bits quickly.
/// Not every x86_64 processor has them, so it is compiled twice.
#[inline(always)]
pub fn with_bit_instructions<T>(work: impl FnOnce() -> T) -> T {
    #[target_feature(enable = "popcnt,lzcnt,bmi1,bmi2")]
    fn quickly<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    #[inline(never)]
    fn plainly<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
    use std::arch::is_x86_feature_detected as has;
    if has!("popcnt") && has!("lzcnt") && has!("bmi1") && has!("bmi2") {
        // SAFETY: the processor has them.
        unsafe { quickly(work) }
    } else {
        plainly(work)
    }
}
