//! The collector's hot path: records, from their rings into the heap model.

use heapsleuth_protocol::record::{Call, Tag};
use heapsleuth_recording::StackId;

use super::analysis::Analysis;
use super::merge::{Streams, Turn};
use super::stream::{Garbage, Stream};
use super::traced::Traced;
use crate::model::heap::{Event, Heap, Premature, Tallies, Thread};
use crate::model::sites::SiteId;
use crate::system::with_bit_instructions;

pub struct Applying<'a> {
    pub process: &'a mut Traced,
    pub analysis: &'a mut Analysis,
}

impl Streams for Applying<'_> {
    fn count(&self) -> usize {
        self.process.streams.len()
    }

    fn refresh(&mut self) {
        let process = &mut *self.process;
        while process.failure.is_none() && process.streams.len() < process.link.slots_used() {
            let index = process.streams.len();
            match process.link.open_ring(index) {
                Ok(ring) => process.streams.push(Stream::new(ring, index)),
                Err(error) => process
                    .fail(format!("heapsleuth could not map another thread's records: {error}")),
            }
        }
        if process.failure.is_none()
            && process.streams.iter_mut().any(|stream| stream.ring.refresh().is_err())
        {
            process.fail_for_garbage();
        }
        (0..self.count()).for_each(|index| self.refill(index));
    }

    #[inline(always)]
    fn next_stamp(&self, stream: usize) -> Option<u64> {
        self.process.streams[stream].next().map(|record| record.stamp)
    }

    #[inline(never)]
    fn apply(&mut self, index: usize, turn: Turn) -> bool {
        let fits = self.apply_next(index, turn).unwrap_or_else(|Garbage| {
            self.process.fail_for_garbage();
            true
        });
        self.refill(index);
        fits
    }

    #[inline(always)]
    fn apply_many(&mut self, index: usize, limit: u64) -> usize {
        let (Traced { heap, streams, known_stacks, .. }, tallies) =
            (&mut *self.process, &mut self.analysis.tallies);
        let stream = &mut streams[index];
        let applied = with_bit_instructions(
            #[inline(always)]
            || {
                let mut applied = 0;
                while stream.next().is_some() {
                    applied += apply_usual(stream, limit, heap, tallies);
                    if stream.next().is_some() {
                        break;
                    }
                    stream.refill(known_stacks, heap, tallies)?;
                }
                Ok(applied)
            },
        );
        applied.unwrap_or_else(|Garbage| {
            self.process.fail_for_garbage();
            0
        })
    }
}

/// Goes through a batch for as long as its records are due, have known stacks and fit the heap.
#[inline(always)]
fn apply_usual(stream: &mut Stream, limit: u64, heap: &mut Heap, tallies: &mut Tallies) -> usize {
    let Stream { batch, frames, thread, .. } = stream;
    let mut applied = 0;
    for &record in batch.get(stream.applied..).unwrap_or_default() {
        if record.stamp > limit {
            break;
        }
        match (record.lead.tag(), record.lead.call()) {
            (Some(Tag::Released), _) => heap.release(record, thread, tallies),
            (Some(Tag::Allocated | Tag::Freed), Some(call)) => {
                let Some(frame) = frames.get_mut(record.lead.stack()) else { break };
                let (stack, site) = frame.recorded;
                let event = Event::new(record, call, stack);
                if stack == StackId::EMPTY
                    || change(heap, &event, site, thread, tallies, false).is_err()
                {
                    break;
                }
            }
            _ => break,
        }
        applied += 1;
    }
    stream.applied += applied;
    applied
}

/// Applies an allocation or a free.
#[inline(always)]
fn change(
    heap: &mut Heap,
    event: &Event,
    site: SiteId,
    thread: &mut Thread,
    tallies: &mut Tallies,
    force: bool,
) -> Result<(), Premature> {
    match event.lead.tag() {
        Some(Tag::Allocated) => heap.allocate(event, site, thread, tallies, force),
        _ => heap.free(event, site, thread, tallies, force),
    }
}

impl Applying<'_> {
    fn refill(&mut self, index: usize) {
        let Traced { heap, streams, known_stacks, .. } = &mut *self.process;
        if streams[index].refill(known_stacks, heap, &self.analysis.tallies).is_err() {
            self.process.fail_for_garbage();
        }
    }

    /// The slow way, which can take any record. Returns whether it could be applied.
    fn apply_next(&mut self, index: usize, turn: Turn) -> Result<bool, Garbage> {
        let Some(record) = self.process.streams[index].next() else { return Ok(true) };
        let (tag, call) = record.lead.tag().zip(record.lead.call()).ok_or(Garbage)?;
        let site = match tag {
            Tag::Allocated | Tag::Freed => Some(self.site_of(index, record.lead.stack(), call)?),
            // A question's answer depends on everything before it.
            Tag::MayFree | Tag::MayFork | Tag::MayExit if turn == Turn::Early => return Ok(false),
            _ => None,
        };
        let Self { process, analysis } = self;
        let (heap, stream, tallies) =
            (&mut process.heap, &mut process.streams[index], &mut analysis.tallies);
        if let Some((stack, site)) = site {
            let (event, force) = (Event::new(record, call, stack), turn == Turn::Forced);
            let fits = change(heap, &event, site, &mut stream.thread, tallies, force).is_ok();
            stream.applied += usize::from(fits);
            return Ok(fits);
        }
        stream.applied += 1;
        if tag == Tag::Released {
            heap.release(record, &mut stream.thread, tallies);
        } else {
            let stack = stream.frames.resolve(
                record.lead.stack(),
                &mut analysis.stacks,
                &mut process.space.code,
            );
            process.apply_rare(
                tag,
                &Event::new(record, call, stack.ok_or(Garbage)?),
                index,
                analysis,
            );
        }
        Ok(true)
    }

    /// What to record for the stack that ends in this frame, which may be new.
    fn site_of(
        &mut self,
        index: usize,
        number: u16,
        call: Call,
    ) -> Result<(StackId, SiteId), Garbage> {
        let (Traced { heap, streams, known_stacks, space, .. }, analysis) =
            (&mut *self.process, &mut *self.analysis);
        let frames = &mut streams[index].frames;
        let hash = frames.get_mut(number).ok_or(Garbage)?.hash;
        let recorded = match known_stacks.get(hash) {
            Some(recorded) => recorded,
            None => {
                let stack =
                    frames.resolve(number, &mut analysis.stacks, &mut space.code).ok_or(Garbage)?;
                let site = heap.sites.find(stack, call, &mut analysis.tallies.recent_sites);
                known_stacks.insert(hash, (stack, site));
                (stack, site)
            }
        };
        frames.get_mut(number).ok_or(Garbage)?.recorded = recorded;
        Ok(recorded)
    }
}
