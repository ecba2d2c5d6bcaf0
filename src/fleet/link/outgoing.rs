//! Keeps the bundles that hosts need for their steps in the object store, and sweeps abandoned bundles out of it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use anyhow::Result;
use tokio::task::JoinSet;

use crate::address;
use crate::context::Context;
use crate::fleet::bundle_store::{self, UPLOAD_DEADLINE};
use crate::fleet::connection::{self, NatsConnection};
use crate::store::Unreadable;
use crate::worker::model::job::WorkerPaths;
use crate::worker::model::remote_step::StepTask;

/// The bundles that the town has put in the store during this connection.
#[derive(Default)]
pub struct OutgoingBundles {
    /// The envelope of each attempt that is checking out, by its fence. It is `None` if the attempt needs no bundle.
    offered: BTreeMap<u64, Option<String>>,
    /// The uploads and deletions. Each returns the fence of an upload that has failed.
    transfers: JoinSet<Option<u64>>,
    /// When the last sweep was, and the number of the store's newest message then.
    last_sweep: Option<(Instant, u64)>,
}

impl OutgoingBundles {
    /// Uploads the bundles of the attempts that are `checking_out`, given as their addresses by their fences, and deletes
    /// those of all other attempts. A bundle is stored only that long, so that it leaves room for the hosts' results.
    pub fn update(
        &mut self,
        context: &Context,
        nats: &NatsConnection,
        checking_out: &BTreeMap<u64, &str>,
    ) -> Result<()> {
        while let Some(ended) = self.transfers.try_join_next() {
            ended?.and_then(|failed| self.offered.remove(&failed));
        }
        let unwanted = BTreeSet::from_iter(
            self.offered
                .extract_if(.., |fence, _| !checking_out.contains_key(fence))
                .filter_map(|(_, it)| it),
        );
        for (&fence, address) in checking_out {
            let Some((rig, issue)) =
                address::as_worker(address).filter(|_| !self.offered.contains_key(&fence))
            else {
                continue;
            };
            let task = context.store.get::<StepTask>(address).or_else(Unreadable::skip_unreadable)?;
            let envelope = task.and_then(|task| task.bundle);
            self.offered.insert(fence, envelope.clone());
            let Some(envelope) = envelope else { continue };
            let (nats, file) = (nats.clone(), WorkerPaths::of(&context.town, rig, issue).bundle_file);
            self.transfers.spawn(async move {
                let error = bundle_store::upload(&nats, &envelope, &file).await.err()?;
                tracing::warn!(
                    "a step's bundle cannot be uploaded yet: {}",
                    connection::describe_error(&error)
                );
                Some(fence)
            });
        }
        // The next attempt at the same step needs the same bundle.
        for envelope in
            unwanted.into_iter().filter(|it| !self.offered.values().flatten().any(|kept| kept == it))
        {
            let nats = nats.clone();
            self.transfers.spawn(async move {
                bundle_store::delete(&nats, &envelope).await;
                None
            });
        }
        Ok(())
    }

    /// Deletes what was in the store at the last sweep, such as the parts of an upload that broke off. Sweeps are further
    /// apart than an upload can take, and none runs while a host's report is waiting.
    pub async fn sweep_if_due(&mut self, nats: &NatsConnection) -> Result<()> {
        if self.last_sweep.is_some_and(|(at, _)| at.elapsed() < 2 * UPLOAD_DEADLINE) {
            return Ok(());
        }
        let store = nats.jetstream.get_stream(nats.names.bundle_stream()).await?;
        let messages = nats.jetstream.get_stream(nats.names.host_message_stream()).await?;
        if let Some((_, newest_then)) = self.last_sweep.filter(|_| messages.cached_info().state.messages == 0)
        {
            store.purge().sequence(newest_then + 1).await?;
            // A bundle that is still needed is uploaded again.
            self.offered.clear();
        }
        self.last_sweep = Some((Instant::now(), store.cached_info().state.last_sequence));
        Ok(())
    }
}
