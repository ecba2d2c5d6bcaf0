//! A heartbeat's age in time awake. Pure.
//!
//! A beat carries only wall time, which runs on while a laptop sleeps. So the wall clock is used
//! once, when a beat is first seen, less whatever was slept since the look before. From then on
//! the same beat ages by the awake clock.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::heartbeat::HeartbeatFile;
use crate::os::moment::Moment;
use crate::store::Document;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct BeatClock {
    last_look: Option<LastLook>,
    /// The end of the last pause or wait, during which no beat was owed.
    pub excused_at: Option<Moment>,
}

impl Document for BeatClock {
    const KIND: &'static str = "beat_clock";
    const IS_REBUILT: bool = true;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct LastLook {
    at: Moment,
    /// Tells one beat from the next.
    written: DateTime<Utc>,
    timestamp: DateTime<Utc>,
    age: Duration,
}

impl BeatClock {
    /// Time awake since the latest of the beat, the Deacon's start and the end of a pause.
    pub fn age(&self, beat: Option<&HeartbeatFile>, started: Moment, now: Moment) -> Duration {
        let of_beat = beat.map(|beat| self.age_of_beat(beat, started, now));
        let since_excused = self.excused_at.map(|excused| now.since(excused));
        of_beat.into_iter().chain(since_excused).fold(now.since(started), Duration::min)
    }

    pub fn note_look(&mut self, beat: &HeartbeatFile, started: Moment, now: Moment) {
        let age = self.age_of_beat(beat, started, now);
        self.last_look =
            Some(LastLook { at: now, written: beat.written, timestamp: beat.content.timestamp, age });
    }

    fn age_of_beat(&self, beat: &HeartbeatFile, started: Moment, now: Moment) -> Duration {
        let timestamp = beat.content.timestamp;
        let reference = match &self.last_look {
            Some(look) if (look.written, look.timestamp) == (beat.written, timestamp) => {
                return look.age + now.since(look.at);
            }
            Some(look) if now.since(look.at) < now.since(started) => look.at,
            Some(_) | None => started,
        };
        // The beat may have come after the sleep. Then this errs on the young side, which kills nothing.
        now.wall_since(timestamp).saturating_sub(now.skipped_since(reference))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::deacon::heartbeat::Heartbeat;

    fn beat_at(moment: Moment) -> HeartbeatFile {
        HeartbeatFile {
            content: Heartbeat { timestamp: moment.wall, ..Heartbeat::default() },
            written: moment.wall,
            problem: None,
        }
    }

    #[test]
    fn the_latest_of_beat_start_and_pause_counts() {
        let old = beat_at(Moment::at(100));
        let mut clock = BeatClock::default();
        let age = |clock: &BeatClock, beat, started| {
            clock.age(beat, Moment::at(started), Moment::at(1000)).as_secs()
        };
        assert_eq!(
            [age(&clock, Some(&old), 0), age(&clock, Some(&old), 700), age(&clock, None, 50)],
            [900, 300, 950]
        );
        clock.excused_at = Some(Moment::at(990));
        assert_eq!(age(&clock, Some(&old), 0), 10);
    }

    #[test]
    fn a_night_asleep_makes_nothing_stale() {
        let after_sleep = Moment::at(130).stepped(8 * 3600);
        assert_eq!(
            BeatClock::default().age(Some(&beat_at(Moment::at(100))), Moment::at(0), after_sleep).as_secs(),
            30
        );
    }

    #[test]
    fn a_beat_from_the_future_is_not_fresh_for_ever() {
        let future = beat_at(Moment::at(999_999));
        let mut clock = BeatClock::default();
        clock.note_look(&future, Moment::at(0), Moment::at(100));
        assert_eq!(clock.age(Some(&future), Moment::at(0), Moment::at(1100)).as_secs(), 1000);
    }

    proptest! {
            /// Each turn lets time pass, may step the wall clock, and then either beats or looks.
            #[test]
            fn the_age_is_never_too_high_and_at_most_one_look_too_low(
                turns in prop::collection::vec((1..400u64, prop_oneof![Just(0), 0..50_000i64], any::<bool>()), 1..40),
                backwards in any::<bool>(),
            ) {
    let started = Moment::at(0);
    let mut clock = BeatClock::default();
    let mut awake = 0;
    let mut offset = 0;
    let mut beaten_at = 0;
    let mut first_seen = None;
                let mut beat = beat_at(started);
                for (passed, step, beats) in turns {
    awake += passed;
    offset += if backwards { -step } else { step };
                    let now = Moment::at(awake).stepped(offset);
                    if beats {
    beat = beat_at(now);
    beaten_at = awake;
    first_seen = None;
                        continue;
                    }
                    let age = clock.age(Some(&beat), started, now).as_secs();
                    prop_assert!((awake - *first_seen.get_or_insert(awake)..=awake - beaten_at).contains(&age));
                    clock.note_look(&beat, started, now);
                }
            }
        }
}
