//! Carries out the plan for one agent until there is nothing more to do now.

use std::time::Duration;

use anyhow::Result;

use super::start::{self, StartOutcome};
use super::{crash_loop, deaths, ending, leftovers, stagger, stop};
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::lock::{self, LockedAgent};
use crate::agent::model::record::{EndCause, Intent, Run};
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::plan::{LifecycleStep, Presence, RestartCounting};
use crate::context::Context;
use crate::text;

/// Enough for an exit, a start and a hold; an agent that needs more is put back in the queue.
const STEPS_AT_A_TIME: usize = 6;
const RETRY_POSTPONED: Duration = Duration::from_secs(2);

/// What the daemon should wait for next.
#[derive(Default)]
pub struct NextCheck {
    pub run: Option<Run>,
    pub look_again_in: Option<Duration>,
}

impl NextCheck {
    pub fn of(snapshot: &AgentSnapshot) -> NextCheck {
        let look_again_in = if let LifecycleStep::WaitFor(wait) = snapshot.step { Some(wait) } else { None };
        NextCheck { run: snapshot.living_run().cloned(), look_again_in }
    }

    pub fn retry_in(wait: Duration) -> NextCheck {
        NextCheck { run: None, look_again_in: Some(wait) }
    }
}

/// Leaves it to the daemon, or does it here if there is none.
pub fn soon(context: &Context, address: &str) -> Result<()> {
    if context.town.daemon_runs() {
        context.town.daemon_pipe().wake();
        return Ok(());
    }
    now(&lock::acquire(context, address)?).map(drop)
}

/// Every step is decided from a fresh look under the lock, whatever the caller saw before.
pub fn now(locked: &LockedAgent) -> Result<NextCheck> {
    let mut seen_without_session = false;
    for _ in 0..STEPS_AT_A_TIME {
        let snapshot = Observer::new(locked.context).at(locked.address)?;
        // A living process is ended only after two looks have missed its pane.
        if snapshot.presence == Presence::WithoutSession
            && !std::mem::replace(&mut seen_without_session, true)
        {
            continue;
        }
        if let Some(next_check) = take_step(locked, &snapshot)? {
            return Ok(next_check);
        }
    }
    Ok(NextCheck::retry_in(Duration::ZERO))
}

/// Ends a hung run and starts the next as one action. The hold applies; the back-off is
/// skipped, as the hang has taken longer.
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

/// `None` when there may be more to do.
fn take_step(locked: &LockedAgent, snapshot: &AgentSnapshot) -> Result<Option<NextCheck>> {
    match &snapshot.step {
        LifecycleStep::Nothing | LifecycleStep::WaitFor(_) => return Ok(Some(NextCheck::of(snapshot))),
        LifecycleStep::RecordExit => {
            snapshot.record.run().map_or(Ok(()), |run| ending::record_exit(locked, run))?
        }
        LifecycleStep::End(cause, reason) => stop::end_run(locked, *cause, reason, leftovers::GRACE)?,
        LifecycleStep::Start(counting, reason) => return start_in_turn(locked, snapshot, *counting, reason),
        LifecycleStep::Hold => crash_loop::begin_hold(locked)?,
        LifecycleStep::ClearRestarts => crash_loop::clear_restarts(
            locked,
            &format!("it has run for {}", text::span(locked.context.config.settings.restart.window)),
        )?,
        LifecycleStep::DropRequest => locked.change(|record| record.request = None)?,
        LifecycleStep::Forget => return stop::forget_agent(locked).map(|()| Some(NextCheck::default())),
    }
    if matches!(snapshot.step, LifecycleStep::RecordExit | LifecycleStep::End(..))
        && !snapshot.paused
        && locked.record()?.intent != Intent::Run
    {
        stop::close_session(locked)?;
    }
    Ok(None)
}

fn start_in_turn(
    locked: &LockedAgent,
    snapshot: &AgentSnapshot,
    counting: RestartCounting,
    reason: &str,
) -> Result<Option<NextCheck>> {
    let Some(definition) = &snapshot.definition else { return Ok(None) };
    if definition.kind == AgentKind::Cli
        && counting == RestartCounting::Counts
        && let Some(wait) = deaths::wait_for_turn(locked.context)?
    {
        return Ok(Some(NextCheck::retry_in(wait)));
    }
    if snapshot.exit_error().is_some()
        && let Some(wait) = stagger::wait_for_turn(locked.context)?
    {
        return Ok(Some(NextCheck::retry_in(wait)));
    }
    Ok(match start::new_run(locked, definition, counting, reason)? {
        StartOutcome::Running(run) => {
            // By then it will have earned a clean count.
            let has_count = counting == RestartCounting::Counts || snapshot.record.restarts.count > 0;
            let look_again_in = has_count.then_some(locked.context.config.settings.restart.window);
            Some(NextCheck { run: Some(run), look_again_in })
        }
        StartOutcome::Postponed(_) => Some(NextCheck::retry_in(RETRY_POSTPONED)),
        StartOutcome::Failed(_) => None,
    })
}
