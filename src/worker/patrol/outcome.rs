//! Applying the outcome of a step to its worker, wherever the step ran.

use anyhow::Result;

use super::rig_workers::RigWorkers;
use crate::agent::model::assignment::StepOutcome;
use crate::worker::model::comments;
use crate::worker::model::job::Job;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::step_kind::StepKind;

/// Turns the outcome of a step into the worker's next event. A verification that has passed does not come here, but
/// goes to `publish`.
pub fn apply_outcome(
    workers: &RigWorkers,
    job: &mut Job,
    step_kind: StepKind,
    outcome: StepOutcome,
) -> Result<Progress> {
    match (outcome, step_kind) {
        (StepOutcome::Objected(output), StepKind::Verify) => {
            job.work.feedback = Some(output);
            Ok(Progress::Event(WorkerEvent::VerificationFailed { has_pull: job.worker.pr.is_some() }))
        }
        (StepOutcome::Done(_), StepKind::Review) => apply_review(workers, job, None),
        (StepOutcome::Objected(findings), StepKind::Review) => apply_review(workers, job, Some(findings)),
        (StepOutcome::Done(note), _) => Ok(apply_change(job, step_kind, note)),
        (StepOutcome::GaveUp(why) | StepOutcome::Objected(why), _) => {
            Ok(Progress::Event(WorkerEvent::Failure(format!("its agent gave up: {why}"))))
        }
        (StepOutcome::Blocked { why, .. }, _) => Ok(Progress::Event(WorkerEvent::Failure(why))),
        (StepOutcome::Crashed(how) | StepOutcome::Interrupted(how), _) => {
            Ok(Progress::Event(WorkerEvent::Failure(format!("its agent {how}"))))
        }
    }
}

fn apply_review(workers: &RigWorkers, job: &mut Job, findings: Option<String>) -> Result<Progress> {
    workers.open_clone()?.discard_worktree(&job.file_paths(&workers.context.town).review)?;
    job.work.unposted.extend(
        findings.as_ref().and_then(|it| comments::on_pull(job, "An automatic review asks for changes.", it)),
    );
    job.work.has_passed_review = findings.is_none();
    job.work.findings = findings;
    Ok(Progress::Event(WorkerEvent::Reviewed))
}

/// Records that the agent has finished a step that changes the code, with `note` as its message.
fn apply_change(job: &mut Job, step_kind: StepKind, note: String) -> Progress {
    if step_kind == StepKind::Address {
        job.work.unposted.extend(comments::on_pull(job, "The worker answers the comments.", &note));
        job.work.addressed.append(&mut job.work.being_addressed);
        job.work.findings = None;
    } else if job.work.summary.is_empty() {
        job.work.summary = note;
    }
    job.work.feedback = None;
    Progress::Event(WorkerEvent::Finished)
}
