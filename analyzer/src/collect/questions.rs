//! Answers to the questions that threads wait on.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use heapsleuth_protocol::handshake::Span;
use heapsleuth_protocol::record::{CALL_FIRST, Tag};
use heapsleuth_recording::names::roles::{self, Role};

use super::analysis::{Analysis, Inheritance};
use super::identity::file_name;
use super::traced::{PendingExit, Traced};
use crate::model::heap::Event;
use crate::symbols::demangle::demangle;
use crate::symbols::runnable;
use crate::system::procfs::{self, Status};

const LONGEST_SUPPRESSIONS: usize = 1 << 20;

impl Traced {
    /// `None` if the answer comes later.
    pub fn answer(
        &mut self,
        tag: Tag,
        event: &Event,
        stream: usize,
        analysis: &mut Analysis,
    ) -> Option<u64> {
        Some(match tag {
            Tag::MayFree => self.judge_free(event, analysis),
            Tag::NoteModule => {
                self.note_module(Span::sized(event.address, event.size), analysis);
                0
            }
            Tag::IsWatched => self.is_watched(event.address, analysis).unwrap_or(false).into(),
            Tag::MayFork => self.prepare_fork(stream, analysis),
            Tag::MayExec => self.prepare_exec(event, stream, analysis).into(),
            Tag::MayExit => self.prepare_exit(event, stream, analysis)?,
            _ => 0,
        })
    }

    fn note_module(&mut self, span: Span, analysis: &mut Analysis) {
        let pid = self.identity.pid;
        let regions = self.identity.maps.regions();
        let Some(region) = procfs::region_at(&regions, span.start) else { return };
        let name = region.name.as_os_str().as_bytes();
        let module = match name.strip_suffix(b" (deleted)") {
            _ if region.name == self.identity.executable => self.executable,
            // Another file may have the name by now. Only a privileged user can open this one.
            Some(name) => {
                let mapped =
                    format!("/proc/{pid}/map_files/{:x}-{:x}", region.span.start, region.span.end);
                analysis
                    .symbols
                    .add_module(Path::new(OsStr::from_bytes(name)), File::open(mapped).ok())
            }
            None => {
                let file =
                    File::open(&region.name).or_else(|_| File::open(self.as_it_sees(&region.name)));
                analysis.symbols.add_module(&region.name, file.ok())
            }
        };
        if span == self.hello.tracer {
            analysis.symbols.hide(module);
        }
        if self.space.code.add(procfs::whole_module(&regions, span), module) {
            self.known_stacks = Default::default();
        }
    }

    /// A path that leads, for us, to where `path` leads for the process.
    fn as_it_sees(&self, path: &Path) -> PathBuf {
        let process = PathBuf::from(format!("/proc/{}", self.identity.pid));
        match (path.strip_prefix("/proc/self"), path.strip_prefix("/")) {
            (Ok(rest), _) => process.join(rest),
            (_, Ok(rest)) => process.join("root").join(rest),
            _ => process.join("cwd").join(path),
        }
    }

    fn is_watched(&self, function: u64, analysis: &Analysis) -> Option<bool> {
        let (module, offset) = self.space.code.find(function)?;
        let module = analysis.symbols.module(module);
        let name = demangle(&module.symbols().find(module.base() + offset)?.0)?;
        Some(matches!(roles::of_function(&name), Role::Copy(_) | Role::Destructor(_)))
    }

    /// Attaching takes system calls that a filter of the program's may punish with death.
    fn has_new_seccomp_filter(&self, stream: usize, analysis: &mut Analysis) -> bool {
        let pid = self.identity.pid;
        let status = Status::of(pid, self.streams[stream].tid).or_else(|| Status::of(pid, pid));
        let has_filter =
            status.is_some_and(|status| status.seccomp_filters() > self.identity.seccomp_filters);
        if has_filter {
            let program = self.identity.program();
            analysis.notes.blind(format!("a child of {program} was not traced: it has a seccomp filter that might forbid attaching"));
        }
        has_filter
    }

    fn prepare_fork(&mut self, stream: usize, analysis: &mut Analysis) -> u64 {
        if self.has_new_seccomp_filter(stream, analysis) {
            return 0;
        }
        analysis.forks += 1;
        let inheritance = Inheritance {
            blocks: self.heap.blocks.fork(),
            space: self.space.clone(),
            since: Instant::now(),
        };
        analysis.inheritances.insert(analysis.forks, inheritance);
        analysis.forks
    }

    /// Whether the new program should have the tracer preloaded.
    fn prepare_exec(&mut self, event: &Event, stream: usize, analysis: &mut Analysis) -> bool {
        (self.is_execing, self.streams[stream].expects_program) = (event.lead.flag(), false);
        if self.has_new_seccomp_filter(stream, analysis) {
            return false;
        }
        let name = self
            .memory
            .as_ref()
            .and_then(|memory| memory.string(event.address, libc::PATH_MAX as usize));
        let name = Path::new(OsStr::from_bytes(name.as_deref().unwrap_or_default()));
        let path = if event.size != 0 && name.parent() == Some(Path::new("")) {
            self.search_path(name)
        } else {
            Some(self.as_it_sees(name))
        };
        let Some(obstacle) = path.and_then(|path| runnable::obstacle(&path)) else {
            self.streams[stream].expects_program = true;
            analysis.programs_expected += 1;
            return true;
        };
        if analysis.settings.selects(&[file_name(name), name.to_string_lossy().into_owned()]) {
            analysis.notes.blind(format!(
                "heapsleuth cannot see into {}: {}",
                file_name(name),
                obstacle.reason()
            ));
        }
        !obstacle.forbids_preloading()
    }

    fn search_path(&self, name: &Path) -> Option<PathBuf> {
        let environment = std::fs::read(format!("/proc/{}/environ", self.identity.pid)).ok()?;
        let folders = environment
            .split(|&byte| byte == 0)
            .find_map(|entry| entry.strip_prefix(b"PATH="))
            .unwrap_or(b"/bin:/usr/bin");
        std::env::split_paths(OsStr::from_bytes(folders))
            .map(|folder| self.as_it_sees(&folder.join(name)))
            .find(|path| path.is_file())
    }

    fn prepare_exit(&mut self, event: &Event, stream: usize, analysis: &Analysis) -> Option<u64> {
        if event.lead.flag() {
            let text = self
                .memory
                .as_ref()
                .and_then(|memory| memory.string(event.address, LONGEST_SUPPRESSIONS));
            self.embedded_suppressions =
                text.map(|text| String::from_utf8_lossy(&text).into_owned());
        } else if let Some(function) = self.default_suppressions_function(analysis) {
            return Some(CALL_FIRST | function);
        }
        // The scan and the summary can use its memory.
        self.known_stacks = Default::default();
        // A second thread that exits meanwhile is let go when the process is dismissed.
        self.exit.get_or_insert(PendingExit {
            stream,
            status: event.size as u8,
            stamp: event.stamp,
        });
        None
    }

    /// Executables do not export it, so only the symbol table shows it.
    fn default_suppressions_function(&self, analysis: &Analysis) -> Option<u64> {
        let executable =
            Some(analysis.symbols.module(self.executable)).filter(|_| self.is_recorded)?;
        let (_, address) = executable.symbols().defines(&["__lsan_default_suppressions"])?;
        let start = self
            .identity
            .maps
            .regions()
            .into_iter()
            .find(|region| region.name == executable.path())?
            .span
            .start;
        start.checked_add(address.checked_sub(executable.base())?)
    }
}
