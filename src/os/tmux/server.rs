//! Which process is the town's tmux server.

use std::fs;

use nix::sys::signal::kill;
use nix::unistd::Pid;

use super::Tmux;
use crate::os::disk;
use crate::os::process::ProcessId;
use crate::os::process_list::{self, ProcessInfo};

impl Tmux {
    /// The server that we started, while it lives.
    pub fn server(&self) -> Option<ProcessId> {
        let (socket, server): (std::path::PathBuf, ProcessId) =
            serde_json::from_slice(&fs::read(self.server_file.as_ref()?).ok()?).ok()?;
        // A copy of a town has the file but not the server.
        (socket == self.socket && !server.is_gone()).then_some(server)
    }

    /// As `server`, and also one that has lost both its socket and its file. It still has the arguments that we
    /// started it with, which name this town's socket, and unlike our clients it leads a session.
    pub(super) fn find_server(&self) -> Option<ProcessId> {
        let known = self.server();
        if known.is_some() || !self.is_ours() || self.socket.exists() {
            return known;
        }
        let arguments = ["tmux", "-u", "-f", "/dev/null", "-S", self.socket.to_str()?, "start-server"];
        let is_it = |member: &&ProcessInfo| {
            member.session == Some(member.pid)
                && member.words().get(..arguments.len()).is_some_and(|words| *words == arguments)
                && kill(Pid::from_raw(member.pid), None).is_ok()
        };
        let found = process_list::everyone().ok()?.iter().find(is_it).map(ProcessInfo::id);
        self.remember_server(found);
        found
    }

    pub(super) fn remember_server(&self, server: Option<ProcessId>) {
        if server.is_some()
            && server != self.server()
            && let Ok(text) = serde_json::to_vec(&(&self.socket, server))
            && let Some(path) = &self.server_file
            && let Err(error) = disk::write_by_rename(path, &text)
        {
            tracing::warn!("cannot write {}: {error}", path.display());
        }
    }
}
