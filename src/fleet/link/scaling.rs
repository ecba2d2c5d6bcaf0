//! Handles jobs that no host takes: starts an ephemeral host for them, or raises an alert when no host can take them.

use std::collections::BTreeSet;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;

use crate::agent::model::restarts;
use crate::context::Context;
use crate::fleet::roster::Roster;
use crate::fleet::wire::{HostHeartbeat, NO_FREE_SLOT, Queue};
use crate::os::exec;
use crate::os::moment::Moment;
use crate::town::config::fleet::{EphemeralSettings, FleetSettings};
use crate::town::pause::PauseScope;
use crate::worker::model::remote_step::StepHistory;
use crate::{notify, text};

/// The condition of the alert that says that no host can take some jobs.
pub const STARVED: &str = "fleet-starved";
/// The condition of the alert that says that an ephemeral host cannot be started.
pub const START_FAILS: &str = "fleet-start";
/// The time within which a host with a free slot takes a job.
const TAKEN_WITHIN: Duration = Duration::from_secs(2);
/// How many starts in a row may bring no host before the cooldown doubles with each further one.
const STARTS_BEFORE_BACK_OFF: u32 = 3;
const MAX_DOUBLINGS: u32 = 5;
/// The number of hosts that do other jobs well, and on which a step must fail, before the step is taken for the cause.
const PROVEN_HOSTS_BEFORE_FAILURE: usize = 2;
/// The number of hosts on which a step may fail before no more are started for it.
const FAILURES_BEFORE_NO_START: usize = 3;

/// A queued job that no host has taken yet.
pub struct WaitingJob<'a> {
    pub queue: Queue,
    /// How long the job has waited, counting only the time in which the link was connected and running.
    pub waited: Duration,
    pub history: &'a StepHistory,
}

impl WaitingJob<'_> {
    /// Whether `host` is of the right kind for the job, and has not failed it.
    fn may_go_to(&self, host: &HostHeartbeat) -> bool {
        (host.ephemeral || !self.queue.is_heavy) && self.history.fault_of(&host.generation).is_none()
    }

    /// Why the job's worker must fail, if hosts that do other jobs well have failed this one, and no other is left to try it.
    pub fn why_hopeless(&self, roster: &Roster) -> Option<String> {
        let failed_on = &self.history.failed_on;
        let proven = failed_on.iter().filter(|host| host.was_proven).count();
        let last = failed_on.last().filter(|_| proven >= PROVEN_HOSTS_BEFORE_FAILURE)?;
        let has_other_host = roster.hosts.values().any(|host| self.may_go_to(&host.beat));
        (!has_other_host)
            .then(|| format!("its step has failed on {} hosts; last, {}", failed_on.len(), last.summary))
    }
}

/// The starter of ephemeral hosts.
#[derive(Default)]
pub struct HostStarter {
    /// The thread of the start command, while that runs.
    start: Option<JoinHandle<Result<(), String>>>,
    /// Whether an ephemeral host has joined since the last round.
    has_arrival: bool,
}

/// Returns why an ephemeral host is needed, or `None` if none is.
fn reason_to_start(threshold: u32, waiting: &[WaitingJob], hosts: &[&HostHeartbeat]) -> Option<String> {
    let is_unserved = |job: &&WaitingJob| {
        // Only a standing host counts as capacity for a light job, and only an ephemeral host can take a heavy one.
        let serves = |host: &&HostHeartbeat| {
            host.ephemeral == job.queue.is_heavy && host.takes.contains(&job.queue.rig) && job.may_go_to(host)
        };
        job.waited >= TAKEN_WITHIN
            && job.history.failed_on.len() < FAILURES_BEFORE_NO_START
            && !hosts.iter().any(serves)
    };
    let (heavy, light): (Vec<_>, Vec<_>) =
        waiting.iter().filter(is_unserved).partition(|job| job.queue.is_heavy);
    match (heavy.len(), light.len()) {
        (0, light) if light <= threshold as usize => None,
        (0, light) => Some(format!("no standing slot is free for {}", text::count(light, "queued job"))),
        (heavy, _) => Some(format!("no ephemeral slot is free for {}", text::count(heavy, "heavy job"))),
    }
}

fn wait_between_starts(cooldown: Duration, fruitless: u32) -> Duration {
    restarts::doubled(cooldown, fruitless.saturating_sub(STARTS_BEFORE_BACK_OFF).min(MAX_DOUBLINGS))
}

impl HostStarter {
    /// Notes that an ephemeral host has joined. It is taken for the one that was started first.
    pub fn note_arrival(&mut self, roster: &mut Roster) {
        self.has_arrival = true;
        roster.pending_starts.drain(..roster.pending_starts.len().min(1));
    }

    /// Starts an ephemeral host if one is needed and the limits allow it. Also records the result of the previous
    /// start.
    pub fn start_if_needed(
        &mut self,
        context: &Context,
        fleet: &FleetSettings,
        roster: &mut Roster,
        waiting: &[WaitingJob],
        now: Moment,
    ) -> Result<()> {
        // A job that was given back, as for a usage limit, is likely to come back from a new host too.
        if std::mem::take(&mut self.has_arrival) && waiting.iter().all(|job| job.history.wait.is_none()) {
            roster.fruitless_starts = 0;
        }
        if let Some(start) = self.start.take_if(|start| start.is_finished()) {
            let outcome = start.join().unwrap_or(Err("could not be run".into()));
            if outcome.is_err() {
                roster.pending_starts.pop();
            }
            note_outcome(context, outcome)?;
        }
        let Some(settings) = fleet.ephemeral.as_ref().filter(|_| self.start.is_none()) else { return Ok(()) };
        roster.pending_starts.retain(|started| now.since(*started) < settings.join_timeout);
        let hosts = Vec::from_iter(roster.hosts.values().map(|host| &host.beat));
        let Some(reason) = reason_to_start(settings.threshold, waiting, &hosts) else { return Ok(()) };
        let wait = wait_between_starts(settings.cooldown, roster.fruitless_starts);
        let is_cooling = roster.last_start.is_some_and(|last| now.since(last) < wait);
        let is_full = hosts.iter().filter(|host| host.ephemeral).count() + roster.pending_starts.len()
            >= settings.max_hosts();
        if is_cooling || is_full || context.town.is_paused(PauseScope::Town) {
            return Ok(());
        }
        roster.last_start = Some(now);
        roster.pending_starts.push(now);
        roster.fruitless_starts = roster.fruitless_starts.saturating_add(1);
        // The roster is written first, so that a link that dies here does not start another host as soon as it is back.
        roster.write(&context.store, now)?;
        context.store.record("fleet.host_requested", None, &reason)?;
        self.start = Some(start(context, fleet, settings, &reason));
        Ok(())
    }
}

fn start(
    context: &Context,
    fleet: &FleetSettings,
    settings: &EphemeralSettings,
    reason: &str,
) -> JoinHandle<Result<(), String>> {
    let mut command = exec::command(&settings.command.0);
    let limit = settings.timeout;
    let wake_pipe = context.town.fleet_pipe();
    command.current_dir(context.town.root()).env("GT_FLEET_URL", fleet.url.to_string());
    command.env("GT_FLEET_NAME", fleet.name()).env("GT_FLEET_REASON", reason);
    std::thread::spawn(move || {
        let outcome = exec::run_checked(command, b"", limit);
        wake_pipe.wake();
        outcome
    })
}

fn note_outcome(context: &Context, outcome: Result<(), String>) -> Result<()> {
    let why = outcome.err().map(|why| format!("fleet.ephemeral.command {why}"));
    why.as_ref().map_or(Ok(()), |why| context.store.record("fleet.start_failed", None, why))?;
    let advice = why
        .map(|why| format!("{why}\nThe jobs stay queued, and gt runs the command again after the cooldown."));
    notify::track(
        context,
        START_FAILS,
        advice.map(|advice| ("an ephemeral host cannot be started".into(), advice)),
    )
}

/// Raises or resolves the alert for queued jobs that no host is able to take. A job that only waits for a free slot
/// does not count.
pub fn alert_on_starved_jobs(
    context: &Context,
    fleet: &FleetSettings,
    roster: &Roster,
    waiting: &[WaitingJob],
) -> Result<()> {
    let hosts = || roster.hosts.values().map(|host| &host.beat);
    let is_served = |job: &WaitingJob| {
        let queue = &job.queue;
        let is_able = |host: &HostHeartbeat| {
            host.takes.contains(&queue.rig)
                || host.declines.get(&queue.rig).is_some_and(|why| why == NO_FREE_SLOT)
        };
        hosts().any(|host| job.may_go_to(host) && is_able(host))
    };
    let unserved = Vec::from_iter(waiting.iter().filter(|job| !is_served(job)));
    if unserved.is_empty() {
        return notify::resolve(context, STARVED);
    }
    if unserved.iter().all(|job| job.waited <= 2 * fleet.host_timeout())
        || context.town.is_paused(PauseScope::Town)
    {
        return Ok(());
    }
    let rigs = BTreeSet::from_iter(unserved.iter().map(|job| job.queue.rig.as_str()));
    let reason_of_host = |host: &HostHeartbeat| {
        Some(format!("\n{}: {}", host.name, rigs.iter().find_map(|rig| host.declines.get(*rig))?))
    };
    let mut advice = format!(
        "{} no host.",
        text::count(unserved.len(), "queued job") + if unserved.len() == 1 { " has" } else { " have" }
    );
    if unserved.iter().any(|job| job.queue.is_heavy) {
        advice += " Only an ephemeral host can take a heavy job.";
    }
    advice.extend(hosts().filter_map(reason_of_host).take(10));
    let faults =
        BTreeSet::from_iter(unserved.iter().flat_map(|job| &job.history.failed_on).map(|it| &it.summary));
    if !faults.is_empty() {
        advice += "\nA host is not given a step that it has failed, until you restart it or edit its \
                   town.toml. After three such hosts, no ephemeral one is started for the step. \
                   `gt worker cancel` and `retry` clear that record.";
        advice.extend(faults.iter().take(10).map(|summary| format!("\n{summary}")));
    }
    if !roster.pending_starts.is_empty() {
        advice += &format!(
            "\nStarted, and not joined yet: {}.",
            text::count(roster.pending_starts.len(), "ephemeral host")
        );
    }
    advice += "\n`gt fleet status` lists the hosts, and `gt fleet join` adds one.";
    let title = format!("no host can take the jobs of {}", Vec::from_iter(rigs).join(", "));
    notify::track(context, STARVED, Some((title, advice)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fleet::roster::RosterEntry;
    use crate::worker::model::remote_step::FailedHost;

    fn starts(threshold: u32, heavy: &[bool], free_and_ephemeral: &[(bool, bool)]) -> bool {
        let history = StepHistory::default();
        let job = |is_heavy: &bool| WaitingJob {
            history: &history,
            queue: Queue { rig: "shop".into(), is_heavy: *is_heavy },
            waited: TAKEN_WITHIN,
        };
        let host = |(is_free, ephemeral): &(bool, bool)| HostHeartbeat {
            ephemeral: *ephemeral,
            takes: BTreeSet::from([if *is_free { "shop" } else { "other" }.into()]),
            ..HostHeartbeat::default()
        };
        let hosts = Vec::from_iter(free_and_ephemeral.iter().map(host));
        reason_to_start(threshold, &Vec::from_iter(heavy.iter().map(job)), &Vec::from_iter(&hosts)).is_some()
    }

    #[test]
    fn a_host_is_started_past_the_threshold_with_no_standing_slot() {
        assert!(!starts(2, &[false; 2], &[]));
        assert!(starts(2, &[false; 3], &[(false, false)]));
        assert!(!starts(2, &[false; 3], &[(true, false)]));
        assert!(starts(2, &[false; 3], &[(true, true)]));
    }

    #[test]
    fn a_heavy_job_starts_a_host_even_if_standing_hosts_are_free() {
        assert!(starts(9, &[true], &[(true, false), (false, true)]));
        assert!(!starts(9, &[true], &[(true, true)]));
    }

    #[test]
    fn a_job_is_hopeless_only_when_two_proven_hosts_have_failed_it_and_no_other_is_left() {
        let is_hopeless = |failed: &str, present: &str| {
            let fault = |name: char| FailedHost {
                host_id: name.into(),
                generation: name.into(),
                was_proven: name.is_uppercase(),
                summary: String::new(),
            };
            let history =
                StepHistory { failed_on: failed.chars().map(fault).collect(), ..StepHistory::default() };
            let entry = |name: char| {
                let beat = HostHeartbeat { generation: name.into(), ..HostHeartbeat::default() };
                (name.into(), RosterEntry { beat, heard: Moment::at(0) })
            };
            let roster = Roster { hosts: present.chars().map(entry).collect(), ..Roster::default() };
            let queue = Queue { rig: "shop".into(), is_heavy: false };
            WaitingJob { queue, waited: Duration::ZERO, history: &history }.why_hopeless(&roster).is_some()
        };
        assert_eq!([is_hopeless("AB", "AB"), is_hopeless("AbC", "")], [true; 2]);
        assert_eq!([is_hopeless("Abc", "Abc"), is_hopeless("AB", "ABc"), is_hopeless("", "")], [false; 3]);
    }

    #[test]
    fn starts_that_bring_no_host_grow_rarer() {
        let waits = [0, 3, 4, 5, 99]
            .map(|fruitless| wait_between_starts(Duration::from_secs(1), fruitless).as_secs());
        assert_eq!(waits, [1, 1, 2, 4, 32]);
    }
}
