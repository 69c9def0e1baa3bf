//! How long the allocator took, over all processes, in ticks.

use heapsleuth_protocol::record::Call;
use heapsleuth_recording::{Latency, SizeLatency, SlowCall, StackId, ThreadLatency};

use super::tally::{Bucket, Tally};
use crate::system::clock::Rate;

const SIZE_CLASSES: usize = 64;
/// Later threads share one histogram, so that thread churn costs no memory.
const THREADS_APART: usize = 256;
const SLOWEST_KEPT: usize = 20;

/// A thread's place in the table.
#[derive(Clone, Copy, Default)]
pub struct ThreadRow {
    index: usize,
    pid: u32,
    tid: u32,
}

/// One call to the real allocator.
#[derive(Clone, Copy)]
pub struct Timed {
    pub call: Call,
    /// At most [`Block::MAX_SIZE`](super::block::Block::MAX_SIZE).
    pub size: u64,
    pub stack: StackId,
    pub stamp: u64,
}

pub struct LatencyTable {
    /// What the clock itself adds to each duration.
    pub overhead: u64,
    by_size: Vec<Option<Box<Tally>>>,
    by_thread: Vec<(ThreadRow, Box<Tally>)>,
    /// The slowest first.
    slowest: Vec<(u64, Timed, ThreadRow)>,
    slow_from: u64,
}

impl LatencyTable {
    pub fn new(overhead: u64) -> Self {
        let by_thread = vec![(ThreadRow::default(), Tally::new())];
        Self {
            overhead,
            by_size: vec![None; Call::ALL.len() * SIZE_CLASSES],
            by_thread,
            slowest: Vec::new(),
            slow_from: 0,
        }
    }

    pub fn add_thread(&mut self, pid: u32, tid: u32) -> ThreadRow {
        if self.by_thread.len() > THREADS_APART {
            return ThreadRow { index: 0, pid, tid };
        }
        let row = ThreadRow { index: self.by_thread.len(), pid, tid };
        self.by_thread.push((row, Tally::new()));
        row
    }

    #[inline(always)]
    pub fn add(&mut self, timed: Timed, ticks: u64, bucket: Bucket, thread: &ThreadRow) {
        let class = (timed.size.saturating_sub(1) | 15).ilog2() as usize + 1;
        self.by_size[timed.call as usize * SIZE_CLASSES + class]
            .get_or_insert_with(Tally::new)
            .add_one(bucket);
        self.by_thread[thread.index].1.add_one(bucket);
        if ticks >= self.slow_from {
            // A copy, so that the usual path need not keep it in memory.
            self.add_slow(Timed { ..timed }, ticks, *thread);
        }
    }

    #[cold]
    fn add_slow(&mut self, timed: Timed, ticks: u64, thread: ThreadRow) {
        self.slowest.insert(
            self.slowest.partition_point(|&(other, ..)| other >= ticks),
            (ticks, timed, thread),
        );
        self.slowest.truncate(SLOWEST_KEPT);
        self.slow_from = self.slowest.get(SLOWEST_KEPT - 1).map_or(0, |&(ticks, ..)| ticks + 1);
    }

    /// Everything but the clock and the sites.
    pub fn describe(&self, rate: Rate) -> Latency {
        let by_size = self.by_size.iter().enumerate().filter_map(|(index, histogram)| {
            Some(SizeLatency {
                distribution: histogram.as_ref()?.distribution(rate),
                call: Call::ALL[index / SIZE_CLASSES].name().to_owned(),
                up_to_bytes: 1 << (index % SIZE_CLASSES),
            })
        });
        let threads = self.by_thread.iter().map(|(row, tally)| ThreadLatency {
            pid: row.pid,
            tid: row.tid,
            distribution: tally.distribution(rate),
        });
        let by_thread = threads.filter(|thread| !thread.distribution.0.is_empty());
        let slowest = self.slowest.iter().map(|&(ticks, timed, thread)| SlowCall {
            pid: thread.pid,
            tid: thread.tid,
            call: timed.call.name().to_owned(),
            stack: timed.stack,
            bytes: timed.size,
            duration_ns: rate.nanoseconds(ticks),
            time_ns: rate.since_start(timed.stamp),
        });
        Latency {
            by_size: by_size.collect(),
            by_thread: by_thread.collect(),
            slowest: slowest.collect(),
            ..Latency::default()
        }
    }
}
