//! The patrol's pass over a rig's workers: each is looked at and moved on until it has to wait.

use anyhow::Result;

use super::rig_workers::Crew;
use super::{consent, feedback, heavy, pull, remote, steps, worktree};
use crate::address::session_of;
use crate::agent::model::assignment::{self, Assignment};
use crate::github;
use crate::github::issues::Issue;
use crate::os::disk;
use crate::store::Unreadable;
use crate::store::workers::Status;
use crate::worker::git::history;
use crate::worker::model::job::{self, Job};
use crate::worker::model::machine::Event;
use crate::worker::model::progress::Progress;
use crate::worker::model::remarks;
use crate::worker::model::remote_step::Errand;
use crate::worker::model::step_kind::Duty;
use crate::worker::model::work::Wait;
use crate::worker::step::{cleanup, time_limit};

/// More than there are statuses on the way from CI to a merge.
const STEPS_IN_A_PASS: usize = 10;
/// Trouble that is not GitHub being down fails a worker once it has lasted this many looks.
const ERRORS_ALLOWED: u32 = 10;

/// With `only_news`, a worker that waits on GitHub is left for the next round.
pub fn advance(crew: &Crew, only_news: bool) -> Result<()> {
    let mut outcomes = Vec::new();
    for listed in crew.jobs()?.iter().filter(|job| !job.is_settled()) {
        // A worker with a record that cannot be read is left as it is.
        let Some(has_news) = has_news(crew, listed).map(Some).or_else(Unreadable::pass_over)? else {
            continue;
        };
        // One worker's trouble must not hold up the others.
        if let Some((_lock, job)) = Job::try_hold(crew.context, crew.rig.name, listed.worker.issue)?
            .filter(|_| has_news || !only_news)
        {
            outcomes.push(advance_one(crew, job).map_err(|error| error.context(listed.name())));
        }
    }
    outcomes.into_iter().collect()
}

fn has_news(crew: &Crew, job: &Job) -> Result<bool> {
    let assignment = crew.context.store.get::<Assignment>(&job.address())?;
    let errand = crew.context.store.get::<Errand>(&job.address())?;
    Ok(job.worker.status == Status::Claimed
        || job.worker.status.is_final()
        || assignment.is_some_and(|it| it.outcome.is_some())
        || errand.is_some_and(|it| it.is_over()))
}

fn advance_one(crew: &Crew, mut job: Job) -> Result<()> {
    let context = crew.context;
    for _ in 0..STEPS_IN_A_PASS {
        if job.worker.status.is_final() || job::is_halted(crew.context)? {
            break;
        }
        let stored = job.clone();
        let progress = match look_at(crew, &mut job) {
            Ok(progress) => {
                job.work.in_status.errors_in_a_row = 0;
                progress
            }
            Err(error) if error.is::<Unreadable>() => Progress::Wait(Some(Wait::on(error.to_string()))),
            Err(error) if assignment::open(context, &job.address())?.is_some() => {
                match time_limit::keep(context, crew.rig, &mut job)? {
                    Progress::Wait(_) => after_error(&mut job, &error),
                    over => over,
                }
            }
            Err(error) => after_error(&mut job, &error),
        };
        match progress {
            Progress::Event(event) => {
                job.apply(context, &event)?;
                if needs_time(&event) {
                    break;
                }
            }
            Progress::Wait(wait) => {
                job.note_wait(context, wait)?;
                if job != stored {
                    job.save(context)?;
                }
                break;
            }
        }
    }
    if job::is_halted(crew.context)? {
        return Ok(());
    }
    if job.worker.status.is_final() && !job.work.in_status.is_tidied {
        remote::drop_transfers(crew, &job);
        cleanup::tidy_up(context, &mut job)?;
    }
    tell_github(crew, &mut job)
}

fn look_at(crew: &Crew, job: &mut Job) -> Result<Progress> {
    if job.work.repo_key != crew.rig.repo_key() {
        return Ok(Progress::Event(Event::Withdrawn("its rig now names another repository".into())));
    }
    let issue = match wanted_issue(crew, job)? {
        Ok(issue) => issue,
        Err(event) => return Ok(Progress::Event(event)),
    };
    if crew.rig.settings.worker().is_none() {
        let why = "its rig has no path or no worker table any more; put that back, or cancel it".into();
        return Ok(Progress::Wait(Some(Wait { why, needs_person: true })));
    }
    heavy::note_weight(crew, job, &issue)?;
    match job.worker.status {
        Status::Claimed => prepare(crew, job, &issue),
        // Its pull request would bring the old base with it.
        _ if job.work.base != crew.base => {
            let why = format!(
                "its branch was cut from {}, and the base is now {}; put that back, or cancel it, which keeps its work on {}",
                job.work.base,
                crew.base,
                job.branch()
            );
            Ok(Progress::Wait(Some(Wait { why, needs_person: true })))
        }
        Status::Implementing if job.work.feedback.is_none() => steps::attend(crew, job, Duty::Implement),
        Status::Implementing | Status::FixingCi => steps::attend(crew, job, Duty::Fix),
        Status::ResolvingConflict => steps::attend(crew, job, Duty::Resolve),
        Status::InReview => steps::attend(crew, job, Duty::Review),
        Status::InAddress => steps::attend(crew, job, Duty::Address),
        Status::Verifying => steps::attend(crew, job, Duty::Verify),
        Status::WaitingCi | Status::WaitingReview | Status::WaitingAddress | Status::WaitingMerge => {
            pull::watch_pull(crew, job)
        }
        Status::Merging => pull::merge(crew, job),
        Status::Merged | Status::Failed | Status::Cancelled => Ok(Progress::Wait(None)),
    }
}

/// The inner error is what a person has done instead.
fn wanted_issue(crew: &Crew, job: &mut Job) -> Result<Result<Issue, Event>> {
    let withdrawn = |why: &str| Ok(Err(Event::Withdrawn(why.into())));
    // The issue first: if a merge has closed it, the pull request then shows that.
    let issue = crew.github.issue(job.worker.issue);
    match job.worker.pr.map(|number| crew.github.pull(number)).transpose()? {
        Some(pull) if pull.merged => return Ok(Err(Event::Landed)),
        Some(pull) if pull.state != "open" => return withdrawn("its pull request was closed"),
        Some(_) | None => {}
    }
    let label = &job.work.label;
    match issue {
        Err(github::Error::Refused { status: 301 | 410, .. }) => withdrawn("its issue was deleted or moved"),
        Err(error) => Err(error.into()),
        Ok(issue) if issue.number != job.worker.issue => withdrawn("its issue was moved"),
        Ok(issue) if issue.state != "open" => withdrawn("its issue was closed"),
        Ok(issue) if !issue.has_label(label) && !issue.has_label(crew.rig.settings.label()) => {
            withdrawn(&format!("its issue no longer has the label {label}"))
        }
        Ok(issue) => Ok(Ok(issue)),
    }
}

/// The issue is written down once, so that its author cannot change the task afterwards.
fn prepare(crew: &Crew, job: &mut Job, issue: &Issue) -> Result<Progress> {
    let session = session_of(&job.address());
    if let Some(agent) =
        crew.context.config.agents.keys().find(|it| session_of(it).eq_ignore_ascii_case(&session))
    {
        return Ok(Progress::Event(Event::Failure(format!(
            "the agent {agent} has the session that it needs"
        ))));
    }
    if let Some(why) = consent::objection(crew.github, issue, &[&job.work.label, crew.rig.settings.label()])?
    {
        return Ok(Progress::Event(Event::Failure(why)));
    }
    let text = feedback::issue_as_text(crew.github, issue)?;
    disk::write_durably(&job.places(&crew.context.town).issue_file, text.as_bytes())?;
    let clone = crew.open_clone()?;
    clone.fetch(&crew.base)?;
    let own = clone.git.commit_at(&format!("refs/heads/{}", job.branch()))?;
    if job.work.base.is_empty() || own.or(worktree::pushed_work(&clone, job)?).is_none() {
        (job.work.base, job.work.base_commits) = (crew.base.clone(), Vec::new());
    }
    // An earlier try's, so that a person who closes it is heeded.
    job.worker.pr = crew.github.open_pull_from(&job.branch())?;
    history::note_base(&worktree::tree_of(crew, job)?, &clone.base_tip(&crew.base)?, &mut job.work)?;
    Ok(Progress::Event(Event::Prepared))
}

/// What GitHub refuses for good is dropped: the overseer has been told by other means.
fn tell_github(crew: &Crew, job: &mut Job) -> Result<()> {
    let stored = job.clone();
    let is_same_repository = job.work.repo_key == crew.rig.repo_key();
    let is_done = |outcome: github::Result<()>| !outcome.is_err_and(|error| error.may_pass());
    job.work
        .unposted
        .retain(|remark| is_same_repository && !is_done(remarks::post_once(crew.github, remark)));
    job.work.in_status.must_close_issue = stored.work.in_status.must_close_issue
        && is_same_repository
        && !is_done(close_issue(crew, job.worker.issue));
    if *job == stored { Ok(()) } else { job.save(crew.context) }
}

/// GitHub closes it only on a merge into the default branch.
fn close_issue(crew: &Crew, number: u32) -> github::Result<()> {
    if crew.github.repository()?.default_branch == crew.base {
        Ok(())
    } else {
        crew.github.close_issue(number)
    }
}

/// GitHub would have nothing new to say a moment later.
fn needs_time(event: &Event) -> bool {
    matches!(
        event,
        Event::Published | Event::Updated | Event::CiRestarted | Event::GateClosed | Event::Declined(_)
    )
}

fn after_error(job: &mut Job, error: &anyhow::Error) -> Progress {
    let (errors, why) = (&mut job.work.in_status.errors_in_a_row, format!("{error:#}"));
    *errors += u32::from(!error.downcast_ref::<github::Error>().is_some_and(github::Error::may_pass));
    if *errors >= ERRORS_ALLOWED {
        Progress::Event(Event::Failure(why))
    } else {
        Progress::Wait(Some(Wait::on(why)))
    }
}
