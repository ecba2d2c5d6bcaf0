//! The checks of whether it is safe to type to an agent CLI now. They change nothing, and only the check of the CLI's
//! process does any I/O.

use anyhow::{Context as _, Result};

use crate::agent::model::turns::Turn;
use crate::agent::observe::cli::{CliSnapshot, Terminal};
use crate::agent::rules::hazards;
use crate::agent::rules::verdict::CliProcess;
use crate::os::process_tree::ProcessTree;
use crate::runtime::screen::Input;
use crate::runtime::state::State;

/// How much a message may disturb an agent, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Urgency {
    /// The message is typed only when the agent is idle.
    WhenIdle,
    /// The message is also typed after a failed turn, because its sender may have fixed the cause.
    AfterFailure,
    /// The message is also typed during a usage limit, and into the CLI's own queue while the agent works.
    AtOnce,
}

/// Returns the reason why the CLI's state makes typing unsafe, if it does. `expected` is what the input box must hold.
pub fn why_not_ready(cli: &CliSnapshot, urgency: Urgency, expected: &Input) -> Option<String> {
    let state = cli.verdict.state;
    let turns = &cli.activity.turns;
    let is_between_calls = cli.activity.has_hooks()
        && !turns.is_asking()
        && !turns.has_hooked_call()
        && (turns.turn == Turn::Open || !turns.subagents.is_empty());
    let why = match state {
        State::Approval => "it is asking for an approval, which Enter would give",
        State::Dialog => "it is showing a dialog that Enter would answer",
        State::Exited => "its pane shows a shell that would run the text",
        State::Starting => "it is still starting",
        _ if cli.screen.is_none() => "it runs headless, with no terminal",
        _ if cli.process == CliProcess::Suspended => "its process is suspended",
        State::RateLimited if urgency < Urgency::AtOnce && cli.permanent_failure().is_none() => {
            "it is waiting for a usage limit to end"
        }
        _ if state == State::Unknown || cli.screen.as_ref().is_some_and(|screen| screen.rule.is_none()) => {
            "its screen is not recognised, and it may be asking a question that Enter would answer"
        }
        _ if *cli.input() == Input::Absent => "it shows no input box",
        _ if cli.input() != expected => "there is a draft in its input box",
        _ if cli.is_busy() && urgency < Urgency::AtOnce => "it is working",
        // Only a hook can delay an approval dialog until the typing is done, and only before a tool call has begun.
        _ if cli.is_busy() && !is_between_calls => {
            "it is working, and could ask for an approval at any moment"
        }
        _ if state.is_error() && urgency < Urgency::AfterFailure => "its last turn failed",
        _ => return None,
    };
    Some(why.into())
}

/// Returns the CLI's terminal, or fails if it has none.
pub fn terminal(cli: &CliSnapshot) -> Result<&Terminal> {
    cli.subject.terminal.as_ref().context("it has no terminal")
}

/// Returns a reason not to type that the screen cannot show, such as that the CLI's process no longer reads the keys.
pub fn why_process_is_not_ready(cli: &CliSnapshot) -> Result<Option<String>> {
    let process_tree = ProcessTree::read()?;
    let subject = &cli.subject;
    let processes = process_tree.tree(subject.process.pid);
    let cli_process = processes.iter().find(|process| process.runs(&subject.runtime.program));
    let why = match cli_process.or(processes.first()) {
        None => "its process has just ended",
        Some(cli_process)
            if cli_process.is_suspended
                || processes.iter().any(|it| it.is_suspended && it.runs(&subject.runtime.program)) =>
        {
            "its process is suspended"
        }
        Some(_)
            if cli_process.is_none()
                && processes.iter().any(|process| hazards::may_run_input(process.words())) =>
        {
            "it has a shell that would run the text"
        }
        Some(_) if terminal(cli)?.pane.is_synchronised && subject.run.is_none() => {
            "its window sends every key to all its panes"
        }
        Some(_) => return Ok(None),
    };
    Ok(Some(why.into()))
}
