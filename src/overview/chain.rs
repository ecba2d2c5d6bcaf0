//! The three tiers: each in a line, and whether they are doing their work.

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::Serialize;

use super::{Overview, Tone};
use crate::address::{BOOT, DAEMON, DEACON};
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::deacon::heartbeat;
use crate::deacon::heartbeat_summary::HeartbeatSummary;
use crate::os::clock;
use crate::text;
use crate::town::Town;
use crate::town::daemon_state::DaemonState;
use crate::town::pause::PauseScope;

#[derive(Serialize)]
pub struct Tier {
    pub name: &'static str,
    pub state: String,
    pub tone: Tone,
    pub detail: String,
}

/// All that is told to somebody with no token.
#[derive(Serialize)]
pub struct ChainHealth {
    pub daemon: bool,
    pub last_tick: Option<DateTime<Utc>>,
    pub last_beat: Option<DateTime<Utc>>,
    pub paused: bool,
    #[serde(skip)]
    pub is_up: bool,
}

impl ChainHealth {
    /// It asks nothing of tmux.
    pub fn read(context: &Context) -> Result<ChainHealth> {
        let deacon = Observer::new(context).without_tmux().at(DEACON)?;
        let pulse = HeartbeatSummary::read(context, &deacon)?;
        Ok(ChainHealth::of(context, context.town.daemon_state().as_ref(), &deacon, pulse.as_ref()))
    }

    /// For when the config or the database cannot be read, which the chain cannot work without.
    pub fn without_records(town: &Town) -> ChainHealth {
        let daemon = town.daemon_state();
        ChainHealth {
            daemon: daemon.is_some(),
            last_tick: daemon.and_then(|daemon| Some(daemon.last_tick?.wall)),
            last_beat: heartbeat::read(town).map(|beat| beat.content.timestamp),
            paused: town.is_paused(PauseScope::Town),
            is_up: false,
        }
    }

    pub fn of(
        context: &Context,
        daemon: Option<&DaemonState>,
        deacon: &AgentSnapshot,
        pulse: Option<&HeartbeatSummary>,
    ) -> ChainHealth {
        let settings = &context.config.settings;
        let now = clock::now();
        let is_ticking = daemon.is_some_and(|daemon| !daemon.is_overdue(settings.daemon.tick, now));
        let is_beating = match (deacon.living_run(), pulse) {
            (Some(_), Some(pulse)) => !pulse.very_stale,
            (Some(run), None) => now.since(run.started) <= settings.deacon.thresholds().very_stale,
            // The daemon stands in for a model between two runs.
            (None, _) => deacon.is_between_turns() || deacon.exit_error().is_some(),
        };
        ChainHealth {
            daemon: daemon.is_some(),
            last_tick: daemon.and_then(|daemon| Some(daemon.last_tick?.wall)),
            last_beat: pulse.map(|pulse| pulse.timestamp),
            paused: context.town.is_paused(PauseScope::Town),
            is_up: is_ticking && (is_beating || context.town.is_paused(PauseScope::Deacon)),
        }
    }
}

pub fn ago(time: DateTime<Utc>) -> String {
    format!("{} ago", text::span(clock::now().wall_since(time)))
}

impl Overview<'_> {
    pub fn tiers(&self) -> Vec<Tier> {
        let deacon = self.agents.first().map(|deacon| self.deacon_tier(deacon));
        [self.daemon_tier(), self.boot_tier()].into_iter().chain(deacon).collect()
    }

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
                detail: "nothing is restarted".into(),
            };
        };
        let (state, tone) =
            if self.is_daemon_overdue() { ("hung", Tone::Bad) } else { ("running", Tone::Good) };
        let tick = text::span(self.context.config.settings.daemon.tick);
        let last = daemon.last_tick.map_or("none yet".into(), |tick| format!("last {}", ago(tick.wall)));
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
        let detail = format!("{}, chose {}: {}", ago(boot.completed_at), boot.last_action, boot.reason);
        Tier { name: BOOT, state: state.into(), tone, detail }
    }

    fn deacon_tier(&self, deacon: &AgentSnapshot) -> Tier {
        let run = deacon.living_run();
        let restarts = deacon.record.restarts.count as usize;
        let mut facts = Vec::from_iter(run.map(|run| format!("pid {}", run.location.process.pid)));
        facts.push(match &self.pulse {
            Some(pulse) if run.is_some() => {
                format!("cycle {}, beat {} ({})", pulse.cycle, ago(pulse.timestamp), pulse.freshness())
            }
            Some(pulse) => format!("last beat {}", ago(pulse.timestamp)),
            None => "no beat yet".into(),
        });
        facts.extend((restarts > 0).then(|| text::count(restarts, "restart")));
        facts.extend(deacon.note());
        let of_beat = match self.pulse.as_ref().filter(|_| run.is_some() && !deacon.paused) {
            Some(pulse) if pulse.very_stale => Tone::Bad,
            Some(pulse) if pulse.stale => Tone::Doubtful,
            Some(_) | None => Tone::Plain,
        };
        let tone = Tone::of_agent(deacon).min(of_beat);
        Tier { name: DEACON, state: deacon.state().to_string(), tone, detail: facts.join(", ") }
    }
}
