//! A host's jobs, each of which runs on its own thread. A job is tracked from its grant until NATS has its report.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;

use super::attempt::{AttemptStage, HostAttempt};
use crate::agent::observe::observer::Observer;
use crate::agent::rules::watch::WatchState;
use crate::context::Context;
use crate::fleet::wire::RunningJob;
use crate::worker::model::remote_step::{AttemptEnding, AttemptReport};

const RETRY_AFTER_ERROR: Duration = Duration::from_secs(2);

/// The reason for stopping a job early.
#[derive(Clone, Copy, PartialEq)]
pub enum Recall {
    /// The town has cancelled the job, or has given it to another host.
    Revoked,
    /// The host is shutting down, and the time that it allowed its jobs is up.
    Drained,
}

/// How a job ended, as far as the host's readiness is concerned.
pub enum JobEnd {
    /// The job failed because of this host.
    Fault {
        rig: String,
        why: String,
    },
    NoFault,
}

/// The host's jobs, by fence.
pub struct Jobs(BTreeMap<u64, HostJob>);

struct HostJob {
    /// The attempt as it was when its thread started, or when it ended. The current stage is in the database.
    attempt: HostAttempt,
    /// The job's thread, or `None` once it has ended.
    thread: Option<JoinHandle<HostAttempt>>,
    /// The flag that tells the thread to stop early.
    is_recalled: Arc<AtomicBool>,
    /// Whether the town no longer wants the job.
    is_revoked: bool,
}

impl Jobs {
    /// Resumes the jobs that an earlier run of this host left in the database.
    pub fn resume(context: &Context) -> Result<Jobs> {
        let mut jobs = Jobs(BTreeMap::new());
        for attempt in context.store.all::<HostAttempt>()?.into_values() {
            jobs.begin(context, attempt);
        }
        Ok(jobs)
    }

    /// Starts a thread that runs `attempt` to its end, and retries after any error.
    pub fn begin(&mut self, context: &Context, attempt: HostAttempt) {
        let is_recalled = Arc::<AtomicBool>::default();
        let town = context.town.clone();
        let config = context.config.clone();
        let flag = is_recalled.clone();
        let mut running = attempt.clone();
        let thread = std::thread::spawn(move || {
            let open = || Context::with_config(town.clone(), config.clone());
            while let Err(error) =
                open().and_then(|context| running.run_to_end(context, &|| flag.load(Ordering::Relaxed)))
            {
                tracing::error!("{}: {error:#}", running.address());
                std::thread::sleep(RETRY_AFTER_ERROR);
            }
            running
        });
        self.0
            .insert(attempt.fence, HostJob { attempt, thread: Some(thread), is_recalled, is_revoked: false });
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Counts the jobs that are still running, each of which takes a slot.
    pub fn running(&self) -> usize {
        self.0.values().filter(|job| job.thread.is_some()).count()
    }

    /// Whether a job is running for this worker. A second one would share its folder and its session.
    pub fn is_running_for(&self, address: &str) -> bool {
        self.0.values().any(|job| job.thread.is_some() && job.attempt.address() == address)
    }

    /// Tells each running job whose fence is selected to stop early and push its work.
    pub fn recall(&mut self, why: Recall, is_selected: impl Fn(u64) -> bool) {
        for (_, job) in self.0.iter_mut().filter(|(fence, job)| is_selected(**fence) && job.thread.is_some())
        {
            job.is_revoked |= why == Recall::Revoked;
            if !job.is_recalled.swap(true, Ordering::Relaxed) {
                let what = if job.is_revoked { "is no longer wanted" } else { "is being given back" };
                tracing::info!("{} {what}", job.attempt.address());
            }
        }
    }

    /// Returns one entry for each job that has ended since the last call. A job whose thread panicked is started again,
    /// to push its work and report a fault.
    pub fn collect_ended(&mut self, context: &Context) -> Vec<JobEnd> {
        let mut ended = Vec::new();
        let mut panicked = Vec::new();
        for job in self.0.values_mut() {
            match job.thread.take_if(|thread| thread.is_finished()).map(JoinHandle::join) {
                Some(Ok(attempt)) => {
                    let end = match &attempt.stage {
                        AttemptStage::Over(AttemptReport { ending: AttemptEnding::Fault(why), .. }) => {
                            JobEnd::Fault { rig: attempt.task.rig.clone(), why: why.clone() }
                        }
                        _ => JobEnd::NoFault,
                    };
                    ended.push(end);
                    job.attempt = attempt;
                }
                Some(Err(_)) => panicked.push(job.attempt.clone()),
                None => {}
            }
        }
        for attempt in panicked {
            self.begin(
                context,
                HostAttempt {
                    stage: AttemptStage::Pushing(AttemptEnding::Fault("gt panicked".into())),
                    ..attempt
                },
            );
        }
        ended
    }

    /// Returns the reports of the ended jobs, which have yet to be sent.
    pub fn reports(&self) -> Vec<AttemptReport> {
        let ended = self.0.values().filter(|job| job.thread.is_none());
        ended
            .filter_map(|job| {
                if let AttemptStage::Over(report) = &job.attempt.stage { Some(report.clone()) } else { None }
            })
            .collect()
    }

    /// Deletes a job once NATS has its report.
    pub fn forget(&mut self, context: &Context, fence: u64) -> Result<()> {
        context.store.delete::<HostAttempt>(&fence.to_string())?;
        self.0.remove(&fence);
        Ok(())
    }

    /// Returns the subjects on which to tell NATS that the jobs are still in progress.
    pub fn ack_subjects(&self) -> Vec<String> {
        self.wanted().map(|job| job.attempt.ack_subject.clone()).collect()
    }

    /// Lists the jobs for the host's heartbeat.
    pub fn describe(&self, context: &Context) -> Vec<RunningJob> {
        let describe = |HostJob { attempt, .. }: &HostJob| {
            let state =
                state_of(context, attempt.fence, &attempt.address()).unwrap_or_else(|_| "unknown".into());
            RunningJob { address: attempt.address(), fence: attempt.fence, state }
        };
        self.wanted().map(describe).collect()
    }

    /// Returns the jobs that the town has not revoked.
    fn wanted(&self) -> impl Iterator<Item = &HostJob> {
        self.0.values().filter(|job| !job.is_revoked)
    }
}

/// Returns a job's state for the heartbeat: its stage or, while its agent works, the agent's state as the host's patrol
/// last found it.
fn state_of(context: &Context, fence: u64, address: &str) -> Result<String> {
    Ok(match context.store.get::<HostAttempt>(&fence.to_string())?.map(|attempt| attempt.stage) {
        Some(AttemptStage::CheckingOut) => "checking_out".into(),
        Some(AttemptStage::Working) => {
            let agent = Observer::new(context).without_tmux().at(address)?;
            let watched =
                context.store.get::<WatchState>(address)?.filter(|watch| watch.run == agent.run_name());
            match (watched, agent.living_run()) {
                (Some(watch), Some(_)) => watch.stuck.unwrap_or(watch.state).to_string(),
                (None, Some(_)) => "running".into(),
                (_, None) => agent.state().to_string(),
            }
        }
        Some(AttemptStage::Verifying(_)) => "verifying".into(),
        Some(AttemptStage::Pushing(_)) => "pushing".into(),
        Some(AttemptStage::CleaningUp(_) | AttemptStage::Over(_)) | None => "reporting".into(),
    })
}
