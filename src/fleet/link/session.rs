//! The link's loop during one connection. It answers claims and receives messages as they come. In between it runs
//! *rounds*, which send the orders, update the queues and check on the hosts.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context as _, Result};
use async_nats::Subscriber;
use async_nats::jetstream::kv::{Entry, Operation};
use futures_util::{FutureExt, StreamExt};
use tokio::net::unix::pipe::Receiver;
use tokio::time::Instant;

use super::grants::{self, TownIdentity};
use super::incoming::IncomingMessages;
use super::outgoing::OutgoingBundles;
use super::presence::PresenceTracker;
use super::queues::{MirrorProgress, Queues};
use super::scaling::{self, WaitingJob};
use super::{Link, host_messages, orders, relay};
use crate::fleet::connection::NatsConnection;
use crate::fleet::roster::RosterEntry;
use crate::fleet::wire::{
    self, CHECKING_OUT, ClaimAnswer, HOST_KEY_PREFIX, HostHeartbeat, ORDERS_KEY, PROTOCOL, Queue, RunningJob,
    TownOrders,
};
use crate::os::clock;
use crate::worker::model::attempt_report::AttemptEnding;
use crate::worker::model::remote_step::{RecalledAttempt, RemoteStep, RemoteStepState};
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
    outgoing: OutgoingBundles,
    /// The last orders that were sent, and when.
    last_orders: Option<(TownOrders, Instant)>,
    is_roster_changed: bool,
}

/// Serves the fleet over one connection. Returns `Ok` when the session must begin anew, as after an edit of `[fleet]`.
pub async fn serve(link: &mut Link, nats: &NatsConnection) -> Result<()> {
    let town = TownIdentity::of(&link.context)?.name(&link.context);
    let queues = Queues::set_up(nats, &link.fleet, &town).await?;
    let mut claims = nats.client.subscribe(nats.names.subject("claims")).await?;
    test_permissions(nats, &mut claims).await?;
    let mut heartbeats = queues.bucket.watch_with_history(format!("{HOST_KEY_PREFIX}*")).await?;
    let mut messages = queues.host_messages.messages().await?;
    let wake_pipe = Receiver::from_file(link.context.town.fleet_pipe().listen()?)?;
    let relay = relay::start(&link.context.town, nats)?;
    let mut incoming = IncomingMessages::default();

    let presence = PresenceTracker::begin(link.fleet.host_timeout(), clock::now());
    let idle_pause = MAX_ROUND_PAUSE.min(link.fleet.heartbeat() / 2);
    let mut session = LinkSession {
        link,
        nats,
        queues,
        presence,
        outgoing: OutgoingBundles::default(),
        last_orders: None,
        is_roster_changed: true,
    };
    let mut earliest_round = Instant::now();
    let mut next_round = Instant::now();
    loop {
        if Instant::now() >= next_round {
            if session.link.reread_config().as_ref() != Some(&session.link.fleet) || !relay.is_reachable() {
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
            session.outgoing.sweep_if_due(nats).await?;
            // Only a whole round shows that the server permits everything that the town needs.
            if session.link.roster.trouble.is_some() {
                session.link.note_connected()?;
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
        // Claims come last, so that a host that has returned keeps its step if its news has arrived.
        tokio::select! {
            biased;
            () = tokio::time::sleep_until(next_round) => continue,
            heartbeat = heartbeats.next() => session.handle_heartbeat(heartbeat.context("NATS has ended a watch")??)?,
            fetched = incoming.next_fetched() => incoming.finish(&session.link.context, nats, fetched?).await?,
            message = messages.next() => {
                incoming.receive(&session.link.context, nats, message.context("NATS has ended a consumer")??).await?
            }
            claim = claims.next() => session.answer(claim.context("NATS has ended a subscription")?).await?,
            Ok(()) = wake_pipe.readable() => while wake_pipe.try_read(&mut [0; 512]).is_ok_and(|count| count > 0) {},
        }
        next_round = next_round.min(earliest_round);
    }
}

/// Makes sure that the town may send commands to hosts and answer claims, by answering one of its own. A grant that
/// NATS refused would cost its step an attempt.
async fn test_permissions(nats: &NatsConnection, claims: &mut Subscriber) -> Result<()> {
    nats.client.publish(nats.names.host_subject("test"), "".into()).await?;
    let answer_all = async {
        while let Some(claim) = claims.next().await {
            if let Some(reply) = claim.reply {
                nats.client.publish(reply, wire::encode(&ClaimAnswer::Later)?.into()).await?;
            }
        }
        anyhow::bail!("NATS has ended a subscription")
    };
    tokio::select! {
        answer = nats.client.request(nats.names.subject("claims"), "".into()) => answer.map(drop).context("cannot answer claims"),
        failure = answer_all => failure,
    }
}

/// Revokes every attempt, and empties the queues.
pub async fn recall_everything(link: &Link, nats: &NatsConnection) -> Result<()> {
    let orders = orders::current(&link.context, &link.fleet, &RemoteSteps::new())?;
    let orders = TownOrders { rigs: BTreeMap::new(), paused: false, ..orders };
    let queues = Queues::set_up(nats, &link.fleet, &orders.town).await?;
    queues.bucket.put(ORDERS_KEY, wire::encode(&orders)?.into()).await?;
    queues.mirror(nats, &RemoteSteps::new()).await.map(drop)
}

impl LinkSession<'_> {
    /// Publishes the orders when they have changed, and often enough that they never expire from the bucket.
    async fn send_orders(&mut self, remote_steps: &RemoteSteps) -> Result<()> {
        let orders = orders::current(&self.link.context, &self.link.fleet, remote_steps)?;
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
        // A host's test of its permissions asks for no reply.
        let Some(reply) = message.reply else { return Ok(()) };
        let Some(claim) = wire::decode("a claim", &message.payload) else { return Ok(()) };
        let answer = grants::answer(&self.link.context, claim)?;
        Ok(self.nats.client.publish(reply, wire::encode(&answer)?.into()).await?)
    }

    /// Updates the roster from a change to a host's key: a heartbeat, or a deletion when the host leaves.
    fn handle_heartbeat(&mut self, entry: Entry) -> Result<()> {
        let Link { context, roster, starter, .. } = &mut *self.link;
        let now = clock::now();
        let id = entry.key.trim_start_matches(HOST_KEY_PREFIX);
        self.is_roster_changed = true;
        if entry.operation != Operation::Put {
            let Some(host) = roster.hosts.remove(id) else { return Ok(()) };
            context.store.record("fleet.host_left", None, &host.beat.name)?;
            return host_messages::close_alerts(context, id);
        }
        let Some(mut heartbeat) = wire::decode::<HostHeartbeat>("a heartbeat", &entry.value) else {
            return Ok(());
        };
        // A host of the first release does not know why it is given nothing.
        if let Some(why) = wire::protocol_mismatch(heartbeat.protocol, PROTOCOL) {
            heartbeat.decline_everything(why);
        }
        self.presence.note_heartbeat(&heartbeat, now);
        let before = roster.hosts.remove(id);
        if before.is_none() {
            if heartbeat.ephemeral {
                starter.note_arrival(roster);
            }
            context.store.record("fleet.host_joined", None, &heartbeat.name)?;
            notify::resolve(context, &gone_condition(id))?;
        }
        let listed_before = before.map(|entry| entry.beat.jobs).unwrap_or_default();
        for job in heartbeat.jobs.iter().filter(|job| !listed_before.iter().any(|it| it.fence == job.fence)) {
            grants::reinstate(context, &job.address, job.fence)?;
        }
        roster.hosts.insert(id.into(), RosterEntry { beat: heartbeat, heard: now });
        Ok(())
    }

    /// Evicts silent hosts, follows the steps that are held and those that are waiting, and stores the roster.
    fn supervise(&mut self, remote_steps: &RemoteSteps) -> Result<()> {
        let now = clock::now();
        self.presence.note_round(now);
        self.evict_silent_hosts()?;
        self.follow_held_steps(remote_steps)?;
        let Link { context, fleet, roster, starter, .. } = &mut *self.link;
        let mut waiting = Vec::new();
        for (address, remote_step) in remote_steps {
            let Some((since, (rig, _))) = remote_step.queued_since().zip(address::as_worker(address)) else {
                continue;
            };
            let job = WaitingJob {
                queue: Queue { rig: rig.into(), is_heavy: remote_step.is_heavy },
                waited: now.since(since).min(now.since(self.presence.since)),
                history: &remote_step.history,
            };
            match job.why_hopeless(roster) {
                Some(why) => grants::update_step(context, address, |stored| {
                    if let Some(queued) = stored.filter(|it| it.queued_since().is_some()) {
                        queued.state = RemoteStepState::Over(AttemptEnding::Failed(why));
                    }
                    Ok(())
                })?,
                None => waiting.push(job),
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

    /// Takes lost steps away, stores what the others wait for, and has their bundles uploaded.
    fn follow_held_steps(&mut self, remote_steps: &RemoteSteps) -> Result<()> {
        let now = clock::now();
        let Link { context, fleet, roster, .. } = &*self.link;
        let mut checking_out = BTreeMap::new();
        for (address, remote_step) in remote_steps {
            let Some(holder) = remote_step.holder() else { continue };
            if self.presence.has_lost(holder, now) {
                grants::revoke(context, address, holder, roster.hosts.contains_key(&holder.host_id), fleet)?;
                continue;
            }
            let job = roster.job_of(holder);
            if job.is_none_or(|job| job.state == CHECKING_OUT) {
                checking_out.insert(holder.fence, address.as_str());
            }
            if let Some(RunningJob { wait, .. }) = job.filter(|job| job.wait != remote_step.history.wait) {
                grants::update_step(context, address, |stored| {
                    if let Some(held) = stored.filter(|it| it.holder() == Some(holder)) {
                        held.history.wait = wait.clone();
                    }
                    Ok(())
                })?;
            }
        }
        for (address, RecalledAttempt(holder)) in context.store.all()? {
            if self.presence.has_lost(&holder, now) {
                grants::stop_awaiting(context, &address, holder.fence)?;
            }
        }
        self.outgoing.update(context, self.nats, &checking_out)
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
            host_messages::close_alerts(context, &id)?;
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
