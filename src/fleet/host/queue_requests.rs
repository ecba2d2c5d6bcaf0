//! A host's requests to the job queues. It asks each queue for one job at a time, and only while it could take one.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow};
use async_nats::jetstream::consumer::PullConsumer;
use async_nats::jetstream::{self, Message};
use futures_util::StreamExt;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::fleet::connection::NatsConnection;
use crate::fleet::wire::Queue;

/// How long one request stays open. This is short, because a job that is sent to a host that has just lost its
/// connection is not offered again until the host timeout has passed.
const REQUEST_EXPIRY: Duration = Duration::from_secs(3);

/// The background tasks that wait for a job, at most one for each queue.
#[derive(Default)]
pub struct QueueRequests {
    /// The queues from which the host would take a job now.
    wanted: watch::Sender<BTreeSet<Queue>>,
    /// The queues that have a task.
    asked: BTreeSet<Queue>,
    requests: JoinSet<(Queue, Result<Option<Message>>)>,
}

/// How a task that waited on a queue has ended.
pub enum QueueReply {
    Offered {
        queue: Queue,
        message: Box<Message>,
    },
    /// The host stopped wanting the queue before it offered a job.
    NoLongerWanted,
}

impl QueueRequests {
    /// Sets the wanted queues, and starts a task for each that has none. The task of an unwanted queue is left to end
    /// by itself, because cancelling it could lose a job that is already on its way.
    pub fn set_wanted(&mut self, nats: &NatsConnection, queues: BTreeSet<Queue>) {
        self.wanted.send_replace(queues.clone());
        for queue in queues.into_iter().filter(|queue| self.asked.insert(queue.clone())) {
            let jetstream = nats.jetstream.clone();
            let stream = nats.names.job_stream();
            let wanted = self.wanted.subscribe();
            self.requests.spawn(async move {
                let outcome = pull(jetstream, stream, &queue, wanted).await;
                (queue, outcome)
            });
        }
    }

    /// Waits for a task to end. Never returns while there is no task.
    pub async fn next(&mut self) -> Result<QueueReply> {
        let Some(ended) = self.requests.join_next().await else { return std::future::pending().await };
        let (queue, outcome) = ended?;
        self.asked.remove(&queue);
        Ok(match outcome.context("cannot ask for a job")? {
            Some(message) => QueueReply::Offered { queue, message: Box::new(message) },
            None => QueueReply::NoLongerWanted,
        })
    }
}

/// Asks a queue until it offers a job. Returns `None` once the queue is no longer wanted.
async fn pull(
    jetstream: jetstream::Context,
    stream: String,
    queue: &Queue,
    wanted: watch::Receiver<BTreeSet<Queue>>,
) -> Result<Option<Message>> {
    let consumer: PullConsumer = jetstream.get_consumer_from_stream(queue.consumer(), stream).await?;
    while wanted.borrow().contains(queue) {
        let mut batch = consumer.batch().max_messages(1).expires(REQUEST_EXPIRY).messages().await?;
        if let Some(message) = batch.next().await {
            return message.map(Some).map_err(|error| anyhow!(error));
        }
    }
    Ok(None)
}
