//! The `[restart]` rules: back-off, the crash-loop hold, and the delay between rapid handoffs. This module does no I/O.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::os::moment::Moment;
use crate::town::config::RestartPolicy;

const LONGEST_BACKOFF: Duration = Duration::from_secs(10 * 60);

/// How many quick handoffs in a row are allowed without a delay.
const FREE_HANDOFFS: u32 = 2;
const FIRST_HANDOFF_GAP: Duration = Duration::from_secs(2);
const LONGEST_HANDOFF_GAP: Duration = Duration::from_secs(2 * 60);
/// A handoff counts as quick if the run was younger than this. The value must exceed `LONGEST_HANDOFF_GAP`, or the
/// delay itself would end the series of quick handoffs.
pub const QUICK_HANDOFF: Duration = Duration::from_secs(5 * 60);
/// The number of quick handoffs in a row that counts as a loop, and raises an alert.
pub const HANDOFF_LOOP: u32 = 5;

/// An agent's restarts since it was last healthy for a whole `restart.window`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Restarts {
    /// The number of restarts, which sets the back-off.
    pub count: u32,
    /// The times of the restarts that were within `restart.window` of the latest one.
    recent: Vec<Moment>,
    /// When the current crash-loop hold began. `None` if the agent is not held.
    pub held_since: Option<Moment>,
    /// Whether the agent has been held before. If so, it gets only one try after each hold.
    was_held: bool,
}

/// What to do about an agent whose run has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RestartDecision {
    /// Restart the agent now.
    Restart,
    /// Wait this long for the back-off or the hold to end.
    Wait(Duration),
    /// Begin a crash-loop hold.
    Hold,
}

impl Restarts {
    /// Decides what to do now about a run that ended at `died`.
    pub fn verdict(&self, policy: &RestartPolicy, died: Moment, now: Moment) -> RestartDecision {
        let wait = match self.held_since {
            Some(since) => now.remaining(since, policy.hold),
            None if self.was_held
                || self.within_window(policy, died).count() >= policy.limit.get() as usize =>
            {
                return RestartDecision::Hold;
            }
            None => now.remaining(died, self.backoff(policy)),
        };
        wait.map_or(RestartDecision::Restart, RestartDecision::Wait)
    }

    /// Counts a restart, which also ends any hold.
    pub fn count_one(&mut self, policy: &RestartPolicy, now: Moment) {
        self.count = self.count.saturating_add(1);
        self.recent = self.within_window(policy, now).chain([now]).collect();
        self.held_since = None;
    }

    /// Begins a crash-loop hold.
    pub fn hold(&mut self, now: Moment) {
        self.held_since = Some(now);
        self.was_held = true;
    }

    fn within_window(&self, policy: &RestartPolicy, now: Moment) -> impl Iterator<Item = Moment> {
        self.recent.iter().copied().filter(move |restart| now.since(*restart) <= policy.window)
    }

    fn backoff(&self, policy: &RestartPolicy) -> Duration {
        let ceiling = LONGEST_BACKOFF.max(policy.backoff);
        self.count
            .checked_sub(1)
            .map_or(Duration::ZERO, |doublings| doubled(policy.backoff, doublings).min(ceiling))
    }
}

/// Returns the least time between the start of a run and the start of its successor, for the `nth` quick handoff in a
/// row.
pub fn handoff_gap(nth: u32) -> Duration {
    let doublings = nth.checked_sub(FREE_HANDOFFS + 1);
    doublings
        .map_or(Duration::ZERO, |doublings| doubled(FIRST_HANDOFF_GAP, doublings).min(LONGEST_HANDOFF_GAP))
}

/// Doubles `first` the given number of times, without overflowing.
pub fn doubled(first: Duration, times: u32) -> Duration {
    first.saturating_mul(2u32.saturating_pow(times))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Returns the times at which an agent is restarted, if its runs last the given numbers of seconds.
    fn restart_times(lifetimes: &[u64]) -> Vec<u64> {
        let policy = RestartPolicy::default();
        let mut restarts = Restarts::default();
        let mut now = 0;
        let mut restart_after = |lifetime: &u64| {
            now += lifetime;
            let died = Moment::at(now);
            loop {
                match restarts.verdict(&policy, died, Moment::at(now)) {
                    RestartDecision::Wait(wait) => now += wait.as_secs(),
                    RestartDecision::Hold => restarts.hold(Moment::at(now)),
                    RestartDecision::Restart => break restarts.count_one(&policy, Moment::at(now)),
                }
            }
            now
        };
        lifetimes.iter().map(&mut restart_after).collect()
    }

    #[test]
    fn restarts_are_immediate_then_back_off_then_come_once_per_hold() {
        assert_eq!(restart_times(&[0; 7]), [0, 2, 6, 14, 30, 1830, 3630]);
    }

    #[test]
    fn restarts_spread_over_more_than_a_window_are_not_held() {
        assert_eq!(restart_times(&[300; 6]), [300, 602, 906, 1214, 1530, 1862]);
    }

    #[test]
    fn the_handoff_delay_starts_at_the_third_handoff_and_has_a_ceiling() {
        assert_eq!([1, 2, 3, 4, 5, u32::MAX].map(|nth| handoff_gap(nth).as_secs()), [0, 0, 2, 4, 8, 120]);
    }

    proptest! {
        #[test]
        fn an_agent_is_never_given_up_and_never_restarted_in_a_burst(
            lifetimes in prop::collection::vec(prop_oneof![0..3u64, 0..800u64], 1..60),
        ) {
            let times = restart_times(&lifetimes);
            for (pair, lifetime) in times.windows(2).zip(&lifetimes[1..]) {
                prop_assert!(pair[1] - pair[0] <= lifetime + 1800);
            }
            for six in times.windows(6) {
                prop_assert!(six[5] - six[0] > 900);
            }
        }
    }
}
