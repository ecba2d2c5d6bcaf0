//! Printing to stdout and stderr. Nothing here panics when the reader has closed the pipe.

use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::sync::OnceLock;

use anyhow::Result;
use chrono::{DateTime, Local, Utc};
use serde::Serialize;

use crate::overview::Tone;
use crate::text;

/// The first error from writing to stdout. `check_written` reports it when the command ends.
static FIRST_WRITE_ERROR: OnceLock<io::Error> = OnceLock::new();

/// Prints a line to stdout like `println!`, after making any control characters safe for a terminal.
macro_rules! say {
    ($($format:tt)*) => { $crate::cli::output::raw_line($crate::text::printable(&format!($($format)*))) };
}
pub(super) use say;

/// Prints a line to stdout unchanged. The text must already be safe for a terminal, and may contain gt's own colours.
pub fn raw_line(line: impl Display) {
    if let Err(error) = writeln!(io::stdout(), "{line}") {
        let _ = FIRST_WRITE_ERROR.set(error);
    }
}

/// Prints `LABEL: MESSAGE` to stderr.
pub fn print_to_stderr(label: &str, message: &str) {
    let _ = writeln!(io::stderr(), "{label}: {}", text::printable(message));
}

pub fn warn(message: &str) {
    print_to_stderr("warning", message);
}

/// Prints `value` to stdout as indented JSON.
pub fn json(value: &impl Serialize) -> Result<()> {
    raw_line(serde_json::to_string_pretty(value)?);
    Ok(())
}

/// Returns true once a write to stdout has failed. A loop that would otherwise print for ever uses this to stop.
pub fn is_closed() -> bool {
    FIRST_WRITE_ERROR.get().is_some()
}

/// Fails if stdout could not be written, for example on a full disk. A reader such as `head` that closes the pipe
/// early is not a failure.
pub fn check_written() -> Result<()> {
    match FIRST_WRITE_ERROR.get() {
        Some(error) if error.kind() != ErrorKind::BrokenPipe => {
            anyhow::bail!("cannot write the output: {error}")
        }
        Some(_) | None => Ok(()),
    }
}

/// Whether stdout is a terminal, and `NO_COLOR` is not set.
pub fn wants_colour() -> bool {
    io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// Colours `text` for its tone, if colours are wanted.
pub fn paint(text: &str, tone: Tone) -> String {
    let code = match tone {
        Tone::Plain => return text.to_owned(),
        Tone::Good => 32,
        Tone::Doubtful => 33,
        Tone::Bad => 31,
    };
    if wants_colour() { format!("\x1b[{code}m{text}\x1b[0m") } else { text.to_owned() }
}

pub fn local_time(time: DateTime<Utc>) -> impl Display {
    time.with_timezone(&Local).format("%Y-%m-%d %H:%M:%S")
}

/// Formats `value`, or returns `-` if there is none.
pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// The exit code of a command that has more outcomes than success and error.
pub type ExitStatus = u8;
