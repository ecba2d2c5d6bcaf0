//! The statuses in which something runs: giving the agent its step, and taking the outcome.

use anyhow::Result;

use super::duty::{self, Duty};
use super::job::Job;
use super::machine::Event;
use super::publish::Publication;
use super::{Crew, Progress, remarks, tidy, time_limit, transfer};
use crate::agent::assignment::{Assignment, Outcome};
use crate::agent::supervise;

impl Crew<'_> {
    pub(super) fn attend(&self, job: &mut Job, duty: Duty) -> Result<Progress> {
        let (context, address) = (self.context, job.address());
        let stored = || context.store.get::<Assignment>(&address);
        if stored()?.is_none_or(|assignment| assignment.given_for != job.worker.since) {
            if let Some(progress) = self.attend_remotely(job, duty)? {
                return Ok(progress);
            }
            duty::clear(context, &address)?;
            let tree = self.tree_of(job)?;
            if job.work.has_travelled && duty != Duty::Review {
                transfer::unpack(&tree.git)?;
            }
            return duty::assign(context, self.rig, job, &tree, duty).map(|()| Progress::Wait(None));
        }
        if !context.town.daemon_runs() {
            supervise::soon(context, &address)?;
        }
        let Some(assignment @ Assignment { outcome: Some(_), .. }) = stored()? else {
            return time_limit::keep(context, self.rig, job);
        };
        tidy::end_run(context, &address)?;
        match assignment.outcome.clone() {
            Some(Outcome::Done(verified)) if duty == Duty::Verify => match self.publish(job, &verified)? {
                Publication::Settled(event) => Ok(Progress::Event(event)),
                Publication::Unverified(how) => duty::resume(context, job, assignment, how, false),
            },
            Some(Outcome::Done(note)) if duty.changes_code() => {
                let tree = self.tree_of(job)?;
                let note = duty::finish(context, self.rig, job, &tree, note)?;
                Ok(note.map_or(Progress::Wait(None), |note| self.take_change(job, duty, note)))
            }
            Some(Outcome::Crashed(how)) => duty::resume(context, job, assignment, &how, false),
            Some(Outcome::Interrupted(how)) => duty::resume(context, job, assignment, &how, true),
            Some(outcome) => self.take_outcome(job, duty, outcome),
            None => Ok(Progress::Wait(None)),
        }
    }

    /// For any but a verification that has passed.
    pub(super) fn take_outcome(&self, job: &mut Job, duty: Duty, outcome: Outcome) -> Result<Progress> {
        match (outcome, duty) {
            (Outcome::Objected(output), Duty::Verify) => {
                job.work.feedback = Some(output);
                Ok(Progress::Event(Event::VerificationFailed { has_pull: job.worker.pr.is_some() }))
            }
            (Outcome::Done(_), Duty::Review) => self.take_review(job, None),
            (Outcome::Objected(findings), Duty::Review) => self.take_review(job, Some(findings)),
            (Outcome::Done(note), _) => Ok(self.take_change(job, duty, note)),
            (Outcome::GaveUp(why) | Outcome::Objected(why), _) => {
                Ok(Progress::Event(Event::Failure(format!("its agent gave up: {why}"))))
            }
            (Outcome::Crashed(how) | Outcome::Interrupted(how), _) => {
                Ok(Progress::Event(Event::Failure(format!("its agent {how}"))))
            }
        }
    }

    fn take_review(&self, job: &mut Job, findings: Option<String>) -> Result<Progress> {
        self.open_clone()?.discard_worktree(&job.places(&self.context.town).review)?;
        job.work.unposted.extend(
            findings
                .as_ref()
                .and_then(|it| remarks::on_pull(job, "An automatic review asks for changes.", it)),
        );
        (job.work.has_passed_review, job.work.findings) = (findings.is_none(), findings);
        Ok(Progress::Event(Event::Reviewed))
    }

    fn take_change(&self, job: &mut Job, duty: Duty, note: String) -> Progress {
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
}
