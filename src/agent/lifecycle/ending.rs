//! Recording how a run ended: its exit status, its last lines, and what follows from them.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::{crash_loop, deaths, exit_error};
use crate::address::{DEACON, as_worker};
use crate::agent::model::assignment::{self, Outcome};
use crate::agent::model::conversation::{self, PROVEN_AFTER};
use crate::agent::model::definition::Definition;
use crate::agent::model::lock::Held;
use crate::agent::model::record::{Cause, Ending, Intent, Obstacle, Phase, Run, Wish};
use crate::agent::model::restarts::{self, Restarts};
use crate::notify::{self, Alert};
use crate::os::process::Exit;
use crate::os::{Mode, clock};
use crate::text;

const EVIDENCE_LINES: usize = 50;
const EVIDENCE_LINE_LENGTH: usize = 500;
const KEEPER_REPORTS_WITHIN: Duration = Duration::from_secs(3);

/// Keeps the exit status and last lines of a run that ended by itself.
pub fn record_exit(held: &Held, run: &Run) -> Result<()> {
    run.check_not_left_behind(&held.context.town)?;
    let is_from_this_boot =
        !clock::are_different_boots(run.started.boot, clock::boot_id()) && run.id.is_of(&held.context.town);
    let (exit, last_lines) =
        if is_from_this_boot { exit_and_last_lines(held, run) } else { (Exit::Unknown, Vec::new()) };
    let server_is_gone = run.seat.parent.is_some_and(|server| server.is_gone());
    let summary = match exit {
        _ if !is_from_this_boot => "ended when the machine restarted or the town was copied".into(),
        Exit::Unknown if run.seat.mode == Mode::Normal && server_is_gone => {
            "ended with the tmux server".into()
        }
        Exit::Unknown | Exit::Status(_) | Exit::Signal(_) => exit.to_string(),
    };
    let details = json!({
        "pid": run.seat.process.pid,
        "exit_status": if let Exit::Status(code) = exit { Some(code) } else { None },
        "signal": if let Exit::Signal(number) = exit { Some(number) } else { None },
        "last_lines": last_lines,
    });
    let obstacle = exit_error::find(held, run, exit, &last_lines)?;
    let is_crash = obstacle.is_none();
    conclude_trial(held, run, exit)?;
    let cause = held.context.store.atomically(|| {
        let cause = match held.record()?.request.map(|request| request.wish) {
            Some(Wish::Replace) => Cause::HandedOff,
            Some(Wish::Shutdown) => Cause::Asked,
            Some(Wish::Spawn) | None if !is_from_this_boot => Cause::Rebooted,
            Some(Wish::Spawn) | None if exit == Exit::Status(0) => Cause::Finished,
            Some(Wish::Spawn) | None => Cause::Failed,
        };
        held.context.store.record_with("agent.exited", Some(held.address), &summary, details)?;
        if is_crash {
            conclude_step(held, cause, exit, &summary)?;
        }
        store_ending(held, run, cause, summary, obstacle.filter(|_| cause == Cause::Failed))?;
        Ok(cause)
    })?;
    if cause == Cause::Failed && is_crash {
        deaths::note(held.context, held.address)?;
    }
    after_ending(held, cause)
}

pub fn conclude_trial(held: &Held, run: &Run, exit: Exit) -> Result<()> {
    let has_finished_turn = run.is_headless && exit == Exit::Status(0);
    let has_run_well = has_finished_turn || clock::now().since(run.started) >= PROVEN_AFTER;
    conversation::conclude_trial(held.context, held.address, has_run_well)
}

fn conclude_step(held: &Held, cause: Cause, exit: Exit, summary: &str) -> Result<()> {
    let (context, address) = (held.context, held.address);
    let is_driven =
        || anyhow::Ok(Definition::of_run(context, address)?.is_some_and(|it| it.driven().is_some()));
    let outcome = match cause {
        _ if as_worker(address).is_none() => return Ok(()),
        Cause::HandedOff | Cause::Asked => return Ok(()),
        Cause::Finished if is_driven()? => Outcome::Crashed("ended without `gt done`".into()),
        Cause::Finished => Outcome::Done(String::new()),
        Cause::Failed if exit != Exit::Unknown => Outcome::Crashed(summary.into()),
        Cause::Failed | Cause::Rebooted => Outcome::Interrupted(summary.into()),
    };
    assignment::conclude(context, address, outcome).map(drop)
}

/// How a run that is over ended, and its last lines.
pub fn exit_and_last_lines(held: &Held, run: &Run) -> (Exit, Vec<String>) {
    if !run.kept {
        let (exit, output) = held.context.host(run.seat.mode).remains(&run.seat);
        return (exit, as_evidence(&output));
    }
    clock::wait_until(KEEPER_REPORTS_WITHIN, || run.seat.parent.is_none_or(|keeper| keeper.is_gone()));
    (held.record().ok().and_then(|record| record.run()?.exit).unwrap_or(Exit::Unknown), last_lines(held, run))
}

pub fn last_lines(held: &Held, run: &Run) -> Vec<String> {
    as_evidence(&held.context.host(run.seat.mode).output(&run.seat).unwrap_or_default())
}

pub fn store_ending(
    held: &Held,
    run: &Run,
    cause: Cause,
    summary: String,
    obstacle: Option<Obstacle>,
) -> Result<()> {
    let now = clock::now();
    let uptime = now.since(run.started);
    let keeps_failing_to_resume = conversation::note_ending(held.context, held.address, run, cause, uptime)?;
    held.context.store.drop_samples(held.address)?;
    let was_healthy = held.address != DEACON && uptime >= held.context.config.settings.restart.window;
    if was_healthy {
        crash_loop::lift_hold_alert(held)?;
    }
    held.change(|record| {
        if was_healthy {
            record.restarts = Restarts::default();
        }
        if uptime >= restarts::QUICK_HANDOFF {
            record.quick_handoffs = 0;
        } else if cause == Cause::HandedOff {
            record.quick_handoffs = record.quick_handoffs.saturating_add(1);
        }
        if record.request.take().is_some_and(|request| request.wish == Wish::Shutdown) {
            record.intent = Intent::Stopped;
        }
        record.phase = Phase::Ended(Ending {
            at: now,
            cause,
            summary,
            run: Some(run.clone()),
            obstacle,
            keeps_failing_to_resume,
        });
    })
}

pub fn after_ending(held: &Held, cause: Cause) -> Result<()> {
    let (address, quick_handoffs) = (held.address, held.record()?.quick_handoffs);
    if as_worker(address).is_some() {
        held.context.town.deacon_bell().ring();
    }
    let condition = format!("handoff-loop:{address}");
    if quick_handoffs == 0 {
        notify::resolve(held.context, &condition)?;
    } else if cause == Cause::HandedOff && quick_handoffs >= restarts::HANDOFF_LOOP {
        notify::alert(
            held.context,
            Alert {
                condition: Some(condition),
                agent: Some(address),
                title: format!("{address} is in a handoff loop"),
                advice: format!(
                    "It has handed off {quick_handoffs} times in a row soon after starting, so its successors are \
                 now spaced out. See what it is doing with `gt peek {address}`."
                ),
            },
        )?;
    }
    Ok(())
}

fn as_evidence(output: &str) -> Vec<String> {
    let lines = text::last_lines(output, EVIDENCE_LINES);
    lines.into_iter().map(|line| text::shorten(line, EVIDENCE_LINE_LENGTH)).collect()
}
