//! The `[restart]` rules: back-off, the crash-loop hold, and the brake on handoffs. Pure.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::os::moment::Moment;
use crate::town::config::RestartPolicy;

const LONGEST_BACKOFF: Duration = Duration::from_secs(10 * 60);

const FREE_HANDOFFS: u32 = 2;
const FIRST_HANDOFF_GAP: Duration = Duration::from_secs(2);
const LONGEST_HANDOFF_GAP: Duration = Duration::from_secs(2 * 60);
/// Longer than the longest gap, or the brake would release itself.
pub const QUICK_HANDOFF: Duration = Duration::from_secs(5 * 60);
/// This many quick handoffs in a row are a loop that the overseer should hear of.
pub const HANDOFF_LOOP: u32 = 5;

/// The restarts since the agent was last healthy for a whole window.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Restarts {
    pub count: u32,
    recent: Vec<Moment>,
    pub held_since: Option<Moment>,
    /// After a hold it gets one try at a time.
    was_held: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RestartDecision {
    Restart,
    Wait(Duration),
    Hold,
}

impl Restarts {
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

    pub fn count_one(&mut self, policy: &RestartPolicy, now: Moment) {
        self.count = self.count.saturating_add(1);
        self.recent = self.within_window(policy, now).chain([now]).collect();
        self.held_since = None;
    }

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

/// The least time between the start of a run and of its successor, for the `nth` quick handoff in a row.
pub fn handoff_gap(nth: u32) -> Duration {
    let doublings = nth.checked_sub(FREE_HANDOFFS + 1);
    doublings
        .map_or(Duration::ZERO, |doublings| doubled(FIRST_HANDOFF_GAP, doublings).min(LONGEST_HANDOFF_GAP))
}

pub fn doubled(first: Duration, times: u32) -> Duration {
    first.saturating_mul(2u32.saturating_pow(times))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// When an agent is restarted, if its runs last the given seconds.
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
    fn at_once_then_doubling_then_one_try_for_each_hold() {
        assert_eq!(restart_times(&[0; 7]), [0, 2, 6, 14, 30, 1830, 3630]);
    }

    #[test]
    fn restarts_spread_over_more_than_a_window_are_not_held() {
        assert_eq!(restart_times(&[300; 6]), [300, 602, 906, 1214, 1530, 1862]);
    }

    #[test]
    fn the_handoff_brake_starts_late_and_has_a_ceiling() {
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
