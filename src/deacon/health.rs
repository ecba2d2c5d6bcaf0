//! Health checks, which ping agents and count their misses, and the kill that may follow.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use chrono::{DateTime, Datelike, Utc};
use serde::{Deserialize, Serialize};

use super::heartbeat;
use crate::address::{DEACON, OVERSEER};
use crate::agent::delivery;
use crate::agent::delivery::plain::ASKS_A_QUESTION;
use crate::agent::lifecycle::manual;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::lock;
use crate::agent::model::nudge::{Delivery, Nudge};
use crate::agent::model::record::{EndCause, Run, RunId, is_alive};
use crate::agent::observe::observer::Observer;
use crate::agent::observe::output;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::plan::Presence;
use crate::agent::rules::progress::OutputDigest;
use crate::context::Context;
use crate::os::clock;
use crate::store::mail::{HIGH, Letter};
use crate::town::text_file;
use crate::{mail, text};

pub const FAILURE_LIMIT: u32 = 3;
pub const COOLDOWN: Duration = Duration::from_secs(5 * 60);
const PING: &str = "HEALTH_CHECK: print or mail anything to show that you are working";

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct HealthState {
    last_updated: Time,
    pub agents: BTreeMap<String, AgentHealth>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct AgentHealth {
    agent_id: String,
    pub last_ping_time: Time,
    pub last_response_time: Time,
    pub last_force_kill_time: Time,
    pub consecutive_failures: u32,
    pub force_kill_count: u32,
    /// The run that missed the pings. A successor does not inherit them.
    run: Option<RunId>,
}

/// A time that is written as year 1 while it is unset, as Gas Town's readers expect.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Time(DateTime<Utc>);

impl Default for Time {
    fn default() -> Time {
        Time(DateTime::UNIX_EPOCH.with_year(1).unwrap_or_default())
    }
}

impl Time {
    pub fn ago(self) -> Option<Duration> {
        (self.0.year() > 1).then(|| clock::now().wall_since(self.0))
    }

    fn now() -> Time {
        Time(Utc::now())
    }
}

impl HealthState {
    pub fn read(context: &Context) -> Result<HealthState> {
        let path = context.town.health_check_file();
        let parse =
            || Ok(text_file::read_if_present(&path)?.map(|text| serde_json::from_str(&text)).transpose()?);
        let state: Result<Option<HealthState>> = parse();
        Ok(state
            .with_context(|| {
                format!("cannot read {}; the next health check starts it afresh", path.display())
            })?
            .unwrap_or_default())
    }

    fn of(context: &Context, address: &str) -> AgentHealth {
        HealthState::read(context).ok().and_then(|mut state| state.agents.remove(address)).unwrap_or_default()
    }

    fn update(
        context: &Context,
        address: &str,
        run: &Run,
        change: impl FnOnce(&mut AgentHealth),
    ) -> Result<u32> {
        let _lock = context.town.lock("health-check")?;
        // Forgotten misses only delay a kill.
        let mut state = HealthState::read(context).unwrap_or_default();
        let agent = state.agents.entry(address.into()).or_default();
        agent.consecutive_failures = agent.misses_of(run);
        agent.agent_id = address.into();
        agent.run = Some(run.id.clone());
        change(agent);
        let failures = agent.consecutive_failures;
        state.last_updated = Time::now();
        text_file::write_json(&context.town.health_check_file(), &state)?;
        Ok(failures)
    }
}

impl AgentHealth {
    fn cooldown_left(&self, cooldown: Duration) -> Option<Duration> {
        cooldown.checked_sub(self.last_force_kill_time.ago()?)
    }

    fn misses_of(&self, run: &Run) -> u32 {
        if self.run.as_ref().is_none_or(|counted| *counted == run.id) { self.consecutive_failures } else { 0 }
    }
}

pub struct CheckPolicy {
    pub timeout: Duration,
    pub failures: u32,
    pub cooldown: Duration,
    /// For a model's check: silence counts only against an agent that the patrol has found stuck.
    pub needs_proof: bool,
}

#[derive(Serialize)]
#[serde(tag = "result", rename_all = "snake_case")]
pub enum HealthCheckResult {
    Replied,
    Missed { failures: u32 },
    Unresponsive { failures: u32 },
    Skipped { reason: String },
}

struct Ping {
    address: String,
    run: Run,
    trace: OutputDigest,
    beat: Option<DateTime<Utc>>,
    newest_mail: i64,
    delivery: Delivery,
    /// Why its silence would be no miss.
    excuse: Option<&'static str>,
}

/// Pings them all, then waits for them all, so that the timeout is paid once.
pub fn check(
    context: &Context,
    from: &str,
    addresses: &[String],
    policy: &CheckPolicy,
) -> Result<BTreeMap<String, HealthCheckResult>> {
    let mut findings = BTreeMap::new();
    let mut waiting = Vec::new();
    let observer = Observer::new(context);
    for address in addresses {
        match ping(context, from, &observer.one_with_screen(address)?, policy)? {
            Ok(ping) => waiting.push(ping),
            Err(reason) => drop(findings.insert(address.clone(), HealthCheckResult::Skipped { reason })),
        }
    }
    let mut replied = Vec::new();
    clock::wait_until(policy.timeout, || {
        replied.extend(waiting.extract_if(.., |ping| has_replied(context, ping).unwrap_or(false)));
        waiting.is_empty()
    });
    for (ping, is_answered) in replied
        .iter()
        .map(|ping| (ping, Ok(true)))
        .chain(waiting.iter().map(|ping| (ping, has_replied(context, ping))))
    {
        findings.insert(ping.address.clone(), conclude(context, ping, is_answered, policy)?);
    }
    Ok(findings)
}

/// The inner error says why the agent is not pinged.
fn ping(
    context: &Context,
    from: &str,
    agent: &AgentSnapshot,
    policy: &CheckPolicy,
) -> Result<Result<Ping, String>> {
    let address = &agent.address;
    if agent.is_adopted() {
        return Ok(Err("it is adopted, and is never killed".into()));
    }
    let Some(run) = agent.living_run() else { return Ok(Err("it is not running".into())) };
    if let Some(left) = HealthState::of(context, address).cooldown_left(policy.cooldown) {
        return Ok(Err(format!("it was force-killed, and is in cooldown for {}", text::span(left))));
    }
    if agent.paused && from != OVERSEER {
        return Ok(Err("the town is paused".into()));
    }
    let trace = match &agent.presence {
        Presence::Unknown(why) => Err(why.clone()),
        Presence::Alive | Presence::Gone | Presence::WithoutSession => {
            output::digest(context, agent).map_err(|error| error.to_string())
        }
    };
    let trace = match trace {
        Ok(trace) => trace,
        Err(why) => return Ok(Err(format!("it cannot be observed: {why}"))),
    };
    let beat = last_beat(context, address);
    let newest_mail = context.store.newest_mail_id()?;
    let text = format!("{PING} ({})", Utc::now().format("%H:%M:%S%.3f"));
    let delivery = delivery::nudge_locked(
        &lock::acquire(context, address)?,
        &Nudge { from, text: &text, priority: HIGH },
    )?;
    HealthState::update(context, address, run, |health| health.last_ping_time = Time::now())?;
    let is_asking = matches!(&delivery, Delivery::Mailed { because, .. } if because == ASKS_A_QUESTION);
    // A CLI may think for long, or wait for a person. Only the patrol's proof makes its silence count.
    let may_be_waiting = agent.kind().is_none_or(|kind| kind == AgentKind::Cli);
    let excuse = match agent.state().is_stuck() {
        is_stuck if is_asking || (may_be_waiting && !is_stuck) => Some("may be waiting for an answer"),
        false if policy.needs_proof => {
            Some("the patrol has not found it stuck, and a healthy program may be quiet")
        }
        _ => None,
    };
    Ok(Ok(Ping { address: address.clone(), run: run.clone(), trace, beat, newest_mail, delivery, excuse }))
}

fn last_beat(context: &Context, address: &str) -> Option<DateTime<Utc>> {
    (address == DEACON).then(|| heartbeat::read(&context.town)).flatten().map(|beat| beat.written)
}

/// Any sign of work is a reply.
fn has_replied(context: &Context, ping: &Ping) -> Result<bool> {
    let has_read_ping = match ping.delivery {
        Delivery::Mailed { id, .. } => context.store.message(id)?.is_some_and(|message| message.read),
        // Being typed marks it read.
        Delivery::Typed | Delivery::Queued { .. } => false,
    };
    ensure!(is_alive(context, &ping.run), "its run has ended");
    Ok(has_read_ping
        || last_beat(context, &ping.address) != ping.beat
        || context.store.has_sent_mail_after(&ping.address, ping.newest_mail)?
        || output::digest(context, &Observer::new(context).one_with_screen(&ping.address)?)?
            .has_moved_since(&ping.trace))
}

fn conclude(
    context: &Context,
    ping: &Ping,
    is_answered: Result<bool>,
    policy: &CheckPolicy,
) -> Result<HealthCheckResult> {
    if let Delivery::Mailed { id, .. } | Delivery::Queued { id, .. } = ping.delivery {
        // A ping is of no use once the check is over.
        context.store.archive(id)?;
    }
    let update =
        |change: fn(&mut AgentHealth)| HealthState::update(context, &ping.address, &ping.run, change);
    match (is_answered, ping.excuse) {
        (Ok(true), _) => {
            update(|health| (health.consecutive_failures, health.last_response_time) = (0, Time::now()))?;
            Ok(HealthCheckResult::Replied)
        }
        (Ok(false), None) => {
            let failures =
                update(|health| health.consecutive_failures = health.consecutive_failures.saturating_add(1))?;
            let reason = format!("no reply within {} ({failures} in a row)", text::span(policy.timeout));
            context.store.record("health_check.missed", Some(&ping.address), &reason)?;
            Ok(if failures >= policy.failures {
                HealthCheckResult::Unresponsive { failures }
            } else {
                HealthCheckResult::Missed { failures }
            })
        }
        (Ok(false), Some(excuse)) => {
            Ok(HealthCheckResult::Skipped { reason: format!("it printed nothing, but {excuse}") })
        }
        (Err(why), _) => Ok(HealthCheckResult::Skipped { reason: format!("it cannot be observed: {why:#}") }),
    }
}

pub struct ForceKill<'a> {
    pub by: &'a str,
    pub reason: Option<&'a str>,
    pub tell_overseer: bool,
    /// A model's say-so is not enough: the patrol must have found the agent stuck, and it must have missed its pings.
    pub needs_proof: bool,
}

/// The result of a force-kill that was not refused.
pub enum KillOutcome {
    Killed,
    NotRunning,
}

/// Kills the agent's run. Starting the next is left to the daemon.
pub fn force_kill(context: &Context, address: &str, order: &ForceKill) -> Result<KillOutcome> {
    let locked = lock::acquire(context, address)?;
    locked.check_not_adopted()?;
    let health = HealthState::of(context, address);
    if let Some(left) = health.cooldown_left(COOLDOWN) {
        bail!(
            "{address} was force-killed a moment ago and is in cooldown for {}; `gt session kill` has none",
            text::span(left)
        );
    }
    let Some(run) = locked.living_run()? else { return Ok(KillOutcome::NotRunning) };
    let misses = health.misses_of(&run);
    ensure!(
        !order.needs_proof || misses >= FAILURE_LIMIT,
        "{address} has missed {misses} health checks in a row; an agent CLI may force-kill it only after {FAILURE_LIMIT}"
    );
    ensure!(
        !order.needs_proof || Observer::new(context).one_with_screen(address)?.state().is_stuck(),
        "the patrol has not found {address} stalled or looping, so an agent CLI may not force-kill it; use `gt escalate`"
    );
    let default_reason =
        format!("unresponsive after {}", text::count(misses as usize, "missed health check"));
    let reason = format!("force-killed by {}: {}", order.by, order.reason.unwrap_or(&default_reason));
    // Before the kill, so that the successor finds it.
    mail::post(context, &Letter::new(order.by, address, "FORCE_KILL: unresponsive", &reason))?;
    HealthState::update(context, address, &run, |health| {
        health.consecutive_failures = 0;
        health.last_force_kill_time = Time::now();
        health.force_kill_count = health.force_kill_count.saturating_add(1);
    })?;
    manual::kill(&locked, EndCause::Failed, &reason)?;
    if order.tell_overseer {
        mail::post(context, &Letter::new(DEACON, OVERSEER, &format!("Agent killed: {address}"), &reason))?;
    }
    Ok(KillOutcome::Killed)
}
