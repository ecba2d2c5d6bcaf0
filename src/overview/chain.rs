//! The health of the chain, which is the three supervising processes: the daemon, Boot and the Deacon.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{Overview, Tone};
use crate::address::{BOOT, DAEMON, DEACON};
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::boot::status::BootStatus;
use crate::context::Context;
use crate::deacon::heartbeat;
use crate::deacon::heartbeat_summary::HeartbeatSummary;
use crate::os::clock;
use crate::text;
use crate::town::Town;
use crate::town::daemon_state::DaemonState;
use crate::town::pause::PauseScope;

/// The status line of one supervising process.
#[derive(Serialize)]
pub struct Tier {
    pub name: &'static str,
    /// The state in one word, such as `running` or `hung`.
    pub state: String,
    pub tone: Tone,
    /// The rest of the line, such as the pid and the time of the last activity.
    pub detail: String,
}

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

/// Formats a past time like "5m ago".
pub fn ago(time: DateTime<Utc>) -> String {
    format!("{} ago", text::duration_text(clock::now().wall_since(time)))
}

impl Overview<'_> {
    /// The status lines of the daemon, Boot and the Deacon.
    pub fn tiers(&self) -> Vec<Tier> {
        let deacon = self.agents.first().map(|deacon| self.deacon_tier(deacon));
        [self.daemon_tier(), self.boot_tier()].into_iter().chain(deacon).collect()
    }

    /// Whether a daemon is running but has stopped ticking.
    pub fn is_daemon_overdue(&self) -> bool {
        let tick = self.context.config.settings.daemon.tick;
        self.daemon.as_ref().is_some_and(|daemon| daemon.is_overdue(tick, clock::now()))
    }

    fn daemon_tier(&self) -> Tier {
        let Some(daemon) = &self.daemon else {
            return Tier {
                name: DAEMON,
                state: "stopped".into(),
                tone: Tone::Bad,
                detail: "agents that exit are not restarted".into(),
            };
        };
        let (state, tone) =
            if self.is_daemon_overdue() { ("hung", Tone::Bad) } else { ("running", Tone::Good) };
        let tick = text::duration_text(self.context.config.settings.daemon.tick);
        let last =
            daemon.last_tick.map_or("no tick yet".into(), |tick| format!("last tick {}", ago(tick.wall)));
        let detail = format!("pid {}, ticks every {tick}, {last}", daemon.process.pid);
        Tier { name: DAEMON, state: state.into(), tone, detail }
    }

    fn boot_tier(&self) -> Tier {
        let Some(boot) = &self.boot else {
            return Tier {
                name: BOOT,
                state: "-".into(),
                tone: Tone::Plain,
                detail: "has not run yet".into(),
            };
        };
        let (state, tone) = if boot.has_failed() { ("failed", Tone::Bad) } else { ("ran", Tone::Good) };
        let detail = format!("{}, {}", ago(boot.completed_at), self.describe_boot_run(boot));
        Tier { name: BOOT, state: state.into(), tone, detail }
    }

    /// Describes what Boot did in its last run, and why.
    fn describe_boot_run(&self, boot: &BootStatus) -> String {
        let is_healthy =
            |deacon: &AgentSnapshot| deacon.living_run().is_some() && deacon.record.restarts.count == 0;
        let action = match boot.last_action.as_str() {
            _ if boot.has_failed() => "ended with an error",
            // Boot starts the Deacon whenever the town comes up. Its reason would make that look like a fault.
            "start" if self.agents.first().is_some_and(is_healthy) => return "started the Deacon".into(),
            "start" => "asked for the Deacon to be started",
            "nothing" => "checked the Deacon and took no action",
            "nudge" => "nudged the Deacon",
            "wake" => "woke the Deacon",
            "restart" => "restarted the Deacon",
            other => other,
        };
        format!("{action}: {}", boot.reason)
    }

    fn deacon_tier(&self, deacon: &AgentSnapshot) -> Tier {
        let run = deacon.living_run();
        let restarts = deacon.record.restarts.count as usize;
        let mut facts = Vec::from_iter(run.map(|run| format!("pid {}", run.location.process.pid)));
        facts.push(match &self.heartbeat {
            Some(heartbeat) if run.is_some() => {
                let freshness = heartbeat.freshness();
                format!(
                    "patrol cycle {}, last heartbeat {} ({freshness})",
                    heartbeat.cycle,
                    ago(heartbeat.timestamp)
                )
            }
            Some(heartbeat) => format!("last heartbeat {}", ago(heartbeat.timestamp)),
            None => "no heartbeat yet".into(),
        });
        facts.extend((restarts > 0).then(|| text::count(restarts, "restart")));
        facts.extend(deacon.note());
        let heartbeat_tone = match self.heartbeat.as_ref().filter(|_| run.is_some() && !deacon.paused) {
            Some(heartbeat) if heartbeat.very_stale => Tone::Bad,
            Some(heartbeat) if heartbeat.stale => Tone::Doubtful,
            Some(_) | None => Tone::Plain,
        };
        let tone = Tone::of_agent(deacon).min(heartbeat_tone);
        Tier { name: DEACON, state: deacon.state().to_string(), tone, detail: facts.join(", ") }
    }
}
