//! Puts the summaries of processes together into a recording.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;

use heapsleuth_recording::units::count;
use heapsleuth_recording::{Finding, FindingKind, Latency, Recording, SourceLine, StackTable};

use super::analysis::Analysis;
use super::notes::Notes;
use super::summary::{HOTTEST_SITES, Summary};
use crate::model::stacks::MAX_STACKS;

const LARGEST_SOURCE: u64 = 16 << 20;
const LONGEST_LINE: usize = 400;

pub fn assemble(
    mut summaries: Vec<Summary>,
    stacks: StackTable,
    mut notes: Notes,
    analysis: &Analysis,
) -> Recording {
    summaries.sort_by_key(|summary| summary.number);
    let mut recording =
        Recording { architecture: std::env::consts::ARCH.to_owned(), ..Recording::default() };
    let mut hottest = Vec::new();
    for summary in summaries {
        notes.append(summary.notes);
        // The command is always there, for its exit status.
        if !summary.is_recorded && summary.number > 0 {
            continue;
        }
        let (first_id, process) = (recording.findings.len() as u32, recording.processes.len());
        recording.findings.extend((first_id..).zip(summary.findings).map(|(id, finding)| {
            let held_by = finding.held_by.iter().map(|holder| first_id + holder).collect();
            Finding { id, process, held_by, ..finding }
        }));
        recording.processes.push(summary.process);
        hottest.extend(summary.hottest);
        let is_new = |text: &String| !recording.embedded_suppressions.contains(text);
        recording.embedded_suppressions.extend(summary.embedded_suppressions.filter(is_new));
    }
    recording
        .findings
        .sort_by_key(|finding| (finding.kind, finding.indirect, Reverse(cost(finding))));
    hottest.sort_by_key(|&(ticks, _)| Reverse(ticks));
    recording.latency = Latency {
        clock: analysis.clock.describe(),
        by_site: hottest.into_iter().take(HOTTEST_SITES).map(|(_, site)| site).collect(),
        ..analysis.tallies.latency.describe(analysis.clock.rate())
    };
    if stacks.stack_count() >= MAX_STACKS {
        notes.remark(format!(
            "after {} distinct stacks, new ones were cut short at their last known frame",
            count(MAX_STACKS as u64)
        ));
    }
    recording.notes = notes.into_list();
    recording.stacks = stacks;
    recording.source_lines = source_lines(&recording);
    recording
}

/// Bad frees stay in the order of their discovery, since the first often causes the rest.
fn cost(finding: &Finding) -> u64 {
    /// Copying this many bytes takes about as long as one allocation and its free.
    const BYTES_PER_OBJECT: u64 = 256;
    match finding.kind {
        FindingKind::Leak | FindingKind::RefcountCycle => finding.bytes,
        FindingKind::DestructorStorm => {
            finding.bytes.saturating_add(finding.count.saturating_mul(BYTES_PER_OBJECT))
        }
        _ => 0,
    }
}

/// The lines that the findings name, so that the recording reads well on another machine.
fn source_lines(recording: &Recording) -> Vec<SourceLine> {
    let mut wanted = BTreeMap::<&str, BTreeSet<u32>>::new();
    let stacks = recording.findings.iter().flat_map(|finding| finding.stacks.named());
    for frame in
        stacks.flat_map(|(_, stack)| recording.stacks.frames(stack)).filter(|frame| !frame.library)
    {
        if let (Some(file), Some(line)) = (&frame.file, frame.line) {
            wanted.entry(file).or_default().insert(line);
        }
    }
    let mut found = Vec::new();
    for (file, lines) in wanted.into_iter().filter(|(file, _)| std::path::Path::new(file).is_file())
    {
        let mut source = Vec::new();
        if std::fs::File::open(file)
            .and_then(|opened| opened.take(LARGEST_SOURCE).read_to_end(&mut source))
            .is_ok()
        {
            let numbered = (1..)
                .zip(source.split(|&byte| byte == b'\n'))
                .filter(|(line, _)| lines.contains(line));
            found.extend(numbered.map(|(line, text)| {
                let text =
                    String::from_utf8_lossy(text).trim_end().chars().take(LONGEST_LINE).collect();
                SourceLine { file: file.to_owned(), line, text }
            }));
        }
    }
    found
}
