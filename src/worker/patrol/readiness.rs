//! Whether a rig can take on another issue. Without this check, one fault of the set-up would fail every issue in turn.

use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::rig_workers::RigWorkers;
use crate::os::clock;
use crate::rig::ci::HIDDEN_CHECKS_REMEDY;
use crate::rig::fault::Fault;
use crate::rig::pull_checks;
use crate::store::workers::{Worker, WorkerStatus};
use crate::text;
use crate::worker::git::signing;
use crate::worker::model::job::Job;
use crate::worker::step::requirements;

/// Claims pause when this many workers in a row have failed for the same reason.
const FAILURES_BEFORE_PAUSE: usize = 3;
const PAUSE_AFTER_FAILURES: Duration = Duration::from_secs(3600);
/// Claims pause when this many more workers than `max_workers` wait for checks that do not start. CI itself is then the
/// likely cause.
const PARKED_BEFORE_PAUSE: usize = 3;

/// Fails with the reason if a worker that was claimed now could not work.
pub fn check(workers: &RigWorkers, jobs: &[Job]) -> Result<()> {
    let RigWorkers { context, rig, github, base, .. } = workers;
    check_no_repeated_failure(jobs)?;
    let parked = jobs.iter().filter(|job| job.work.in_status.is_parked).count();
    ensure!(
        parked < rig.settings.max_workers() + PARKED_BEFORE_PAUSE,
        "{} wait for checks that do not run; `gt worker list` says why",
        text::count(parked, "worker")
    );
    requirements::check_free_resources(&context.town, *rig)?;
    let clone = workers.open_clone()?;
    // A fleet's hosts check their own programs.
    if !context.config.runs_workers_on_hosts(&context.town) {
        requirements::check_programs(context, *rig, &clone.git.dir)?;
    }
    let required =
        rig.required_checks(workers.rig_status.guard.required_checks.clone(), &github.branch(base)?);
    if let Some(check) = github.polling(|| pull_checks::hidden_from_token(github, base, &required))?.first() {
        bail!(
            "the token cannot see the required check {check}. {}",
            HIDDEN_CHECKS_REMEDY.trim_end_matches('.')
        );
    }
    signing::check(&clone.git)?;
    clone.fetch(base)
}

/// The fault of the set-up that one of the workers is waiting on, if there is one.
pub fn fault_among(jobs: &[Job]) -> Option<Fault> {
    jobs.iter().find_map(|job| {
        let trouble = job.work.in_status.trouble.as_ref().filter(|it| !it.fault.is_outage())?;
        Some(Fault::Setup(format!("{}. {} waits for that, and keeps its work", trouble.fault, job.name())))
    })
}

/// Fails for a while after several workers in a row have failed for the same reason, such as a broken login.
fn check_no_repeated_failure(jobs: &[Job]) -> Result<()> {
    let has_ended = |job: &&Job| job.worker.status.is_final() && !job.work.in_status.is_returned;
    let mut ended = Vec::from_iter(jobs.iter().filter(has_ended).map(|job| &job.worker));
    ended.sort_by_key(|worker| std::cmp::Reverse(worker.since.wall));
    let Some(latest @ [last, ..]) = ended.get(..FAILURES_BEFORE_PAUSE) else { return Ok(()) };
    let has_same_failure =
        |worker: &&Worker| worker.status == WorkerStatus::Failed && worker.reason == last.reason;
    ensure!(
        !latest.iter().all(has_same_failure) || clock::now().since(last.since) >= PAUSE_AFTER_FAILURES,
        "its last {FAILURES_BEFORE_PAUSE} workers failed for the same reason ({}); it claims nothing for {}, \
         or until you retry or cancel one of them",
        last.reason.as_deref().unwrap_or_default(),
        text::duration_text(PAUSE_AFTER_FAILURES)
    );
    Ok(())
}
