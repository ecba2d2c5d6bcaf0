//! Carries out the plan for one agent until there is nothing more to do now.

use std::time::Duration;

use anyhow::Result;

use super::start::{self, Started};
use super::{crash_loop, deaths, ending, leftovers, stagger, stop};
use crate::agent::model::launched_as::Kind;
use crate::agent::model::lock::{self, Held};
use crate::agent::model::record::{Cause, Intent, Run};
use crate::agent::observe::observer::Look;
use crate::agent::observe::snapshot::Sighting;
use crate::agent::rules::plan::{Presence, Step, Tally};
use crate::context::Context;
use crate::text;

/// Enough for an exit, a start and a hold; an agent that needs more is put back in the queue.
const STEPS_AT_A_TIME: usize = 6;
const RETRY_POSTPONED: Duration = Duration::from_secs(2);

/// What the daemon should wait for next.
#[derive(Default)]
pub struct Outlook {
    pub run: Option<Run>,
    pub look_again_in: Option<Duration>,
}

impl Outlook {
    pub fn of(sighting: &Sighting) -> Outlook {
        let look_again_in = if let Step::WaitFor(wait) = sighting.step { Some(wait) } else { None };
        Outlook { run: sighting.living_run().cloned(), look_again_in }
    }

    pub fn retry_in(wait: Duration) -> Outlook {
        Outlook { run: None, look_again_in: Some(wait) }
    }
}

/// Leaves it to the daemon, or does it here if there is none. Says whether the daemon has it.
pub fn soon(context: &Context, address: &str) -> Result<bool> {
    if context.town.daemon_runs() {
        context.town.daemon_bell().ring();
        return Ok(true);
    }
    now(&lock::hold(context, address)?).map(|_| false)
}

/// Every step is decided from a fresh look under the lock, whatever the caller saw before.
pub fn now(held: &Held) -> Result<Outlook> {
    let mut seen_without_session = false;
    for _ in 0..STEPS_AT_A_TIME {
        let sighting = Look::new(held.context).at(held.address)?;
        // A living process is ended only after two looks have missed its pane.
        if sighting.presence == Presence::WithoutSession
            && !std::mem::replace(&mut seen_without_session, true)
        {
            continue;
        }
        if let Some(outlook) = take_step(held, &sighting)? {
            return Ok(outlook);
        }
    }
    Ok(Outlook::retry_in(Duration::ZERO))
}

/// Ends a hung run and starts the next as one action. The hold applies; the back-off is
/// skipped, as the hang has taken longer.
pub fn replace_hung(held: &Held, reason: &str, grace: Duration) -> Result<()> {
    stop::end_run(held, Cause::Failed, reason, grace)?;
    let sighting = Look::new(held.context).at(held.address)?;
    match (&sighting.step, &sighting.definition) {
        (Step::WaitFor(_), Some(definition)) => {
            start::new_run(held, definition, Tally::Counts, "its last run hung").map(drop)
        }
        _ => now(held).map(drop),
    }
}

/// `None` when there may be more to do.
fn take_step(held: &Held, sighting: &Sighting) -> Result<Option<Outlook>> {
    match &sighting.step {
        Step::Nothing | Step::WaitFor(_) => return Ok(Some(Outlook::of(sighting))),
        Step::RecordExit => sighting.record.run().map_or(Ok(()), |run| ending::record_exit(held, run))?,
        Step::End(cause, reason) => stop::end_run(held, *cause, reason, leftovers::GRACE)?,
        Step::Start(tally, reason) => return start_in_turn(held, sighting, *tally, reason),
        Step::Hold => crash_loop::begin_hold(held)?,
        Step::ClearRestarts => crash_loop::clear_restarts(
            held,
            &format!("it has run for {}", text::span(held.context.config.settings.restart.window)),
        )?,
        Step::DropRequest => held.change(|record| record.request = None)?,
        Step::Forget => return stop::forget_agent(held).map(|()| Some(Outlook::default())),
    }
    if matches!(sighting.step, Step::RecordExit | Step::End(..))
        && !sighting.paused
        && held.record()?.intent != Intent::Run
    {
        stop::close_session(held)?;
    }
    Ok(None)
}

fn start_in_turn(held: &Held, sighting: &Sighting, tally: Tally, reason: &str) -> Result<Option<Outlook>> {
    let Some(definition) = &sighting.definition else { return Ok(None) };
    if definition.kind == Kind::Cli
        && tally == Tally::Counts
        && let Some(wait) = deaths::wait_for_turn(held.context)?
    {
        return Ok(Some(Outlook::retry_in(wait)));
    }
    if sighting.obstacle().is_some()
        && let Some(wait) = stagger::wait_for_turn(held.context)?
    {
        return Ok(Some(Outlook::retry_in(wait)));
    }
    Ok(match start::new_run(held, definition, tally, reason)? {
        Started::Running(run) => {
            // By then it will have earned a clean count.
            let has_count = tally == Tally::Counts || sighting.record.restarts.count > 0;
            let look_again_in = has_count.then_some(held.context.config.settings.restart.window);
            Some(Outlook { run: Some(run), look_again_in })
        }
        Started::Postponed(_) => Some(Outlook::retry_in(RETRY_POSTPONED)),
        Started::Failed(_) => None,
    })
}
