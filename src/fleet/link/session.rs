//! The link's loop during one connection. It answers claims and receives messages as they come. In between it runs
//! *rounds*, which send the orders, update the queues and check on the hosts.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow};
use async_nats::jetstream::kv::{Entry, Operation};
use futures_util::{FutureExt, StreamExt};
use tokio::net::unix::pipe::Receiver;
use tokio::time::Instant;

use super::grants::{self, TownIdentity};
use super::presence::PresenceTracker;
use super::queues::{MirrorProgress, Queues};
use super::scaling::{self, WaitingJob};
use super::{Link, host_messages};
use crate::fleet::connection::NatsConnection;
use crate::fleet::roster::RosterEntry;
use crate::fleet::wire::{
    self, HOST_KEY_PREFIX, HostHeartbeat, ORDERS_KEY, Queue, RigRequirements, TownOrders,
};
use crate::os::clock;
use crate::rig::Rig;
use crate::rig::guard::Guard;
use crate::town::config::fleet::{DRAIN_TIMEOUT, IDLE_TIMEOUT};
use crate::town::pause::PauseScope;
use crate::worker::model::remote_step::RemoteStep;
use crate::{address, notify, text};

/// The shortest pause between two rounds, however much happens, so that many changes share the cost of one round.
const MIN_ROUND_PAUSE: Duration = Duration::from_millis(50);
const MAX_ROUND_PAUSE: Duration = Duration::from_secs(2);
const REWRITE_ROSTER_AFTER: Duration = Duration::from_secs(10);

/// The remote steps, by their workers' addresses.
type RemoteSteps = BTreeMap<String, RemoteStep>;

/// The link's state for one connection.
struct LinkSession<'a> {
    link: &'a mut Link,
    nats: &'a NatsConnection,
    queues: Queues,
    presence: PresenceTracker,
    /// The last orders that were sent, and when.
    last_orders: Option<(TownOrders, Instant)>,
    is_roster_changed: bool,
}

/// Serves the fleet over one connection. Returns `Ok` when `[fleet]` has been edited.
pub async fn serve(link: &mut Link, nats: &NatsConnection) -> Result<()> {
    let town = TownIdentity::of(&link.context)?.name(&link.context);
    let queues = Queues::set_up(nats, &link.fleet, &town).await?;
    let mut claims = nats.client.subscribe(nats.names.subject("claims")).await?;
    let mut heartbeats = queues.bucket.watch_with_history(format!("{HOST_KEY_PREFIX}*")).await?;
    let mut messages = queues.host_messages.messages().await?;
    let wake_pipe = Receiver::from_file(link.context.town.fleet_pipe().listen()?)?;
    link.note_connected()?;

    let presence = PresenceTracker::begin(link.fleet.host_timeout(), clock::now());
    let idle_pause = MAX_ROUND_PAUSE.min(link.fleet.heartbeat() / 2);
    let mut session =
        LinkSession { link, nats, queues, presence, last_orders: None, is_roster_changed: true };
    let mut earliest_round = Instant::now();
    let mut next_round = Instant::now();
    loop {
        if Instant::now() >= next_round {
            if session.link.reread_config().as_ref() != Some(&session.link.fleet) {
                return Ok(());
            }
            let began = Instant::now();
            let remote_steps = session.link.context.store.all()?;
            // NATS is used before the hosts are judged. If it does not answer, their silence is the link's fault.
            session.send_orders(&remote_steps).await?;
            let progress = session.queues.mirror(nats, &remote_steps).await?;
            while let Some(Some(heartbeat)) = heartbeats.next().now_or_never() {
                session.handle_heartbeat(heartbeat?)?;
            }
            session.supervise(&remote_steps)?;
            // A long queue makes a round slow, and the hosts' claims must still get most of the time.
            earliest_round = Instant::now()
                + (began.elapsed() * 2).clamp(MIN_ROUND_PAUSE, idle_pause.max(MIN_ROUND_PAUSE));
            next_round = match progress {
                MirrorProgress::MoreToDo => earliest_round,
                MirrorProgress::Complete => Instant::now() + idle_pause,
            };
        }
        tokio::select! {
            () = tokio::time::sleep_until(next_round) => continue,
            claim = claims.next() => session.answer(claim.context("NATS has ended a subscription")?).await?,
            heartbeat = heartbeats.next() => session.handle_heartbeat(heartbeat.context("NATS has ended a watch")??)?,
            message = messages.next() => {
                let message = message.context("NATS has ended a consumer")??;
                if let Some(decoded) = wire::decode("a host's message", &message.payload) {
                    host_messages::handle(&session.link.context, decoded, session.link.fleet.max_attempts())?;
                }
                message.ack().await.map_err(|error| anyhow!(error))?;
            }
            Ok(()) = wake_pipe.readable() => while wake_pipe.try_read(&mut [0; 512]).is_ok_and(|count| count > 0) {},
        }
        next_round = next_round.min(earliest_round);
    }
}

/// Revokes every attempt, and empties the queues.
pub async fn recall_everything(link: &Link, nats: &NatsConnection) -> Result<()> {
    let orders = TownOrders { rigs: BTreeMap::new(), paused: false, ..orders(link, &RemoteSteps::new())? };
    let queues = Queues::set_up(nats, &link.fleet, &orders.town).await?;
    queues.bucket.put(ORDERS_KEY, wire::encode(&orders)?.into()).await?;
    queues.mirror(nats, &RemoteSteps::new()).await.map(drop)
}

fn orders(Link { context, fleet, .. }: &Link, remote_steps: &RemoteSteps) -> Result<TownOrders> {
    let identity = TownIdentity::of(context)?;
    let mut rigs = BTreeMap::new();
    for rig in Rig::all(&context.config) {
        let Some((worker, base)) = rig.settings.worker().zip(Guard::stored(context, rig)?.base) else {
            continue;
        };
        let runtime = worker.runtime.cli().map(String::from);
        let verifies = rig.settings.verify.is_some();
        rigs.insert(
            rig.name.into(),
            RigRequirements { repo: rig.repo().into(), repo_key: rig.repo_key(), base, runtime, verifies },
        );
    }
    Ok(TownOrders {
        town: identity.name(context),
        heartbeat: fleet.heartbeat(),
        drain_timeout: fleet.drain_timeout.map_or(DRAIN_TIMEOUT, |period| period.0),
        idle_timeout: fleet.idle_timeout.map_or(IDLE_TIMEOUT, |period| period.0),
        paused: context.town.is_paused(PauseScope::Town),
        last_fence: identity.last_fence,
        fences: remote_steps.values().filter_map(RemoteStep::holder).map(|holder| holder.fence).collect(),
        rigs,
    })
}

impl LinkSession<'_> {
    /// Publishes the orders when they have changed, and often enough that they never expire from the bucket.
    async fn send_orders(&mut self, remote_steps: &RemoteSteps) -> Result<()> {
        let orders = orders(self.link, remote_steps)?;
        let fleet = &self.link.fleet;
        if self
            .last_orders
            .as_ref()
            .is_some_and(|(last, at)| at.elapsed() < fleet.heartbeat() / 2 && *last == orders)
        {
            return Ok(());
        }
        for rig in orders.rigs.keys() {
            self.queues.ensure_consumers(self.nats, fleet, rig).await?;
        }
        self.queues.bucket.put(ORDERS_KEY, wire::encode(&orders)?.into()).await?;
        self.last_orders = Some((orders, Instant::now()));
        Ok(())
    }

    async fn answer(&mut self, message: async_nats::Message) -> Result<()> {
        let Some((reply, claim)) = message.reply.zip(wire::decode("a claim", &message.payload)) else {
            return Ok(());
        };
        let answer = grants::answer(&self.link.context, claim)?;
        Ok(self.nats.client.publish(reply, wire::encode(&answer)?.into()).await?)
    }

    /// Updates the roster from a change to a host's key: a heartbeat, or a deletion when the host leaves.
    fn handle_heartbeat(&mut self, entry: Entry) -> Result<()> {
        let Link { context, roster, .. } = &mut *self.link;
        let now = clock::now();
        let id = entry.key.trim_start_matches(HOST_KEY_PREFIX);
        self.is_roster_changed = true;
        if entry.operation != Operation::Put {
            return roster
                .hosts
                .remove(id)
                .map_or(Ok(()), |host| context.store.record("fleet.host_left", None, &host.beat.name));
        }
        let Some(heartbeat) = wire::decode::<HostHeartbeat>("a heartbeat", &entry.value) else {
            return Ok(());
        };
        self.presence.note_heartbeat(&heartbeat, now);
        if !roster.hosts.contains_key(id) {
            roster.fruitless_starts *= u32::from(!heartbeat.ephemeral);
            context.store.record("fleet.host_joined", None, &heartbeat.name)?;
            notify::resolve(context, &gone_condition(id))?;
        }
        roster.hosts.insert(id.into(), RosterEntry { beat: heartbeat, heard: now });
        Ok(())
    }

    /// Evicts silent hosts, takes lost steps away, handles the jobs that are waiting, and stores the roster.
    fn supervise(&mut self, remote_steps: &RemoteSteps) -> Result<()> {
        let now = clock::now();
        self.presence.note_round(now);
        self.evict_silent_hosts()?;
        let Link { context, fleet, roster, starter, .. } = &mut *self.link;
        let mut waiting = Vec::new();
        for (address, remote_step) in remote_steps {
            if let Some(holder) = remote_step.holder().filter(|holder| self.presence.has_lost(holder, now)) {
                let is_alive = roster.hosts.contains_key(&holder.host_id);
                grants::revoke(context, address, holder, is_alive, fleet)?;
            }
            if let Some((since, (rig, _))) = remote_step.queued_since().zip(address::as_worker(address)) {
                let waited = now.since(since).min(now.since(self.presence.since));
                waiting.push(WaitingJob {
                    queue: Queue { rig: rig.into(), is_heavy: remote_step.is_heavy },
                    waited,
                });
            }
        }
        starter.start_if_needed(context, fleet, roster, &waiting, now)?;
        scaling::alert_on_starved_jobs(context, fleet, roster, &waiting)?;
        if std::mem::take(&mut self.is_roster_changed)
            || roster.written.is_none_or(|at| now.since(at) >= REWRITE_ROSTER_AFTER)
        {
            roster.write(&context.store, now)?;
        }
        Ok(())
    }

    fn evict_silent_hosts(&mut self) -> Result<()> {
        let Link { context, fleet, roster, .. } = &mut *self.link;
        for id in self.presence.silent_hosts(&roster.hosts, clock::now()) {
            let Some(RosterEntry { beat: heartbeat, .. }) = roster.hosts.remove(&id) else { continue };
            self.is_roster_changed = true;
            let line = format!(
                "{} has sent no heartbeat for {}",
                heartbeat.name,
                text::duration_text(fleet.host_timeout())
            );
            context.store.record("fleet.host_evicted", None, &line)?;
            // An ephemeral host is not expected to return, so it gets no alert.
            if !heartbeat.ephemeral {
                let advice = format!(
                    "{line}. Its jobs go to other hosts, and it joins again by itself if it returns."
                );
                notify::track(
                    context,
                    &gone_condition(&id),
                    Some((format!("the host {} is gone", heartbeat.name), advice)),
                )?;
            }
        }
        Ok(())
    }
}

fn gone_condition(host_id: &str) -> String {
    format!("fleet-host:{host_id}")
}
