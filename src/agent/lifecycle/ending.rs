//! Recording how a run ended: its exit status, its last lines, and what follows from them.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::exit_error::FailedCli;
use super::{crash_loop, deaths, exit_error, last_turn};
use crate::address::{DEACON, runs_steps};
use crate::agent::model::assignment::{self, StepOutcome};
use crate::agent::model::conversation::{self, PROVEN_AFTER, ResumeHealth};
use crate::agent::model::definition::Definition;
use crate::agent::model::lock::LockedAgent;
use crate::agent::model::record::{EndCause, ExitError, Intent, Phase, RequestKind, Run, RunEnding};
use crate::agent::model::restarts::{self, Restarts};
use crate::agent::observe::output;
use crate::agent::rules::plan;
use crate::notify::{self, Alert};
use crate::os::process::Exit;
use crate::os::{Mode, clock, free_space};
use crate::text;

/// The number of a run's last output lines that are stored with its exit event.
const EVIDENCE_LINES: usize = 50;
const EVIDENCE_LINE_LENGTH: usize = 500;
/// The number of a run's last lines in which an error is taken for the cause of its end.
const LINES_SEARCHED_FOR_CAUSE: usize = 15;
/// The time allowed for a run's `gt keep` parent to record the exit status and exit.
const KEEPER_REPORTS_WITHIN: Duration = Duration::from_secs(3);

/// Records the end of a run that exited by itself, with its exit status and its last lines of output.
pub fn record_exit(locked: &LockedAgent, run: &Run) -> Result<()> {
    run.check_not_left_behind(&locked.context.town)?;
    let is_from_this_boot =
        !clock::are_different_boots(run.started.boot, clock::boot_id()) && run.id.is_of(&locked.context.town);
    let (exit, last_lines) =
        if is_from_this_boot { exit_and_last_lines(locked, run) } else { (Exit::Unknown, Vec::new()) };
    let server_is_gone = run.location.parent.is_some_and(|server| server.is_gone());
    let summary = match exit {
        _ if !is_from_this_boot => "ended when the machine restarted or the town was copied".into(),
        Exit::Unknown if run.location.mode == Mode::Normal && server_is_gone => {
            "ended with the tmux server".into()
        }
        Exit::Status(1..) | Exit::Signal(_) if ran_out_of_disk(run, &last_lines) => {
            format!("{exit} on a full disk")
        }
        Exit::Unknown | Exit::Status(_) | Exit::Signal(_) => exit.to_string(),
    };
    let details = json!({
        "pid": run.location.process.pid,
        "exit_status": if let Exit::Status(code) = exit { Some(code) } else { None },
        "signal": if let Exit::Signal(number) = exit { Some(number) } else { None },
        "last_lines": output::without_decoration(locked.context, run, &last_lines),
    });
    let failed_cli = FailedCli::of(locked, exit)?;
    let printed_error = failed_cli.as_ref().and_then(|cli| cli.printed_error(run, &last_lines));
    last_turn::conclude(locked, run, printed_error.clone())?;
    let (exit, failed_cli) = match exit_error::by_last_turn(locked, run, exit)? {
        same if same == exit => (exit, failed_cli),
        failure => (failure, FailedCli::of(locked, failure)?),
    };
    let exit_error =
        failed_cli.map(|cli| exit_error::find(locked, run, &cli, printed_error)).transpose()?.flatten();
    let is_crash = exit_error.is_none();
    conclude_trial(locked, run, exit)?;
    let cause = locked.context.store.atomically(|| {
        let cause = match locked.record()?.request.map(|request| request.request_kind) {
            Some(RequestKind::Replace) => EndCause::HandedOff,
            Some(RequestKind::Shutdown) => EndCause::Asked,
            Some(RequestKind::Spawn) | None if !is_from_this_boot => EndCause::Rebooted,
            Some(RequestKind::Spawn) | None if exit == Exit::Status(0) => EndCause::Finished,
            Some(RequestKind::Spawn) | None => EndCause::Failed,
        };
        locked.context.store.record_with("agent.exited", Some(locked.address), &summary, details)?;
        if is_crash {
            conclude_step(locked, cause, exit, &summary)?;
        }
        store_ending(locked, run, cause, summary, exit_error.filter(|_| cause == EndCause::Failed))?;
        Ok(cause)
    })?;
    if cause == EndCause::Failed && is_crash {
        deaths::note(locked.context, locked.address)?;
    }
    after_ending(locked, cause)
}

/// Ends the trial of a new conversation, if this run was one. A run that lasted long enough, or that finished a
/// headless turn, passes even if no answer from the model was seen.
pub fn conclude_trial(locked: &LockedAgent, run: &Run, exit: Exit) -> Result<()> {
    let has_finished_turn = run.is_headless && exit == Exit::Status(0);
    let has_run_well = has_finished_turn || clock::now().since(run.started) >= PROVEN_AFTER;
    conversation::conclude_trial(locked.context, locked.address, has_run_well)
}

/// Records the outcome of a worker's step from the way its agent exited. Does nothing for other agents.
fn conclude_step(locked: &LockedAgent, cause: EndCause, exit: Exit, summary: &str) -> Result<()> {
    let context = locked.context;
    let address = locked.address;
    let is_driven =
        || anyhow::Ok(Definition::of_run(context, address)?.is_some_and(|it| it.driven().is_some()));
    let outcome = match cause {
        _ if !runs_steps(address) => return Ok(()),
        EndCause::HandedOff | EndCause::Asked => return Ok(()),
        EndCause::Finished if is_driven()? => StepOutcome::Crashed("ended without `gt done`".into()),
        EndCause::Finished => StepOutcome::Done(String::new()),
        EndCause::Failed if exit != Exit::Unknown => StepOutcome::Crashed(summary.into()),
        EndCause::Failed | EndCause::Rebooted => StepOutcome::Interrupted(summary.into()),
    };
    assignment::conclude(context, address, outcome).map(drop)
}

/// Returns the exit status and the last lines of output of a run that is over.
pub fn exit_and_last_lines(locked: &LockedAgent, run: &Run) -> (Exit, Vec<String>) {
    if !run.kept {
        let (exit, output) = locked.context.backend(run.location.mode).exit_and_output(&run.location);
        return (exit, shortened_last_lines(&output::readable(locked.context, run, output)));
    }
    clock::wait_until(KEEPER_REPORTS_WITHIN, || run.location.parent.is_none_or(|keeper| keeper.is_gone()));
    (
        locked.record().ok().and_then(|record| record.run()?.exit).unwrap_or(Exit::Unknown),
        last_lines(locked, run),
    )
}

/// Returns the run's last lines of output, shortened for an event.
pub fn last_lines(locked: &LockedAgent, run: &Run) -> Vec<String> {
    shortened_last_lines(&output::printed(locked.context, run).unwrap_or_default())
}

/// Marks the run as ended in the agent's record, and updates its restart count, its handoff count and its intent.
pub fn store_ending(
    locked: &LockedAgent,
    run: &Run,
    cause: EndCause,
    summary: String,
    exit_error: Option<ExitError>,
) -> Result<()> {
    let now = clock::now();
    let uptime = now.since(run.started);
    let keeps_failing_to_resume =
        conversation::note_ending(locked.context, locked.address, run, cause, uptime)?
            == ResumeHealth::KeepsFailing;
    locked.context.store.drop_samples(locked.address)?;
    let was_healthy = locked.address != DEACON && uptime >= locked.context.config.settings.restart.window;
    if was_healthy {
        crash_loop::lift_hold_alert(locked)?;
    }
    locked.change(|record| {
        if was_healthy {
            record.restarts = Restarts::default();
        }
        if uptime >= restarts::QUICK_HANDOFF {
            record.quick_handoffs = 0;
        } else if cause == EndCause::HandedOff {
            record.quick_handoffs = record.quick_handoffs.saturating_add(1);
        }
        if record.request.take().is_some_and(|request| request.request_kind == RequestKind::Shutdown) {
            record.intent = Intent::Stopped;
        }
        record.phase = Phase::Ended(RunEnding {
            at: now,
            cause,
            summary,
            run: Some(run.clone()),
            exit_error,
            keeps_failing_to_resume,
        });
    })
}

/// Follows up a stored ending: wakes the Deacon if the agent is a worker's or may stay down, and raises or resolves the
/// alert about a handoff loop.
pub fn after_ending(locked: &LockedAgent, cause: EndCause) -> Result<()> {
    let address = locked.address;
    let record = locked.record()?;
    let quick_handoffs = record.quick_handoffs;
    let is_headless = record.latest_run().is_some_and(|run| run.is_headless);
    let restart = locked.context.config.settings_of(address).map(|settings| settings.restart);
    let is_restarted_at_once = !is_headless && restart.is_none_or(|it| plan::restarts_after(cause, it));
    if runs_steps(address) {
        locked.context.town.deacon_pipe().wake();
    } else if record.ending().is_some_and(|ending| ending.exit_error.is_some()) || !is_restarted_at_once {
        locked.context.town.deacon_pipe().wake_for(address);
    }
    let condition = format!("handoff-loop:{address}");
    if quick_handoffs == 0 {
        notify::resolve(locked.context, &condition)?;
    } else if cause == EndCause::HandedOff && quick_handoffs >= restarts::HANDOFF_LOOP {
        notify::alert(
            locked.context,
            Alert {
                condition: Some(condition),
                agent: Some(address),
                title: format!("{address} is in a handoff loop"),
                advice: format!(
                    "It has handed off {quick_handoffs} times in a row soon after starting, so gt now waits \
                     before it starts each replacement. See what it is doing with `gt peek {address}`."
                ),
            },
        )?;
    }
    Ok(())
}

/// Returns true if the run's last lines complain of a full disk, or the disk of its folder has no room.
fn ran_out_of_disk(run: &Run, last_lines: &[String]) -> bool {
    let complains = |line: &String| {
        ["no space left on device", "enospc", "disk quota exceeded"]
            .iter()
            .any(|it| line.to_lowercase().contains(it))
    };
    let free = run.launched_as.as_ref().and_then(|launched| free_space::free_disk(&launched.dir).ok());
    last_lines.iter().rev().take(LINES_SEARCHED_FOR_CAUSE).any(complains)
        || free.is_some_and(|free| free < free_space::NO_ROOM)
}

fn shortened_last_lines(output: &str) -> Vec<String> {
    let lines = text::last_lines(output, EVIDENCE_LINES);
    lines.into_iter().map(|line| text::shorten(line, EVIDENCE_LINE_LENGTH)).collect()
}
