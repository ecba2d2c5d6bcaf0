//! Whether the chain of supervising processes is working.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::Serialize;

use super::heartbeat;
use super::heartbeat_summary::HeartbeatSummary;
use crate::address::DEACON;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::os::clock;
use crate::town::Town;
use crate::town::daemon_state::DaemonState;
use crate::town::pause::PauseScope;

/// Whether the daemon and the Deacon are working. This is the body of the board's `/healthz`, and so is all that a
/// client without the token learns.
#[derive(Serialize)]
pub struct ChainHealth {
    /// Whether a daemon is running.
    pub daemon: bool,
    pub last_tick: Option<DateTime<Utc>>,
    /// The time of the Deacon's last heartbeat.
    #[serde(rename = "last_beat")]
    pub last_heartbeat: Option<DateTime<Utc>>,
    /// Whether the town is paused.
    pub paused: bool,
    /// Whether the daemon's ticks are on time, and the Deacon is working or paused.
    #[serde(skip)]
    pub is_up: bool,
}

impl ChainHealth {
    /// Reads the chain's health without calling tmux.
    pub fn read(context: &Context) -> Result<ChainHealth> {
        let deacon = Observer::new(context).without_tmux().at(DEACON)?;
        let heartbeat = HeartbeatSummary::read(context, &deacon)?;
        Ok(ChainHealth::of(context, context.town.daemon_state().as_ref(), &deacon, heartbeat.as_ref()))
    }

    /// The health to report when the config or the database cannot be read. The chain cannot work without them, so it
    /// counts as down.
    pub fn without_records(town: &Town) -> ChainHealth {
        let daemon = town.daemon_state();
        ChainHealth {
            daemon: daemon.is_some(),
            last_tick: daemon.and_then(|daemon| Some(daemon.last_tick?.wall)),
            last_heartbeat: heartbeat::read(town).map(|file| file.content.timestamp),
            paused: town.is_paused(PauseScope::Town),
            is_up: false,
        }
    }

    /// Judges the chain's health from facts that have already been read.
    pub fn of(
        context: &Context,
        daemon: Option<&DaemonState>,
        deacon: &AgentSnapshot,
        heartbeat: Option<&HeartbeatSummary>,
    ) -> ChainHealth {
        let settings = &context.config.settings;
        let now = clock::now();
        let is_ticking = daemon.is_some_and(|daemon| !daemon.is_overdue(settings.daemon.tick, now));
        let is_deacon_working = match (deacon.living_run(), heartbeat) {
            (Some(_), Some(heartbeat)) => !heartbeat.very_stale,
            (Some(run), None) => now.since(run.started) <= settings.deacon.thresholds().very_stale,
            // While a Deacon that is an agent CLI is between two runs, the daemon runs its patrol.
            (None, _) => deacon.is_between_turns() || deacon.exit_error().is_some(),
        };
        ChainHealth {
            daemon: daemon.is_some(),
            last_tick: daemon.and_then(|daemon| Some(daemon.last_tick?.wall)),
            last_heartbeat: heartbeat.map(|heartbeat| heartbeat.timestamp),
            paused: context.town.is_paused(PauseScope::Town),
            is_up: is_ticking && (is_deacon_working || context.town.is_paused(PauseScope::Deacon)),
        }
    }
}
