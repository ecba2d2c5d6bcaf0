//! Boot's decision table, which turns the Deacon's condition into an action. This module does no I/O.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::progress::ProgressMarks;
use crate::os::Mode;
use crate::os::moment::Moment;
use crate::text::{count, duration_text};
use crate::town::config::Thresholds;

const WAKES_BEFORE_RESTART: u32 = 2;

/// The condition in which Boot found the Deacon. Each `String` is an explanation for Boot's reason.
#[derive(Clone, Debug)]
pub enum DeaconCondition {
    /// No heartbeat is expected: the Deacon is paused, stopped by a person, held after a crash loop, or waiting.
    Excused(String),
    /// Boot cannot tell whether the Deacon is running.
    Unobservable(String),
    /// The Deacon's process or session is gone, or has not started yet.
    Gone(String),
    Alive(DeaconVitals),
}

/// What Boot measures of a running Deacon.
#[derive(Clone, Debug)]
pub struct DeaconVitals {
    /// The age of the heartbeat.
    pub age: Duration,
    pub unread_mail: u32,
    /// What the Deacon's pane and reports show of its work. They are read only when the heartbeat is very stale.
    pub pane: Option<ProgressMarks>,
}

/// What Boot can do about the Deacon.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BootAction {
    Nothing,
    /// Tell the Deacon to read its mail.
    Nudge,
    /// Tell the Deacon to run its patrol and write a heartbeat.
    Wake,
    /// Have a Deacon started, because none is running.
    Start,
    /// End the Deacon and start a new one.
    Restart,
}

/// What earlier Boots did and saw since the heartbeat went very stale.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct WakeHistory {
    /// The number of wakes sent.
    pub wakes: u32,
    /// The number of wakes sent since the pane last showed progress.
    wakes_since_progress: u32,
    /// The pane as the previous Boot saw it.
    pub pane: Option<ProgressMarks>,
    /// When a Boot last saw progress in the pane.
    pub last_progress: Option<Moment>,
    /// Whether an alert is raised because the Deacon is working but writes no heartbeat. A person must fix that.
    pub escalated: bool,
}

impl WakeHistory {
    /// Takes back the count of a wake that was decided on but not sent.
    pub fn without_last_wake(self) -> WakeHistory {
        let wakes = self.wakes.saturating_sub(1);
        let wakes_since_progress = self.wakes_since_progress.saturating_sub(1);
        WakeHistory { wakes, wakes_since_progress, ..self }
    }

    /// Whether the wakes are used up, so that a restart comes next unless the pane shows progress.
    pub fn has_had_last_wake(&self) -> bool {
        self.wakes_since_progress >= WAKES_BEFORE_RESTART
    }
}

/// The action that Boot has chosen, and why.
#[derive(Clone, Debug)]
pub struct BootDecision {
    pub action: BootAction,
    pub reason: String,
    /// The history to store for the next Boot, once the action has been carried out.
    pub wake_history: WakeHistory,
}

/// Chooses Boot's action. `mode` selects the column of the table in docs/architecture.md.
pub fn decide(
    condition: &DeaconCondition,
    mode: Mode,
    wake_history: &WakeHistory,
    limits: Thresholds,
    now: Moment,
) -> BootDecision {
    let with_new_history =
        |action, reason| BootDecision { action, reason, wake_history: WakeHistory::default() };
    let unobservable = |why: &str| BootDecision {
        action: BootAction::Nothing,
        reason: format!("the Deacon cannot be observed: {why}"),
        wake_history: wake_history.clone(),
    };
    let vitals = match condition {
        DeaconCondition::Excused(why) => return with_new_history(BootAction::Nothing, why.clone()),
        DeaconCondition::Unobservable(why) => return unobservable(why),
        DeaconCondition::Gone(why) => return with_new_history(BootAction::Start, why.clone()),
        DeaconCondition::Alive(vitals) => vitals,
    };
    let age = duration_text(vitals.age);
    if vitals.age < limits.stale {
        return with_new_history(BootAction::Nothing, format!("the heartbeat is fresh ({age} old)"));
    }
    if vitals.age <= limits.very_stale {
        let stale = format!("the heartbeat is stale ({age} old)");
        return match (mode, vitals.unread_mail) {
            (Mode::Degraded, _) => {
                with_new_history(BootAction::Nothing, format!("{stale}, but not yet very stale"))
            }
            (Mode::Normal, 0) => {
                with_new_history(BootAction::Nothing, format!("{stale}, but no mail is waiting"))
            }
            (Mode::Normal, unread) => with_new_history(
                BootAction::Nudge,
                format!("{stale}, with {}", count(unread as usize, "unread message")),
            ),
        };
    }
    let very_stale = format!("the heartbeat is very stale ({age} old)");
    match (mode, &vitals.pane) {
        (Mode::Degraded, _) => with_new_history(BootAction::Restart, very_stale),
        (Mode::Normal, None) => unobservable("its pane could not be read"),
        (Mode::Normal, Some(pane)) => decide_by_pane(very_stale, pane, wake_history.clone(), limits, now),
    }
}

/// Decides about a very stale heartbeat, by whether the pane has changed since the previous Boot saw it.
fn decide_by_pane(
    very_stale: String,
    pane: &ProgressMarks,
    mut wake_history: WakeHistory,
    limits: Thresholds,
    now: Moment,
) -> BootDecision {
    if wake_history.pane.replace(pane.clone()).is_some_and(|earlier| pane.has_moved_since(&earlier)) {
        wake_history.escalated |= wake_history.wakes >= WAKES_BEFORE_RESTART;
        wake_history.wakes_since_progress = 0;
        wake_history.last_progress = Some(now);
    }
    // Once the alert is raised, progress counts as a heartbeat, since more wakes would only cost tokens.
    let is_working =
        wake_history.last_progress.is_some_and(|progress| now.since(progress) <= limits.very_stale);
    let (action, reason) = if wake_history.escalated && is_working {
        (BootAction::Nothing, format!("{very_stale}, but the pane shows progress; you have been alerted"))
    } else if wake_history.has_had_last_wake() {
        (BootAction::Restart, format!("{very_stale} after two wakes, with no progress in the pane"))
    } else {
        wake_history.wakes = wake_history.wakes.saturating_add(1);
        wake_history.wakes_since_progress += 1;
        (BootAction::Wake, very_stale)
    };
    BootDecision { action, reason, wake_history }
}

impl fmt::Display for BootAction {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        // These names are part of event kinds, such as `boot.wake`, so they must not change.
        f.pad(match self {
            BootAction::Nothing => "nothing",
            BootAction::Nudge => "nudge",
            BootAction::Wake => "wake",
            BootAction::Start => "start",
            BootAction::Restart => "restart",
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::BootAction::*;
    use super::*;
    use crate::agent::rules::progress::OutputDigest;

    const LIMITS: Thresholds =
        Thresholds { stale: Duration::from_secs(300), very_stale: Duration::from_secs(900) };

    fn alive(age: u64, unread_mail: u32, screen: &str) -> DeaconCondition {
        DeaconCondition::Alive(DeaconVitals {
            age: Duration::from_secs(age),
            unread_mail,
            pane: Some(ProgressMarks { pane: OutputDigest::of(screen, |_| true), reported: None }),
        })
    }

    /// Returns the decisions of a series of Boots, three minutes apart, that each find the next condition.
    fn decisions_for(checks: impl IntoIterator<Item = DeaconCondition>) -> Vec<BootDecision> {
        let mut wake_history = WakeHistory::default();
        let mut triage = |(tick, condition): (usize, DeaconCondition)| {
            let decision =
                decide(&condition, Mode::Normal, &wake_history, LIMITS, Moment::at(tick as u64 * 180));
            wake_history = decision.wake_history.clone();
            decision
        };
        checks.into_iter().enumerate().map(&mut triage).collect()
    }

    fn actions(checks: impl IntoIterator<Item = DeaconCondition>) -> Vec<BootAction> {
        decisions_for(checks).iter().map(|decision| decision.action).collect()
    }

    #[test]
    fn each_condition_gets_its_action_in_both_modes() {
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
        for (condition, normal, degraded) in rows {
            let action =
                |mode| decide(&condition, mode, &WakeHistory::default(), LIMITS, Moment::at(0)).action;
            assert_eq!((action(Mode::Normal), action(Mode::Degraded)), (normal, degraded), "{condition:?}");
        }
    }

    #[test]
    fn a_heartbeat_between_wakes_starts_the_count_again() {
        let checks = [1000, 1000, 10, 1000, 1000, 1000].map(|age| alive(age, 0, "same"));
        assert_eq!(actions(checks), [Wake, Wake, Nothing, Wake, Wake, Restart]);
    }

    #[test]
    fn progress_escalates_and_a_later_hang_is_still_caught() {
        let screens = ["1", "2", "3", "3", "3", "3", "3", "3", "3", "3", "3"];
        let decisions = decisions_for(screens.map(|screen| alive(1000, 0, screen)));
        let taken: Vec<BootAction> = decisions.iter().map(|decision| decision.action).collect();
        assert_eq!(
            taken,
            [Wake, Wake, Nothing, Nothing, Nothing, Nothing, Nothing, Nothing, Wake, Wake, Restart]
        );
        assert!(!decisions[1].wake_history.escalated && decisions[2].wake_history.escalated);
    }

    proptest! {
        #[test]
        fn a_restart_always_follows_two_wakes_onto_an_unchanged_pane(
            checks in prop::collection::vec((prop_oneof![1 => 0..900u64, 6 => 901..5000u64], "[aaaab]"), 1..40),
        ) {
            let taken = actions(checks.iter().map(|(age, screen)| alive(*age, 1, screen)));
            for tick in (0..taken.len()).filter(|tick| taken[*tick] == Restart) {
                prop_assert!(tick >= 2 && taken[tick - 2..tick].iter().all(|action| matches!(action, Wake | Restart)));
                let last_three = &checks[tick - 2..=tick];
                prop_assert!(last_three.iter().all(|(age, screen)| *age > 900 && *screen == checks[tick].1));
            }
        }
    }
}
