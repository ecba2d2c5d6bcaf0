//! The one way to start an agent.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use serde_json::json;

use super::{crash_loop, launch_args, launcher, leftovers, program, resume};
use crate::address::{BOOT, session_of};
use crate::agent::model::assignment::{self, StepOutcome};
use crate::agent::model::definition::Definition;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::record::{EndCause, PendingLaunch, Phase, Record, Run, RunEnding, RunId};
use crate::agent::model::restarts::Restarts;
use crate::agent::rules::plan::RestartCounting;
use crate::os::process_list::MARK_VARIABLE;
use crate::os::tmux::TmuxError;
use crate::os::{Mode, clock, disk, environment};
use crate::town::config::RestartWhen;

const CLAIM_DEADLINE: Duration = Duration::from_secs(15);

pub enum StartOutcome {
    Running(Run),
    /// Recorded as a failed run.
    Failed(String),
    /// tmux hangs. That is not the agent's fault, so nothing is counted.
    Postponed(String),
}

pub fn new_run(
    locked: &LockedAgent,
    definition: &Definition,
    counting: RestartCounting,
    reason: &str,
) -> Result<StartOutcome> {
    locked.check_not_adopted()?;
    let before = locked.record()?;
    if let Some(run) = before.run() {
        return Ok(StartOutcome::Running(run.clone()));
    }
    clear_the_way(locked, definition, &before)?;
    if counting == RestartCounting::Counts {
        crash_loop::report_slow_loop(locked, &before)?;
    }

    let mut note = String::new();
    let mut outcome = launch(locked, definition, locked.context.mode(), &before, counting);
    if let Err(error) = &outcome
        && matches!(error.downcast_ref(), Some(TmuxError::Failed(_) | TmuxError::NoServer))
    {
        note = format!(", without tmux since {error}");
        outcome = launch(locked, definition, Mode::Degraded, &before, counting);
    }
    let started = settle(locked, definition, outcome, before, counting)?;
    if let StartOutcome::Running(run) = &started
        && locked.address != BOOT
    {
        let details = json!({ "pid": run.location.process.pid, "mode": run.location.mode });
        locked.context.store.record_with(
            "agent.started",
            Some(locked.address),
            &format!("{reason}{note}"),
            details,
        )?;
    }
    if counting == RestartCounting::Clears {
        crash_loop::lift_hold_alert(locked)?;
    }
    locked.tell_daemon();
    Ok(started)
}

/// The daemon sweeps up after a plain command later. Nothing may outlive an agent CLI into
/// its next run, and without a daemon there is no later.
fn clear_the_way(locked: &LockedAgent, definition: &Definition, before: &Record) -> Result<()> {
    let Some(last) = before.ending().and_then(|ending| ending.run.as_ref()) else { return Ok(()) };
    if definition.kind == AgentKind::Cli || !locked.context.in_daemon {
        leftovers::end_run(&locked.context.town, last, leftovers::GRACE)?;
    }
    if last.location.mode == Mode::Normal && locked.context.mode() == Mode::Degraded {
        let _ = locked.context.backend(Mode::Normal).close(&last.location);
    }
    Ok(())
}

fn launch(
    locked: &LockedAgent,
    definition: &Definition,
    mode: Mode,
    before: &Record,
    counting: RestartCounting,
) -> Result<()> {
    let launch = prepare(locked, definition, mode)?;
    let words = launcher::command(&locked.context.town, locked.address, &launch.id, launch.kept);
    let is_needed = locked.context.store.update(locked.address, |record: &mut Record| {
        // The launcher of a start that was cut short may have claimed just now.
        if record.run().is_some() {
            return Ok(false);
        }
        account(locked, record, definition, before, counting);
        record.phase = Phase::Launching(launch);
        Ok(true)
    })?;
    if is_needed {
        locked.context.backend(mode).start(&session_of(locked.address), &words, before.location())?;
        let is_claimed = || locked.record().is_ok_and(|record| record.run().is_some());
        ensure!(clock::wait_until(CLAIM_DEADLINE, is_claimed), "gt's launcher did not report back");
    }
    Ok(())
}

fn prepare(locked: &LockedAgent, definition: &Definition, mode: Mode) -> Result<PendingLaunch> {
    let town = &locked.context.town;
    let dir = &definition.dir;
    if definition.dir_is_ours {
        disk::make_folder(dir).with_context(|| format!("cannot make {}", dir.display()))?;
    }
    ensure!(dir.is_dir(), "its folder {} does not exist", dir.display());

    let id = RunId::new(town, locked.address);
    let path = environment::path_with_own_folder(definition.env.get("PATH").map(String::as_str));
    let mut env = default_variables(locked);
    env.extend(definition.env.clone());
    let mut command = definition.command.clone();
    if definition.driven().is_none() {
        resume::leave_any_conversation(locked)?;
    }
    if let Some(cli) = &definition.cli {
        let opening = launch_args::build(locked, definition, cli, mode, &path)?;
        command = opening.command;
        env.extend(opening.env);
    }
    let program = program::find_program(&command, dir, &path)?;
    let own = [
        ("PATH", path),
        ("GT_ROOT", town.root_text()),
        ("GT_ROLE", if locked.address == BOOT { "deacon/boot" } else { locked.address }.into()),
        ("GT_SESSION", session_of(locked.address)),
        (MARK_VARIABLE, id.as_str().into()),
    ];
    env.extend(own.map(|(name, value)| (name.into(), value)));
    // The daemon learns the status of its own children, but may not live to see it.
    let is_headless = mode == Mode::Degraded && definition.driven().is_some();
    let status_is_needed = is_headless || definition.restart != RestartWhen::Always;
    let kept = mode == Mode::Degraded && (status_is_needed || !locked.context.in_daemon);
    let launched_as = Some(Box::new(definition.launched_as()));
    Ok(PendingLaunch { id, mode, program, command, dir: dir.clone(), env, kept, is_headless, launched_as })
}

/// The variables that keep an agent's own tools away from the user's, unless its `env` sets them.
fn default_variables(locked: &LockedAgent) -> BTreeMap<String, String> {
    let mut env =
        BTreeMap::from(environment::AGENT_DEFAULTS.map(|(name, value)| (name.into(), value.into())));
    // A bare `tmux` would otherwise reach the user's own server, where adopted agents run.
    match locked.context.town.make_agent_tmux_folder(locked.address) {
        Ok(folder) => drop(env.insert("TMUX_TMPDIR".into(), folder.to_string_lossy().into())),
        Err(error) => tracing::warn!("{} has no tmux folder of its own: {error}", locked.address),
    }
    env
}

/// From `before`, so that a second attempt at one start is not counted again.
fn account(
    locked: &LockedAgent,
    record: &mut Record,
    definition: &Definition,
    before: &Record,
    counting: RestartCounting,
) {
    record.restarts = before.restarts.clone();
    match counting {
        RestartCounting::Counts => {
            record.restarts.count_one(&locked.context.config.settings.restart, clock::now())
        }
        RestartCounting::Clears => record.restarts = Restarts::default(),
        RestartCounting::Free => {}
    }
    record.request = None;
    record.launched_as = definition.fingerprint();
}

/// Withdraws the launch unless it has been claimed, in one write, so that a late launcher
/// finds nothing to claim.
fn settle(
    locked: &LockedAgent,
    definition: &Definition,
    outcome: Result<()>,
    before: Record,
    counting: RestartCounting,
) -> Result<StartOutcome> {
    let store = &locked.context.store;
    store.update(locked.address, |record: &mut Record| {
        if let Some(run) = record.run() {
            return Ok(StartOutcome::Running(run.clone()));
        }
        let Err(error) = outcome else { bail!("the record of {} changed under its lock", locked.address) };
        if matches!(error.downcast_ref(), Some(TmuxError::NoAnswer)) {
            *record = before;
            return Ok(StartOutcome::Postponed(error.to_string()));
        }
        let summary = format!("could not be launched: {error:#}");
        account(locked, record, definition, &before, counting);
        if locked.address != BOOT {
            store.record("agent.launch_failed", Some(locked.address), &summary)?;
        }
        assignment::conclude(locked.context, locked.address, StepOutcome::Crashed(summary.clone()))?;
        let ending = RunEnding {
            at: clock::now(),
            cause: EndCause::Failed,
            summary: summary.clone(),
            run: None,
            exit_error: None,
            keeps_failing_to_resume: false,
        };
        record.phase = Phase::Ended(ending);
        Ok(StartOutcome::Failed(summary))
    })
}
