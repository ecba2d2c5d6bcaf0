//! Making an attempt's reports for the town: the checkpoint after its agent has finished, and the final one.

use anyhow::{Context as _, Result};

use super::record::HostAttempt;
use super::{checkout, handover, setbacks};
use crate::agent::model::assignment::StepOutcome;
use crate::context::Context;
use crate::fleet::host::status::HostStatus;
use crate::notify::{self, Alert};
use crate::rig::Rig;
use crate::store::workers::WorkerStatus;
use crate::worker::git::bundle::TooLarge;
use crate::worker::git::commit;
use crate::worker::git::worktree::Worktree;
use crate::worker::model::attempt_report::{AttemptEnding, AttemptReport};
use crate::worker::model::job::Job;
use crate::worker::step::assign;
use crate::worker::step::checks::WorkerChecks;

impl HostAttempt {
    /// The fingerprint of the checks that a verification would run now.
    pub(super) fn current_checks(&self, Context { town, config, .. }: &Context) -> Option<String> {
        let config = config.clone().refreshed(town);
        WorkerChecks::of(town, Rig::named(&config, &self.task.rig)?).ok().map(|checks| checks.fingerprint())
    }

    /// Bundles the agent's finished work, so that it survives if this host dies during the verification. A failure is left
    /// for the final report to meet.
    pub(super) fn make_checkpoint(
        &self,
        context: &Context,
        job: &Job,
        outcome: &StepOutcome,
    ) -> Option<AttemptReport> {
        if !matches!(self.why_not_committable(context), Ok(None)) {
            return None;
        }
        let mut report =
            self.empty_report(AttemptEnding::Finished { outcome: outcome.clone(), verification: None });
        handover::add_work(context, job, self, &mut report).ok().map(|()| report)
    }

    fn empty_report(&self, ending: AttemptEnding) -> AttemptReport {
        AttemptReport {
            start: self.task.start.clone(),
            ..AttemptReport::without_work(self.address(), self.fence, ending)
        }
    }

    /// Bundles the work, however the attempt ended, and returns the report for the town. Returns `None` while the work waits
    /// for a higher `max_bundle`, unless the attempt `must_stop`. What cannot be bundled is kept on this machine.
    pub(super) fn report(
        &mut self,
        context: &Context,
        ending: AttemptEnding,
        must_stop: bool,
    ) -> Result<Option<AttemptReport>> {
        let max_bundle = HostStatus::read(&context.store)?.terms.unwrap_or(self.terms).max_bundle;
        if self.too_large.is_some() && max_bundle == self.terms.max_bundle && !must_stop {
            return Ok(None);
        }
        self.terms.max_bundle = max_bundle;
        let condition = format!("too-large:{}", self.fence);
        let job = self.as_job(WorkerStatus::Claimed);
        assign::clear(context, &self.address())?;
        let mut report = self.empty_report(match ending {
            AttemptEnding::Finished { .. } if !checkout::is_complete(context, &job) => {
                AttemptEnding::Fault("its worktree is gone".into())
            }
            ending => ending,
        });
        report.setback = self.setback.clone();
        // Nobody knows which checks have run if they were edited meanwhile.
        report.checks = self.checks.clone().filter(|_| self.checks == self.current_checks(context));
        let bundled = handover::add_work(context, &job, self, &mut report);
        match bundled.and_then(|()| handover::left_behind(context, &job, self)) {
            Ok(None) => {}
            Ok(Some(why)) => self.keep_worktree(context, &mut report, &why)?,
            Err(error) if error.is::<TooLarge>() && !must_stop => {
                self.too_large = Some(format!("{error}; raise that in the town's town.toml"));
                self.save(context)?;
                let title = format!("the work on {} is too large to hand in", job.name());
                let advice = format!(
                    "The step waits, as {error}. Raise that in the town's town.toml, and it goes on."
                );
                let alert = Alert { condition: Some(condition), agent: Some(&report.address), title, advice };
                return notify::alert(context, alert).map(|()| None);
            }
            Err(error) => {
                let why = format!("{error:#}");
                self.keep_worktree(context, &mut report, &why)?;
                // Another host would only do the same work, and find it as large.
                if error.is::<TooLarge>() {
                    report.ending = AttemptEnding::Failed(format!("{why}, so it is kept on its host"));
                } else {
                    report.ending = AttemptEnding::Fault(why);
                    report.setback = Some(setbacks::of_error(&error));
                }
            }
        }
        self.too_large = None;
        notify::resolve(context, &condition).map(|()| Some(report))
    }

    pub(super) fn keep_worktree(
        &self,
        context: &Context,
        report: &mut AttemptReport,
        why: &str,
    ) -> Result<()> {
        let job = self.as_job(WorkerStatus::Claimed);
        let kept = handover::keep_worktree(context, &job, self.fence)
            .context("the work cannot be moved to kept/")?;
        report.kept = Some(format!(
            "It could not be handed in, as {why}.\nIts worktree is kept in {} there.",
            kept.display()
        ));
        Ok(())
    }

    pub(super) fn why_not_committable(&self, context: &Context) -> Result<Option<String>> {
        let Worktree { git, branch, .. } = checkout::tree(context, &self.as_job(WorkerStatus::Claimed));
        commit::why_not_committable(&git, &branch, &self.task.conflicts)
    }
}
