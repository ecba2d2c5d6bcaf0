//! The jobs that a host has, each on a thread of its own, from its grant until NATS has its report.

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
use crate::fleet::wire::Running;
use crate::worker::model::remote_step::{AttemptEnding, AttemptReport};

const RETRY_AFTER_ERROR: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub enum Recall {
    /// The town has cancelled it, or given it to another.
    Revoked,
    Drained,
}

/// By fence.
pub struct Jobs(BTreeMap<u64, HostJob>);

struct HostJob {
    /// As of its start, or its end.
    attempt: HostAttempt,
    thread: Option<JoinHandle<HostAttempt>>,
    is_recalled: Arc<AtomicBool>,
    is_revoked: bool,
}

impl Jobs {
    /// Those that an earlier run of this host left.
    pub fn take_up(context: &Context) -> Result<Jobs> {
        let mut jobs = Jobs(BTreeMap::new());
        for attempt in context.store.all::<HostAttempt>()?.into_values() {
            jobs.begin(context, attempt);
        }
        Ok(jobs)
    }

    pub fn begin(&mut self, context: &Context, attempt: HostAttempt) {
        let is_recalled = Arc::<AtomicBool>::default();
        let town = context.town.clone();
        let config = context.config.clone();
        let flag = is_recalled.clone();
        let mut own = attempt.clone();
        let thread = std::thread::spawn(move || {
            let open = || Context::with_config(town.clone(), config.clone());
            while let Err(error) =
                open().and_then(|context| own.run_to_end(context, &|| flag.load(Ordering::Relaxed)))
            {
                tracing::error!("{}: {error:#}", own.address());
                std::thread::sleep(RETRY_AFTER_ERROR);
            }
            own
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

    /// How many take a slot.
    pub fn running(&self) -> usize {
        self.0.values().filter(|job| job.thread.is_some()).count()
    }

    /// Two attempts for one worker would share a folder and a session.
    pub fn runs_for(&self, address: &str) -> bool {
        self.0.values().any(|job| job.thread.is_some() && job.attempt.address() == address)
    }

    pub fn recall(&mut self, why: Recall, is_meant: impl Fn(u64) -> bool) {
        for (_, job) in self.0.iter_mut().filter(|(fence, job)| is_meant(**fence) && job.thread.is_some()) {
            job.is_revoked |= why == Recall::Revoked;
            if !job.is_recalled.swap(true, Ordering::Relaxed) {
                let words = if job.is_revoked { "is no longer wanted" } else { "is being given back" };
                tracing::info!("{} {words}", job.attempt.address());
            }
        }
    }

    /// One entry for each that has just ended: its rig and the cause, if that was a fault.
    pub fn collect_ended(&mut self, context: &Context) -> Vec<Option<(String, String)>> {
        let mut ended = Vec::new();
        let mut panicked = Vec::new();
        for job in self.0.values_mut() {
            match job.thread.take_if(|thread| thread.is_finished()).map(JoinHandle::join) {
                Some(Ok(attempt)) => {
                    let fault = match &attempt.stage {
                        AttemptStage::Over(AttemptReport { ending: AttemptEnding::Fault(why), .. }) => {
                            Some((attempt.task.rig.clone(), why.clone()))
                        }
                        _ => None,
                    };
                    ended.push(fault);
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

    pub fn reports(&self) -> Vec<AttemptReport> {
        let ended = self.0.values().filter(|job| job.thread.is_none());
        ended
            .filter_map(|job| {
                if let AttemptStage::Over(report) = &job.attempt.stage { Some(report.clone()) } else { None }
            })
            .collect()
    }

    pub fn forget(&mut self, context: &Context, fence: u64) -> Result<()> {
        context.store.delete::<HostAttempt>(&fence.to_string())?;
        self.0.remove(&fence);
        Ok(())
    }

    pub fn receipts(&self) -> Vec<String> {
        self.wanted().map(|job| job.attempt.receipt.clone()).collect()
    }

    pub fn describe(&self, context: &Context) -> Vec<Running> {
        let describe = |HostJob { attempt, .. }: &HostJob| {
            let state =
                state_of(context, attempt.fence, &attempt.address()).unwrap_or_else(|_| "unknown".into());
            Running { address: attempt.address(), fence: attempt.fence, state }
        };
        self.wanted().map(describe).collect()
    }

    fn wanted(&self) -> impl Iterator<Item = &HostJob> {
        self.0.values().filter(|job| !job.is_revoked)
    }
}

/// While its agent runs, that agent's state as the host's patrol last found it.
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
