//! Sending stored escalations. The daemon does it; without one, a short-lived process of its own.

use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use super::channels::{self, Channel, Undelivered};
use crate::context::Context;
use crate::os::{clock, environment, exec};
use crate::store::Document;
use crate::store::deliveries::PendingNotification;

/// The waits between a webhook's tries, in seconds.
const WEBHOOK_PAUSES: [u64; 7] = [1, 4, 15, 60, 300, 900, 3600];
/// The try after which a failure is an event, though more follow.
const WEBHOOK_REPORTED_AFTER: u32 = 3;
const LEASE: Duration = channels::DEADLINE.saturating_mul(3);
/// Long enough for a quick notifier to have finished when `gt escalate` returns.
const CALLER_WAITS: Duration = Duration::from_secs(2);
/// A courier stays for a retry that is due this soon, and leaves later ones to the patrol or a daemon.
const COURIER_WAITS: Duration = Duration::from_secs(5);
const DAEMON_MAY_BE_LATE_BY_MS: i64 = 2 * channels::DEADLINE.as_millis() as i64;

/// Stored under a channel's name from its first complaint until it works.
#[derive(Serialize, Deserialize)]
pub struct MissingNotifier(String);

impl Document for MissingNotifier {
    const KIND: &'static str = "missing_notifier";
    const IS_REBUILT: bool = true;
}

/// Has what is stored sent in the background. Call it once the escalation is committed.
pub fn dispatch(context: &Context) -> Result<()> {
    if context.town.daemon_pipe().wake() { Ok(()) } else { spawn(context, CALLER_WAITS) }
}

/// Sends for a daemon that is gone or hangs.
pub fn take_over_if_late(context: &Context) -> Result<()> {
    plan(context)?;
    let grace = if context.town.daemon_runs() { DAEMON_MAY_BE_LATE_BY_MS } else { 0 };
    for channel in Channel::ALL {
        if context.store.next_delivery_in(channel.name(), clock::now())?.is_some_and(|ms| ms < -grace) {
            return spawn(context, Duration::ZERO);
        }
    }
    Ok(())
}

fn spawn(context: &Context, patience: Duration) -> Result<()> {
    let mut command = exec::command(&context.town.gt_command());
    environment::forget_caller(&mut command).arg("send-alerts").process_group(0);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    let mut courier = command.spawn().context("the alert is stored, but gt cannot be run to send it")?;
    let (ended, end) = mpsc::channel();
    std::thread::spawn(move || ended.send(courier.wait().is_ok()));
    let _ = end.recv_timeout(patience);
    Ok(())
}

/// The work of `gt send-alerts`. No channel waits for another.
pub fn run(context: &Context) -> Result<()> {
    let carry = |channel| {
        let town = context.town.clone();
        let config = context.config.clone();
        std::thread::spawn(move || -> Result<()> {
            let context = Context::with_config(town, config)?;
            while let Some(wait) = send_due(&context, channel)?.filter(|wait| *wait < COURIER_WAITS) {
                std::thread::sleep(wait);
            }
            Ok(())
        })
    };
    let carriers = Vec::from_iter(waiting(context)?.into_iter().map(|(channel, _)| carry(channel)));
    Vec::from_iter(carriers.into_iter().filter_map(|carrier| carrier.join().ok())).into_iter().collect()
}

/// The channels that have something to send, and how soon.
pub fn waiting(context: &Context) -> Result<Vec<(Channel, Duration)>> {
    plan(context)?;
    let soonest = |channel| Ok(next_in(context, channel)?.map(|wait| (channel, wait)));
    Channel::ALL.into_iter().filter_map(|channel| soonest(channel).transpose()).collect()
}

/// Returns how soon the channel has more to send.
pub fn send_due(context: &Context, channel: Channel) -> Result<Option<Duration>> {
    let store = &context.store;
    while let Some(delivery) = store.claim_delivery(channel.name(), clock::now(), LEASE)? {
        let outcome = match store.escalation(delivery.escalation)? {
            Some(escalation) => channel.send(&context.town, &context.config.settings.notify, &escalation),
            None => Ok(()),
        };
        store.atomically(|| settle(context, channel, &delivery, outcome))?;
    }
    next_in(context, channel)
}

fn settle(
    context: &Context,
    channel: Channel,
    delivery: &PendingNotification,
    outcome: Result<(), Undelivered>,
) -> Result<()> {
    let store = &context.store;
    let name = channel.name();
    let tries = delivery.tries;
    let report = |kind, why: &str| store.record(kind, None, &format!("notify.{name} {why}"));
    match outcome {
        Ok(()) => store.delete::<MissingNotifier>(name)?,
        Err(Undelivered::NoNotifier(_)) if store.get::<MissingNotifier>(name)?.is_some() => {}
        Err(Undelivered::NoNotifier(why)) => {
            // Most servers have no desktop, and that is no failure.
            report(if channel == Channel::Desktop { "notify.unavailable" } else { "notify.failed" }, &why)?;
            store.put(name, &MissingNotifier(why))?;
        }
        Err(Undelivered::Failed(why)) if channel == Channel::Webhook => {
            let pause = WEBHOOK_PAUSES.get(tries as usize - 1);
            if tries == WEBHOOK_REPORTED_AFTER || pause.is_none() {
                let next = if pause.is_some() { "it is tried again" } else { "the alert is in your mail" };
                report("notify.failed", &format!("failed {tries} times: {why}; {next}"))?;
            }
            if let Some(seconds) = pause {
                return store.put_off_delivery(
                    name,
                    delivery.escalation,
                    clock::now(),
                    Duration::from_secs(*seconds),
                );
            }
        }
        Err(Undelivered::Failed(why)) => report("notify.failed", &why)?,
    }
    store.end_delivery(name, delivery.escalation)
}

fn plan(context: &Context) -> Result<()> {
    let channels = Channel::ALL.into_iter().filter(|channel| channel.is_on(&context.config.settings.notify));
    context.store.plan_deliveries(&Vec::from_iter(channels.map(Channel::name)), clock::now())
}

fn next_in(context: &Context, channel: Channel) -> Result<Option<Duration>> {
    let wait = context.store.next_delivery_in(channel.name(), clock::now())?;
    Ok(wait.map(|ms| Duration::from_millis(ms.max(0) as u64)))
}
