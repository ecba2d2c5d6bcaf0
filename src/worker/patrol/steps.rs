//! The statuses in which a step runs: starting the step, and applying its outcome.

use std::time::Duration;

use anyhow::Result;

use super::publish::{self, Publication};
use super::remote::{self, StepPlacement};
use super::rig_workers::RigWorkers;
use super::{checkout, outcome};
use crate::agent::lifecycle::supervise;
use crate::agent::model::assignment::{Assignment, StepOutcome};
use crate::worker::git::transfer;
use crate::worker::model::job::Job;
use crate::worker::model::progress::Progress;
use crate::worker::model::step_kind::StepKind;
use crate::worker::step::assign::{self, StepEnd};
use crate::worker::step::{cleanup, own_run, time_limit};

/// Starts the step if it has not started, enforces its time limit while it runs, and applies its outcome once it ends.
pub fn run_step(workers: &RigWorkers, job: &mut Job, step_kind: StepKind) -> Result<Progress> {
    let context = workers.context;
    let address = job.address();
    let stored = || context.store.get::<Assignment>(&address);
    if stored()?.is_none_or(|assignment| assignment.given_for != job.worker.since) {
        if let StepPlacement::Remote(progress) = remote::run_step_remotely(workers, job, step_kind)? {
            return Ok(progress);
        }
        assign::clear(context, &address)?;
        let tree = checkout::open(workers, job)?;
        // The fault may have been the base's, and a trial of the base must see it mended.
        if job.work.in_status.trouble.is_some() {
            tree.clone.fetch(&workers.base)?;
        }
        if job.work.has_used_fleet && step_kind != StepKind::Review {
            transfer::unpack(&tree.git)?;
        }
        return assign::assign(context, workers.rig, job, &tree, step_kind).map(|()| Progress::Wait(None));
    }
    if !context.town.daemon_runs() {
        supervise::soon(context, &address)?;
    }
    let Some(assignment @ Assignment { outcome: Some(_), .. }) = stored()? else {
        return time_limit::enforce(context, workers.rig, job);
    };
    cleanup::end_run(context, &address)?;
    if let Some(fault) = assignment.outcome.as_ref().and_then(own_run::fault_in) {
        assign::clear(context, &address)?;
        job.work.in_status.spent = Duration::ZERO;
        return Err(fault.into());
    }
    match assignment.outcome.clone() {
        Some(outcome @ (StepOutcome::Done(_) | StepOutcome::Objected(_)))
            if own_run::is_setup(&assignment) =>
        {
            assign::end_setup(context, job, outcome)?;
            run_step(workers, job, step_kind)
        }
        Some(StepOutcome::Done(verified)) if step_kind == StepKind::Verify => {
            match publish::publish(workers, job, &verified)? {
                Publication::Settled(event) => Ok(Progress::Event(event)),
                // Only a host can repeat the whole verification.
                Publication::Unverified(_) if job.work.in_status.needs_only_hooks => {
                    job.work.in_status.needs_only_hooks = false;
                    job.save(context).and_then(|()| assign::clear(context, &address))?;
                    run_step(workers, job, step_kind)
                }
                Publication::Unverified(how) => assign::resume(context, job, assignment, how, false),
            }
        }
        Some(StepOutcome::Done(note)) if step_kind.changes_code() => {
            let tree = checkout::open(workers, job)?;
            Ok(match assign::finish(context, workers.rig, job, &tree, note)? {
                StepEnd::Finished(note) => outcome::apply_change(job, step_kind, note),
                StepEnd::AskedAboutFiles => Progress::Wait(None),
            })
        }
        Some(StepOutcome::Crashed(how)) => assign::resume(context, job, assignment, &how, false),
        Some(StepOutcome::Interrupted(how)) => assign::resume(context, job, assignment, &how, true),
        Some(outcome) => outcome::apply_outcome(workers, job, step_kind, outcome),
        None => Ok(Progress::Wait(None)),
    }
}
