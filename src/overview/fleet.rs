//! The state of the fleet, as `gt status`, `gt fleet status` and the board show it.

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::{Value, json};

use super::tone::Tone;
use crate::context::Context;
use crate::fleet::roster::{LINK_IS_SILENT_AFTER, Roster, RosterEntry};
use crate::fleet::wire::NO_FREE_SLOT;
use crate::os::clock;
use crate::text;
use crate::town::config::fleet::FleetSettings;
use crate::worker::model::remote_step::{Holder, RemoteStep};

/// The fleet's hosts and jobs, as the town last heard of them.
pub struct Fleet<'a> {
    pub settings: &'a FleetSettings,
    /// The reason why the town is not connected to the fleet, if it is not. `hosts` is then out of date.
    pub connection_problem: Option<String>,
    pub hosts: Vec<HostSummary>,
    /// The steps that are queued or running, by the worker's address.
    pub remote_steps: BTreeMap<String, RemoteStep>,
}

/// One host of the fleet, as it is shown.
pub struct HostSummary {
    pub id: String,
    /// The host's entry in the roster, with its last heartbeat.
    pub roster_entry: RosterEntry,
    /// One of `ready`, `full`, `declining`, `draining`, `late` and `unknown`.
    pub state: &'static str,
    pub tone: Tone,
}

impl<'a> Fleet<'a> {
    /// Reads the fleet's state. Returns `None` if the town has no fleet, or is itself a host.
    pub fn of(context: &'a Context) -> Result<Option<Fleet<'a>>> {
        let Some(settings) = context.config.settings.fleet.as_ref().filter(|_| !context.town.is_host())
        else {
            return Ok(None);
        };
        let roster = Roster::read(&context.store)?;
        let now = clock::now();
        let connection_problem = match roster.written {
            _ if !context.town.daemon_runs() => Some("no daemon runs".into()),
            None => Some("it is connecting".into()),
            Some(at) if now.since(at) > LINK_IS_SILENT_AFTER => {
                Some("the process that connects to the fleet is not running; see `gt daemon logs`".into())
            }
            Some(_) => roster.trouble,
        };
        let show = |(id, roster_entry): (String, RosterEntry)| {
            let heartbeat = &roster_entry.beat;
            let (state, tone) = match (
                heartbeat.takes.is_empty(),
                heartbeat.declines.values().all(|why| why == NO_FREE_SLOT),
            ) {
                _ if connection_problem.is_some() => ("unknown", Tone::Doubtful),
                _ if now.since(roster_entry.heard) > settings.heartbeat() * 2 => ("late", Tone::Doubtful),
                _ if heartbeat.draining => ("draining", Tone::Plain),
                (true, false) => ("declining", Tone::Doubtful),
                _ if heartbeat.free_slots == 0 => ("full", Tone::Good),
                _ => ("ready", Tone::Good),
            };
            HostSummary { id, roster_entry, state, tone }
        };
        let mut hosts = Vec::from_iter(roster.hosts.into_iter().map(show));
        hosts.sort_by(|one, other| one.roster_entry.beat.name.cmp(&other.roster_entry.beat.name));
        let mut remote_steps = context.store.all::<RemoteStep>()?;
        remote_steps.retain(|_, remote_step| !remote_step.is_over());
        Ok(Some(Fleet { settings, connection_problem, hosts, remote_steps }))
    }

    /// The number of steps that are waiting for a host.
    pub fn queued(&self) -> usize {
        self.remote_steps.values().filter(|remote_step| remote_step.holder().is_none()).count()
    }

    /// The number of free slots on the standing (not ephemeral) hosts that would take a job.
    pub fn free_slots(&self) -> usize {
        let ready =
            self.hosts.iter().filter(|host| host.state == "ready").map(|host| &host.roster_entry.beat);
        ready
            .filter(|heartbeat| !heartbeat.ephemeral)
            .fold(0, |sum: usize, heartbeat| sum.saturating_add(heartbeat.free_slots))
    }

    /// A one-line count of the fleet's hosts, slots and jobs.
    pub fn summary(&self) -> String {
        let jobs = format!("{} queued, {} running", self.queued(), self.remote_steps.len() - self.queued());
        match &self.connection_problem {
            Some(connection_problem) => format!("{jobs}; {connection_problem}"),
            None => format!(
                "{}, {} free; {jobs}",
                text::count(self.hosts.len(), "host"),
                text::count(self.free_slots(), "standing slot")
            ),
        }
    }

    /// The state of a step, as its host last reported it.
    pub fn state_of(&self, remote_step: &RemoteStep) -> &str {
        let Some(Holder { host_id, fence, .. }) = remote_step.holder() else { return "queued" };
        let host = self.hosts.iter().find(|host| host.id == *host_id);
        host.and_then(|host| host.roster_entry.beat.jobs.iter().find(|job| job.fence == *fence))
            .map_or("dispatched", |job| &job.state)
    }

    pub fn to_json(&self) -> Value {
        let host = |host @ HostSummary { id, roster_entry, state, tone }: &HostSummary| {
            let mut object = json!(roster_entry.beat);
            let extra = json!({
                "id": id, "state": state, "tone": tone, "last_beat": roster_entry.heard.wall, "note": host.note(),
            });
            object
                .as_object_mut()
                .into_iter()
                .for_each(|object| object.extend(extra.as_object().cloned().unwrap_or_default()));
            object
        };
        let job = |(address, remote_step): (&String, &RemoteStep)| {
            json!({
                "address": address,
                "step": remote_step.step_kind,
                "state": self.state_of(remote_step),
                "host": remote_step.holder().map(|holder| &holder.host),
                "since": remote_step.since().wall,
                "attempt": remote_step.history.losses + 1,
                "waits_for": remote_step.history.wait,
                "heavy": remote_step.is_heavy,
            })
        };
        json!({
            "name": self.settings.name(),
            "url": self.settings.url.to_string(),
            "connected": self.connection_problem.is_none(),
            "error": self.connection_problem,
            "summary": self.summary(),
            "queued": self.queued(),
            "running": self.remote_steps.len() - self.queued(),
            "free_slots": self.free_slots(),
            "hosts": Vec::from_iter(self.hosts.iter().map(host)),
            "jobs": Vec::from_iter(self.remote_steps.iter().map(job)),
        })
    }
}

impl HostSummary {
    /// The host's reasons for declining each rig's jobs, except those that its state already gives.
    pub fn note(&self) -> Option<String> {
        let heartbeat = &self.roster_entry.beat;
        let reasons =
            heartbeat.declines.iter().filter(|(_, why)| *why != NO_FREE_SLOT && !heartbeat.draining);
        Some(Vec::from_iter(reasons.map(|(rig, why)| format!("{rig}: {why}"))).join("; "))
            .filter(|note| !note.is_empty())
    }
}
