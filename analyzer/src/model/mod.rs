//! The heap as the records describe it. Its size follows the live blocks and the distinct stacks,
//! never the number of events.

pub mod blocks;
pub mod by_stack;
pub mod heap;
pub mod latency;
pub mod misuse;
pub mod origins;
pub mod sites;
pub mod spans;
pub mod stack_map;
pub mod stacks;
mod tally;
pub mod timeline;
