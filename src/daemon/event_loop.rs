//! The daemon's main loop. It only keeps time and hands out jobs to other threads, so nothing outside can hang it.

use std::collections::{HashMap, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use chrono::Utc;
use tokio::task::JoinSet;

use super::agenda::Agenda;
use super::jobs::{DaemonJob, JobContext, JobResult, ROTATE_LOGS_EVERY, SpareStore, Survey};
use super::keep_awake::SharedHold;
use super::live_config::{self, ConfigChange, LiveConfig};
use super::token_keeper::TokenKeeper;
use super::wake_sources::{PipeCheck, WakeReason, WakeSources};
use super::{access_probe, stand_in};
use crate::agent::lifecycle::supervise::NextCheck;
use crate::github::token::Token;
use crate::os::process::ProcessId;
use crate::os::socket_server::SocketServer;
use crate::os::{Mode, clock};
use crate::service::notifier::Notifier;
use crate::town::Town;
use crate::town::daemon_state::{DaemonLock, DaemonState};

/// How often the loop checks town.toml and repairs its own files.
const UPKEEP_EVERY: Duration = Duration::from_secs(1);
/// How long work that can wait leaves the CPU to an agent that has just been started.
const AFTER_START: Duration = Duration::from_millis(50);
const RETRY_AFTER_ERROR: Duration = Duration::from_secs(2);
/// How many times in a row one job must fail before the daemon raises an alert.
const ERRORS_BEFORE_ALERT: u32 = 3;
/// How long a stopping daemon waits for its running jobs.
pub const FINISH_WITHIN: Duration = Duration::from_secs(30);

/// The state of the main loop.
pub struct Daemon {
    town: Town,
    config: LiveConfig,
    /// What the daemon publishes about itself in `daemon/state.json`.
    state: DaemonState,
    wakes: WakeSources,
    token_keeper: TokenKeeper,
    probe_server: Option<SocketServer>,
    notifier: Notifier,
    agenda: Agenda,
    /// The jobs that are running.
    jobs: JoinSet<(DaemonJob, Result<JobResult>)>,
    /// Set when the daemon begins to stop, so that long jobs end early.
    stopping: Arc<AtomicBool>,
    spare_store: SpareStore,
    sleep_hold: SharedHold,
    last_tick: Instant,
    /// The number of Boots that have failed in a row.
    boot_failures: u32,
    /// Whether the town was paused at the last survey.
    paused: bool,
    /// Whether the Deacon was an agent CLI at the last survey. town.toml may say otherwise by now.
    deacon_runs_as_cli: bool,
    /// Whether the `ReapOrphans` job has ended once. The first tick waits for that.
    has_reaped: bool,
    /// Exits that were seen as they happened, each with its agent's address, until a `Supervise` job has handled them.
    unrecorded_exits: Vec<(String, ProcessId)>,
    /// The same exits after that, until a `Sweep` job takes them to end what they left running.
    unswept_exits: Vec<ProcessId>,
    /// Agents that still need action after the first survey; `None` before it. The daemon is ready once this is empty.
    awaiting_first_action: Option<HashSet<String>>,
    errors_in_a_row: HashMap<DaemonJob, u32>,
}

impl Daemon {
    pub fn new(town: Town, config: LiveConfig, token: Option<Token>, notifier: Notifier) -> Result<Daemon> {
        let process = ProcessId::own()?;
        let started_at = Utc::now();
        Ok(Daemon {
            wakes: WakeSources::new(town.daemon_pipe())?,
            token_keeper: TokenKeeper::new(&town, token),
            probe_server: None,
            notifier,
            town,
            config,
            state: DaemonState {
                process,
                started_at,
                ready: false,
                ticks: 0,
                last_tick: None,
                degraded_because: None,
            },
            agenda: Agenda::default(),
            jobs: JoinSet::new(),
            stopping: Arc::default(),
            spare_store: Arc::default(),
            sleep_hold: Arc::default(),
            last_tick: Instant::now(),
            boot_failures: 0,
            paused: false,
            deacon_runs_as_cli: false,
            has_reaped: false,
            unrecorded_exits: Vec::new(),
            unswept_exits: Vec::new(),
            awaiting_first_action: None,
            errors_in_a_row: HashMap::new(),
        })
    }

    /// Runs the loop, and returns why it stopped.
    pub async fn run(mut self, lock: &DaemonLock) -> &'static str {
        self.serve_sockets();
        self.publish_state();
        self.agenda.enqueue(DaemonJob::KeepConfig);
        self.agenda.enqueue(DaemonJob::AcceptConfig);
        self.agenda.enqueue(DaemonJob::ReapOrphans);
        let mut next_upkeep = Instant::now() + UPKEEP_EVERY;
        let reason = loop {
            if !lock.is_still_on(&self.town) {
                break "the town's folder is gone";
            }
            let now = Instant::now();
            if now >= next_upkeep {
                next_upkeep = now + UPKEEP_EVERY;
                self.upkeep();
            }
            let wake_at = self
                .ping_watchdog(now)
                .into_iter()
                .fold(self.start_due_jobs(now).min(next_upkeep), Instant::min);
            tokio::select! {
                () = tokio::time::sleep_until(wake_at.into()) => {}
                Some(Ok((job, result))) = self.jobs.join_next() => self.job_ended(job, result),
                wake = self.wakes.next() => match wake {
                    WakeReason::Stop => break "it was told to stop",
                    WakeReason::Requested | WakeReason::Exited(None, _) => self.queue_survey(),
                    WakeReason::Exited(Some(address), process) => {
                        self.unrecorded_exits.push((address.clone(), process));
                        self.agenda.enqueue(DaemonJob::Supervise(address));
                    }
                },
            }
        };
        self.notifier.stopping();
        self.stopping.store(true, Ordering::Relaxed);
        let _ = tokio::time::timeout(FINISH_WITHIN, self.jobs.join_all()).await;
        reason
    }

    /// Begins a tick, once the `FindMode` job has found out whether tmux works.
    fn tick(&mut self, degraded_because: Option<String>) {
        self.state.ticks += 1;
        self.serve_sockets();
        self.state.last_tick = Some(clock::now());
        self.state.degraded_because = degraded_because;
        self.publish_state();
        if self.state.ticks == 1 {
            self.notifier.ready("Watching the town");
        }
        // The Boot job starts Boot, and falls back on the heartbeat's age if Boot keeps failing.
        if !self.agenda.is_running(&DaemonJob::Boot) {
            self.agenda.enqueue(DaemonJob::Boot);
        }
        // The survey leads to starting what should run, then the pending spawns, then the lifecycle requests.
        self.agenda.enqueue(DaemonJob::Survey);
        self.agenda.enqueue(DaemonJob::WatchDisk);
    }

    /// Repairs the daemon's state file and wake pipe.
    fn upkeep(&mut self) {
        self.publish_state();
        match self.wakes.repair_pipe() {
            Ok(PipeCheck::Repaired) => self.queue_survey(),
            Ok(PipeCheck::Intact) => {}
            Err(error) => tracing::error!("{error:#}"),
        }
    }

    /// Pings systemd's watchdog, and returns when the next ping is due. No ping is sent while a tick is overdue, since
    /// a loop that runs but has stopped ticking is hung too.
    fn ping_watchdog(&mut self, now: Instant) -> Option<Instant> {
        let tick = self.config.config.settings.daemon.tick;
        self.notifier.keep_alive(now, || !self.state.is_overdue(tick, clock::now()))
    }

    fn queue_survey(&mut self) {
        // Before the first tick the mode is unknown, and that tick runs a survey anyway.
        if self.state.ticks > 0 {
            self.agenda.enqueue(DaemonJob::Survey);
        }
    }

    /// Applies any edit of town.toml, and starts the jobs that are due. Returns when the next one will be due.
    fn start_due_jobs(&mut self, now: Instant) -> Instant {
        match self.config.refresh(&self.town) {
            ConfigChange::None => {}
            ConfigChange::Unsettled => return now + live_config::SETTLE,
            ConfigChange::Applied => {
                self.agenda.enqueue(DaemonJob::KeepConfig);
                self.agenda.enqueue(DaemonJob::AcceptConfig);
                self.queue_survey();
                // The edit may have raised or lowered a budget.
                self.town.deacon_pipe().wake();
            }
        }
        let tick = self.config.config.settings.daemon.tick;
        if now >= self.last_tick + tick {
            self.last_tick = now;
            if self.has_reaped {
                self.agenda.enqueue(DaemonJob::FindMode);
            }
        }
        self.agenda.enqueue_due(now);
        while let Some(job) = self.agenda.start_next() {
            let job_context = self.context_for(&job);
            self.jobs.spawn_blocking(move || {
                let result = catch_unwind(AssertUnwindSafe(|| job.run(&job_context)));
                (job, result.unwrap_or_else(|_| Err(anyhow!("it panicked"))))
            });
        }
        self.agenda.next_timer().into_iter().fold(self.last_tick + tick, Instant::min)
    }

    fn context_for(&mut self, job: &DaemonJob) -> JobContext {
        JobContext {
            town: self.town.clone(),
            config: self.config.config.clone(),
            config_stamp: self.config.stamp,
            degraded_because: self.state.degraded_because.clone(),
            is_first_survey: self.awaiting_first_action.is_none(),
            boot_failures: self.boot_failures,
            just_exited: if *job == DaemonJob::Sweep {
                std::mem::take(&mut self.unswept_exits)
            } else {
                Vec::new()
            },
            stopping: self.stopping.clone(),
            spare_store: self.spare_store.clone(),
            sleep_hold: self.sleep_hold.clone(),
        }
    }

    /// Takes in a job's result, and queues the jobs that follow from it.
    fn job_ended(&mut self, job: DaemonJob, result: Result<JobResult>) {
        self.agenda.finish(&job);
        // Any other job may have written to the log, freed memory, or started an agent that has a log.
        if job != DaemonJob::RotateLogs {
            self.schedule_in(DaemonJob::RotateLogs, Some(ROTATE_LOGS_EVERY));
        }
        // The first tick begins even if this job failed: an orphan that cannot be ended must not keep the town down.
        if job == DaemonJob::ReapOrphans && !std::mem::replace(&mut self.has_reaped, true) {
            self.agenda.enqueue(DaemonJob::FindMode);
        }
        if result.is_ok() {
            self.errors_in_a_row.remove(&job);
        }
        match result {
            Ok(JobResult::Mode { degraded_because }) => self.tick(degraded_because),
            Ok(JobResult::Boot { failures }) => {
                self.boot_failures = failures;
                self.agenda.enqueue(DaemonJob::Sweep);
                self.agenda.enqueue(DaemonJob::KeepHouse);
                self.agenda.enqueue(DaemonJob::KeepConfig);
                if self.config.config.settings.notify.heartbeat().is_some() {
                    self.agenda.enqueue(DaemonJob::Heartbeat);
                }
            }
            Ok(JobResult::Survey(survey)) => self.survey_ended(survey),
            Ok(JobResult::Supervised(address, next_check)) => self.supervision_ended(&address, next_check),
            Ok(JobResult::Again(wait)) => self.schedule_in(job, wait),
            Ok(JobResult::StoodIn { next_in }) => self.schedule_stand_in(next_in),
            Ok(JobResult::Nothing) => {}
            Err(error) => self.job_failed(job, &error),
        }
        if !self.state.ready && self.awaiting_first_action.as_ref().is_some_and(HashSet::is_empty) {
            self.state.ready = true;
            self.publish_state();
        }
    }

    fn survey_ended(&mut self, survey: Survey) {
        // The board's job also runs once without a board, to close an alert that an earlier daemon has left.
        let is_first = self.awaiting_first_action.is_none();
        self.awaiting_first_action.get_or_insert_with(|| survey.due.iter().cloned().collect());
        for address in survey.due {
            self.agenda.enqueue(DaemonJob::Supervise(address));
        }
        for (address, next_check) in survey.not_due {
            self.schedule_check_and_watch(&address, next_check);
        }
        self.schedule_in(DaemonJob::Remind, survey.next_reminder_in);
        self.agenda.enqueue(DaemonJob::KeepAwake);
        self.deacon_runs_as_cli = survey.deacon_runs_as_cli;
        self.schedule_stand_in(self.config.config.settings.deacon.cycle);
        if self.config.config.runs_workers_on_hosts(&self.town)
            && !self.agenda.is_running(&DaemonJob::KeepLink)
        {
            self.agenda.enqueue(DaemonJob::KeepLink);
        }
        if self.town.is_host() && !self.agenda.is_running(&DaemonJob::WatchJoin) {
            self.agenda.enqueue(DaemonJob::WatchJoin);
        }
        if (is_first || self.config.config.settings.board.listen().is_some())
            && !self.agenda.is_running(&DaemonJob::KeepBoard)
        {
            self.agenda.enqueue(DaemonJob::KeepBoard);
        }
        for (channel, wait) in survey.unsent_alerts {
            self.schedule_in(DaemonJob::Notify(channel), Some(wait));
        }
        if std::mem::replace(&mut self.paused, survey.paused) && !survey.paused {
            self.agenda.enqueue(DaemonJob::Sweep);
        }
    }

    fn supervision_ended(&mut self, address: &str, next_check: NextCheck) {
        self.schedule_check_and_watch(address, next_check);
        if let Some(awaiting_first_action) = &mut self.awaiting_first_action {
            awaiting_first_action.remove(address);
        }
        for (_, process) in self.unrecorded_exits.extract_if(.., |(exited, _)| exited == address) {
            self.unswept_exits.push(process);
            self.agenda.enqueue(DaemonJob::Sweep);
        }
    }

    /// Schedules an agent's next check, and watches its process and its tmux server for an exit.
    fn schedule_check_and_watch(&mut self, address: &str, next_check: NextCheck) {
        self.schedule_in(DaemonJob::Supervise(address.into()), next_check.check_again_in);
        if let Some(run) = next_check.run {
            self.wakes.watch(Some(address), run.location.process);
            if let (Mode::Normal, Some(server)) = (run.location.mode, run.location.parent) {
                self.wakes.watch(None, server);
                self.schedule_in(DaemonJob::PrepareRestart, Some(AFTER_START));
            }
        }
    }

    /// Schedules the `StandIn` job, if the Deacon runs as an agent CLI or is configured as one.
    fn schedule_stand_in(&mut self, wait: Duration) {
        let may_be_needed =
            self.deacon_runs_as_cli || stand_in::is_configured_as_cli(&self.town, &self.config.config);
        self.schedule_in(DaemonJob::StandIn, may_be_needed.then_some(wait));
    }

    /// Schedules `job` to run after `wait`. Does nothing if `wait` is `None`.
    fn schedule_in(&mut self, job: DaemonJob, wait: Option<Duration>) {
        if let Some(wait) = wait {
            self.agenda.schedule_at(job, Instant::now() + wait);
        }
    }

    /// Schedules a retry, and raises an alert if the job keeps failing and no other job is doing so.
    fn job_failed(&mut self, job: DaemonJob, error: &anyhow::Error) {
        tracing::error!("{job:?} failed: {error:#}");
        self.agenda.enqueue(DaemonJob::WatchDisk);
        let was_reported = self.errors_in_a_row.values().any(|errors| *errors >= ERRORS_BEFORE_ALERT);
        let errors = self.errors_in_a_row.entry(job.clone()).or_default();
        *errors = errors.saturating_add(1);
        if *errors == ERRORS_BEFORE_ALERT && !was_reported {
            self.agenda.enqueue(DaemonJob::CallForHelp(format!("{error:#}")));
        }
        self.schedule_in(job, Some(RETRY_AFTER_ERROR));
    }

    /// Listens on the daemon's sockets, unless it does so already.
    fn serve_sockets(&mut self) {
        if !self.probe_server.as_ref().is_some_and(SocketServer::is_reachable) {
            // The old server goes first, since dropping it removes the socket. Without one, `gt doctor` checks by itself.
            self.probe_server = None;
            self.probe_server = access_probe::serve(&self.town).ok();
        }
        if let Err(error) = self.token_keeper.serve() {
            tracing::error!("{error:#}");
        }
    }

    /// Writes the daemon's state file.
    fn publish_state(&self) {
        if let Err(error) = self.town.publish_daemon_state(&self.state) {
            tracing::error!("{error:#}");
        }
    }
}
