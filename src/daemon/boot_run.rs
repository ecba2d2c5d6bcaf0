//! The daemon's side of Boot: it starts Boot, waits for it to end, and does Boot's job when Boot keeps failing.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;

use crate::address::BOOT;
use crate::agent::lifecycle::start::{self, StartOutcome};
use crate::agent::lifecycle::{ending, leftovers};
use crate::agent::model::definition::Definition;
use crate::agent::model::lock::{self, LockedAgent};
use crate::agent::model::record::{Record, Run, is_alive};
use crate::agent::rules::plan::RestartCounting;
use crate::boot;
use crate::boot::marker::{self, BootMarker};
use crate::boot::status::BootStatus;
use crate::context::Context;
use crate::os::{clock, exit_watch};
use crate::{notify, text};

/// After this many failed Boots in a row, the daemon does Boot's job itself.
const FAILURES_BEFORE_FALLBACK: u32 = 2;
/// How long a stopping daemon waits for Boot: enough for Boot to finish a restart that it has begun.
const GRACE_AT_SHUTDOWN: Duration = Duration::from_secs(5);
const NOTICE_SHUTDOWN_WITHIN: Duration = Duration::from_millis(250);

/// How one tick's Boot went.
enum BootRunOutcome {
    /// No Boot was started, because another one is running or the start was postponed.
    Skipped,
    /// Boot finished its triage.
    Triaged,
    Failed {
        why: String,
        last_lines: Vec<String>,
    },
}

/// Runs one tick's Boot, and does its job if it keeps failing. Takes the number of Boots that have failed in a row, and
/// returns the new number.
pub fn run(context: &Context, failures: u32, stopping: &AtomicBool) -> u32 {
    let outcome = spawn_and_wait(context, stopping).unwrap_or_else(|error| BootRunOutcome::Failed {
        why: format!("could not be run: {error:#}"),
        last_lines: Vec::new(),
    });
    let (failures, handled) = match outcome {
        BootRunOutcome::Skipped => (failures, Ok(())),
        BootRunOutcome::Triaged => (0, notify::resolve(context, "boot-fails")),
        BootRunOutcome::Failed { .. } if stopping.load(Ordering::Relaxed) => (failures, Ok(())),
        BootRunOutcome::Failed { why, last_lines } => {
            let failures = failures.saturating_add(1);
            (failures, fall_back(context, failures, &format!("Boot {why}"), &last_lines))
        }
    };
    if let Err(error) = handled {
        tracing::error!("cannot handle Boot's result: {error:#}");
    }
    failures
}

/// Records Boot's failure. After `FAILURES_BEFORE_FALLBACK` in a row, also does Boot's job and raises an alert.
fn fall_back(context: &Context, failures: u32, why: &str, last_lines: &[String]) -> Result<()> {
    if failures <= FAILURES_BEFORE_FALLBACK {
        context.store.record_with("boot.failed", Some(BOOT), why, json!({ "last_lines": last_lines }))?;
    } else {
        tracing::warn!("{why}");
    }
    if failures < FAILURES_BEFORE_FALLBACK {
        return Ok(());
    }
    boot::stand_in(context)?;
    let advice = format!(
        "{why}.\nUntil Boot works, the daemon judges the Deacon by its heartbeat alone. Try `gt boot triage`."
    );
    notify::track(context, "boot-fails", Some(("Boot keeps failing".into(), advice)))
}

fn spawn_and_wait(context: &Context, stopping: &AtomicBool) -> Result<BootRunOutcome> {
    let locked = lock::acquire(context, BOOT)?;
    // A running Boot that an earlier daemon started counts as this tick's Boot.
    if let Some(run) = locked.living_run()? {
        return wait_for_boot(&locked, &run, stopping);
    }
    match launch(&locked, &Definition::boot(&context.town), "a tick")? {
        StartOutcome::Running(run) => wait_for_boot(&locked, &run, stopping),
        StartOutcome::Failed(why) => Ok(BootRunOutcome::Failed { why, last_lines: Vec::new() }),
        // This is not counted as a failure. A hung tmux has an alert of its own, and hides the Deacon from the daemon
        // too.
        StartOutcome::Postponed(why) => {
            tracing::warn!("Boot is skipped in this tick: {why}");
            Ok(BootRunOutcome::Skipped)
        }
    }
}

/// Starts a Boot outside the daemon's ticks, and does not wait for it. The next start cleans up after it. `runtime` names
/// an agent CLI for it to ask in place of the configured model.
pub fn spawn(context: &Context, runtime: Option<&str>) -> Result<StartOutcome> {
    let mut boot = Definition::boot(&context.town);
    boot.command.extend(runtime.map(|name| format!("--agent={name}")));
    match lock::try_acquire(context, BOOT, Duration::ZERO)? {
        Some(locked) if locked.living_run()?.is_none() => launch(&locked, &boot, "it was asked for"),
        Some(_) | None => Ok(StartOutcome::Postponed("another Boot is running".into())),
    }
}

/// Cleans up after the last Boot, which must have ended, and starts one unless another has the marker.
fn launch(locked: &LockedAgent, boot: &Definition, reason: &str) -> Result<StartOutcome> {
    if let Some(run) = locked.record()?.run() {
        clean_up(locked, run)?;
    }
    match marker::other_boot(locked.context) {
        Some(other) => Ok(StartOutcome::Postponed(other)),
        None => start::new_run(locked, boot, RestartCounting::Free, reason),
    }
}

/// Waits for Boot to exit, kills it if it is late, and reads its result.
fn wait_for_boot(locked: &LockedAgent, run: &Run, stopping: &AtomicBool) -> Result<BootRunOutcome> {
    let context = locked.context;
    let pid = run.location.process.pid;
    // Boot must not outlast its marker, or the next Boot would run beside it.
    let limit = context.config.settings.boot.timeout.min(context.config.settings.boot.marker_ttl);
    let mut deadline = Instant::now() + clock::now().remaining(run.started, limit).unwrap_or_default();
    while Instant::now() < deadline && !exit_watch::exits_within(run.location.process, NOTICE_SHUTDOWN_WITHIN)
    {
        if stopping.load(Ordering::Relaxed) {
            deadline = deadline.min(Instant::now() + GRACE_AT_SHUTDOWN);
        }
    }
    let is_late = is_alive(context, run);
    if is_late {
        leftovers::end_run(&context.town, run, Duration::ZERO)?;
    }
    let outcome = match BootStatus::read(&context.town).filter(|status| status.pid == pid) {
        Some(status) if !status.has_failed() => {
            tracing::info!("Boot: {} ({})", status.last_action, text::one_line(&status.reason));
            BootRunOutcome::Triaged
        }
        Some(status) => BootRunOutcome::Failed {
            why: format!("failed: {}", status.reason),
            last_lines: ending::last_lines(locked, run),
        },
        None => {
            let ran = text::duration_text(clock::now().since(run.started).min(limit));
            let (exit, last_lines) = ending::exit_and_last_lines(locked, run);
            let why = if is_late {
                format!("was killed, not having finished within {ran}")
            } else {
                exit.to_string()
            };
            let _ = BootStatus::failed(pid, run.started.wall, context.mode(), format!("Boot {why}"))
                .write(&context.town);
            BootRunOutcome::Failed { why, last_lines }
        }
    };
    clean_up(locked, run)?;
    Ok(outcome)
}

/// Removes an ended Boot's marker, session and record. With the record gone, the next sweep ends whatever that Boot
/// left running.
fn clean_up(locked: &LockedAgent, run: &Run) -> Result<()> {
    drop(BootMarker::left_by(&locked.context.town, run.location.process));
    if let Err(error) = locked.context.backend(run.location.mode).close(&run.location) {
        tracing::warn!("cannot close Boot's session: {error:#}");
    }
    locked.context.store.delete::<Record>(BOOT)
}
