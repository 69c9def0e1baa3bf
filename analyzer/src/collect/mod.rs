//! The collector: admits processes, applies their records while they run, and sums them up.

mod analysis;
mod applying;
mod assembly;
mod blind_spots;
mod frames;
mod identity;
mod leak_check;
mod listener;
mod merge;
mod notes;
mod questions;
mod rehearsal;
mod run;
mod settings;
mod snapshot;
mod stream;
mod summary;
mod suspect_free;
mod traced;

use std::io;
use std::os::unix::net::UnixStream;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use crossbeam_channel::{Receiver, Sender};
use heapsleuth_recording::Recording;

pub use crate::symbols::runnable::{Obstacle, obstacle};
pub use heapsleuth_protocol::handshake::COLLECTOR_VARIABLE;
#[doc(hidden)]
pub use rehearsal::rehearse;
pub use settings::{Pattern, Settings};
pub use snapshot::request_snapshot;

use crate::system::control::{ControlPages, SignOfLife};
use crate::system::procfs;
use analysis::Analysis;
use listener::{Arrival, Listener};

/// The process whose end is the end of the run.
#[derive(Clone, Debug)]
pub struct Command {
    /// Its process id.
    pub pid: u32,
    /// Its arguments, in case it never attaches to tell them.
    pub arguments: Vec<String>,
    /// What is known to keep the tracer out of it.
    pub obstacle: Option<Obstacle>,
    /// Whether someone will call [`Mailbox::command_ended`]. Otherwise the command is held at its
    /// exit, so that [`Held::release`] can change its status.
    pub is_supervised: bool,
}

impl Command {
    /// A program that has started already, and waits for us to listen.
    pub fn unsupervised(pid: u32) -> Self {
        Self { pid, arguments: procfs::command_line(pid), obstacle: None, is_supervised: false }
    }
}

/// What the collector tells its caller on the way.
pub trait Observer {
    /// The recording so far, of a run that has gone on for long.
    fn checkpoint(&mut self, recording: Recording);

    /// Work that may take a while has begun, or with `None` ended.
    fn working(&mut self, on: Option<String>);
}

enum Message {
    Arrived(Box<Arrival>),
    Refused(String),
    Snapshot { pid: u32, client: UnixStream },
    CommandEnded(ExitStatus),
}

/// How other threads reach the collector.
#[derive(Clone)]
pub struct Mailbox {
    sender: Sender<Message>,
    control: Arc<ControlPages>,
    command: Arc<AtomicU32>,
}

impl Mailbox {
    fn send(&self, message: Message) {
        // After the run nobody listens, and nobody need.
        let _ = self.sender.send(message);
        self.control.wake_collector();
    }

    /// Strangers who knock do not make the run incomplete.
    fn refuse(&self, pid: u32, error: &io::Error) {
        let is_ours = |ancestor| procfs::descends_from(pid, ancestor);
        if is_ours(std::process::id()) || is_ours(self.command.load(Ordering::Relaxed)) {
            let program = identity::Identity::of(pid).program();
            self.send(Message::Refused(format!("{program} was not traced: {error}")));
        }
    }

    /// Says how a supervised command ended.
    pub fn command_ended(&self, status: ExitStatus) {
        self.send(Message::CommandEnded(status));
    }
}

/// Listens for traced processes. It must stay on the thread that made it.
pub struct Collector {
    analysis: Analysis,
    mailbox: Mailbox,
    messages: Receiver<Message>,
    handshakes: Arc<AtomicUsize>,
    life: SignOfLife,
}

impl Collector {
    /// A name for a collector's socket that no other has.
    pub fn unique_name() -> String {
        format!("heapsleuth-{}-{}", std::process::id(), heapsleuth_protocol::clock::counter())
    }

    /// Listens under `name`, which traced processes get in `HEAPSLEUTH_COLLECTOR`.
    pub fn start(name: &str, settings: Settings) -> io::Result<Self> {
        let analysis = Analysis::new(settings.clone());
        let pages = Arc::new(ControlPages::create(name)?);
        let control = pages.control();
        // Relaxed: the handshake's system calls come between these and any tracer's look.
        control.quarantine_bytes.store(settings.quarantine_bytes, Ordering::Relaxed);
        control.wipe.store(settings.wipe.into(), Ordering::Relaxed);
        control.system_clock.store(analysis.clock.uses_system_clock.into(), Ordering::Relaxed);
        let life = SignOfLife::show(&pages)?;
        let (sender, messages) = crossbeam_channel::unbounded();
        let mailbox = Mailbox { sender, control: pages, command: Arc::new(u32::MAX.into()) };
        let handshakes = Arc::<AtomicUsize>::default();
        Listener {
            name: name.to_owned(),
            settings,
            mailbox: mailbox.clone(),
            in_progress: handshakes.clone(),
        }
        .start()?;
        Ok(Self { analysis, mailbox, messages, handshakes, life })
    }

    /// For the thread that waits for the command.
    pub fn mailbox(&self) -> Mailbox {
        self.mailbox.clone()
    }

    /// Collects until the command has ended.
    pub fn run(self, command: Command, observer: &mut dyn Observer) -> Outcome {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        // Each process costs a few descriptors. The command has started, so it keeps its own limit.
        let limit = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
        self.mailbox.command.store(command.pid, Ordering::Relaxed);
        run::Run::new(self, command, observer).finish()
    }
}

/// The end of a run.
pub struct Outcome {
    /// Everything found.
    pub recording: Recording,
    /// How the command ended, where that is known.
    pub status: Option<ExitStatus>,
    /// Whether no allocation was seen, for a reason other than that there were none.
    pub was_blind: bool,
    /// An unsupervised command that waits at its exit.
    pub held: Held,
}

/// Lets a held command exit.
pub struct Held {
    command: Option<traced::Traced>,
    _life: SignOfLife,
}

impl Held {
    /// Makes it exit with this status.
    pub fn release(self, status: u8) {
        if let Some(command) = &self.command {
            command.let_exit(Some(status));
        }
    }
}
