//! Running the user's own commands and hooks in a worktree, and describing their failures.

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use regex_lite::Regex;

use crate::os::environment;
use crate::os::exec::{self, CommandOutput};
use crate::os::git::Git;
use crate::os::process::Exit;
use crate::rig::fault::Fault;
use crate::text;

/// The most bytes of one log or report that the agent is shown.
pub const OUTPUT_SHOWN: usize = 20_000;
/// The most lines of a command's output that an alert quotes.
const LINES_QUOTED: usize = 8;

/// What a shell, `env` or git-lfs's hook prints about a program that is not installed.
static MISSING_PROGRAM: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"(?m)command not found|: \d+: [^:]+: not found$|env: .*No such file|not found on your path")
        .expect("a fixed pattern")
});

/// A command that did not succeed.
#[derive(Clone)]
pub struct Failed {
    /// The command and how it ended, like "`make test` exited with status 2".
    pub how: String,
    /// The end of what it printed.
    pub output: String,
    /// How the command exited, or `None` if it did not run to its end.
    pub exit: Option<Exit>,
    pub is_timeout: bool,
}

/// Whether a command or a check succeeded.
pub type Verdict = Result<(), Failed>;

impl Failed {
    /// A failure that `gt` itself has found and explained.
    pub fn because(how: String) -> Failed {
        Failed { how, output: String::new(), exit: None, is_timeout: false }
    }

    /// The text that the agent is given.
    pub fn in_full(&self) -> String {
        match self.output.is_empty() {
            true => self.how.clone(),
            false => format!("{}. The end of its output:\n\n{}", self.how, self.output),
        }
    }

    /// One line for a person, with the last lines of the output.
    pub fn in_short(&self) -> String {
        let lines = Vec::from_iter(text::last_lines(&self.output, LINES_QUOTED).into_iter().map(str::trim));
        let quoted = text::one_line(text::tail(&lines.join(" | "), 600));
        if quoted.is_empty() { self.how.clone() } else { format!("{} ({quoted})", self.how) }
    }
}

/// A command as a person would type it, in backticks.
pub fn quoted(words: &[String]) -> String {
    let line = shlex::try_join(words.iter().map(String::as_str));
    format!("`{}`", line.unwrap_or_else(|_| format!("{words:?}")))
}

/// Runs a command in a worktree. A worker's step passes no `variables`, since it already has the worker's environment.
/// Any other caller passes that environment, which is added to the caller's own after its tokens are removed.
pub fn run(git: &Git, words: &[String], variables: &BTreeMap<String, String>, limit: Duration) -> Verdict {
    let Some((program, arguments)) = words.split_first() else { return Ok(()) };
    let mut command = Command::new(environment::in_home(program).unwrap_or_else(|| program.into()));
    command.args(arguments).current_dir(&git.dir);
    let shown = quoted(words);
    if !variables.is_empty() {
        environment::without_token(&mut command).envs(variables);
    }
    match exec::run(command, b"", limit) {
        Ok(output) => verdict_of(&shown, &output),
        Err(error) => Err(Failed {
            is_timeout: matches!(error, exec::ExecError::TimedOut(_)),
            ..Failed::because(format!("{shown} {error}"))
        }),
    }
}

pub fn verdict_of(what: &str, output: &CommandOutput) -> Verdict {
    if output.succeeded() {
        return Ok(());
    }
    let [out, err] = [&output.stdout, &output.stderr].map(|it| text::tail(it, OUTPUT_SHOWN / 2).trim_end());
    Err(Failed {
        output: format!("{out}\n{err}").trim().into(),
        exit: Some(output.exit),
        ..Failed::because(format!("{what} {}", output.exit))
    })
}

/// Like `verdict_of`, for something that ran a hook. A hook that lacks a program is a fault of the set-up.
pub fn verdict_of_hook(what: &str, output: Option<CommandOutput>) -> Result<Verdict> {
    match output.map_or(Ok(()), |output| verdict_of(what, &output)) {
        Err(failed) if MISSING_PROGRAM.is_match(&failed.output) => Err(Fault::Setup(format!(
            "a git hook needs a program that a worker does not have: {}; install it, or have the rig's setup install it",
            failed.in_short()
        ))
        .into()),
        verdict => Ok(verdict),
    }
}
