//! The atomic operations that the protocol needs, so that loom can stand in for the processor.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

/// A word that both sides use.
pub trait Atomic<T> {
    /// As in the standard library.
    fn load(&self, order: Ordering) -> T;
    /// As in the standard library.
    fn store(&self, value: T, order: Ordering);
    /// As in the standard library.
    fn swap(&self, value: T, order: Ordering) -> T;
}

macro_rules! forward_atomic {
    ($atomic:ty, $value:ty) => {
        impl Atomic<$value> for $atomic {
            #[inline(always)]
            fn load(&self, order: Ordering) -> $value {
                self.load(order)
            }
            #[inline(always)]
            fn store(&self, value: $value, order: Ordering) {
                self.store(value, order);
            }
            #[inline(always)]
            fn swap(&self, value: $value, order: Ordering) -> $value {
                self.swap(value, order)
            }
        }
    };
}
forward_atomic!(AtomicU32, u32);
forward_atomic!(AtomicU64, u64);
