//! Working out from an observation whether an agent can be given something.

use std::time::Duration;

use anyhow::Result;

use super::rules::{LastTurn, Readiness};
use crate::agent::delivery::queue;
use crate::agent::delivery::typing::{LastMessage, PendingPaste};
use crate::agent::model::activity::Activity;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::turns::TurnOutcome;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::stops::StopRecord;
use crate::agent::watch::stops;
use crate::context::Context;
use crate::runtime::state::State;

/// How long a CLI that has not had a turn in this run must be idle. It can look idle just before it sends its prompt.
const AFTER_START: Duration = Duration::from_secs(3);
/// How long a CLI must be idle after a turn that the model did not end. Whatever cut it short usually has a message.
const AFTER_INTERRUPTION: Duration = Duration::from_secs(10);
/// How long after a person's last key an interrupted agent is left to that person.
const AFTER_KEY: Duration = Duration::from_secs(60);
/// How long an agent that has left a command in the background gets to be woken by it. That may also be a server.
const AFTER_BACKGROUND_TASK: Duration = Duration::from_secs(60);

/// Returns what the agent is doing. `is_on_task` means that it has a task which it has not declared finished.
pub fn of(context: &Context, agent: &AgentSnapshot, is_on_task: bool) -> Result<Readiness> {
    let address = &agent.address;
    let cli = agent.as_cli_snapshot();
    // A plain command has no turns, so only its `gt done` moves a task on.
    if agent.kind() == Some(AgentKind::Plain) {
        let is_there = agent.pid().is_some() && !agent.paused;
        return Ok(if is_there { Readiness::Resting(LastTurn::default()) } else { Readiness::Unavailable });
    }
    if cli.is_some_and(|cli| cli.is_busy() || !cli.activity.turns.has_no_open_turn()) {
        return Ok(Readiness::Working);
    }
    let is_free = agent.observed_state() == State::Idle
        && !agent.paused
        && agent.record.request.is_none()
        && agent
            .watch
            .as_ref()
            .is_none_or(|watch| cli.is_none() || (watch.failure_series.is_none() && watch.alert.is_none()))
        && queue::waiting(context, address)?.is_empty()
        && queue::unannounced(context, address)?.is_none()
        && context.store.get::<PendingPaste>(address)?.is_none();
    if !is_free {
        return Ok(Readiness::Unavailable);
    }
    let end = agent.last_turn.as_ref();
    // A hook may have reported the same end since the observation. Its time is the one that is kept, and names the turn.
    let stored: Activity = context.store.get_or_default(address)?;
    if cli.is_some()
        && stored.turns.last_end().zip(end).is_some_and(|(kept, seen)| kept.ended_at > seen.ended_at)
    {
        return Ok(Readiness::Settling(Duration::from_millis(100)));
    }
    if let Some(wait) = context.store.get::<LastMessage>(address)?.and_then(|it| it.turn_shows_in(agent)) {
        return Ok(Readiness::Settling(wait));
    }
    let is_finished = end.is_none_or(|end| end.outcome == TurnOutcome::Done);
    if let Some(wait) = cli.and_then(|cli| time_to_settle(agent, cli, is_finished, is_on_task)) {
        return Ok(Readiness::Settling(wait));
    }
    Ok(Readiness::Resting(LastTurn {
        name: turn_name(context, agent)?,
        is_finished,
        message: end.map(|end| end.message.clone()).or_else(|| cli?.reply_on_screen()).unwrap_or_default(),
        awaits_timer: stops::awaits_timer(context, agent)?,
    }))
}

/// Returns a name for the agent's last turn. A CLI that reports no turns has only been seen to work and to stop.
fn turn_name(context: &Context, agent: &AgentSnapshot) -> Result<String> {
    Ok(match &agent.last_turn {
        Some(end) => end.ended_at.timestamp_millis().to_string(),
        None => context.store.get_or_default::<StopRecord>(&agent.address)?.spells_of_work.to_string(),
    })
}

/// Returns how much longer an idle CLI must stay idle before it counts as resting.
fn time_to_settle(
    agent: &AgentSnapshot,
    cli: &CliSnapshot,
    is_finished: bool,
    is_on_task: bool,
) -> Option<Duration> {
    let turns = &cli.activity.turns;
    let waits = [
        (!is_finished).then_some(AFTER_INTERRUPTION),
        (is_on_task && turns.awaits_task()).then_some(AFTER_BACKGROUND_TASK),
        (turns.turns_done == 0).then_some(AFTER_START),
    ];
    let needed = waits.into_iter().flatten().max()?;
    let idle_since = agent.current_watch().and_then(|watch| watch.since).unwrap_or(cli.at);
    let until_person_has_left = || AFTER_KEY.checked_sub(cli.time_since_key().filter(|_| !is_finished)?);
    cli.at.remaining(idle_since, needed).or_else(until_person_has_left)
}
