//! The daemon's loop. It only keeps time and hands out jobs, so nothing outside can hang it.

use std::collections::{HashMap, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use chrono::Utc;
use tokio::task::JoinSet;

use super::agenda::Agenda;
use super::jobs::{DaemonJob, JobContext, JobResult, SpareStore, Survey};
use super::live_config::{self, Change, LiveConfig};
use super::token_keeper::TokenKeeper;
use super::wake_sources::{WakeReason, WakeSources};
use super::{link_keeper, stand_in};
use crate::agent::lifecycle::supervise::NextCheck;
use crate::github::token::Token;
use crate::os::process::ProcessId;
use crate::os::{Mode, clock};
use crate::service::notifier::Notifier;
use crate::town::Town;
use crate::town::daemon_state::{DaemonLock, DaemonState};

/// How often the loop looks at town.toml and at its own files.
const PULSE: Duration = Duration::from_secs(1);
const ROTATE_LOGS_EVERY: Duration = Duration::from_secs(5);
const RETRY_AFTER_ERROR: Duration = Duration::from_secs(2);
const ERRORS_BEFORE_ALERT: u32 = 3;
pub const FINISH_WITHIN: Duration = Duration::from_secs(30);

pub struct Daemon {
    town: Town,
    config: LiveConfig,
    state: DaemonState,
    wakes: WakeSources,
    token_keeper: TokenKeeper,
    notifier: Notifier,
    agenda: Agenda,
    jobs: JoinSet<(DaemonJob, Result<JobResult>)>,
    stopping: Arc<AtomicBool>,
    spare_store: SpareStore,
    last_tick: Instant,
    boot_failures: u32,
    paused: bool,
    /// As of the last survey. town.toml may say otherwise by now.
    deacon_runs_as_cli: bool,
    /// The first tick waits for this.
    has_reaped: bool,
    /// Exits that were seen as they happened: first by agent until recorded, then until swept.
    unrecorded_exits: Vec<(String, ProcessId)>,
    unswept_exits: Vec<ProcessId>,
    /// Whom the first survey found due and no job has seen to yet; `None` before that survey.
    first_round: Option<HashSet<String>>,
    errors_in_a_row: HashMap<DaemonJob, u32>,
}

impl Daemon {
    pub fn new(town: Town, config: LiveConfig, token: Option<Token>, notifier: Notifier) -> Result<Daemon> {
        let process = ProcessId::own()?;
        let started_at = Utc::now();
        Ok(Daemon {
            wakes: WakeSources::new(town.daemon_pipe())?,
            token_keeper: TokenKeeper::new(&town, token),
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
            last_tick: Instant::now(),
            boot_failures: 0,
            paused: false,
            deacon_runs_as_cli: false,
            has_reaped: false,
            unrecorded_exits: Vec::new(),
            unswept_exits: Vec::new(),
            first_round: None,
            errors_in_a_row: HashMap::new(),
        })
    }

    /// Returns why it stopped.
    pub async fn run(mut self, lock: &DaemonLock) -> &'static str {
        self.lend_token();
        self.publish();
        self.agenda.want(DaemonJob::KeepConfig);
        self.agenda.want(DaemonJob::AcceptConfig);
        self.agenda.want(DaemonJob::ReapOrphans);
        let mut next_pulse = Instant::now() + PULSE;
        let reason = loop {
            if !lock.guards(&self.town) {
                break "the town's folder is gone";
            }
            let now = Instant::now();
            if now >= next_pulse {
                next_pulse = now + PULSE;
                self.pulse();
            }
            let wake_at = self
                .ping_watchdog(now)
                .into_iter()
                .fold(self.start_due_jobs(now).min(next_pulse), Instant::min);
            tokio::select! {
                () = tokio::time::sleep_until(wake_at.into()) => {}
                Some(Ok((job, result))) = self.jobs.join_next() => self.job_ended(job, result),
                wake = self.wakes.next() => match wake {
                    WakeReason::Stop => break "it was told to stop",
                    WakeReason::Rung | WakeReason::Exited(None, _) => self.want_survey(),
                    WakeReason::Exited(Some(address), process) => {
                        self.unrecorded_exits.push((address.clone(), process));
                        self.agenda.want(DaemonJob::Supervise(address));
                    }
                },
            }
        };
        self.notifier.stopping();
        self.stopping.store(true, Ordering::Relaxed);
        let _ = tokio::time::timeout(FINISH_WITHIN, self.jobs.join_all()).await;
        reason
    }

    /// A tick begins once the mode is known.
    fn tick(&mut self, degraded_because: Option<String>) {
        self.state.ticks += 1;
        self.lend_token();
        self.state.last_tick = Some(clock::now());
        self.state.degraded_because = degraded_because;
        self.publish();
        if self.state.ticks == 1 {
            self.notifier.ready("Watching the town");
        }
        // Spawn Boot, and fall back on the heartbeat if it fails.
        if !self.agenda.is_running(&DaemonJob::Boot) {
            self.agenda.want(DaemonJob::Boot);
        }
        // Start what should run, then pending spawns, then carry out lifecycle requests.
        self.agenda.want(DaemonJob::Survey);
    }

    fn pulse(&mut self) {
        self.publish();
        match self.wakes.repair_pipe() {
            Ok(true) => self.want_survey(),
            Ok(false) => {}
            Err(error) => tracing::error!("{error:#}"),
        }
        self.agenda.want_at(DaemonJob::RotateLogs, Instant::now() + ROTATE_LOGS_EVERY);
    }

    /// A loop that turns but has stopped ticking is hung too.
    fn ping_watchdog(&mut self, now: Instant) -> Option<Instant> {
        let tick = self.config.config.settings.daemon.tick;
        self.notifier.keep_alive(now, || !self.state.is_overdue(tick, clock::now()))
    }

    fn want_survey(&mut self) {
        // Before the first tick the mode is unknown, and that tick surveys anyway.
        if self.state.ticks > 0 {
            self.agenda.want(DaemonJob::Survey);
        }
    }

    /// Returns when there will next be something to start.
    fn start_due_jobs(&mut self, now: Instant) -> Instant {
        match self.config.refresh(&self.town) {
            Change::None => {}
            Change::Unsettled => return now + live_config::SETTLE,
            Change::Applied => {
                self.agenda.want(DaemonJob::KeepConfig);
                self.agenda.want(DaemonJob::AcceptConfig);
                self.want_survey();
            }
        }
        let tick = self.config.config.settings.daemon.tick;
        if now >= self.last_tick + tick {
            self.last_tick = now;
            if self.has_reaped {
                self.agenda.want(DaemonJob::FindMode);
            }
        }
        self.agenda.want_those_due(now);
        while let Some(job) = self.agenda.start_next() {
            let brief = self.brief_for(&job);
            self.jobs.spawn_blocking(move || {
                let result = catch_unwind(AssertUnwindSafe(|| job.run(&brief)));
                (job, result.unwrap_or_else(|_| Err(anyhow!("it panicked"))))
            });
        }
        self.agenda.next_timer().into_iter().fold(self.last_tick + tick, Instant::min)
    }

    fn brief_for(&mut self, job: &DaemonJob) -> JobContext {
        JobContext {
            town: self.town.clone(),
            config: self.config.config.clone(),
            config_stamp: self.config.stamp,
            degraded_because: self.state.degraded_because.clone(),
            is_first_survey: self.first_round.is_none(),
            boot_failures: self.boot_failures,
            just_exited: if *job == DaemonJob::Sweep {
                std::mem::take(&mut self.unswept_exits)
            } else {
                Vec::new()
            },
            stopping: self.stopping.clone(),
            spare_store: self.spare_store.clone(),
        }
    }

    fn job_ended(&mut self, job: DaemonJob, result: Result<JobResult>) {
        self.agenda.finish(&job);
        // Even after a failure: an orphan that cannot be ended must not keep the town down.
        if job == DaemonJob::ReapOrphans && !std::mem::replace(&mut self.has_reaped, true) {
            self.agenda.want(DaemonJob::FindMode);
        }
        if result.is_ok() {
            self.errors_in_a_row.remove(&job);
        }
        match result {
            Ok(JobResult::Mode(degraded_because)) => self.tick(degraded_because),
            Ok(JobResult::Boot { failures }) => {
                self.boot_failures = failures;
                self.agenda.want(DaemonJob::Sweep);
                self.agenda.want(DaemonJob::KeepHouse);
                self.agenda.want(DaemonJob::KeepConfig);
            }
            Ok(JobResult::Survey(survey)) => self.surveyed(survey),
            Ok(JobResult::Supervised(address, next_check)) => self.supervised(&address, next_check),
            Ok(JobResult::Again(wait)) => self.want_in(job, wait),
            Ok(JobResult::StoodIn { next_in }) => self.want_stand_in(next_in),

            Ok(JobResult::Nothing) => {}
            Err(error) => self.job_failed(job, &error),
        }
        if !self.state.ready && self.first_round.as_ref().is_some_and(HashSet::is_empty) {
            self.state.ready = true;
            self.publish();
        }
    }

    fn surveyed(&mut self, survey: Survey) {
        self.first_round.get_or_insert_with(|| survey.due.iter().cloned().collect());
        for address in survey.due {
            self.agenda.want(DaemonJob::Supervise(address));
        }
        for (address, next_check) in survey.at_ease {
            self.expect(&address, next_check);
        }
        self.want_in(DaemonJob::Remind, survey.next_reminder_in);
        self.deacon_runs_as_cli = survey.deacon_runs_as_cli;
        self.want_stand_in(self.config.config.settings.deacon.cycle);
        if link_keeper::is_needed(&self.town, &self.config.config)
            && !self.agenda.is_running(&DaemonJob::KeepLink)
        {
            self.agenda.want(DaemonJob::KeepLink);
        }
        for (channel, wait) in survey.unsent_alerts {
            self.want_in(DaemonJob::Notify(channel), Some(wait));
        }
        if std::mem::replace(&mut self.paused, survey.paused) && !survey.paused {
            self.agenda.want(DaemonJob::Sweep);
        }
    }

    fn supervised(&mut self, address: &str, next_check: NextCheck) {
        self.expect(address, next_check);
        if let Some(first_round) = &mut self.first_round {
            first_round.remove(address);
        }
        for (_, process) in self.unrecorded_exits.extract_if(.., |(exited, _)| exited == address) {
            self.unswept_exits.push(process);
            self.agenda.want(DaemonJob::Sweep);
        }
    }

    fn expect(&mut self, address: &str, next_check: NextCheck) {
        self.want_in(DaemonJob::Supervise(address.into()), next_check.look_again_in);
        if let Some(run) = next_check.run {
            self.wakes.watch(Some(address), run.location.process);
            if let (Mode::Normal, Some(server)) = (run.location.mode, run.location.parent) {
                self.wakes.watch(None, server);
            }
        }
    }

    fn want_stand_in(&mut self, wait: Duration) {
        let may_be_needed =
            self.deacon_runs_as_cli || stand_in::is_configured_as_cli(&self.town, &self.config.config);
        self.want_in(DaemonJob::StandIn, may_be_needed.then_some(wait));
    }

    fn want_in(&mut self, job: DaemonJob, wait: Option<Duration>) {
        if let Some(wait) = wait {
            self.agenda.want_at(job, Instant::now() + wait);
        }
    }

    fn job_failed(&mut self, job: DaemonJob, error: &anyhow::Error) {
        tracing::error!("{job:?} failed: {error:#}");
        let was_reported = self.errors_in_a_row.values().any(|errors| *errors >= ERRORS_BEFORE_ALERT);
        let errors = self.errors_in_a_row.entry(job.clone()).or_default();
        *errors = errors.saturating_add(1);
        if *errors == ERRORS_BEFORE_ALERT && !was_reported {
            self.agenda.want(DaemonJob::CallForHelp(format!("{error:#}")));
        }
        self.want_in(job, Some(RETRY_AFTER_ERROR));
    }

    fn lend_token(&mut self) {
        if let Err(error) = self.token_keeper.serve() {
            tracing::error!("{error:#}");
        }
    }

    fn publish(&self) {
        if let Err(error) = self.town.publish_daemon_state(&self.state) {
            tracing::error!("{error:#}");
        }
    }
}
