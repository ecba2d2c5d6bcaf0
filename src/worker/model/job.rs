//! One worker as it is stored, and `Job::apply`, the only way to change its status.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, Result};
use serde_json::json;

use super::machine::{self, Transition, WorkerEvent};
use super::work::{StatusData, Wait, Work};
use super::{comments, remote_step};
use crate::address::{self, DAEMON, DEACON};
use crate::agent::model::assignment::Assignment;
use crate::agent::model::record::{Intent, Record};
use crate::context::Context;
use crate::notify::topic::AlertTopic;
use crate::notify::{self, Alert};
use crate::os::clock;
use crate::os::git::recorder::GitRecorder;
use crate::rig::Rig;
use crate::store::Unreadable;
use crate::store::escalations::EscalationDraft;
use crate::store::workers::{Worker, WorkerStatus};
use crate::text;
use crate::town::Town;
use crate::town::lock::Lock;
use crate::town::pause::PauseScope;

/// A worker with everything that is stored about it.
#[derive(Clone, PartialEq)]
pub struct Job {
    /// The worker's row in the `workers` table.
    pub worker: Worker,
    /// The rest of the worker's state.
    pub work: Work,
}

/// The right to change a worker and its worktree. The lock cannot be taken while a git command that an earlier holder
/// started is still running.
pub struct JobLock {
    _recorder: GitRecorder,
    _lock: Lock,
}

/// The paths of one worker's files.
pub struct WorkerPaths {
    /// The folder that contains all the others.
    pub folder: PathBuf,
    /// The git worktree.
    pub tree: PathBuf,
    /// The reviewer's throw-away copy of the worktree.
    pub review: PathBuf,
    /// A throw-away worktree, for a trial of the base or of a rebase.
    pub scratch: PathBuf,
    /// The issue's text, for the agent to read.
    pub issue_file: PathBuf,
    /// The failure output or the comments that the current step is about.
    pub feedback_file: PathBuf,
    /// The git bundle that a fleet's host needs for the current step.
    pub bundle_file: PathBuf,
}

impl WorkerPaths {
    pub fn of(town: &Town, rig: &str, issue: u32) -> WorkerPaths {
        let folder = town.worker_folder(rig, issue);
        let [tree, review, scratch, issue_file, feedback_file, bundle_file] =
            ["tree", "review", "scratch", "issue.md", "feedback.md", "step.bundle"]
                .map(|name| folder.join(name));
        WorkerPaths { folder, tree, review, scratch, issue_file, feedback_file, bundle_file }
    }
}

impl Job {
    pub fn load(context: &Context, rig: &str, issue: u32) -> Result<Option<Job>> {
        context.store.worker(rig, issue)?.map(|worker| Job::of(context, worker)).transpose()
    }

    /// Loads the rest of the state that belongs to the row `worker`.
    pub fn of(context: &Context, worker: Worker) -> Result<Job> {
        Ok(Job {
            work: context.store.get_or_default(&address::of_worker(&worker.rig, worker.issue))?,
            worker,
        })
    }

    /// Every worker whose records can be read.
    pub fn all(context: &Context) -> Result<Vec<Job>> {
        Job::all_where(context, |_| true)
    }

    /// The workers that `is_wanted` accepts and whose records can be read.
    pub fn all_where(context: &Context, is_wanted: impl FnMut(&Worker) -> bool) -> Result<Vec<Job>> {
        let workers = context.store.workers()?.into_iter().filter(is_wanted);
        let load =
            |worker| Job::of(context, worker).map(Some).or_else(Unreadable::skip_unreadable).transpose();
        workers.filter_map(load).collect()
    }

    /// Takes the worker's lock, or returns `None` if it is still busy after `patience`. Code that changes a worker must
    /// hold the lock, and must load the worker after taking it.
    pub fn lock(town: &Town, rig: &str, issue: u32, patience: Duration) -> Result<Option<JobLock>> {
        let Some(_lock) = town.try_lock(&format!("worker.{rig}.{issue}"), patience)? else { return Ok(None) };
        let recorder = GitRecorder::take_over(Job::git_record(town, rig, issue), patience);
        Ok(recorder.map(|_recorder| JobLock { _recorder, _lock }))
    }

    /// The file that names the git command which is running for this worker.
    pub fn git_record(town: &Town, rig: &str, issue: u32) -> PathBuf {
        town.lock_file(&format!("worker.{rig}.{issue}.git"))
    }

    /// Locks the worker without waiting, and loads it. Returns `None` if it is already locked or does not exist.
    pub fn try_lock_and_load(context: &Context, rig: &str, issue: u32) -> Result<Option<(JobLock, Job)>> {
        let Some(lock) = Job::lock(&context.town, rig, issue, Duration::ZERO)? else { return Ok(None) };
        Ok(Job::load(context, rig, issue)?.map(|job| (lock, job)))
    }

    /// The name that people see, like `shop#12`.
    pub fn name(&self) -> String {
        format!("{}#{}", self.worker.rig, self.worker.issue)
    }

    /// The address of the worker's agent, like `shop/12`.
    pub fn address(&self) -> String {
        address::of_worker(&self.worker.rig, self.worker.issue)
    }

    /// The name of the worker's branch, which contains none of the issue's text.
    pub fn branch(&self) -> String {
        format!("gt/issue-{}", self.worker.issue)
    }

    /// The paths of the worker's files.
    pub fn file_paths(&self, town: &Town) -> WorkerPaths {
        WorkerPaths::of(town, &self.worker.rig, self.worker.issue)
    }

    /// The URL of the worker's pull request, or of its issue if it has no pull request.
    pub fn link(&self, context: &Context) -> Option<String> {
        let rig = Rig::named(&context.config, &self.worker.rig)?;
        let Worker { issue, pr, .. } = &self.worker;
        Some(pr.map_or_else(|| format!("{}/issues/{issue}", rig.page()), |number| rig.pull_page(number)))
    }

    /// Whether the worker has ended and nothing is left to do for it, on this machine or on GitHub.
    pub fn is_settled(&self) -> bool {
        let StatusData { is_cleaned_up, must_close_issue, .. } = self.work.in_status;
        self.worker.status.is_final()
            && is_cleaned_up
            && !must_close_issue
            && self.work.unposted.is_empty()
            && self.work.queue_entry.is_none()
    }

    pub fn save(&self, context: &Context) -> Result<()> {
        let store = &context.store;
        store.atomically(|| {
            store.put_worker(&self.worker)?;
            store.put(&self.address(), &self.work)?;
            AlertTopic { title: self.work.title.clone(), link: self.link(context) }
                .save(store, &self.address())
        })
    }

    /// Moves the worker to the status that `event` leads to, and ends its current step. Any other changes in `self` are
    /// stored in the same write.
    pub fn apply(&mut self, context: &Context, event: &WorkerEvent) -> Result<()> {
        let store = &context.store;
        let from = self.worker.status;
        let limit =
            Rig::named(&context.config, &self.worker.rig).map_or(0, |rig| rig.settings.max_attempts());
        let Transition { status, attempts, reason } = machine::next(from, event, &self.work.attempts, limit)
            .with_context(|| format!("{} is {from}, where {event:?} cannot happen", self.name()))?;
        let mut after = self.clone();
        match event {
            WorkerEvent::Retried => {
                after.work = after.work.for_retry();
                after.worker.pr = None;
            }
            WorkerEvent::Reopened => {
                after.work = after.work.for_reopening();
                after.worker.pr = None;
            }
            WorkerEvent::Landed | WorkerEvent::Dequeued => after.work.queue_entry = None,
            WorkerEvent::Returned(_) => after.work.was_returned = true,
            _ => {}
        }
        let is_returned = matches!(event, WorkerEvent::Returned(_));
        after.worker.status = status;
        after.worker.since = clock::now();
        after.worker.reason =
            matches!(status, WorkerStatus::Failed | WorkerStatus::Cancelled).then(|| reason.clone());
        after.work.attempts = attempts;
        after.work.in_status = StatusData {
            is_next: *event == WorkerEvent::Updated,
            must_close_issue: status == WorkerStatus::Merged,
            is_released: is_returned,
            is_returned,
            ..StatusData::default()
        };
        if status == WorkerStatus::Failed && !is_returned && !after.work.repo_key.is_empty() {
            after.work.unposted.push(comments::on_failure(&context.town, &after, &reason));
        }
        store.durably(|| {
            after.save(context)?;
            store.delete::<Assignment>(&after.address())?;
            remote_step::withdraw(store, &after.address())?;
            notify::resolve(context, &after.waiting_condition())?;
            after.record_status(context, Some(from), &reason)
        })?;
        *self = after;
        if context.config.settings.fleet.is_some() {
            context.town.fleet_pipe().wake();
        }
        Ok(())
    }

    /// Records `user`'s approval of the branch's tip, which must have been verified.
    pub fn approve(&mut self, context: &Context, rig: Rig, user: &str) -> Result<()> {
        let head = self.work.head.clone().context("it has pushed nothing")?;
        // If comments are left to a person, their approval is the answer to them.
        if !rig.settings.auto_address {
            self.work.addressed.append(&mut self.work.being_addressed);
        }
        self.work.approved = Some(head.clone());
        self.work.queue_hold = None;
        let Worker { issue, pr, .. } = self.worker;
        let details = json!({ "rig": rig.name, "issue": issue, "pr": pr, "head": head, "user": user });
        let line = format!("{user} approved {} at {}", self.name(), text::short_sha(&head));
        context.store.durably(|| {
            self.save(context)?;
            context.store.record_with("worker.approved", Some(&self.address()), &line, details)
        })
    }

    /// Records a `worker.status` event for the current status. `from` is `None` for a new worker.
    pub fn record_status(&self, context: &Context, from: Option<WorkerStatus>, reason: &str) -> Result<()> {
        let Worker { rig, issue, status, pr, .. } = &self.worker;
        let details = json!({ "rig": rig, "issue": issue, "from": from, "to": status, "pr": pr });
        let line = format!("{} is {status}: {reason}", self.name());
        context.store.record_with("worker.status", Some(&self.address()), &line, details)
    }

    /// Sets what the worker is waiting for. A wait for a person raises an alert only when two polls in a row have found
    /// it, because GitHub's answers lag.
    pub fn set_wait(&mut self, context: &Context, wait: Option<Wait>) -> Result<()> {
        let before = std::mem::replace(&mut self.work.in_status.wait, wait);
        match &self.work.in_status.wait {
            Some(wait @ Wait { why, needs_person: true }) if before.as_ref() == Some(wait) => {
                let title = format!("the worker on {} waits for you", self.name());
                self.alert(context, Some(self.waiting_condition()), title, format!("{why}."))
            }
            // The alert stays open, because the wait may differ only through one failed poll.
            Some(_) => Ok(()),
            None => notify::resolve(context, &self.waiting_condition()),
        }
    }

    /// Raises a high-severity alert about this worker, with a link to it on GitHub.
    pub fn alert(
        &self,
        context: &Context,
        condition: Option<String>,
        title: String,
        advice: String,
    ) -> Result<()> {
        let address = self.address();
        let alert = Alert { condition, agent: Some(&address), title, advice };
        let draft = EscalationDraft { link: self.link(context), ..alert.into_draft() };
        notify::raise(context, DAEMON, &draft).map(drop)
    }

    /// The condition of the alert that says that the worker waits for a person.
    pub fn waiting_condition(&self) -> String {
        format!("worker-waits:{}", self.name())
    }
}

/// Whether the town is down or paused, or the Deacon is paused. Callers check this before every step, since a pass over
/// the workers can take minutes.
pub fn is_halted(Context { town, store, .. }: &Context) -> Result<bool> {
    let is_down = store.get_or_default::<Record>(DEACON)?.intent == Intent::Down;
    Ok(is_down || town.is_paused(PauseScope::Town) || town.is_paused(PauseScope::Deacon))
}

pub fn jobs_of(context: &Context, rig: Rig) -> Result<Vec<Job>> {
    Job::all_where(context, |worker| worker.rig == rig.name)
}

/// Whether anything is left to do for one of the rig's workers.
pub fn has_unfinished(context: &Context, rig: Rig) -> Result<bool> {
    Ok(!jobs_of(context, rig)?.iter().all(Job::is_settled))
}
