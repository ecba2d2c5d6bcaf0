//! Deciding when to tell a person that an agent has stopped working. This module does no I/O.
//!
//! An agent *stops* when it goes idle after a turn, or when its run ends and no other will follow. Each stop is told at
//! most once, however often the agent is restarted or looked at afterwards.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::os::moment::Moment;
use crate::store::Document;

/// The least time after a person's last key for which that person is taken to be still typing.
const TYPING_PAUSE: Duration = Duration::from_secs(10);

/// What the patrol remembers about an agent's latest stop.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StopRecord {
    /// The name of the stop. It is empty before the first.
    name: String,
    /// When the stop was first seen.
    since: Option<Moment>,
    is_told: bool,
    /// The condition of the alert about the stop, until the agent works again.
    pub alert: Option<String>,
    /// The number of times that the agent has been seen to begin work, or has been sent a message. It names the stops of
    /// a CLI that reports no turns.
    pub spells_of_work: u64,
    is_working: bool,
    /// When the last message that counts in `spells_of_work` was sent.
    last_message: Option<Moment>,
    /// Whether the last check found a stop whose alert is still to come.
    pub is_waiting_to_tell: bool,
}

impl Document for StopRecord {
    const KIND: &'static str = "stop";
    const IS_REBUILT: bool = true;
}

/// What one check shows about whether an agent has stopped.
#[derive(Clone, Debug, PartialEq)]
pub enum StopObservation {
    Working,
    /// The agent has stopped.
    Stopped {
        /// A name that differs from one stop to the next.
        name: String,
        /// How long the stop must last before it is told.
        patience: Duration,
    },
    /// Nobody is to be told of the agent's stops, because a person has stopped it or has turned the alerts off.
    Unwanted,
    /// The agent is not working, but something is about to change that or has an alert of its own.
    Undecided,
}

/// What to do about an agent's stop.
#[derive(Debug, Default, PartialEq)]
pub struct StopResponse {
    /// The condition of an alert that is no longer true.
    pub resolve: Option<String>,
    pub next: StopStep,
}

/// Whether and when to tell of a stop.
#[derive(Debug, Default, PartialEq)]
pub enum StopStep {
    #[default]
    Nothing,
    /// Check again after this long.
    Wait(Duration),
    /// Raise the alert, and then call `StopRecord::note_told`.
    Tell,
}

impl StopRecord {
    /// Updates the record with one observation. `time_since_key` returns how long ago a person who is attached to the
    /// agent pressed a key, and is called only when the stop is otherwise due.
    pub fn respond(
        &mut self,
        observation: StopObservation,
        time_since_key: impl FnOnce() -> Option<Duration>,
        now: Moment,
    ) -> StopResponse {
        let is_working = observation == StopObservation::Working;
        self.spells_of_work += u64::from(is_working && !self.is_working);
        self.is_working = is_working;
        self.is_waiting_to_tell = false;
        let (name, patience) = match observation {
            StopObservation::Stopped { name, patience } => (name, patience),
            StopObservation::Undecided => return StopResponse::default(),
            StopObservation::Working | StopObservation::Unwanted => {
                return StopResponse { resolve: self.alert.take(), next: StopStep::Nothing };
            }
        };
        let mut resolve = None;
        if name != self.name {
            resolve = self.alert.take();
            self.name = name;
            self.since = Some(now);
            self.is_told = false;
        }
        let until_person_has_left =
            || patience.max(TYPING_PAUSE).checked_sub(time_since_key()?).filter(|wait| !wait.is_zero());
        let next = match self.since.filter(|_| !self.is_told) {
            Some(since) => now
                .remaining(since, patience)
                .or_else(until_person_has_left)
                .map_or(StopStep::Tell, StopStep::Wait),
            None => StopStep::Nothing,
        };
        self.is_waiting_to_tell = matches!(next, StopStep::Wait(_));
        StopResponse { resolve, next }
    }

    /// Counts the message that was sent at `sent` as work, once. Its whole turn may fall between two checks.
    pub fn note_message(&mut self, sent: Moment) {
        self.spells_of_work += u64::from(self.last_message.replace(sent) != Some(sent));
    }

    /// The name of the latest stop.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Records that the alert with this condition has told of the latest stop.
    pub fn note_told(&mut self, condition: String) {
        self.is_told = true;
        self.alert = Some(condition);
    }
}

#[cfg(test)]
mod tests {
    use super::StopObservation::*;
    use super::*;

    fn stopped(name: &str) -> StopObservation {
        Stopped { name: name.into(), patience: Duration::from_secs(60) }
    }

    /// Plays observations, each with its second and the second of a person's last key, and describes the responses.
    fn play(checks: &[(u64, StopObservation, Option<u64>)]) -> Vec<String> {
        let mut record = StopRecord::default();
        let describe = |(second, observation, key): &(u64, StopObservation, Option<u64>)| {
            let since_key = || key.map(|key| Duration::from_secs(second - key));
            let StopResponse { resolve, next } =
                record.respond(observation.clone(), since_key, Moment::at(*second));
            if next == StopStep::Tell {
                record.note_told(record.name().into());
            }
            format!("{}{next:?}", resolve.map(|name| format!("resolve {name}, ")).unwrap_or_default())
        };
        checks.iter().map(describe).collect()
    }

    #[test]
    fn a_stop_is_told_once_and_resolved_by_the_next_turn() {
        let checks = [
            (0, stopped("a"), None),
            (60, stopped("a"), None),
            (61, Undecided, None),
            (999, stopped("a"), None),
            (1000, Working, None),
            (1001, stopped("b"), None),
            (1061, stopped("b"), None),
            (1062, stopped("c"), None),
        ];
        let expected = [
            "Wait(60s)",
            "Tell",
            "Nothing",
            "Nothing",
            "resolve a, Nothing",
            "Wait(60s)",
            "Tell",
            "resolve b, Wait(60s)",
        ];
        assert_eq!(play(&checks), expected);
    }

    #[test]
    fn a_stop_is_not_told_again_after_the_town_was_down_or_the_conversation_was_compacted() {
        for between in [Unwanted, Working] {
            let checks = [
                (0, stopped("a"), None),
                (60, stopped("a"), None),
                (70, between, None),
                (900, stopped("a"), None),
            ];
            assert_eq!(play(&checks)[2..], ["resolve a, Nothing", "Nothing"]);
        }
    }

    #[test]
    fn a_person_who_is_typing_is_spared_until_they_have_left() {
        let checks = [(0, stopped("a"), None), (60, stopped("a"), Some(50)), (110, stopped("a"), Some(50))];
        assert_eq!(play(&checks), ["Wait(60s)", "Wait(50s)", "Tell"]);
    }
}
