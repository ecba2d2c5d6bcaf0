//! Boot's decision table. Pure.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::agent::rules::progress::OutputDigest;
use crate::os::Mode;
use crate::os::moment::Moment;
use crate::text::{count, span};
use crate::town::config::Thresholds;

const WAKES_BEFORE_RESTART: u32 = 2;

#[derive(Clone, Debug)]
pub enum DeaconCondition {
    /// Paused, stopped by a person or held; with the reason.
    Excused(String),
    Unobservable(String),
    Gone(String),
    Alive(DeaconVitals),
}

#[derive(Clone, Debug)]
pub struct DeaconVitals {
    pub age: Duration,
    pub unread_mail: u32,
    /// Read only when the heartbeat is very stale.
    pub pane: Option<OutputDigest>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BootAction {
    Nothing,
    Nudge,
    Wake,
    Start,
    Restart,
}

/// What earlier Boots did and saw since the heartbeat went very stale.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct WakeHistory {
    pub wakes: u32,
    wakes_since_progress: u32,
    pane: Option<OutputDigest>,
    last_progress: Option<Moment>,
    /// It works but does not beat, which is for a person to sort out.
    pub escalated: bool,
}

impl WakeHistory {
    pub fn without_last_wake(self) -> WakeHistory {
        let wakes = self.wakes.saturating_sub(1);
        let wakes_since_progress = self.wakes_since_progress.saturating_sub(1);
        WakeHistory { wakes, wakes_since_progress, ..self }
    }

    /// A restart is next, unless the pane shows progress.
    pub fn has_had_last_wake(&self) -> bool {
        self.wakes_since_progress >= WAKES_BEFORE_RESTART
    }
}

#[derive(Clone, Debug)]
pub struct BootDecision {
    pub action: BootAction,
    pub reason: String,
    /// For the next Boot, once the action has been carried out.
    pub episode: WakeHistory,
}

pub fn decide(
    seen: &DeaconCondition,
    column: Mode,
    episode: &WakeHistory,
    limits: Thresholds,
    now: Moment,
) -> BootDecision {
    let anew = |action, reason| BootDecision { action, reason, episode: WakeHistory::default() };
    let unobservable = |why: &str| BootDecision {
        action: BootAction::Nothing,
        reason: format!("the Deacon cannot be observed: {why}"),
        episode: episode.clone(),
    };
    let vitals = match seen {
        DeaconCondition::Excused(why) => return anew(BootAction::Nothing, why.clone()),
        DeaconCondition::Unobservable(why) => return unobservable(why),
        DeaconCondition::Gone(why) => return anew(BootAction::Start, why.clone()),
        DeaconCondition::Alive(vitals) => vitals,
    };
    let age = span(vitals.age);
    if vitals.age < limits.stale {
        return anew(BootAction::Nothing, format!("the heartbeat is fresh ({age} old)"));
    }
    if vitals.age <= limits.very_stale {
        let stale = format!("the heartbeat is stale ({age} old)");
        return match (column, vitals.unread_mail) {
            (Mode::Degraded, _) => anew(BootAction::Nothing, format!("{stale}, but not yet very stale")),
            (Mode::Normal, 0) => anew(BootAction::Nothing, format!("{stale}, but no mail is waiting")),
            (Mode::Normal, unread) => {
                anew(BootAction::Nudge, format!("{stale}, with {}", count(unread as usize, "unread message")))
            }
        };
    }
    let very_stale = format!("the heartbeat is very stale ({age} old)");
    match (column, &vitals.pane) {
        (Mode::Degraded, _) => anew(BootAction::Restart, very_stale),
        (Mode::Normal, None) => unobservable("its pane could not be read"),
        (Mode::Normal, Some(pane)) => with_pane(very_stale, pane, episode.clone(), limits, now),
    }
}

fn with_pane(
    very_stale: String,
    pane: &OutputDigest,
    mut episode: WakeHistory,
    limits: Thresholds,
    now: Moment,
) -> BootDecision {
    if episode.pane.replace(pane.clone()).is_some_and(|earlier| pane.has_moved_since(&earlier)) {
        episode.escalated |= episode.wakes >= WAKES_BEFORE_RESTART;
        episode.wakes_since_progress = 0;
        episode.last_progress = Some(now);
    }
    // Once the overseer knows, progress stands in for a beat: more wakes would only cost tokens.
    let is_working = episode.last_progress.is_some_and(|progress| now.since(progress) <= limits.very_stale);
    let (action, reason) = if episode.escalated && is_working {
        (BootAction::Nothing, format!("{very_stale}, but the pane shows progress; escalated to the overseer"))
    } else if episode.has_had_last_wake() {
        (BootAction::Restart, format!("{very_stale} after two wakes, with no progress in the pane"))
    } else {
        episode.wakes = episode.wakes.saturating_add(1);
        episode.wakes_since_progress += 1;
        (BootAction::Wake, very_stale)
    };
    BootDecision { action, reason, episode }
}

impl fmt::Display for BootAction {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::BootAction::*;
    use super::*;

    const LIMITS: Thresholds =
        Thresholds { stale: Duration::from_secs(300), very_stale: Duration::from_secs(900) };

    fn alive(age: u64, unread_mail: u32, screen: &str) -> DeaconCondition {
        DeaconCondition::Alive(DeaconVitals {
            age: Duration::from_secs(age),
            unread_mail,
            pane: Some(OutputDigest::of(screen, |_| true)),
        })
    }

    /// One Boot every three minutes.
    fn history(looks: impl IntoIterator<Item = DeaconCondition>) -> Vec<BootDecision> {
        let mut episode = WakeHistory::default();
        let mut triage = |(tick, seen): (usize, DeaconCondition)| {
            let decision = decide(&seen, Mode::Normal, &episode, LIMITS, Moment::at(tick as u64 * 180));
            episode = decision.episode.clone();
            decision
        };
        looks.into_iter().enumerate().map(&mut triage).collect()
    }

    fn actions(looks: impl IntoIterator<Item = DeaconCondition>) -> Vec<BootAction> {
        history(looks).iter().map(|decision| decision.action).collect()
    }

    #[test]
    fn the_table() {
        let unread_pane = DeaconCondition::Alive(DeaconVitals {
            age: Duration::from_secs(901),
            unread_mail: 0,
            pane: None,
        });
        let rows = [
            (DeaconCondition::Excused("paused".into()), Nothing, Nothing),
            (DeaconCondition::Unobservable("tmux hangs".into()), Nothing, Nothing),
            (DeaconCondition::Gone("exited".into()), Start, Start),
            (alive(299, 1, ""), Nothing, Nothing),
            (alive(300, 0, ""), Nothing, Nothing),
            (alive(300, 1, ""), Nudge, Nothing),
            (alive(900, 1, ""), Nudge, Nothing),
            (alive(901, 0, ""), Wake, Restart),
            (unread_pane, Nothing, Restart),
        ];
        for (seen, normal, degraded) in rows {
            let action =
                |column| decide(&seen, column, &WakeHistory::default(), LIMITS, Moment::at(0)).action;
            assert_eq!((action(Mode::Normal), action(Mode::Degraded)), (normal, degraded), "{seen:?}");
        }
    }

    #[test]
    fn a_beat_between_wakes_starts_the_count_again() {
        let looks = [1000, 1000, 10, 1000, 1000, 1000].map(|age| alive(age, 0, "same"));
        assert_eq!(actions(looks), [Wake, Wake, Nothing, Wake, Wake, Restart]);
    }

    #[test]
    fn progress_escalates_and_a_later_hang_is_still_caught() {
        let screens = ["1", "2", "3", "3", "3", "3", "3", "3", "3", "3", "3"];
        let decisions = history(screens.map(|screen| alive(1000, 0, screen)));
        let seen: Vec<BootAction> = decisions.iter().map(|decision| decision.action).collect();
        assert_eq!(
            seen,
            [Wake, Wake, Nothing, Nothing, Nothing, Nothing, Nothing, Nothing, Wake, Wake, Restart]
        );
        assert!(!decisions[1].episode.escalated && decisions[2].episode.escalated);
    }

    proptest! {
        #[test]
        fn a_restart_always_follows_two_wakes_onto_an_unchanged_pane(
            looks in prop::collection::vec((prop_oneof![1 => 0..900u64, 6 => 901..5000u64], "[aaaab]"), 1..40),
        ) {
            let taken = actions(looks.iter().map(|(age, screen)| alive(*age, 1, screen)));
            for tick in (0..taken.len()).filter(|tick| taken[*tick] == Restart) {
                prop_assert!(tick >= 2 && taken[tick - 2..tick].iter().all(|action| matches!(action, Wake | Restart)));
                prop_assert!(looks[tick - 2..=tick].iter().all(|(age, screen)| *age > 900 && *screen == looks[tick].1));
            }
        }
    }
}
