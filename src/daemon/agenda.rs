//! Which jobs are wanted, which run, and which wait for a time. Pure.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Instant;

use super::jobs::DaemonJob;

/// The other jobs have no such limit, so many dead agents cannot crowd out Boot.
const AGENTS_AT_ONCE: usize = 8;

#[derive(Default)]
pub struct Agenda {
    queue: VecDeque<DaemonJob>,
    queued: HashSet<DaemonJob>,
    running: HashSet<DaemonJob>,
    timers: HashMap<DaemonJob, Instant>,
}

impl Agenda {
    /// A job that is wanted while it runs will run once more.
    pub fn want(&mut self, job: DaemonJob) {
        self.timers.remove(&job);
        if self.queued.insert(job.clone()) {
            self.queue.push_back(job);
        }
    }

    pub fn want_at(&mut self, job: DaemonJob, time: Instant) {
        self.timers.entry(job).and_modify(|earliest| *earliest = time.min(*earliest)).or_insert(time);
    }

    pub fn is_running(&self, job: &DaemonJob) -> bool {
        self.running.contains(job)
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.values().min().copied()
    }

    pub fn want_those_due(&mut self, now: Instant) {
        let due: Vec<DaemonJob> =
            self.timers.iter().filter(|(_, time)| **time <= now).map(|(job, _)| job.clone()).collect();
        for job in due {
            self.want(job);
        }
    }

    /// The next job that may start, which counts as running from here on.
    pub fn start_next(&mut self) -> Option<DaemonJob> {
        let is_agent = |job: &DaemonJob| matches!(job, DaemonJob::Supervise(_));
        let has_room = self.running.iter().filter(|job| is_agent(job)).count() < AGENTS_AT_ONCE;
        let next =
            self.queue.iter().position(|job| (has_room || !is_agent(job)) && !self.running.contains(job))?;
        let job = self.queue.remove(next)?;
        self.queued.remove(&job);
        self.running.insert(job.clone());
        Some(job)
    }

    pub fn finish(&mut self, job: &DaemonJob) {
        self.running.remove(job);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_never_runs_beside_itself_and_no_wish_is_lost() {
        let mut agenda = Agenda::default();
        agenda.want(DaemonJob::Survey);
        assert_eq!(agenda.start_next(), Some(DaemonJob::Survey));
        agenda.want(DaemonJob::Survey);
        agenda.want(DaemonJob::Survey);
        assert_eq!(agenda.start_next(), None);
        agenda.finish(&DaemonJob::Survey);
        assert_eq!(agenda.start_next(), Some(DaemonJob::Survey));
        agenda.finish(&DaemonJob::Survey);
        assert_eq!(agenda.start_next(), None);
    }

    #[test]
    fn many_agents_do_not_hold_up_boot() {
        let mut agenda = Agenda::default();
        (0..50).for_each(|number| agenda.want(DaemonJob::Supervise(number.to_string())));
        agenda.want(DaemonJob::Boot);
        let started: Vec<DaemonJob> = std::iter::from_fn(|| agenda.start_next()).collect();
        assert_eq!((started.len(), started.last()), (AGENTS_AT_ONCE + 1, Some(&DaemonJob::Boot)));
    }
}
