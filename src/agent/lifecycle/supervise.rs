//! Supervising one agent: carrying out its lifecycle steps until nothing more is due.

use std::time::Duration;

use anyhow::Result;

use super::stagger::{self, TurnOutcome};
use super::start::{self, StartOutcome};
use super::{crash_loop, deaths, ending, leftovers, stop};
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::lock::{self, LockedAgent};
use crate::agent::model::record::{EndCause, Intent, Run};
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::plan::{LifecycleStep, Presence, RestartCounting};
use crate::context::Context;
use crate::text;

/// The most steps taken in one call, which is enough for an exit, a start and a hold. An agent that needs more goes
/// back into the daemon's queue.
const STEPS_AT_A_TIME: usize = 6;
/// The wait before a start that was postponed is tried again.
const POSTPONED_START_RETRY: Duration = Duration::from_secs(2);
/// How often a start that is put off by a budget is considered again.
const BUDGET_CHECKED_EVERY: Duration = Duration::from_secs(5);

/// The events on which the daemon should check an agent again.
#[derive(Default)]
pub struct NextCheck {
    /// The live run whose exit the daemon should watch for.
    pub run: Option<Box<Run>>,
    /// The time after which the agent needs a check even if nothing happens.
    pub check_again_in: Option<Duration>,
}

impl NextCheck {
    pub fn of(snapshot: &AgentSnapshot) -> NextCheck {
        let check_again_in = match snapshot.step {
            LifecycleStep::WaitFor(wait) => Some(wait),
            LifecycleStep::AwaitBudget => Some(BUDGET_CHECKED_EVERY),
            _ => None,
        };
        NextCheck { run: snapshot.living_run().cloned().map(Box::new), check_again_in }
    }

    pub fn retry_in(wait: Duration) -> NextCheck {
        NextCheck { run: None, check_again_in: Some(wait) }
    }
}

/// What to do after one lifecycle step.
enum AfterStep {
    /// Observe the agent again at once, because another step may be due.
    Continue,
    /// Nothing more is due until the next check.
    Wait(NextCheck),
}

/// Has the agent supervised soon: wakes the daemon, or does the work in this process if no daemon is running.
pub fn soon(context: &Context, address: &str) -> Result<()> {
    if context.town.daemon_runs() {
        context.town.daemon_pipe().wake();
        return Ok(());
    }
    now(&lock::acquire(context, address)?).map(drop)
}

/// Takes the steps that are due for the agent. Each is decided from a new observation made under the agent's lock,
/// whatever the caller saw before.
pub fn now(locked: &LockedAgent) -> Result<NextCheck> {
    let mut seen_without_session = false;
    for _ in 0..STEPS_AT_A_TIME {
        let snapshot = Observer::new(locked.context).at(locked.address)?;
        // A live process is ended only after two observations have failed to find its pane.
        if snapshot.presence == Presence::WithoutSession
            && !std::mem::replace(&mut seen_without_session, true)
        {
            continue;
        }
        if let AfterStep::Wait(next_check) = take_step(locked, &snapshot)? {
            return Ok(next_check);
        }
    }
    Ok(NextCheck::retry_in(Duration::ZERO))
}

/// Ends a hung run and starts the next, as one action. The crash-loop hold still applies, but the back-off is skipped,
/// because the hang has already taken longer.
pub fn replace_hung(locked: &LockedAgent, reason: &str, grace: Duration) -> Result<()> {
    stop::end_run(locked, EndCause::Failed, reason, grace)?;
    let snapshot = Observer::new(locked.context).at(locked.address)?;
    match (&snapshot.step, &snapshot.definition) {
        (LifecycleStep::WaitFor(_), Some(definition)) => {
            start::new_run(locked, definition, RestartCounting::Counts, "its last run hung").map(drop)
        }
        _ => now(locked).map(drop),
    }
}

/// Carries out the one step that `snapshot` calls for.
fn take_step(locked: &LockedAgent, snapshot: &AgentSnapshot) -> Result<AfterStep> {
    match &snapshot.step {
        LifecycleStep::Nothing | LifecycleStep::WaitFor(_) | LifecycleStep::AwaitBudget => {
            return Ok(AfterStep::Wait(NextCheck::of(snapshot)));
        }
        LifecycleStep::RecordExit => {
            snapshot.record.run().map_or(Ok(()), |run| ending::record_exit(locked, run))?
        }
        LifecycleStep::End(cause, reason) => stop::end_run(locked, *cause, reason, leftovers::GRACE)?,
        LifecycleStep::Start(counting, reason) => {
            return start_when_allowed(locked, snapshot, *counting, reason);
        }
        LifecycleStep::Hold => crash_loop::begin_hold(locked)?,
        LifecycleStep::ClearRestarts => crash_loop::clear_restarts(
            locked,
            &format!("it has run for {}", text::duration_text(locked.context.config.settings.restart.window)),
        )?,
        LifecycleStep::DropRequest => locked.change(|record| record.request = None)?,
        LifecycleStep::Forget => {
            return stop::forget_agent(locked).map(|()| AfterStep::Wait(NextCheck::default()));
        }
    }
    if matches!(snapshot.step, LifecycleStep::RecordExit | LifecycleStep::End(..))
        && !snapshot.paused
        && locked.record()?.intent != Intent::Run
    {
        stop::close_session(locked)?;
    }
    Ok(AfterStep::Continue)
}

/// Starts the agent, unless it must wait for its turn after a mass death or an exit on a service error.
fn start_when_allowed(
    locked: &LockedAgent,
    snapshot: &AgentSnapshot,
    counting: RestartCounting,
    reason: &str,
) -> Result<AfterStep> {
    let Some(definition) = &snapshot.definition else { return Ok(AfterStep::Continue) };
    if definition.kind == AgentKind::Cli
        && counting == RestartCounting::Counts
        && let TurnOutcome::Wait(wait) = deaths::take_turn(locked.context)?
    {
        return Ok(AfterStep::Wait(NextCheck::retry_in(wait)));
    }
    if snapshot.exit_error().is_some()
        && let TurnOutcome::Wait(wait) = stagger::take_turn(locked.context)?
    {
        return Ok(AfterStep::Wait(NextCheck::retry_in(wait)));
    }
    Ok(match start::new_run(locked, definition, counting, reason)? {
        StartOutcome::Running(run) => {
            // A run that lasts for the restart window has its restart count cleared, so it needs a check then.
            let has_count = counting == RestartCounting::Counts || snapshot.record.restarts.count > 0;
            let check_again_in = has_count.then_some(locked.context.config.settings.restart.window);
            AfterStep::Wait(NextCheck { run: Some(Box::new(run)), check_again_in })
        }
        StartOutcome::Postponed(_) => AfterStep::Wait(NextCheck::retry_in(POSTPONED_START_RETRY)),
        StartOutcome::Failed(_) => AfterStep::Continue,
    })
}
