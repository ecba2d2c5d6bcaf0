//! Decides which hosts and attempts have fallen silent. This module does no I/O.
//!
//! Silence counts only while the link was connected and running, so that it could have received a heartbeat.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use crate::fleet::roster::RosterEntry;
use crate::fleet::wire::HostHeartbeat;
use crate::os::moment::Moment;
use crate::worker::model::remote_step::Holder;

/// The timing of heartbeats during one connection.
pub struct PresenceTracker {
    timeout: Duration,
    /// The time since which the link has been connected and running without a stall.
    pub since: Moment,
    last_round: Moment,
    /// When a heartbeat last listed each attempt, by fence.
    attempts: HashMap<u64, Moment>,
}

impl PresenceTracker {
    pub fn begin(timeout: Duration, now: Moment) -> PresenceTracker {
        PresenceTracker { timeout, since: now, last_round: now, attempts: HashMap::new() }
    }

    /// Notes a round of the link. After a long gap between rounds the wait starts over, because a stalled link receives
    /// nothing, and that is no host's fault.
    pub fn note_round(&mut self, now: Moment) {
        if now.since(std::mem::replace(&mut self.last_round, now)) > self.timeout.mul_f64(0.75) {
            self.since = now;
        }
        self.attempts.retain(|_, heard| now.since(*heard) <= 2 * self.timeout);
    }

    /// Notes the attempts that a heartbeat lists.
    pub fn note_heartbeat(&mut self, heartbeat: &HostHeartbeat, now: Moment) {
        self.attempts.extend(heartbeat.jobs.iter().map(|job| (job.fence, now)));
    }

    /// Returns the ids of the hosts that have sent no heartbeat for longer than the timeout.
    pub fn silent_hosts(&self, hosts: &BTreeMap<String, RosterEntry>, now: Moment) -> Vec<String> {
        hosts.iter().filter(|(_, host)| self.is_silent(host.heard, now)).map(|(id, _)| id.clone()).collect()
    }

    /// Whether no heartbeat has listed the holder's attempt for longer than the timeout. This also happens with a live
    /// host, if its grant or its report was lost on the way.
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
    use crate::fleet::wire::RunningJob;

    const TIMEOUT: Duration = Duration::from_secs(90);

    /// Returns the first second at which the attempt counts as lost. The link runs a round at each second of `rounds`,
    /// and each heartbeat is (second, fence).
    fn lost_at(connected: u64, rounds: impl Iterator<Item = u64>, heartbeats: &[(u64, u64)]) -> Option<u64> {
        let holder = Holder {
            host_id: "1".into(),
            host: "one".into(),
            generation: String::new(),
            is_proven: false,
            fence: 7,
            since: Moment::at(0),
        };
        let mut presence = PresenceTracker::begin(TIMEOUT, Moment::at(connected));
        rounds.into_iter().find(|second| {
            presence.note_round(Moment::at(*second));
            for (_, fence) in heartbeats.iter().filter(|(at, _)| at == second) {
                let jobs = vec![RunningJob {
                    address: "shop/1".into(),
                    fence: *fence,
                    state: String::new(),
                    wait: None,
                }];
                presence
                    .note_heartbeat(&HostHeartbeat { jobs, ..HostHeartbeat::default() }, Moment::at(*second));
            }
            presence.has_lost(&holder, Moment::at(*second))
        })
    }

    #[test]
    fn an_attempt_is_lost_a_timeout_after_its_last_heartbeat() {
        assert_eq!(lost_at(0, 0..999, &[(30, 7), (60, 7)]), Some(151));
        assert_eq!(lost_at(0, 0..999, &[(30, 6), (60, 6)]), Some(91));
    }

    #[test]
    fn an_outage_or_a_stall_of_the_link_starts_the_wait_again() {
        assert_eq!(lost_at(500, 500..999, &[]), Some(591));
        assert_eq!(lost_at(0, (0..10).chain(400..999), &[]), Some(491));
    }
}
