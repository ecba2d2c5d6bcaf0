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
use super::queue_requests::QueueRequests;
use super::{Host, forwarding, is_alike};
use crate::fleet::connection::{self, NatsConnection};
use crate::fleet::wire::{
    self, Answer, Claim, HOST_KEYS, HostHeartbeat, HostMessage, MessageContent, ORDERS_KEY, Offer, Queue,
};
use crate::text;
use crate::worker::model::remote_step::{AttemptEnding, StepTask};

/// The delay before NATS offers a declined job again. It is short, because another host may be able to take the job at
/// once.
const PASS_ON_AFTER: Duration = Duration::from_millis(100);
/// The heartbeat interval from which the retry delay is computed, until the town's orders give the real one.
const FIRST_RETRIES: Duration = Duration::from_secs(2);

/// The host's state for one connection.
struct HostSession<'a> {
    host: &'a RefCell<Host>,
    nats: &'a NatsConnection,
    /// The key-value bucket that holds the orders and the heartbeats.
    bucket: kv::Store,
    /// The last heartbeat that was sent, and when.
    last_beat: Option<(HostHeartbeat, Instant)>,
}

/// Connects to NATS, and reconnects after every error. Returns once the host has drained and told the town.
pub(super) async fn stay_connected(host: &RefCell<Host>, changed: &Notify) {
    let access = host.borrow().terms.access.clone();
    let name = format!("gt host {}", host.borrow().membership.name);
    let mut last_trouble = None;
    loop {
        let outcome = match access.connect(&name).await {
            Ok(nats) => nats.carry(serve(host, &nats, changed)).await,
            Err(error) => Err(error),
        };
        let Err(error) = outcome else { return };
        let trouble = connection::in_words(&error);
        let was_connected = std::mem::take(&mut host.borrow_mut().is_connected);
        if was_connected || last_trouble.as_ref() != Some(&trouble) {
            tracing::warn!("{trouble}; it keeps trying");
        }
        last_trouble = Some(trouble);
        let heartbeat = host.borrow().orders.as_ref().map_or(FIRST_RETRIES, |orders| orders.heartbeat);
        tokio::time::sleep(connection::pause_before_retry(heartbeat)).await;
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
    let mut session = HostSession { host, nats, bucket, last_beat: None };
    let mut pulls = QueueRequests::default();
    host.borrow_mut().is_connected = true;
    tracing::info!("connected to the fleet {}", nats.names.0);
    loop {
        session.send_news().await?;
        if host.borrow().has_drained() {
            return Ok(session.bucket.delete(session.key()).await?);
        }
        let next_beat = session.beat_if_due().await?;
        pulls.want(nats, session.wanted_queues());
        tokio::select! {
            () = changed.notified() => {}
            () = tokio::time::sleep_until(next_beat) => {}
            entry = orders.next() => {
                let entry = entry.context("NATS has ended a watch")??;
                if let Some(orders) = wire::decode("the town's orders", &entry.value) {
                    host.borrow_mut().take_orders(orders);
                }
            }
            offered = pulls.next() => if let Some((queue, message)) = offered? {
                session.consider(&queue, &message).await?;
            },
        }
    }
}

impl HostSession<'_> {
    /// Returns the key of this host's heartbeat in the bucket.
    fn key(&self) -> String {
        format!("{HOST_KEYS}{}", self.host.borrow().membership.id)
    }

    fn wanted_queues(&self) -> BTreeSet<Queue> {
        let beat = &self.host.borrow().beat;
        beat.takes
            .iter()
            .flat_map(|rig| Queue::both_of(rig))
            .filter(|queue| beat.ephemeral || !queue.is_heavy)
            .collect()
    }

    /// Sends the waiting alerts, mail and reports. Each is marked as sent only once JetStream has stored it.
    async fn send_news(&self) -> Result<()> {
        let unsent = forwarding::unsent(&self.host.borrow().context.store)?;
        for (item, receipt) in unsent {
            self.send(item).await?;
            receipt.note(&self.host.borrow().context.store)?;
        }
        let reports = self.host.borrow().jobs.reports();
        for report in reports {
            let fence = report.fence;
            let line = format!("{}: {}", report.address, in_words(&report.ending));
            self.send(MessageContent::Report(report)).await?;
            let host = &mut *self.host.borrow_mut();
            host.jobs.forget(&host.context, fence)?;
            host.beat.jobs.retain(|job| job.fence != fence);
            tracing::info!("reported {}", text::one_line(&line));
        }
        Ok(())
    }

    async fn send(&self, item: MessageContent) -> Result<()> {
        let membership = self.host.borrow().membership.clone();
        let news = wire::encode(&HostMessage { host_id: membership.id, host: membership.name, item })?;
        self.nats.store(self.nats.names.subject("news"), news).await.context("cannot report to NATS")
    }

    /// Sends a heartbeat if one is due, or if there is something new to report. Returns when the next one is due.
    async fn beat_if_due(&mut self) -> Result<Instant> {
        let (beat, heartbeat, receipts) = {
            let host = self.host.borrow();
            (host.beat.clone(), host.heartbeat(), host.jobs.receipts())
        };
        if let Some((last, at)) = &self.last_beat
            && at.elapsed() < heartbeat
            && says_the_same(last, &beat)
        {
            return Ok(*at + heartbeat);
        }
        let now = Instant::now();
        for receipt in receipts {
            self.nats.client.publish(receipt, AckKind::Progress.into()).await?;
        }
        self.bucket.put(self.key(), wire::encode(&beat)?.into()).await.context("cannot beat")?;
        self.last_beat = Some((beat, now));
        Ok(now + heartbeat)
    }

    /// Claims and starts an offered job. Otherwise tells NATS to offer it again, or to drop it.
    async fn consider(&mut self, queue: &Queue, message: &Message) -> Result<()> {
        self.host.borrow_mut().look_around();
        let later = self.host.borrow().heartbeat().min(connection::DEADLINE);
        let verdict = match wire::decode::<Offer>("a job", &message.payload) {
            None => AckKind::Term,
            Some(offer)
                if !self.wanted_queues().contains(queue)
                    || self.host.borrow().jobs.runs_for(&offer.address) =>
            {
                AckKind::Nak(Some(PASS_ON_AFTER))
            }
            Some(offer) => match self.claim(&offer).await? {
                Answer::Granted { fence, task } if is_as_offered(&task, queue, &offer) => {
                    return self.begin(fence, *task, message);
                }
                Answer::Granted { .. } | Answer::Later => AckKind::Nak(Some(later)),
                Answer::Withdrawn => AckKind::Term,
            },
        };
        message.ack_with(verdict).await.map_err(|error| anyhow!(error))
    }

    /// Asks the town for the job. No answer counts as `Later`: the town may be down for a while, and its queue must
    /// stay as it is.
    async fn claim(&self, offer: &Offer) -> Result<Answer> {
        let membership = self.host.borrow().membership.clone();
        let claim =
            wire::encode(&Claim { offer: offer.clone(), host_id: membership.id, host: membership.name })?;
        let reply = self.nats.client.request(self.nats.names.subject("claims"), claim.into()).await;
        Ok(reply
            .ok()
            .and_then(|reply| wire::decode("the town's answer", &reply.payload))
            .unwrap_or(Answer::Later))
    }

    fn begin(&self, fence: u64, task: StepTask, message: &Message) -> Result<()> {
        let receipt = message.reply.as_ref().context("a job came with no way to acknowledge it")?.to_string();
        let attempt = HostAttempt { fence, task, receipt, stage: AttemptStage::CheckingOut };
        let host = &mut *self.host.borrow_mut();
        attempt.save(&host.context)?;
        tracing::info!("took the step {} of {}", attempt.task.step_kind.name(), attempt.address());
        host.jobs.begin(&host.context, attempt);
        host.look_around();
        Ok(())
    }
}

/// Whether the granted task is the one that was offered. The rig's name becomes part of a path, so it must be the one
/// that this host agreed to.
fn is_as_offered(task: &StepTask, queue: &Queue, offer: &Offer) -> bool {
    task.rig == queue.rig && crate::address::of_worker(&task.rig, task.issue) == offer.address
}

/// Whether a heartbeat has nothing new that is worth sending early.
fn says_the_same(last: &HostHeartbeat, now: &HostHeartbeat) -> bool {
    let has_same_reasons = last.declines.keys().eq(now.declines.keys())
        && last.declines.values().zip(now.declines.values()).all(|(last, now)| is_alike(last, now));
    has_same_reasons && (last.draining, &last.takes, &last.jobs) == (now.draining, &now.takes, &now.jobs)
}

fn in_words(ending: &AttemptEnding) -> String {
    match ending {
        AttemptEnding::Finished { .. } => "its step has ended".into(),
        AttemptEnding::Failed(why) | AttemptEnding::Fault(why) => text::shorten(why, 300),
        AttemptEnding::GivenBack => "its step was given back".into(),
    }
}
