//! Running another program until it exits, with a time limit and a limit on the output that is kept.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicI32, Ordering};
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::environment;
use super::process::Exit;

/// The most bytes that are kept of stdout, and of stderr. The oldest output is dropped first.
const OUTPUT_LIMIT: usize = 8 << 20;
/// How long to keep reading output after the program exits. A background child of the program may hold its pipes open
/// for much longer.
const DRAIN_AFTER_EXIT: Duration = Duration::from_millis(500);

/// The pid of the program that `run` is waiting for, or 0.
static LATEST_CHILD: AtomicI32 = AtomicI32::new(0);

/// Why a program gave no exit status. The text is meant to follow the program's name.
#[derive(Debug, thiserror::Error)]
pub enum ExecError {
    #[error("cannot be run: {0}")]
    CannotRun(#[from] io::Error),
    #[error("did not finish within {}", humantime::format_duration(*.0))]
    TimedOut(Duration),
}

/// How a program exited, and what it printed.
pub struct CommandOutput {
    pub exit: Exit,
    pub stdout: String,
    pub stderr: String,
}

impl CommandOutput {
    pub fn succeeded(&self) -> bool {
        self.exit == Exit::Status(0)
    }

    /// Describes how the program ended, with the last line that it printed.
    pub fn failure(&self) -> String {
        let last_line = |text: &str| Some(text.trim().lines().last()?.chars().take(300).collect::<String>());
        match last_line(&self.stderr).or_else(|| last_line(&self.stdout)) {
            Some(line) => format!("{}: {line}", self.exit),
            None => self.exit.to_string(),
        }
    }
}

/// Builds a command from a program and its arguments. No shell interprets them.
pub fn command(words: &[String]) -> Command {
    let mut command = Command::new(words.first().map_or("", String::as_str));
    command.args(words.iter().skip(1));
    command
}

/// Runs `command` with `input` on its stdin, and kills its process group if it takes longer than `deadline`. The call
/// blocks, so async code must use `spawn_blocking`.
pub fn run(command: Command, input: &[u8], deadline: Duration) -> Result<CommandOutput, ExecError> {
    run_reporting_pid(command, input, deadline, |_| {})
}

/// Like `run`, but also calls `on_start` with the program's pid, which is also its process group id.
pub fn run_reporting_pid(
    mut command: Command,
    input: &[u8],
    deadline: Duration,
    on_start: impl FnOnce(i32),
) -> Result<CommandOutput, ExecError> {
    environment::without_tmux(&mut command);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let child = tokio::process::Command::from(command).kill_on_drop(true).spawn()?;
        let pid = child.id().map_or(0, |pid| pid as i32);
        LATEST_CHILD.store(pid, Ordering::Relaxed);
        on_start(pid);
        let output = supervise(child, input, deadline).await;
        LATEST_CHILD.store(0, Ordering::Relaxed);
        output
    })
}

/// Makes Ctrl-C end the program that `run` is waiting for, and then this process. That program has its own process
/// group, so the terminal's signal does not reach it. This suits a command that runs one program at a time.
pub fn end_child_on_interrupt() -> io::Result<()> {
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    std::thread::spawn(move || {
        let signal = signals.forever().next().unwrap_or(SIGINT);
        if let group @ 2.. = LATEST_CHILD.load(Ordering::Relaxed) {
            let _ = killpg(Pid::from_raw(group), Signal::SIGKILL);
        }
        std::process::exit(128 + signal);
    });
    Ok(())
}

/// Runs a program whose output is not needed, and fails unless it exits with status 0. The error text is meant to
/// follow the program's name.
pub fn run_checked(command: Command, input: &[u8], deadline: Duration) -> Result<(), String> {
    let output = run(command, input, deadline).map_err(|error| error.to_string())?;
    if output.succeeded() { Ok(()) } else { Err(output.failure()) }
}

/// Feeds the child its input and collects its output, until it exits or `deadline` passes.
async fn supervise(
    mut child: tokio::process::Child,
    input: &[u8],
    deadline: Duration,
) -> Result<CommandOutput, ExecError> {
    let stdin = child.stdin.take();
    let out_pipe = child.stdout.take();
    let err_pipe = child.stderr.take();
    let mut stdout = Vec::new();
    let mut stderr = Vec::new();
    let status = {
        let feed = async {
            if let Some(mut stdin) = stdin {
                // A program is free to ignore its input.
                let _ = stdin.write_all(input).await;
            }
        };
        let pipes =
            async { tokio::join!(feed, keep_tail(out_pipe, &mut stdout), keep_tail(err_pipe, &mut stderr)) };
        tokio::pin!(pipes);
        let finish = async {
            tokio::select! {
                _ = &mut pipes => child.wait().await,
                status = child.wait() => {
                    let _ = timeout(DRAIN_AFTER_EXIT, pipes).await;
                    status
                }
            }
        };
        timeout(deadline, finish).await
    };
    let status = match (status, child.id()) {
        (Ok(status), _) => status?,
        (Err(_), None) => child.wait().await?,
        (Err(_), Some(unreaped)) => {
            // Killing the group is safe: until the child is reaped, no other process group can have its id.
            let _ = killpg(Pid::from_raw(unreaped as i32), Signal::SIGKILL);
            let _ = timeout(DRAIN_AFTER_EXIT, child.wait()).await;
            return Err(ExecError::TimedOut(deadline));
        }
    };
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Ok(CommandOutput { exit: status.into(), stdout: text(&stdout), stderr: text(&stderr) })
}

/// Reads `pipe` to its end into `kept`, dropping the oldest bytes to stay within `OUTPUT_LIMIT`.
async fn keep_tail(pipe: Option<impl AsyncRead + Unpin>, kept: &mut Vec<u8>) {
    let Some(mut pipe) = pipe else { return };
    while pipe.read_buf(kept).await.is_ok_and(|count| count > 0) {
        if kept.len() > OUTPUT_LIMIT {
            kept.drain(..kept.len() - OUTPUT_LIMIT / 2);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(script: &str, input: &[u8], deadline: Duration) -> Result<CommandOutput, ExecError> {
        run(command(&["sh".into(), "-c".into(), script.into()]), input, deadline)
    }

    #[test]
    fn input_output_and_status_are_passed_on() {
        let output = shell("cat; echo why >&2; exit 3", b"in", Duration::from_secs(30)).unwrap();
        assert_eq!(output.stdout, "in");
        assert_eq!(output.failure(), "exited with status 3: why");
    }

    #[test]
    fn huge_output_is_truncated() {
        let output = shell("head -c 30000000 /dev/zero", b"", Duration::from_secs(60)).unwrap();
        assert!((1..=OUTPUT_LIMIT).contains(&output.stdout.len()));
    }

    #[test]
    fn a_program_that_never_reads_or_exits_times_out() {
        let result = shell("sleep 600", &vec![0; 1 << 20], Duration::from_millis(100));
        assert!(matches!(result, Err(ExecError::TimedOut(_))));
    }
}
