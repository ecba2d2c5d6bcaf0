//! The watch: the step of the Deacon's patrol that observes what each agent is doing, decides on a response, acts on
//! it and raises alerts. The decisions themselves are in `rules::watch`.

pub mod act;
mod alerts;
pub mod gather;
mod town_wide;

use std::time::Duration;

use anyhow::Result;

use self::act::ActOutcome;
use super::delivery::queue;
use super::lifecycle::stop;
use super::model::conversation::{self, Conversation};
use super::model::launched_as::AgentKind;
use super::model::lock;
use super::model::record::Intent;
use super::observe::observer::Observer;
use super::observe::snapshot::AgentSnapshot;
use super::rules::watch::response::{WatchAction, WatchConcern};
use super::rules::watch::{WatchState, failed_turns};
use crate::context::Context;
use crate::os::clock;
use crate::runtime::state::State;
use crate::{notify, text};

/// Runs the watch on each of `agents`, and updates its `watch` field. Returns how soon the next check is needed, if
/// any agent needs one at a particular time.
pub fn watch_over(
    context: &Context,
    observer: &Observer,
    agents: &mut [AgentSnapshot],
) -> Result<Option<Duration>> {
    let mut soonest = None;
    let mut first_failure = None;
    for agent in agents.iter_mut().filter(|agent| !agent.is_unreadable) {
        // An error with one agent must not leave the others unwatched.
        match watch_one(context, observer, agent) {
            Ok(wait) => soonest = wait.into_iter().chain(soonest).min(),
            Err(error) => first_failure = first_failure.or(Some(error.context(agent.address.clone()))),
        }
    }
    for address in context
        .store
        .all::<WatchState>()?
        .keys()
        .filter(|it| !agents.iter().any(|agent| agent.address == **it))
    {
        stop::forget_watch(context, address)?;
    }
    town_wide::report(context, agents)?;
    first_failure.map_or(Ok(soonest), Err)
}

/// Whether an alert with this condition is about a question, a login, a limit, or a rig's rules or token.
pub fn only_a_person_can_fix(condition: &str) -> bool {
    matches!(
        condition.split(':').next(),
        Some("approval" | "dialog" | "draft" | "limit" | "login" | "guard" | "ci-hidden" | "worker-waits")
    )
}

/// Runs the watch on one agent. Returns how soon it needs its next check, if at a particular time.
fn watch_one(context: &Context, observer: &Observer, agent: &mut AgentSnapshot) -> Result<Option<Duration>> {
    let address = agent.address.clone();
    let is_wanted = agent.record.intent == Intent::Run || agent.is_adopted();
    let Some(definition) =
        agent.definition.as_ref().filter(|it| is_wanted && (it.cli.is_some() || it.stall_after.is_some()))
    else {
        return if agent.watch.take().is_some() {
            stop::forget_watch(context, &address).map(|()| None)
        } else {
            Ok(None)
        };
    };
    let mut watch = agent.watch.clone().unwrap_or_default();
    if agent.pid().is_none() && !agent.is_adopted() {
        return watch_between_runs(context, agent, watch).map(|()| None);
    }
    let now = clock::now();
    let state_before = watch.stuck.unwrap_or(watch.state);
    let input = gather::input(context, observer, agent, now)?;
    let response = watch.respond(&input, &gather::policy(context, agent, definition), now);
    record_change(context, agent, state_before, &watch)?;
    update_alert(context, agent, &mut watch, response.concern.as_ref())?;
    context.store.put(&address, &watch)?;
    update_conversation(context, agent)?;
    conclude_trial_if_passed(context, agent)?;

    let mut next_check_in = response.check_again_in;
    let mut outcome = Ok(());
    if let Some(action) = response.action.filter(|_| !agent.paused) {
        match act::act(context, agent, input.signs.output.as_ref(), &action) {
            Ok(ActOutcome::Done) => {
                watch.note_done(&action, clock::now());
                context.store.put(&address, &watch)?;
                next_check_in =
                    (action == WatchAction::Compact).then_some(failed_turns::COMPACTION_SHOWS_WITHIN);
            }
            Ok(ActOutcome::Refused) => {
                watch.refused_since = watch.refused_since.or(Some(now));
                context.store.put(&address, &watch)?;
            }
            Ok(ActOutcome::NotYet { retry_in }) => next_check_in = retry_in,
            Err(error) => outcome = Err(error),
        }
    }
    agent.watch = Some(watch);
    outcome.map(|()| next_check_in)
}

/// Handles an agent that has no process now. Alerts the user if it exited on a usage limit that `gt` will not wait
/// for, and requests a run if it is headless and has new messages.
fn watch_between_runs(context: &Context, agent: &mut AgentSnapshot, mut watch: WatchState) -> Result<()> {
    let exit_error = agent.exit_error().map(|exit_error| exit_error.state);
    let is_limit_unhandled =
        exit_error == Some(State::RateLimited) && !context.config.settings.recovery.continue_after_limit;
    let alert_before = watch.alert.clone();
    update_alert(context, agent, &mut watch, is_limit_unhandled.then_some(&WatchConcern::LimitNotWaited))?;
    if watch.alert != alert_before {
        context.store.put(&agent.address, &watch)?;
    }
    queue::wake_headless(context, &agent.address).map(drop)
}

/// Records an event when an agent enters or leaves a problem state. Ordinary turns are too frequent to record.
fn record_change(context: &Context, agent: &AgentSnapshot, before: State, watch: &WatchState) -> Result<()> {
    let state = watch.stuck.unwrap_or(watch.state);
    let is_notable = |state: State| state.is_stuck() || state.is_error() || state.is_waiting();
    if state == before || !(is_notable(state) || is_notable(before)) {
        return Ok(());
    }
    if !is_notable(state) {
        return context.store.record(
            "agent.recovered",
            Some(&agent.address),
            &format!("{before}, and now {state}"),
        );
    }
    let shown =
        agent.as_cli_snapshot().and_then(|cli| cli.screen.as_ref()).map(|screen| screen.words.as_str());
    let reason = match watch.stuck {
        Some(stuck) => act::what_is_wrong(agent, stuck),
        None => text::shorten(&text::one_line(shown.unwrap_or_default()), 300),
    };
    context.store.record(&format!("agent.{state}"), Some(&agent.address), &reason)
}

/// Raises the alert for `concern`, and resolves the agent's previous alert if that had another condition.
fn update_alert(
    context: &Context,
    agent: &AgentSnapshot,
    watch: &mut WatchState,
    concern: Option<&WatchConcern>,
) -> Result<()> {
    let alert = concern.map(|concern| alerts::about(&context.town, agent, concern));
    let condition = alert.as_ref().and_then(|alert| alert.condition.clone());
    // A failed observation does not show that the problem is over.
    if condition.is_none() && agent.observed_state() == State::Unknown {
        return Ok(());
    }
    if let Some(resolved) =
        std::mem::replace(&mut watch.alert, condition).filter(|old| Some(old) != watch.alert.as_ref())
    {
        notify::resolve(context, &resolved)?;
    }
    alert.map_or(Ok(()), |alert| notify::alert(context, alert))
}

/// Ends the trial of a new conversation once that has proved to work. A trial that has not been passed stays open
/// until its run ends.
fn conclude_trial_if_passed(context: &Context, agent: &AgentSnapshot) -> Result<()> {
    let Some(run) = agent.living_run().filter(|_| agent.kind() == Some(AgentKind::Cli)) else {
        return Ok(());
    };
    let Conversation { fallback, has_answered, .. } = context.store.get_or_default(&agent.address)?;
    if fallback.is_none() || !(has_answered || clock::now().since(run.started) >= conversation::PROVEN_AFTER)
    {
        return Ok(());
    }
    let Some(locked) = lock::try_acquire(context, &agent.address, Duration::ZERO)? else { return Ok(()) };
    let is_same_run = locked.record()?.run().is_some_and(|now| now.id == run.id);
    if is_same_run { conversation::conclude_trial(context, &agent.address, true) } else { Ok(()) }
}

/// Stores in the conversation what the hooks do not report: the session id when hooks are off, and the failure of a
/// turn that a hook reported as finished.
fn update_conversation(context: &Context, agent: &AgentSnapshot) -> Result<()> {
    let Some(cli) = agent.as_cli_snapshot().filter(|cli| cli.subject.run.is_some()) else { return Ok(()) };
    let id =
        cli.report.as_ref().and_then(|report| report.session.as_ref()).filter(|_| !cli.activity.has_hooks());
    let has_failed = cli.verdict.state.is_error();
    if id.is_none() && !has_failed {
        return Ok(());
    }
    context.store.update(&agent.address, |conversation: &mut Conversation| {
        conversation.is_at_rest &= !has_failed;
        // A conversation with no task has just been closed, and does not belong to this run.
        if let Some(id) = id.filter(|_| !conversation.task.is_empty()) {
            conversation.note_session(id);
        }
        Ok(())
    })
}
