//! Stopping an agent, and cleaning up after one that will not come back. Every stop goes through `end_run`.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::last_turn;
use super::{crash_loop, ending, leftovers};
use crate::address::as_worker;
use crate::agent::model::asks::Asks;
use crate::agent::model::assignment::{self, StepOutcome};
use crate::agent::model::conversation;
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::record::{self, EndCause, Phase, Record};
use crate::agent::observe::adopted::Adoption;
use crate::agent::observe::output;
use crate::agent::observe::resources;
use crate::agent::rules::watch::WatchState;
use crate::context::Context;
use crate::notify;
use crate::os::process::Exit;

/// Ends the agent's run and all its processes, and records why. The pane stays, for the next run to reuse or for
/// `close_session` to remove.
pub fn end_run(locked: &LockedAgent, cause: EndCause, reason: &str, grace: Duration) -> Result<()> {
    // This is one write, so that a launcher has either claimed its launch already or never will.
    let run = locked.context.store.update(locked.address, |record: &mut Record| {
        if matches!(record.phase, Phase::Launching(_)) {
            record.phase = Phase::New;
        }
        Ok(record.run().cloned())
    })?;
    let Some(run) = run else { return Ok(()) };
    if !record::is_alive(locked.context, &run) {
        return ending::record_exit(locked, &run);
    }
    let (kind, verb, last_lines) = match cause {
        EndCause::Failed => ("agent.killed", "was killed", ending::last_lines(locked, &run)),
        EndCause::HandedOff => ("agent.replaced", "was replaced", Vec::new()),
        EndCause::Asked | EndCause::Finished | EndCause::Rebooted => {
            ("agent.stopped", "was stopped", Vec::new())
        }
    };
    leftovers::end_run(&locked.context.town, &run, grace)?;
    last_turn::conclude(locked, &run, None)?;
    ending::conclude_trial(locked, &run, Exit::Unknown)?;
    let last_lines = output::without_decoration(locked.context, &run, &last_lines);
    let details = json!({ "pid": run.location.process.pid, "last_lines": last_lines });
    locked.context.store.atomically(|| {
        locked.context.store.record_with(kind, Some(locked.address), reason, details)?;
        if cause == EndCause::Failed {
            assignment::conclude(
                locked.context,
                locked.address,
                StepOutcome::Crashed(format!("{verb}: {reason}")),
            )?;
        }
        ending::store_ending(locked, &run, cause, format!("{verb}: {reason}"), None)
    })?;
    ending::after_ending(locked, cause)
}

/// Closes the session of an agent that is not coming back, and ends whatever its last run left running.
pub fn close_session(locked: &LockedAgent) -> Result<()> {
    let record = locked.record()?;
    let Some(run) = record.ending().and_then(|ending| ending.run.as_ref()) else { return Ok(()) };
    leftovers::end_run(&locked.context.town, run, leftovers::GRACE)?;
    if let Err(error) = locked.context.backend(run.location.mode).close(&run.location) {
        tracing::warn!("the session of {} stays: {error:#}", locked.address);
    }
    Ok(())
}

/// Closes a removed agent's session, deletes what is stored about the agent, and resolves its alerts.
pub fn forget_agent(locked: &LockedAgent) -> Result<()> {
    close_session(locked)?;
    locked.context.store.delete::<Record>(locked.address)?;
    // A worker's conversation may still be resumed, so it is deleted only when the worker ends.
    if as_worker(locked.address).is_none() {
        conversation::forget(locked.context, locked.address, "it was removed")?;
    }
    if locked.check_not_adopted().is_ok() {
        locked.context.store.delete::<Adoption>(locked.address)?;
    }
    forget_watch(locked.context, locked.address)?;
    locked.context.store.delete::<Asks>(locked.address)?;
    resources::forget(locked.context, locked.address)?;
    crash_loop::lift_hold_alert(locked)
}

/// Deletes the watch state of an agent that is no longer watched, and resolves the watch's alert about it.
pub fn forget_watch(context: &Context, address: &str) -> Result<()> {
    if let Some(condition) = context.store.get::<WatchState>(address)?.and_then(|watch| watch.alert) {
        notify::resolve(context, &condition)?;
    }
    context.store.delete::<WatchState>(address)
}
