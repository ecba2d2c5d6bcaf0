//! Applying the outcome of a step to its worker, wherever the step ran.

use anyhow::Result;

use super::rig_workers::Crew;
use crate::agent::model::assignment::Outcome;
use crate::worker::model::job::Job;
use crate::worker::model::machine::Event;
use crate::worker::model::progress::Progress;
use crate::worker::model::remarks;
use crate::worker::model::step_kind::Duty;

/// For any but a verification that has passed.
pub fn take_outcome(crew: &Crew, job: &mut Job, duty: Duty, outcome: Outcome) -> Result<Progress> {
    match (outcome, duty) {
        (Outcome::Objected(output), Duty::Verify) => {
            job.work.feedback = Some(output);
            Ok(Progress::Event(Event::VerificationFailed { has_pull: job.worker.pr.is_some() }))
        }
        (Outcome::Done(_), Duty::Review) => take_review(crew, job, None),
        (Outcome::Objected(findings), Duty::Review) => take_review(crew, job, Some(findings)),
        (Outcome::Done(note), _) => Ok(take_change(job, duty, note)),
        (Outcome::GaveUp(why) | Outcome::Objected(why), _) => {
            Ok(Progress::Event(Event::Failure(format!("its agent gave up: {why}"))))
        }
        (Outcome::Crashed(how) | Outcome::Interrupted(how), _) => {
            Ok(Progress::Event(Event::Failure(format!("its agent {how}"))))
        }
    }
}

fn take_review(crew: &Crew, job: &mut Job, findings: Option<String>) -> Result<Progress> {
    crew.open_clone()?.discard_worktree(&job.places(&crew.context.town).review)?;
    job.work.unposted.extend(
        findings.as_ref().and_then(|it| remarks::on_pull(job, "An automatic review asks for changes.", it)),
    );
    (job.work.has_passed_review, job.work.findings) = (findings.is_none(), findings);
    Ok(Progress::Event(Event::Reviewed))
}

pub fn take_change(job: &mut Job, duty: Duty, note: String) -> Progress {
    if duty == Duty::Address {
        job.work.unposted.extend(remarks::on_pull(job, "The worker answers the comments.", &note));
        job.work.addressed.append(&mut job.work.being_addressed);
        job.work.findings = None;
    } else if job.work.summary.is_empty() {
        job.work.summary = note;
    }
    job.work.feedback = None;
    Progress::Event(Event::Finished)
}
