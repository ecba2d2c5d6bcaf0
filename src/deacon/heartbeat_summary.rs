//! The Deacon's last beat as it is shown to people and scripts.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::Serialize;

use super::age::BeatClock;
use super::heartbeat;
use crate::address::DEACON;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::os::clock;

#[derive(Serialize)]
pub struct HeartbeatSummary {
    pub timestamp: DateTime<Utc>,
    /// As Boot counts it while the Deacon runs; else by the wall clock.
    pub age_seconds: f64,
    pub cycle: i64,
    pub last_action: String,
    pub fresh: bool,
    pub stale: bool,
    pub very_stale: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

impl HeartbeatSummary {
    pub fn read(context: &Context, deacon: &AgentSnapshot) -> Result<Option<HeartbeatSummary>> {
        let (now, Some(beat)) = (clock::now(), heartbeat::read(&context.town)) else { return Ok(None) };
        let age = match deacon.living_run() {
            Some(run) => {
                context.store.get_or_default::<BeatClock>(DEACON)?.age(Some(&beat), run.started, now)
            }
            None => now.wall_since(beat.content.timestamp),
        };
        let limits = context.config.settings.deacon.thresholds();
        Ok(Some(HeartbeatSummary {
            timestamp: beat.content.timestamp,
            age_seconds: age.as_secs_f64(),
            cycle: beat.content.cycle,
            last_action: beat.content.last_action,
            fresh: age < limits.stale,
            stale: (limits.stale..=limits.very_stale).contains(&age),
            very_stale: age > limits.very_stale,
            problem: beat.problem,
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
