//! The text of the alerts that the watch sends to the user about one agent.

use chrono::Local;

use super::act::what_is_wrong;
use crate::agent::model::activity::LOOP_LENGTH;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::watch::response::WatchConcern;
use crate::notify::Alert;
use crate::text;
use crate::town::Town;

/// The most lines of the agent's screen that an alert quotes.
const QUESTION_LINES: usize = 25;
const UNANSWERED: &str = "gt has not pressed any key. Attach to the agent to answer it.";

/// Builds the alert for `concern`: its title, what the screen shows, what to do, and how to attach to the agent.
pub fn about<'a>(town: &Town, agent: &'a AgentSnapshot, concern: &WatchConcern) -> Alert<'a> {
    let address = &agent.address;
    let (name, what, advice) = match concern {
        WatchConcern::Approval => ("approval", "is waiting for an approval".into(), UNANSWERED.into()),
        WatchConcern::Dialog => ("dialog", "is waiting at a dialog".into(), dialog_advice(agent)),
        WatchConcern::Stuck(state) => (
            "stuck",
            format!("is {state}"),
            format!(
                "It seems stuck: {}. gt has tried what it safely can, so attach and check on it.",
                what_is_wrong(agent, *state)
            ),
        ),
        WatchConcern::Polling => (
            "polling",
            "keeps polling".into(),
            format!(
                "The same tool call has given the same result {LOOP_LENGTH} times, at a slow pace. The \
                 agent may be waiting for something, so gt does not interrupt it."
            ),
        ),
        WatchConcern::WaitCancelled => (
            "limit",
            "is rate limited, and its automatic continue was cancelled".into(),
            "Somebody cancelled it, so gt will not tell the agent to continue. Do that yourself when the \
             limit ends."
                .into(),
        ),
        WatchConcern::LimitNotWaited => (
            "limit",
            "is rate limited".into(),
            "recovery.continue_after_limit is off, so gt will not tell the agent to continue. Do that \
             yourself when the limit ends."
                .into(),
        ),
        WatchConcern::LongLimit(at) => (
            "limit",
            format!("is rate limited until {}", at.with_timezone(&Local).format("%a %b %-d, %H:%M")),
            "gt will tell the agent to continue at that time.".into(),
        ),
        WatchConcern::EndlessLimit => (
            "limit",
            "stays rate limited".into(),
            "Trying again has not helped so far. The account may be out of credit.".into(),
        ),
        WatchConcern::ApiErrors => (
            "api",
            "keeps getting API errors".into(),
            format!("gt has stopped trying. `gt nudge {address} 'go on'` tries again."),
        ),
        WatchConcern::ContextFull => (
            "context",
            "has a full context".into(),
            "The context could not be compacted, and gt cannot replace this agent, because gt did not \
             launch it from its runtime. Attach and begin a new conversation."
                .into(),
        ),
        WatchConcern::DraftInTheWay => (
            "draft",
            "has a draft in its input box".into(),
            "Messages are waiting for it. gt will type none of them until you send or clear the draft."
                .into(),
        ),
        WatchConcern::TakesNoInput => (
            "deaf",
            "looks idle, but takes no message".into(),
            format!("It may be frozen or suspended. `gt nudge {address} hello` says what is in the way."),
        ),
        WatchConcern::Exited => (
            "exited",
            "has exited".into(),
            format!("{}.", agent.note().unwrap_or("Its pane shows a shell".into())),
        ),
        WatchConcern::Unrecognised => (
            "unknown",
            "cannot be read".into(),
            format!(
                "gt cannot tell what the agent is doing, so it types nothing to it and would miss a \
                 stall. `gt inspect {address}` shows why."
            ),
        ),
    };
    // Each approval question gets its own condition, and so its own alert, even if no check fell between two of them.
    let question = agent
        .as_cli_snapshot()
        .filter(|_| *concern == WatchConcern::Approval)
        .map(|cli| cli.activity.tools_started);
    let condition = format!("{name}:{address}:{}", question.unwrap_or(0));
    let parts = [
        screen_excerpt(agent),
        Some(advice),
        Some(format!("Attach with: {}", attach_command(town, address))),
    ];
    let advice = Vec::from_iter(parts.into_iter().flatten()).join("\n\n");
    Alert { condition: Some(condition), agent: Some(address), title: format!("{address} {what}"), advice }
}

fn dialog_advice(agent: &AgentSnapshot) -> String {
    let offers_trust = agent.as_cli_snapshot().and_then(|cli| cli.screen.as_ref()?.steps_to_choice).is_some();
    let trust_hint =
        format!(" With trust_folder = true under [agents.{}], gt answers this one.", agent.address);
    format!("{UNANSWERED}{}", if offers_trust { &trust_hint } else { "" })
}

/// The question or the error that is on the agent's screen, if there is one.
fn screen_excerpt(agent: &AgentSnapshot) -> Option<String> {
    let words = &agent
        .as_cli_snapshot()?
        .screen
        .as_ref()
        .filter(|it| it.state.is_waiting() || it.state.is_error())?
        .words;
    Some(text::shorten(&text::last_lines(words, QUESTION_LINES).join("\n"), 1500)).filter(|it| !it.is_empty())
}

/// A `gt attach` command for the agent that works from any folder.
pub fn attach_command(town: &Town, address: &str) -> String {
    let root = town.root_text();
    format!("gt attach {address} --town {}", shlex::try_quote(&root).unwrap_or_default())
}
