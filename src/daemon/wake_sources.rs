//! Everything that can wake the daemon from outside: signals, its wake pipe, and the exits of processes.

use std::collections::HashSet;

use anyhow::{Context, Result};
use tokio::net::unix::pipe::Receiver;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;

use crate::os::exit_watch;
use crate::os::process::ProcessId;
use crate::os::wake_pipe::WakePipe;

/// Why the daemon's loop was woken.
pub enum WakeReason {
    /// SIGTERM or SIGINT arrived.
    Stop,
    /// Another process asked for a survey, through the wake pipe, SIGHUP or SIGUSR1.
    Requested,
    /// A watched process exited: the agent with this address, or the tmux server if there is no address.
    Exited(Option<String>, ProcessId),
}

/// The result of checking the wake pipe.
pub enum PipeCheck {
    Intact,
    /// The pipe had to be set up again, so wakes may have been missed.
    Repaired,
}

/// The signals, the pipe and the processes that the daemon's loop waits on.
pub struct WakeSources {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
    /// SIGUSR1.
    user: Signal,
    wake_pipe: WakePipe,
    /// The reading end of the wake pipe.
    listener: Receiver,
    /// The processes that have a task in `exits`.
    watched: HashSet<ProcessId>,
    exits: JoinSet<(Option<String>, ProcessId)>,
}

impl WakeSources {
    pub fn new(wake_pipe: WakePipe) -> Result<WakeSources> {
        Ok(WakeSources {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hang_up: signal(SignalKind::hangup())?,
            user: signal(SignalKind::user_defined1())?,
            listener: listen(&wake_pipe)?,
            wake_pipe,
            watched: HashSet::new(),
            exits: JoinSet::new(),
        })
    }

    /// Starts watching `process` for its exit, unless it is watched already. `address` is `None` for the tmux server.
    pub fn watch(&mut self, address: Option<&str>, process: ProcessId) {
        if self.watched.insert(process) {
            let address = address.map(String::from);
            self.exits.spawn(async move {
                exit_watch::exited(process).await;
                (address, process)
            });
        }
    }

    /// Listens on the wake pipe again if it was deleted or replaced.
    pub fn repair_pipe(&mut self) -> Result<PipeCheck> {
        if self.wake_pipe.reaches(&self.listener) {
            return Ok(PipeCheck::Intact);
        }
        self.listener = listen(&self.wake_pipe)?;
        Ok(PipeCheck::Repaired)
    }

    /// Waits for the next reason to wake.
    pub async fn next(&mut self) -> WakeReason {
        tokio::select! {
            _ = self.terminate.recv() => WakeReason::Stop,
            _ = self.interrupt.recv() => WakeReason::Stop,
            _ = self.hang_up.recv() => WakeReason::Requested,
            _ = self.user.recv() => WakeReason::Requested,
            Ok(()) = self.listener.readable() => {
                while self.listener.try_read(&mut [0; 512]).is_ok_and(|count| count > 0) {}
                WakeReason::Requested
            }
            Some(Ok((address, process))) = self.exits.join_next() => {
                self.watched.remove(&process);
                WakeReason::Exited(address, process)
            }
        }
    }
}

fn listen(wake_pipe: &WakePipe) -> Result<Receiver> {
    wake_pipe
        .listen()
        .and_then(Receiver::from_file)
        .context("cannot create the named pipe that wakes the daemon")
}
