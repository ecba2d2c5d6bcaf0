//! The patrol's pass over a rig's workers: each one is polled, and advanced until it has to wait.

use std::time::Duration;

use anyhow::Result;

use super::consent::{self, Consent};
use super::rig_workers::RigWorkers;
use super::{
    base_trial, checkout, comment_commands, feedback, handovers, heavy, merging, publish, pull, steps,
};
use crate::address::session_of;
use crate::agent::model::assignment::{self, Assignment};
use crate::github;
use crate::github::issues::Issue;
use crate::os::{clock, disk};
use crate::rig::fault::{Fault, Trouble};
use crate::store::Unreadable;
use crate::store::workers::WorkerStatus;
use crate::worker::git::{history, lfs};
use crate::worker::model::comments;
use crate::worker::model::job::{self, Job};
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::remote_step::RemoteStep;
use crate::worker::model::step_kind::StepKind;
use crate::worker::model::work::Wait;
use crate::worker::step::{cleanup, time_limit};

/// The most times that one worker is polled in a pass. This is more than the number of statuses between CI and a merge.
const POLLS_IN_A_PASS: usize = 10;
/// The number of failed polls in a row at which a worker fails. An outage or a fault of the set-up does not count.
const ERRORS_ALLOWED: u32 = 10;
/// How long an outage may hold a worker up before a person is told.
const OUTAGE_TOLD_AFTER: Duration = Duration::from_secs(30 * 60);

/// Advances each of the rig's workers as far as it can go. With `only_news`, a worker that is waiting on GitHub is left
/// for the next cycle.
pub fn advance(workers: &RigWorkers, only_news: bool) -> Result<()> {
    let mut outcomes = Vec::new();
    for listed in workers.jobs()?.iter().filter(|job| !job.is_settled()) {
        // A worker with a record that cannot be read is left as it is.
        let Some(has_news) = has_news(workers, listed).map(Some).or_else(Unreadable::skip_unreadable)? else {
            continue;
        };
        // One worker's error must not hold up the others.
        if let Some((_lock, job)) =
            Job::try_lock_and_load(workers.context, workers.rig.name, listed.worker.issue)?
                .filter(|_| has_news || !only_news)
        {
            outcomes.push(advance_one(workers, job).map_err(|error| error.context(listed.name())));
        }
    }
    outcomes.into_iter().collect()
}

/// Whether the worker has just been claimed, has ended, or has a step that has ended.
fn has_news(workers: &RigWorkers, job: &Job) -> Result<bool> {
    let assignment = workers.context.store.get::<Assignment>(&job.address())?;
    let remote_step = workers.context.store.get::<RemoteStep>(&job.address())?;
    Ok(job.worker.status == WorkerStatus::Claimed
        || job.worker.status.is_final()
        || assignment.is_some_and(|it| it.outcome.is_some())
        || remote_step.is_some_and(|it| it.is_over()))
}

fn advance_one(workers: &RigWorkers, mut job: Job) -> Result<()> {
    let context = workers.context;
    for _ in 0..POLLS_IN_A_PASS {
        if job.worker.status.is_final() || job::is_halted(workers.context)? {
            break;
        }
        let stored = job.clone();
        let progress = match poll(workers, &mut job) {
            Ok(progress) => {
                job.work.in_status.errors_in_a_row = 0;
                progress
            }
            Err(error) if error.is::<Unreadable>() => Progress::Wait(Some(Wait::on(error.to_string()))),
            Err(error) if assignment::open(context, &job.address())?.is_some() => {
                match time_limit::enforce(context, workers.rig, &mut job)? {
                    Progress::Wait(_) if Fault::of(&error).is_some() => {
                        Progress::Wait(Some(Wait::on(format!("{error:#}"))))
                    }
                    Progress::Wait(_) => after_error(&mut job, &error),
                    timed_out => timed_out,
                }
            }
            Err(error) => after_error(&mut job, &error),
        };
        match progress {
            Progress::Event(event) => {
                job.apply(context, &event)?;
                if ends_pass(&event) {
                    break;
                }
            }
            Progress::Wait(wait) => {
                job.set_wait(context, wait)?;
                if job != stored {
                    job.save(context)?;
                }
                break;
            }
        }
    }
    if job::is_halted(workers.context)? {
        return Ok(());
    }
    if job.worker.status.is_final() && !job.work.in_status.is_cleaned_up {
        handovers::forget_if_merged(workers, &job);
        cleanup::clean_up(context, &mut job)?;
        publish::update_cost(workers, &job);
    }
    send_pending_writes(workers, &mut job)
}

/// Checks once on the worker, and lets it go on unless people have withdrawn it or it is waiting out a fault.
fn poll(workers: &RigWorkers, job: &mut Job) -> Result<Progress> {
    if job.work.repo_key != workers.rig.repo_key() {
        return Ok(Progress::Event(WorkerEvent::Withdrawn("its rig now names another repository".into())));
    }
    let issue = match check_issue(workers, job)? {
        IssueCheck::Wanted(issue) => issue,
        IssueCheck::Ended(event) => return Ok(Progress::Event(event)),
    };
    if workers.rig.settings.worker().is_none() {
        let why =
            "its rig no longer has a path or a worker table in town.toml; restore that, or cancel the worker";
        return Ok(Progress::Wait(Some(Wait::for_person(why))));
    }
    if let Some(event) = comment_commands::obey(workers, job)? {
        return Ok(Progress::Event(event));
    }
    let context = workers.context;
    let cycle = context.config.settings.deacon.cycle;
    let running = || assignment::open(context, &job.address());
    if let Some(trouble) = &job.work.in_status.trouble
        && !trouble.is_retry_due(cycle, clock::now())
        && running()?.is_none()
    {
        return Ok(wait_out(trouble));
    }
    heavy::classify(workers, job, &issue)?;
    let progress = act(workers, job, &issue)?;
    // A trouble is not over while a setup or a verification is still finding that out.
    let is_retrying = assignment::open(context, &job.address())?.is_some_and(|it| it.prompt.is_none());
    job.work.in_status.trouble.take_if(|_| !is_retrying);
    Ok(match (&job.work.in_status.trouble, progress) {
        (Some(trouble), Progress::Wait(None)) => wait_out(trouble),
        (_, progress) => progress,
    })
}

/// Does what the worker's status calls for.
fn act(workers: &RigWorkers, job: &mut Job, issue: &Issue) -> Result<Progress> {
    match job.worker.status {
        WorkerStatus::Claimed => prepare(workers, job, issue),
        // The rig's base changed after this branch was cut. Merging it would carry the old base's commits into the new
        // one.
        _ if job.work.base != workers.base => {
            let why = format!(
                "its branch was cut from {}, and the base is now {}; change the base back, or cancel the worker, \
                 which keeps its work on {}",
                job.work.base,
                workers.base,
                job.branch()
            );
            Ok(Progress::Wait(Some(Wait::for_person(why))))
        }
        WorkerStatus::Implementing if job.work.feedback.is_none() => {
            steps::run_step(workers, job, StepKind::Implement)
        }
        WorkerStatus::Implementing | WorkerStatus::FixingCi => steps::run_step(workers, job, StepKind::Fix),
        WorkerStatus::ResolvingConflict => steps::run_step(workers, job, StepKind::Resolve),
        WorkerStatus::InReview => steps::run_step(workers, job, StepKind::Review),
        WorkerStatus::InAddress => steps::run_step(workers, job, StepKind::Address),
        WorkerStatus::Verifying => steps::run_step(workers, job, StepKind::Verify),
        WorkerStatus::WaitingCi
        | WorkerStatus::WaitingReview
        | WorkerStatus::WaitingAddress
        | WorkerStatus::WaitingMerge => workers.github.polling(|| pull::watch_pull(workers, job)),
        WorkerStatus::Merging => merging::merge(workers, job),
        WorkerStatus::Merged | WorkerStatus::Failed | WorkerStatus::Cancelled => Ok(Progress::Wait(None)),
    }
}

/// Whether a worker's issue still needs the worker.
enum IssueCheck {
    Wanted(Issue),
    /// The pull request was merged, or a person withdrew the work. The event says which.
    Ended(WorkerEvent),
}

/// Reads the worker's issue and pull request, to find out whether the work is still wanted.
fn check_issue(workers: &RigWorkers, job: &mut Job) -> Result<IssueCheck> {
    let withdrawn = |why: &str| Ok(IssueCheck::Ended(WorkerEvent::Withdrawn(why.into())));
    // The issue is read first. If a merge has closed it, the pull request that is read next shows that merge.
    let issue = workers.github.issue(job.worker.issue);
    match job.worker.pr.map(|number| workers.github.pull(number)).transpose()? {
        Some(pull) if pull.merged => {
            if job.work.queue_entry.is_some() {
                merging::record_merge_by_queue(workers, job, pull.merge_commit_sha.as_deref())?;
            }
            return Ok(IssueCheck::Ended(WorkerEvent::Landed));
        }
        Some(pull) if pull.state != "open" => return withdrawn("its pull request was closed"),
        Some(_) | None => {}
    }
    let label = &job.work.label;
    match issue {
        Err(github::Error::Refused { status: 301 | 410, .. }) => withdrawn("its issue was deleted or moved"),
        Err(error) => Err(error.into()),
        Ok(issue) if issue.number != job.worker.issue => withdrawn("its issue was moved"),
        Ok(issue) if issue.state != "open" => withdrawn("its issue was closed"),
        Ok(issue) if !issue.has_label(label) && !issue.has_label(workers.rig.settings.label()) => {
            withdrawn(&format!("its issue no longer has the label {label}"))
        }
        Ok(issue) => Ok(IssueCheck::Wanted(issue)),
    }
}

/// Gets a claimed worker ready: checks consent, writes the issue to its file and creates the worktree. The issue is
/// written only once, so that its author cannot change the task afterwards.
fn prepare(workers: &RigWorkers, job: &mut Job, issue: &Issue) -> Result<Progress> {
    let session = session_of(&job.address());
    if let Some(agent) =
        workers.context.config.agents.keys().find(|it| session_of(it).eq_ignore_ascii_case(&session))
    {
        return Ok(Progress::Event(WorkerEvent::Failure(format!(
            "the agent {agent} has the tmux session name that this worker needs; rename that agent"
        ))));
    }
    if let Some(wait) = handovers::wait_for_recalled_host(workers, job)? {
        return Ok(Progress::Wait(Some(wait)));
    }
    if let Consent::Missing(why) =
        consent::check(workers.github, issue, &[&job.work.label, workers.rig.settings.label()])?
    {
        return Ok(Progress::Event(WorkerEvent::Failure(why)));
    }
    let feedback::IssueText { text, comment_keys } = feedback::issue_as_text(workers.github, issue)?;
    job.work.addressed.extend(comment_keys);
    disk::write_durably(&job.file_paths(&workers.context.town).issue_file, text.as_bytes())?;
    let clone = workers.open_clone()?;
    clone.fetch(&workers.base)?;
    if job.work.base.is_empty() {
        checkout::move_foreign_branch(workers, &clone, job)?;
    }
    handovers::restore_branch(workers, &clone, job)?;
    let own = clone.git.commit_at(&format!("refs/heads/{}", job.branch()))?;
    if job.work.base.is_empty() || own.or(checkout::pushed_work(&clone, job)?).is_none() {
        job.work.base = workers.base.clone();
        job.work.base_commits = Vec::new();
    }
    // The worker takes over the pull request of an earlier attempt, so that it notices if a person closes that.
    job.worker.pr = workers.github.open_pull_from(&job.branch())?;
    let tip = clone.base_tip(&workers.base)?;
    match lfs::require(&clone.git, Some(&tip)).and_then(|_| checkout::open(workers, job)) {
        Ok(tree) => {
            history::record_base(&tree, &tip, &mut job.work).map(|()| Progress::Event(WorkerEvent::Prepared))
        }
        Err(error) => match Fault::of_rig(&error.context("no worktree can be made")) {
            fault @ Fault::Setup(_) if !job.work.was_returned => {
                let why = fault.to_string();
                base_trial::demand(workers, fault).map(|()| Progress::Event(WorkerEvent::Returned(why)))
            }
            fault => Err(fault.into()),
        },
    }
}

/// Takes the worker's pull request out of the merge queue, posts its comments and closes its issue, as far as each is
/// due. A write that GitHub refuses permanently is dropped, because the user has been told by other means.
fn send_pending_writes(workers: &RigWorkers, job: &mut Job) -> Result<()> {
    let stored = job.clone();
    let is_same_repository = job.work.repo_key == workers.rig.repo_key();
    if !is_same_repository {
        job.work.queue_entry = None;
    } else if job.work.queue_entry.is_some() && job.worker.status != WorkerStatus::Merging {
        merging::leave_queue(workers, job)?;
    }
    let is_done = |outcome: github::Result<()>| !outcome.is_err_and(|error| error.is_transient());
    job.work
        .unposted
        .retain(|comment| is_same_repository && !is_done(comments::post_once(workers.github, comment)));
    job.work.in_status.must_close_issue = stored.work.in_status.must_close_issue
        && is_same_repository
        && !is_done(close_issue(workers, job.worker.issue));
    if *job == stored { Ok(()) } else { job.save(workers.context) }
}

/// Closes the issue unless GitHub does so itself, which it does only on a merge into the default branch.
fn close_issue(workers: &RigWorkers, number: u32) -> github::Result<()> {
    if workers.github.repository()?.default_branch == workers.base {
        Ok(())
    } else {
        workers.github.close_issue(number)
    }
}

/// Whether the worker's pass ends after `event`, because GitHub would have nothing new to say a moment later.
fn ends_pass(event: &WorkerEvent) -> bool {
    matches!(
        event,
        WorkerEvent::Published
            | WorkerEvent::Revised
            | WorkerEvent::Updated
            | WorkerEvent::CiRestarted
            | WorkerEvent::GateClosed
            | WorkerEvent::Declined(_)
    )
}

/// Makes the worker wait out an outage or a fault of the set-up. Any other error is counted, and fails the worker if
/// there have been too many in a row.
fn after_error(job: &mut Job, error: &anyhow::Error) -> Progress {
    let in_status = &mut job.work.in_status;
    in_status.trouble =
        Fault::of(error).map(|fault| Trouble::after(in_status.trouble.as_ref(), fault, clock::now()));
    if let Some(trouble) = &in_status.trouble {
        return wait_out(trouble);
    }
    in_status.errors_in_a_row += 1;
    let why = format!("{error:#}");
    if in_status.errors_in_a_row >= ERRORS_ALLOWED {
        Progress::Event(WorkerEvent::Failure(why))
    } else {
        Progress::Wait(Some(Wait::on(why)))
    }
}

/// The wait of a worker that is in trouble. A fault of the set-up raises the rig's alert, and not the worker's.
fn wait_out(Trouble { fault, since, .. }: &Trouble) -> Progress {
    let needs_person = fault.is_outage() && clock::now().since(*since) >= OUTAGE_TOLD_AFTER;
    Progress::Wait(Some(Wait { why: fault.to_string(), needs_person }))
}
