//! The one way to stop an agent, and the clean-up after one that will not come back.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::{crash_loop, ending, leftovers};
use crate::address::as_worker;
use crate::agent::model::assignment::{self, Outcome};
use crate::agent::model::conversation;
use crate::agent::model::lock::Held;
use crate::agent::model::record::{self, Cause, Phase, Record};
use crate::agent::observe::adopted::Adoption;
use crate::agent::observe::usage;
use crate::agent::rules::watch::Watch;
use crate::context::Context;
use crate::notify;
use crate::os::process::Exit;

/// Ends the run and all its processes. The pane stays, for a successor or for `close`.
pub fn end_run(held: &Held, cause: Cause, reason: &str, grace: Duration) -> Result<()> {
    // One write, so that a launcher either has claimed or never will.
    let run = held.context.store.update(held.address, |record: &mut Record| {
        if matches!(record.phase, Phase::Launching(_)) {
            record.phase = Phase::New;
        }
        Ok(record.run().cloned())
    })?;
    let Some(run) = run else { return Ok(()) };
    if !record::is_alive(held.context, &run) {
        return ending::record_exit(held, &run);
    }
    let (kind, verb, last_lines) = match cause {
        Cause::Failed => ("agent.killed", "was killed", ending::last_lines(held, &run)),
        Cause::HandedOff => ("agent.replaced", "was replaced", Vec::new()),
        Cause::Asked | Cause::Finished | Cause::Rebooted => ("agent.stopped", "was stopped", Vec::new()),
    };
    leftovers::end_run(&held.context.town, &run, grace)?;
    ending::conclude_trial(held, &run, Exit::Unknown)?;
    let details = json!({ "pid": run.seat.process.pid, "last_lines": last_lines });
    held.context.store.atomically(|| {
        held.context.store.record_with(kind, Some(held.address), reason, details)?;
        if cause == Cause::Failed {
            assignment::conclude(held.context, held.address, Outcome::Crashed(format!("{verb}: {reason}")))?;
        }
        ending::store_ending(held, &run, cause, format!("{verb}: {reason}"), None)
    })?;
    ending::after_ending(held, cause)
}

/// Removes the session of an agent that is not coming back, and whatever it left running.
pub fn close_session(held: &Held) -> Result<()> {
    let record = held.record()?;
    let Some(run) = record.ending().and_then(|ending| ending.run.as_ref()) else { return Ok(()) };
    leftovers::end_run(&held.context.town, run, leftovers::GRACE)?;
    if let Err(error) = held.context.host(run.seat.mode).close(&run.seat) {
        tracing::warn!("the session of {} stays: {error:#}", held.address);
    }
    Ok(())
}

pub fn forget_agent(held: &Held) -> Result<()> {
    close_session(held)?;
    held.context.store.delete::<Record>(held.address)?;
    // A worker's may be resumed, and goes when the worker ends.
    if as_worker(held.address).is_none() {
        conversation::forget(held.context, held.address, "it was removed")?;
    }
    if held.check_not_adopted().is_ok() {
        held.context.store.delete::<Adoption>(held.address)?;
    }
    forget_watch(held.context, held.address)?;
    usage::forget(held.context, held.address)?;
    crash_loop::lift_hold_alert(held)
}

/// For an agent that has been removed.
pub fn forget_watch(context: &Context, address: &str) -> Result<()> {
    if let Some(condition) = context.store.get::<Watch>(address)?.and_then(|watch| watch.alert) {
        notify::resolve(context, &condition)?;
    }
    context.store.delete::<Watch>(address).map(drop)
}
