//! The state of the town at one moment, as `gt status` and the board show it. This module only reads.

pub mod chain;
pub mod fleet;
pub mod json;
pub mod needs;
pub mod story;
pub mod tasks;
mod tone;
pub mod usage;
pub mod worker;

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::Result;

use self::fleet::Fleet;
pub use self::tone::Tone;
use self::usage::UsageSummary;
use self::worker::WorkerSummary;
use crate::address::OVERSEER;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::resources::ResourceUsage;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::boot::status::BootStatus;
use crate::context::Context;
use crate::deacon::heartbeat_summary::HeartbeatSummary;
use crate::notify::health;
use crate::os::clock;
use crate::rig::status::RigStatus;
use crate::store::escalations::Escalation;
use crate::store::tasks::{Task, TaskStatus};
use crate::town::daemon_state::DaemonState;

const ENDED_WORKERS_SHOWN_FOR: Duration = Duration::from_secs(24 * 3600);

/// Everything that is shown about the town, read at one moment.
pub struct Overview<'a> {
    pub context: &'a Context,
    /// The state of the daemon, if one is running.
    pub daemon: Option<DaemonState>,
    /// The result of Boot's last run.
    pub boot: Option<BootStatus>,
    /// The Deacon's last heartbeat.
    pub heartbeat: Option<HeartbeatSummary>,
    /// Every agent, with the Deacon first.
    pub agents: Vec<AgentSnapshot>,
    /// The number of unread messages, by address.
    pub unread: HashMap<String, u32>,
    /// The memory and CPU usage of each agent, by address.
    pub resources: BTreeMap<String, ResourceUsage>,
    pub usage: UsageSummary,
    /// The tasks that are queued or in progress, the oldest first.
    pub tasks: Vec<Task>,
    pub rigs: Vec<RigStatus<'a>>,
    /// The workers that are in progress, that need a person, or that ended within the last day.
    pub workers: Vec<WorkerSummary>,
    pub fleet: Option<Fleet<'a>>,
    /// The open escalations.
    pub escalations: Vec<Escalation>,
    /// The number of the user's unread messages, besides those that announce an escalation.
    pub unread_letters: u32,
    /// Why alerts reach nobody, if no channel works.
    pub why_alerts_fail: Option<String>,
}

impl<'a> Overview<'a> {
    /// Reads the town's current state.
    pub fn take(context: &'a Context, observer: &Observer) -> Result<Overview<'a>> {
        let agents = observer.all_with_screens()?;
        let heartbeat =
            agents.first().map(|deacon| HeartbeatSummary::read(context, deacon)).transpose()?.flatten();
        let mut escalations = context.store.escalations(false)?;
        escalations.retain(|escalation| escalation.status == "open");
        let mut workers = WorkerSummary::all(context)?;
        workers.retain(|summary @ WorkerSummary { job, .. }| {
            let is_recent = clock::now().wall_since(job.worker.since.wall) < ENDED_WORKERS_SHOWN_FOR;
            is_recent || !job.worker.status.is_final() || summary.needs_person()
        });
        let mut tasks = Vec::new();
        for agent in context.store.agents_with_open_tasks()? {
            tasks.extend(context.store.open_tasks(&agent)?);
        }
        tasks.retain(|task| task.is_in_progress() || task.status == TaskStatus::Queued);
        Ok(Overview {
            context,
            daemon: context.town.daemon_state(),
            boot: BootStatus::read(&context.town),
            heartbeat,
            agents,
            unread: context.store.unread_counts()?,
            resources: context.store.all()?,
            usage: UsageSummary::read(context)?,
            tasks,
            // A fleet's host does not watch its rigs.
            rigs: if context.town.is_host() { Vec::new() } else { RigStatus::of_all(context)? },
            fleet: Fleet::of(context)?,
            workers,
            escalations,
            unread_letters: context.store.unread_count_without_escalations(OVERSEER)?,
            // A fleet's host passes its alerts on to its town.
            why_alerts_fail: health::why_alerts_reach_nobody(&health::of_channels(context)?)
                .filter(|_| !context.town.is_host()),
        })
    }

    /// Warnings about settings that are valid, but will not do what their author may expect.
    pub fn notices(&self) -> Vec<String> {
        let alerts = self.why_alerts_fail.as_ref();
        let alerts = alerts.map(|why| format!("alerts reach nobody (see `gt notify test`): {why}"));
        alerts.into_iter().chain(self.context.config.notices()).collect()
    }

    /// The task that the agent is on, and the number of those that are queued for it.
    pub fn tasks_of(&self, address: &str) -> (Option<&Task>, usize) {
        let own = || self.tasks.iter().filter(|task| task.agent == address);
        (
            own().find(|task| task.is_in_progress()),
            own().filter(|task| task.status == TaskStatus::Queued).count(),
        )
    }

    /// The number of unread messages in the user's own mailbox.
    pub fn unread_by_overseer(&self) -> u32 {
        self.unread.get(OVERSEER).copied().unwrap_or(0)
    }
}
