//! One host's attempt at a worker's step: check out, run the agent, verify, hand the work in and clean up.
//!
//! The agent and the verification are ordinary assignments, so the host's own daemon and Deacon supervise them. Each
//! stage is stored, so a host that is restarted continues where it was.

pub mod checkout;
mod handover;
mod record;
mod report;
pub mod setbacks;

use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};

pub use self::record::{AttemptStage, HostAttempt};
use crate::agent::lifecycle::supervise;
use crate::agent::model::assignment::{self, Assignment, StepOutcome};
use crate::agent::model::conversation::Conversation;
use crate::agent::observe::resources::ResourceUsage;
use crate::context::Context;
use crate::notify;
use crate::notify::topic::AlertTopic;
use crate::os::git::recorder::GitRecorder;
use crate::rig::Rig;
use crate::store::workers::WorkerStatus;
use crate::town::pause::PauseScope;
use crate::worker::model::attempt_report::{AttemptEnding, AttemptReport, Setback, SetbackKind};
use crate::worker::model::job::Job;
use crate::worker::model::step_kind::StepKind;
use crate::worker::model::work::Work;
use crate::worker::step::assign;
use crate::worker::step::follow::{self, StepState};

/// How long to wait for a git command that an earlier run left behind. This is longer than that command's time limit.
const EARLIER_GIT_TIMEOUT: Duration = Duration::from_secs(15 * 60);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How often the config is reloaded and the step's time limit is checked.
const CHECK_TIME_LIMIT_EVERY: Duration = Duration::from_secs(1);

impl HostAttempt {
    /// Runs the attempt until its stage is `Over`. After an error, such as one from the database, the caller can call
    /// this again to continue. `is_recalled` tells whether the host wants the attempt to stop early.
    pub fn run_to_end(&mut self, mut context: Context, is_recalled: &dyn Fn() -> bool) -> Result<()> {
        let record = Job::git_record(&context.town, &self.task.rig, self.task.issue);
        let _recorder = GitRecorder::take_over(record, EARLIER_GIT_TIMEOUT)
            .context("an earlier git command is still running")?;
        let mut last_time_check = Instant::now();
        loop {
            let must_stop = is_recalled() || context.town.was_taken_down();
            let is_paused = context.town.is_paused(PauseScope::Town);
            let next = match self.stage.clone() {
                AttemptStage::Over(_) => return Ok(()),
                AttemptStage::CleaningUp(report) => {
                    self.clean_up(&context).map(|()| Some(AttemptStage::Over(report)))?
                }
                AttemptStage::HandingIn(ending) => {
                    self.report(&context, ending, must_stop)?.map(AttemptStage::CleaningUp)
                }
                // A run that has just ended is dealt with first, so that its result is not thrown away.
                _ if must_stop && !self.has_outcome(&context)? => Some(self.stop(&context, None)),
                _ if is_paused && !must_stop => None,
                AttemptStage::CheckingOut | AttemptStage::Working | AttemptStage::Verifying(_) => {
                    let is_time_check_due = last_time_check.elapsed() >= CHECK_TIME_LIMIT_EVERY;
                    if is_time_check_due {
                        last_time_check = Instant::now();
                        context = context.refreshed()?;
                    }
                    self.advance(&context, is_time_check_due)
                        .unwrap_or_else(|error| Some(self.stop(&context, Some(setbacks::of_error(&error)))))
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

    /// Has the attempt's agent or verification stopped, because `gt fleet join` is not there to follow it. The next join
    /// hands the work in.
    pub fn stop_without_join(&mut self, context: &Context) -> Result<()> {
        let address = self.address();
        if assignment::open(context, &address)?.is_none() {
            return Ok(());
        }
        self.stage = self.stop(context, None);
        context.store.durably(|| {
            self.save(context)?;
            context.store.delete::<Assignment>(&address)?;
            let line =
                "its step was ended, as `gt fleet join` is not running; the next one hands in its work";
            context.store.record("fleet.step_ended", Some(&address), line)
        })?;
        supervise::soon(context, &address)
    }

    /// Moves on after a panic of the attempt's thread, so that the same code does not run again.
    pub fn skip_stage_after_panic(&mut self, context: &Context) -> Result<()> {
        let why = "gt has panicked";
        self.stage = match self.stage.clone() {
            AttemptStage::HandingIn(_) => {
                let mut report =
                    AttemptReport::without_work(self.address(), self.fence, AttemptEnding::Fault(why.into()));
                self.keep_worktree(context, &mut report, why).map(|()| AttemptStage::CleaningUp(report))?
            }
            AttemptStage::CleaningUp(report) | AttemptStage::Over(report) => AttemptStage::Over(report),
            AttemptStage::CheckingOut | AttemptStage::Working | AttemptStage::Verifying(_) => {
                self.stop(context, Some(setbacks::of_error(&anyhow::anyhow!(why))))
            }
        };
        self.save(context)
    }

    fn has_outcome(&self, context: &Context) -> Result<bool> {
        Ok(context.store.get::<Assignment>(&self.address())?.is_some_and(|it| it.outcome.is_some()))
    }

    /// Returns the stage that ends the attempt early. If the agent has finished, only the verification is given back.
    fn stop(&mut self, context: &Context, setback: Option<Setback>) -> AttemptStage {
        let ending = match (&self.stage, &setback) {
            (AttemptStage::Verifying(outcome), _) if self.task.step_kind != StepKind::Verify => {
                // The next host checks the work out on its branch, so it could not tell that the agent had left that.
                let objection = self.why_not_committable(context).ok().flatten();
                AttemptEnding::Finished {
                    outcome: outcome.clone(),
                    verification: objection.map(StepOutcome::Objected),
                }
            }
            (_, Some(Setback { kind: SetbackKind::Fault, why, .. })) => AttemptEnding::Fault(why.clone()),
            (_, Some(_) | None) => AttemptEnding::GivenBack,
        };
        self.setback = setback;
        AttemptStage::HandingIn(ending)
    }

    /// Advances the checkout, the agent or the verification. Returns the next stage, or `None` to stay in this one.
    fn advance(&mut self, context: &Context, is_time_check_due: bool) -> Result<Option<AttemptStage>> {
        let rig = Rig::find(&context.config, &self.task.rig)?;
        let address = self.address();
        let (step_kind, status) = match (&self.stage, self.task.step_kind) {
            (AttemptStage::CheckingOut, _) => return self.check_out(context, rig),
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
        if assignment.outcome.is_none() && !is_time_check_due {
            return Ok(None);
        }
        let open_worktree = |job: &Job| Ok(checkout::tree(context, job));
        let ending = match (
            follow::check(context, rig, &mut job, (step_kind, assignment), open_worktree)?,
            &self.stage,
        ) {
            (StepState::Running(wait), _) => {
                job.set_wait(context, wait).and_then(|()| job.save(context))?;
                let setback = setbacks::of_waiting_agent(
                    context,
                    &address,
                    self.terms.host_timeout,
                    &mut self.account_trouble,
                )?;
                return Ok(setback.map(|setback| self.stop(context, Some(setback))));
            }
            // An agent that cannot be resumed counts as this host's fault, since the cause may be its installation.
            (StepState::CannotResume(why), _) => {
                return Ok(Some(self.stop(context, Some(setbacks::of_crash(context, &address, why)?))));
            }
            (StepState::TimedOut(why), _) => AttemptEnding::Failed(why),
            (StepState::Ended(verification), AttemptStage::Verifying(outcome)) => {
                AttemptEnding::Finished { outcome: outcome.clone(), verification: Some(verification) }
            }
            (StepState::Ended(outcome @ StepOutcome::Done(_)), _) if step_kind.changes_code() => {
                self.checkpoint = self.make_checkpoint(context, &job, &outcome);
                return Ok(Some(self.begin_verification(context, outcome)));
            }
            (StepState::Ended(outcome), _) => AttemptEnding::Finished { outcome, verification: None },
        };
        Ok(Some(AttemptStage::HandingIn(ending)))
    }

    /// Creates the worktree, once the task's bundle has arrived.
    fn check_out(&mut self, context: &Context, rig: Rig) -> Result<Option<AttemptStage>> {
        if self.awaited_bundle(&context.town).is_some() {
            return Ok(None);
        }
        self.forget_worker(context)?;
        checkout::create(context, rig, &self.as_job(WorkerStatus::Claimed), &self.task)?;
        match self.task.step_kind {
            StepKind::Verify => Ok(Some(self.begin_verification(context, StepOutcome::Done(String::new())))),
            _ => Ok(Some(AttemptStage::Working)),
        }
    }

    fn begin_verification(&mut self, context: &Context, outcome: StepOutcome) -> AttemptStage {
        self.checks = self.current_checks(context);
        AttemptStage::Verifying(outcome)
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
}
