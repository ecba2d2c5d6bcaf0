//! tmux clients that are started in advance, so that the restart of an agent need not wait for one to start.
//!
//! Each runs `source-file -`: it is connected to the server, and waits for one script on its standard input. It is attached
//! to no session, so it is no viewer and has no size. A client in control mode could serve many calls, but tmux 3.2a,
//! 3.3a and 3.6a crash, with all their agents, if a session or a window changes while such a client connects.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tmux_interface::{SourceFile, TmuxCommand};

use super::{Tmux, TmuxError, client};
use crate::os::environment;
use crate::os::exec::{CommandOutput, ExecError};
use crate::os::process::{Exit, ProcessId};

/// One restart takes two clients: the first reads how the run ended, and the second respawns its pane.
const CLIENTS_KEPT: usize = 2;
/// How long a question may take before it is put to a new client.
const ANSWERS_WITHIN: Duration = Duration::from_secs(1);

static WAITING: Mutex<Vec<WaitingClient>> = Mutex::new(Vec::new());

/// A client that waits for its script. It exits by itself if this process dies, since that closes its input.
struct WaitingClient {
    child: Child,
    server: ProcessId,
}

fn waiting() -> MutexGuard<'static, Vec<WaitingClient>> {
    WAITING.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Tmux {
    /// Starts the clients that the next restart will use, unless they are waiting already.
    pub fn keep_clients_waiting(&self) {
        let server = self.server().filter(|_| client::secure_folder(&self.socket).is_ok());
        let mut waiting = waiting();
        waiting.retain_mut(|client| client.waits_on(server));
        let started = std::iter::from_fn(|| WaitingClient::start(self, server?).ok());
        let missing = CLIENTS_KEPT.saturating_sub(waiting.len());
        waiting.extend(started.take(missing));
    }

    /// Like `call`, but quicker if a client is waiting. If that client fails to answer, the steps are run again, so they
    /// must change nothing.
    pub(super) fn ask_at_once(&self, steps: Vec<TmuxCommand>) -> Result<String, TmuxError> {
        match self.call_waiting_client(&steps, ANSWERS_WITHIN) {
            None | Some(Err(TmuxError::NoAnswer | TmuxError::NoServer)) => self.call(steps),
            Some(answer) => answer,
        }
    }

    /// Like `call`, but quicker if a client is waiting.
    pub(super) fn call_at_once(&self, steps: Vec<TmuxCommand>) -> Result<String, TmuxError> {
        self.call_waiting_client(&steps, client::DEADLINE).unwrap_or_else(|| self.call(steps))
    }

    /// Has a waiting client run the steps. Returns `None` if none was given them.
    fn call_waiting_client(
        &self,
        steps: &[TmuxCommand],
        deadline: Duration,
    ) -> Option<Result<String, TmuxError>> {
        let script = script_of(steps).filter(|_| self.is_ours())?;
        let mut client = waiting().pop()?;
        if !client.waits_on(self.server()) {
            return None;
        }
        client.child.stdin.take()?.write_all(script.as_bytes()).ok()?;
        let answer = match client.output(deadline) {
            // A client that was killed says nothing of the server, which may or may not have run the steps.
            Ok(CommandOutput { exit: Exit::Signal(_), .. }) => Err(TmuxError::NoAnswer),
            outcome => client::answer_in(outcome),
        };
        if matches!(answer, Err(TmuxError::NoAnswer)) {
            // Whatever has stopped this client has probably stopped the others too.
            waiting().clear();
        }
        Some(answer)
    }
}

/// Writes the steps as one line of a script, so that a failure skips the rest as it does on a command line. Returns `None`
/// if a word has a line break, which tmux would not read back unchanged, or if the line does not fit in one atomic write.
fn script_of(steps: &[TmuxCommand]) -> Option<String> {
    let quoted =
        |step: &TmuxCommand| Vec::from_iter(step.to_vec().iter().map(|word| client::quote(word))).join(" ");
    let line = Vec::from_iter(steps.iter().map(quoted)).join(" ; ");
    (!line.contains(char::is_control) && line.len() < nix::libc::PIPE_BUF).then(|| line + "\n")
}

impl WaitingClient {
    fn start(tmux: &Tmux, server: ProcessId) -> io::Result<WaitingClient> {
        let source = SourceFile::new().path("-").build();
        let mut command = client::command(client::INSTALLED.as_ref(), &tmux.socket, false, [source]);
        environment::without_tmux(&mut command).process_group(0);
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        Ok(WaitingClient { child, server })
    }

    /// Whether the client is still running, and was started for this server.
    fn waits_on(&mut self, server: Option<ProcessId>) -> bool {
        Some(self.server) == server && matches!(self.child.try_wait(), Ok(None))
    }

    /// Reads what the client prints until it exits, or until `deadline` has passed.
    fn output(&mut self, deadline: Duration) -> Result<CommandOutput, ExecError> {
        let end = Instant::now() + deadline;
        let (stdout, stderr) =
            self.child.stdout.take().zip(self.child.stderr.take()).ok_or(io::Error::from(Errno::EBADF))?;
        let timed_out = || ExecError::TimedOut(deadline);
        // An error is one line, which cannot fill its pipe while the other is read.
        let stdout = read_until(stdout, end)?.ok_or_else(timed_out)?;
        let stderr = read_until(stderr, end)?.ok_or_else(timed_out)?;
        Ok(CommandOutput { exit: self.child.wait()?.into(), stdout, stderr })
    }
}

impl Drop for WaitingClient {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Reads `pipe` until it is closed. Returns `None` if it is still open at `end`.
fn read_until(mut pipe: impl Read + AsFd, end: Instant) -> io::Result<Option<String>> {
    let mut bytes = Vec::new();
    let mut buffer = [0; 8192];
    loop {
        let left =
            PollTimeout::try_from(end.saturating_duration_since(Instant::now())).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(pipe.as_fd(), PollFlags::POLLIN)], left) {
            Ok(0) => return Ok(None),
            Err(Errno::EINTR) => continue,
            ready => ready?,
        };
        match pipe.read(&mut buffer)? {
            0 => return Ok(Some(String::from_utf8_lossy(&bytes).into_owned())),
            count => bytes.extend(&buffer[..count]),
        }
    }
}

#[cfg(test)]
mod tests {
    use tmux_interface::DisplayMessage;

    use super::*;

    #[test]
    fn a_script_quotes_every_word_and_is_refused_if_tmux_would_read_it_differently() {
        let script = |text: &str| script_of(&[0, 1].map(|_| DisplayMessage::new().message(text).build()));
        let step = r#"'display-message' '~/it'"'"'s $HOME;'"#;
        assert_eq!(script("~/it's $HOME;"), Some(format!("{step} ; {step}\n")));
        assert_eq!(script("two\n# lines"), None);
        assert_eq!(script(&"long".repeat(2000)), None);
    }
}
