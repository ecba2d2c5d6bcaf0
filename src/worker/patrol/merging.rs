//! The status `merging`: asking the gate to merge, and following a pull request through a merge queue.

use anyhow::Result;

use super::rig_workers::RigWorkers;
use super::{ci_output, pull};
use crate::github::merge_queue::QueueRequest;
use crate::github::{self, Error};
use crate::rig::checks::{self, CiCheck};
use crate::rig::gate::{self, Reason};
use crate::worker::model::job::Job;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::work::{QueueEntry, Wait};

/// A person is alerted after this many requests to take a pull request out of the queue have failed.
const DEQUEUES_BEFORE_ALERT: u32 = 2;
/// How many polls must find that a pull request has left the queue unmerged. GitHub also records a removal just before
/// it records the queue's merge.
const POLLS_TO_CONFIRM_REMOVAL: u32 = 3;

pub fn merge(workers: &RigWorkers, job: &mut Job) -> Result<Progress> {
    // The setting may have changed, or somebody may have spoken, since the gate was found open.
    if !workers.rig.settings.auto_merge || !pull::read_feedback(workers, job)?.is_empty() {
        return Ok(Progress::Event(WorkerEvent::GateClosed));
    }
    if job.work.queue_entry.as_ref().is_some_and(|entry| entry.is_accepted) {
        return follow_queue(workers, job);
    }
    // A branch does not show as behind when the base is forced back, so only a fetch shows what the merge would
    // restore.
    workers.open_clone()?.fetch(&workers.base)?;
    let verdict = pull::ask_gate(workers, job, |attempt| attempt.merge())?;
    Ok(Progress::Event(match verdict.reasons.first() {
        _ if verdict.merged => WorkerEvent::Landed,
        _ if verdict.enqueued => {
            let entry =
                job.work.queue_entry.clone().map_or_else(|| pull::new_queue_entry(workers, job), Ok)?;
            job.work.queue_entry =
                Some(QueueEntry { is_accepted: true, request: verdict.queue_request, ..entry });
            return Ok(in_queue());
        }
        Some(Reason::Declined(error)) if error.is_transient() => WorkerEvent::GateClosed,
        Some(Reason::Declined(error @ Error::Refused { status: 403, .. })) => {
            return Err(error.clone().into());
        }
        Some(reason @ (Reason::Declined(_) | Reason::Unclear(_) | Reason::QueueRefused(_))) => {
            WorkerEvent::Declined(reason.to_string())
        }
        Some(_) | None => WorkerEvent::GateClosed,
    }))
}

fn in_queue() -> Progress {
    Progress::Wait(Some(Wait::on("it is in the merge queue")))
}

/// Checks on a pull request that is in the merge queue. Its merge is noticed like anybody else's, before this is called.
fn follow_queue(workers: &RigWorkers, job: &mut Job) -> Result<Progress> {
    let github = workers.github;
    let number = pull::number(job)?;
    // The queue does the testing now, so only what people have done since can call the merge off.
    let verdict = github.polling(|| pull::ask_gate(workers, job, |attempt| attempt.dry_run()))?;
    let calls_it_off = |reason: &Reason| {
        use Reason::*;
        matches!(reason, Changed | Conflict | Draft | RedBase(_) | ChangesRequested(_) | Held(_))
    };
    if verdict.reasons.iter().any(calls_it_off) {
        return Ok(Progress::Event(WorkerEvent::GateClosed));
    }
    let entry = job.work.queue_entry.get_or_insert_default();
    match entry.request.as_ref().map(|uuid| github.queue_request(number, uuid)) {
        Some(Ok(QueueRequest::Pending { .. })) => return Ok(in_queue()),
        Some(Ok(QueueRequest::Failed { message })) => {
            return Ok(Progress::Event(WorkerEvent::Declined(Reason::QueueRefused(message).to_string())));
        }
        Some(Err(error)) if error.is_transient() => return Err(error.into()),
        Some(Ok(QueueRequest::Enqueued {} | QueueRequest::Merged { .. }) | Err(_)) | None => {
            entry.request = None
        }
    }
    let removal = github.queue_removals(number)?.into_iter().skip(entry.earlier_removals).last();
    entry.removed_polls += u32::from(removal.is_some());
    let Some(removal) = removal.filter(|_| entry.removed_polls >= POLLS_TO_CONFIRM_REMOVAL) else {
        return Ok(in_queue());
    };
    if let Some(person) = removal.by_person {
        job.work.queue_hold = Some(format!("{person} took it out of the merge queue"));
        return Ok(Progress::Event(WorkerEvent::GateClosed));
    }
    let tested = checks_of_merge_group(workers, number)?;
    let has_failed = tested.iter().any(CiCheck::has_failed);
    if !has_failed && job.work.dequeued_head == job.work.head {
        job.work.queue_hold = Some(
            "the merge queue has taken it out twice, and shows no failed check. Its checks may be cancelled, or never \
             start because a workflow lacks the merge_group trigger"
                .into(),
        );
        return Ok(Progress::Event(WorkerEvent::GateClosed));
    }
    job.work.dequeued_head = job.work.head.clone();
    if !has_failed && tested.iter().any(CiCheck::is_inconclusive) {
        return Ok(Progress::Event(WorkerEvent::Declined("the merge queue's checks were cancelled".into())));
    }
    let clone = workers.open_clone()?;
    clone.fetch(&workers.base)?;
    job.work.feedback = Some(format!(
        "# The merge queue has taken the pull request out\n\nThe queue tests it together with the base and with the \
         pull requests ahead of it. To get the base's newer commits, run `git merge {}`.\n{}",
        clone.tracking_name(&workers.base),
        if has_failed {
            ci_output::of_checks(github, &tested)
        } else {
            "\nGitHub shows no failed check.\n".into()
        }
    ));
    Ok(Progress::Event(WorkerEvent::Dequeued))
}

/// The checks that the queue last ran for a pull request, or none if they cannot be found.
fn checks_of_merge_group(workers: &RigWorkers, number: u32) -> github::Result<Vec<CiCheck>> {
    let commit = workers.github.merge_group_commit(number);
    match commit.and_then(|commit| commit.map_or(Ok(Vec::new()), |it| checks::read(workers.github, &it))) {
        Err(error) if !error.is_transient() => Ok(Vec::new()),
        found => found,
    }
}

/// Records that the merge queue has merged the worker's pull request as `commit`.
pub fn record_merge_by_queue(workers: &RigWorkers, job: &Job, commit: Option<&str>) -> Result<()> {
    let head = job.work.head.as_deref();
    gate::record_merge(workers.context, workers.rig, pull::number(job)?, head, commit, &job.address())
}

/// Takes the pull request out of the merge queue if its worker no longer wants it merged. An outage leaves that for the
/// next pass.
pub fn leave_queue(workers: &RigWorkers, job: &mut Job) -> Result<()> {
    let result = job.worker.pr.map_or(Ok(()), |number| workers.github.dequeue(number));
    let entry = job.work.queue_entry.get_or_insert_default();
    // GitHub answers 422 if the pull request is not in the queue.
    let Some(error) = result.err().filter(|error| !matches!(error, Error::Refused { status: 422, .. }))
    else {
        job.work.queue_entry = None;
        return Ok(());
    };
    entry.failed_dequeues += 1;
    let is_told_now =
        entry.is_accepted && (!error.is_transient() || entry.failed_dequeues == DEQUEUES_BEFORE_ALERT);
    job.work.queue_entry.take_if(|_| !error.is_transient());
    if !is_told_now {
        return Ok(());
    }
    let title = format!("the pull request of {} may still be in the merge queue", job.name());
    job.alert(
        workers.context,
        None,
        title,
        format!("{error}.\nIt should not be merged now, so take it out on GitHub."),
    )
}
