//! Running another program to its end, with a deadline and bounded output.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::environment;
use super::process::Exit;

const OUTPUT_LIMIT: usize = 8 << 20;
/// A program's background child may hold its pipes open long after it has exited.
const DRAIN_AFTER_EXIT: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub enum ExecError {
    #[error("cannot be run: {0}")]
    CannotRun(#[from] io::Error),
    #[error("did not finish within {}", humantime::format_duration(*.0))]
    TimedOut(Duration),
}

pub struct CommandOutput {
    pub exit: Exit,
    pub stdout: String,
    pub stderr: String,
}

impl CommandOutput {
    pub fn succeeded(&self) -> bool {
        self.exit == Exit::Status(0)
    }

    /// How the program ended, with its last words.
    pub fn failure(&self) -> String {
        let last_line = |text: &str| Some(text.trim().lines().last()?.chars().take(300).collect::<String>());
        match last_line(&self.stderr).or_else(|| last_line(&self.stdout)) {
            Some(words) => format!("{}: {words}", self.exit),
            None => self.exit.to_string(),
        }
    }
}

/// A command from a program and its arguments; no shell sees them.
pub fn command(words: &[String]) -> Command {
    let mut command = Command::new(words.first().map_or("", String::as_str));
    command.args(words.iter().skip(1));
    command
}

/// Blocks, so async code calls it through `spawn_blocking`.
pub fn run(command: Command, input: &[u8], deadline: Duration) -> Result<CommandOutput, ExecError> {
    run_and_tell(command, input, deadline, |_| {})
}

/// As `run`, and tells `on_start` the program's pid, which is also its process group's.
pub fn run_and_tell(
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
        child.id().inspect(|pid| on_start(*pid as i32));
        supervise(child, input, deadline).await
    })
}

/// For a program that is run for its effect. The error completes a sentence about it.
pub fn succeed(command: Command, input: &[u8], deadline: Duration) -> Result<(), String> {
    let output = run(command, input, deadline).map_err(|error| error.to_string())?;
    if output.succeeded() { Ok(()) } else { Err(output.failure()) }
}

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
            // Until it is reaped, no other process group can have the child's number.
            let _ = killpg(Pid::from_raw(unreaped as i32), Signal::SIGKILL);
            let _ = timeout(DRAIN_AFTER_EXIT, child.wait()).await;
            return Err(ExecError::TimedOut(deadline));
        }
    };
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Ok(CommandOutput { exit: status.into(), stdout: text(&stdout), stderr: text(&stderr) })
}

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
    fn a_flood_is_bounded() {
        let output = shell("head -c 30000000 /dev/zero", b"", Duration::from_secs(60)).unwrap();
        assert!((1..=OUTPUT_LIMIT).contains(&output.stdout.len()));
    }

    #[test]
    fn a_program_that_never_reads_or_ends_meets_the_deadline() {
        let result = shell("sleep 600", &vec![0; 1 << 20], Duration::from_millis(100));
        assert!(matches!(result, Err(ExecError::TimedOut(_))));
    }
}
