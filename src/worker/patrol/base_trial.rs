//! The patrol's side of a rig's trial: starting it when the settings change, and keeping its result.
//!
//! The trial runs as if it were a worker's verification, at the address `RIG/0`. The daemon therefore supervises it, and
//! `gt peek` shows it.

use anyhow::Result;

use super::rig_workers::RigWorkers;
use crate::address;
use crate::agent::lifecycle::supervise;
use crate::agent::model::assignment::{Assignment, StepOutcome};
use crate::context::Context;
use crate::notify;
use crate::os::clock;
use crate::rig::fault::{Fault, Trouble};
use crate::rig::{Rig, intake};
use crate::worker::model::trial::{BaseTrial, TRIAL_NUMBER};
use crate::worker::step::{assign, own_run, trial};

/// What the trial means for claims.
pub enum TrialState {
    /// The trial has passed, or there is nothing to try.
    Passed,
    Running,
    /// The last trial failed. Another may be running.
    Failed(Trouble),
}

/// Whether a trial has ended, and its result has yet to be stored.
pub fn has_news(context: &Context, rig: Rig) -> Result<bool> {
    let assignment = context.store.get::<Assignment>(&address::of_worker(rig.name, TRIAL_NUMBER))?;
    Ok(assignment.is_some_and(|it| it.outcome.is_some()))
}

/// Stores the result of a trial that has ended, and starts one that is due. A trial that has failed is repeated when the
/// base moves, and now and then if `is_awaited`.
pub fn advance(workers: &RigWorkers, is_awaited: bool) -> Result<TrialState> {
    let RigWorkers { context, rig, base, .. } = workers;
    let address = address::of_worker(rig.name, TRIAL_NUMBER);
    let mut stored: BaseTrial = context.store.get_or_default(rig.name)?;
    let state = |stored: BaseTrial, otherwise| stored.trouble.map_or(otherwise, TrialState::Failed);
    match context.store.get::<Assignment>(&address)?.map(|it| it.outcome) {
        Some(None) if context.town.daemon_runs() => return Ok(state(stored, TrialState::Running)),
        Some(None) => return supervise::soon(context, &address).map(|()| state(stored, TrialState::Running)),
        Some(Some(outcome)) => {
            note_outcome(workers, &mut stored, &outcome)?;
            assign::clear(context, &address)?;
        }
        None => {}
    }
    let settings = trial::settings_fingerprint(context, *rig, base);
    let commit = workers.rig_status.health.sha.clone();
    let is_due = match &stored.trouble {
        None => trial::has_work(context, *rig) && !(stored.has_passed && stored.settings == settings),
        Some(trouble) => {
            (&stored.settings, &stored.commit) != (&settings, &commit)
                || (is_awaited && trouble.is_retry_due(context.config.settings.deacon.cycle, clock::now()))
        }
    };
    if !is_due {
        return Ok(state(stored, TrialState::Passed));
    }
    // A person has acted on the alert, so a further failure is news and gets its own.
    if stored.settings != settings && stored.trouble.take().is_some() {
        notify::resolve(context, &intake::condition(rig.name))?;
    }
    let mut stored = BaseTrial { settings, commit, has_passed: false, ..stored };
    if let Err(error) = context.store.put(rig.name, &stored).and_then(|()| start(workers)) {
        stored.trouble = Some(Trouble::after(stored.trouble.as_ref(), Fault::of_rig(&error), clock::now()));
        context.store.put(rig.name, &stored)?;
    }
    Ok(state(stored, TrialState::Running))
}

/// Stops claims until a trial passes, because a worker has met `fault` before it could begin.
pub fn demand(workers: &RigWorkers, fault: Fault) -> Result<()> {
    let RigWorkers { context, rig, base, .. } = workers;
    let trial = BaseTrial {
        settings: trial::settings_fingerprint(context, *rig, base),
        commit: workers.rig_status.health.sha.clone(),
        has_passed: false,
        trouble: Some(Trouble::after(None, fault, clock::now())),
    };
    context.store.put(rig.name, &trial)
}

fn start(workers: &RigWorkers) -> Result<()> {
    workers.open_clone()?.fetch(&workers.base)?;
    own_run::start_trial(workers.context, workers.rig, &workers.base)
}

fn note_outcome(workers: &RigWorkers, stored: &mut BaseTrial, outcome: &StepOutcome) -> Result<()> {
    let RigWorkers { context, rig, base, .. } = workers;
    if matches!(outcome, StepOutcome::Interrupted(_)) {
        return Ok(());
    }
    let fault = own_run::fault_of_trial(outcome, base);
    let is_news = fault.is_none() || stored.trouble.is_none();
    stored.has_passed = fault.is_none();
    stored.trouble = fault.map(|fault| Trouble::after(stored.trouble.as_ref(), fault, clock::now()));
    if is_news {
        let result =
            stored.trouble.as_ref().map_or(format!("workers can work on {base}"), |it| it.fault.to_string());
        let details = serde_json::json!({ "rig": rig.name, "ok": stored.has_passed });
        context.store.record_with("repo.tried", None, &format!("{}: {result}", rig.name), details)?;
    }
    context.store.put(rig.name, stored)
}
