//! Recording and finding the process of the town's tmux server.

use std::fs;

use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::Tmux;
use crate::os::disk;
use crate::os::process::ProcessId;
use crate::os::process_list::{self, ProcessInfo};

impl Tmux {
    /// The recorded process of the server that we started, if it is still running.
    pub fn server(&self) -> Option<ProcessId> {
        let (socket, server): (std::path::PathBuf, ProcessId) =
            serde_json::from_slice(&fs::read(&self.own.as_ref()?.record_file).ok()?).ok()?;
        // A copy of a town has the file but not the server.
        (socket == self.socket && !server.is_gone()).then_some(server)
    }

    /// Like `server`, but also finds a server that has lost both its socket and its record file. Such a server still
    /// has the arguments that we started it with, which name this town's socket. Unlike our tmux clients, it also leads
    /// a process session.
    pub(super) fn find_server(&self) -> Option<ProcessId> {
        let known = self.server();
        if known.is_some() || !self.is_ours() || self.socket.exists() {
            return known;
        }
        let arguments = ["tmux", "-u", "-f", "/dev/null", "-S", self.socket.to_str()?, "start-server"];
        let is_our_server = |process: &&ProcessInfo| {
            process.session == Some(process.pid)
                && process.words().get(..arguments.len()).is_some_and(|words| *words == arguments)
                && kill(Pid::from_raw(process.pid), None).is_ok()
        };
        let found = process_list::list_all().ok()?.iter().find(is_our_server).map(ProcessInfo::id);
        self.record_server(found);
        found
    }

    /// Writes the server's process to its record file, unless it is already recorded there.
    pub(super) fn record_server(&self, server: Option<ProcessId>) {
        if server.is_some()
            && server != self.server()
            && let Ok(text) = serde_json::to_vec(&(&self.socket, server))
            && let Some(path) = self.own.as_ref().map(|own| &own.record_file)
            && let Err(error) = disk::write_by_rename(path, &text)
        {
            tracing::warn!("cannot write {}: {error}", path.display());
        }
    }
}
