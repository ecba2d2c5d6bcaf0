//! Claiming issues: creating a worker for each issue that has the rig's label.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::rig_workers::RigWorkers;
use crate::github::issues::Issue;
use crate::os::clock;
use crate::rig::intake::{self, Intake};
use crate::store::Unreadable;
use crate::store::workers::{Worker, WorkerStatus};
use crate::worker::model::job::{self, Job};
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::work::Work;
use crate::worker::step::requirements;
use crate::{notify, text};

/// Claims pause when this many workers in a row have failed for the same reason.
const FAILURES_BEFORE_PAUSE: usize = 3;
const PAUSE_AFTER_FAILURES: Duration = Duration::from_secs(3600);

/// Claims as many labelled issues as the rig has room for. Stores the length of the queue, and raises an alert if
/// something prevents claims.
pub fn claim(workers: &RigWorkers) -> Result<()> {
    let RigWorkers { context, rig, github, .. } = workers;
    let lock = context.town.try_lock(&format!("claim-{}", rig.repo_key()), Duration::ZERO)?;
    let Some(_one_at_a_time) = lock else { return Ok(()) };
    let ClaimOutcome { queued, blocked_by } = match github.labelled_issues(rig.settings.label()) {
        Ok(labelled) => {
            if workers.rig_status.why_frozen().is_some() || job::is_halted(context)? {
                return Ok(());
            }
            claim_from(workers, labelled)?
        }
        Err(error) if error.is_transient() => return Ok(()),
        Err(error) => ClaimOutcome {
            queued: 0,
            blocked_by: Some(anyhow::Error::from(error).context("its issues cannot be read")),
        },
    };
    let intake = Intake { queued, obstacle: blocked_by.map(|error| format!("{error:#}")) };
    let title = || format!("{} cannot claim issues", rig.name);
    let problem = intake
        .obstacle
        .as_ref()
        .map(|why| (title(), format!("{why}.\ngt tries again in every patrol cycle.")));
    notify::track(context, &intake::condition(rig.name), problem)?;
    context.store.put(rig.name, &intake)
}

/// What is left after claiming a rig's issues.
struct ClaimOutcome {
    /// The number of labelled issues that still have no worker.
    queued: usize,
    /// The problem that prevented claims, if there was one.
    blocked_by: Option<anyhow::Error>,
}

/// Claims the issues in `labelled` that have no worker, up to the rig's `max_workers`.
fn claim_from(workers: &RigWorkers, mut labelled: Vec<Issue>) -> Result<ClaimOutcome> {
    let repo_key = workers.rig.repo_key();
    release_unlabelled(workers, &labelled)?;
    // Another rig may be on the same repository.
    let mut taken = Job::all(workers.context)?;
    let busy = taken
        .iter()
        .filter(|job| job.worker.rig == workers.rig.name && !job.worker.status.is_final())
        .count();
    taken.retain(|job| match job.work.repo_key == repo_key {
        true => !job.work.in_status.is_released,
        false => job.worker.rig == workers.rig.name && !job.is_settled(),
    });
    labelled.retain(|issue| !taken.iter().any(|job| job.worker.issue == issue.number));
    // A worker whose records cannot be read is not listed, and still has its issue.
    labelled.retain(|issue| {
        !Job::load(workers.context, workers.rig.name, issue.number)
            .is_err_and(|error| error.is::<Unreadable>())
    });
    let count = workers.rig.settings.max_workers().saturating_sub(busy).min(labelled.len());
    // Without this check, one fault of the machine would fail every issue in turn.
    if count > 0
        && let Err(error) = check_ready(workers)
    {
        return Ok(ClaimOutcome { queued: labelled.len(), blocked_by: Some(error) });
    }
    labelled[..count].iter().try_for_each(|issue| claim_issue(workers, issue))?;
    Ok(ClaimOutcome { queued: labelled.len() - count, blocked_by: None })
}

/// Marks each ended worker whose issue is no longer in `labelled` as released. If the issue comes back, that is a new
/// request.
fn release_unlabelled(workers: &RigWorkers, labelled: &[Issue]) -> Result<()> {
    let is_due = |job: &Job| {
        job.worker.status.is_final()
            && job.work.repo_key == workers.rig.repo_key()
            && !job.work.in_status.is_released
            && !labelled.iter().any(|issue| issue.number == job.worker.issue)
    };
    for listed in workers.jobs()?.iter().filter(|job| is_due(job)) {
        let Some((_lock, mut job)) =
            Job::try_lock_and_load(workers.context, workers.rig.name, listed.worker.issue)?
                .filter(|(_, job)| is_due(job))
        else {
            continue;
        };
        // The issue itself is read, because the list lags, and also changes when the rig's `label` setting does.
        match workers.github.issue(job.worker.issue) {
            Ok(issue) if issue.is_open_with(&job.work.label) => continue,
            Err(error) if error.is_transient() => continue,
            Ok(_) | Err(_) => {}
        }
        let unmerged = job.worker.pr.filter(|_| job.worker.status != WorkerStatus::Merged);
        match unmerged.map(|number| workers.github.pull(number)) {
            Some(Ok(pull)) if pull.merged => job.apply(workers.context, &WorkerEvent::Landed)?,
            Some(Err(error)) if error.is_transient() => {}
            Some(Ok(_) | Err(_)) | None => {
                job.work.in_status.is_released = true;
                job.save(workers.context)?;
            }
        }
    }
    Ok(())
}

fn check_ready(workers: &RigWorkers) -> Result<()> {
    check_no_repeated_failure(workers)?;
    requirements::check_free_resources(&workers.context.town, workers.rig)?;
    let clone = workers.open_clone()?;
    // A fleet's hosts check their own programs.
    if workers.context.config.settings.fleet.is_none() {
        requirements::check_programs(workers.context, workers.rig, &clone.git.dir)?;
    }
    clone.fetch(&workers.base)
}

/// Fails for a while after several workers in a row have failed for the same reason. A broken `verify` or login would
/// otherwise fail the whole queue.
fn check_no_repeated_failure(workers: &RigWorkers) -> Result<()> {
    let mut ended = Vec::from_iter(workers.jobs()?.into_iter().map(|job| job.worker));
    ended.retain(|worker| worker.status.is_final());
    ended.sort_by_key(|worker| std::cmp::Reverse(worker.since.wall));
    let Some(latest @ [last, ..]) = ended.get(..FAILURES_BEFORE_PAUSE) else { return Ok(()) };
    let has_same_failure =
        |worker: &Worker| worker.status == WorkerStatus::Failed && worker.reason == last.reason;
    ensure!(
        !latest.iter().all(has_same_failure) || clock::now().since(last.since) >= PAUSE_AFTER_FAILURES,
        "its last {FAILURES_BEFORE_PAUSE} workers failed for the same reason ({}); it claims nothing for {}, \
         or until you retry or cancel one of them",
        last.reason.as_deref().unwrap_or_default(),
        text::duration_text(PAUSE_AFTER_FAILURES)
    );
    Ok(())
}

/// Creates a worker for `issue`, or restarts the worker that has released it.
fn claim_issue(workers: &RigWorkers, issue: &Issue) -> Result<()> {
    let context = workers.context;
    let repo_key = workers.rig.repo_key();
    let label = workers.rig.settings.label();
    let Some(_lock) = Job::lock(&context.town, workers.rig.name, issue.number, Duration::ZERO)? else {
        return Ok(());
    };
    match Job::load(context, workers.rig.name, issue.number)?.filter(|job| job.work.repo_key == repo_key) {
        _ if job::is_halted(workers.context)? => Ok(()),
        Some(mut job) if job.work.in_status.is_released => {
            // The list of labelled issues may be out of date.
            if !workers.github.issue(issue.number).is_ok_and(|it| it.is_open_with(label)) {
                return Ok(());
            }
            job.work.label = label.into();
            let event = if job.worker.status == WorkerStatus::Merged {
                WorkerEvent::Reopened
            } else {
                WorkerEvent::Retried
            };
            job.apply(context, &event)
        }
        Some(_) => Ok(()),
        None => {
            let rig = workers.rig.name.into();
            let status = WorkerStatus::Claimed;
            let since = clock::now();
            let worker =
                Worker { rig, issue: issue.number, status, since, pr: None, reason: None, last_alert: None };
            let title = text::shorten(&text::one_line(&issue.title), 200);
            let job = Job { worker, work: Work { repo_key, title, label: label.into(), ..Work::default() } };
            context.store.durably(|| {
                job.save(context).and_then(|()| job.record_status(context, None, &job.work.title))
            })
        }
    }
}
