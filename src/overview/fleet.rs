//! The fleet as it is shown.

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::{Value, json};

use super::Tone;
use crate::context::Context;
use crate::fleet::roster::{LINK_IS_SILENT_AFTER, Roster, RosterEntry};
use crate::fleet::wire::NO_FREE_SLOT;
use crate::os::clock;
use crate::text;
use crate::town::config::fleet::FleetSettings;
use crate::worker::model::remote_step::{Holder, RemoteStep};

pub struct Fleet<'a> {
    pub settings: &'a FleetSettings,
    /// Why the town is not in touch with it. The hosts are then as they were last heard.
    pub trouble: Option<String>,
    pub hosts: Vec<HostSummary>,
    /// Those that are queued or running, by worker.
    pub remote_steps: BTreeMap<String, RemoteStep>,
}

pub struct HostSummary {
    pub id: String,
    pub member: RosterEntry,
    pub state: &'static str,
    pub tone: Tone,
}

impl<'a> Fleet<'a> {
    /// `None` for a town with no fleet, and for a host.
    pub fn of(context: &'a Context) -> Result<Option<Fleet<'a>>> {
        let Some(settings) = context.config.settings.fleet.as_ref().filter(|_| !context.town.is_host())
        else {
            return Ok(None);
        };
        let roster = Roster::read(&context.store)?;
        let now = clock::now();
        let trouble = match roster.written {
            _ if !context.town.daemon_runs() => Some("no daemon runs".into()),
            None => Some("it is connecting".into()),
            Some(at) if now.since(at) > LINK_IS_SILENT_AFTER => {
                Some("its link is not running; see `gt daemon logs`".into())
            }
            Some(_) => roster.trouble,
        };
        let show = |(id, member): (String, RosterEntry)| {
            let beat = &member.beat;
            let (state, tone) =
                match (beat.takes.is_empty(), beat.declines.values().all(|why| why == NO_FREE_SLOT)) {
                    _ if trouble.is_some() => ("unknown", Tone::Doubtful),
                    _ if now.since(member.heard) > settings.heartbeat() * 2 => ("late", Tone::Doubtful),
                    _ if beat.draining => ("draining", Tone::Plain),
                    (true, false) => ("declining", Tone::Doubtful),
                    _ if beat.free_slots == 0 => ("full", Tone::Good),
                    _ => ("ready", Tone::Good),
                };
            HostSummary { id, member, state, tone }
        };
        let mut hosts = Vec::from_iter(roster.hosts.into_iter().map(show));
        hosts.sort_by(|one, other| one.member.beat.name.cmp(&other.member.beat.name));
        let mut remote_steps = context.store.all::<RemoteStep>()?;
        remote_steps.retain(|_, remote_step| !remote_step.is_over());
        Ok(Some(Fleet { settings, trouble, hosts, remote_steps }))
    }

    pub fn queued(&self) -> usize {
        self.remote_steps.values().filter(|remote_step| remote_step.holder().is_none()).count()
    }

    /// On standing hosts that would take a job.
    pub fn free_slots(&self) -> usize {
        let ready = self.hosts.iter().filter(|host| host.state == "ready").map(|host| &host.member.beat);
        ready.filter(|beat| !beat.ephemeral).fold(0, |sum: usize, beat| sum.saturating_add(beat.free_slots))
    }

    pub fn summary(&self) -> String {
        let jobs = format!("{} queued, {} running", self.queued(), self.remote_steps.len() - self.queued());
        match &self.trouble {
            Some(trouble) => format!("{jobs}; {trouble}"),
            None => format!(
                "{}, {} free; {jobs}",
                text::count(self.hosts.len(), "host"),
                text::count(self.free_slots(), "standing slot")
            ),
        }
    }

    /// As its host last told it.
    pub fn state_of(&self, remote_step: &RemoteStep) -> &str {
        let Some(Holder { host_id, fence, .. }) = remote_step.holder() else { return "queued" };
        let host = self.hosts.iter().find(|host| host.id == *host_id);
        host.and_then(|host| host.member.beat.jobs.iter().find(|job| job.fence == *fence))
            .map_or("dispatched", |job| &job.state)
    }

    pub fn to_json(&self) -> Value {
        let host = |host @ HostSummary { id, member, state, tone }: &HostSummary| {
            let mut shown = json!(member.beat);
            let more = json!({ "id": id, "state": state, "tone": tone, "last_beat": member.heard.wall, "note": host.note() });
            shown
                .as_object_mut()
                .into_iter()
                .for_each(|shown| shown.extend(more.as_object().cloned().unwrap_or_default()));
            shown
        };
        let job = |(address, remote_step): (&String, &RemoteStep)| {
            json!({
                "address": address,
                "step": remote_step.step_kind,
                "state": self.state_of(remote_step),
                "host": remote_step.holder().map(|holder| &holder.host),
                "since": remote_step.since().wall,
                "attempt": remote_step.losses + 1,
                "heavy": remote_step.is_heavy,
            })
        };
        json!({
            "name": self.settings.name(),
            "url": self.settings.url.to_string(),
            "connected": self.trouble.is_none(),
            "error": self.trouble,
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
    /// Why it declines, beyond what its state says.
    pub fn note(&self) -> Option<String> {
        let beat = &self.member.beat;
        let reasons = beat.declines.iter().filter(|(_, why)| *why != NO_FREE_SLOT && !beat.draining);
        Some(Vec::from_iter(reasons.map(|(rig, why)| format!("{rig}: {why}"))).join("; "))
            .filter(|note| !note.is_empty())
    }
}
