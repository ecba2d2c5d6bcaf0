//! A host's side of NATS: it receives the town's orders, sends heartbeats and reports, and claims jobs from the queues.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow};
use async_nats::HeaderMap;
use async_nats::header::NATS_EXPECTED_STREAM;
use async_nats::jetstream::{AckKind, Message, kv};
use futures_util::StreamExt;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::attempt::HostAttempt;
use super::queue_requests::{QueueReply, QueueRequests};
use super::transfers::{self, EndedTransfer, Transfer, Transfers};
use super::{Host, commands, forwarding, is_same_but_for_digits};
use crate::fleet::connection::{self, NatsConnection};
use crate::fleet::wire::{
    self, Claim, ClaimAnswer, HOST_KEY_PREFIX, HostHeartbeat, MessageContent, ORDERS_KEY, Offer, PROTOCOL,
    Queue,
};
use crate::text;
use crate::worker::model::attempt_report::{AttemptEnding, AttemptReport};
use crate::worker::model::remote_step::{StepTask, is_commit};

/// The delay before NATS offers a declined job again. It is short, because another host may be able to take the job at
/// once.
const REOFFER_DELAY: Duration = Duration::from_millis(100);
/// The delay before NATS offers a job again that this host has failed before, and may be the first to be offered again.
const REOFFER_DELAY_AFTER_FAULT: Duration = Duration::from_millis(500);
/// The time within which the server's refusal of a new connection's first requests arrives.
const REFUSED_WITHIN: Duration = Duration::from_millis(500);
/// The heartbeat interval from which the retry delay is computed, until the town's orders give the real one.
const INTERVAL_BEFORE_ORDERS: Duration = Duration::from_secs(2);

/// The host's state for one connection.
struct HostSession<'a> {
    host: &'a RefCell<Host>,
    nats: &'a NatsConnection,
    /// The key-value bucket that holds the orders and the heartbeats.
    bucket: kv::Store,
    began: Instant,
    /// The last heartbeat that was sent, and when.
    last_heartbeat: Option<(HostHeartbeat, Instant)>,
}

/// Connects to NATS, and reconnects after every error. Returns once the host has drained and told the town.
pub(super) async fn stay_connected(host: &RefCell<Host>, changed: &Notify) {
    let access = host.borrow().options.access.clone();
    let name = format!("gt host {}", host.borrow().membership.name);
    loop {
        let outcome = match access.connect(&name).await {
            Ok(nats) => nats.run_while_connected(serve(host, &nats, changed)).await,
            Err(error) => Err(error),
        };
        let Err(error) = outcome else { return };
        host.borrow_mut().has_session = false;
        let problem = connection::describe_error(&error);
        if host.borrow().status.trouble.as_ref() != Some(&problem) {
            tracing::warn!("{problem}; the host keeps trying");
        }
        host.borrow_mut().set_trouble(Some(problem));
        let interval =
            host.borrow().orders.as_ref().map_or(INTERVAL_BEFORE_ORDERS, |orders| orders.heartbeat);
        tokio::time::sleep(connection::retry_delay(interval)).await;
    }
}

async fn serve(host: &RefCell<Host>, nats: &NatsConnection, changed: &Notify) -> Result<()> {
    let bucket = open_bucket(nats).await?;
    let mut orders = bucket.watch_with_history(ORDERS_KEY).await?;
    let own_subject = nats.names.host_subject(&host.borrow().membership.id);
    let mut commands = nats.client.subscribe(own_subject).await?;
    let mut session = HostSession { host, nats, bucket, began: Instant::now(), last_heartbeat: None };
    let mut requests = QueueRequests::default();
    let mut transfers = Transfers::default();
    session.test_permissions().await?;
    host.borrow_mut().has_session = true;
    if host.borrow().status.refusal().is_none() {
        tracing::info!("connected to the fleet {}", nats.names.0);
    }
    loop {
        // The heartbeat comes first, so that a town that has evicted this host gives it its steps back.
        let next_heartbeat = session.send_heartbeat_if_due().await?;
        session.send_alerts_and_mail().await?;
        if host.borrow().has_drained() {
            return Ok(session.bucket.delete(session.key()).await?);
        }
        session.start_transfers(&mut transfers)?;
        requests.set_wanted(nats, session.wanted_queues());
        tokio::select! {
            () = changed.notified() => session.note_connected(),
            () = tokio::time::sleep_until(next_heartbeat) => {}
            entry = orders.next() => {
                let entry = entry.context("NATS has ended a watch")??;
                if let Some(orders) = wire::decode("the town's orders", &entry.value) {
                    host.borrow_mut().apply_orders(orders);
                }
            }
            ended = transfers.next() => session.finish_transfer(ended?)?,
            command = commands.next() => {
                let command = command.context("NATS has ended a subscription")?;
                commands::start(&host.borrow().context, &nats.client, command)?;
            }
            reply = requests.next() => if let QueueReply::Offered { queue, message } = reply? {
                session.handle_offer(&queue, &message).await?;
            },
        }
    }
}

/// Opens the key-value bucket that the town has made.
async fn open_bucket(nats: &NatsConnection) -> Result<kv::Store> {
    nats.jetstream.get_key_value(nats.names.bucket()).await.map_err(|error| {
        let error = anyhow::Error::from(error);
        match format!("{error:#}").contains("stream not found") {
            true => anyhow!("NATS answers, but no town has set up the fleet {} there yet", nats.names.0),
            false => error.context(format!("cannot open the fleet {}", nats.names.0)),
        }
    })
}

impl HostSession<'_> {
    /// Returns the key of this host's heartbeat in the bucket.
    fn key(&self) -> String {
        format!("{HOST_KEY_PREFIX}{}", self.host.borrow().membership.id)
    }

    fn wanted_queues(&self) -> BTreeSet<Queue> {
        let heartbeat = &self.host.borrow().heartbeat;
        heartbeat
            .takes
            .iter()
            .flat_map(|rig| Queue::both_of(rig))
            .filter(|queue| heartbeat.ephemeral || !queue.is_heavy)
            .collect()
    }

    /// Publishes to each subject that the host needs only once it has a job, so that a missing permission shows before any
    /// work depends on it. JetStream stores none of these messages, as they expect a stream that does not exist.
    async fn test_permissions(&self) -> Result<()> {
        let names = &self.nats.names;
        let object_parts = ["C", "M"].map(|kind| names.bundle_subject(kind, "test"));
        let mut headers = HeaderMap::new();
        headers.insert(NATS_EXPECTED_STREAM, "none");
        for subject in [names.subject("news"), names.subject("claims")].into_iter().chain(object_parts) {
            self.nats.client.publish_with_headers(subject, headers.clone(), "".into()).await?;
        }
        Ok(())
    }

    /// Notes that the host is connected, once the connection has lasted long enough for a refusal to arrive.
    fn note_connected(&self) {
        let mut host = self.host.borrow_mut();
        if host.status.trouble.is_some() && self.began.elapsed() >= REFUSED_WITHIN {
            if host.status.refusal().is_some() {
                tracing::info!("NATS no longer refuses this host");
            }
            host.set_trouble(None);
        }
    }

    /// Sends the waiting alerts and mail. Each is marked as sent only once JetStream has stored it.
    async fn send_alerts_and_mail(&self) -> Result<()> {
        let unsent = forwarding::unsent(&self.host.borrow().context.store)?;
        for (item, receipt) in unsent {
            self.send(item).await?;
            receipt.record(&self.host.borrow().context.store)?;
        }
        Ok(())
    }

    async fn send(&self, item: MessageContent) -> Result<()> {
        let membership = self.host.borrow().membership.clone();
        transfers::send(self.nats, membership, item).await
    }

    fn start_transfers(&self, transfers: &mut Transfers) -> Result<()> {
        let Host { context, membership, jobs, .. } = &*self.host.borrow();
        for (fence, transfer) in jobs.due_transfers(context)? {
            transfers.start(self.nats, &context.town, membership, fence, transfer);
        }
        Ok(())
    }

    fn finish_transfer(&self, EndedTransfer { fence, transfer, outcome }: EndedTransfer) -> Result<()> {
        let host = &mut *self.host.borrow_mut();
        if let Err(error) = outcome {
            return host.jobs.note_transfer_trouble(&host.context, fence, connection::describe_error(&error));
        }
        host.jobs.note_transferred(&host.context, fence, &transfer)?;
        if let Transfer::Report(report) = transfer {
            host.heartbeat.jobs.retain(|job| job.fence != fence);
            tracing::info!(
                "reported {}",
                text::one_line(&format!("{}: {}", report.address, describe_ending(&report)))
            );
        }
        Ok(())
    }

    /// Sends a heartbeat if one is due, or if there is something new to report. Returns when the next one is due.
    async fn send_heartbeat_if_due(&mut self) -> Result<Instant> {
        let mut heartbeat = self.host.borrow().heartbeat.clone();
        // NATS may permit the heartbeat and refuse the rest. Until this connection proves otherwise, the town is told so.
        if let Some(refusal) = self.host.borrow().status.refusal() {
            heartbeat.decline_everything(refusal);
        }
        let interval = self.host.borrow().heartbeat_interval();
        let ack_subjects = self.host.borrow().jobs.ack_subjects();
        if let Some((last, at)) = &self.last_heartbeat
            && at.elapsed() < interval
            && has_nothing_new(last, &heartbeat)
        {
            return Ok(*at + interval);
        }
        let now = Instant::now();
        for subject in ack_subjects {
            self.nats.client.publish(subject, AckKind::Progress.into()).await?;
        }
        self.bucket
            .put(self.key(), wire::encode(&heartbeat)?.into())
            .await
            .context("cannot send a heartbeat")?;
        self.host.borrow_mut().note_heartbeat_sent();
        let last = self.last_heartbeat.replace((heartbeat, now));
        if last.is_none_or(|(_, at)| now - at >= 2 * interval) {
            let open_alerts = forwarding::still_open(&self.host.borrow().context.store)?;
            for alert in open_alerts {
                self.send(alert).await?;
            }
        }
        Ok(now + interval)
    }

    /// Claims and starts an offered job. Otherwise tells NATS to offer it again, or to drop it.
    async fn handle_offer(&mut self, queue: &Queue, message: &Message) -> Result<()> {
        self.host.borrow_mut().refresh();
        let retry_after = self.host.borrow().heartbeat_interval().min(connection::DEADLINE);
        let ack = match wire::decode::<Offer>("a job", &message.payload) {
            None => AckKind::Term,
            Some(offer)
                if !self.wanted_queues().contains(queue)
                    || self.host.borrow().jobs.has_one_for(&offer.address) =>
            {
                AckKind::Nak(Some(REOFFER_DELAY))
            }
            Some(offer) => match self.claim(queue, &offer).await? {
                ClaimAnswer::Granted { fence, task } if is_as_offered(&task, queue, &offer) => {
                    return self.begin(fence, *task, message);
                }
                ClaimAnswer::Granted { .. } | ClaimAnswer::Later => AckKind::Nak(Some(retry_after)),
                ClaimAnswer::ForAnotherHost => AckKind::Nak(Some(REOFFER_DELAY_AFTER_FAULT)),
                ClaimAnswer::Withdrawn => AckKind::Term,
            },
        };
        message.ack_with(ack).await.map_err(|error| anyhow!(error))
    }

    /// Asks the town for the job. No answer counts as `Later`: the town may be down for a while, and its queue must
    /// stay as it is.
    async fn claim(&self, queue: &Queue, offer: &Offer) -> Result<ClaimAnswer> {
        let membership = self.host.borrow().membership.clone();
        let generation = self.host.borrow().heartbeat.generation.clone();
        let claim = wire::encode(&Claim {
            offer: offer.clone(),
            host_id: membership.id,
            host: membership.name,
            protocol: PROTOCOL,
            generation,
            is_proven: self.host.borrow().readiness.is_proven(&queue.rig),
        })?;
        let reply = self.nats.client.request(self.nats.names.subject("claims"), claim.into()).await;
        Ok(reply
            .ok()
            .and_then(|reply| wire::decode("the town's answer", &reply.payload))
            .unwrap_or(ClaimAnswer::Later))
    }

    fn begin(&self, fence: u64, task: StepTask, message: &Message) -> Result<()> {
        let ack_subject =
            message.reply.as_ref().context("a job came with no way to acknowledge it")?.to_string();
        let host = &mut *self.host.borrow_mut();
        let terms = host.orders.as_ref().map(|orders| orders.terms).unwrap_or_default();
        let attempt = HostAttempt::new(fence, task, ack_subject, terms);
        attempt.save(&host.context)?;
        tracing::info!("took the step {} of {}", attempt.task.step_kind.name(), attempt.address());
        host.jobs.begin(&host.context, attempt);
        host.refresh();
        Ok(())
    }
}

/// Whether the granted task is the one that was offered. The rig's name becomes part of a path, so it must be the one
/// that this host agreed to. Its commits go into paths and git's arguments.
fn is_as_offered(task: &StepTask, queue: &Queue, offer: &Offer) -> bool {
    task.rig == queue.rig
        && crate::address::of_worker(&task.rig, task.issue) == offer.address
        && task.merging.iter().chain(&task.bundle).chain([&task.start]).all(|id| is_commit(id))
}

/// Whether a heartbeat has nothing new that is worth sending early.
fn has_nothing_new(last: &HostHeartbeat, now: &HostHeartbeat) -> bool {
    let has_same_reasons = last.declines.keys().eq(now.declines.keys())
        && last
            .declines
            .values()
            .zip(now.declines.values())
            .all(|(last, now)| is_same_but_for_digits(last, now));
    has_same_reasons
        && (last.draining, &last.generation, &last.takes, &last.jobs)
            == (now.draining, &now.generation, &now.takes, &now.jobs)
}

fn describe_ending(report: &AttemptReport) -> String {
    match &report.ending {
        _ if let Some(setback) = &report.setback => format!("it is given back, as {}", setback.summary()),
        AttemptEnding::Finished { .. } => "its step has ended".into(),
        AttemptEnding::Failed(why) | AttemptEnding::Fault(why) => text::shorten(why, 300),
        AttemptEnding::GivenBack => "its step was given back".into(),
    }
}
