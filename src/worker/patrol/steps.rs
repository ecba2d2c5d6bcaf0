//! The statuses in which a step runs: starting the step, and applying its outcome.

use anyhow::Result;

use super::publish::{self, Publication};
use super::remote::{self, StepPlacement};
use super::rig_workers::RigWorkers;
use super::{checkout, outcome};
use crate::agent::lifecycle::supervise;
use crate::agent::model::assignment::{Assignment, StepOutcome};
use crate::worker::git::transfer;
use crate::worker::model::job::Job;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::step_kind::StepKind;
use crate::worker::step::assign;
use crate::worker::step::follow::{self, StepState};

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
    let Some(assignment) = stored()? else { return Ok(Progress::Wait(None)) };
    let open_worktree = |job: &Job| checkout::open(workers, job);
    match follow::check(context, workers.rig, job, (step_kind, assignment.clone()), open_worktree)? {
        StepState::Running(wait) => Ok(Progress::Wait(wait)),
        StepState::TimedOut(why) | StepState::CannotResume(why) => {
            Ok(Progress::Event(WorkerEvent::Failure(why)))
        }
        StepState::Ended(StepOutcome::Done(verified)) if step_kind == StepKind::Verify => {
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
        StepState::Ended(outcome) => outcome::apply_outcome(workers, job, step_kind, outcome),
    }
}
