//! Measures a heartbeat's age, counting only time during which the machine was awake. This module does no I/O.
//!
//! A heartbeat carries only wall-clock time, which keeps running while a laptop sleeps. The wall clock is therefore
//! used only once, when a heartbeat is first seen, and any sleep since the previous check is subtracted. From then on,
//! the same heartbeat ages by the clock that stops during sleep.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::heartbeat::HeartbeatFile;
use crate::os::moment::Moment;
use crate::store::Document;

/// What is stored between checks in order to measure the heartbeat's age.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct HeartbeatClock {
    #[serde(rename = "last_look")]
    last_check: Option<LastHeartbeatCheck>,
    /// The end of the last pause or wait, during which no heartbeat was expected.
    pub excused_at: Option<Moment>,
}

impl Document for HeartbeatClock {
    const KIND: &'static str = "beat_clock";
    const IS_REBUILT: bool = true;
}

/// The heartbeat as Boot last saw it.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct LastHeartbeatCheck {
    /// When the check was made.
    at: Moment,
    /// The file's modification time. Together with `timestamp`, it tells one heartbeat from the next.
    written: DateTime<Utc>,
    /// The heartbeat's own time.
    timestamp: DateTime<Utc>,
    /// The heartbeat's age at the check.
    age: Duration,
}

impl HeartbeatClock {
    /// The time awake since the latest of the heartbeat, the Deacon's start, and the end of a pause or wait.
    pub fn age(&self, heartbeat: Option<&HeartbeatFile>, started: Moment, now: Moment) -> Duration {
        let of_heartbeat = heartbeat.map(|heartbeat| self.age_of_heartbeat(heartbeat, started, now));
        let since_excused = self.excused_at.map(|excused| now.since(excused));
        of_heartbeat.into_iter().chain(since_excused).fold(now.since(started), Duration::min)
    }

    /// Remembers the heartbeat's age now, so that later checks need not use the wall clock for it.
    pub fn record_check(&mut self, heartbeat: &HeartbeatFile, started: Moment, now: Moment) {
        let age = self.age_of_heartbeat(heartbeat, started, now);
        self.last_check = Some(LastHeartbeatCheck {
            at: now,
            written: heartbeat.written,
            timestamp: heartbeat.content.timestamp,
            age,
        });
    }

    fn age_of_heartbeat(&self, heartbeat: &HeartbeatFile, started: Moment, now: Moment) -> Duration {
        let timestamp = heartbeat.content.timestamp;
        let reference = match &self.last_check {
            Some(check) if (check.written, check.timestamp) == (heartbeat.written, timestamp) => {
                return check.age + now.since(check.at);
            }
            Some(check) if now.since(check.at) < now.since(started) => check.at,
            Some(_) | None => started,
        };
        // The heartbeat may have been written after the sleep. The age is then too low, which is the safe error: it
        // gets no Deacon killed.
        now.wall_since(timestamp).saturating_sub(now.skipped_since(reference))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::deacon::heartbeat::Heartbeat;

    fn heartbeat_at(moment: Moment) -> HeartbeatFile {
        HeartbeatFile {
            content: Heartbeat { timestamp: moment.wall, ..Heartbeat::default() },
            written: moment.wall,
            problem: None,
        }
    }

    #[test]
    fn the_age_counts_from_the_latest_of_heartbeat_start_and_pause() {
        let old = heartbeat_at(Moment::at(100));
        let mut clock = HeartbeatClock::default();
        let age = |clock: &HeartbeatClock, heartbeat, started| {
            clock.age(heartbeat, Moment::at(started), Moment::at(1000)).as_secs()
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
            HeartbeatClock::default()
                .age(Some(&heartbeat_at(Moment::at(100))), Moment::at(0), after_sleep)
                .as_secs(),
            30
        );
    }

    #[test]
    fn a_heartbeat_from_the_future_is_not_fresh_for_ever() {
        let future = heartbeat_at(Moment::at(999_999));
        let mut clock = HeartbeatClock::default();
        clock.record_check(&future, Moment::at(0), Moment::at(100));
        assert_eq!(clock.age(Some(&future), Moment::at(0), Moment::at(1100)).as_secs(), 1000);
    }

    proptest! {
        /// Each turn lets time pass, may step the wall clock, and then either writes a heartbeat or checks its age.
        #[test]
        fn the_age_is_never_too_high_and_at_most_one_check_too_low(
            turns in prop::collection::vec((1..400u64, prop_oneof![Just(0), 0..50_000i64], any::<bool>()), 1..40),
            backwards in any::<bool>(),
        ) {
            let started = Moment::at(0);
            let mut clock = HeartbeatClock::default();
            let mut awake = 0;
            let mut offset = 0;
            let mut written_at = 0;
            let mut first_seen = None;
            let mut heartbeat = heartbeat_at(started);
            for (passed, step, writes_heartbeat) in turns {
                awake += passed;
                offset += if backwards { -step } else { step };
                let now = Moment::at(awake).stepped(offset);
                if writes_heartbeat {
                    heartbeat = heartbeat_at(now);
                    written_at = awake;
                    first_seen = None;
                    continue;
                }
                let age = clock.age(Some(&heartbeat), started, now).as_secs();
                prop_assert!((awake - *first_seen.get_or_insert(awake)..=awake - written_at).contains(&age));
                clock.record_check(&heartbeat, started, now);
            }
        }
    }
}
