//! `gt fleet join`: a *host*, which is a machine that runs a town's steps under its own daemon, Boot and Deacon.
//!
//! Two async loops share one thread. The housekeeping loop in this file never waits on the network, and the loop in
//! `session` talks to NATS. Each job has a thread of its own.

pub mod attempt;
mod commands;
pub mod forwarding;
mod jobs;
mod queue_requests;
mod readiness;
mod rig_health;
mod session;
pub mod status;
mod transfers;

use std::cell::RefCell;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail, ensure};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Notify;

use self::jobs::{Jobs, Recall};
use self::readiness::HostReadiness;
use self::status::HostStatus;
use super::connection::{NatsAccess, async_runtime};
use super::link::TownIdentity;
use super::wire::{HostHeartbeat, TownOrders};
use crate::context::Context;
use crate::os::clock;
use crate::os::process::ProcessId;
use crate::text;
use crate::town::config::fleet::{DRAIN_TIMEOUT, HEARTBEAT, IDLE_TIMEOUT};
use crate::town::lock::Lock;
use crate::town::membership::Membership;
use crate::town::pause::PauseScope;
use crate::town::{Town, log};
use crate::usage::budget;

/// The pause between two passes of the housekeeping loop.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
const REFRESH_EVERY: Duration = Duration::from_secs(1);
/// The time after the drain timeout for stopping the agents, handing in their work and reporting. The grace period in the
/// example Kubernetes manifests allows for it.
const GIVE_BACK_WITHIN: Duration = Duration::from_secs(20);
/// How long to wait for the host's lock, which the daemon takes for a moment while no host runs.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// The `paused_by` value of a pause that the host has copied from the town.
const PAUSED_BY_TOWN: &str = "its fleet's town";

/// The settings with which a host runs.
pub struct HostOptions {
    pub access: NatsAccess,
    /// How many jobs the host runs at once.
    pub slots: usize,
    /// Whether the host also takes heavy jobs, and exits when it is idle.
    pub is_ephemeral: bool,
    /// How long jobs may keep running once the host is told to stop, or `None` to use the town's setting.
    pub drain_timeout: Option<Duration>,
    /// How long an ephemeral host waits for a job before it exits, or `None` to use the town's setting.
    pub idle_timeout: Option<Duration>,
    /// The function that starts this folder's daemon. The host calls it whenever the daemon has died.
    pub start_daemon: fn(&Town) -> Result<()>,
}

/// The state that the two loops share.
struct Host {
    context: Context,
    options: HostOptions,
    membership: Membership,
    /// The last orders that came from the town. They stay in force while NATS is unreachable.
    orders: Option<TownOrders>,
    jobs: Jobs,
    readiness: HostReadiness,
    /// The heartbeat that the host would send now.
    heartbeat: HostHeartbeat,
    /// The time until which jobs may keep running, once the host is draining (shutting down).
    drains_until: Option<Instant>,
    idle_since: Instant,
    /// Whether a session with NATS is running, although it may yet be refused.
    has_session: bool,
    /// The status as it was last stored.
    status: HostStatus,
    /// The thread that restarts the daemon. A restart may take longer than a heartbeat can wait.
    daemon_restart: Option<JoinHandle<()>>,
}

/// A signal that makes the host drain.
enum StopSignal {
    /// SIGTERM or SIGHUP.
    Terminate,
    /// Ctrl-C. If the host is already draining, it gives its jobs back at once.
    Interrupt,
}

/// Marks the folder as a host, and fails if it is in use as a town. The caller keeps the lock while the host runs.
pub fn enrol(context: &Context, name: Option<String>, access: &NatsAccess) -> Result<(Membership, Lock)> {
    let town = &context.town;
    let store = &context.store;
    let lock = lock(town)?;
    if !town.is_host() {
        let is_a_town =
            town.daemon_runs() || !store.workers()?.is_empty() || !store.keys::<TownIdentity>()?.is_empty();
        ensure!(
            !is_a_town,
            "{} is in use as a town; give the host a folder of its own, with --town DIR",
            town.root().display()
        );
    }
    let before = town.membership();
    let name = name.or_else(|| nix::unistd::gethostname().ok()?.into_string().ok()).unwrap_or("host".into());
    let id = before.map_or_else(text::random_id, |before| before.id);
    let membership =
        Membership { id, name: text::shorten(&text::one_line(&name), 64), url: access.servers.to_string() };
    town.save_membership(&membership).map(|()| (membership, lock))
}

/// Takes the lock that allows only one running host in a folder.
pub fn lock(town: &Town) -> Result<Lock> {
    try_lock(town, LOCK_TIMEOUT)?.context("a host is running in this folder already")
}

/// Like `lock`, but returns `None` if a host is still running after `patience`.
pub fn try_lock(town: &Town, patience: Duration) -> Result<Option<Lock>> {
    town.try_lock("fleet-host", patience)
}

/// Runs the host until it has drained. The caller starts the host's daemon first, and stops everything afterwards.
pub fn serve(context: Context, membership: Membership, options: HostOptions) -> Result<()> {
    log::to_stderr();
    let host = RefCell::new(Host {
        jobs: Jobs::resume(&context)?,
        readiness: HostReadiness::new(),
        // Detecting degraded mode could run tmux, and this thread must not wait for that. The mode does not matter
        // here, because this thread starts no agent.
        context: context.with_degradation(None),
        options,
        membership,
        orders: None,
        heartbeat: HostHeartbeat::default(),
        drains_until: None,
        idle_since: Instant::now(),
        has_session: false,
        status: HostStatus::default(),
        daemon_restart: None,
    });
    let changed = Notify::new();
    host.borrow_mut().set_trouble(Some("it is connecting".into()));
    host.borrow_mut().refresh();
    let runtime = async_runtime()?;
    let outcome = runtime.block_on(async {
        tokio::select! {
            outcome = run_housekeeping(&host, &changed) => outcome,
            () = session::stay_connected(&host, &changed) => Ok(()),
        }
    });
    // A command from the town may still be running, and must not hold up the exit.
    runtime.shutdown_background();
    let host = host.borrow();
    outcome.and(host.follow_pause(false))?;
    let kept = host.context.town.kept_folder();
    ensure!(
        !host.options.is_ephemeral || kept.read_dir().map_or(true, |mut entries| entries.next().is_none()),
        "{} has work that could not be handed in; copy it out before you delete this host",
        kept.display()
    );
    Ok(())
}

/// Handles signals, jobs and the host's own state until the host has drained. Wakes the session through `changed`.
async fn run_housekeeping(host: &RefCell<Host>, changed: &Notify) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;
    let mut last_refresh = Instant::now();
    loop {
        let signalled = tokio::select! {
            () = tokio::time::sleep(POLL_INTERVAL) => None,
            _ = terminate.recv() => Some(StopSignal::Terminate),
            _ = hang_up.recv() => Some(StopSignal::Terminate),
            _ = interrupt.recv() => Some(StopSignal::Interrupt),
        };
        let mut host = host.borrow_mut();
        match signalled {
            Some(StopSignal::Interrupt) if host.drains_until.is_some() => {
                host.drain(Duration::ZERO, "it was interrupted again")
            }
            Some(_) => {
                let timeout = host.drain_timeout();
                host.drain(timeout, "it was told to stop");
            }
            None => {}
        }
        let has_changed = host.update_jobs();
        if has_changed || signalled.is_some() || last_refresh.elapsed() >= REFRESH_EVERY {
            last_refresh = Instant::now();
            host.refresh();
            changed.notify_one();
        }
        // While the host is connected, the session ends it instead, after telling the town.
        if host.has_drained() && !host.has_session {
            return Ok(());
        }
        if host.drains_until.is_some_and(|until| until.elapsed() > GIVE_BACK_WITHIN) {
            if host.jobs.is_empty() {
                return Ok(());
            }
            let left = text::count(host.jobs.len(), "job");
            bail!(
                "{left} could not be handed in to the town in time, so this folder has the only copy of that work; \
                 the next `gt fleet join` here hands it in"
            );
        }
    }
}

impl Host {
    fn heartbeat_interval(&self) -> Duration {
        self.orders.as_ref().map_or(HEARTBEAT, |orders| orders.heartbeat.max(POLL_INTERVAL / 2))
    }

    fn drain_timeout(&self) -> Duration {
        self.options
            .drain_timeout
            .or(self.orders.as_ref().map(|orders| orders.drain_timeout))
            .unwrap_or(DRAIN_TIMEOUT)
    }

    /// Stops taking jobs, and gives the running ones `within` to finish. An earlier deadline stays in force.
    fn drain(&mut self, within: Duration, why: &str) {
        let until = Instant::now() + within.min(Duration::from_secs(u32::MAX.into()));
        if self.drains_until.is_none_or(|sooner| until < sooner) {
            self.drains_until = Some(until);
            let running = Some(self.jobs.running()).filter(|count| *count > 0);
            let grace = running.map(|count| {
                format!("; it gives {} {} to finish", text::count(count, "job"), text::duration_text(within))
            });
            tracing::info!("draining, as {why}{}", grace.unwrap_or_default());
        }
    }

    fn has_drained(&self) -> bool {
        self.drains_until.is_some() && self.jobs.is_empty()
    }

    fn apply_orders(&mut self, orders: TownOrders) {
        let followed =
            self.follow_pause(orders.paused).and(budget::follow_town(&self.context, &orders.over_budget));
        if let Err(error) = followed {
            tracing::error!("{error:#}");
        }
        self.jobs.recall(Recall::Revoked, |fence| orders.revokes(fence));
        let has_changed = self.orders.as_ref().is_none_or(|last| {
            (last.paused, last.protocol, &last.rigs) != (orders.paused, orders.protocol, &orders.rigs)
        });
        self.orders = Some(orders);
        if has_changed {
            self.refresh();
        }
    }

    /// Pauses or resumes this host to match the town. A pause that somebody set on the host itself is left alone.
    fn follow_pause(&self, is_paused: bool) -> Result<()> {
        let town = &self.context.town;
        match town.pause(PauseScope::Town) {
            None if is_paused => {
                town.set_pause(PauseScope::Town, Some("its fleet's town is paused".into()), PAUSED_BY_TOWN)?
            }
            Some(pause) if !is_paused && pause.paused_by.as_deref() == Some(PAUSED_BY_TOWN) => {
                town.clear_pause(PauseScope::Town)?
            }
            Some(_) | None => return Ok(()),
        }
        tracing::info!("the town {}", if is_paused { "is paused" } else { "is no longer paused" });
        town.daemon_pipe().wake();
        Ok(())
    }

    /// Applies the idle and drain timeouts, and collects finished threads. Returns true if a job or a trial has ended.
    fn update_jobs(&mut self) -> bool {
        if !self.jobs.is_empty() {
            self.idle_since = Instant::now();
        }
        let idle_timeout = self
            .options
            .idle_timeout
            .or(self.orders.as_ref().map(|it| it.idle_timeout))
            .unwrap_or(IDLE_TIMEOUT);
        if self.options.is_ephemeral && self.idle_since.elapsed() >= idle_timeout {
            self.drain(
                self.drain_timeout(),
                &format!("it has been idle for {}", text::duration_text(idle_timeout)),
            );
        }
        if self.drains_until.is_some_and(|until| Instant::now() >= until) {
            self.jobs.recall(Recall::Drained, |_| true);
        }
        let ended = self.jobs.collect_ended();
        let heartbeat = self.heartbeat_interval();
        for end in &ended {
            if let Err(error) = self.readiness.note_job_end(&self.context, end, heartbeat) {
                tracing::error!("{error:#}");
            }
        }
        // A first clone or a trial may take longer than the idle timeout, so neither counts as idle time.
        if self.readiness.is_on_hopeful_trial() {
            self.idle_since = Instant::now();
        }
        self.readiness.collect_trials() || !ended.is_empty()
    }

    /// Reloads the config, restarts a dead daemon, and rebuilds the heartbeat. Starts draining after `gt down`.
    fn refresh(&mut self) {
        let town = self.context.town.clone();
        let config = self.context.config.clone().refreshed(&town);
        if !config.has_same_text(&self.context.config) {
            self.readiness.note_edit();
        }
        self.context.config = config;
        if town.was_taken_down() || !town.root().exists() {
            self.drain(Duration::ZERO, "`gt down` was run on this host, or its folder is gone");
        } else if town.daemon_died() && self.daemon_restart.as_ref().is_none_or(JoinHandle::is_finished) {
            let start_daemon = self.options.start_daemon;
            self.daemon_restart = Some(std::thread::spawn(move || restart_daemon(&town, start_daemon)));
        }
        let heartbeat = readiness::build_heartbeat(self);
        for (rig, why) in heartbeat.declines.iter().filter(|(rig, why)| {
            !self.heartbeat.declines.get(*rig).is_some_and(|last| is_same_but_for_digits(last, why))
        }) {
            tracing::info!("{}", text::one_line(&format!("this host declines the jobs of {rig}: {why}")));
        }
        for rig in heartbeat.takes.difference(&self.heartbeat.takes) {
            tracing::info!("this host takes the jobs of {}", text::one_line(rig));
        }
        let terms = self.orders.as_ref().map(|orders| orders.terms);
        self.store_status(HostStatus { declines: heartbeat.declines.clone(), terms, ..self.status.clone() });
        self.heartbeat = heartbeat;
    }

    /// Notes why the host is not connected, or that it is.
    fn set_trouble(&mut self, trouble: Option<String>) {
        let process = ProcessId::of(std::process::id() as i32);
        self.store_status(HostStatus { process, trouble, ..self.status.clone() });
    }

    fn note_heartbeat_sent(&mut self) {
        self.store_status(HostStatus { last_heartbeat: Some(clock::now()), ..self.status.clone() });
    }

    fn store_status(&mut self, status: HostStatus) {
        if status != self.status
            && let Err(error) = status.write(&self.context.store)
        {
            tracing::error!("{error:#}");
        }
        self.status = status;
    }
}

fn restart_daemon(town: &Town, start_daemon: fn(&Town) -> Result<()>) {
    let restarted = town.lock("up-down").and_then(|_no_down_meanwhile| {
        if town.daemon_died() && !town.was_taken_down() {
            start_daemon(town)?;
        }
        Ok(())
    });
    if let Err(error) = restarted {
        tracing::error!("this host's daemon has died, and cannot be started: {error:#}");
    }
}

/// Whether two reasons are the same apart from their digits. The amount of free memory in a reason changes all the
/// time.
pub fn is_same_but_for_digits(one: &str, other: &str) -> bool {
    one.chars().filter(|it| !it.is_ascii_digit()).eq(other.chars().filter(|it| !it.is_ascii_digit()))
}
