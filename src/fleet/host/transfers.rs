//! What a host sends to the town and fetches from it for its jobs. Each transfer is a background task, since a bundle may
//! take minutes.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context as _, Result};
use tokio::task::JoinSet;

use crate::fleet::bundle_store::{self, Download};
use crate::fleet::connection::{DEADLINE, NatsConnection};
use crate::fleet::wire::{self, HostMessage, MessageContent};
use crate::town::Town;
use crate::town::membership::Membership;
use crate::worker::model::attempt_report::AttemptReport;

/// The usual pause after a transfer that has failed.
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// How often the store is asked for a bundle that the town has yet to upload.
const ASK_FOR_BUNDLE_EVERY: Duration = Duration::from_millis(100);

/// One transfer that a job needs.
pub enum Transfer {
    /// Downloads the town's bundle with this envelope.
    Fetch(String),
    /// Hands in the agent's work before it is verified.
    Checkpoint(AttemptReport),
    Report(AttemptReport),
}

/// The transfers that are under way. A job has one at a time.
#[derive(Default)]
pub struct Transfers {
    /// The fences of the jobs that have one.
    busy: BTreeSet<u64>,
    tasks: JoinSet<EndedTransfer>,
}

/// A transfer that has ended.
pub struct EndedTransfer {
    pub fence: u64,
    pub transfer: Transfer,
    pub outcome: Result<()>,
}

impl Transfers {
    /// Starts a transfer for the job with this fence, unless that job has one already.
    pub fn start(
        &mut self,
        nats: &NatsConnection,
        town: &Town,
        sender: &Membership,
        fence: u64,
        transfer: Transfer,
    ) {
        if !self.busy.insert(fence) {
            return;
        }
        let (nats, town, sender) = (nats.clone(), town.clone(), sender.clone());
        self.tasks.spawn(async move {
            let outcome = match &transfer {
                Transfer::Fetch(envelope) => {
                    fetch(&nats, &town, envelope).await.context("its bundle cannot be fetched")
                }
                Transfer::Checkpoint(report) => {
                    hand_in(&nats, &town, sender, report, MessageContent::Checkpoint).await
                }
                Transfer::Report(report) => {
                    hand_in(&nats, &town, sender, report, MessageContent::Report).await
                }
            };
            if outcome.is_err() {
                // The pause is random, so that uploads that have filled the store together do not do so again.
                tokio::time::sleep(RETRY_AFTER.mul_f64(0.5 + 2.0 * fastrand::f64())).await;
            }
            EndedTransfer { fence, transfer, outcome }
        });
    }

    /// Waits for a transfer to end. Never returns while there is none.
    pub async fn next(&mut self) -> Result<EndedTransfer> {
        let Some(ended) = self.tasks.join_next().await else { return std::future::pending().await };
        let ended = ended?;
        self.busy.remove(&ended.fence);
        Ok(ended)
    }
}

/// Sends a message to the town, and returns once JetStream has stored it.
pub async fn send(nats: &NatsConnection, sender: Membership, item: MessageContent) -> Result<()> {
    let payload = wire::encode(&HostMessage { host_id: sender.id, host: sender.name, item })?;
    nats.publish_durably(nats.names.subject("news"), payload).await.context("cannot report to NATS")
}

async fn hand_in(
    nats: &NatsConnection,
    town: &Town,
    sender: Membership,
    report: &AttemptReport,
    as_message: fn(AttemptReport) -> MessageContent,
) -> Result<()> {
    if let Some(envelope) = &report.bundle {
        bundle_store::upload(nats, envelope, &town.bundle_file(envelope))
            .await
            .context("its work cannot be handed in")?;
    }
    send(nats, sender, as_message(report.clone())).await
}

/// Downloads a bundle, which the town uploads just after it has granted the job.
async fn fetch(nats: &NatsConnection, town: &Town, envelope: &str) -> Result<()> {
    let give_up_at = tokio::time::Instant::now() + DEADLINE;
    while bundle_store::download(nats, envelope, &town.bundle_file(envelope)).await? == Download::NotInStore {
        anyhow::ensure!(
            tokio::time::Instant::now() < give_up_at,
            "the town has not uploaded it; see `gt daemon logs`"
        );
        tokio::time::sleep(ASK_FOR_BUNDLE_EVERY).await;
    }
    Ok(())
}
