//! The collector's loop.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use heapsleuth_recording::Process;
use heapsleuth_recording::units::plural;

use super::assembly::assemble;
use super::identity::file_name;
use super::leak_check::TryAgain;
use super::notes::Notes;
use super::summary::{LeakCheck, Summary};
use super::traced::Traced;
use super::{Collector, Command, Held, Message, Observer, Outcome, snapshot};
use crate::model::flat_map::FlatMap;

/// How often to look for processes that ended without a word.
const TIDY_INTERVAL: Duration = Duration::from_millis(10);
/// How often to look whether threads have stopped for a scan.
const SETTLE_INTERVAL: Duration = Duration::from_micros(200);
/// How long descendants get to end after the command has.
const GRACE: Duration = Duration::from_millis(300);
/// A child that has not arrived by then never will: its fork failed.
const INHERITANCE_LIFETIME: Duration = Duration::from_secs(30);
/// With fewer records than this in a round, looking again at once would only contend with the
/// threads that are writing.
const BUSY_ROUND: usize = 2048;
/// While records keep coming, the collector wakes by itself, which spares the program the cost.
const SHORTEST_NAP: Duration = Duration::from_micros(400);

pub struct Run<'a> {
    collector: Collector,
    command: Command,
    observer: &'a mut dyn Observer,
    live: Vec<Traced>,
    ended: Vec<Summary>,
    arrivals: usize,
    command_ended: Option<Instant>,
    status: Option<ExitStatus>,
    held: Option<Traced>,
    next_tidy: Instant,
    last_checkpoint: Instant,
}

impl<'a> Run<'a> {
    pub fn new(mut collector: Collector, command: Command, observer: &'a mut dyn Observer) -> Self {
        collector.analysis.programs_expected = command.obstacle.is_none().into();
        let (now, live, ended) = (Instant::now(), Vec::new(), Vec::new());
        Self {
            collector,
            command,
            observer,
            live,
            ended,
            arrivals: 0,
            command_ended: None,
            status: None,
            held: None,
            next_tidy: now,
            last_checkpoint: now,
        }
    }

    pub fn finish(mut self) -> Outcome {
        let control = self.collector.mailbox.control.clone();
        let (mut is_busy, mut nap) = (false, SHORTEST_NAP);
        loop {
            if !is_busy {
                control.prepare_to_sleep();
            }
            let was_busy = std::mem::replace(&mut is_busy, self.round() >= BUSY_ROUND);
            if self.is_over() {
                break self.conclude();
            }
            if is_busy {
                control.stay_awake();
                nap = SHORTEST_NAP;
            } else if !was_busy && !self.collector.analysis.work_ahead() {
                let is_settling = self.command_ended.is_some()
                    || self.live.iter().any(|process| process.frozen_since.is_some());
                control.sleep(if is_settling { SETTLE_INTERVAL } else { nap });
                nap = TIDY_INTERVAL.min(2 * nap);
            }
        }
    }

    /// Returns how many records there were.
    fn round(&mut self) -> usize {
        while let Ok(message) = self.collector.messages.try_recv() {
            self.receive(message);
        }
        let records =
            self.live.iter_mut().map(|process| process.drain(&mut self.collector.analysis)).sum();
        for index in (0..self.live.len()).rev() {
            if self.live[index].exit.is_some() || !self.live[index].snapshot_clients.is_empty() {
                self.check_for_leaks(index);
            }
        }
        if Instant::now() >= self.next_tidy {
            self.tidy();
        }
        records
    }

    fn receive(&mut self, message: Message) {
        match message {
            Message::Arrived(arrival) => {
                let pid = arrival.identity.pid;
                // An exec that we were not asked about, made by a raw system call.
                if let Some(index) =
                    self.live.iter().position(|process| process.identity.pid == pid)
                {
                    self.bury(index);
                }
                if let Some(earlier) = self
                    .ended
                    .iter_mut()
                    .rfind(|it| it.process.pid == pid)
                    .filter(|_| arrival.hello.fork_token == 0)
                {
                    earlier.unexplained_end = None;
                }
                // Number 0 is kept for the command, should its descendants arrive without it.
                let number =
                    if self.arrivals == 0 && pid != self.command.pid { 1 } else { self.arrivals };
                self.arrivals = number + 1;
                self.live.push(Traced::new(number, *arrival, &mut self.collector.analysis));
            }
            Message::Refused(note) => {
                self.collector.analysis.programs_expected -= 1;
                self.collector.analysis.notes.blind(note);
            }
            Message::Snapshot { pid, client } => {
                match self.live.iter_mut().find(|process| process.identity.pid == pid) {
                    Some(process) if process.is_recorded && process.failure.is_none() => {
                        process.snapshot_clients.push(client)
                    }
                    _ => snapshot::reply(client, Err("it is not being recorded")),
                }
            }
            Message::CommandEnded(status) => {
                (self.status, self.command_ended) = (Some(status), Some(Instant::now()));
                self.next_tidy = Instant::now();
            }
        }
    }

    fn check_for_leaks(&mut self, index: usize) {
        let (process, analysis) = (&mut self.live[index], &mut self.collector.analysis);
        let mut check = LeakCheck::NotDue;
        if process.is_recorded && process.failure.is_none() {
            process.freeze();
            if process.exit.is_some() {
                // Only a cache, whose pages the scan can use sooner than fresh ones.
                process.known_stacks = FlatMap::default();
            }
            self.observer.working(Some(format!(
                "checking {} of {} for leaks",
                plural(process.heap.live_blocks, "block"),
                process.identity.program()
            )));
            check = match process.scan(analysis) {
                Ok(Ok(scanned)) => LeakCheck::Done(process.explain_leaks(&scanned, analysis)),
                Ok(Err(reason)) => LeakCheck::Impossible(reason),
                Err(TryAgain) => return self.observer.working(None),
            };
        }
        let is_held = process.identity.pid == self.command.pid && !self.command.is_supervised;
        match process.exit {
            None => process.thaw(),
            Some(_) if is_held => {}
            Some(_) => process.let_exit(None),
        }
        let summary = process.summarize(check, analysis);
        self.observer.working(None);
        if !process.snapshot_clients.is_empty() {
            let stacks = analysis.stacks.table.clone();
            let bytes =
                assemble(vec![summary.clone()], stacks, Notes::default(), analysis).to_bytes();
            for client in process.snapshot_clients.drain(..) {
                snapshot::reply(
                    client,
                    bytes.as_deref().map_err(|_| "its recording could not be encoded"),
                );
            }
        }
        if let Some(exit) = process.exit {
            let process = self.live.swap_remove(index);
            self.ended.push(summary);
            if is_held {
                (self.status, self.command_ended) =
                    (Some(ExitStatus::from_raw(i32::from(exit.status) << 8)), Some(Instant::now()));
                self.held = Some(process);
            } else if process.identity.pid == self.command.pid {
                // The run is all but over, and freeing its blocks one by one would only take time.
                std::mem::forget(process.heap.blocks);
            }
        }
    }

    /// Sums up a process that has gone without waiting for a scan.
    fn bury(&mut self, index: usize) {
        let (mut process, analysis) = (self.live.swap_remove(index), &mut self.collector.analysis);
        process.drain_to_end(analysis);
        // One that was about to exec stays unexplained until its next program arrives.
        let expects_program = process.streams.iter().any(|stream| stream.expects_program);
        let check = if (process.is_execing && !expects_program) || process.failure.is_some() {
            LeakCheck::NotDue
        } else {
            LeakCheck::Missed
        };
        let mut summary = process.summarize(check, analysis);
        summary.unexplained_end =
            summary.unexplained_end.map(|_| process.identity.obituary.take().map(Into::into));
        self.ended.push(summary);
    }

    fn tidy(&mut self) {
        let start = Instant::now();
        for index in (0..self.live.len()).rev() {
            if self.live[index].is_gone() { self.bury(index) } else { self.live[index].tidy() }
        }
        for module in self.live.iter().flat_map(|process| process.space.code.modules()) {
            self.collector.analysis.symbols.module(module).read_ahead();
        }
        self.collector
            .analysis
            .inheritances
            .retain(|_, inheritance| inheritance.since.elapsed() < INHERITANCE_LIFETIME);
        if !self.command.is_supervised
            && self.command_ended.is_none()
            && crate::system::procfs::has_ended(self.command.pid)
        {
            self.command_ended = Some(Instant::now());
        }
        // With very many processes, tidying must not take most of the time.
        self.next_tidy =
            Instant::now() + TIDY_INTERVAL.max(4 * start.elapsed().min(10 * TIDY_INTERVAL));
        if self
            .collector
            .analysis
            .settings
            .checkpoint_interval
            .is_some_and(|interval| self.last_checkpoint.elapsed() >= interval)
        {
            self.checkpoint();
        }
    }

    fn checkpoint(&mut self) {
        let analysis = &mut self.collector.analysis;
        let running: Vec<Summary> = self
            .live
            .iter()
            .map(|process| process.summarize(LeakCheck::NotDue, analysis))
            .collect();
        let mut notes = analysis.notes.clone();
        notes.blind("this is a checkpoint of a run that had not ended, so the running processes were not checked for leaks".to_owned());
        let summaries = self.ended.iter().cloned().chain(running).collect();
        self.observer.checkpoint(assemble(
            summaries,
            analysis.stacks.table.clone(),
            notes,
            analysis,
        ));
        self.last_checkpoint = Instant::now();
    }

    fn is_over(&self) -> bool {
        let Collector { analysis, handshakes, messages, .. } = &self.collector;
        let expects_more = analysis.programs_expected > 0
            || analysis.inheritances.values().any(|it| it.since.elapsed() < GRACE);
        // In this order: a handshake's message is sent before it stops counting.
        let is_idle = handshakes.load(Ordering::SeqCst) == 0
            && messages.is_empty()
            && self.live.is_empty()
            && !expects_more;
        self.command_ended.is_some_and(|since| is_idle || since.elapsed() > GRACE)
    }

    fn conclude(mut self) -> Outcome {
        self.tidy();
        let analysis = &mut self.collector.analysis;
        let mut notes = std::mem::take(&mut analysis.notes);
        for mut process in self.live.drain(..) {
            process.drain(analysis);
            process.link.dismiss();
            if process.is_recorded {
                let program = process.identity.program();
                notes.blind(format!("{program} outlived the command and goes on untraced, so it was not checked for leaks"));
            }
            self.ended.push(process.summarize(LeakCheck::NotDue, analysis));
        }
        let program = file_name(
            self.command.arguments.first().map_or("the command", String::as_str).as_ref(),
        );
        if !self.ended.iter().any(|summary| summary.number == 0) {
            let reason = self
                .command
                .obstacle
                .map_or("the library was never loaded into it", |obstacle| obstacle.reason());
            if analysis.settings.selects(std::slice::from_ref(&program)) {
                notes.blind(format!("heapsleuth cannot see into {program}: {reason}"));
            }
            analysis.programs_expected -= i64::from(self.command.obstacle.is_none());
            self.ended.push(Summary::unseen(Process {
                pid: self.command.pid,
                program,
                command: self.command.arguments,
                ..Process::default()
            }));
        }
        if analysis.programs_expected > 0 {
            let programs = plural(analysis.programs_expected as u64, "program");
            notes.blind(format!("{programs} started but never reached heapsleuth, perhaps from inside a container or as the run ended"));
        }
        if self.arrivals > 0 && !self.ended.iter().any(|summary| summary.is_recorded) {
            notes.blind(
                "no program was recorded: --only and --skip leave none of those that ran"
                    .to_owned(),
            );
        }
        let sees_everything =
            notes.is_complete() && self.ended.iter().all(|summary| summary.notes.is_complete());
        let was_blind = !sees_everything
            && self.ended.iter().all(|summary| summary.process.totals.allocations == 0);

        let last_of_command = self
            .ended
            .iter()
            .filter(|it| it.process.pid == self.command.pid)
            .map(|it| it.number)
            .max();
        for summary in &mut self.ended {
            summary.explain_end(self.status.filter(|_| Some(summary.number) == last_of_command));
        }
        let stacks = std::mem::take(&mut analysis.stacks.table);
        let recording = assemble(self.ended, stacks, notes, analysis);
        let held = Held { command: self.held, _life: self.collector.life };
        // Freeing millions of small things just before exiting would only take time.
        std::mem::forget(self.collector.analysis);
        Outcome { recording, status: self.status, was_blind, held }
    }
}
