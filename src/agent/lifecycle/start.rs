//! The one way to start an agent.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use serde_json::json;

use super::{crash_loop, launch_args, launcher, leftovers, program, resume};
use crate::address::{BOOT, session_of};
use crate::agent::model::assignment::{self, Outcome};
use crate::agent::model::definition::Definition;
use crate::agent::model::launched_as::Kind;
use crate::agent::model::lock::Held;
use crate::agent::model::record::{Cause, Ending, Launch, Phase, Record, Run, RunId};
use crate::agent::model::restarts::Restarts;
use crate::agent::rules::plan::Tally;
use crate::os::process_list::MARK_VARIABLE;
use crate::os::tmux::TmuxError;
use crate::os::{Mode, clock, disk, environment};
use crate::town::config::RestartWhen;

const CLAIM_DEADLINE: Duration = Duration::from_secs(15);

pub enum Started {
    Running(Run),
    /// Recorded as a failed run.
    Failed(String),
    /// tmux hangs. That is not the agent's fault, so nothing is counted.
    Postponed(String),
}

pub fn new_run(held: &Held, definition: &Definition, tally: Tally, reason: &str) -> Result<Started> {
    held.check_not_adopted()?;
    let before = held.record()?;
    if let Some(run) = before.run() {
        return Ok(Started::Running(run.clone()));
    }
    clear_the_way(held, definition, &before)?;
    if tally == Tally::Counts {
        crash_loop::report_slow_loop(held, &before)?;
    }

    let mut note = String::new();
    let mut outcome = launch(held, definition, held.context.mode(), &before, tally);
    if let Err(error) = &outcome
        && matches!(error.downcast_ref(), Some(TmuxError::Failed(_) | TmuxError::NoServer))
    {
        note = format!(", without tmux since {error}");
        outcome = launch(held, definition, Mode::Degraded, &before, tally);
    }
    let started = settle(held, definition, outcome, before, tally)?;
    if let Started::Running(run) = &started
        && held.address != BOOT
    {
        let details = json!({ "pid": run.seat.process.pid, "mode": run.seat.mode });
        held.context.store.record_with(
            "agent.started",
            Some(held.address),
            &format!("{reason}{note}"),
            details,
        )?;
    }
    if tally == Tally::Clears {
        crash_loop::lift_hold_alert(held)?;
    }
    held.tell_daemon();
    Ok(started)
}

/// The daemon sweeps up after a plain command later. Nothing may outlive an agent CLI into
/// its next run, and without a daemon there is no later.
fn clear_the_way(held: &Held, definition: &Definition, before: &Record) -> Result<()> {
    let Some(last) = before.ending().and_then(|ending| ending.run.as_ref()) else { return Ok(()) };
    if definition.kind == Kind::Cli || !held.context.in_daemon {
        leftovers::end_run(&held.context.town, last, leftovers::GRACE)?;
    }
    if last.seat.mode == Mode::Normal && held.context.mode() == Mode::Degraded {
        let _ = held.context.host(Mode::Normal).close(&last.seat);
    }
    Ok(())
}

fn launch(held: &Held, definition: &Definition, mode: Mode, before: &Record, tally: Tally) -> Result<()> {
    let launch = prepare(held, definition, mode)?;
    let words = launcher::command(&held.context.town, held.address, &launch.id, launch.kept);
    let is_needed = held.context.store.update(held.address, |record: &mut Record| {
        // The launcher of a start that was cut short may have claimed just now.
        if record.run().is_some() {
            return Ok(false);
        }
        account(held, record, definition, before, tally);
        record.phase = Phase::Launching(launch);
        Ok(true)
    })?;
    if is_needed {
        held.context.host(mode).start(&session_of(held.address), &words, before.seat())?;
        let is_claimed = || held.record().is_ok_and(|record| record.run().is_some());
        ensure!(clock::wait_until(CLAIM_DEADLINE, is_claimed), "gt's launcher did not report back");
    }
    Ok(())
}

fn prepare(held: &Held, definition: &Definition, mode: Mode) -> Result<Launch> {
    let (town, dir) = (&held.context.town, &definition.dir);
    if definition.dir_is_ours {
        disk::make_folder(dir).with_context(|| format!("cannot make {}", dir.display()))?;
    }
    ensure!(dir.is_dir(), "its folder {} does not exist", dir.display());

    let id = RunId::new(town, held.address);
    let path = environment::path_with_own_folder(definition.env.get("PATH").map(String::as_str));
    let mut env = default_variables(held);
    env.extend(definition.env.clone());
    let mut command = definition.command.clone();
    if definition.driven().is_none() {
        resume::leave_any_conversation(held)?;
    }
    if let Some(cli) = &definition.cli {
        let opening = launch_args::build(held, definition, cli, mode, &path)?;
        command = opening.command;
        env.extend(opening.env);
    }
    let program = program::find_program(&command, dir, &path)?;
    let own = [
        ("PATH", path),
        ("GT_ROOT", town.root_text()),
        ("GT_ROLE", if held.address == BOOT { "deacon/boot" } else { held.address }.into()),
        ("GT_SESSION", session_of(held.address)),
        (MARK_VARIABLE, id.as_str().into()),
    ];
    env.extend(own.map(|(name, value)| (name.into(), value)));
    // The daemon learns the status of its own children, but may not live to see it.
    let is_headless = mode == Mode::Degraded && definition.driven().is_some();
    let status_is_needed = is_headless || definition.restart != RestartWhen::Always;
    let kept = mode == Mode::Degraded && (status_is_needed || !held.context.in_daemon);
    let launched_as = Some(Box::new(definition.launched_as()));
    Ok(Launch { id, mode, program, command, dir: dir.clone(), env, kept, is_headless, launched_as })
}

/// The variables that keep an agent's own tools away from the user's, unless its `env` sets them.
fn default_variables(held: &Held) -> BTreeMap<String, String> {
    let mut env =
        BTreeMap::from(environment::AGENT_DEFAULTS.map(|(name, value)| (name.into(), value.into())));
    // A bare `tmux` would otherwise reach the user's own server, where adopted agents run.
    match held.context.town.make_agent_tmux_folder(held.address) {
        Ok(folder) => drop(env.insert("TMUX_TMPDIR".into(), folder.to_string_lossy().into())),
        Err(error) => tracing::warn!("{} has no tmux folder of its own: {error}", held.address),
    }
    env
}

/// From `before`, so that a second attempt at one start is not counted again.
fn account(held: &Held, record: &mut Record, definition: &Definition, before: &Record, tally: Tally) {
    record.restarts = before.restarts.clone();
    match tally {
        Tally::Counts => record.restarts.count_one(&held.context.config.settings.restart, clock::now()),
        Tally::Clears => record.restarts = Restarts::default(),
        Tally::Free => {}
    }
    record.request = None;
    record.launched_as = definition.fingerprint();
}

/// Withdraws the launch unless it has been claimed, in one write, so that a late launcher
/// finds nothing to claim.
fn settle(
    held: &Held,
    definition: &Definition,
    outcome: Result<()>,
    before: Record,
    tally: Tally,
) -> Result<Started> {
    let store = &held.context.store;
    store.update(held.address, |record: &mut Record| {
        if let Some(run) = record.run() {
            return Ok(Started::Running(run.clone()));
        }
        let Err(error) = outcome else { bail!("the record of {} changed under its lock", held.address) };
        if matches!(error.downcast_ref(), Some(TmuxError::NoAnswer)) {
            *record = before;
            return Ok(Started::Postponed(error.to_string()));
        }
        let summary = format!("could not be launched: {error:#}");
        account(held, record, definition, &before, tally);
        if held.address != BOOT {
            store.record("agent.launch_failed", Some(held.address), &summary)?;
        }
        assignment::conclude(held.context, held.address, Outcome::Crashed(summary.clone()))?;
        let ending = Ending {
            at: clock::now(),
            cause: Cause::Failed,
            summary: summary.clone(),
            run: None,
            obstacle: None,
            keeps_failing_to_resume: false,
        };
        record.phase = Phase::Ended(ending);
        Ok(Started::Failed(summary))
    })
}
