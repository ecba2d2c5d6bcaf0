//! The town's streams in JetStream. This creates them, and keeps one queue message for each unfinished remote step.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use async_nats::jetstream::consumer::{AckPolicy, PullConsumer, pull};
use async_nats::jetstream::kv;
use async_nats::jetstream::stream::{Config, DiscardPolicy, RetentionPolicy, Stream};
use futures_util::TryStreamExt;
use futures_util::future::{join_all, try_join_all};

use crate::address;
use crate::fleet::connection::NatsConnection;
use crate::fleet::wire::{self, ORDERS_KEY, Offer, Queue, TownOrders};
use crate::town::config::fleet::FleetSettings;
use crate::worker::model::remote_step::RemoteStep;

/// The most requests that may wait on one queue. Each host with a free slot has one waiting.
const MAX_WAITING_HOSTS: i64 = 10_000;
/// The most messages that one round adds, and the most that it removes. No claim is answered meanwhile.
const MAX_CHANGES_PER_ROUND: usize = 250;
/// The bytes that JetStream sets aside for the bucket and for the job queues. Some NATS accounts require a size.
const SMALL_STREAM_BYTES: i64 = 8 << 20;
/// The bytes that it sets aside for the hosts' messages, which pile up while the town is down.
const HOST_MESSAGE_BYTES: i64 = 32 << 20;
const REDELIVER_HOST_MESSAGE_AFTER: Duration = Duration::from_secs(15);

/// The handles of a fleet's bucket and streams.
pub struct Queues {
    /// The key-value bucket that holds the orders and the heartbeats.
    pub bucket: kv::Store,
    /// The consumer of the hosts' reports, alerts and mail.
    pub host_messages: PullConsumer,
    jobs: Stream,
    /// The rigs whose consumers have been created.
    rigs: BTreeSet<String>,
}

/// How far one call of `Queues::mirror` got.
pub enum MirrorProgress {
    Complete,
    /// The call stopped at `MAX_CHANGES_PER_ROUND`, and more messages are still to be added or removed.
    MoreToDo,
}

impl Queues {
    /// Creates or updates the bucket and the streams. Fails if a town other than `town` has this fleet.
    pub async fn set_up(nats: &NatsConnection, fleet: &FleetSettings, town: &str) -> Result<Queues> {
        let jetstream = &nats.jetstream;
        let names = &nats.names;
        if let Ok(bucket) = jetstream.get_key_value(names.bucket()).await {
            let orders = bucket
                .get(ORDERS_KEY)
                .await?
                .and_then(|orders| wire::decode::<TownOrders>("orders", &orders));
            ensure!(
                orders.is_none_or(|orders| orders.town == town),
                "another town has the fleet {} on this server; give this one another `name` under [fleet]",
                names.0
            );
        }
        let stream_config = |name: String, subject: String| Config {
            name,
            subjects: vec![subject],
            num_replicas: fleet.replicas(),
            max_bytes: SMALL_STREAM_BYTES,
            // A full stream refuses new messages, and drops none that it has accepted.
            discard: DiscardPolicy::New,
            ..Config::default()
        };
        let work_queue = |name, subject| Config {
            retention: RetentionPolicy::WorkQueue,
            ..stream_config(name, names.subject(subject))
        };
        // The bucket is created as a plain stream, because `create_key_value` first asks for figures that a 2.9 server
        // lacks.
        let bucket = Config {
            max_messages_per_subject: 1,
            max_age: fleet.host_timeout(),
            duplicate_window: fleet.host_timeout().min(Duration::from_secs(120)),
            allow_rollup: true,
            allow_direct: true,
            deny_delete: true,
            ..stream_config(format!("KV_{}", names.bucket()), format!("$KV.{}.>", names.bucket()))
        };
        // The object store is a plain stream too, because `create_object_store` cannot change the size of one that exists.
        let bundles = Config {
            subjects: ["C", "M"].map(|kind| names.bundle_subject(kind, ">")).into(),
            max_bytes: fleet.bundle_storage().try_into().unwrap_or(i64::MAX),
            allow_rollup: true,
            allow_direct: true,
            ..stream_config(names.bundle_stream(), String::new())
        };
        let host_messages =
            Config { max_bytes: HOST_MESSAGE_BYTES, ..work_queue(names.host_message_stream(), "news") };
        for stream in [bucket, work_queue(names.job_stream(), "jobs.>"), host_messages, bundles] {
            let name = stream.name.clone();
            jetstream
                .create_or_update_stream(stream)
                .await
                .with_context(|| format!("cannot make the stream {name}"))?;
        }
        let reader = durable_consumer("town".into(), String::new(), REDELIVER_HOST_MESSAGE_AFTER);
        Ok(Queues {
            bucket: jetstream.get_key_value(names.bucket()).await?,
            host_messages: jetstream.create_consumer_on_stream(reader, names.host_message_stream()).await?,
            jobs: jetstream.get_stream(names.job_stream()).await?,
            rigs: BTreeSet::new(),
        })
    }

    /// Creates the consumers of a rig's two queues, once. They offer a job again if its host has not reported progress
    /// for the host timeout.
    pub async fn ensure_consumers(
        &mut self,
        nats: &NatsConnection,
        fleet: &FleetSettings,
        rig: &str,
    ) -> Result<()> {
        if !self.rigs.contains(rig) {
            for queue in Queue::both_of(rig) {
                let filter = nats.names.job_subject(&queue, "*");
                self.jobs
                    .create_consumer(durable_consumer(queue.consumer(), filter, fleet.host_timeout()))
                    .await?;
            }
            self.rigs.insert(rig.into());
        }
        Ok(())
    }

    /// Makes the queues match `remote_steps`: adds the missing messages, the oldest step first, and removes those that
    /// are no longer wanted.
    pub async fn mirror(
        &self,
        nats: &NatsConnection,
        remote_steps: &BTreeMap<String, RemoteStep>,
    ) -> Result<MirrorProgress> {
        let listed = self.jobs.info_with_subjects(nats.names.subject("jobs.>")).await?;
        let mut present: BTreeMap<String, usize> = listed.try_collect().await?;
        let mut open = Vec::from_iter(remote_steps.iter().filter(|(_, remote_step)| !remote_step.is_over()));
        open.sort_by_key(|(_, remote_step)| remote_step.given_for.wall);
        let mut missing = Vec::new();
        for (address, RemoteStep { ticket, is_heavy, .. }) in open {
            let Some((rig, _)) = address::as_worker(address) else { continue };
            let subject = nats.names.job_subject(&Queue { rig: rig.into(), is_heavy: *is_heavy }, ticket);
            if present.remove(&subject).is_none() {
                missing.push((
                    subject,
                    wire::encode(&Offer { address: address.clone(), ticket: ticket.clone() })?,
                ));
            }
        }
        let has_more = missing.len().max(present.len()) > MAX_CHANGES_PER_ROUND;
        let additions = missing
            .into_iter()
            .take(MAX_CHANGES_PER_ROUND)
            .map(|(subject, offer)| nats.publish_durably(subject, offer));
        try_join_all(additions).await?;
        join_all(present.keys().take(MAX_CHANGES_PER_ROUND).map(|subject| self.remove_message(subject)))
            .await;
        Ok(if has_more { MirrorProgress::MoreToDo } else { MirrorProgress::Complete })
    }

    /// Deletes one message. A purge is not used, because a 2.9 server then skips the rest of the queue. Errors are
    /// ignored: a host may have removed the message meanwhile, and one that stays is found again in the next round.
    async fn remove_message(&self, subject: &str) {
        if let Ok(message) = self.jobs.get_last_raw_message_by_subject(subject).await {
            let _ = self.jobs.delete_message(message.sequence).await;
        }
    }
}

fn durable_consumer(name: String, filter_subject: String, ack_wait: Duration) -> pull::Config {
    pull::Config {
        durable_name: Some(name),
        filter_subject,
        ack_wait,
        ack_policy: AckPolicy::Explicit,
        max_ack_pending: -1,
        max_waiting: MAX_WAITING_HOSTS,
        ..pull::Config::default()
    }
}
