//! One attempt at a step, on the host that has it: check out, run the agent, verify, push, clean up.
//!
//! The agent and the verification are ordinary assignments, so the host's own chain supervises them. Each stage is
//! stored, so a host that is restarted goes on where it was.

pub mod checkout;

use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use crate::agent::model::assignment::{Assignment, Outcome};
use crate::agent::model::conversation::Conversation;
use crate::agent::observe::usage::Gauge;
use crate::context::Context;
use crate::notify::{self, Alert};
use crate::os::clock;
use crate::os::git::recorder::GitRecorder;
use crate::rig::Rig;
use crate::store::Document;
use crate::store::workers::{Status, Worker};
use crate::town::pause::Scope;
use crate::worker::model::job::Job;
use crate::worker::model::machine::Event;
use crate::worker::model::progress::Progress;
use crate::worker::model::remarks;
use crate::worker::model::remote_step::{Ending, Report, Task};
use crate::worker::model::step_kind::Duty;
use crate::worker::model::work::Work;
use crate::worker::step::{assign, cleanup, time_limit};
use crate::{address, text};

/// Longer than git's own deadline.
const GIT_ENDS_WITHIN: Duration = Duration::from_secs(15 * 60);
const LOOK_EVERY: Duration = Duration::from_millis(100);
const KEEP_TIME_EVERY: Duration = Duration::from_secs(1);
const PUSH_IS_TRIED_FOR: Duration = Duration::from_secs(4 * 60);
/// Within what a drain allows for giving back.
const AFTER_A_RECALL: Duration = Duration::from_secs(10);

/// Stored under its fence.
#[derive(Clone, Serialize, Deserialize)]
pub struct Stint {
    pub fence: u64,
    pub task: Task,
    /// Where NATS is told that the job is still being worked on.
    pub receipt: String,
    pub stage: Stage,
}

impl Document for Stint {
    const KIND: &'static str = "stint";
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    CheckingOut,
    Working,
    /// With the agent's outcome.
    Verifying(Outcome),
    Pushing(Ending),
    CleaningUp(Report),
    /// Until NATS has the report.
    Over(Report),
}

impl Stint {
    pub fn address(&self) -> String {
        address::of_worker(&self.task.rig, self.task.issue)
    }

    pub fn save(&self, context: &Context) -> Result<()> {
        context.store.durably(|| context.store.put(&self.fence.to_string(), self))
    }

    /// Returns once it is `Over`. An error is the database's, and leaves it to be taken up again.
    pub fn see_through(&mut self, mut context: Context, is_recalled: &dyn Fn() -> bool) -> Result<()> {
        let record = Job::git_record(&context.town, &self.task.rig, self.task.issue);
        let _recorder =
            GitRecorder::take_over(record, GIT_ENDS_WITHIN).context("an earlier git still runs")?;
        let mut time_kept = Instant::now();
        loop {
            let next = match self.stage.clone() {
                Stage::Over(_) => return Ok(()),
                Stage::CleaningUp(report) => self.clean_up(&context).map(|()| Some(Stage::Over(report)))?,
                Stage::Pushing(ending) => {
                    Some(Stage::CleaningUp(self.hand_in(&context, ending, is_recalled)?))
                }
                _ if is_recalled() || context.town.was_taken_down() => {
                    Some(Stage::Pushing(Ending::GivenBack))
                }
                _ if context.town.is_paused(Scope::Town) => None,
                Stage::CheckingOut | Stage::Working | Stage::Verifying(_) => {
                    let keeps_time = time_kept.elapsed() >= KEEP_TIME_EVERY;
                    if keeps_time {
                        (time_kept, context) = (Instant::now(), context.refreshed()?);
                    }
                    let fault = |error| Some(Stage::Pushing(Ending::Fault(format!("{error:#}"))));
                    self.work(&context, keeps_time).unwrap_or_else(fault)
                }
            };
            match next {
                Some(stage) => {
                    self.stage = stage;
                    self.save(&context)?;
                }
                None => std::thread::sleep(LOOK_EVERY),
            }
        }
    }

    /// Returns the next stage, once it is time for that.
    fn work(&self, context: &Context, keeps_time: bool) -> Result<Option<Stage>> {
        let (rig, address) = (Rig::find(&context.config, &self.task.rig)?, self.address());
        let (duty, status) = match (&self.stage, self.task.duty) {
            (Stage::CheckingOut, _) => {
                self.forget_worker(context)?;
                checkout::make(context, rig, &self.as_job(Status::Claimed), &self.task)?;
                let only_verifies = self.task.duty == Duty::Verify;
                return Ok(Some(if only_verifies {
                    Stage::Verifying(Outcome::Done(String::new()))
                } else {
                    Stage::Working
                }));
            }
            (Stage::Verifying(_), _) | (_, Duty::Verify) => (Duty::Verify, Status::Verifying),
            (_, duty @ Duty::Implement) => (duty, Status::Implementing),
            (_, duty @ Duty::Fix) => (duty, Status::FixingCi),
            (_, duty @ Duty::Resolve) => (duty, Status::ResolvingConflict),
            (_, duty @ Duty::Review) => (duty, Status::InReview),
            (_, duty @ Duty::Address) => (duty, Status::InAddress),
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
            return assign::assign(context, rig, &mut job, &tree, duty)
                .and_then(|()| job.save(context))
                .map(|()| None);
        };
        let Some(outcome) = assignment.outcome.clone() else {
            if !keeps_time {
                return Ok(None);
            }
            let progress = time_limit::keep(context, rig, &mut job)?;
            return job.save(context).map(|()| after(progress, Ending::Failed));
        };
        cleanup::end_run(context, &address)?;
        Ok(match (outcome, &self.stage) {
            // It may be this host's login, or its installation.
            (Outcome::Crashed(how), _) => {
                after(assign::resume(context, &mut job, assignment, &how, false)?, Ending::Fault)
            }
            (Outcome::Interrupted(how), _) => {
                after(assign::resume(context, &mut job, assignment, &how, true)?, Ending::Fault)
            }
            (verification, Stage::Verifying(outcome)) => Some(Stage::Pushing(Ending::Finished {
                outcome: outcome.clone(),
                verification: Some(verification),
            })),
            (Outcome::Done(note), _) if duty.changes_code() => {
                let tree = checkout::tree(context, &job);
                assign::finish(context, rig, &mut job, &tree, note)?
                    .map(|note| Stage::Verifying(Outcome::Done(note)))
            }
            (outcome, _) => Some(Stage::Pushing(Ending::Finished { outcome, verification: None })),
        })
    }

    /// Whatever the ending, the work leaves this machine or is kept on it.
    fn hand_in(&self, context: &Context, ending: Ending, is_recalled: &dyn Fn() -> bool) -> Result<Report> {
        let (address, job) = (self.address(), self.as_job(Status::Claimed));
        assign::clear(context, &address)?;
        let ending = match ending {
            Ending::Finished { .. } if !checkout::is_there(context, &job) => {
                Ending::Fault("its worktree is gone".into())
            }
            ending => ending,
        };
        let is_verified = matches!(ending, Ending::Finished { verification: Some(Outcome::Done(_)), .. });
        let pushed = persist(is_recalled, || checkout::push_work(context, &job, self, is_verified));
        let (ending, commit) = match pushed {
            Ok(commit) => (self.keep_unpublished(context, &job, ending)?, commit),
            Err(error) => {
                let kept =
                    checkout::set_aside(context, &job, self.fence).context("its work cannot be set aside")?;
                let title = format!("the work on {} could not be pushed", job.name());
                let advice = format!("{error:#}\nIt is kept in {}.", kept.display());
                notify::alert(context, Alert { condition: None, agent: Some(&address), title, advice })?;
                (Ending::Fault(format!("{error:#}")), None)
            }
        };
        Ok(Report { address, fence: self.fence, ending, commit })
    }

    /// Saves the files that were left out from the worktree's removal, and names them in the agent's note.
    fn keep_unpublished(&self, context: &Context, job: &Job, mut ending: Ending) -> Result<Ending> {
        let Some((kept, files)) = checkout::keep_left_out(context, job, self.fence)? else {
            return Ok(ending);
        };
        let (names, title) = (text::paths(&files), format!("new files of {} stay unpublished", job.name()));
        let advice = format!("They are kept in {}: {names}.", kept.display());
        notify::alert(context, Alert { condition: None, agent: Some(&self.address()), title, advice })?;
        if let Ending::Finished { outcome: Outcome::Done(note), .. } = &mut ending {
            *note = format!("{note}\n\n{} {names}", remarks::UNPUBLISHED).trim().into();
        }
        Ok(ending)
    }

    fn clean_up(&self, context: &Context) -> Result<()> {
        if let Err(error) = checkout::remove(context, &self.as_job(Status::Claimed)) {
            tracing::warn!("the worktree of {} stays: {error:#}", self.address());
        }
        self.forget_worker(context)
    }

    fn forget_worker(&self, context: &Context) -> Result<()> {
        let (store, address) = (&context.store, self.address());
        assign::clear(context, &address)?;
        store.atomically(|| {
            store.delete::<Work>(&address)?;
            store.delete::<Conversation>(&address)?;
            store.delete::<Gauge>(&address)?;
            store.delete_worker(&self.task.rig, self.task.issue)
        })
    }

    /// As `gt done`, `gt worker verify` and `gt status` on this host see it.
    fn as_job(&self, status: Status) -> Job {
        let Task { rig, issue, title, base, feedback, conflicts, .. } = self.task.clone();
        Job {
            worker: Worker { rig, issue, status, since: clock::now(), pr: None, reason: None, told: None },
            work: Work { title, base, feedback, conflicts, ..Work::default() },
        }
    }
}

/// Tries `push` until it works or its time is up.
fn persist<T>(is_recalled: &dyn Fn() -> bool, push: impl Fn() -> Result<T>) -> Result<T> {
    let began = Instant::now();
    let mut deadline = began + PUSH_IS_TRIED_FOR;
    loop {
        let outcome = push();
        if is_recalled() {
            deadline = deadline.min(Instant::now() + AFTER_A_RECALL);
        }
        if outcome.is_ok() || Instant::now() >= deadline {
            return outcome;
        }
        std::thread::sleep(Duration::from_secs(1));
        clock::wait_until(began.elapsed() / 2, is_recalled);
    }
}

fn after(progress: Progress, as_ending: fn(String) -> Ending) -> Option<Stage> {
    if let Progress::Event(Event::Failure(why)) = progress {
        Some(Stage::Pushing(as_ending(why)))
    } else {
        None
    }
}
