//! One host's attempt at a worker's step: check out, run the agent, verify, push and clean up.
//!
//! The agent and the verification are ordinary assignments, so the host's own daemon and Deacon supervise them. Each
//! stage is stored, so a host that is restarted continues where it was.

pub mod checkout;

use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use self::checkout::{KeptFiles, PushedWork};
use crate::agent::model::assignment::{Assignment, StepOutcome};
use crate::agent::model::conversation::Conversation;
use crate::agent::observe::usage::ResourceUsage;
use crate::context::Context;
use crate::notify::topic::AlertTopic;
use crate::notify::{self, Alert};
use crate::os::clock;
use crate::os::git::recorder::GitRecorder;
use crate::rig::Rig;
use crate::store::Document;
use crate::store::workers::{Worker, WorkerStatus};
use crate::town::pause::PauseScope;
use crate::worker::model::comments;
use crate::worker::model::job::Job;
use crate::worker::model::machine::WorkerEvent;
use crate::worker::model::progress::Progress;
use crate::worker::model::remote_step::{AttemptEnding, AttemptReport, StepTask};
use crate::worker::model::step_kind::StepKind;
use crate::worker::model::work::Work;
use crate::worker::step::assign::{self, StepEnd};
use crate::worker::step::{cleanup, own_run, time_limit};
use crate::{address, text};

/// How long to wait for a git command that an earlier run left behind. This is longer than that command's time limit.
const EARLIER_GIT_TIMEOUT: Duration = Duration::from_secs(15 * 60);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How often the config is reloaded and the step's time limit is checked.
const CHECK_TIME_LIMIT_EVERY: Duration = Duration::from_secs(1);
const RETRY_PUSH_FOR: Duration = Duration::from_secs(4 * 60);
/// How long a push is still retried once the job is recalled. This fits in the time that a drain allows for giving jobs
/// back.
const RETRY_PUSH_AFTER_RECALL_FOR: Duration = Duration::from_secs(10);

/// A job that this host has been granted, and how far it has got. It is stored under its fence.
#[derive(Clone, Serialize, Deserialize)]
pub struct HostAttempt {
    /// The number that the town gave this attempt. A report counts only if it has the step's current fence.
    pub fence: u64,
    pub task: StepTask,
    /// The reply subject of the job's queue message. The host publishes there to tell NATS that it is still working.
    #[serde(rename = "receipt")]
    pub ack_subject: String,
    pub stage: AttemptStage,
}

impl Document for HostAttempt {
    const KIND: &'static str = "stint";
}

/// The stages of an attempt, in order.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AttemptStage {
    CheckingOut,
    /// The agent is running.
    Working,
    /// The work is being verified. The value is the agent's outcome.
    Verifying(StepOutcome),
    Pushing(AttemptEnding),
    CleaningUp(AttemptReport),
    /// The attempt has ended. It stays stored until NATS has its report.
    Over(AttemptReport),
}

impl HostAttempt {
    /// Returns the worker's address, `RIG/N`.
    pub fn address(&self) -> String {
        address::of_worker(&self.task.rig, self.task.issue)
    }

    pub fn save(&self, context: &Context) -> Result<()> {
        context.store.durably(|| context.store.put(&self.fence.to_string(), self))
    }

    /// Runs the attempt until its stage is `Over`. After an error, such as one from the database, the caller can call
    /// this again to continue. `is_recalled` tells whether the host wants the attempt to stop early.
    pub fn run_to_end(&mut self, mut context: Context, is_recalled: &dyn Fn() -> bool) -> Result<()> {
        let record = Job::git_record(&context.town, &self.task.rig, self.task.issue);
        let _recorder = GitRecorder::take_over(record, EARLIER_GIT_TIMEOUT)
            .context("an earlier git command is still running")?;
        let mut last_time_check = Instant::now();
        loop {
            let next = match self.stage.clone() {
                AttemptStage::Over(_) => return Ok(()),
                AttemptStage::CleaningUp(report) => {
                    self.clean_up(&context).map(|()| Some(AttemptStage::Over(report)))?
                }
                AttemptStage::Pushing(ending) => {
                    Some(AttemptStage::CleaningUp(self.push_and_report(&context, ending, is_recalled)?))
                }
                _ if is_recalled() || context.town.was_taken_down() => {
                    Some(AttemptStage::Pushing(AttemptEnding::GivenBack))
                }
                _ if context.town.is_paused(PauseScope::Town) => None,
                AttemptStage::CheckingOut | AttemptStage::Working | AttemptStage::Verifying(_) => {
                    let is_time_check_due = last_time_check.elapsed() >= CHECK_TIME_LIMIT_EVERY;
                    if is_time_check_due {
                        last_time_check = Instant::now();
                        context = context.refreshed()?;
                    }
                    let fault =
                        |error| Some(AttemptStage::Pushing(AttemptEnding::Fault(format!("{error:#}"))));
                    self.advance(&context, is_time_check_due).unwrap_or_else(fault)
                }
            };
            match next {
                Some(stage) => {
                    self.stage = stage;
                    self.save(&context)?;
                }
                None => std::thread::sleep(POLL_INTERVAL),
            }
        }
    }

    /// Advances the checkout, the agent or the verification. Returns the next stage, or `None` to stay in this one.
    fn advance(&self, context: &Context, is_time_check_due: bool) -> Result<Option<AttemptStage>> {
        let rig = Rig::find(&context.config, &self.task.rig)?;
        let address = self.address();
        let (step_kind, status) = match (&self.stage, self.task.step_kind) {
            (AttemptStage::CheckingOut, _) => {
                self.forget_worker(context)?;
                checkout::create(context, rig, &self.as_job(WorkerStatus::Claimed), &self.task)?;
                let only_verifies = self.task.step_kind == StepKind::Verify;
                return Ok(Some(if only_verifies {
                    AttemptStage::Verifying(StepOutcome::Done(String::new()))
                } else {
                    AttemptStage::Working
                }));
            }
            (AttemptStage::Verifying(_), _) | (_, StepKind::Verify | StepKind::Setup) => {
                (StepKind::Verify, WorkerStatus::Verifying)
            }
            (_, step_kind @ StepKind::Implement) => (step_kind, WorkerStatus::Implementing),
            (_, step_kind @ StepKind::Fix) => (step_kind, WorkerStatus::FixingCi),
            (_, step_kind @ StepKind::Resolve) => (step_kind, WorkerStatus::ResolvingConflict),
            (_, step_kind @ StepKind::Review) => (step_kind, WorkerStatus::InReview),
            (_, step_kind @ StepKind::Address) => (step_kind, WorkerStatus::InAddress),
        };
        let job = Job::load(context, rig.name, self.task.issue)?.filter(|job| job.worker.status == status);
        let assignment = context.store.get::<Assignment>(&address)?;
        let Some((mut job, assignment)) =
            job.zip(assignment).filter(|(job, it)| it.given_for == job.worker.since)
        else {
            assign::clear(context, &address)?;
            let mut job = self.as_job(status);
            job.save(context)?;
            let tree = checkout::tree(context, &job);
            return assign::assign(context, rig, &mut job, &tree, step_kind)
                .and_then(|()| job.save(context))
                .map(|()| None);
        };
        let Some(outcome) = assignment.outcome.clone() else {
            if !is_time_check_due {
                return Ok(None);
            }
            let progress = time_limit::enforce(context, rig, &mut job)?;
            if let Progress::Wait(wait) = &progress {
                job.set_wait(context, wait.clone())?;
            }
            return job.save(context).map(|()| end_on_failure(progress, AttemptEnding::Failed));
        };
        cleanup::end_run(context, &address)?;
        Ok(match (outcome, &self.stage) {
            // An agent that cannot be resumed counts as this host's fault, since the cause may be its login or its
            // installation.
            (StepOutcome::Crashed(how), _) => end_on_failure(
                assign::resume(context, &mut job, assignment, &how, false)?,
                AttemptEnding::Fault,
            ),
            (StepOutcome::Interrupted(how), _) => end_on_failure(
                assign::resume(context, &mut job, assignment, &how, true)?,
                AttemptEnding::Fault,
            ),
            (StepOutcome::Blocked { why, .. }, _) => Some(AttemptStage::Pushing(AttemptEnding::Fault(why))),
            (outcome, _) if own_run::is_setup(&assignment) => {
                assign::end_setup(context, &mut job, outcome)?;
                let tree = checkout::tree(context, &job);
                assign::assign(context, rig, &mut job, &tree, step_kind).and_then(|()| job.save(context))?;
                None
            }
            (verification, AttemptStage::Verifying(outcome)) => {
                Some(AttemptStage::Pushing(AttemptEnding::Finished {
                    outcome: outcome.clone(),
                    verification: Some(verification),
                }))
            }
            (StepOutcome::Done(note), _) if step_kind.changes_code() => {
                let tree = checkout::tree(context, &job);
                match assign::finish(context, rig, &mut job, &tree, note)? {
                    StepEnd::Finished(note) => Some(AttemptStage::Verifying(StepOutcome::Done(note))),
                    StepEnd::AskedAboutFiles => None,
                }
            }
            (outcome, _) => {
                Some(AttemptStage::Pushing(AttemptEnding::Finished { outcome, verification: None }))
            }
        })
    }

    /// Pushes the work, however the attempt ended, and returns the report for the town. Work that cannot be pushed is
    /// kept on this machine.
    fn push_and_report(
        &self,
        context: &Context,
        ending: AttemptEnding,
        is_recalled: &dyn Fn() -> bool,
    ) -> Result<AttemptReport> {
        let address = self.address();
        let job = self.as_job(WorkerStatus::Claimed);
        assign::clear(context, &address)?;
        let ending = match ending {
            AttemptEnding::Finished { .. } if !checkout::is_complete(context, &job) => {
                AttemptEnding::Fault("its worktree is gone".into())
            }
            ending => ending,
        };
        let is_verified =
            matches!(ending, AttemptEnding::Finished { verification: Some(StepOutcome::Done(_)), .. });
        let pushed = retry_push(is_recalled, || checkout::push_work(context, &job, self, is_verified));
        let (ending, commit) = match pushed {
            Ok(PushedWork::Commit(commit)) => (self.keep_unpublished(context, &job, ending)?, Some(commit)),
            Ok(PushedWork::Nothing) => (self.keep_unpublished(context, &job, ending)?, None),
            Err(error) => {
                let kept = checkout::keep_worktree(context, &job, self.fence)
                    .context("the work cannot be moved to kept/")?;
                let title = format!("the work on {} could not be pushed", job.name());
                let advice = format!("{error:#}\nThe work is kept in {}.", kept.display());
                notify::alert(context, Alert { condition: None, agent: Some(&address), title, advice })?;
                (AttemptEnding::Fault(format!("{error:#}")), None)
            }
        };
        Ok(AttemptReport { address, fence: self.fence, ending, commit })
    }

    /// Saves the files that were left out of the commits before the worktree is removed. Names them in an alert and in
    /// the agent's note.
    fn keep_unpublished(
        &self,
        context: &Context,
        job: &Job,
        mut ending: AttemptEnding,
    ) -> Result<AttemptEnding> {
        let Some(KeptFiles { folder, files }) = checkout::keep_left_out(context, job, self.fence)? else {
            return Ok(ending);
        };
        let names = text::paths(&files);
        let title = format!("new files of {} stay unpublished", job.name());
        let advice = format!("They are kept in {}: {names}.", folder.display());
        notify::alert(context, Alert { condition: None, agent: Some(&self.address()), title, advice })?;
        if let AttemptEnding::Finished { outcome: StepOutcome::Done(note), .. } = &mut ending {
            *note = format!("{note}\n\n{} {names}", comments::UNPUBLISHED).trim().into();
        }
        Ok(ending)
    }

    fn clean_up(&self, context: &Context) -> Result<()> {
        if let Err(error) = checkout::remove(context, &self.as_job(WorkerStatus::Claimed)) {
            tracing::warn!("the worktree of {} could not be removed: {error:#}", self.address());
        }
        self.forget_worker(context)
    }

    fn forget_worker(&self, context: &Context) -> Result<()> {
        let store = &context.store;
        let address = self.address();
        assign::clear(context, &address)?;
        store.atomically(|| {
            store.delete::<Work>(&address)?;
            store.delete::<AlertTopic>(&address)?;
            notify::resolve(context, &self.as_job(WorkerStatus::Claimed).waiting_condition())?;
            store.delete::<Conversation>(&address)?;
            store.delete::<ResourceUsage>(&address)?;
            store.delete_worker(&self.task.rig, self.task.issue)
        })
    }

    /// Returns the attempt as a local `Job`, which is how `gt done`, `gt worker verify` and `gt status` on this host
    /// see it.
    fn as_job(&self, status: WorkerStatus) -> Job {
        let StepTask { rig, issue, title, base, feedback, conflicts, .. } = self.task.clone();
        Job {
            worker: Worker {
                rig,
                issue,
                status,
                since: clock::now(),
                pr: None,
                reason: None,
                last_alert: None,
            },
            work: Work { title, base, feedback, conflicts, ..Work::default() },
        }
    }
}

/// Retries `push`, with growing pauses, until it succeeds or the time is up.
fn retry_push<T>(is_recalled: &dyn Fn() -> bool, push: impl Fn() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    let mut deadline = began + RETRY_PUSH_FOR;
    loop {
        let outcome = push();
        if is_recalled() {
            deadline = deadline.min(Instant::now() + RETRY_PUSH_AFTER_RECALL_FOR);
        }
        if outcome.is_ok() || Instant::now() >= deadline {
            return outcome;
        }
        std::thread::sleep(Duration::from_secs(1));
        clock::wait_until(began.elapsed() / 2, is_recalled);
    }
}

/// Returns the stage that ends the attempt if `progress` is a failure, and `None` otherwise.
fn end_on_failure(progress: Progress, as_ending: fn(String) -> AttemptEnding) -> Option<AttemptStage> {
    if let Progress::Event(WorkerEvent::Failure(why)) = progress {
        Some(AttemptStage::Pushing(as_ending(why)))
    } else {
        None
    }
}
