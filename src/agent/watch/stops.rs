//! Telling a person that an agent has gone idle, or has ended for good. `rules::stops` decides when.

use std::time::Duration;

use anyhow::Result;

use super::{alerts, town_wide};
use crate::address::DAEMON;
use crate::agent::delivery::queue;
use crate::agent::delivery::typing::LastMessage;
use crate::agent::model::record::{EndCause, Intent, RunEnding};
use crate::agent::model::turns::{Turn, TurnEnd, TurnOutcome};
use crate::agent::observe::cli::{CliSnapshot, LOADS_WITHIN};
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::stops::{StopObservation, StopRecord, StopStep};
use crate::context::Context;
use crate::mail::reminders;
use crate::notify::{self, Alert, Severity};
use crate::os::clock;
use crate::runtime::role::Role;
use crate::runtime::state::State;
use crate::runtime::turns::tool_call::Wait;
use crate::store::escalations::EscalationDraft;
use crate::store::events;
use crate::store::tasks::{self, Task, TaskStatus};
use crate::text;

/// How long a CLI may take to start.
const LONGEST_START: Duration = Duration::from_secs(30);

/// The start of the condition of an alert about an idle agent.
pub const IDLE_CONDITION: &str = "idle:";
/// The start of the condition of an alert about an agent that has ended for good.
pub const ENDED_CONDITION: &str = "ended:";
/// The most bytes of an agent's last message that an alert quotes. The end is kept, since a question comes last.
const MESSAGE_QUOTED: usize = 1200;
/// The most characters of that message in the alert's title.
const MESSAGE_IN_TITLE: usize = 120;
/// How many of an ended agent's last lines an alert quotes, and how many of its last events may hold them.
const LINES_QUOTED: usize = 8;
const EVENTS_SEARCHED: u32 = 10;

/// Raises or resolves the alert about the agent's latest stop. Returns how soon that alert may be due.
pub fn report(context: &Context, agent: &AgentSnapshot) -> Result<Option<Duration>> {
    let address = &agent.address;
    let stored: StopRecord = context.store.get_or_default(address)?;
    let mut record = stored.clone();
    let now = clock::now();
    let time_since_key = || agent.as_cli_snapshot()?.time_since_key();
    if agent.as_cli_snapshot().is_some_and(|cli| !cli.activity.has_reports())
        && let Some(LastMessage(sent)) = context.store.get(address)?
    {
        record.note_message(sent);
    }
    let response = record.respond(observe(context, agent, &record)?, time_since_key, now);
    response.resolve.map_or(Ok(()), |condition| notify::resolve(context, &condition))?;
    if response.next == StopStep::Tell {
        let (kind, draft) = match agent.final_ending() {
            Some(ending) => (ENDED_CONDITION, about_ending(context, agent, ending)?),
            None => (IDLE_CONDITION, about_idleness(context, agent)),
        };
        let condition = format!("{kind}{address}:{}", record.name());
        notify::raise(context, DAEMON, &EscalationDraft { condition: Some(condition.clone()), ..draft })?;
        record.note_told(condition);
    }
    if record != stored {
        context.store.put(address, &record)?;
    }
    Ok(if let StopStep::Wait(wait) = response.next { Some(wait) } else { None })
}

/// Resolves the alert about an agent that is no longer in the town, and deletes its record.
pub fn forget(context: &Context, address: &str) -> Result<()> {
    if let Some(condition) = context.store.get::<StopRecord>(address)?.and_then(|record| record.alert) {
        notify::resolve(context, &condition)?;
    }
    context.store.delete::<StopRecord>(address)
}

fn observe(context: &Context, agent: &AgentSnapshot, record: &StopRecord) -> Result<StopObservation> {
    let has_other_alert =
        agent.watch.as_ref().is_some_and(|watch| watch.alert.is_some()) || town_wide::is_locked_out(agent);
    if agent.record.intent != Intent::Run && !agent.is_adopted() {
        return Ok(StopObservation::Unwanted);
    }
    if let Some(ending) = agent.final_ending() {
        let name = ending.at.wall.timestamp_millis().to_string();
        let stopped = StopObservation::Stopped { name, patience: Duration::ZERO };
        return Ok(if has_other_alert { StopObservation::Undecided } else { stopped });
    }
    let has_ended_before = record.alert.as_ref().is_some_and(|alert| alert.starts_with(ENDED_CONDITION));
    let Some(patience) = idle_after(context, agent).filter(|_| !has_ended_before) else {
        return Ok(StopObservation::Unwanted);
    };
    let cli = agent.as_cli_snapshot();
    let state = agent.observed_state();
    if state == State::Held || (state == State::Exited && agent.is_adopted()) {
        // The agent is no longer idle, and has an alert about that.
        return Ok(StopObservation::Unwanted);
    }
    let is_in_turn = cli.is_some_and(|cli| cli.is_busy() || cli.activity.turns.turn != Turn::Over);
    if is_in_turn && !matches!(state, State::Idle | State::Draft) {
        let is_command =
            cli.is_some_and(|cli| cli.activity.has_reports() && !cli.activity.turns.has_prompted_turn());
        // A command of the CLI's own, such as a compaction, does not answer what the agent has last said.
        let is_no_work = is_command || is_starting(agent);
        return Ok(if is_no_work { StopObservation::Undecided } else { StopObservation::Working });
    }
    let name = match (cli, last_end(agent)) {
        (Some(cli), _)
            if !cli.activity.has_reports() && record.spells_of_work > 0 && agent.last_turn.is_none() =>
        {
            record.spells_of_work.to_string()
        }
        (_, Some(end)) if end.outcome != TurnOutcome::Failed => end.ended_at.timestamp_millis().to_string(),
        (_, Some(_)) => return Ok(StopObservation::Unwanted),
        (_, None) => return Ok(StopObservation::Undecided),
    };
    if name != record.name() && record.alert.is_some() {
        // A whole turn has passed between two checks.
        return Ok(StopObservation::Stopped { name, patience });
    }
    let is_at_rest = matches!(state, State::Idle | State::Draft) && !has_other_alert;
    Ok(if is_at_rest && !has_work_coming(context, agent)? {
        StopObservation::Stopped { name, patience }
    } else {
        StopObservation::Undecided
    })
}

/// Whether the CLI is busy only with starting up. Codex looks as it does in a turn then, and its hooks are silent until
/// its first prompt.
fn is_starting(agent: &AgentSnapshot) -> bool {
    let is_driven = agent.definition.as_ref().is_some_and(|definition| definition.driven().is_some());
    agent.as_cli_snapshot().zip(agent.record.run()).is_some_and(|(cli, run)| {
        is_driven
            && !cli.subject.runtime.hooks.is_empty()
            && !cli.activity.has_reports()
            && cli.at.since(run.started) < LONGEST_START
    })
}

/// Returns how long the agent may be idle before that is told, or `None` if it never is. A worker has its reminders, and
/// the job of the other roles is to wait, so they are told of only if their own settings ask for it.
fn idle_after(context: &Context, agent: &AgentSnapshot) -> Option<Duration> {
    agent.definition.as_ref()?.cli.as_ref()?;
    let own = context.config.settings_of(&agent.address)?.idle_after;
    let of_town =
        (Role::of(&agent.address) == Role::Agent).then_some(context.config.settings.notify.idle_after);
    own.or(of_town)?.0
}

/// Returns the end of the agent's last turn, unless that came before the agent was adopted.
fn last_end(agent: &AgentSnapshot) -> Option<&TurnEnd> {
    let watched_since = agent.as_cli_snapshot().and_then(|cli| cli.activity.watched_since);
    agent.last_turn.as_ref().filter(|end| watched_since.is_none_or(|since| end.ended_at >= since))
}

/// Returns true if something is sure to begin the agent's next turn, or if its task explains the stop.
fn has_work_coming(context: &Context, agent: &AgentSnapshot) -> Result<bool> {
    let address = &agent.address;
    // A message that has left the queue since the observation, or just before it, has not shown its turn yet.
    let is_unseen = |message: LastMessage| message.turn_shows_in(agent).is_some();
    Ok(awaits_timer(context, agent)?
        || context.store.get(address)?.is_some_and(is_unseen)
        || !queue::waiting(context, address)?.is_empty()
        || queue::unannounced(context, address)?.is_some()
        || is_stop_about_task(context, agent)?)
}

/// Returns true if the agent's last turn was for a task that is still being dealt with, or that has an alert of its own.
fn is_stop_about_task(context: &Context, agent: &AgentSnapshot) -> Result<bool> {
    let Context { store, .. } = context;
    if let Some(task) = store.task_in_progress(&agent.address)? {
        // A draft holds a running task up, and nothing else would report that.
        return Ok(task.status == TaskStatus::Blocked || agent.observed_state() == State::Idle);
    }
    // A CLI that has just started is about to be given its next task, however long ago its last turn ended.
    let is_young = |cli: &CliSnapshot| cli.at.wall_since(cli.subject.reader.since()) < 2 * LOADS_WITHIN;
    if agent.as_cli_snapshot().is_some_and(is_young) && !store.open_tasks(&agent.address)?.is_empty() {
        return Ok(true);
    }
    let turn_ended_at = agent.last_turn.as_ref().map(|end| end.ended_at);
    let has_just_failed = |task: &Task| task.status == TaskStatus::Failed && task.ended_at >= turn_ended_at;
    Ok(!store.conditions_starting_with(&tasks::alert_prefix(&agent.address))?.is_empty()
        && store.tasks(Some(&agent.address))?.iter().any(has_just_failed))
}

/// Returns true if a reminder or a timer of its own will begin the agent's next turn.
pub fn awaits_timer(context: &Context, agent: &AgentSnapshot) -> Result<bool> {
    Ok(agent.as_cli_snapshot().is_some_and(has_own_timer)
        || reminders::is_any_pending_for(context, &agent.address)?)
}

/// Returns true if the CLI has scheduled a prompt for itself, or has left a command that is still sleeping.
fn has_own_timer(cli: &CliSnapshot) -> bool {
    let turns = &cli.activity.turns;
    let is_asleep =
        |(wait, since)| matches!(wait, Wait::ShellSleep(length) if cli.at.wall_since(since) < length);
    turns.background.iter().any(|task| task.is_scheduled) || turns.waits().any(is_asleep)
}

fn about_idleness(context: &Context, agent: &AgentSnapshot) -> EscalationDraft {
    let address = &agent.address;
    let cli = agent.as_cli_snapshot();
    let on_screen = || cli.map(|cli| cli.reply_on_screen().unwrap_or_else(|| cli.words()));
    let message = last_end(agent).map(|end| end.message.clone()).or_else(on_screen).unwrap_or_default();
    let was_interrupted = last_end(agent).is_some_and(|end| end.outcome == TurnOutcome::Interrupted);
    let what = if was_interrupted { "is idle after an interruption" } else { "is idle" };
    let tasks =
        cli.iter().flat_map(|cli| &cli.activity.turns.background).map(|task| task.description.as_str());
    let tasks = Vec::from_iter(tasks).join("; ");
    let paragraphs = [
        quote(&message),
        (!tasks.is_empty()).then(|| format!("It has left this running in the background: {tasks}")),
        Some(format!("Reply with: gt nudge {address} 'TEXT'{}", alerts::town_flag(&context.town))),
    ];
    let title = match text::last_paragraph(&message, MESSAGE_IN_TITLE) {
        last if last.is_empty() => format!("{address} {what}"),
        last => format!("{address} {what}: {last}"),
    };
    draft(Severity::Medium, address, title, paragraphs)
}

fn about_ending(context: &Context, agent: &AgentSnapshot, ending: &RunEnding) -> Result<EscalationDraft> {
    let address = &agent.address;
    let mut words = None;
    let mut advice = format!("`gt start {address}` runs it again.");
    if let Some(run) = &ending.run {
        let last_turn = agent.last_turn.as_ref().filter(|end| end.ended_at >= run.started.wall);
        let events = context.store.events_since(Some(address), run.started.wall, EVENTS_SEARCHED)?;
        let printed = events::latest_output(&events);
        let printed = printed[printed.len().saturating_sub(LINES_QUOTED)..].join("\n");
        let has_finished = ending.cause == EndCause::Finished;
        words = last_turn.filter(|_| has_finished).and_then(|end| quote(&end.message)).or(quote(&printed));
        advice = format!("`gt peek {address}` shows its last output, and {advice}");
    }
    let paragraphs =
        [words, Some("Its `restart` setting in town.toml rules out a restart.".into()), Some(advice)];
    let severity = if ending.cause == EndCause::Finished { Severity::Medium } else { Severity::High };
    Ok(draft(
        severity,
        address,
        format!("{address} {}, and will not be restarted", ending.summary),
        paragraphs,
    ))
}

fn quote(message: &str) -> Option<String> {
    let message = message.trim();
    let end = text::tail(message, MESSAGE_QUOTED);
    (!end.is_empty()).then(|| format!("{}{end}", if end.len() < message.len() { "…" } else { "" }))
}

fn draft(
    severity: Severity,
    address: &str,
    title: String,
    paragraphs: [Option<String>; 3],
) -> EscalationDraft {
    let advice = Vec::from_iter(paragraphs.into_iter().flatten()).join("\n\n");
    let alert = Alert { condition: None, agent: Some(address), title, advice };
    EscalationDraft { severity: severity.name(), ..alert.into_draft() }
}
