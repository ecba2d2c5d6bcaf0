//! A host's side of NATS: it receives the town's orders, sends heartbeats and reports, and claims jobs from the queues.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow};
use async_nats::jetstream::{AckKind, Message, kv};
use futures_util::StreamExt;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::attempt::{AttemptStage, HostAttempt};
use super::queue_requests::{QueueReply, QueueRequests};
use super::{Host, forwarding, is_same_but_for_digits};
use crate::fleet::connection::{self, NatsConnection};
use crate::fleet::wire::{
    self, Claim, ClaimAnswer, HOST_KEY_PREFIX, HostHeartbeat, HostMessage, MessageContent, ORDERS_KEY, Offer,
    Queue,
};
use crate::text;
use crate::worker::model::remote_step::{AttemptEnding, StepTask};

/// The delay before NATS offers a declined job again. It is short, because another host may be able to take the job at
/// once.
const REOFFER_DELAY: Duration = Duration::from_millis(100);
/// The heartbeat interval from which the retry delay is computed, until the town's orders give the real one.
const INTERVAL_BEFORE_ORDERS: Duration = Duration::from_secs(2);

/// The host's state for one connection.
struct HostSession<'a> {
    host: &'a RefCell<Host>,
    nats: &'a NatsConnection,
    /// The key-value bucket that holds the orders and the heartbeats.
    bucket: kv::Store,
    /// The last heartbeat that was sent, and when.
    last_heartbeat: Option<(HostHeartbeat, Instant)>,
}

/// Connects to NATS, and reconnects after every error. Returns once the host has drained and told the town.
pub(super) async fn stay_connected(host: &RefCell<Host>, changed: &Notify) {
    let access = host.borrow().options.access.clone();
    let name = format!("gt host {}", host.borrow().membership.name);
    let mut last_problem = None;
    loop {
        let outcome = match access.connect(&name).await {
            Ok(nats) => nats.run_while_connected(serve(host, &nats, changed)).await,
            Err(error) => Err(error),
        };
        let Err(error) = outcome else { return };
        let problem = connection::describe_error(&error);
        let was_connected = std::mem::take(&mut host.borrow_mut().is_connected);
        if was_connected || last_problem.as_ref() != Some(&problem) {
            tracing::warn!("{problem}; the host keeps trying");
        }
        last_problem = Some(problem);
        let interval =
            host.borrow().orders.as_ref().map_or(INTERVAL_BEFORE_ORDERS, |orders| orders.heartbeat);
        tokio::time::sleep(connection::retry_delay(interval)).await;
    }
}

async fn serve(host: &RefCell<Host>, nats: &NatsConnection, changed: &Notify) -> Result<()> {
    let bucket = nats.jetstream.get_key_value(nats.names.bucket()).await;
    let bucket = bucket.map_err(|_| {
        anyhow!(
            "NATS answers, but no town has set up the fleet {} there yet, or its JetStream is not ready",
            nats.names.0
        )
    })?;
    let mut orders = bucket.watch_with_history(ORDERS_KEY).await?;
    let mut session = HostSession { host, nats, bucket, last_heartbeat: None };
    let mut requests = QueueRequests::default();
    host.borrow_mut().is_connected = true;
    tracing::info!("connected to the fleet {}", nats.names.0);
    loop {
        session.send_pending_messages().await?;
        if host.borrow().has_drained() {
            return Ok(session.bucket.delete(session.key()).await?);
        }
        let next_heartbeat = session.send_heartbeat_if_due().await?;
        requests.set_wanted(nats, session.wanted_queues());
        tokio::select! {
            () = changed.notified() => {}
            () = tokio::time::sleep_until(next_heartbeat) => {}
            entry = orders.next() => {
                let entry = entry.context("NATS has ended a watch")??;
                if let Some(orders) = wire::decode("the town's orders", &entry.value) {
                    host.borrow_mut().apply_orders(orders);
                }
            }
            reply = requests.next() => if let QueueReply::Offered { queue, message } = reply? {
                session.handle_offer(&queue, &message).await?;
            },
        }
    }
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

    /// Sends the waiting alerts, mail and reports. Each is marked as sent only once JetStream has stored it.
    async fn send_pending_messages(&self) -> Result<()> {
        let unsent = forwarding::unsent(&self.host.borrow().context.store)?;
        for (item, receipt) in unsent {
            self.send(item).await?;
            receipt.record(&self.host.borrow().context.store)?;
        }
        let reports = self.host.borrow().jobs.reports();
        for report in reports {
            let fence = report.fence;
            let line = format!("{}: {}", report.address, describe_ending(&report.ending));
            self.send(MessageContent::Report(report)).await?;
            let host = &mut *self.host.borrow_mut();
            host.jobs.forget(&host.context, fence)?;
            host.heartbeat.jobs.retain(|job| job.fence != fence);
            tracing::info!("reported {}", text::one_line(&line));
        }
        Ok(())
    }

    async fn send(&self, item: MessageContent) -> Result<()> {
        let membership = self.host.borrow().membership.clone();
        let payload = wire::encode(&HostMessage { host_id: membership.id, host: membership.name, item })?;
        self.nats
            .publish_durably(self.nats.names.subject("news"), payload)
            .await
            .context("cannot report to NATS")
    }

    /// Sends a heartbeat if one is due, or if there is something new to report. Returns when the next one is due.
    async fn send_heartbeat_if_due(&mut self) -> Result<Instant> {
        let heartbeat = self.host.borrow().heartbeat.clone();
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
        self.last_heartbeat = Some((heartbeat, now));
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
                    || self.host.borrow().jobs.is_running_for(&offer.address) =>
            {
                AckKind::Nak(Some(REOFFER_DELAY))
            }
            Some(offer) => match self.claim(&offer).await? {
                ClaimAnswer::Granted { fence, task } if is_as_offered(&task, queue, &offer) => {
                    return self.begin(fence, *task, message);
                }
                ClaimAnswer::Granted { .. } | ClaimAnswer::Later => AckKind::Nak(Some(retry_after)),
                ClaimAnswer::Withdrawn => AckKind::Term,
            },
        };
        message.ack_with(ack).await.map_err(|error| anyhow!(error))
    }

    /// Asks the town for the job. No answer counts as `Later`: the town may be down for a while, and its queue must
    /// stay as it is.
    async fn claim(&self, offer: &Offer) -> Result<ClaimAnswer> {
        let membership = self.host.borrow().membership.clone();
        let claim =
            wire::encode(&Claim { offer: offer.clone(), host_id: membership.id, host: membership.name })?;
        let reply = self.nats.client.request(self.nats.names.subject("claims"), claim.into()).await;
        Ok(reply
            .ok()
            .and_then(|reply| wire::decode("the town's answer", &reply.payload))
            .unwrap_or(ClaimAnswer::Later))
    }

    fn begin(&self, fence: u64, task: StepTask, message: &Message) -> Result<()> {
        let ack_subject =
            message.reply.as_ref().context("a job came with no way to acknowledge it")?.to_string();
        let attempt = HostAttempt { fence, task, ack_subject, stage: AttemptStage::CheckingOut };
        let host = &mut *self.host.borrow_mut();
        attempt.save(&host.context)?;
        tracing::info!("took the step {} of {}", attempt.task.step_kind.name(), attempt.address());
        host.jobs.begin(&host.context, attempt);
        host.refresh();
        Ok(())
    }
}

/// Whether the granted task is the one that was offered. The rig's name becomes part of a path, so it must be the one
/// that this host agreed to.
fn is_as_offered(task: &StepTask, queue: &Queue, offer: &Offer) -> bool {
    task.rig == queue.rig && crate::address::of_worker(&task.rig, task.issue) == offer.address
}

/// Whether a heartbeat has nothing new that is worth sending early.
fn has_nothing_new(last: &HostHeartbeat, now: &HostHeartbeat) -> bool {
    let has_same_reasons = last.declines.keys().eq(now.declines.keys())
        && last
            .declines
            .values()
            .zip(now.declines.values())
            .all(|(last, now)| is_same_but_for_digits(last, now));
    has_same_reasons && (last.draining, &last.takes, &last.jobs) == (now.draining, &now.takes, &now.jobs)
}

fn describe_ending(ending: &AttemptEnding) -> String {
    match ending {
        AttemptEnding::Finished { .. } => "its step has ended".into(),
        AttemptEnding::Failed(why) | AttemptEnding::Fault(why) => text::shorten(why, 300),
        AttemptEnding::GivenBack => "its step was given back".into(),
    }
}
