//! Agents that die together: one alert, and paced restarts for those that share a login.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::notify::{self, Alert};
use crate::os::clock;
use crate::os::moment::Moment;
use crate::store::Document;

const MASS_DEATH: usize = 3;
const WITHIN: Duration = Duration::from_secs(30);
const PACE: Duration = Duration::from_secs(10);
const PACING_LASTS: Duration = Duration::from_secs(5 * 60);
const KEY: &str = "town";

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RecentDeaths {
    /// By agent, since one agent's crash loop has its own alert.
    recent: BTreeMap<String, Moment>,
    reported: bool,
    paced_since: Option<Moment>,
    last_paced_start: Option<Moment>,
}

impl Document for RecentDeaths {
    const KIND: &'static str = "deaths";
    const IS_REBUILT: bool = true;
}

impl RecentDeaths {
    /// The agents of a mass death that has not been reported yet.
    fn add(&mut self, address: &str, now: Moment) -> Option<Vec<String>> {
        self.recent.retain(|_, died| now.since(*died) <= WITHIN);
        self.reported &= !self.recent.is_empty();
        // Enough to tell a mass death; more would only make each death dearer.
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

    /// Takes the next turn to restart, or says how long it is until then.
    fn take_turn(&mut self, now: Moment) -> Option<Duration> {
        now.remaining(self.paced_since?, PACING_LASTS)?;
        let wait = self.last_paced_start.and_then(|last| now.remaining(last, PACE));
        if wait.is_none() {
            self.last_paced_start = Some(now);
            self.paced_since = Some(now);
        }
        wait
    }
}

pub fn note(context: &Context, address: &str) -> Result<()> {
    let Some(agents) =
        context.store.update(KEY, |deaths: &mut RecentDeaths| Ok(deaths.add(address, clock::now())))?
    else {
        return Ok(());
    };
    let title = format!("{MASS_DEATH} agents died within {}s: {}", WITHIN.as_secs(), agents.join(", "));
    context.store.record("town.mass_death", None, &title)?;
    let advice = format!(
        "They probably share a cause, such as tmux, memory or a login; `gt events` has their last lines. \
         Agent CLIs are restarted {}s apart for now.",
        PACE.as_secs()
    );
    notify::alert(context, Alert { condition: None, agent: None, title, advice })
}

/// How long an agent CLI must wait before it is restarted. `None` uses up a turn.
pub fn wait_for_turn(context: &Context) -> Result<Option<Duration>> {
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
        let mut deaths = RecentDeaths::default();
        assert_eq!([0, 0].map(|second| deaths.take_turn(Moment::at(second))), [None, None]);
        for address in ["a", "b", "c"] {
            deaths.add(address, Moment::at(1));
        }
        let waits = [2, 5, 12, 12, 900, 900]
            .map(|second| deaths.take_turn(Moment::at(second)).map(|wait| wait.as_secs()));
        assert_eq!(waits, [None, Some(7), None, Some(10), None, None]);
    }
}
