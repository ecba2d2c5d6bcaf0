//! The daemon's schedule of jobs. This module does no I/O.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Instant;

use super::jobs::DaemonJob;

/// The most `Supervise` jobs that run at once. Other jobs have no limit, so many dead agents cannot crowd out Boot.
const AGENTS_AT_ONCE: usize = 8;

/// The jobs that are queued, running, or waiting for a time.
#[derive(Default)]
pub struct Agenda {
    queue: VecDeque<DaemonJob>,
    /// The same jobs as in `queue`, for quick lookup.
    queued: HashSet<DaemonJob>,
    running: HashSet<DaemonJob>,
    /// When each waiting job is to be queued.
    timers: HashMap<DaemonJob, Instant>,
}

impl Agenda {
    /// Queues `job` unless it is queued already, and cancels its timer. A job that is running now will run once more.
    pub fn enqueue(&mut self, job: DaemonJob) {
        self.timers.remove(&job);
        if self.queued.insert(job.clone()) {
            self.queue.push_back(job);
        }
    }

    /// Sets a timer to queue `job` at `time`, unless it has an earlier one.
    pub fn schedule_at(&mut self, job: DaemonJob, time: Instant) {
        self.timers.entry(job).and_modify(|earliest| *earliest = time.min(*earliest)).or_insert(time);
    }

    pub fn is_running(&self, job: &DaemonJob) -> bool {
        self.running.contains(job)
    }

    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.values().min().copied()
    }

    /// Queues every job whose timer has expired.
    pub fn enqueue_due(&mut self, now: Instant) {
        let due: Vec<DaemonJob> =
            self.timers.iter().filter(|(_, time)| **time <= now).map(|(job, _)| job.clone()).collect();
        for job in due {
            self.enqueue(job);
        }
    }

    /// Takes the next job that may start, and counts it as running until `finish` is called.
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
    fn a_job_never_runs_twice_at_once_and_no_request_is_lost() {
        let mut agenda = Agenda::default();
        agenda.enqueue(DaemonJob::Survey);
        assert_eq!(agenda.start_next(), Some(DaemonJob::Survey));
        agenda.enqueue(DaemonJob::Survey);
        agenda.enqueue(DaemonJob::Survey);
        assert_eq!(agenda.start_next(), None);
        agenda.finish(&DaemonJob::Survey);
        assert_eq!(agenda.start_next(), Some(DaemonJob::Survey));
        agenda.finish(&DaemonJob::Survey);
        assert_eq!(agenda.start_next(), None);
    }

    #[test]
    fn many_agents_do_not_hold_up_boot() {
        let mut agenda = Agenda::default();
        (0..50).for_each(|number| agenda.enqueue(DaemonJob::Supervise(number.to_string())));
        agenda.enqueue(DaemonJob::Boot);
        let started: Vec<DaemonJob> = std::iter::from_fn(|| agenda.start_next()).collect();
        assert_eq!((started.len(), started.last()), (AGENTS_AT_ONCE + 1, Some(&DaemonJob::Boot)));
    }
}
