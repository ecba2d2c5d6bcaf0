//! The statuses in which something runs: giving the agent its step, and taking the outcome.

use anyhow::Result;
use std::collections::BTreeMap;

use super::job::{Job, Places};
use super::machine::Event;
use super::verification::WorkerStep;
use super::{Crew, Progress, remarks, tidy, time_limit};
use crate::agent::assignment::{Assignment, Outcome};
use crate::agent::conversation::{self, Conversation, RESUMES_ALLOWED};
use crate::agent::supervise;
use crate::formula::Formula;
use crate::host::{clock, disk};
use crate::store::workers::Status;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Duty {
    Implement,
    Fix,
    Resolve,
    Review,
    Address,
    Verify,
}

impl Duty {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}

impl Crew<'_> {
    pub(super) fn attend(&self, job: &mut Job, duty: Duty) -> Result<Progress> {
        let (context, address) = (self.context, job.address());
        let stored = || context.store.get::<Assignment>(&address);
        if stored()?.is_none_or(|assignment| assignment.given_for != job.worker.since) {
            return self.assign(job, duty);
        }
        if !context.town.daemon_runs() {
            supervise::soon(context, &address)?;
        }
        let Some(assignment @ Assignment { outcome: Some(_), .. }) = stored()? else {
            return time_limit::keep(context, self.rig, job);
        };
        tidy::end_run(context, &address)?;
        match (assignment.outcome.clone(), duty) {
            (Some(Outcome::Done(verified)), Duty::Verify) => self.publish(job, &verified, assignment),
            (Some(Outcome::Objected(output)), Duty::Verify) => {
                job.work.feedback = Some(output);
                Ok(Progress::Event(Event::VerificationFailed { has_pull: job.worker.pr.is_some() }))
            }
            (Some(Outcome::Done(_)), Duty::Review) => self.take_review(job, None),
            (Some(Outcome::Objected(findings)), Duty::Review) => self.take_review(job, Some(findings)),
            (Some(Outcome::Done(note)), _) => Ok(self.take_change(job, duty, note)),
            (Some(Outcome::GaveUp(why) | Outcome::Objected(why)), _) => {
                Ok(Progress::Event(Event::Failure(format!("its agent gave up: {why}"))))
            }
            (Some(Outcome::Crashed(how)), _) => self.resume(job, assignment, &how, false),
            (Some(Outcome::Interrupted(how)), _) => self.resume(job, assignment, &how, true),
            (None, _) => Ok(Progress::Wait(None)),
        }
    }

    fn assign(&self, job: &mut Job, duty: Duty) -> Result<Progress> {
        let (context, address) = (self.context, job.address());
        context.store.delete::<Assignment>(&address)?;
        tidy::end_run(context, &address)?;
        conversation::close(context, &address, None)?;
        let tree = self.tree_of(job)?;
        let Places { issue_file, feedback_file, review, .. } = job.places(&context.town);
        let feedback = job.work.feedback.as_deref().filter(|_| duty != Duty::Verify).unwrap_or_default();
        disk::write_durably(&feedback_file, feedback.as_bytes())?;
        let values = [
            ("step", duty.name()),
            ("issue", job.worker.issue.to_string()),
            ("branch", job.branch()),
            ("base", tree.clone.tracking_name(&self.base)),
            ("issue_file", issue_file.to_string_lossy().into()),
            ("feedback_file", feedback_file.to_string_lossy().into()),
        ];
        if duty == Duty::Verify {
            let (_, problem) = Formula::<WorkerStep>::load_or_embedded(&context.town)?;
            Formula::<WorkerStep>::report_problem(context, problem.as_deref())?;
        }
        let assignment = Assignment {
            given_for: job.worker.since,
            prompt: (duty != Duty::Verify).then(|| self.prompt(duty, &values)),
            dir: if duty == Duty::Review { tree.copy_to(review)? } else { tree.git.dir },
            env: BTreeMap::from(values.map(|(name, value)| (format!("GT_{}", name.to_uppercase()), value))),
            resumes: 0,
            outcome: None,
        };
        self.start(job, &assignment)
    }

    /// It goes on a command line, so it names the files and holds nothing of their text.
    fn prompt(&self, duty: Duty, values: &[(&str, String)]) -> String {
        let template = self.context.town.prompt(&format!("worker-{}", duty.name()));
        let own = self.rig.settings.worker().and_then(|worker| worker.prompt.as_deref()).unwrap_or_default();
        let filled =
            |text: String, (name, value): &(&str, String)| text.replace(&format!("{{{name}}}"), value);
        values.iter().fold(format!("{}\n\n{own}", template.trim()), filled).trim().replace('\0', "")
    }

    fn start(&self, job: &mut Job, assignment: &Assignment) -> Result<Progress> {
        job.work.in_status.looked_at = Some(clock::now());
        self.context.store.put(&job.address(), assignment)?;
        supervise::soon(self.context, &job.address())?;
        Ok(Progress::Wait(None))
    }

    pub(super) fn resume(
        &self,
        job: &mut Job,
        last: Assignment,
        how: &str,
        was_interrupted: bool,
    ) -> Result<Progress> {
        let (store, address) = (&self.context.store, job.address());
        let has_session = store.get_or_default::<Conversation>(&address)?.id.is_some();
        let obstacle = if !last.dir.is_dir() {
            "its worktree is gone".to_owned()
        } else if last.resumes >= RESUMES_ALLOWED {
            format!("it has been resumed {RESUMES_ALLOWED} times already")
        } else if was_interrupted && job.worker.status == Status::Implementing && !has_session {
            "it has no stored session to resume".to_owned()
        } else {
            store.record("worker.resumed", Some(&address), &format!("its last run {how}"))?;
            return self.start(job, &Assignment { resumes: last.resumes + 1, outcome: None, ..last });
        };
        let who = if last.prompt.is_some() { "agent" } else { "verification" };
        Ok(Progress::Event(Event::Failure(format!("its {who} {how}, and {obstacle}"))))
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
