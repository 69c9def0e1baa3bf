//! What all the processes of a run share.

use std::time::Instant;

use heapsleuth_protocol::record::Mapping;
use rustc_hash::FxHashMap;

use super::Settings;
use super::notes::Notes;
use crate::detect::storms::CopyingStacks;
use crate::model::blocks::BlockTable;
use crate::model::heap::Tallies;
use crate::model::latency::LatencyTable;
use crate::model::spans::SpanMap;
use crate::model::stacks::{CodeMap, Stacks};
use crate::symbols::Symbolizer;
use crate::system::clock::Clock;

/// A process's address space, apart from its blocks.
#[derive(Clone, Default)]
pub struct AddressSpace {
    pub code: CodeMap,
    pub mappings: SpanMap<Mapping>,
}

/// A process as it was when it forked, kept until the child arrives.
pub struct Inheritance {
    pub blocks: BlockTable,
    pub space: AddressSpace,
    pub since: Instant,
}

pub struct Analysis {
    pub settings: Settings,
    pub clock: Clock,
    pub stacks: Stacks,
    pub symbols: Symbolizer,
    pub copying_stacks: CopyingStacks,
    pub tallies: Tallies,
    pub notes: Notes,
    /// By the token that the child will bring.
    pub inheritances: FxHashMap<u64, Inheritance>,
    pub forks: u64,
    /// Programs that were started and should arrive, less those that have.
    pub programs_expected: i64,
}

impl Analysis {
    pub fn new(settings: Settings) -> Self {
        let clock = Clock::calibrate(settings.system_clock);
        let tallies = Tallies {
            latency: LatencyTable::new(clock.overhead),
            recent_sites: Default::default(),
            recent_origins: Default::default(),
        };
        let (stacks, symbols, notes, inheritances) = Default::default();
        Self {
            settings,
            clock,
            stacks,
            symbols,
            tallies,
            notes,
            inheritances,
            forks: 0,
            copying_stacks: CopyingStacks::default(),
            programs_expected: 0,
        }
    }

    /// Spends an idle moment on what the end of the run would otherwise wait for. Returns whether
    /// there may be more.
    pub fn work_ahead(&mut self) -> bool {
        if self.symbols.work_ahead(&mut self.stacks) {
            return true;
        }
        if self.stacks.is_symbolized() {
            self.copying_stacks.catch_up(&self.stacks.table);
        }
        false
    }
}
