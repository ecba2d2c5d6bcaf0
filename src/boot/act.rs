//! Carrying out Boot's decision, and leaving the next Boot what it needs.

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
use crate::agent::rules::plan::LifecycleStep;
use crate::agent::watch::act;
use crate::context::Context;
use crate::deacon::age::BeatClock;
use crate::notify;
use crate::os::Mode;
use crate::runtime::screen::Input;
use crate::store::mail::HIGH;

const NUDGE: &str = "You have unread mail. Read it with: gt mail inbox";
const WAKE: &str = "Wake up: your heartbeat is very stale. Run your patrol, then: gt deacon heartbeat";

/// Returns what was done, which is less than was decided if the Deacon has changed meanwhile.
/// `tier` is Boot, or the daemon in its place.
pub fn act(
    context: &Context,
    tier: &str,
    observation: &Observation,
    decided: BootDecision,
) -> Result<BootDecision> {
    let record = |decision: &BootDecision| {
        let details = json!({ "mode": observation.column });
        context.store.record_with(
            &format!("{tier}.{}", decision.action),
            Some(DEACON),
            &decision.reason,
            details,
        )
    };
    let done = match decided.action {
        BootAction::Nothing => decided,
        // Its restart is already timed, so there is nothing to add.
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
            // It may have beaten, been paused or been replaced since the first look.
            let again = observe::observe(context, observation.column == Mode::Degraded)?;
            if decide_on(context, &again).action != decide_on(context, observation).action {
                let reason =
                    format!("the Deacon changed just before a {}, which was called off", decided.action);
                return Ok(BootDecision { action: BootAction::Nothing, reason, episode: again.episode });
            }
            record(&decided)?;
            if decided.action == BootAction::Restart {
                // Boot must get to the start within its own time.
                supervise::replace_hung(
                    &locked,
                    &decided.reason,
                    leftovers::GRACE.min(context.config.settings.boot.timeout / 4),
                )?;
            } else {
                let wake = format!("{WAKE} (wake {})", decided.episode.wakes);
                let text = if decided.action == BootAction::Wake { &wake } else { NUDGE };
                // A CLI in the middle of a turn would never see it.
                let is_deaf = |view: &&CliSnapshot| view.is_busy() && *view.input() == Input::Empty;
                if let Some(view) = again.deacon.view().filter(is_deaf)
                    && decided.episode.has_had_last_wake()
                    && let Err(error) = act::interrupt_keeping_prompt(&locked, view)
                {
                    context.store.record("agent.action_failed", Some(DEACON), &format!("{error:#}"))?;
                }
                delivery::nudge_locked(&locked, &Nudge { from: BOOT, text, priority: HIGH })?;
            }
            decided
        }
    };
    remember(context, observation, &done)?;
    report_silent_work(context, &done)?;
    reward_health(context, observation)?;
    Ok(done)
}

fn remember(context: &Context, observation: &Observation, done: &BootDecision) -> Result<()> {
    let run = observation.deacon.living_run();
    context.store.update(DEACON, |clock: &mut BeatClock| {
        if let (Some(beat), Some(run)) = (&observation.beat, run) {
            clock.note_look(beat, run.started, observation.at);
        }
        // Nothing marks the end of a wait, nor of a pause whose file is deleted.
        if (observation.deacon.paused || observation.is_waiting)
            && clock.excused_at.is_none_or(|excused| !observation.at.since(excused).is_zero())
        {
            clock.excused_at = Some(observation.at);
        }
        context
            .store
            .put(DEACON, &BootMemory { run: run.map(|run| run.id.clone()), episode: done.episode.clone() })
    })
}

fn report_silent_work(context: &Context, done: &BootDecision) -> Result<()> {
    let title = "the Deacon is working, but its heartbeat stays very stale";
    let advice = "Its pane shows progress, so it has not been restarted. Look with `gt peek deacon`; \
                  `gt session restart deacon --resume` restarts it.";
    notify::track(
        context,
        "deacon-not-beating",
        done.episode.escalated.then(|| (title.into(), advice.into())),
    )
}

/// For the Deacon, sustained health is a whole window of uptime and a beat that is fresh now.
fn reward_health(context: &Context, observation: &Observation) -> Result<()> {
    let settings = &context.config.settings;
    let deacon = &observation.deacon;
    let (DeaconCondition::Alive(vitals), Some(run), Some(beat)) =
        (&observation.seen, deacon.living_run(), &observation.beat)
    else {
        return Ok(());
    };
    let is_beating = vitals.age < settings.deacon.thresholds().stale && beat.written > run.started.wall;
    if deacon.record.restarts.count > 0
        && is_beating
        && observation.at.since(run.started) >= settings.restart.window
        && let Some(locked) = lock::try_acquire(context, DEACON, Duration::ZERO)?
        && locked.living_run()?.is_some_and(|now| now.id == run.id)
    {
        crash_loop::clear_restarts(&locked, "it has run for a whole window and is beating")?;
    }
    Ok(())
}
