//! A host's jobs, each of which runs on its own thread. A job is tracked from its grant until NATS has its report.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};

use super::attempt::{AttemptStage, HostAttempt, setbacks};
use super::transfers::Transfer;
use crate::context::Context;
use crate::fleet::wire::{CHECKING_OUT, RunningJob};
use crate::notify::{self, Alert};
use crate::worker::model::attempt_report::{AttemptEnding, Setback};
use crate::worker::model::work::Work;
use crate::worker::step::agent_status::AgentStatus;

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
pub struct JobEnd {
    pub rig: String,
    pub setback: Option<Setback>,
    /// Whether the agent did its part, which shows that the host works.
    pub has_finished: bool,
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
    is_checkpoint_sent: bool,
    /// Why the job's last transfer has failed, if it has, and since when its transfers have been failing.
    transfer_trouble: Option<(String, Instant)>,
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
        let address = attempt.address();
        let mut running = attempt.clone();
        let thread = std::thread::spawn(move || {
            let open = || Context::with_config(town.clone(), config.clone());
            let mut run = || {
                let context = open()?;
                let to_end =
                    AssertUnwindSafe(|| running.run_to_end(context, &|| flag.load(Ordering::Relaxed)));
                catch_unwind(to_end).unwrap_or_else(|_| {
                    running.skip_stage_after_panic(&open()?)?;
                    anyhow::bail!("its thread has panicked")
                })
            };
            while let Err(error) = run() {
                tracing::error!("{address}: {error:#}");
                std::thread::sleep(RETRY_AFTER_ERROR);
            }
            running
        });
        let job = HostJob {
            attempt,
            thread: Some(thread),
            is_recalled,
            is_revoked: false,
            is_checkpoint_sent: false,
            transfer_trouble: None,
        };
        self.0.insert(job.attempt.fence, job);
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

    /// Whether the host has a job for this worker. A second one would share its folder, or repeat its work.
    pub fn has_one_for(&self, address: &str) -> bool {
        self.0.values().any(|job| job.attempt.address() == address)
    }

    /// Tells each running job whose fence is selected to stop early and hand in its work.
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

    /// Returns one entry for each job that has ended since the last call.
    pub fn collect_ended(&mut self) -> Vec<JobEnd> {
        let collect = |job: &mut HostJob| {
            job.attempt = job.thread.take_if(|thread| thread.is_finished())?.join().ok()?;
            let AttemptStage::Over(report) = &job.attempt.stage else { return None };
            let has_finished = matches!(report.ending, AttemptEnding::Finished { .. });
            Some(JobEnd { rig: job.attempt.task.rig.clone(), setback: report.setback.clone(), has_finished })
        };
        self.0.values_mut().filter_map(collect).collect()
    }

    /// Returns the transfer that each job needs now, with the job's fence.
    pub fn due_transfers(&self, context: &Context) -> Result<Vec<(u64, Transfer)>> {
        let mut due = Vec::new();
        for (&fence, job) in &self.0 {
            let transfer = match (&job.thread, &job.attempt.stage) {
                (None, AttemptStage::Over(report)) => Some(Transfer::Report(report.clone())),
                _ => context.store.get::<HostAttempt>(&fence.to_string())?.and_then(|attempt| {
                    let fetch = attempt.awaited_bundle(&context.town).cloned().map(Transfer::Fetch);
                    let is_due =
                        !job.is_checkpoint_sent && matches!(attempt.stage, AttemptStage::Verifying(_));
                    fetch.or(attempt.checkpoint.filter(|_| is_due).map(Transfer::Checkpoint))
                }),
            };
            due.extend(transfer.map(|transfer| (fence, transfer)));
        }
        Ok(due)
    }

    /// Notes that a transfer has succeeded. A job is deleted once NATS has its report.
    pub fn note_transferred(&mut self, context: &Context, fence: u64, transfer: &Transfer) -> Result<()> {
        let Some(job) = self.0.get_mut(&fence) else { return Ok(()) };
        job.transfer_trouble = None;
        notify::resolve(context, &transfer_condition(fence))?;
        job.is_checkpoint_sent |= matches!(transfer, Transfer::Checkpoint(_));
        if let Transfer::Report(report) = transfer {
            context.store.durably(|| context.store.delete::<HostAttempt>(&fence.to_string()))?;
            let HostAttempt { task, checkpoint, .. } = &job.attempt;
            let checkpoint = checkpoint.as_ref().and_then(|it| it.bundle.as_ref());
            for envelope in [task.bundle.as_ref(), checkpoint, report.bundle.as_ref()].into_iter().flatten() {
                let _ = std::fs::remove_file(context.town.bundle_file(envelope));
            }
            self.0.remove(&fence);
        }
        Ok(())
    }

    /// Notes why a transfer has failed, and raises an alert once that has lasted for the town's `host_timeout`.
    pub fn note_transfer_trouble(&mut self, context: &Context, fence: u64, why: String) -> Result<()> {
        let Some(job) = self.0.get_mut(&fence) else { return Ok(()) };
        let address = job.attempt.address();
        let (last_why, since) = job.transfer_trouble.take().unwrap_or((String::new(), Instant::now()));
        if last_why != why {
            tracing::warn!("{address}: {why}; the host keeps trying");
        }
        let advice = format!("The step waits, as {why}. The host keeps trying, and keeps its work.");
        job.transfer_trouble = Some((why, since));
        if since.elapsed() < job.attempt.terms.host_timeout {
            return Ok(());
        }
        let title = format!("the work on {address} cannot travel through NATS");
        notify::alert(
            context,
            Alert { condition: Some(transfer_condition(fence)), agent: Some(&address), title, advice },
        )
    }

    /// Returns the subjects on which to tell NATS that the wanted jobs are still in progress.
    pub fn ack_subjects(&self) -> Vec<String> {
        self.0.values().filter(|job| !job.is_revoked).map(|job| job.attempt.ack_subject.clone()).collect()
    }

    /// Lists the jobs for the host's heartbeat. A revoked job is among them, since the town may be waiting for its work.
    pub fn describe(&self, context: &Context) -> Vec<RunningJob> {
        let describe = |HostJob { attempt, transfer_trouble, .. }: &HostJob| {
            let address = attempt.address();
            let stored = context.store.get::<HostAttempt>(&attempt.fence.to_string()).ok().flatten();
            let state = state_of(context, stored.as_ref()).unwrap_or_else(|_| "unknown".into());
            let agents_wait = || Some(context.store.get::<Work>(&address).ok()??.in_status.wait?.why);
            let wait = transfer_trouble
                .clone()
                .map(|(why, _)| why)
                .or(stored.and_then(|it| it.too_large))
                .or_else(agents_wait);
            RunningJob { address, fence: attempt.fence, state, wait }
        };
        self.0.values().map(describe).collect()
    }

    /// Returns the problems that running agents have with their CLIs' accounts, each with the name of the job's rig.
    pub fn account_problems(&self, context: &Context) -> Vec<(&str, String)> {
        let problem_of = |address: &str| {
            let agent = AgentStatus::read(context, address).ok()?;
            setbacks::account_problem(context, address, &agent).ok()?.map(|(_, why)| why)
        };
        let running = self.0.values().filter(|job| job.thread.is_some()).map(|job| &job.attempt);
        running.filter_map(|it| Some((it.task.rig.as_str(), problem_of(&it.address())?))).collect()
    }
}

fn transfer_condition(fence: u64) -> String {
    format!("transfer:{fence}")
}

/// Returns a job's state for the heartbeat: its stage or, while its agent works, the agent's state.
fn state_of(context: &Context, attempt: Option<&HostAttempt>) -> Result<String> {
    let attempt = attempt.context("its record cannot be read")?;
    Ok(match attempt.stage {
        AttemptStage::CheckingOut => CHECKING_OUT.into(),
        AttemptStage::Working => AgentStatus::read(context, &attempt.address())?.state.to_string(),
        AttemptStage::Verifying(_) => "verifying".into(),
        AttemptStage::HandingIn(_) => "handing_in".into(),
        AttemptStage::CleaningUp(_) | AttemptStage::Over(_) => "reporting".into(),
    })
}
