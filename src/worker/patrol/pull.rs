//! The statuses in which a worker waits on its pull request, and the merge. The gate is how it sees both.

use anyhow::{Context as _, Result};

use super::decide::{self, Decision, Seen};
use super::feedback::{self, Feedback};
use super::rig_workers::Crew;
use super::{approval, publish};
use crate::os::clock;
use crate::rig::gate::{Attempt, Reason, Verdict};
use crate::store::workers::Status;
use crate::worker::model::job::Job;
use crate::worker::model::machine::Event;
use crate::worker::model::progress::Progress;
use crate::worker::model::remarks;
use crate::worker::model::work::Wait;

pub fn watch_pull(crew: &Crew, job: &mut Job) -> Result<Progress> {
    let (number, status) = (pull_of(job)?, job.worker.status);
    // A crash may have come between taking in a push and this event.
    if !job.work.is_head_verified() {
        return Ok(Progress::Event(Event::PushedTo));
    }
    let verdict = ask_gate(crew, job, |attempt| attempt.dry_run())?;
    if verdict.head.is_some() && verdict.head != job.work.head {
        return publish::follow(crew, job);
    }
    let feedback = match status {
        Status::WaitingCi => Feedback::default(),
        _ => Feedback::read(crew.github, number, &job.work, crew.rig.settings.auto_address)?,
    };
    job.work.being_addressed = feedback.keys();
    let blocked_looks = &mut job.work.in_status.blocked_looks;
    *blocked_looks += u32::from(
        *blocked_looks < 2 && verdict.reasons.iter().any(|it| matches!(it, Reason::GitHubObjects(_))),
    );
    // One look may have caught GitHub lagging.
    let was_blocked = *blocked_looks >= 2 && !feedback.is_approved;
    let health = &crew.standing.health;
    let seen = Seen {
        reasons: &verdict.reasons,
        failing_on_base: if health.holds_up_merges() { &health.failing } else { &[] },
        blamed_base: job.work.blamed_base,
        was_blocked,
        has_feedback: !feedback.is_empty(),
        is_reviewed: feedback.is_approved || (crew.rig.settings.auto_review && job.work.has_passed_review),
        another_is_next: is_another_next(crew)?,
    };
    match decide::decide(status, &seen, crew.rig.settings) {
        Decision::Take(event) => {
            if event == Event::CiFailed {
                job.work.failed_head = job.work.head.clone();
            }
            job.work.feedback = match event {
                Event::CiFailed => Some(feedback::of_failed_ci(crew.github, number, &verdict.reasons)?),
                Event::AddressBegun => Some(feedback.as_text()),
                _ => None,
            };
            Ok(Progress::Event(event))
        }
        Decision::Update => publish::update(crew, job),
        Decision::BlameBase => {
            job.work.blamed_base = true;
            Ok(Progress::Wait(Some(Wait::on("the checks that fail here fail on the base too"))))
        }
        Decision::Wait(wait) => {
            // An approval on GitHub ends the hold, so a reviewer there must be able to see it.
            let is_held = verdict.reasons.contains(&Reason::Held(wait.why.clone()));
            if is_held && job.work.in_status.wait.as_ref() != Some(&wait) {
                job.work.unposted.push(remarks::on_hold(number, &wait.why));
            }
            Ok(Progress::Wait(Some(wait)))
        }
    }
}

pub fn merge(crew: &Crew, job: &mut Job) -> Result<Progress> {
    // It may have been switched off while a crash left the worker here.
    if !crew.rig.settings.auto_merge {
        return Ok(Progress::Event(Event::GateClosed));
    }
    // A base that was forced back leaves no branch behind, so only a fetch shows what the merge would restore.
    crew.open_clone()?.fetch(&crew.base)?;
    let verdict = ask_gate(crew, job, |attempt| attempt.merge())?;
    Ok(Progress::Event(match verdict.reasons.first() {
        _ if verdict.merged => Event::Landed,
        Some(Reason::Declined(error)) if error.may_pass() => Event::GateClosed,
        Some(reason @ (Reason::Declined(_) | Reason::Unclear(_))) => Event::Declined(reason.to_string()),
        Some(_) | None => Event::GateClosed,
    }))
}

fn ask_gate(crew: &Crew, job: &Job, ask: fn(&Attempt) -> Result<Verdict>) -> Result<Verdict> {
    let (Crew { context, rig, github, .. }, by) = (crew, job.address());
    let head = Some(job.work.head.as_deref().unwrap_or_default());
    let (rig, number) = (*rig, pull_of(job)?);
    let is_due = matches!(job.worker.status, Status::WaitingMerge | Status::Merging);
    let hold = if is_due { approval::hold(context, rig, github, job, number)? } else { None };
    ask(&Attempt { context, rig, github, number, head, by: &by, is_unattended: true, hold, waiver: None })
}

/// One whose CI is stuck loses its place.
fn is_another_next(crew: &Crew) -> Result<bool> {
    let (now, patience) = (clock::now(), crew.context.config.settings.stuck.waiting_ci.0);
    let is_next = |job: &Job| {
        let in_status = &job.work.in_status;
        job.worker.status == Status::WaitingCi
            && in_status.is_next
            && !in_status.wait.as_ref().is_some_and(|wait| wait.needs_person)
            && now.since(job.worker.since) < patience
    };
    Ok(crew.jobs()?.iter().any(is_next))
}

fn pull_of(job: &Job) -> Result<u32> {
    job.worker.pr.context("it has no pull request")
}
