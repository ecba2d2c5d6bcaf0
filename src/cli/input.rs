//! Arguments that several commands share, and reading from standard input.

use std::io::{IsTerminal, Read, Write};
use std::time::Duration;

use anyhow::{Context as _, Result};
use clap::Args;

use crate::mail;
use crate::town::toml_file;

/// The `--json` flag.
#[derive(Args)]
pub struct Json {
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

/// The flags that supply a message's text: `-m` and `--stdin`.
#[derive(Args)]
pub struct Body {
    /// The text of the message
    #[arg(short, long, visible_alias = "body", allow_hyphen_values = true)]
    message: Option<String>,
    /// Read the text from standard input
    #[arg(long, conflicts_with = "message")]
    stdin: bool,
}

impl Body {
    /// Returns the text from whichever of `-m`, `--stdin` and `positional` was given, or an empty string if none was.
    pub fn read(self, positional: Option<String>) -> Result<String> {
        anyhow::ensure!(
            positional.is_none() || (self.message.is_none() && !self.stdin),
            "the text was given twice; give it once"
        );
        if self.stdin { read_stdin() } else { Ok(self.message.or(positional).unwrap_or_default()) }
    }
}

/// Reads all of standard input, which must be UTF-8 text within the size limit of a mail body.
pub fn read_stdin() -> Result<String> {
    let mut bytes = Vec::new();
    std::io::stdin()
        .take(mail::BODY_LIMIT as u64 + 1)
        .read_to_end(&mut bytes)
        .context("cannot read standard input")?;
    mail::check_body_size(bytes.len())?;
    String::from_utf8(bytes).context("standard input is not UTF-8 text, so nothing was sent")
}

/// Asks a question and returns the answer. The question goes to stderr, so that stdout carries only results.
pub fn ask(question: &str) -> Result<String> {
    write!(std::io::stderr(), "{} ", crate::text::printable(question))?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).context("cannot read the answer")?;
    // End the question's line, unless a terminal has echoed the answer's line break. No line break is echoed at the
    // end of the input.
    if !answer.ends_with('\n') || !std::io::stdin().is_terminal() {
        writeln!(std::io::stderr())?;
    }
    Ok(answer.trim().into())
}

/// Parses a duration argument, such as `10m`.
pub fn duration(text: &str) -> Result<Duration, String> {
    toml_file::parse_duration(text)
}

pub fn is_yes(answer: &str) -> bool {
    ["y", "yes"].contains(&&*answer.to_lowercase())
}

/// Keeps SIGHUP from ending this process. A command that may close the terminal it runs in calls this so that it can
/// finish.
pub fn outlive_terminal() -> Result<()> {
    signal_hook::flag::register(
        signal_hook::consts::SIGHUP,
        std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false)),
    )?;
    Ok(())
}

/// The positional argument that names one agent.
#[derive(Args)]
pub struct AgentArg {
    /// The agent's name (NAME, RIG/NAME or deacon), or its tmux session's name
    pub agent: String,
}

/// Makes a path from the command line absolute.
pub fn absolute(path: &str) -> Result<String> {
    let absolute = std::path::absolute(path).with_context(|| format!("{path:?} is not a path"))?;
    absolute.into_os_string().into_string().ok().context("the current folder's path is not valid UTF-8")
}
