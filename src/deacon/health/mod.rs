//! Health checks, which ping agents and count the pings that go unanswered.

pub mod force_kill;
pub mod state;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use chrono::{DateTime, Utc};
use serde::Serialize;

use self::state::{AgentHealth, HealthState, Time};
use super::heartbeat;
use crate::address::{DEACON, OVERSEER};
use crate::agent::delivery;
use crate::agent::delivery::plain::ASKS_A_QUESTION;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::lock;
use crate::agent::model::nudge::{Delivery, Nudge};
use crate::agent::model::record::{Run, is_alive};
use crate::agent::observe::observer::Observer;
use crate::agent::observe::output;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::plan::Presence;
use crate::agent::rules::progress::OutputDigest;
use crate::context::Context;
use crate::os::clock;
use crate::store::mail::HIGH;
use crate::text;

const PING: &str = "HEALTH_CHECK: print or mail anything to show that you are working";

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
