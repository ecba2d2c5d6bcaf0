//! A throw-away tmux server, for trying what could harm the town's own.

use std::path::{Path, PathBuf};

use tmux_interface::{KillServer, SourceFile, StartServer};

use super::client;
use crate::os::exec::{self, CommandOutput, ExecError};

/// The first version that is known to set the clipboard safely with any ncurses.
const SAFE_CLIPBOARD_VERSION: (u32, u32) = (3, 4);

/// The place and the program for throw-away servers.
pub struct ScratchServer<'a> {
    program: &'a Path,
    /// The path that each server's socket is named after.
    beside: &'a Path,
}

impl<'a> ScratchServer<'a> {
    pub fn new(program: &'a Path, beside: &'a Path) -> ScratchServer<'a> {
        ScratchServer { program, beside }
    }

    /// Runs a script of tmux commands on a new server, and ends that server.
    pub fn run(&self, script: &str) -> Result<CommandOutput, ExecError> {
        self.run_at(&self.new_socket(), script)
    }

    /// Whether this tmux survives setting the clipboard of a terminal. Older versions exit at that point if they are
    /// linked with a newer ncurses, so that one drag of the mouse would end every agent.
    pub fn survives_setting_clipboard(&self) -> bool {
        let version = client::version_of(self.program).ok().and_then(|it| client::parse_version(&it));
        if version.is_none_or(|version| version >= SAFE_CLIPBOARD_VERSION) {
            return true;
        }
        let socket = self.new_socket();
        let [program, path] = [self.program, &socket].map(|path| client::quote(&path.to_string_lossy()));
        // The second session's pane is the terminal of a client that shows the first.
        let script = format!(
            "new-session -d -s shown -- sleep 10
set-hook -g client-attached 'set-buffer -w text ; wait-for -S copied'
new-session -d -- env -u TMUX TERM=xterm {program} -S {path} attach-session -t shown
wait-for copied
display-message -p survived
"
        );
        self.run_at(&socket, &script).is_ok_and(|output| output.stdout.contains("survived"))
    }

    fn new_socket(&self) -> PathBuf {
        self.beside.with_extension(format!("scratch-{:08x}", fastrand::u32(..)))
    }

    fn run_at(&self, socket: &Path, script: &str) -> Result<CommandOutput, ExecError> {
        let steps = [StartServer::new().build(), SourceFile::new().path("-").build()];
        let command = client::command(self.program, socket, true, steps);
        let output = exec::run(command, format!("{script}\nkill-server\n").as_bytes(), client::DEADLINE);
        if output.is_err() {
            let _ =
                client::run(client::command(self.program, socket, false, [KillServer::new().build()]), b"");
        }
        let _ = std::fs::remove_file(socket);
        output
    }
}
