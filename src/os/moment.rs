//! A timestamp that can be stored, and compared across processes, machine sleep and changes to the system clock.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

/// A point in time, by two clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Moment {
    /// The time by the system clock.
    pub wall: DateTime<Utc>,
    /// The milliseconds that the machine has spent awake since it booted.
    pub awake_ms: u64,
    /// The id of that boot, from `clock::boot_id`.
    pub boot: u32,
}

impl Moment {
    /// The time spent awake since `earlier`. Across a reboot, the wall clock is used, since nothing else can tell.
    pub fn since(self, earlier: Moment) -> Duration {
        if self.boot == earlier.boot {
            Duration::from_millis(self.awake_ms.saturating_sub(earlier.awake_ms))
        } else {
            self.wall_since(earlier.wall)
        }
    }

    /// The time since `earlier` by the wall clock, or zero if `earlier` is in the future.
    pub fn wall_since(self, earlier: DateTime<Utc>) -> Duration {
        (self.wall - earlier).to_std().unwrap_or_default()
    }

    /// The time left of a wait of `length` that began at `start`, or `None` if the wait is over.
    pub fn remaining(self, start: Moment, length: Duration) -> Option<Duration> {
        length.checked_sub(self.since(start)).filter(|left| !left.is_zero())
    }

    /// The wall time since `earlier` that was not spent awake, because the machine slept or its clock was set forward.
    pub fn skipped_since(self, earlier: Moment) -> Duration {
        self.wall_since(earlier.wall).saturating_sub(self.since(earlier))
    }
}

#[cfg(test)]
impl Moment {
    /// The moment `seconds` after boot, on a machine that has never slept.
    pub fn at(seconds: u64) -> Moment {
        let wall = DateTime::from_timestamp(1_800_000_000 + seconds as i64, 0).unwrap();
        Moment { wall, awake_ms: seconds * 1000, boot: 1 }
    }

    /// The same moment with only the wall clock moved, as by sleep or a change to the system clock.
    pub fn stepped(self, seconds: i64) -> Moment {
        Moment { wall: self.wall + chrono::TimeDelta::seconds(seconds), ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sleep_and_clock_steps_are_not_time_awake() {
        for step in [8 * 3600, -3600] {
            assert_eq!(Moment::at(70).stepped(step).since(Moment::at(10)).as_secs(), 60);
        }
        assert_eq!(Moment::at(70).stepped(500).skipped_since(Moment::at(10)).as_secs(), 500);
    }

    #[test]
    fn across_a_reboot_the_wall_clock_counts() {
        let after_reboot = Moment { boot: 2, awake_ms: 5, ..Moment::at(1000) };
        assert_eq!(after_reboot.since(Moment::at(400)).as_secs(), 600);
    }
}
