//! What is kept of a process: its profile and its findings.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::rc::Rc;

use heapsleuth_recording::{Finding, Process, Site, SiteLatency, StackId};
use rustc_hash::FxHashMap;

use super::analysis::Analysis;
use super::leak_check::Scanned;
use super::notes::Notes;
use super::traced::Traced;
use crate::detect;
use crate::detect::types::{Scene, Types};
use crate::scan::{Lost, PageCache};
use crate::system::procfs::Obituary;

pub const HOTTEST_SITES: usize = 20;

/// The lost blocks of a process, explained.
#[derive(Default)]
pub struct Leaks {
    /// Numbered by position.
    findings: Vec<Finding>,
    blocks: u64,
    bytes_by_stack: FxHashMap<StackId, u64>,
    is_approximate: bool,
}

/// How far the check for leaks got.
pub enum LeakCheck {
    Done(Leaks),
    Impossible(String),
    /// The process ended without waiting for it.
    Missed,
    /// The process goes on, or has become another program.
    NotDue,
}

#[derive(Clone)]
pub struct Summary {
    pub number: usize,
    pub process: Process,
    /// Numbered by position.
    pub findings: Vec<Finding>,
    /// With the ticks that each took in all.
    pub hottest: Vec<(u64, SiteLatency)>,
    pub embedded_suppressions: Option<String>,
    pub notes: Notes,
    /// Set if it ended without a scan, for reasons that may be known later.
    pub unexplained_end: Option<Option<Rc<Obituary>>>,
    pub is_recorded: bool,
}

impl Summary {
    /// For a command that never attached.
    pub fn unseen(process: Process) -> Self {
        let (findings, hottest, notes) = Default::default();
        Self {
            number: 0,
            process,
            findings,
            hottest,
            embedded_suppressions: None,
            notes,
            unexplained_end: None,
            is_recorded: false,
        }
    }

    /// Records how the process ended, and says so if that cost the leak check.
    pub fn explain_end(&mut self, status: Option<ExitStatus>) {
        let obituary = self.unexplained_end.take();
        if let Some(status) = status.or_else(|| obituary.as_ref()?.as_ref()?.status()) {
            (self.process.exit_code, self.process.signal) = (status.code(), status.signal());
        }
        if obituary.is_some() {
            let how = match (self.process.signal, self.process.exit_code) {
                (Some(_), _) => "was killed by a signal".to_owned(),
                (_, Some(_)) => "ended without going through exit or _exit".to_owned(),
                _ => "was killed, or ended without going through exit or _exit".to_owned(),
            };
            self.notes
                .blind(format!("{} {how}, so it was not checked for leaks", self.process.program));
        }
    }
}

impl Traced {
    /// Needs the process still, since types are read from its memory.
    pub fn explain_leaks(&self, scanned: &Scanned, analysis: &mut Analysis) -> Leaks {
        let lost: &Lost = &scanned.lost;
        let mut leaks = Leaks {
            blocks: lost.blocks.len() as u64,
            is_approximate: scanned.is_approximate,
            ..Leaks::default()
        };
        let Some(memory) = self.memory.as_ref().filter(|_| leaks.blocks > 0) else { return leaks };
        for lost in &lost.blocks {
            *leaks.bytes_by_stack.entry(lost.block.stack).or_default() += lost.block.size();
        }
        analysis.symbols.symbolize(&mut analysis.stacks);
        let scene = Scene {
            lost,
            memory: PageCache::new(memory),
            regions: &self.identity.maps.regions(),
            code: &self.space.code,
            stacks: &analysis.stacks,
            symbols: &analysis.symbols,
        };
        let mut types = Types::infer(&scene);
        let (mut findings, finding_of) = detect::cycles::findings(&scene, &mut types);
        let type_of = |block| types.printable_name(block);
        detect::leaks::add_findings(
            &mut findings,
            finding_of,
            lost,
            &analysis.stacks.table,
            type_of,
        );
        Leaks { findings, ..leaks }
    }

    pub fn summarize(&self, check: LeakCheck, analysis: &mut Analysis) -> Summary {
        analysis.symbols.symbolize(&mut analysis.stacks);
        let (heap, program, rate) = (&self.heap, self.identity.program(), analysis.clock.rate());
        let mut notes = Notes::default();
        self.note_blind_spots(analysis, &mut notes);
        let (was_missed, was_scanned) =
            (matches!(check, LeakCheck::Missed), matches!(check, LeakCheck::Done(_)));
        let leaks = match check {
            LeakCheck::Done(leaks) => leaks,
            LeakCheck::Impossible(reason) => {
                notes.blind(format!("{program} was not checked for leaks: {reason}"));
                Leaks::default()
            }
            LeakCheck::Missed | LeakCheck::NotDue => Leaks::default(),
        };
        if leaks.is_approximate {
            notes.remark(format!(
                "some threads of {program} were still running and could not be stopped with ptrace, so all of their stacks counted as live"
            ));
        }

        let mut totals = heap.totals;
        (totals.leaked_blocks, totals.leaked_bytes) =
            (leaks.blocks, leaks.bytes_by_stack.values().sum());
        totals.reachable_bytes =
            if was_scanned { heap.live_bytes.saturating_sub(totals.leaked_bytes) } else { 0 };
        totals.lost_events = self.lost_events();
        let timed = heap.sites.all().iter().map(|site| Site {
            stack: site.stack,
            allocator_ns: rate.nanoseconds(site.ticks),
            ..Site::default()
        });
        let mut sites: Vec<Site> = timed.collect();
        for origin in &heap.origins.rows {
            let site = &mut sites[origin.site.0 as usize];
            *site = Site {
                allocations: origin.allocations,
                bytes: origin.bytes,
                peak_bytes: origin.bytes_at(heap.peaks),
                leaked_bytes: leaks.bytes_by_stack.get(&origin.stack).copied().unwrap_or(0),
                temporary: origin.temporary,
                ..*site
            };
        }
        let mut timeline = heap.timeline.clone();
        timeline.sample(
            self.exit.map_or(self.last_seen, |exit| exit.stamp),
            heap.live_bytes,
            &heap.origins.rows,
            totals.allocations,
        );
        let pid = self.identity.pid;
        let process = Process {
            pid,
            program,
            command: self.identity.command.clone(),
            exit_code: self.exit.map(|exit| exit.status.into()),
            signal: None,
            totals,
            sites,
            timeline: timeline.describe(rate),
        };
        let hottest = heap.sites.hottest(HOTTEST_SITES).into_iter().map(|(site, tally)| {
            let (call, distribution) = (site.call.name().to_owned(), tally.distribution(rate));
            (site.ticks, SiteLatency { pid, call, stack: site.stack, distribution })
        });

        let mut findings = leaks.findings;
        findings.extend(detect::bad_frees::findings(
            &heap.misuses,
            &analysis.stacks,
            &analysis.symbols,
        ));
        let Analysis { stacks, symbols, settings, copying_stacks, .. } = analysis;
        findings.extend(detect::storms::findings(
            &heap.origins.rows,
            &self.entries,
            copying_stacks.catch_up(&stacks.table),
            stacks,
            symbols,
            settings.storm_threshold,
            rate,
        ));
        Summary {
            number: self.number,
            process,
            findings,
            hottest: hottest.collect(),
            embedded_suppressions: self.embedded_suppressions.clone(),
            notes,
            unexplained_end: (was_missed && self.is_recorded).then_some(None),
            is_recorded: self.is_recorded,
        }
    }
}
