//! Names, lines and types for addresses. Files are opened while the program has them mapped, and
//! read only when something in them is wanted.

mod callee;
mod debug_file;
pub mod demangle;
pub mod dwarf;
pub mod dwarf_names;
mod dwarf_types;
mod elf;
mod module;
pub mod runnable;
mod symbol_table;
mod tail_calls;

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use heapsleuth_recording::{Frame, StackId};
use rustc_hash::FxHashMap;

use dwarf::Entry;
pub use module::Module;

use crate::model::stacks::{ModuleId, Place, Stacks};
use crate::system::workers;

/// Few, since a busy thread fills its ring in about a millisecond.
const PLACES_AT_A_TIME: usize = 16;
const STACKS_AT_A_TIME: usize = 4096;

/// What tells a file from the same path rebuilt.
type FileIdentity = Option<(u64, u64, i64, i64)>;

#[derive(Default)]
pub struct Symbolizer {
    modules: Vec<Module>,
    tail_calls: tail_calls::TailCalls,
    by_identity: FxHashMap<(Box<Path>, FileIdentity), ModuleId>,
}

impl Symbolizer {
    pub fn add_module(&mut self, path: &Path, file: Option<File>) -> ModuleId {
        let metadata = file.as_ref().and_then(|file| file.metadata().ok());
        let identity = metadata.map(|it| (it.ino(), it.size(), it.mtime(), it.mtime_nsec()));
        *self.by_identity.entry((path.into(), identity)).or_insert_with(|| {
            self.modules.push(Module::new(path, file));
            ModuleId(self.modules.len() as u32 - 1)
        })
    }

    pub fn module(&self, id: ModuleId) -> &Module {
        &self.modules[id.0 as usize]
    }

    /// Leaves a module's frames out of every stack.
    pub fn hide(&mut self, id: ModuleId) {
        self.modules[id.0 as usize].is_hidden = true;
    }

    /// A symbolized stack's frames, innermost first, each with its DWARF entry where there is one.
    pub fn frames_with_entries<'a>(
        &'a self,
        stack: StackId,
        stacks: &'a Stacks,
    ) -> impl Iterator<Item = (&'a Frame, Option<Entry<'a>>)> {
        stacks.table.locations(stack).flat_map(move |location| {
            let place = stacks.places()[location.0 as usize];
            let module = place.module.filter(|_| !place.callee).map(|module| self.module(module));
            let entries = module.and_then(|module| {
                let info = module.debug_info()?;
                let found = info.frames(module.base() + place.offset - 1).into_iter();
                Some(Vec::from_iter(found.map(|(_, entry)| info.entry(entry?))))
            });
            stacks
                .table
                .location(location)
                .iter()
                .zip(entries.into_iter().flatten().chain(std::iter::repeat(None)))
        })
    }

    /// Does a little of what [`Self::symbolize`] will have to, without waiting for any file to be
    /// read. Returns whether there was anything.
    pub fn work_ahead(&mut self, stacks: &mut Stacks) -> bool {
        if stacks.is_symbolized() {
            return self.restore_tail_calls(stacks, STACKS_AT_A_TIME);
        }
        let first = stacks.table.location_count();
        for index in (first..stacks.places().len()).take(PLACES_AT_A_TIME) {
            let place = stacks.places()[index];
            let frames = match place.module.map(|module| self.module(module)) {
                Some(module) if !module.is_read() => break,
                Some(module) => module.frames(place),
                None => generated_code(place),
            };
            stacks.table.add_location(frames);
        }
        stacks.table.location_count() > first
    }

    /// Gives frames to the locations that have none yet.
    pub fn symbolize(&mut self, stacks: &mut Stacks) {
        let places = &stacks.places()[stacks.table.location_count()..];
        let mut frames = vec![Vec::new(); places.len()];
        let mut work: Vec<Vec<(Place, &mut Vec<Frame>)>> =
            self.modules.iter().map(|_| Vec::new()).collect();
        for (&place, frames) in places.iter().zip(&mut frames) {
            match place.module {
                Some(module) => work[module.0 as usize].push((place, frames)),
                None => *frames = generated_code(place),
            }
        }
        // Reading a module's debug information takes longest, and modules are independent.
        let jobs = self.modules.iter_mut().zip(work).filter(|(_, places)| !places.is_empty());
        workers::share_out(jobs, |jobs| {
            for (module, places) in jobs {
                places.into_iter().for_each(|(place, frames)| *frames = module.frames(place));
            }
        });
        for frames in frames {
            stacks.table.add_location(frames);
        }
        self.restore_tail_calls(stacks, usize::MAX);
    }

    fn restore_tail_calls(&mut self, stacks: &mut Stacks, at_most: usize) -> bool {
        let mut tail_calls = std::mem::take(&mut self.tail_calls);
        let had_work = tail_calls.restore(stacks, self, at_most);
        self.tail_calls = tail_calls;
        had_work
    }
}

fn generated_code(place: Place) -> Vec<Frame> {
    if place.callee { Vec::new() } else { vec![Frame::default()] }
}
