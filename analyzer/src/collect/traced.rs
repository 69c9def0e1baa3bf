//! One traced process.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};
use std::time::Instant;

use heapsleuth_protocol::handshake::{Hello, Span};
use heapsleuth_protocol::record::{Mapping, Tag};
use heapsleuth_recording::StackId;
use rustc_hash::FxHashMap;

use super::analysis::{AddressSpace, Analysis};
use super::applying::Applying;
use super::identity::Identity;
use super::listener::Arrival;
use super::merge;
use super::stream::Stream;
use crate::model::block::Flag;
use crate::model::flat_map::FlatMap;
use crate::model::heap::{Event, Heap};
use crate::model::sites::SiteId;
use crate::model::stacks::ModuleId;
use crate::scan::threads::live_tid;
use crate::system::link::Link;
use crate::system::memory::Memory;
use crate::system::procfs;

/// No clock runs this far ahead of ours.
const IMPOSSIBLY_LATE: u64 = 1 << 32;

/// The exit that a thread is waiting to make.
#[derive(Clone, Copy)]
pub struct PendingExit {
    pub stream: usize,
    pub status: u8,
    pub stamp: u64,
}

pub struct Traced {
    /// Its place in the order of arrival.
    pub number: usize,
    pub identity: Identity,
    pub hello: Hello,
    pub link: Arc<Link>,
    pub memory: Option<Memory>,
    pub is_recorded: bool,
    pub executable: ModuleId,
    pub space: AddressSpace,
    pub heap: Heap,
    pub streams: Vec<Stream>,
    /// The stacks that have allocated or freed, by their hashes.
    pub known_stacks: FlatMap<(StackId, SiteId)>,
    /// How often each stack entered an instrumented copy constructor or destructor.
    pub entries: FxHashMap<StackId, u64>,
    /// Frees of blocks that the allocator knows and we do not.
    pub foreign_frees: u64,
    /// Why its records are no longer read.
    pub failure: Option<String>,
    pub exit: Option<PendingExit>,
    /// The last moment at which it was known to be running.
    pub last_seen: u64,
    pub is_execing: bool,
    pub embedded_suppressions: Option<String>,
    /// Since when its threads have been asked to stop for a scan.
    pub frozen_since: Option<Instant>,
    pub snapshot_clients: Vec<UnixStream>,
}

impl Traced {
    pub fn new(number: usize, arrival: Arrival, analysis: &mut Analysis) -> Self {
        let Arrival { mut identity, hello, link, memory, is_recorded } = arrival;
        let inheritance = analysis.inheritances.remove(&hello.fork_token);
        let is_orphan = hello.fork_token != 0 && inheritance.is_none();
        let (blocks, space) = inheritance.map(|it| (it.blocks, it.space)).unwrap_or_default();
        analysis.programs_expected -= i64::from(hello.fork_token == 0);
        let mut process = Self {
            number,
            executable: analysis
                .symbols
                .add_module(&identity.executable, identity.executable_file.take()),
            identity,
            hello,
            link,
            memory,
            is_recorded,
            space,
            heap: Heap::new(number, blocks),
            streams: Vec::new(),
            known_stacks: FlatMap::default(),
            entries: FxHashMap::default(),
            foreign_frees: 0,
            failure: None,
            exit: None,
            last_seen: 0,
            is_execing: false,

            embedded_suppressions: None,
            frozen_since: None,
            snapshot_clients: Vec::new(),
        };
        if is_orphan {
            process.fail("it started too long after its fork".to_owned());
        }
        process
    }

    /// Applies what has been published. Returns how many records that was.
    pub fn drain(&mut self, analysis: &mut Analysis) -> usize {
        let horizon = analysis.clock.now();
        self.last_seen = horizon;
        // The rings must be looked at after the clock.
        fence(Ordering::SeqCst);
        let applied = merge::drain(&mut Applying { process: self, analysis }, horizon);
        let impossible = analysis.clock.now().saturating_add(IMPOSSIBLY_LATE);
        if self.streams.iter().filter_map(Stream::next).any(|record| record.stamp > impossible) {
            self.fail_for_garbage();
        }
        applied
    }

    /// Applies everything, for a process that will publish no more.
    pub fn drain_to_end(&mut self, analysis: &mut Analysis) {
        merge::drain(&mut Applying { process: self, analysis }, u64::MAX);
    }

    /// Stops reading its records, and lets it run on.
    pub fn fail(&mut self, reason: String) {
        self.failure.get_or_insert(reason);
        self.streams.iter_mut().for_each(Stream::discard);
        self.link.dismiss();
    }

    pub fn fail_for_garbage(&mut self) {
        self.fail("it overwrote the memory that it shares with heapsleuth, probably through a wild pointer".to_owned());
    }

    /// Whether it has ended or called exec.
    pub fn is_gone(&self) -> bool {
        self.memory.as_ref().map_or_else(|| procfs::has_ended(self.identity.pid), Memory::is_gone)
    }

    /// Work that is done now and then rather than for each record.
    pub fn tidy(&mut self) {
        self.heap.blocks.sweep_if_due(self.heap.live_blocks as usize);
        // Generated code makes new hashes for the same stack without end.
        if self.known_stacks.len() > 2 * self.heap.sites.all().len() + (1 << 16) {
            self.known_stacks = FlatMap::default();
        }
        if self.is_recorded {
            self.heap.timeline.rss_bytes =
                procfs::resident_bytes(self.identity.pid).unwrap_or(self.heap.timeline.rss_bytes);
        }
    }

    pub fn owner_is_alive(&self, stream: &Stream) -> bool {
        let (tid, descriptor) = stream.ring.status().owner();
        let Some(memory) = self.memory.as_ref().filter(|_| self.hello.threads.tid_offset != 0)
        else {
            return true;
        };
        live_tid(memory, &self.hello.threads, descriptor) == Some(tid)
    }

    /// The records that are neither allocations nor frees.
    #[cold]
    #[inline(never)]
    pub fn apply_rare(&mut self, tag: Tag, event: &Event, index: usize, analysis: &mut Analysis) {
        let stream = &mut self.streams[index];
        match tag {
            Tag::Restored => self.heap.restore(&mut stream.thread),
            Tag::ThreadStarted => {
                stream.tid = event.address as u32;
                stream.thread.row =
                    analysis.tallies.latency.add_thread(self.identity.pid, stream.tid);
            }
            Tag::Remapped => {
                let span = Span::sized(event.address, event.size);
                match Mapping::from_number(event.lead.alignment()) {
                    None | Some(Mapping::Nobody) => self.space.mappings.remove(span),
                    Some(owner) => self.space.mappings.insert(span, owner),
                };
            }
            Tag::Ignored => {
                let start = self.heap.blocks.containing(event.address).map(|(start, _)| start);
                if let Some(block) = start.and_then(|start| self.heap.blocks.get_mut(start)) {
                    block.set(Flag::Exempt, true);
                }
            }
            Tag::Entered => *self.entries.entry(event.stack).or_default() += 1,
            Tag::ExecFailed => {
                self.is_execing = false;
                analysis.programs_expected -=
                    i64::from(std::mem::take(&mut stream.expects_program));
            }
            _ => {
                if let Some(answer) = self.answer(tag, event, index, analysis) {
                    self.streams[index].ring.answer(answer);
                }
            }
        }
    }
}
