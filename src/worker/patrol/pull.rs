//! The statuses in which a worker waits on its pull request, and the merge. Both learn the pull request's state from
//! the gate.

use anyhow::{Context as _, Result};

use super::decide::{self, PullDecision, PullFacts};
use super::feedback::{self, Feedback};
use super::rig_workers::RigWorkers;
use super::{approval, publish};
use crate::os::clock;
use crate::rig::gate::{GateVerdict, MergeAttempt, Reason};
use crate::store::workers::WorkerStatus;
use crate::worker::model::comments;
use crate::worker::model::job::Job;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::work::Wait;

/// Polls the pull request of a worker in one of the `waiting_*` statuses, and acts on what it finds.
pub fn watch_pull(workers: &RigWorkers, job: &mut Job) -> Result<Progress> {
    let number = pull_number(job)?;
    let status = job.worker.status;
    // A crash may have come between merging somebody's push and applying this event.
    if !job.work.is_head_verified() {
        return Ok(Progress::Event(WorkerEvent::PushedTo));
    }
    let verdict = ask_gate(workers, job, |attempt| attempt.dry_run())?;
    if verdict.head.is_some() && verdict.head != job.work.head {
        return publish::follow(workers, job);
    }
    let feedback = match status {
        WorkerStatus::WaitingCi => Feedback::default(),
        _ => Feedback::read(workers.github, number, &job.work, workers.rig.settings.auto_address)?,
    };
    job.work.being_addressed = feedback.keys();
    let blocked_polls = &mut job.work.in_status.blocked_polls;
    *blocked_polls += u32::from(
        *blocked_polls < 2 && verdict.reasons.iter().any(|it| matches!(it, Reason::GitHubObjects(_))),
    );
    // Two polls must agree, because one may have caught GitHub lagging.
    let was_blocked = *blocked_polls >= 2 && !feedback.is_approved;
    let health = &workers.rig_status.health;
    let facts = PullFacts {
        reasons: &verdict.reasons,
        failing_on_base: if health.blocks_merges() { &health.failing } else { &[] },
        blamed_base: job.work.blamed_base,
        was_blocked,
        has_feedback: !feedback.is_empty(),
        is_reviewed: feedback.is_approved || (workers.rig.settings.auto_review && job.work.has_passed_review),
        another_is_next: is_another_next(workers)?,
    };
    match decide::decide(status, &facts, workers.rig.settings) {
        PullDecision::Apply(event) => {
            if event == WorkerEvent::CiFailed {
                job.work.failed_head = job.work.head.clone();
            }
            job.work.feedback = match event {
                WorkerEvent::CiFailed => {
                    Some(feedback::of_failed_ci(workers.github, number, &verdict.reasons)?)
                }
                WorkerEvent::AddressBegun => Some(feedback.as_text()),
                _ => None,
            };
            Ok(Progress::Event(event))
        }
        PullDecision::Update => publish::update(workers, job),
        PullDecision::BlameBase => {
            job.work.blamed_base = true;
            Ok(Progress::Wait(Some(Wait::on("the checks that fail here fail on the base too"))))
        }
        PullDecision::Wait(wait) => {
            // An approval on GitHub ends the hold, so a reviewer there must be able to see it.
            let is_held = verdict.reasons.contains(&Reason::Held(wait.why.clone()));
            if is_held && job.work.in_status.wait.as_ref() != Some(&wait) {
                job.work.unposted.push(comments::on_hold(number, &wait.why));
            }
            Ok(Progress::Wait(Some(wait)))
        }
    }
}

/// Asks the gate to merge the worker's pull request.
pub fn merge(workers: &RigWorkers, job: &mut Job) -> Result<Progress> {
    // `auto_merge` may have been switched off while a crash left the worker in this status.
    if !workers.rig.settings.auto_merge {
        return Ok(Progress::Event(WorkerEvent::GateClosed));
    }
    // A branch does not show as behind when the base is forced back, so only a fetch shows what the merge would
    // restore.
    workers.open_clone()?.fetch(&workers.base)?;
    let verdict = ask_gate(workers, job, |attempt| attempt.merge())?;
    Ok(Progress::Event(match verdict.reasons.first() {
        _ if verdict.merged => WorkerEvent::Landed,
        Some(Reason::Declined(error)) if error.is_transient() => WorkerEvent::GateClosed,
        Some(reason @ (Reason::Declined(_) | Reason::Unclear(_))) => {
            WorkerEvent::Declined(reason.to_string())
        }
        Some(_) | None => WorkerEvent::GateClosed,
    }))
}

fn ask_gate(
    workers: &RigWorkers,
    job: &Job,
    ask: fn(&MergeAttempt) -> Result<GateVerdict>,
) -> Result<GateVerdict> {
    let RigWorkers { context, rig, github, .. } = workers;
    let by = job.address();
    let head = Some(job.work.head.as_deref().unwrap_or_default());
    let rig = *rig;
    let number = pull_number(job)?;
    let is_due = matches!(job.worker.status, WorkerStatus::WaitingMerge | WorkerStatus::Merging);
    let hold = if is_due { approval::hold(context, rig, github, job, number)? } else { None };
    ask(&MergeAttempt {
        context,
        rig,
        github,
        number,
        head,
        by: &by,
        is_unattended: true,
        hold,
        waiver: None,
    })
}

/// Whether some worker is next to merge. A worker whose CI is stuck loses that place.
fn is_another_next(workers: &RigWorkers) -> Result<bool> {
    let now = clock::now();
    let patience = workers.context.config.settings.stuck.waiting_ci.0;
    let is_next = |job: &Job| {
        let in_status = &job.work.in_status;
        job.worker.status == WorkerStatus::WaitingCi
            && in_status.is_next
            && !in_status.wait.as_ref().is_some_and(|wait| wait.needs_person)
            && now.since(job.worker.since) < patience
    };
    Ok(workers.jobs()?.iter().any(is_next))
}

fn pull_number(job: &Job) -> Result<u32> {
    job.worker.pr.context("it has no pull request")
}
