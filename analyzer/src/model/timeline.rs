//! The heap over time. When the samples run out, neighbours merge and the interval doubles.

use heapsleuth_recording::{Sample, StackId};

use super::origins::Origin;
use super::top::Top;
use crate::system::clock::Rate;

const MOST_SAMPLES: usize = 400;
const FIRST_INTERVAL: u64 = 1 << 14;
const LARGEST_KEPT: usize = 8;

#[derive(Clone)]
pub struct Timeline {
    /// In these, `time_ns` holds a stamp.
    samples: Vec<Sample>,
    interval: u64,
    /// When the open interval ends.
    pub due: u64,
    /// The most bytes live in it.
    pub peak_bytes: u64,
    pub rss_bytes: u64,
    allocations_when_ranked: u64,
}

impl Default for Timeline {
    fn default() -> Self {
        Self {
            samples: Vec::new(),
            interval: FIRST_INTERVAL,
            due: 0,
            peak_bytes: 0,
            rss_bytes: 0,
            allocations_when_ranked: 0,
        }
    }
}

impl Timeline {
    /// Closes the open interval.
    #[cold]
    pub fn sample(&mut self, stamp: u64, live_bytes: u64, origins: &[Origin], allocations: u64) {
        // Ranking visits every origin, so it waits until enough events have passed to pay for it.
        let ranks = origins.len() as u64 <= (allocations - self.allocations_when_ranked).max(1000);
        if ranks {
            self.allocations_when_ranked = allocations;
        }
        self.samples.push(Sample {
            time_ns: stamp.max(self.samples.last().map_or(0, |last| last.time_ns)),
            live_bytes,
            peak_bytes: std::mem::replace(&mut self.peak_bytes, live_bytes),
            rss_bytes: self.rss_bytes,
            largest: if ranks { largest(origins) } else { Vec::new() },
        });
        if self.samples.len() == MOST_SAMPLES {
            self.interval = self.interval.saturating_mul(2);
            self.samples = self.samples.chunks(2).map(|pair| merge(&pair[0], &pair[1])).collect();
        }
        self.due = stamp.saturating_add(self.interval);
    }

    pub fn describe(self, rate: Rate) -> Vec<Sample> {
        self.samples
            .into_iter()
            .map(|sample| Sample { time_ns: rate.since_start(sample.time_ns), ..sample })
            .collect()
    }
}

fn largest(origins: &[Origin]) -> Vec<(StackId, u64)> {
    let mut largest = Top::new(LARGEST_KEPT);
    origins.iter().for_each(|origin| largest.offer(origin.live_bytes, || origin.stack));
    let live = largest.entries().iter().filter(|&&(bytes, _)| bytes > 0);
    live.map(|&(bytes, stack)| (stack, bytes)).collect()
}

/// Keeps the later sample's moment, unless only the earlier one was ranked.
fn merge(earlier: &Sample, later: &Sample) -> Sample {
    let kept =
        if later.largest.is_empty() && !earlier.largest.is_empty() { earlier } else { later };
    Sample { peak_bytes: earlier.peak_bytes.max(later.peak_bytes), ..kept.clone() }
}
