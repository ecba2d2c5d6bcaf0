//! Running the tmux program: building its arguments, limiting its time and classifying its errors.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use tmux_interface::{DisplayMessage, TmuxCommand};

use crate::os::exec::{self, CommandOutput, ExecError};
use crate::os::{disk, environment, process_list};

/// The installed tmux, which is found on the PATH.
pub const INSTALLED: &str = "tmux";
pub const DEADLINE: Duration = Duration::from_secs(5);
const OLDEST_VERSION: (u32, u32) = (3, 2);

/// Why a tmux command failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum TmuxError {
    #[error("the tmux server is not running")]
    NoServer,
    /// The command timed out. The server may well be alive, with agents in it.
    #[error("the tmux server does not answer")]
    NoAnswer,
    /// Any other failure. The text is meant to follow the word "tmux".
    #[error("tmux {0}")]
    Failed(String),
}

/// Builds a tmux command line that runs `steps` in order on the server at `socket`, without the user's tmux.conf.
pub fn command<'a>(
    program: &Path,
    socket: &Path,
    may_start_server: bool,
    steps: impl IntoIterator<Item = TmuxCommand<'a>>,
) -> Command {
    with_steps(Command::new(program), socket, may_start_server, steps)
}

/// Like `command`, for a tmux that has been given flags of its own.
pub fn with_steps<'a>(
    mut command: Command,
    socket: &Path,
    may_start_server: bool,
    steps: impl IntoIterator<Item = TmuxCommand<'a>>,
) -> Command {
    environment::remove_caller_variables(&mut command).arg0(INSTALLED).current_dir("/");
    command.args((!may_start_server).then_some("-N"));
    command.args(["-u", "-f", "/dev/null", "-S"]).arg(socket);
    for (index, step) in steps.into_iter().enumerate() {
        if index > 0 {
            command.arg(";");
        }
        command.args(step.to_vec().iter().map(|word| escape_argument(word)));
    }
    command
}

pub fn check_installed() -> Result<(), TmuxError> {
    which::which(INSTALLED).map(drop).map_err(|_| TmuxError::Failed("is not installed".into()))
}

/// The installed version, as `tmux -V` prints it. A version that is too old is an error.
pub fn version() -> Result<String, TmuxError> {
    check_installed()?;
    version_of(INSTALLED.as_ref())
}

/// Like `version`, for any copy of tmux.
pub fn version_of(program: &Path) -> Result<String, TmuxError> {
    let mut command = Command::new(program);
    // tmux begins its answer with the name that it was run by.
    command.arg0(INSTALLED).arg("-V");
    let answer = run(command, b"")?;
    match parse_version(&answer) {
        Some(version) if version < OLDEST_VERSION => {
            let (major, minor) = OLDEST_VERSION;
            Err(TmuxError::Failed(format!("is older than {major}.{minor}: {}", answer.trim())))
        }
        // Builds from source say "tmux master".
        Some(_) | None => Ok(answer.trim().into()),
    }
}

/// A path that runs the same program as the server. On Linux it works even after an upgrade has deleted the file.
pub fn program_of_server(pid: i32) -> Option<PathBuf> {
    let image = PathBuf::from(format!("/proc/{pid}/exe"));
    Some(image)
        .filter(|image| image.exists())
        .or_else(|| process_list::executable_of(pid).filter(|file| file.exists()))
}

/// Runs a tmux command line with `input` on its stdin, and returns its stdout.
pub fn run(command: Command, input: &[u8]) -> Result<String, TmuxError> {
    answer_in(exec::run(command, input, DEADLINE))
}

/// Returns the stdout of a client that has succeeded, and otherwise classifies its failure.
pub fn answer_in(outcome: Result<CommandOutput, ExecError>) -> Result<String, TmuxError> {
    match outcome {
        Ok(output) if output.succeeded() => Ok(output.stdout),
        Ok(output) if means_no_server(&output.stderr) => Err(TmuxError::NoServer),
        Ok(output) => Err(TmuxError::Failed(output.failure())),
        Err(ExecError::TimedOut(_)) => Err(TmuxError::NoAnswer),
        Err(error) => Err(TmuxError::Failed(error.to_string())),
    }
}

fn means_no_server(stderr: &str) -> bool {
    stderr.starts_with("no server running")
        || stderr.starts_with("server exited")
        || stderr.starts_with("protocol version mismatch")
        || (stderr.starts_with("error connecting") && stderr.contains("No such file"))
}

/// Creates the socket's folder, and fails unless only this user can enter it.
pub fn secure_folder(socket: &Path) -> Result<(), TmuxError> {
    disk::make_private_parent(socket).map_err(|why| {
        TmuxError::Failed(format!(
            "cannot keep its socket in {}: {why}",
            socket.parent().unwrap_or(socket).display()
        ))
    })
}

/// Completes `display` so that it shows `text` in the status line for a few seconds, and expands nothing in it.
pub fn notice<'a>(display: DisplayMessage<'a>, text: &str) -> TmuxCommand<'a> {
    let mut display = display.build();
    display.push_option("-d", "4000").push_param("--").push_param(text.replace('#', "##").replace('%', "%%"));
    display
}

/// Quotes a word for a script of tmux commands. A POSIX shell reads the result in the same way.
pub fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r#"'"'"'"#))
}

/// Escapes an argument's trailing `;`, which tmux would otherwise read as the end of a command.
fn escape_argument(word: &str) -> String {
    word.strip_suffix(';').map_or_else(|| word.to_owned(), |start| format!("{start}\\;"))
}

/// The major and the minor number in what `tmux -V` prints.
pub fn parse_version(answer: &str) -> Option<(u32, u32)> {
    let mut numbers = answer.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty());
    Some((numbers.next()?.parse().ok()?, numbers.next()?.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions() {
        assert_eq!(parse_version("tmux 3.3a\n"), Some((3, 3)));
        assert_eq!(parse_version("tmux next-3.10"), Some((3, 10)));
        assert_eq!(parse_version("tmux master"), None);
    }

    #[test]
    fn a_socket_folder_that_others_can_enter_is_refused() {
        use std::os::unix::fs::PermissionsExt;

        let folder = tempfile::tempdir().unwrap();
        std::fs::set_permissions(folder.path(), std::fs::Permissions::from_mode(0o755)).unwrap();
        let error = secure_folder(&folder.path().join("socket")).unwrap_err();
        assert!(error.to_string().contains("0700"));
    }
}
