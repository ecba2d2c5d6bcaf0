//! The statuses in which a worker waits on its pull request. They learn its state from a dry run of the gate.

use anyhow::{Context as _, Result};

use super::decide::{self, PullDecision, PullFacts, RerunState};
use super::feedback::Feedback;
use super::rig_workers::RigWorkers;
use super::{approval, ci_output, publish, rebasing, rerun};
use crate::os::clock;
use crate::rig::checks;
use crate::rig::gate::{GateVerdict, MergeAttempt, MergeRoute, Reason};
use crate::store::workers::WorkerStatus;
use crate::town::config::MergeMethod;
use crate::worker::model::comments;
use crate::worker::model::job::Job;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::work::{QueueEntry, Wait};

/// Polls the pull request of a worker in one of the `waiting_*` statuses, and acts on what it finds.
pub fn watch_pull(workers: &RigWorkers, job: &mut Job) -> Result<Progress> {
    let number = number(job)?;
    let status = job.worker.status;
    // A crash may have come between merging somebody's push and applying this event.
    if !job.work.is_head_verified() {
        return Ok(Progress::Event(WorkerEvent::PushedTo));
    }
    let verdict = ask_gate(workers, job, |attempt| attempt.dry_run())?;
    if verdict.head.is_some() && verdict.head != job.work.head {
        return publish::follow(workers, job);
    }
    match verdict.route {
        Some(MergeRoute::Direct(MergeMethod::Rebase)) => {
            let is_refused = verdict.reasons.contains(&Reason::NotRebaseable);
            if let Some(event) = rebasing::make_rebaseable(workers, job, is_refused)? {
                return Ok(Progress::Event(event));
            }
        }
        Some(MergeRoute::Direct(_) | MergeRoute::Queue) => job.work.replay_check = None,
        None => {}
    }
    let feedback =
        if status == WorkerStatus::WaitingCi { Feedback::default() } else { read_feedback(workers, job)? };
    job.work.being_addressed = feedback.keys();
    let blocked_polls = &mut job.work.in_status.blocked_polls;
    *blocked_polls += u32::from(
        *blocked_polls < 2 && verdict.reasons.iter().any(|it| matches!(it, Reason::GitHubObjects { .. })),
    );
    // Two polls must agree, because one may have caught GitHub lagging.
    let was_blocked = *blocked_polls >= 2 && !feedback.is_approved;
    let health = &workers.rig_status.health;
    let stopped = rerun::stopped_checks(workers, job, &verdict.reasons)?;
    let is_overdue = clock::now().since(job.worker.since) >= workers.patience_for_a_check();
    let facts = PullFacts {
        reasons: &verdict.reasons,
        failing_on_base: if health.blocks_merges() { &health.failing } else { &[] },
        blamed_base: job.work.blamed_base,
        was_blocked,
        has_feedback: !feedback.is_empty(),
        has_findings: feedback.has_findings(),
        is_reviewed: feedback.is_approved || (workers.rig.settings.auto_review && job.work.has_passed_review),
        another_is_next: is_another_next(workers)?,
        rerun: rerun::state(workers, job, &stopped),
        is_overdue,
        jobless_workflows: &if is_overdue { jobless_workflows(workers, &verdict)? } else { Vec::new() },
    };
    let decision = decide::decide(status, &facts, workers.rig);
    job.work.in_status.is_parked = matches!(decision, PullDecision::Park(_));
    match decision {
        PullDecision::Apply(event) => {
            job.work.feedback = match event {
                WorkerEvent::CiFailed => Some(pass_on_failure(workers, job, &facts)?),
                WorkerEvent::AddressBegun | WorkerEvent::AnswerBegun => Some(feedback.as_text()),
                _ => None,
            };
            job.work.answers_people = event == WorkerEvent::AnswerBegun;
            if event == WorkerEvent::GateOpen && verdict.route == Some(MergeRoute::Queue) {
                job.work.queue_entry = Some(new_queue_entry(workers, job)?);
            }
            Ok(Progress::Event(event))
        }
        PullDecision::Update => publish::update(workers, job),
        PullDecision::Rerun => rerun::start(workers, job, &stopped),
        PullDecision::BlameBase => {
            job.work.blamed_base = true;
            Ok(Progress::Wait(Some(Wait::on("the checks that fail here fail on the base too"))))
        }
        PullDecision::Park(why) => Ok(Progress::Wait(Some(Wait::for_person(why)))),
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

/// Notes that the agent is given the failure of the current commit, and returns the text for it.
fn pass_on_failure(workers: &RigWorkers, job: &mut Job, facts: &PullFacts) -> Result<String> {
    let output = ci_output::of_pull(workers.github, number(job)?, &facts.failed_checks())?;
    job.work.failed_head = job.work.head.clone();
    let repeated =
        job.work.rerun.as_mut().filter(|it| it.is_of_failure && facts.rerun == RerunState::Repeated);
    let Some(rerun) = repeated else { return Ok(format!("# CI has failed\n{output}")) };
    rerun.was_passed_on = true;
    Ok(format!(
        "# CI has failed again\n\nIt was run a second time on the same code, so this is not chance.\n{output}"
    ))
}

/// Describes the workflows that have ended without starting a job, if a required check is missing.
fn jobless_workflows(workers: &RigWorkers, verdict: &GateVerdict) -> Result<Vec<String>> {
    let is_missing = verdict.reasons.iter().any(|it| matches!(it, Reason::Check { outcome: None, .. }));
    let Some(head) = verdict.head.as_ref().filter(|_| is_missing) else { return Ok(Vec::new()) };
    let workflows = checks::jobless_workflows(workers.github, head)?;
    let described = workflows.iter().map(|it| match it.conclusion.as_deref() {
        Some("action_required") => format!("the workflow {} awaits approval on GitHub", it.display_name()),
        Some("failure" | "startup_failure") => {
            format!("the workflow {} could not start, so its file may be invalid", it.display_name())
        }
        Some(_) | None => format!("the workflow {} ended without starting a job", it.display_name()),
    });
    Ok(described.collect())
}

pub fn read_feedback(workers: &RigWorkers, job: &Job) -> Result<Feedback> {
    let is_for_an_agent = workers.rig.settings.auto_address;
    let (github, pull) = (workers.github, number(job)?);
    Ok(github.polling(|| Feedback::read(github, job.worker.issue, pull, &job.work, is_for_an_agent))?)
}

/// The record of a pull request that is about to join the merge queue.
pub fn new_queue_entry(workers: &RigWorkers, job: &Job) -> Result<QueueEntry> {
    Ok(QueueEntry {
        earlier_removals: workers.github.queue_removals(number(job)?)?.len(),
        ..QueueEntry::default()
    })
}

pub fn ask_gate(
    workers: &RigWorkers,
    job: &Job,
    ask: fn(&MergeAttempt) -> Result<GateVerdict>,
) -> Result<GateVerdict> {
    let RigWorkers { context, rig, github, .. } = workers;
    let by = job.address();
    let head = Some(job.work.head.as_deref().unwrap_or_default());
    let rig = *rig;
    let number = number(job)?;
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

pub fn number(job: &Job) -> Result<u32> {
    job.worker.pr.context("it has no pull request")
}
