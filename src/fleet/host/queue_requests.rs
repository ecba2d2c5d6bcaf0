//! Asking the queues for one job at a time, and only while the host could take one.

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

/// A job that is sent to a host that has just been cut off waits for the host's timeout, so a request is short-lived.
const REQUEST_LASTS: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct QueueRequests {
    wanted: watch::Sender<BTreeSet<Queue>>,
    asked: BTreeSet<Queue>,
    requests: JoinSet<(Queue, Result<Option<Message>>)>,
}

impl QueueRequests {
    /// A request that is out is left to end by itself: dropping it could drop a job that is on its way.
    pub fn want(&mut self, nats: &NatsConnection, queues: BTreeSet<Queue>) {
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

    /// `None` when a queue is no longer asked. It never returns while none is.
    pub async fn next(&mut self) -> Result<Option<(Queue, Message)>> {
        let Some(ended) = self.requests.join_next().await else { return std::future::pending().await };
        let (queue, outcome) = ended?;
        self.asked.remove(&queue);
        Ok(outcome.context("cannot ask for a job")?.map(|message| (queue, message)))
    }
}

async fn pull(
    jetstream: jetstream::Context,
    stream: String,
    queue: &Queue,
    wanted: watch::Receiver<BTreeSet<Queue>>,
) -> Result<Option<Message>> {
    let consumer: PullConsumer = jetstream.get_consumer_from_stream(queue.consumer(), stream).await?;
    while wanted.borrow().contains(queue) {
        let mut batch = consumer.batch().max_messages(1).expires(REQUEST_LASTS).messages().await?;
        if let Some(message) = batch.next().await {
            return message.map(Some).map_err(|error| anyhow!(error));
        }
    }
    Ok(None)
}
