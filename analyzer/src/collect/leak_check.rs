//! Brings a process to a standstill and scans it.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use heapsleuth_protocol::handshake::Span;
use heapsleuth_protocol::slot::Activity;
use heapsleuth_recording::StackId;
use rustc_hash::FxHashSet;

use super::analysis::Analysis;
use super::identity::file_name;
use super::stream::Stream;
use super::traced::Traced;
use crate::model::stacks::Stacks;
use crate::scan::threads::ThreadRoots;
use crate::scan::{Layout, Lost, Reachability, Slack, Subject};
use crate::system::procfs::{self, Status};
use crate::system::stop::{self, Stopped};
use crate::system::workers;

/// A thread can stay in a hook for good, if a signal handler jumped out of it.
const PATIENCE: Duration = Duration::from_secs(1);
const BLOCKS_WORTH_A_THREAD: u64 = 1000;
const DEDICATED_ALLOCATORS: [&str; 4] = ["jemalloc", "tcmalloc", "mimalloc", "snmalloc"];

/// The result of a scan. The process stays still for as long as this lives.
#[derive(Default)]
pub struct Scanned {
    pub lost: Lost,
    /// Whether some thread's registers could not be read.
    pub is_approximate: bool,
    _stopped: Option<Stopped>,
}

/// A thread got into a hook before it saw the request to stop.
pub struct TryAgain;

impl Traced {
    pub fn freeze(&mut self) {
        self.link.set_frozen(true);
        self.frozen_since.get_or_insert_with(Instant::now);
    }

    pub fn thaw(&mut self) {
        self.link.set_frozen(false);
        self.frozen_since = None;
    }

    /// Answers the thread that waits to exit, with its own status or another.
    pub fn let_exit(&self, status: Option<u8>) {
        if let Some(exit) = self.exit {
            self.streams[exit.stream].ring.answer(status.unwrap_or(exit.status).into());
        }
        self.link.dismiss();
    }

    /// Whether the records describe the heap as it is.
    fn is_quiet(&self) -> bool {
        let exiting = self.exit.map(|exit| self.streams[exit.stream].tid);
        let is_settled = |stream: &Stream| {
            !stream.ring.status().is(Activity::InHook)
                || Some(stream.tid) == exiting
                || !self.owner_is_alive(stream)
        };
        // In this order: a thread publishes its records before it leaves the hook.
        self.streams.iter().all(is_settled)
            && self.streams.iter().all(|stream| stream.is_drained())
            && self.streams.len() == self.link.slots_used()
    }

    /// The process must be frozen. The inner error says why it cannot be scanned.
    pub fn scan(&self, analysis: &mut Analysis) -> Result<Result<Scanned, String>, TryAgain> {
        let has_patience = self.frozen_since.is_some_and(|since| since.elapsed() < PATIENCE);
        let confirm_quiet =
            || if has_patience && !self.is_quiet() { Err(TryAgain) } else { Ok(()) };
        confirm_quiet()?;
        if let Some(reason) = self.reason_not_to_scan(analysis) {
            return Ok(Err(reason));
        }
        if self.heap.live_blocks == 0 {
            return Ok(Ok(Scanned::default()));
        }
        let Some(memory) = &self.memory else {
            return Ok(Err("its memory cannot be read through /proc".to_owned()));
        };
        let Standstill { threads, stopped, is_approximate, main_thread_has_ended } =
            self.stop_threads();
        confirm_quiet()?;

        let regions = self.identity.maps.regions();
        let allocator = procfs::region_at(&regions, self.hello.allocator.start)
            .map(|region| file_name(&region.name));
        let allocator_is_dedicated = allocator
            .is_some_and(|file| DEDICATED_ALLOCATORS.iter().any(|name| file.contains(name)));
        let runtime_stacks = self.runtime_stacks(&analysis.stacks, allocator_is_dedicated);
        let quarantined: Vec<Span> =
            self.streams.iter().flat_map(|stream| stream.thread.quarantined()).collect();
        let in_flight: Vec<Span> =
            self.streams.iter().filter_map(|stream| stream.thread.in_flight()).collect();
        let subject = Subject {
            memory,
            blocks: &self.heap.blocks,
            layout: Layout {
                hello: &self.hello,
                regions: &regions,
                mappings: &self.space.mappings,
                allocator_is_dedicated,
                has_unseen_blocks: self.may_have_unseen_blocks(analysis),
                threads: &threads,
                main_thread_has_ended,
                quarantined: &quarantined,
                in_flight: &in_flight,
            },
            runtime_stacks: &runtime_stacks,
            slack: match self.link.header().uses_slack.load(Ordering::Relaxed) {
                0 => Slack::None,
                _ if self.hello.allocator == self.hello.libc => Slack::Glibc,
                _ => Slack::SizeClasses,
            },
        };
        let mut reachability = std::thread::scope(|scope| {
            // The summary needs that next, and does it itself if there is no thread.
            if self.heap.live_blocks >= BLOCKS_WORTH_A_THREAD {
                let Analysis { symbols, stacks, .. } = &mut *analysis;
                let _ = workers::builder().spawn_scoped(scope, || symbols.symbolize(stacks));
            }
            Reachability::scan(&subject)
        });
        if is_approximate && !reachability.all_reached() {
            // A running thread may have moved a pointer past the first scan.
            reachability.unite(&Reachability::scan(&subject));
        }
        let lost = reachability.into_lost(&subject);
        confirm_quiet()?;
        Ok(match memory.is_gone() || regions.is_empty() {
            true => Err("it was killed during the scan, or its mappings cannot be read".to_owned()),
            false => Ok(Scanned { lost, is_approximate, _stopped: stopped }),
        })
    }

    /// The stacks from which the loader or the allocator made blocks for itself.
    fn runtime_stacks(&self, stacks: &Stacks, allocator_is_dedicated: bool) -> FxHashSet<StackId> {
        let module_at = |span: Span| self.space.code.find(span.start).map(|(module, _)| module);
        let loader = module_at(self.hello.loader);
        let allocator = module_at(self.hello.allocator).filter(|_| allocator_is_dedicated);
        // The loader also calls the program's constructors, so only its own calls count.
        let is_runtimes = |&stack: &StackId| {
            let modules = || {
                stacks
                    .table
                    .locations(stack)
                    .map(|location| stacks.places()[location.0 as usize].module)
            };
            (loader.is_some() && modules().next() == Some(loader))
                || (allocator.is_some() && modules().any(|module| module == allocator))
        };
        self.heap.origins.rows.iter().map(|origin| origin.stack).filter(is_runtimes).collect()
    }

    fn stop_threads(&self) -> Standstill {
        let pid = self.identity.pid;
        let (paused, mut threads): (Vec<u32>, Vec<ThreadRoots>) = self
            .streams
            .iter()
            .filter_map(|stream| Some((stream.tid, paused_roots(stream)?)))
            .unzip();
        let (mut running, mut main_thread_has_ended) = (Vec::new(), false);
        for tid in procfs::threads(pid) {
            match Status::of(pid, tid).filter(|status| !status.has_ended()) {
                None => main_thread_has_ended |= tid == pid,
                Some(status) if paused.iter().any(|&tid| Some(tid) == status.inner_id()) => {}
                Some(_) => running.push(tid),
            }
        }
        let stopped = (!running.is_empty()).then(|| stop::stop(pid, running.clone()));
        let held = stopped.iter().flat_map(|stopped| &stopped.threads);
        threads.extend(held.clone().map(|thread| ThreadRoots {
            stack_floor: thread.stack_floor,
            registers: thread.registers.clone(),
        }));
        let is_approximate = running.iter().any(|&tid| {
            !held.clone().any(|it| it.tid == tid)
                && Status::of(pid, tid).is_some_and(|it| !it.has_ended())
        });
        if is_approximate {
            let others = self.streams.iter().filter(|stream| {
                !stream.ring.status().is(Activity::Paused) && self.owner_is_alive(stream)
            });
            threads.push(ThreadRoots {
                stack_floor: 0,
                registers: others.map(|stream| stream.thread.last_allocated).collect(),
            });
        }
        Standstill { threads, stopped, is_approximate, main_thread_has_ended }
    }
}

struct Standstill {
    threads: Vec<ThreadRoots>,
    stopped: Option<Stopped>,
    is_approximate: bool,
    main_thread_has_ended: bool,
}

fn paused_roots(stream: &Stream) -> Option<ThreadRoots> {
    let (stack_floor, registers) = stream.ring.status().paused_at()?;
    Some(ThreadRoots { stack_floor, registers: registers.into() })
}
