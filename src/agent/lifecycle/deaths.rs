//! Mass deaths, in which several agents fail at about the same time. The user gets one alert, and the restarts of
//! agent CLIs are spaced out because those share a login.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::stagger::TurnOutcome;
use crate::context::Context;
use crate::notify::{self, Alert};
use crate::os::clock;
use crate::os::moment::Moment;
use crate::store::Document;

/// The number of different agents that must die within `MASS_DEATH_WINDOW` to make a mass death.
const MASS_DEATH: usize = 3;
const MASS_DEATH_WINDOW: Duration = Duration::from_secs(30);
/// The least time between two restarts of agent CLIs after a mass death.
const RESTART_SPACING: Duration = Duration::from_secs(10);
/// The time without a mass death or a paced restart after which pacing ends.
const PACING_LASTS: Duration = Duration::from_secs(5 * 60);
const KEY: &str = "town";

/// The town's recent agent failures, and the state of restart pacing.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RecentDeaths {
    /// The time of each agent's last death. An agent counts once, because its own crash loop has another alert.
    recent: BTreeMap<String, Moment>,
    /// Whether the current mass death has been reported.
    reported: bool,
    /// The time of the last mass death or paced restart, from which `PACING_LASTS` counts.
    paced_since: Option<Moment>,
    last_paced_start: Option<Moment>,
}

impl Document for RecentDeaths {
    const KIND: &'static str = "deaths";
    const IS_REBUILT: bool = true;
}

impl RecentDeaths {
    /// Adds a death. Returns the dead agents if they make a mass death that has not been reported yet.
    fn add(&mut self, address: &str, now: Moment) -> Option<Vec<String>> {
        self.recent.retain(|_, died| now.since(*died) <= MASS_DEATH_WINDOW);
        self.reported &= !self.recent.is_empty();
        // The map keeps only enough agents to detect a mass death. More would make each death slower to record.
        if self.recent.len() >= MASS_DEATH && !self.recent.contains_key(address) {
            let oldest =
                self.recent.iter().max_by_key(|(_, died)| now.since(**died)).map(|(name, _)| name.clone());
            self.recent.retain(|name, _| Some(name) != oldest.as_ref());
        }
        self.recent.insert(address.into(), now);
        if self.recent.len() < MASS_DEATH {
            return None;
        }
        self.paced_since = Some(now);
        (!std::mem::replace(&mut self.reported, true)).then(|| self.recent.keys().cloned().collect())
    }

    /// Takes the next turn to restart, or returns the time until then. Every turn is granted while pacing is off.
    fn take_turn(&mut self, now: Moment) -> TurnOutcome {
        if self.paced_since.and_then(|since| now.remaining(since, PACING_LASTS)).is_none() {
            return TurnOutcome::Granted;
        }
        let wait = self.last_paced_start.and_then(|last| now.remaining(last, RESTART_SPACING));
        if wait.is_none() {
            self.last_paced_start = Some(now);
            self.paced_since = Some(now);
        }
        wait.map_or(TurnOutcome::Granted, TurnOutcome::Wait)
    }
}

/// Records that the agent has failed, and alerts the user if that makes a mass death.
pub fn note(context: &Context, address: &str) -> Result<()> {
    let Some(agents) =
        context.store.update(KEY, |deaths: &mut RecentDeaths| Ok(deaths.add(address, clock::now())))?
    else {
        return Ok(());
    };
    let title =
        format!("{MASS_DEATH} agents died within {}s: {}", MASS_DEATH_WINDOW.as_secs(), agents.join(", "));
    context.store.record("town.mass_death", None, &title)?;
    let advice = format!(
        "They probably share a cause, such as tmux, memory or a login; `gt events` has their last lines. \
         Agent CLIs are restarted {}s apart for now.",
        RESTART_SPACING.as_secs()
    );
    notify::alert(context, Alert { condition: None, agent: None, title, advice })
}

/// Takes the next turn to restart an agent CLI, or returns how long the CLI must wait.
pub fn take_turn(context: &Context) -> Result<TurnOutcome> {
    context.store.update(KEY, |deaths: &mut RecentDeaths| Ok(deaths.take_turn(clock::now())))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn alerts(history: &[(&str, u64)]) -> usize {
        let mut deaths = RecentDeaths::default();
        history.iter().filter_map(|(address, second)| deaths.add(address, Moment::at(*second))).count()
    }

    #[test]
    fn one_alert_for_each_wave_of_three_agents() {
        assert_eq!(alerts(&[("a", 0), ("a", 1), ("a", 2), ("b", 3)]), 0);
        assert_eq!(alerts(&[("a", 0), ("b", 20), ("c", 31)]), 0);
        assert_eq!(alerts(&[("a", 0), ("b", 1), ("c", 30), ("d", 31), ("e", 32), ("a", 40)]), 1);
        assert_eq!(alerts(&[("a", 0), ("b", 1), ("c", 2), ("a", 100), ("b", 101), ("c", 102)]), 2);
    }

    #[test]
    fn restarts_are_paced_only_after_a_mass_death_and_only_for_a_while() {
        use TurnOutcome::{Granted, Wait};
        let mut deaths = RecentDeaths::default();
        assert_eq!([0, 0].map(|second| deaths.take_turn(Moment::at(second))), [Granted, Granted]);
        for address in ["a", "b", "c"] {
            deaths.add(address, Moment::at(1));
        }
        let turns = [2, 5, 12, 12, 900, 900].map(|second| deaths.take_turn(Moment::at(second)));
        let wait = |seconds| Wait(Duration::from_secs(seconds));
        assert_eq!(turns, [Granted, wait(7), Granted, wait(10), Granted, Granted]);
    }
}
