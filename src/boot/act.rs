//! Carries out Boot's decision, and stores what the next Boot needs to know.

use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use super::decide::{BootAction, BootDecision, DeaconCondition};
use super::decide_on;
use super::observe::{self, BootMemory, Observation};
use crate::address::{BOOT, DEACON};
use crate::agent::delivery;
use crate::agent::lifecycle::{crash_loop, leftovers, supervise};
use crate::agent::model::lock;
use crate::agent::model::nudge::Nudge;
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::observer::Observer;
use crate::agent::rules::plan::LifecycleStep;
use crate::agent::watch::remedy;
use crate::context::Context;
use crate::deacon::age::HeartbeatClock;
use crate::notify;
use crate::os::Mode;
use crate::runtime::screen::Input;
use crate::store::mail::HIGH;

const NUDGE: &str = "You have unread mail. Read it with: gt mail inbox";
const WAKE: &str = "Wake up: your heartbeat is very stale. Run your patrol, then: gt deacon heartbeat";
/// The wake for an agent CLI, which must not be led to write a heartbeat without patrolling.
const WAKE_CLI: &str =
    "Wake up: your heartbeat is very stale. Run this now: gt deacon patrol --until-attention";

/// Carries out `decided`, and returns what was really done: nothing, if the Deacon's condition has changed meanwhile.
///
/// `actor` is Boot's address, or the daemon's when it stands in for Boot. It is the first part of the event's kind.
pub fn act(
    context: &Context,
    actor: &str,
    observation: &Observation,
    mut decided: BootDecision,
) -> Result<BootDecision> {
    let record = |decision: &BootDecision| {
        let details = json!({ "mode": observation.mode });
        context.store.record_with(
            &format!("{actor}.{}", decision.action),
            Some(DEACON),
            &decision.reason,
            details,
        )
    };
    let done = match decided.action {
        BootAction::Nothing => decided,
        // The Deacon's restart is already scheduled, so Boot has nothing to add.
        BootAction::Start if matches!(observation.deacon.step, LifecycleStep::WaitFor(_)) => BootDecision {
            reason: format!("{}; its restart is waiting out a back-off", decided.reason),
            ..decided
        },
        BootAction::Start => {
            record(&decided)?;
            supervise::soon(context, DEACON)?;
            decided
        }
        BootAction::Nudge | BootAction::Wake | BootAction::Restart => {
            let locked = lock::acquire(context, DEACON)?;
            // The Deacon may have written a heartbeat, been paused or been replaced since it was observed.
            let recheck = observe::observe(context, observation.mode == Mode::Degraded)?;
            if decide_on(context, &recheck).action != decide_on(context, observation).action {
                let reason =
                    format!("the Deacon changed just before a {}, which was called off", decided.action);
                return Ok(BootDecision {
                    action: BootAction::Nothing,
                    reason,
                    wake_history: recheck.wake_history,
                });
            }
            record(&decided)?;
            if decided.action == BootAction::Restart {
                // The grace period is capped, so that Boot can start the new Deacon before its own deadline.
                supervise::replace_hung(
                    &locked,
                    &decided.reason,
                    leftovers::GRACE.min(context.config.settings.boot.timeout / 4),
                )?;
            } else {
                let wake = if recheck.deacon.as_cli_snapshot().is_some() { WAKE_CLI } else { WAKE };
                let wake = format!("{wake} (wake {})", decided.wake_history.wakes);
                let text = if decided.action == BootAction::Wake { &wake } else { NUDGE };
                // An agent CLI in the middle of a turn would never see the message, so the last wake interrupts the
                // turn.
                let is_mid_turn = |cli: &&CliSnapshot| cli.is_busy() && *cli.input() == Input::Empty;
                if let Some(cli) = recheck.deacon.as_cli_snapshot().filter(is_mid_turn)
                    && decided.wake_history.has_had_last_wake()
                {
                    if let Err(error) = remedy::interrupt_keeping_prompt(&locked, cli) {
                        context.store.record("agent.action_failed", Some(DEACON), &format!("{error:#}"))?;
                    }
                    // The next Boot compares the pane with how the interruption has left it.
                    let interrupted = Observer::new(context).one_with_screen(DEACON)?;
                    let marks = observe::progress_marks(context, &interrupted);
                    decided.wake_history.pane = marks.or(decided.wake_history.pane);
                }
                delivery::nudge_locked(&locked, &Nudge { from: BOOT, text, priority: HIGH })?;
            }
            decided
        }
    };
    remember(context, observation, &done)?;
    report_missing_heartbeat(context, &done)?;
    reset_restarts_if_healthy(context, observation)?;
    Ok(done)
}

/// Stores the heartbeat's age and the wake history for the next Boot.
fn remember(context: &Context, observation: &Observation, done: &BootDecision) -> Result<()> {
    let run = observation.deacon.living_run();
    context.store.update(DEACON, |clock: &mut HeartbeatClock| {
        if let (Some(heartbeat), Some(run)) = (&observation.heartbeat, run) {
            clock.record_check(heartbeat, run.started, observation.at);
        }
        // Nothing records the end of a wait, or of a pause whose file is deleted. The last time that Boot saw one
        // serves as its end.
        if (observation.deacon.paused || observation.is_waiting)
            && clock.excused_at.is_none_or(|excused| !observation.at.since(excused).is_zero())
        {
            clock.excused_at = Some(observation.at);
        }
        context.store.put(
            DEACON,
            &BootMemory { run: run.map(|run| run.id.clone()), wake_history: done.wake_history.clone() },
        )
    })
}

/// Raises or resolves the alert about a Deacon that is visibly working but writes no heartbeat.
fn report_missing_heartbeat(context: &Context, done: &BootDecision) -> Result<()> {
    let title = "the Deacon is working, but its heartbeat stays very stale";
    let advice = "Its pane shows progress, so it has not been restarted. Check it with `gt peek deacon`. \
                  To restart it, run `gt session restart deacon --resume`.";
    notify::track(
        context,
        "deacon-not-beating",
        done.wake_history.escalated.then(|| (title.into(), advice.into())),
    )
}

/// Resets the Deacon's restart count once it has run for a whole `restart.window` and its heartbeat is fresh.
fn reset_restarts_if_healthy(context: &Context, observation: &Observation) -> Result<()> {
    let settings = &context.config.settings;
    let deacon = &observation.deacon;
    let (DeaconCondition::Alive(vitals), Some(run), Some(heartbeat)) =
        (&observation.condition, deacon.living_run(), &observation.heartbeat)
    else {
        return Ok(());
    };
    let has_fresh_heartbeat =
        vitals.age < settings.deacon.thresholds().stale && heartbeat.written > run.started.wall;
    if deacon.record.restarts.count > 0
        && has_fresh_heartbeat
        && observation.at.since(run.started) >= settings.restart.window
        && let Some(locked) = lock::try_acquire(context, DEACON, Duration::ZERO)?
        && locked.living_run()?.is_some_and(|now| now.id == run.id)
    {
        crash_loop::clear_restarts(
            &locked,
            "it has run for a whole `restart.window`, and its heartbeat is fresh",
        )?;
    }
    Ok(())
}
