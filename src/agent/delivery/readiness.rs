//! Whether an agent CLI may be typed to now. Pure.

use anyhow::{Context as _, Result};

use crate::agent::model::activity::Turn;
use crate::agent::observe::cli::{CliSnapshot, Terminal};
use crate::agent::rules::hazards;
use crate::os::process_tree::ProcessTree;
use crate::runtime::screen::Input;
use crate::runtime::state::State;

/// How much a message may disturb, in rising order.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Urgency {
    WhenIdle,
    /// Also after a turn that failed: whoever sends it may have mended the cause.
    AfterFailure,
    /// Also during a usage limit, and into the CLI's own queue while it works.
    AtOnce,
}

/// Why not, if not. `expected` is what the input box must hold.
pub fn why_not_ready(view: &CliSnapshot, urgency: Urgency, expected: &Input) -> Option<String> {
    let state = view.verdict.state;
    let activity = &view.activity;
    let why = match state {
        State::Approval => "it is asking for an approval, which Enter would give",
        State::Dialog => "it is showing a dialog that Enter would answer",
        State::Exited => "its pane shows a shell that would run the text",
        State::Starting => "it is still starting",
        _ if view.screen.is_none() => "it runs headless, with no terminal",
        State::RateLimited if urgency < Urgency::AtOnce => "it is waiting for a usage limit to end",
        State::Unknown => {
            "its screen is not recognised, and it may be asking a question that Enter would answer"
        }
        _ if *view.input() == Input::Absent => "it shows no input box",
        _ if view.input() != expected => "there is a draft in its input box",
        _ if view.is_busy() && urgency < Urgency::AtOnce => "it is working",
        // Only a hook can hold back a question until we are done, and only before a tool has begun.
        _ if view.is_busy() && (activity.turn != Turn::Open || !activity.open_calls.is_empty()) => {
            "it is working, and could ask for an approval at any moment"
        }
        _ if state.is_error() && urgency < Urgency::AfterFailure => "its last turn failed",
        _ => return None,
    };
    Some(why.into())
}

pub fn terminal(view: &CliSnapshot) -> Result<&Terminal> {
    view.subject.terminal.as_ref().context("it has no terminal")
}

/// What the screen cannot show: that its program no longer reads the keys.
pub fn why_process_is_not_ready(view: &CliSnapshot) -> Result<Option<String>> {
    let process_tree = ProcessTree::read()?;
    let subject = &view.subject;
    let members = process_tree.tree(subject.process.pid);
    let cli = members.iter().find(|member| member.runs(&subject.runtime.program));
    let why = match cli.or(members.first()) {
        None => "its process has just ended",
        Some(cli)
            if cli.is_suspended
                || members.iter().any(|it| it.is_suspended && it.runs(&subject.runtime.program)) =>
        {
            "its process is suspended"
        }
        Some(_) if cli.is_none() && members.iter().any(|member| hazards::may_run_input(member.words())) => {
            "it has a shell that would run the text"
        }
        Some(_) if terminal(view)?.pane.is_synchronised && subject.run.is_none() => {
            "its window sends every key to all its panes"
        }
        Some(_) => return Ok(None),
    };
    Ok(Some(why.into()))
}
