//! The status lines of the chain, which is the three supervising processes: the daemon, Boot and the Deacon.

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{Overview, Tone};
use crate::address::{BOOT, DAEMON, DEACON};
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::boot::status::BootStatus;
use crate::os::clock;
use crate::text;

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
