//! Putting the watch's concerns into words for the overseer.

use chrono::Local;

use super::act::what_is_wrong;
use crate::agent::model::activity::LOOP_LENGTH;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::watch::response::WatchConcern;
use crate::notify::Alert;
use crate::text;
use crate::town::Town;

const QUESTION_LINES: usize = 25;

pub fn about<'a>(town: &Town, agent: &'a AgentSnapshot, concern: &WatchConcern) -> Alert<'a> {
    let address = &agent.address;
    let (name, what, advice) = match concern {
        WatchConcern::Approval => {
            ("approval", "is waiting for an approval".into(), "Nothing has been pressed.".into())
        }
        WatchConcern::Dialog => ("dialog", "is waiting at a dialog".into(), dialog_advice(agent)),
        WatchConcern::Stuck(state) => (
            "stuck",
            format!("is {state}"),
            format!("Its state: {}. gt has tried what it safely can.", what_is_wrong(agent, *state)),
        ),
        WatchConcern::Polling => (
            "polling",
            "keeps polling".into(),
            format!("One call has given the same result {LOOP_LENGTH} times, slowly. It is left alone."),
        ),
        WatchConcern::WaitCancelled => (
            "limit",
            "is rate limited, and its automatic continue was cancelled".into(),
            "Somebody chose that, so gt will not tell it to go on.".into(),
        ),
        WatchConcern::LimitNotWaited => (
            "limit",
            "is rate limited".into(),
            "recovery.continue_after_limit is off, so gt will not tell it to go on.".into(),
        ),
        WatchConcern::LongLimit(at) => (
            "limit",
            format!("is rate limited until {}", at.with_timezone(&Local).format("%a %b %-d, %H:%M")),
            "It is told to go on then.".into(),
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
            "It could not be compacted, and gt replaces only a CLI that it launched by its runtime.".into(),
        ),
        WatchConcern::DraftInTheWay => (
            "draft",
            "has a draft in its input box".into(),
            "Messages are waiting, and none is typed until the draft is sent or cleared.".into(),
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
            format!("Nothing is typed to it, and a stall would be missed. `gt inspect {address}` tells why."),
        ),
    };
    // Each question is a new trouble, even if no look fell between two of them.
    let question =
        agent.view().filter(|_| *concern == WatchConcern::Approval).map(|view| view.activity.tools_started);
    let condition = format!("{name}:{address}:{}", question.unwrap_or(0));
    let parts = [shown(agent), Some(advice), Some(format!("Attach with: {}", attach_command(town, address)))];
    let advice = Vec::from_iter(parts.into_iter().flatten()).join("\n\n");
    Alert { condition: Some(condition), agent: Some(address), title: format!("{address} {what}"), advice }
}

fn dialog_advice(agent: &AgentSnapshot) -> String {
    let offers_trust = agent.view().and_then(|view| view.screen.as_ref()?.steps_to_choice).is_some();
    let way_out = format!(" With trust_folder = true under [agents.{}], gt answers this one.", agent.address);
    format!("Nothing has been pressed.{}", if offers_trust { &way_out } else { "" })
}

/// The question or the error, as the screen has it.
fn shown(agent: &AgentSnapshot) -> Option<String> {
    let words =
        &agent.view()?.screen.as_ref().filter(|it| it.state.is_waiting() || it.state.is_error())?.words;
    Some(text::shorten(&text::last_lines(words, QUESTION_LINES).join("\n"), 1500)).filter(|it| !it.is_empty())
}

/// One that works from any folder.
pub fn attach_command(town: &Town, address: &str) -> String {
    let root = town.root_text();
    format!("gt attach {address} --town {}", shlex::try_quote(&root).unwrap_or_default())
}
