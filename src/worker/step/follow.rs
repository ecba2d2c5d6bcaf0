//! Following a step that runs on this machine to its end. The patrol and a fleet's host both use this module, so a step
//! behaves the same on either.

use std::time::Duration;

use anyhow::Result;

use super::assign::{self, StepEnd};
use super::{cleanup, own_run, time_limit};
use crate::agent::model::assignment::{Assignment, StepOutcome};
use crate::context::Context;
use crate::rig::Rig;
use crate::worker::git::worktree::Worktree;
use crate::worker::model::job::Job;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::step_kind::StepKind;
use crate::worker::model::work::Wait;

/// Where a step is after one check.
pub enum StepState {
    /// The step goes on, and may be waiting for something.
    Running(Option<Wait>),
    /// The agent or the verification has ended the step.
    Ended(StepOutcome),
    /// The step has used up its time. The text says so.
    TimedOut(String),
    /// The step's run keeps failing, and is not started again. The text says why.
    CannotResume(String),
}

/// Checks once on the step `assignment`. This enforces its time limit, resumes it after a crash, starts it after its
/// setup, and asks its agent about doubtful files. An error may be a `Fault`, after which the step must be assigned anew.
pub fn check(
    context: &Context,
    rig: Rig,
    job: &mut Job,
    (step_kind, assignment): (StepKind, Assignment),
    open_worktree: impl Fn(&Job) -> Result<Worktree>,
) -> Result<StepState> {
    let address = job.address();
    let Some(outcome) = assignment.outcome.clone() else {
        return time_limit::enforce(context, rig, job).map(|it| state_after(it, StepState::TimedOut));
    };
    cleanup::end_run(context, &address)?;
    if let Some(fault) = own_run::fault_in(&outcome) {
        assign::clear(context, &address)?;
        job.work.in_status.spent = Duration::ZERO;
        return Err(fault.into());
    }
    let was_interrupted = matches!(outcome, StepOutcome::Interrupted(_));
    match outcome {
        StepOutcome::Crashed(how) | StepOutcome::Interrupted(how) => {
            assign::resume(context, job, assignment, &how, was_interrupted)
                .map(|it| state_after(it, StepState::CannotResume))
        }
        StepOutcome::Done(_) | StepOutcome::Objected(_) if own_run::is_setup(&assignment) => {
            assign::end_setup(context, job, outcome)?;
            let tree = open_worktree(job)?;
            assign::assign(context, rig, job, &tree, step_kind).map(|()| StepState::Running(None))
        }
        StepOutcome::Done(note) if step_kind.changes_code() => {
            let tree = open_worktree(job)?;
            Ok(match assign::finish(context, rig, job, &tree, note)? {
                StepEnd::Finished(note) => StepState::Ended(StepOutcome::Done(note)),
                StepEnd::AskedAboutFiles => StepState::Running(None),
            })
        }
        outcome => Ok(StepState::Ended(outcome)),
    }
}

fn state_after(progress: Progress, on_failure: fn(String) -> StepState) -> StepState {
    match progress {
        Progress::Event(WorkerEvent::Failure(why)) => on_failure(why),
        Progress::Event(_) => StepState::Running(None),
        Progress::Wait(wait) => StepState::Running(wait),
    }
}
