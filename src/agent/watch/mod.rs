//! The watch: the step of the Deacon's patrol that observes what each agent is doing, decides on a response, acts on
//! it and raises alerts. The decisions themselves are in `rules::watch`.

mod act;
mod alerts;
pub mod budget_stop;
mod gather;
pub mod progress;
pub mod remedy;
pub mod stops;
mod town_wide;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde_json::json;

use self::act::ActOutcome;
pub use self::town_wide::is_locked_out;
use super::delivery::queue;
use super::lifecycle::stop;
use super::model::conversation::{self, Conversation};
use super::model::launched_as::AgentKind;
use super::model::lock;
use super::model::record::Intent;
use super::observe::cli::CliSnapshot;
use super::observe::observer::Observer;
use super::observe::snapshot::AgentSnapshot;
use super::rules::stops::StopRecord;
use super::rules::watch::response::{WatchAction, WatchConcern};
use super::rules::watch::{WatchState, failed_turns};
use crate::context::Context;
use crate::os::clock;
use crate::runtime::state::State;
use crate::usage::{budget, count};
use crate::{notify, text};

/// How long after a remedy the agent is checked, to see whether it has worked.
const REMEDY_SHOWS_WITHIN: Duration = Duration::from_secs(1);
/// How long a CLI may take to draw its whole screen again, as after a resize.
const REDRAW_ENDS_WITHIN: Duration = Duration::from_millis(700);
/// How old an observation may be when the watch decides on it.
const OBSERVATION_LASTS: Duration = Duration::from_secs(2);

/// When an agent needs its next check, if that is sooner than the next cycle.
#[derive(Clone, Copy, Default)]
pub struct NextCheck {
    /// The time until something falls due, such as a retry.
    pub due: Option<Duration>,
    /// The time until the screen should show what a report or an action has begun.
    pub follow_up: Option<Duration>,
}

/// Runs the watch on each of `agents`, and updates its `watch` field. Adds each agent's next check to `next_checks`,
/// even if another agent's check fails.
pub fn watch_over(
    context: &Context,
    observer: &Observer,
    agents: &mut [AgentSnapshot],
    next_checks: &mut BTreeMap<String, NextCheck>,
) -> Result<()> {
    let mut first_failure = None;
    let with_stops = context.store.keys::<StopRecord>()?;
    let began = Instant::now();
    let mut renewed = None;
    for index in 0..agents.len() {
        // Typing to one agent takes seconds, and what was seen of the others before that may no longer be true.
        if renewed.as_ref().map_or(began, |(_, at)| *at).elapsed() > OBSERVATION_LASTS {
            let observer = Observer::new(context);
            // No agent is judged on an old observation. The next cycle watches those that are left.
            if let Err(error) = observer.renew(&mut agents[index..]) {
                first_failure = first_failure.or(Some(error));
                break;
            }
            renewed = Some((observer, Instant::now()));
        }
        let (agent, observer) = (&mut agents[index], renewed.as_ref().map_or(observer, |(it, _)| it));
        if agent.is_unreadable || (only_has_to_run(agent) && !with_stops.contains(&agent.address)) {
            continue;
        }
        // An error with one agent must not leave the others unwatched.
        match watch_one(context, observer, agent) {
            Ok(next) => drop(next_checks.insert(agent.address.clone(), next)),
            Err(error) => first_failure = first_failure.or(Some(error.context(agent.address.clone()))),
        }
    }
    let is_gone = |address: &&String| !agents.iter().any(|agent| agent.address == **address);
    for address in context.store.keys::<WatchState>()?.iter().filter(is_gone) {
        stop::forget_watch(context, address)?;
    }
    for address in with_stops.iter().filter(is_gone) {
        stops::forget(context, address)?;
    }
    for address in context.store.agents_with_usage_files()?.iter().filter(is_gone) {
        count::finish(context, address)?;
    }
    budget::alerts::review_all(context)?;
    town_wide::report(context, agents)?;
    first_failure.map_or(Ok(()), Err)
}

/// Whether the agent is a running plain command of which nothing more is expected.
fn only_has_to_run(agent: &AgentSnapshot) -> bool {
    let is_plain = agent.definition.as_ref().is_some_and(|it| it.cli.is_none() && it.stall_after.is_none());
    is_plain && agent.pid().is_some() && agent.watch.is_none()
}

/// Whether an alert with this condition is about a question, a stop, a login, a limit, a budget, a task, a CLI's
/// settings, the board, a rig's rules or token, or the refinery's pull request.
pub fn only_a_person_can_fix(condition: &str) -> bool {
    matches!(
        condition.split(':').next(),
        Some(
            "approval"
                | "dialog"
                | "draft"
                | "idle"
                | "ended"
                | "board-fails"
                | "limit"
                | "failed"
                | "submit"
                | "stop-hook"
                | "login"
                | "guard"
                | "ci-hidden"
                | "worker-waits"
                | "repair"
                | "budget"
                | "budget-warning"
                | "unpriced"
                | "task"
        )
    )
}

/// Runs the watch on one agent, and updates its `watch` field.
pub fn watch_one(context: &Context, observer: &Observer, agent: &mut AgentSnapshot) -> Result<NextCheck> {
    if gather::shows_doubtful_dialog(agent) {
        std::thread::sleep(REDRAW_ENDS_WITHIN);
        *agent = Observer::new(context).one_with_screen(&agent.address)?;
    }
    count_usage(context, agent)?;
    let next = watch_work(context, observer, agent)?;
    let stop_is_due_in = stops::report(context, agent)?;
    Ok(NextCheck { due: next.due.into_iter().chain(stop_is_due_in).min(), ..next })
}

/// Counts the requests that the agent's CLI has made, and updates its `over_budget` field.
fn count_usage(context: &Context, agent: &mut AgentSnapshot) -> Result<()> {
    let Some(cli) = agent.as_cli_snapshot() else { return Ok(()) };
    if cli.subject.reader.count_usage(context, &cli.activity)? > 0 {
        agent.over_budget = budget::why_stopped(context, &agent.address)?;
    }
    Ok(())
}

/// Checks that the agent's work is going on, and acts or alerts if it is not.
fn watch_work(context: &Context, observer: &Observer, agent: &mut AgentSnapshot) -> Result<NextCheck> {
    let address = agent.address.clone();
    let is_wanted = agent.record.intent == Intent::Run || agent.is_adopted();
    let Some(definition) =
        agent.definition.as_ref().filter(|it| is_wanted && (it.cli.is_some() || it.stall_after.is_some()))
    else {
        return if agent.watch.take().is_some() {
            stop::forget_watch(context, &address).map(|()| NextCheck::default())
        } else {
            Ok(NextCheck::default())
        };
    };
    let mut watch = agent.watch.clone().unwrap_or_default();
    if agent.pid().is_none() && !agent.is_adopted() {
        return watch_between_runs(context, agent, watch).map(|()| NextCheck::default());
    }
    let now = clock::now();
    if let Some(cli) = agent.as_cli_snapshot() {
        let ends_until = gather::latest_sure_end(cli).map_or(DateTime::<Utc>::MIN_UTC, |end| end.ended_at);
        cli.subject.reader.store(context, &cli.activity, ends_until)?;
    }
    let state_before = watch.reported_state();
    let input = gather::input(context, observer, agent, now)?;
    let response = watch.respond(&input, &gather::policy(context, agent, definition), now);
    record_change(context, agent, state_before, &watch)?;
    update_alert(context, agent, &mut watch, response.concern.as_ref())?;
    response.outdated_nudge.map_or(Ok(()), |nudge| remedy::drop_stall_nudge(context, nudge))?;
    context.store.put(&address, &watch)?;
    update_conversation(context, agent)?;
    conclude_trial_if_passed(context, agent)?;

    let follow_up = agent.as_cli_snapshot().and_then(gather::follow_up_in);
    let mut next = NextCheck { due: response.check_again_in, follow_up };
    let mut outcome = Ok(());
    if let Some(action) = response.action.filter(|_| !agent.paused) {
        match act::act(context, agent, input.signs.output.as_ref(), &action) {
            Ok(done @ (ActOutcome::Done | ActOutcome::NudgeQueued(_))) => {
                watch.note_done(&action, clock::now());
                if let ActOutcome::NudgeQueued(nudge) = done {
                    watch.stall_nudge = Some(nudge);
                }
                next.due = (action == WatchAction::Compact).then_some(failed_turns::COMPACTION_SHOWS_WITHIN);
                if matches!(action, WatchAction::Halt | WatchAction::StopSpending | WatchAction::Resume) {
                    next.follow_up = Some(REMEDY_SHOWS_WITHIN);
                }
            }
            Ok(ActOutcome::Refused) => watch.refused_since = watch.refused_since.or(Some(now)),
            Ok(ActOutcome::NotYet { retry_in }) => next.due = retry_in,
            // The keys may have been pressed, so the interruption stays as it is stored.
            Err(error) if matches!(action, WatchAction::Interrupt(_) | WatchAction::FinishInterrupt(_)) => {
                outcome = Err(error);
                watch = context.store.get_or_default(&address)?;
            }
            Err(error) => outcome = Err(error),
        }
        context.store.put(&address, &watch)?;
    }
    agent.watch = Some(watch);
    outcome.map(|()| next)
}

/// Handles an agent that has no process now. Alerts the user if it exited on an error that waiting will not
/// fix, and requests a run if it is headless and has new messages. The alert about a failed turn outlasts a crash.
fn watch_between_runs(context: &Context, agent: &mut AgentSnapshot, mut watch: WatchState) -> Result<()> {
    let waits_for_limits = context.config.settings.recovery.continue_after_limit;
    let concern = agent.exit_error().and_then(|error| match (&error.permanent, error.state) {
        (_, State::AuthError) => None,
        (Some(message), _) => Some(WatchConcern::PermanentError(message.clone())),
        (None, state) => {
            (state == State::RateLimited && !waits_for_limits).then_some(WatchConcern::LimitNotWaited)
        }
    });
    let alert_before = watch.alert.clone();
    if concern.is_some() || !(watch.failure_series.is_some() && agent.is_back_soon()) {
        update_alert(context, agent, &mut watch, concern.as_ref())?;
    }
    if watch.alert != alert_before {
        context.store.put(&agent.address, &watch)?;
        agent.watch = Some(watch);
    }
    queue::wake_headless(context, &agent.address).map(drop)
}

/// Records an event when an agent enters or leaves a problem state.
fn record_change(context: &Context, agent: &AgentSnapshot, before: State, watch: &WatchState) -> Result<()> {
    let state = watch.reported_state();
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
    let asked = agent.question().map(|question| text::single_spaced(&question.text));
    let asked = asked.or(agent.over_budget.clone().filter(|_| state == State::OverBudget));
    let words = asked.or(agent.as_cli_snapshot().map(CliSnapshot::words)).unwrap_or_default();
    let reason = match watch.stuck {
        Some(stuck) => remedy::what_is_wrong(agent, stuck),
        None => text::shorten(&text::one_line(&words), 300),
    };
    let calls =
        agent.as_cli_snapshot().filter(|_| state.is_stuck()).map(|cli| cli.activity.turns.suspected_calls());
    let details = calls.map_or(json!({}), |calls| json!({ "calls": calls }));
    context.store.record_with(&format!("agent.{state}"), Some(&agent.address), &reason, details)
}

/// Raises the alert for `concern`, and resolves the agent's previous alert if that had another condition.
fn update_alert(
    context: &Context,
    agent: &AgentSnapshot,
    watch: &mut WatchState,
    concern: Option<&WatchConcern>,
) -> Result<()> {
    let alert = concern.map(|concern| alerts::about(&context.town, agent, concern, watch.questions));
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
