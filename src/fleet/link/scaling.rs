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

/// A queued job that no host has taken yet.
pub struct WaitingJob {
    pub queue: Queue,
    /// How long the job has waited, counting only the time in which the link was connected and running.
    pub waited: Duration,
}

/// The starter of ephemeral hosts. It holds the thread of the start command while that command runs.
#[derive(Default)]
pub struct HostStarter(Option<JoinHandle<Result<(), String>>>);

fn may_take_from(host: &HostHeartbeat, queue: &Queue) -> bool {
    host.ephemeral || !queue.is_heavy
}

/// Returns why an ephemeral host is needed, or `None` if none is.
fn reason_to_start(threshold: u32, waiting: &[WaitingJob], hosts: &[&HostHeartbeat]) -> Option<String> {
    let is_unserved = |job: &&WaitingJob| {
        // Only a standing host counts as capacity for a light job, and only an ephemeral host can take a heavy one.
        let serves = |host: &&HostHeartbeat| {
            host.ephemeral == job.queue.is_heavy && host.takes.contains(&job.queue.rig)
        };
        job.waited >= TAKEN_WITHIN && !hosts.iter().any(serves)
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
        if let Some(start) = self.0.take_if(|start| start.is_finished()) {
            note_outcome(context, start.join().unwrap_or(Err("could not be run".into())))?;
        }
        let Some(settings) = fleet.ephemeral.as_ref().filter(|_| self.0.is_none()) else { return Ok(()) };
        let hosts = Vec::from_iter(roster.hosts.values().map(|host| &host.beat));
        let Some(reason) = reason_to_start(settings.threshold, waiting, &hosts) else { return Ok(()) };
        let wait = wait_between_starts(settings.cooldown, roster.fruitless_starts);
        let is_cooling = roster.last_start.is_some_and(|last| now.since(last) < wait);
        let is_full = hosts.iter().filter(|host| host.ephemeral).count() >= settings.max_hosts();
        if is_cooling || is_full || context.town.is_paused(PauseScope::Town) {
            return Ok(());
        }
        roster.last_start = Some(now);
        roster.fruitless_starts = roster.fruitless_starts.saturating_add(1);
        // The roster is written first, so that a link that dies here does not start another host as soon as it is back.
        roster.write(&context.store, now)?;
        context.store.record("fleet.host_requested", None, &reason)?;
        self.0 = Some(start(context, fleet, settings, &reason));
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
    let is_served = |queue: &Queue| {
        let is_able = |host: &HostHeartbeat| {
            host.takes.contains(&queue.rig)
                || host.declines.get(&queue.rig).is_some_and(|why| why == NO_FREE_SLOT)
        };
        hosts().any(|host| may_take_from(host, queue) && is_able(host))
    };
    let unserved = Vec::from_iter(waiting.iter().filter(|job| !is_served(&job.queue)));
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
    advice += "\n`gt fleet status` lists the hosts, and `gt fleet join` adds one.";
    let title = format!("no host can take the jobs of {}", Vec::from_iter(rigs).join(", "));
    notify::track(context, STARVED, Some((title, advice)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn starts(threshold: u32, heavy: &[bool], free_and_ephemeral: &[(bool, bool)]) -> bool {
        let job = |is_heavy: &bool| WaitingJob {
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
    fn starts_that_bring_no_host_grow_rarer() {
        let waits = [0, 3, 4, 5, 99]
            .map(|fruitless| wait_between_starts(Duration::from_secs(1), fruitless).as_secs());
        assert_eq!(waits, [1, 1, 2, 4, 32]);
    }
}
