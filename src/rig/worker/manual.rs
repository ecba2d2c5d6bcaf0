//! What a person can do to a worker, and how its own run ends its step. None of it needs GitHub.

use anyhow::{Context as _, Result, bail, ensure};

use super::job::Job;
use super::machine::Event;
use super::tidy;
use crate::agent::address;
use crate::agent::assignment::{self, News, Outcome};
use crate::agent::caller::Caller;
use crate::agent::record::Record;
use crate::context::Context;
use crate::rig::Rig;
use crate::store::workers::Status;
use crate::town::lock::{Lock, PATIENCE};

/// Its agent has ended, and its worktree is removed or named, when this returns.
pub fn cancel(context: &Context, listed: &Job, reason: &str) -> Result<Job> {
    let (_lock, mut job) = hold(context, listed)?;
    match job.worker.status {
        Status::Merged => bail!("{} is merged already", job.name()),
        Status::Cancelled => {}
        _ => job.apply(context, &Event::Withdrawn(reason.into()))?,
    }
    if !job.work.in_status.is_tidied {
        tidy::tidy_up(context, &mut job)?;
    }
    Ok(job)
}

pub fn retry(context: &Context, listed: &Job) -> Result<Job> {
    let (_lock, mut job) = hold(context, listed)?;
    let (status, rig) = (job.worker.status, Rig::find(&context.config, &listed.worker.rig)?);
    ensure!(
        matches!(status, Status::Failed | Status::Cancelled),
        "{} is {status}; only a failed or cancelled worker can be retried",
        job.name()
    );
    ensure!(
        job.work.repo_key == rig.repo_key(),
        "{} was for another repository than {}",
        job.name(),
        rig.repo()
    );
    tidy::end_run(context, &job.address())?;
    job.apply(context, &Event::Retried)?;
    context.store.put(rig.name, &News)?;
    context.town.deacon_bell().ring();
    Ok(job)
}

fn hold(context: &Context, listed: &Job) -> Result<(Lock, Job)> {
    ensure!(!context.town.is_host(), "this is a host of a fleet; do that in its town");
    let (rig, issue) = (&listed.worker.rig, listed.worker.issue);
    let lock = Job::lock(&context.town, rig, issue, PATIENCE)?;
    let lock = lock.with_context(|| format!("the patrol is busy with {}; try again", listed.name()))?;
    Ok((lock, Job::load(context, rig, issue)?.context("the worker is gone")?))
}

/// The worker whose agent is calling.
pub fn own_job(context: &Context, caller: &Caller) -> Result<Job> {
    let (rig, issue) = address::as_worker(&caller.address).context("only a worker's agent can run this")?;
    Job::load(context, rig, issue)?.with_context(|| format!("there is no worker on {rig}#{issue}"))
}

/// Only its present run may, so that what an earlier step left behind cannot end this one.
pub fn end_step(context: &Context, caller: &Caller, outcome: Outcome) -> Result<()> {
    context.store.durably(|| {
        let record: Record = context.store.get_or_default(&caller.address)?;
        let is_present = record.run().is_some_and(|run| Some(&run.id) == caller.run.as_ref());
        ensure!(
            is_present && assignment::conclude(context, &caller.address, outcome)?,
            "this run's step is over already"
        );
        Ok(())
    })
}
