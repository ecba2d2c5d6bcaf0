//! Sending stored escalations through the notification channels, with retries.
//!
//! The daemon normally does this. Without a working daemon, a short-lived `gt send-alerts` process does.

use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use super::channels::{self, Channel, NotifyError};
use crate::context::Context;
use crate::os::{clock, environment, exec};
use crate::store::Document;
use crate::store::deliveries::PendingNotification;

/// The waits between a webhook's tries, in seconds.
const WEBHOOK_PAUSES: [u64; 7] = [1, 4, 15, 60, 300, 900, 3600];
/// The number of failed tries after which a webhook's failure is recorded as an event, although more tries follow.
const WEBHOOK_REPORTED_AFTER: u32 = 3;
/// How long a claimed delivery stays reserved for its sender.
const LEASE: Duration = channels::DEADLINE.saturating_mul(3);
/// How long the caller waits for `gt send-alerts`, so that a quick notifier has finished when `gt escalate` returns.
const CALLER_WAITS: Duration = Duration::from_secs(2);
/// The longest that `gt send-alerts` waits for a retry. It leaves later ones to the patrol or a daemon.
const LONGEST_RETRY_WAIT: Duration = Duration::from_secs(5);
/// How overdue a delivery must be before another process takes it over from a running daemon.
const DAEMON_MAY_BE_LATE_BY_MS: i64 = 2 * channels::DEADLINE.as_millis() as i64;

/// The reason why a channel has no working notifier. The record is stored under the channel's name from the first
/// failure until the channel works, so that the failure is reported only once.
#[derive(Serialize, Deserialize)]
pub struct MissingNotifier(String);

impl Document for MissingNotifier {
    const KIND: &'static str = "missing_notifier";
    const IS_REBUILT: bool = true;
}

/// Has the stored escalations sent in the background. Call it once the escalation is committed.
pub fn dispatch(context: &Context) -> Result<()> {
    if context.town.daemon_pipe().wake() { Ok(()) } else { spawn(context, CALLER_WAITS) }
}

/// Starts `gt send-alerts` if a delivery is overdue because the daemon is gone or hangs.
pub fn take_over_if_late(context: &Context) -> Result<()> {
    queue_new_escalations(context)?;
    let grace = if context.town.daemon_runs() { DAEMON_MAY_BE_LATE_BY_MS } else { 0 };
    for channel in Channel::ALL {
        if context.store.next_delivery_in(channel.name(), clock::now())?.is_some_and(|ms| ms < -grace) {
            return spawn(context, Duration::ZERO);
        }
    }
    Ok(())
}

/// Starts `gt send-alerts`, and waits up to `timeout` for it to exit.
fn spawn(context: &Context, timeout: Duration) -> Result<()> {
    let mut command = exec::command(&context.town.gt_command());
    environment::remove_caller_variables(&mut command).arg("send-alerts").process_group(0);
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    let mut child = command.spawn().context("the alert is stored, but gt cannot be run to send it")?;
    let (exited, exit_receiver) = mpsc::channel();
    std::thread::spawn(move || exited.send(child.wait().is_ok()));
    let _ = exit_receiver.recv_timeout(timeout);
    Ok(())
}

/// Does the work of `gt send-alerts`. Each channel has its own thread, so that none waits for another.
pub fn run(context: &Context) -> Result<()> {
    let start_thread = |channel| {
        let town = context.town.clone();
        let config = context.config.clone();
        std::thread::spawn(move || -> Result<()> {
            let context = Context::with_config(town, config)?;
            while let Some(wait) = send_due(&context, channel)?.filter(|wait| *wait < LONGEST_RETRY_WAIT) {
                std::thread::sleep(wait);
            }
            Ok(())
        })
    };
    let threads = Vec::from_iter(waiting(context)?.into_iter().map(|(channel, _)| start_thread(channel)));
    Vec::from_iter(threads.into_iter().filter_map(|thread| thread.join().ok())).into_iter().collect()
}

/// The channels that have something to send, each with the time until that is due.
pub fn waiting(context: &Context) -> Result<Vec<(Channel, Duration)>> {
    queue_new_escalations(context)?;
    let soonest = |channel| Ok(next_due_in(context, channel)?.map(|wait| (channel, wait)));
    Channel::ALL.into_iter().filter_map(|channel| soonest(channel).transpose()).collect()
}

/// Sends everything that is due on `channel`. Returns the time until its next delivery, or `None` if none is queued.
pub fn send_due(context: &Context, channel: Channel) -> Result<Option<Duration>> {
    let store = &context.store;
    while let Some(delivery) = store.claim_delivery(channel.name(), clock::now(), LEASE)? {
        let outcome = match store.escalation(delivery.escalation)? {
            Some(escalation) => channel.send(&context.town, &context.config.settings.notify, &escalation),
            None => Ok(()),
        };
        store.atomically(|| record_outcome(context, channel, &delivery, outcome))?;
    }
    next_due_in(context, channel)
}

/// Records the result of one try, and then either schedules a retry or removes the delivery.
fn record_outcome(
    context: &Context,
    channel: Channel,
    delivery: &PendingNotification,
    outcome: Result<(), NotifyError>,
) -> Result<()> {
    let store = &context.store;
    let name = channel.name();
    let tries = delivery.tries;
    let report = |kind, why: &str| store.record(kind, None, &format!("notify.{name} {why}"));
    match outcome {
        Ok(()) => store.delete::<MissingNotifier>(name)?,
        Err(NotifyError::NoNotifier(_)) if store.get::<MissingNotifier>(name)?.is_some() => {}
        Err(NotifyError::NoNotifier(why)) => {
            // A missing desktop is not reported as a failure, since most servers have none.
            report(if channel == Channel::Desktop { "notify.unavailable" } else { "notify.failed" }, &why)?;
            store.put(name, &MissingNotifier(why))?;
        }
        Err(NotifyError::Failed(why)) if channel == Channel::Webhook => {
            let pause = WEBHOOK_PAUSES.get(tries as usize - 1);
            if tries == WEBHOOK_REPORTED_AFTER || pause.is_none() {
                let next = if pause.is_some() { "gt will try again" } else { "the alert is in your mail" };
                report("notify.failed", &format!("failed {tries} times: {why}; {next}"))?;
            }
            if let Some(seconds) = pause {
                return store.postpone_delivery(
                    name,
                    delivery.escalation,
                    clock::now(),
                    Duration::from_secs(*seconds),
                );
            }
        }
        Err(NotifyError::Failed(why)) => report("notify.failed", &why)?,
    }
    store.end_delivery(name, delivery.escalation)
}

/// Queues every new escalation on each channel that is on.
fn queue_new_escalations(context: &Context) -> Result<()> {
    let channels = Channel::ALL.into_iter().filter(|channel| channel.is_on(&context.config.settings.notify));
    context.store.queue_deliveries(&Vec::from_iter(channels.map(Channel::name)), clock::now())
}

fn next_due_in(context: &Context, channel: Channel) -> Result<Option<Duration>> {
    let wait = context.store.next_delivery_in(channel.name(), clock::now())?;
    Ok(wait.map(|ms| Duration::from_millis(ms.max(0) as u64)))
}
