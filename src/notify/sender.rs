//! Sending stored escalations through the notification channels, with retries.
//!
//! The daemon normally does this. Without a working daemon, a short-lived `gt send-alerts` process does.

use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context as _, Result};

use super::channels::{Channel, Destination};
use super::error::NotifyError;
use super::health::{self, TryResult};
use super::message::Notification;
use super::web;
use crate::context::Context;
use crate::os::{clock, environment, exec};
use crate::store::deliveries::PendingNotification;
use crate::store::escalations::{Escalation, EscalationDraft};
use crate::town::Town;
use crate::town::config::{Settings, Severity};

/// The waits between the tries on a remote channel, in seconds.
const RETRY_PAUSES: [u64; 7] = [1, 4, 15, 60, 300, 900, 3600];
/// The number of failed tries after which a remote channel's failure is recorded as an event, although more tries follow.
const REPORTED_AFTER: u32 = 3;
/// How long a claimed delivery stays reserved for its sender.
const LEASE: Duration = web::DEADLINE.saturating_mul(3);
/// How long the caller waits for `gt send-alerts`, so that a quick notifier has finished when `gt escalate` returns.
const CALLER_WAITS: Duration = Duration::from_secs(2);
/// The longest that `gt send-alerts` waits for a retry. It leaves later ones to the patrol or a daemon.
const LONGEST_RETRY_WAIT: Duration = Duration::from_secs(5);
/// How overdue a delivery must be before another process takes it over from a running daemon.
const DAEMON_MAY_BE_LATE_BY_MS: i64 = 2 * web::DEADLINE.as_millis() as i64;

/// Has the stored escalations sent in the background. Call it once the escalation is committed.
pub fn dispatch(context: &Context) -> Result<()> {
    if context.town.daemon_pipe().wake() { Ok(()) } else { spawn(context, CALLER_WAITS) }
}

/// Starts `gt send-alerts` if a delivery is overdue because the daemon is gone or hangs.
pub fn take_over_if_late(context: &Context) -> Result<()> {
    queue_new_escalations(context)?;
    let grace = if context.town.daemon_runs() { DAEMON_MAY_BE_LATE_BY_MS } else { 0 };
    for name in context.store.channels_with_deliveries()? {
        if context.store.next_delivery_in(&name, clock::now())?.is_some_and(|ms| ms < -grace) {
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
    let start_thread = |name: String| {
        let town = context.town.clone();
        let config = context.config.clone();
        std::thread::spawn(move || -> Result<()> {
            let context = Context::with_config(town, config)?;
            while let Some(wait) = send_due(&context, &name)?.filter(|wait| *wait < LONGEST_RETRY_WAIT) {
                std::thread::sleep(wait);
            }
            Ok(())
        })
    };
    let threads = Vec::from_iter(waiting(context)?.into_iter().map(|(name, _)| start_thread(name)));
    Vec::from_iter(threads.into_iter().filter_map(|thread| thread.join().ok())).into_iter().collect()
}

/// The names of the channels that have something to send, each with the time until that is due.
pub fn waiting(context: &Context) -> Result<Vec<(String, Duration)>> {
    queue_new_escalations(context)?;
    let soonest = |name: String| Ok(next_due_in(context, &name)?.map(|wait| (name, wait)));
    context
        .store
        .channels_with_deliveries()?
        .into_iter()
        .filter_map(|name| soonest(name).transpose())
        .collect()
}

/// Sends everything that is due on the channel `name`. Returns the time until its next delivery, or `None` if none is
/// queued.
pub fn send_due(context: &Context, name: &str) -> Result<Option<Duration>> {
    let Context { town, config, store, .. } = context;
    let channel = Channel::all(&config.settings.notify).into_iter().find(|channel| channel.name == name);
    while let Some(delivery) = store.claim_delivery(name, clock::now(), LEASE)? {
        // A retry is dropped once the escalation needs nobody any more.
        let is_wanted = |escalation: &Escalation| delivery.tries == 1 || escalation.status == "open";
        match channel.as_ref().zip(store.escalation(delivery.escalation)?.filter(is_wanted)) {
            Some((channel, escalation)) => {
                let outcome = channel.send(town, &Notification::of(town, &config.settings, &escalation));
                let target = channel.target(town).unwrap_or_default();
                store.atomically(|| record_outcome(context, channel, &target, &delivery, outcome))?;
            }
            None => store.end_delivery(name, delivery.escalation)?,
        }
    }
    next_due_in(context, name)
}

/// Makes one try on each channel at sending an alert that the database could not take.
pub fn send_unstored(town: &Town, settings: &Settings, draft: EscalationDraft) {
    let message = Notification::of(town, settings, &Escalation::unstored(draft));
    for channel in Channel::all(&settings.notify).iter().filter(|it| it.min_severity() <= message.severity) {
        if let Err(why) = channel.send(town, &message) {
            tracing::error!("notify.{} {why}", channel.name);
        }
    }
}

/// Records the result of one try at sending to `target`, and then either schedules a retry or removes the delivery.
fn record_outcome(
    context: &Context,
    channel: &Channel,
    target: &str,
    delivery: &PendingNotification,
    outcome: Result<(), NotifyError>,
) -> Result<()> {
    let store = &context.store;
    let name = &channel.name;
    let tries = delivery.tries;
    let report = |kind, why: &str| store.record(kind, None, &format!("notify.{name} {why}"));
    let result = health::note_try(context, name, target, &outcome)?;
    match outcome {
        Ok(()) => store.note_delivered(delivery.escalation, name)?,
        Err(NotifyError::NoNotifier(_)) if result == TryResult::AsBefore => {}
        Err(NotifyError::NoNotifier(why)) => {
            // A missing desktop is not reported as a failure, since most servers have none.
            let is_desktop = matches!(channel.destination, Destination::Desktop);
            report(if is_desktop { "notify.unavailable" } else { "notify.failed" }, &why)?;
        }
        Err(error) if channel.is_remote() => {
            let pause = RETRY_PAUSES.get(tries as usize - 1).copied().map(Duration::from_secs);
            if tries == REPORTED_AFTER || pause.is_none() {
                let next = if pause.is_some() { "gt will try again" } else { "the alert is in your mail" };
                report("notify.failed", &format!("failed {tries} times: it {error}; {next}"))?;
            }
            if let Some(pause) = pause {
                store.postpone_delivery(name, delivery.escalation, clock::now(), pause)?;
                let NotifyError::Busy { wait, .. } = error else { return Ok(()) };
                return store.postpone_channel(name, clock::now(), wait);
            }
        }
        Err(error) => report("notify.failed", &error.to_string())?,
    }
    store.end_delivery(name, delivery.escalation)
}

/// Queues every new escalation on each channel that takes its severity.
fn queue_new_escalations(context: &Context) -> Result<()> {
    let channels_for = |severity: &str| {
        let channels = Channel::all(&context.config.settings.notify).into_iter();
        channels.filter(|it| it.min_severity() <= Severity::from_name(severity)).map(|it| it.name).collect()
    };
    context.store.queue_deliveries(channels_for, clock::now())
}

fn next_due_in(context: &Context, name: &str) -> Result<Option<Duration>> {
    let wait = context.store.next_delivery_in(name, clock::now())?;
    Ok(wait.map(|ms| Duration::from_millis(ms.max(0) as u64)))
}
