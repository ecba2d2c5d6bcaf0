//! The commands by which a person cancels, retries or approves a worker, and by which its agent ends a step. None of
//! them needs GitHub.

use anyhow::{Context as _, Result, bail, ensure};

use super::model::job::{Job, JobLock};
use super::model::machine::WorkerEvent;
use super::step::cleanup;
use crate::agent::model::assignment::{self, StepOutcome, WorkerNews};
use crate::agent::model::caller::Caller;
use crate::agent::model::record::Record;
use crate::context::Context;
use crate::rig::Rig;
use crate::store::WriteOutcome;
use crate::store::workers::WorkerStatus;
use crate::town::lock::DEFAULT_LOCK_TIMEOUT;
use crate::{address, text};

/// Cancels the worker. When this returns, its agent has ended, and its worktree is removed or reported as kept.
pub fn cancel(context: &Context, listed: &Job, reason: &str) -> Result<Job> {
    let (_lock, mut job) = lock_and_reload(context, listed)?;
    match job.worker.status {
        WorkerStatus::Merged => bail!("{} is merged already", job.name()),
        WorkerStatus::Cancelled => {}
        _ => job.apply(context, &WorkerEvent::Withdrawn(reason.into()))?,
    }
    if !job.work.in_status.is_cleaned_up {
        cleanup::clean_up(context, &mut job)?;
    }
    Ok(job)
}

/// Starts a failed or cancelled worker again, on the same branch.
pub fn retry(context: &Context, listed: &Job) -> Result<Job> {
    let (_lock, mut job) = lock_and_reload(context, listed)?;
    let status = job.worker.status;
    let rig = Rig::find(&context.config, &listed.worker.rig)?;
    ensure!(
        matches!(status, WorkerStatus::Failed | WorkerStatus::Cancelled),
        "{} is {status}; only a failed or cancelled worker can be retried",
        job.name()
    );
    ensure!(
        job.work.repo_key == rig.repo_key(),
        "{} was for another repository than {}",
        job.name(),
        rig.repo()
    );
    cleanup::end_run(context, &job.address())?;
    job.apply(context, &WorkerEvent::Retried)?;
    context.store.put(rig.name, &WorkerNews)?;
    context.town.deacon_pipe().wake();
    Ok(job)
}

/// The commit that an approval of the worker would be for.
pub fn commit_to_approve(job: &Job) -> Result<&str> {
    let name = job.name();
    let status = job.worker.status;
    ensure!(!status.is_final(), "{name} is {status}, so there is nothing to approve");
    let head = job.work.head.as_deref().filter(|_| job.worker.pr.is_some());
    head.with_context(|| format!("{name} is {status}, and has no pull request to approve yet"))
}

/// Records `user`'s approval of the commit `shown`, if that is still the branch's tip. `shown` may be a prefix of the
/// commit's id.
pub fn approve(context: &Context, listed: &Job, shown: &str, user: &str) -> Result<Job> {
    let (_lock, mut job) = lock_and_reload(context, listed)?;
    let head = commit_to_approve(&job)?.to_owned();
    let name = job.name();
    let short = text::short_sha(&head);
    ensure!(
        head.starts_with(shown),
        "{name} is now at {short}, not at {}, so nothing was approved; read its pull request again",
        text::short_sha(shown)
    );
    ensure!(job.work.is_head_verified(), "{name} has yet to verify {short}, so nothing was approved");
    job.approve(context, Rig::find(&context.config, &job.worker.rig)?, user)?;
    Ok(job)
}

/// Locks the worker and loads it again, since `listed` was read without the lock.
fn lock_and_reload(context: &Context, listed: &Job) -> Result<(JobLock, Job)> {
    ensure!(!context.town.is_host(), "this machine is a host of a fleet; run the command in its town");
    let rig = &listed.worker.rig;
    let issue = listed.worker.issue;
    let lock = Job::lock(&context.town, rig, issue, DEFAULT_LOCK_TIMEOUT)?;
    let lock = lock.with_context(|| format!("the patrol is busy with {}; try again", listed.name()))?;
    Ok((lock, Job::load(context, rig, issue)?.context("the worker is gone")?))
}

/// The worker whose agent is calling.
pub fn own_job(context: &Context, caller: &Caller) -> Result<Job> {
    let (rig, issue) = address::as_worker(&caller.address).context("only a worker's agent can run this")?;
    Job::load(context, rig, issue)?.with_context(|| format!("there is no worker on {rig}#{issue}"))
}

/// Stores the outcome of the caller's step. The caller must belong to the worker's current run, so that a process left
/// over from an earlier step cannot end this one.
pub fn end_step(context: &Context, caller: &Caller, outcome: StepOutcome) -> Result<()> {
    context.store.durably(|| {
        let record: Record = context.store.get_or_default(&caller.address)?;
        let is_current_run = record.run().is_some_and(|run| Some(&run.id) == caller.run.as_ref());
        ensure!(
            is_current_run
                && assignment::conclude(context, &caller.address, outcome)? == WriteOutcome::Applied,
            "this run's step is over already"
        );
        Ok(())
    })
}
