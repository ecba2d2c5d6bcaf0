//! The Deacon's last heartbeat, as it is shown to people and scripts.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::Serialize;

use super::age::HeartbeatClock;
use super::heartbeat;
use crate::address::DEACON;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::os::clock;

/// The last heartbeat and its age. Exactly one of `fresh`, `stale` and `very_stale` is true.
#[derive(Serialize)]
pub struct HeartbeatSummary {
    pub timestamp: DateTime<Utc>,
    /// The heartbeat's age: as Boot measures it while the Deacon is running, and by the wall clock otherwise.
    pub age_seconds: f64,
    pub cycle: i64,
    pub last_action: String,
    pub fresh: bool,
    pub stale: bool,
    pub very_stale: bool,
    /// Why the file's modification time had to serve as the timestamp, if it had to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

impl HeartbeatSummary {
    /// Returns `None` if no heartbeat has been written.
    pub fn read(context: &Context, deacon: &AgentSnapshot) -> Result<Option<HeartbeatSummary>> {
        let now = clock::now();
        let Some(file) = heartbeat::read(&context.town) else { return Ok(None) };
        let age = match deacon.living_run() {
            Some(run) => {
                context.store.get_or_default::<HeartbeatClock>(DEACON)?.age(Some(&file), run.started, now)
            }
            None => now.wall_since(file.content.timestamp),
        };
        let limits = context.config.settings.deacon.thresholds();
        Ok(Some(HeartbeatSummary {
            timestamp: file.content.timestamp,
            age_seconds: age.as_secs_f64(),
            cycle: file.content.cycle,
            last_action: file.content.last_action,
            fresh: age < limits.stale,
            stale: (limits.stale..=limits.very_stale).contains(&age),
            very_stale: age > limits.very_stale,
            problem: file.problem,
        }))
    }

    pub fn freshness(&self) -> &'static str {
        match (self.fresh, self.stale) {
            (true, _) => "fresh",
            (false, true) => "stale",
            (false, false) => "very stale",
        }
    }
}
