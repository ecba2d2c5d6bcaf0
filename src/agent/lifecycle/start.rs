//! Starting an agent. Every start goes through `new_run`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use serde_json::json;

use super::{crash_loop, launch_args, launcher, leftovers, program, resume};
use crate::address::{BOOT, DEACON, session_of};
use crate::agent::model::assignment::{self, StepOutcome};
use crate::agent::model::definition::Definition;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::record::{EndCause, PendingLaunch, Phase, Record, Run, RunEnding, RunId};
use crate::agent::model::restarts::Restarts;
use crate::agent::rules::plan::RestartCounting;
use crate::os::process_list::MARK_VARIABLE;
use crate::os::tmux::TmuxError;
use crate::os::{Mode, clock, disk, environment, free_space};
use crate::town::config::RestartWhen;

/// The time that the launcher has to claim its pending launch.
const CLAIM_DEADLINE: Duration = Duration::from_secs(15);

/// The result of an attempt to start an agent.
pub enum StartOutcome {
    /// The agent is running, whether this call or an earlier one started it.
    Running(Run),
    /// The launch failed for this reason, and was recorded as a failed run.
    Failed(String),
    /// tmux did not answer, or the disk is full. That is not the agent's fault, so no restart is counted.
    Postponed(String),
}

/// Starts a new run of the agent, unless one is already recorded. If tmux refuses the launch, the agent is launched
/// without tmux. `reason` goes into the `agent.started` event.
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
    clean_up_last_run(locked, definition, &before)?;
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
    let started = finish_launch(locked, definition, outcome, before, counting)?;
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
        if definition.cli.is_some() {
            // The watch follows a CLI's start, so that a dialog is noticed at once.
            locked.context.town.deacon_pipe().wake_for(locked.address);
        }
    }
    if counting == RestartCounting::Clears {
        crash_loop::lift_hold_alert(locked)?;
    }
    locked.notify_daemon();
    Ok(started)
}

/// Ends the processes that the last run left behind, and closes its pane if the town now runs without tmux.
///
/// The daemon ends a plain command's leftovers later, so they are ended here only outside the daemon. An agent CLI's
/// are always ended here, because none of them may survive into its next run.
fn clean_up_last_run(locked: &LockedAgent, definition: &Definition, before: &Record) -> Result<()> {
    let Some(last) = before.ending().and_then(|ending| ending.run.as_ref()) else { return Ok(()) };
    if definition.kind == AgentKind::Cli || !locked.context.in_daemon {
        leftovers::end_run(&locked.context.town, last, leftovers::GRACE)?;
    }
    if last.location.mode == Mode::Normal && locked.context.mode() == Mode::Degraded {
        let _ = locked.context.backend(Mode::Normal).close(&last.location);
    }
    Ok(())
}

/// Stores a pending launch, starts the launcher, and waits for the launcher to claim it.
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
        // The launcher of an earlier, interrupted start may have just claimed its launch.
        if record.run().is_some() {
            return Ok(false);
        }
        record_start(locked, record, definition, before, counting);
        record.phase = Phase::Launching(launch);
        Ok(true)
    })?;
    if is_needed {
        let (backend, session) = (locked.context.backend(mode), session_of(locked.address));
        backend.start(&session, &words, before.location())?;
        let is_claimed = || locked.record().is_ok_and(|record| record.run().is_some());
        ensure!(clock::wait_until(CLAIM_DEADLINE, is_claimed), "gt's launcher did not report back");
        if locked.address != BOOT {
            backend.prepare_for_people(&session);
        }
    }
    Ok(())
}

/// Works out the program, arguments, folder and environment of the new run.
fn prepare(locked: &LockedAgent, definition: &Definition, mode: Mode) -> Result<PendingLaunch> {
    let town = &locked.context.town;
    let dir = &definition.dir;
    if definition.dir_is_ours {
        disk::make_folder(dir).with_context(|| format!("cannot make {}", dir.display()))?;
    }
    ensure!(dir.is_dir(), "its folder {} does not exist", dir.display());

    let id = RunId::new(town, locked.address);
    town.link_gt();
    let path = definition.search_path(town);
    let mut env = default_variables(locked, mode);
    env.extend(definition.env.clone());
    if let Some(home) = environment::user_home().filter(|_| env.contains_key("HOME")) {
        env.insert(environment::USER_HOME_VARIABLE.into(), home.to_string_lossy().into());
    }
    let mut command = definition.command.clone();
    if definition.driven().is_none() {
        resume::leave_any_conversation(locked)?;
    }
    if let Some(cli) = &definition.cli {
        let args = launch_args::build(locked, definition, cli, mode, &path)?;
        command = args.command;
        env.extend(args.env);
    }
    let program = program::find_program(&command, dir, &path)?;
    let gt_variables = [
        ("PATH", path),
        ("GT_ROOT", town.root_text()),
        ("GT_ROLE", if locked.address == BOOT { "deacon/boot" } else { locked.address }.into()),
        ("GT_SESSION", session_of(locked.address)),
        (MARK_VARIABLE, id.as_str().into()),
    ];
    env.extend(gt_variables.map(|(name, value)| (name.into(), value)));
    // The daemon learns the exit status of its own children, but it may die first. A run whose status matters
    // therefore gets a `gt keep` process as its parent.
    let is_headless = mode == Mode::Degraded && definition.driven().is_some();
    let status_is_needed = is_headless || definition.restart != RestartWhen::Always;
    let kept = mode == Mode::Degraded && (status_is_needed || !locked.context.in_daemon);
    let launched_as = Some(Box::new(definition.launched_as()));
    // The supervisors keep the channels' secrets, because they send the alerts when the daemon cannot.
    let is_supervisor = [DEACON, BOOT].contains(&locked.address);
    let withheld =
        if is_supervisor { Vec::new() } else { locked.context.config.settings.notify.secret_variables() };
    Ok(PendingLaunch {
        id,
        mode,
        program,
        command,
        dir: dir.clone(),
        env,
        withheld,
        kept,
        is_headless,
        launched_as,
    })
}

/// The variables that an agent gets unless its `env` overrides them.
fn default_variables(locked: &LockedAgent, mode: Mode) -> BTreeMap<String, String> {
    let mut env =
        BTreeMap::from(environment::AGENT_DEFAULTS.map(|(name, value)| (name.into(), value.into())));
    // tmux takes every colour, and converts it for a terminal that has fewer.
    env.extend((mode == Mode::Normal).then(|| ("COLORTERM".into(), "truecolor".into())));
    // A bare `tmux` would otherwise reach the user's own server, where adopted agents run.
    match locked.context.town.make_agent_tmux_folder(locked.address) {
        Ok(folder) => drop(env.insert("TMUX_TMPDIR".into(), folder.to_string_lossy().into())),
        Err(error) => tracing::warn!("{} has no tmux folder of its own: {error}", locked.address),
    }
    env
}

/// Updates the record for a start: its restart count, its request and its definition's fingerprint. The count is
/// computed from `before`, so that a second attempt at the same start is not counted again.
fn record_start(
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

/// Records the result of a launch. A launch that has not been claimed is withdrawn in the same write, so that a late
/// launcher finds nothing to claim.
fn finish_launch(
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
        if let Some(why) = why_postponed(&error) {
            *record = before;
            return Ok(StartOutcome::Postponed(why));
        }
        let summary = format!("could not be launched: {error:#}");
        record_start(locked, record, definition, &before, counting);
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

/// Returns the reason to try a launch again later, if its error is no fault of the agent's.
fn why_postponed(error: &anyhow::Error) -> Option<String> {
    if matches!(error.downcast_ref(), Some(TmuxError::NoAnswer)) {
        return Some(format!("{error}; `gt down` ends a hung server"));
    }
    let is_disk_full =
        error.chain().filter_map(|cause| cause.downcast_ref()).any(free_space::is_lack_of_room);
    is_disk_full.then(|| format!("the disk is full ({error:#})"))
}
