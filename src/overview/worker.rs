//! A worker's state, as `gt status`, `gt worker` and the board show it.

use anyhow::Result;
use serde_json::{Value, json};

use super::tone::Tone;
use crate::agent::observe::resources::ResourceUsage;
use crate::context::Context;
use crate::os::clock;
use crate::store::Unreadable;
use crate::store::spend::Spend;
use crate::store::workers::{Worker, WorkerStatus};
use crate::usage::spend;
use crate::worker::git::transfer;
use crate::worker::model::handover::{Handover, Handovers};
use crate::worker::model::job::Job;
use crate::worker::model::remote_step::{Holder, RemoteStep};
use crate::worker::stuck;

/// A worker's job, with the other facts that are shown beside it.
pub struct WorkerSummary {
    pub job: Job,
    /// Whether the worker has been in its current status for too long.
    pub is_stuck: bool,
    pub peak_rss_bytes: Option<u64>,
    /// What the worker's agents have used, if any request has been counted.
    pub spent: Option<Spend>,
    /// The worker's current step, while that is queued or running in the fleet.
    pub remote_step: Option<RemoteStep>,
    /// The latest work that a host has handed in.
    pub handover: Option<Handover>,
}

impl WorkerSummary {
    pub fn all(context: &Context) -> Result<Vec<WorkerSummary>> {
        Job::all(context)?.into_iter().map(|job| WorkerSummary::of(context, job)).collect()
    }

    pub fn of(context: &Context, job: Job) -> Result<WorkerSummary> {
        let handovers =
            context.store.get::<Handovers>(&job.address()).or_else(Unreadable::skip_unreadable)?;
        Ok(WorkerSummary {
            is_stuck: stuck::is_stuck(&job.worker, &context.config.settings.stuck, clock::now()),
            peak_rss_bytes: context
                .store
                .get::<ResourceUsage>(&job.address())?
                .map(|usage| usage.peak_rss_bytes),
            spent: spend::of_agent(context, &job.address())?.if_any(),
            remote_step: context
                .store
                .get::<RemoteStep>(&job.address())
                .or_else(Unreadable::skip_unreadable)?
                .filter(|remote_step| !remote_step.is_over()),
            handover: handovers.and_then(|handovers| handovers.latest().cloned()),
            job,
        })
    }

    pub fn to_json(&self, context: &Context) -> Value {
        let job = &self.job;
        let in_status = &self.job.work.in_status;
        let Worker { rig, issue, status, pr, since, reason, .. } = &job.worker;
        let tree = job.file_paths(&context.town).tree;
        json!({
            "rig": rig, "issue": issue, "title": job.work.title, "status": status, "pr": pr, "since": since.wall,
            "seconds_in_status": clock::now().since(*since).as_secs(), "stuck": self.is_stuck, "reason": reason,
            "waits_for": self.waits_for(), "needs_person": self.needs_person(),
            "peak_rss_bytes": self.peak_rss_bytes, "usage": self.spent.as_ref().map(Spend::to_json),
            "host": self.holder().map(|holder| &holder.host),
            "queued": self.remote_step.as_ref().is_some_and(|remote_step| remote_step.holder().is_none()),
            "address": job.address(), "branch": job.branch(),
            "link": job.link(context), "worktree": tree.exists().then_some(tree),
            "kept_because": in_status.kept_because,
            "attempts": job.work.attempts, "head": job.work.head, "approved": job.work.approval(),
            "unpublished": job.work.unpublished,
            "handed_in": self.handover.as_ref().map(|it| json!({
                "commit": it.commit, "host": it.host, "ref": transfer::handover_ref(*issue, it.fence),
            })),
        })
    }

    /// The host that has the worker's step, if one does.
    pub fn holder(&self) -> Option<&Holder> {
        self.remote_step.as_ref()?.holder()
    }

    /// Where the worker's step is in the fleet: queued, or on a named host. Returns `None` if it is not in the fleet.
    pub fn fleet_location(&self) -> Option<String> {
        Some(
            self.remote_step
                .as_ref()?
                .holder()
                .map_or("queued for a host".into(), |holder| format!("on {}", holder.host)),
        )
    }

    /// Whether the worker is waiting for a person, or has failed and its issue's label has not been removed since.
    pub fn needs_person(&self) -> bool {
        let in_status = &self.job.work.in_status;
        (self.job.worker.status == WorkerStatus::Failed && !in_status.is_released)
            || in_status.wait.as_ref().is_some_and(|wait| wait.needs_person)
    }

    pub fn tone(&self) -> Tone {
        match self.job.worker.status {
            _ if self.is_stuck || self.needs_person() => Tone::Bad,
            WorkerStatus::Merged => Tone::Good,
            _ => Tone::Plain,
        }
    }

    /// The reason for the worker's status, or else what it is waiting for, or else "stuck" if it is.
    pub fn note(&self) -> Option<&str> {
        self.job.worker.reason.as_deref().or(self.waits_for()).or(self.is_stuck.then_some("stuck"))
    }

    /// What the worker waits for, in the town or in the fleet.
    fn waits_for(&self) -> Option<&str> {
        let in_fleet = self.remote_step.as_ref().and_then(|remote_step| remote_step.history.wait.as_deref());
        self.job.work.in_status.wait.as_ref().map(|wait| wait.why.as_str()).or(in_fleet)
    }
}
