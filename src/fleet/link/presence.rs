//! Which hosts and attempts have fallen silent. Only silence that the link was there to hear counts. Pure.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use crate::fleet::roster::RosterEntry;
use crate::fleet::wire::HostHeartbeat;
use crate::os::moment::Moment;
use crate::worker::model::remote_step::Holder;

pub struct PresenceTracker {
    timeout: Duration,
    /// Since when the link has been connected, and turning.
    pub since: Moment,
    last_turn: Moment,
    /// When each attempt was last in a beat.
    attempts: HashMap<u64, Moment>,
}

impl PresenceTracker {
    pub fn begin(timeout: Duration, now: Moment) -> PresenceTracker {
        PresenceTracker { timeout, since: now, last_turn: now, attempts: HashMap::new() }
    }

    /// A link that was held up has heard nothing meanwhile, and that is no host's fault.
    pub fn turn(&mut self, now: Moment) {
        if now.since(std::mem::replace(&mut self.last_turn, now)) > self.timeout.mul_f64(0.75) {
            self.since = now;
        }
        self.attempts.retain(|_, heard| now.since(*heard) <= 2 * self.timeout);
    }

    pub fn hear(&mut self, beat: &HostHeartbeat, now: Moment) {
        self.attempts.extend(beat.jobs.iter().map(|job| (job.fence, now)));
    }

    pub fn silent_hosts(&self, hosts: &BTreeMap<String, RosterEntry>, now: Moment) -> Vec<String> {
        hosts.iter().filter(|(_, host)| self.is_silent(host.heard, now)).map(|(id, _)| id.clone()).collect()
    }

    /// Also true where the host beats, and does not know of the attempt: its grant or its report went astray.
    pub fn has_lost(&self, holder: &Holder, now: Moment) -> bool {
        self.is_silent(self.attempts.get(&holder.fence).copied().unwrap_or(holder.since), now)
    }

    fn is_silent(&self, last_heard: Moment, now: Moment) -> bool {
        now.since(last_heard).min(now.since(self.since)) > self.timeout
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fleet::wire::Running;

    const TIMEOUT: Duration = Duration::from_secs(90);

    /// The first second at which the attempt is given up, with the link turning at `turns`.
    fn lost_at(connected: u64, turns: impl Iterator<Item = u64>, beats: &[(u64, u64)]) -> Option<u64> {
        let holder = Holder { host_id: "1".into(), host: "one".into(), fence: 7, since: Moment::at(0) };
        let mut hearing = PresenceTracker::begin(TIMEOUT, Moment::at(connected));
        turns.into_iter().find(|second| {
            hearing.turn(Moment::at(*second));
            for (_, fence) in beats.iter().filter(|(at, _)| at == second) {
                let jobs = vec![Running { address: "shop/1".into(), fence: *fence, state: String::new() }];
                hearing.hear(&HostHeartbeat { jobs, ..HostHeartbeat::default() }, Moment::at(*second));
            }
            hearing.has_lost(&holder, Moment::at(*second))
        })
    }

    #[test]
    fn an_attempt_is_lost_a_timeout_after_its_last_beat() {
        assert_eq!(lost_at(0, 0..999, &[(30, 7), (60, 7)]), Some(151));
        assert_eq!(lost_at(0, 0..999, &[(30, 6), (60, 6)]), Some(91));
    }

    #[test]
    fn an_outage_or_a_stall_of_the_link_starts_the_wait_again() {
        assert_eq!(lost_at(500, 500..999, &[]), Some(591));
        assert_eq!(lost_at(0, (0..10).chain(400..999), &[]), Some(491));
    }
}
