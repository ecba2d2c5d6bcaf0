//! Printing. Nothing here panics when the reader has gone away.

use std::fmt::Display;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::sync::OnceLock;

use anyhow::Result;
use chrono::{DateTime, Local, Utc};
use serde::Serialize;

use crate::overview::Tone;
use crate::text;

static FIRST_WRITE_ERROR: OnceLock<io::Error> = OnceLock::new();

/// One line of results, made safe for a terminal.
macro_rules! say {
    ($($format:tt)*) => { $crate::cli::output::raw_line($crate::text::printable(&format!($($format)*))) };
}
pub(super) use say;

/// For text that is safe already, and may hold our own colours.
pub fn raw_line(line: impl Display) {
    if let Err(error) = writeln!(io::stdout(), "{line}") {
        let _ = FIRST_WRITE_ERROR.set(error);
    }
}

pub fn complain(label: &str, message: &str) {
    let _ = writeln!(io::stderr(), "{label}: {}", text::printable(message));
}

pub fn warn(message: &str) {
    complain("warning", message);
}

pub fn json(value: &impl Serialize) -> Result<()> {
    raw_line(serde_json::to_string_pretty(value)?);
    Ok(())
}

/// Ends a loop that would print for ever.
pub fn is_closed() -> bool {
    FIRST_WRITE_ERROR.get().is_some()
}

/// A reader such as `head` leaving early is no failure; a full disk is.
pub fn check_written() -> Result<()> {
    match FIRST_WRITE_ERROR.get() {
        Some(error) if error.kind() != ErrorKind::BrokenPipe => {
            anyhow::bail!("cannot write the output: {error}")
        }
        Some(_) | None => Ok(()),
    }
}

pub fn paint(text: &str, tone: Tone) -> String {
    let wants_colour =
        || io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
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

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// A command's exit code, when that is more than success or an error.
pub type ExitStatus = u8;
