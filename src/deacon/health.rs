//! Health checks, which ping agents and count their missed replies, and the force-kill that may follow.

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

/// The number of missed pings in a row after which an agent counts as unresponsive, by default.
pub const FAILURE_LIMIT: u32 = 3;
/// How long after a force-kill an agent may not be force-killed again, and by default is not pinged.
pub const COOLDOWN: Duration = Duration::from_secs(5 * 60);
const PING: &str = "HEALTH_CHECK: print or mail anything to show that you are working";

/// The content of `deacon/health-check-state.json`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct HealthState {
    last_updated: Time,
    /// Each agent's history, by address.
    pub agents: BTreeMap<String, AgentHealth>,
}

/// One agent's history of pings, replies and force-kills.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct AgentHealth {
    /// The agent's address.
    agent_id: String,
    pub last_ping_time: Time,
    pub last_response_time: Time,
    pub last_force_kill_time: Time,
    /// The number of pings missed in a row.
    pub consecutive_failures: u32,
    pub force_kill_count: u32,
    /// The run that missed the pings. A later run does not inherit the misses.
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
    /// How long ago this time was, or `None` if it is unset.
    pub fn ago(self) -> Option<Duration> {
        (self.0.year() > 1).then(|| clock::now().wall_since(self.0))
    }

    fn now() -> Time {
        Time(Utc::now())
    }
}

impl HealthState {
    /// Reads the state file. A missing file is an empty state.
    pub fn read(context: &Context) -> Result<HealthState> {
        let path = context.town.health_check_file();
        let parse =
            || Ok(text_file::read_if_present(&path)?.map(|text| serde_json::from_str(&text)).transpose()?);
        let state: Result<Option<HealthState>> = parse();
        Ok(state
            .with_context(|| format!("cannot read {}; the next health check replaces it", path.display()))?
            .unwrap_or_default())
    }

    fn of(context: &Context, address: &str) -> AgentHealth {
        HealthState::read(context).ok().and_then(|mut state| state.agents.remove(address)).unwrap_or_default()
    }

    /// Changes one agent's entry in the file, and returns its number of misses in a row afterwards.
    fn update(
        context: &Context,
        address: &str,
        run: &Run,
        change: impl FnOnce(&mut AgentHealth),
    ) -> Result<u32> {
        let _lock = context.town.lock("health-check")?;
        // An unreadable file is replaced, since forgetting misses only delays a kill.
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

    /// The number of pings that `run` has missed in a row.
    fn misses_of(&self, run: &Run) -> u32 {
        if self.run.as_ref().is_none_or(|counted| *counted == run.id) { self.consecutive_failures } else { 0 }
    }
}

/// The settings of one health check.
pub struct CheckPolicy {
    /// How long to wait for replies.
    pub timeout: Duration,
    /// The number of misses in a row after which an agent is unresponsive.
    pub failures: u32,
    /// How long after a force-kill an agent is not pinged.
    pub cooldown: Duration,
    /// Whether silence counts only against an agent that the patrol has found stuck. Set when a model runs the check.
    pub needs_proof: bool,
}

/// The result of one agent's health check. `failures` is the number of misses in a row.
#[derive(Serialize)]
#[serde(tag = "result", rename_all = "snake_case")]
pub enum HealthCheckResult {
    Replied,
    /// The agent did not reply, but is still under the limit of misses.
    Missed {
        failures: u32,
    },
    /// The agent did not reply, and has reached the limit.
    Unresponsive {
        failures: u32,
    },
    /// The agent was not pinged, or its silence does not count.
    Skipped {
        reason: String,
    },
}

/// A ping that has been sent, with what is needed to recognise a reply.
struct Ping {
    address: String,
    run: Run,
    /// The agent's output before the ping.
    output_before: OutputDigest,
    /// When the heartbeat was last written before the ping, if the agent is the Deacon.
    heartbeat_before: Option<DateTime<Utc>>,
    /// The id of the town's newest message before the ping.
    newest_mail: i64,
    delivery: Delivery,
    /// Why the agent's silence would not count as a miss, if it would not.
    excuse: Option<&'static str>,
}

/// The result of trying to ping an agent.
enum PingAttempt {
    Sent(Box<Ping>),
    /// The agent was not pinged, for this reason.
    Skipped(String),
}

/// What became of a ping by the end of the check.
enum PingOutcome {
    Answered,
    Unanswered,
    /// The agent could not be observed, so whether it replied is unknown.
    Unobservable(anyhow::Error),
}

/// Checks the agents at `addresses`, and returns each one's result. All are pinged before any is waited for, so the
/// whole check takes one timeout.
pub fn check(
    context: &Context,
    from: &str,
    addresses: &[String],
    policy: &CheckPolicy,
) -> Result<BTreeMap<String, HealthCheckResult>> {
    let mut results = BTreeMap::new();
    let mut waiting = Vec::new();
    let observer = Observer::new(context);
    for address in addresses {
        match ping(context, from, &observer.one_with_screen(address)?, policy)? {
            PingAttempt::Sent(ping) => waiting.push(*ping),
            PingAttempt::Skipped(reason) => {
                results.insert(address.clone(), HealthCheckResult::Skipped { reason });
            }
        }
    }
    let mut replied = Vec::new();
    clock::wait_until(policy.timeout, || {
        replied.extend(waiting.extract_if(.., |ping| has_replied(context, ping).unwrap_or(false)));
        waiting.is_empty()
    });
    for ping in &replied {
        results.insert(ping.address.clone(), conclude(context, ping, PingOutcome::Answered, policy)?);
    }
    for ping in &waiting {
        let outcome = match has_replied(context, ping) {
            Ok(true) => PingOutcome::Answered,
            Ok(false) => PingOutcome::Unanswered,
            Err(error) => PingOutcome::Unobservable(error),
        };
        results.insert(ping.address.clone(), conclude(context, ping, outcome, policy)?);
    }
    Ok(results)
}

/// Pings one agent, unless there is a reason to skip it.
fn ping(context: &Context, from: &str, agent: &AgentSnapshot, policy: &CheckPolicy) -> Result<PingAttempt> {
    let address = &agent.address;
    if agent.is_adopted() {
        return Ok(PingAttempt::Skipped("it is adopted, and is never killed".into()));
    }
    let Some(run) = agent.living_run() else { return Ok(PingAttempt::Skipped("it is not running".into())) };
    if let Some(left) = HealthState::of(context, address).cooldown_left(policy.cooldown) {
        return Ok(PingAttempt::Skipped(format!(
            "it was force-killed, and is in cooldown for {}",
            text::duration_text(left)
        )));
    }
    if agent.paused && from != OVERSEER {
        return Ok(PingAttempt::Skipped("the town is paused".into()));
    }
    let output_before = match &agent.presence {
        Presence::Unknown(why) => Err(why.clone()),
        Presence::Alive | Presence::Gone | Presence::WithoutSession => {
            output::digest(context, agent).map_err(|error| error.to_string())
        }
    };
    let output_before = match output_before {
        Ok(output_before) => output_before,
        Err(why) => return Ok(PingAttempt::Skipped(format!("it cannot be observed: {why}"))),
    };
    let heartbeat_before = last_heartbeat(context, address);
    let newest_mail = context.store.newest_mail_id()?;
    let text = format!("{PING} ({})", Utc::now().format("%H:%M:%S%.3f"));
    let delivery = delivery::nudge_locked(
        &lock::acquire(context, address)?,
        &Nudge { from, text: &text, priority: HIGH },
    )?;
    HealthState::update(context, address, run, |health| health.last_ping_time = Time::now())?;
    let is_asking = matches!(&delivery, Delivery::Mailed { because, .. } if because == ASKS_A_QUESTION);
    // An agent CLI may think for a long time, or wait for a person. Its silence counts only if the patrol has found it
    // stuck.
    let may_be_waiting = agent.kind().is_none_or(|kind| kind == AgentKind::Cli);
    let excuse = match agent.state().is_stuck() {
        is_stuck if is_asking || (may_be_waiting && !is_stuck) => Some("may be waiting for an answer"),
        false if policy.needs_proof => {
            Some("the patrol has not found it stuck, and a healthy program may be quiet")
        }
        _ => None,
    };
    Ok(PingAttempt::Sent(Box::new(Ping {
        address: address.clone(),
        run: run.clone(),
        output_before,
        heartbeat_before,
        newest_mail,
        delivery,
        excuse,
    })))
}

/// When the heartbeat was last written, if `address` is the Deacon's.
fn last_heartbeat(context: &Context, address: &str) -> Option<DateTime<Utc>> {
    (address == DEACON).then(|| heartbeat::read(&context.town)).flatten().map(|file| file.written)
}

/// Whether the agent has shown any sign of work since the ping. Fails if the agent cannot be observed any more.
fn has_replied(context: &Context, ping: &Ping) -> Result<bool> {
    let has_read_ping = match ping.delivery {
        Delivery::Mailed { id, .. } => context.store.message(id)?.is_some_and(|message| message.read),
        // Typing a ping marks it as read, so that says nothing about the agent.
        Delivery::Typed | Delivery::Queued { .. } => false,
    };
    ensure!(is_alive(context, &ping.run), "its run has ended");
    Ok(has_read_ping
        || last_heartbeat(context, &ping.address) != ping.heartbeat_before
        || context.store.has_sent_mail_after(&ping.address, ping.newest_mail)?
        || output::digest(context, &Observer::new(context).one_with_screen(&ping.address)?)?
            .has_moved_since(&ping.output_before))
}

/// Records the outcome of one ping, and returns the agent's result.
fn conclude(
    context: &Context,
    ping: &Ping,
    outcome: PingOutcome,
    policy: &CheckPolicy,
) -> Result<HealthCheckResult> {
    if let Delivery::Mailed { id, .. } | Delivery::Queued { id, .. } = ping.delivery {
        // A ping is of no use once the check is over.
        context.store.archive(id)?;
    }
    let update =
        |change: fn(&mut AgentHealth)| HealthState::update(context, &ping.address, &ping.run, change);
    match (outcome, ping.excuse) {
        (PingOutcome::Answered, _) => {
            update(|health| {
                health.consecutive_failures = 0;
                health.last_response_time = Time::now();
            })?;
            Ok(HealthCheckResult::Replied)
        }
        (PingOutcome::Unanswered, None) => {
            let failures =
                update(|health| health.consecutive_failures = health.consecutive_failures.saturating_add(1))?;
            let reason =
                format!("no reply within {} ({failures} in a row)", text::duration_text(policy.timeout));
            context.store.record("health_check.missed", Some(&ping.address), &reason)?;
            Ok(if failures >= policy.failures {
                HealthCheckResult::Unresponsive { failures }
            } else {
                HealthCheckResult::Missed { failures }
            })
        }
        (PingOutcome::Unanswered, Some(excuse)) => {
            Ok(HealthCheckResult::Skipped { reason: format!("it printed nothing, but {excuse}") })
        }
        (PingOutcome::Unobservable(why), _) => {
            Ok(HealthCheckResult::Skipped { reason: format!("it cannot be observed: {why:#}") })
        }
    }
}

/// A request to force-kill an agent.
pub struct ForceKill<'a> {
    /// The address of whoever asks for the kill.
    pub by: &'a str,
    pub reason: Option<&'a str>,
    /// Whether to mail the overseer about the kill.
    pub mails_overseer: bool,
    /// Whether the patrol must have found the agent stuck, and the agent must have missed its pings. Set when a model
    /// asks for the kill, since its word is not enough.
    pub needs_proof: bool,
}

/// The result of a force-kill that was not refused.
pub enum KillOutcome {
    Killed,
    NotRunning,
}

/// Kills the agent's run. Starting the next run is left to the daemon.
pub fn force_kill(context: &Context, address: &str, request: &ForceKill) -> Result<KillOutcome> {
    let locked = lock::acquire(context, address)?;
    locked.check_not_adopted()?;
    let health = HealthState::of(context, address);
    if let Some(left) = health.cooldown_left(COOLDOWN) {
        bail!(
            "{address} was force-killed a moment ago and is in cooldown for {}; `gt session kill` has no cooldown",
            text::duration_text(left)
        );
    }
    let Some(run) = locked.living_run()? else { return Ok(KillOutcome::NotRunning) };
    let misses = health.misses_of(&run);
    ensure!(
        !request.needs_proof || misses >= FAILURE_LIMIT,
        "{address} has missed {misses} health checks in a row; \
         an agent CLI may force-kill it only after {FAILURE_LIMIT}"
    );
    ensure!(
        !request.needs_proof || Observer::new(context).one_with_screen(address)?.state().is_stuck(),
        "the patrol has not found {address} stalled or looping, so an agent CLI may not force-kill it; \
         use `gt escalate`"
    );
    let default_reason =
        format!("unresponsive after {}", text::count(misses as usize, "missed health check"));
    let reason = format!("force-killed by {}: {}", request.by, request.reason.unwrap_or(&default_reason));
    // The mail is posted before the kill, so that the agent's next run finds it.
    mail::post(context, &Letter::new(request.by, address, "FORCE_KILL: unresponsive", &reason))?;
    HealthState::update(context, address, &run, |health| {
        health.consecutive_failures = 0;
        health.last_force_kill_time = Time::now();
        health.force_kill_count = health.force_kill_count.saturating_add(1);
    })?;
    manual::kill(&locked, EndCause::Failed, &reason)?;
    if request.mails_overseer {
        mail::post(context, &Letter::new(DEACON, OVERSEER, &format!("Agent killed: {address}"), &reason))?;
    }
    Ok(KillOutcome::Killed)
}
