//! Claiming issues: creating a worker for each issue that has the rig's label.

use std::time::Duration;

use anyhow::Result;

use super::base_trial::{self, TrialState};
use super::rig_workers::RigWorkers;
use super::{comment_commands, readiness};
use crate::github::issues::Issue;
use crate::os::clock;
use crate::rig::fault::{Fault, Trouble};
use crate::rig::intake::{self, Intake};
use crate::store::Unreadable;
use crate::store::workers::{Worker, WorkerStatus};
use crate::usage::budget;
use crate::usage::budget::standing::Spender;
use crate::worker::model::job::{self, Job};
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::work::Work;
use crate::worker::step::cleanup;
use crate::{notify, text};

/// Claims as many labelled issues as the rig has room for. Stores the length of the queue, and raises an alert if a
/// fault prevents claims.
pub fn claim(workers: &RigWorkers) -> Result<()> {
    let RigWorkers { context, rig, github, .. } = workers;
    let lock = context.town.try_lock(&format!("claim-{}", rig.repo_key()), Duration::ZERO)?;
    let Some(_one_at_a_time) = lock else { return Ok(()) };
    let before: Intake = context.store.get_or_default(rig.name)?;
    let intake = match github.labelled_issues(rig.settings.label()) {
        Ok(_) if job::is_halted(context)? => return Ok(()),
        Ok(labelled) => claim_from(workers, labelled, before.trouble.as_ref())?,
        Err(error) if error.is_transient() => return Ok(()),
        Err(error) => {
            let fault = Fault::Setup(format!("its issues cannot be read: {error}"));
            Intake::stopped_by(0, Trouble::after(before.trouble.as_ref(), fault, clock::now()))
        }
    };
    let problem = intake.trouble.as_ref().filter(|it| it.is_worth_an_alert(clock::now())).map(|trouble| {
        (
            format!("{} cannot claim issues", rig.name),
            format!("{}.\ngt tries again by itself.", trouble.fault),
        )
    });
    // The alert stays open during a trial or a short outage, which show nothing about its cause.
    if problem.is_some() || intake.obstacle.is_none() {
        notify::track(context, &intake::condition(rig.name), problem)?;
    }
    context.store.put(rig.name, &intake)
}

/// Claims the issues in `labelled` that have no worker, up to the rig's `max_workers`. `before` is what prevented claims
/// the last time.
fn claim_from(workers: &RigWorkers, mut labelled: Vec<Issue>, before: Option<&Trouble>) -> Result<Intake> {
    let RigWorkers { context, rig, .. } = workers;
    release_unlabelled(workers, &labelled)?;
    obey_comments_to_ended(workers)?;
    // Another rig may be on the same repository.
    let mut taken = Job::all(context)?;
    taken.retain(|job| match job.work.repo_key == rig.repo_key() {
        true => !job.work.in_status.is_released,
        false => job.worker.rig == rig.name && !job.is_settled(),
    });
    labelled.retain(|issue| !taken.iter().any(|job| job.worker.issue == issue.number));
    // A worker whose records cannot be read is not listed, and still has its issue.
    labelled.retain(|issue| {
        !Job::load(context, rig.name, issue.number).is_err_and(|error| error.is::<Unreadable>())
    });

    let jobs = workers.jobs()?;
    let queued = labelled.len();
    let now = clock::now();
    let stopped_by = |fault| Ok(Intake::stopped_by(queued, Trouble::after(before, fault, now)));
    if let Some(fault) = readiness::fault_among(&jobs) {
        return stopped_by(fault);
    }
    if workers.rig_status.why_frozen().is_some() || rig.settings.max_workers() == 0 {
        return Ok(Intake { queued, ..Intake::default() });
    }
    if let Some(why) = budget::why_used_up(context, Spender::Town)? {
        return Ok(Intake { queued, obstacle: Some(why), trouble: None });
    }
    let busy =
        jobs.iter().filter(|job| !job.worker.status.is_final() && !job.work.in_status.is_parked).count();
    let count = rig.settings.max_workers().saturating_sub(busy).min(queued);
    if count > 0 {
        let cycle = context.config.settings.deacon.cycle;
        if let Some(outage) = before.filter(|it| it.fault.is_outage() && !it.is_retry_due(cycle, now)) {
            return Ok(Intake::stopped_by(queued, outage.clone()));
        }
        if let Err(error) = readiness::check(workers, &jobs) {
            return stopped_by(Fault::of_rig(&error));
        }
    }
    match base_trial::advance(workers, count > 0)? {
        TrialState::Passed => labelled[..count].iter().try_for_each(|issue| claim_issue(workers, issue))?,
        TrialState::Failed(trouble) => return Ok(Intake::stopped_by(queued, trouble)),
        TrialState::Running => {
            let obstacle = format!(
                "its setup and verify are being tried on the base; `gt peek {}/0` shows that",
                rig.name
            );
            return Ok(Intake { queued, obstacle: Some(obstacle), trouble: None });
        }
    }
    Ok(Intake { queued: queued - count, ..Intake::default() })
}

/// Obeys the `/gt` commands to the failed and cancelled workers whose issues are still open and labelled.
fn obey_comments_to_ended(workers: &RigWorkers) -> Result<()> {
    let context = workers.context;
    let listens = |job: &Job| {
        matches!(job.worker.status, WorkerStatus::Failed | WorkerStatus::Cancelled)
            && job.work.repo_key == workers.rig.repo_key()
            && !job.work.in_status.is_released
            && job.work.queue_entry.is_none()
    };
    for listed in workers.jobs()?.iter().filter(|job| listens(job)) {
        let locked = Job::try_lock_and_load(context, workers.rig.name, listed.worker.issue)?;
        let Some((_lock, mut job)) = locked.filter(|(_, job)| listens(job)) else { continue };
        match comment_commands::obey(workers, &mut job) {
            Ok(Some(event)) => {
                cleanup::end_run(context, &job.address()).and_then(|()| job.apply(context, &event))?
            }
            Ok(None) if job != *listed => job.save(context)?,
            // Comments that cannot be read now are read again in the next cycle.
            Ok(None) | Err(_) => {}
        }
    }
    Ok(())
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
