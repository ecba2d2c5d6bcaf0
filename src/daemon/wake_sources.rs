//! Everything that can wake the daemon from outside: signals, its bell, and exits.

use std::collections::HashSet;

use anyhow::{Context, Result};
use tokio::net::unix::pipe::Receiver;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;

use crate::os::exit_watch;
use crate::os::process::ProcessId;
use crate::os::wake_pipe::WakePipe;

pub enum WakeReason {
    Stop,
    Rung,
    /// An agent's process, or with no address the tmux server.
    Exited(Option<String>, ProcessId),
}

pub struct WakeSources {
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
    user: Signal,
    wake_pipe: WakePipe,
    listener: Receiver,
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

    pub fn watch(&mut self, address: Option<&str>, process: ProcessId) {
        if self.watched.insert(process) {
            let address = address.map(String::from);
            self.exits.spawn(async move {
                exit_watch::exited(process).await;
                (address, process)
            });
        }
    }

    /// Says whether the bell had to be put back, in which case rings may have been missed.
    pub fn repair_pipe(&mut self) -> Result<bool> {
        let is_broken = !self.wake_pipe.reaches(&self.listener);
        if is_broken {
            self.listener = listen(&self.wake_pipe)?;
        }
        Ok(is_broken)
    }

    pub async fn next(&mut self) -> WakeReason {
        tokio::select! {
            _ = self.terminate.recv() => WakeReason::Stop,
            _ = self.interrupt.recv() => WakeReason::Stop,
            _ = self.hang_up.recv() => WakeReason::Rung,
            _ = self.user.recv() => WakeReason::Rung,
            Ok(()) = self.listener.readable() => {
                while self.listener.try_read(&mut [0; 512]).is_ok_and(|count| count > 0) {}
                WakeReason::Rung
            }
            Some(Ok((address, process))) = self.exits.join_next() => {
                self.watched.remove(&process);
                WakeReason::Exited(address, process)
            }
        }
    }
}

fn listen(wake_pipe: &WakePipe) -> Result<Receiver> {
    wake_pipe.listen().and_then(Receiver::from_file).context("cannot make the daemon's bell")
}
