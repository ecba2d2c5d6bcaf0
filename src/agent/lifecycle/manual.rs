//! The actions that a person can take on agents: restart, stop, kill, and take the town down or up. They work with or
//! without a daemon, and during a pause.

use std::time::Duration;

use anyhow::{Context as _, Result, bail};

use super::start::{self, StartOutcome};
use super::{crash_loop, leftovers, resume, stop};
use crate::address;
use crate::agent::model::assignment::{self, StepOutcome};
use crate::agent::model::conversation::{self, Conversation};
use crate::agent::model::definition::Definition;
use crate::agent::model::lock::{self, LockedAgent};
use crate::agent::model::lookup;
use crate::agent::model::record::{EndCause, Intent, Phase, Record, Run};
use crate::agent::rules::plan::RestartCounting;
use crate::context::Context;
use crate::os::Mode;
use crate::store::Unreadable;
use crate::usage::{budget, count};

/// The conversation that an agent CLI has after a restart.
#[derive(Clone, Copy)]
pub enum NextConversation<'a> {
    New,
    /// The current conversation.
    Same,
    /// The earlier conversation with this id.
    Earlier(&'a str),
}

/// Starts the agent, ending any run that it has and lifting any stop or crash-loop hold. `who` names the caller in the
/// events.
pub fn restart(locked: &LockedAgent, who: &str, grace: Duration, next: NextConversation) -> Result<Run> {
    locked.check_not_adopted()?;
    let definition =
        Definition::current(locked.context, locked.address)?.context("it is not in town.toml")?;
    if definition.cli.is_some()
        && locked.context.mode() == Mode::Degraded
        && let Some(why) = budget::why_stopped(locked.context, locked.address)?
    {
        bail!("{why}, and a start without tmux would begin a turn; raise the limit in town.toml first");
    }
    let earlier = match next {
        NextConversation::Earlier(id) => Some(resume::earlier_conversation(locked, &definition, id)?),
        NextConversation::New | NextConversation::Same => None,
    };
    stop::end_run(locked, EndCause::Asked, &format!("restarted by {who}"), grace)?;
    let current = locked.context.store.get_or_default::<Conversation>(locked.address)?.id;
    let is_same =
        matches!(next, NextConversation::Same) || earlier.as_ref().is_some_and(|it| it.id == current);
    if !is_same {
        conversation::close(locked.context, locked.address, None, &format!("it was restarted by {who}"))?;
        earlier.map_or(Ok(()), |earlier| locked.context.store.put(locked.address, &earlier))?;
    }
    locked.set_intent(Intent::Run)?;
    match start::new_run(locked, &definition, RestartCounting::Clears, &format!("started by {who}"))? {
        StartOutcome::Running(run) => Ok(run),
        StartOutcome::Failed(why) => bail!("{} {why}", locked.address),
        StartOutcome::Postponed(why) => bail!("{} cannot be started, as {why}", locked.address),
    }
}

/// Stops the agent, which then stays stopped until a person starts it.
pub fn stop(locked: &LockedAgent, who: &str, grace: Duration) -> Result<()> {
    locked.check_not_adopted()?;
    locked.set_intent(Intent::Stopped)?;
    stop::end_run(locked, EndCause::Asked, &format!("stopped by {who}"), grace)?;
    crash_loop::lift_hold_alert(locked)?;
    stop::close_session(locked)
}

/// Ends the agent's run without marking the agent as stopped, so a daemon will start it again. A kill that a person
/// asked for has no grace period.
pub fn kill(locked: &LockedAgent, cause: EndCause, reason: &str) -> Result<()> {
    locked.check_not_adopted()?;
    stop::end_run(
        locked,
        cause,
        reason,
        if cause == EndCause::Asked { Duration::ZERO } else { leftovers::GRACE },
    )?;
    stop::close_session(locked)?;
    locked.notify_daemon();
    Ok(())
}

/// Marks the agents as down, so that nothing restarts them, and returns their recorded runs.
pub fn mark_down(context: &Context) -> Result<Vec<Run>> {
    let mut addresses: Vec<String> = context.store.all::<Record>()?.into_keys().collect();
    addresses.extend(lookup::supervised(context)?);
    addresses.sort();
    addresses.dedup();
    let mut runs = Vec::new();
    for address in &addresses {
        // Taking the lock waits for any start that is in progress.
        let marked = lock::acquire(context, address)?.change(|record| {
            if record.intent == Intent::Run {
                record.intent = Intent::Down;
            }
            if matches!(record.phase, Phase::Launching(_)) {
                record.phase = Phase::New;
            }
            runs.extend(record.run().map(|run| (address, run.clone())));
        });
        // An unreadable record can be skipped: nothing starts that agent, and its processes are found by their mark.
        marked.or_else(Unreadable::skip_unreadable)?;
    }
    // Workers' steps are marked as interrupted last. By now the patrol knows that the town is going down, so it
    // resumes none of them.
    for (address, _) in &runs {
        let outcome = StepOutcome::Interrupted("ended when the town went down".into());
        assignment::conclude(context, address, outcome).map(drop).or_else(Unreadable::skip_unreadable)?;
    }
    Ok(runs.into_iter().map(|(_, run)| run).collect())
}

/// Resets the records of the agents whose processes have ended, keeping only their intent, so that the next `gt up`
/// starts each with no history.
pub fn forget_runs(context: &Context) -> Result<()> {
    for (address, record) in context.store.all::<Record>()? {
        let locked = lock::acquire(context, &address)?;
        if locked.living_run()?.is_some() {
            continue;
        }
        if record.run().is_some() && address != address::BOOT {
            context.store.record("agent.stopped", Some(&address), "the town went down")?;
        }
        locked.change(|record| *record = Record { intent: record.intent, ..Record::default() })?;
        context.store.drop_samples(&address)?;
        count::finish(context, &address)?;
        crash_loop::lift_hold_alert(&locked)?;
    }
    Ok(())
}

/// Allows the stopped or down agents that `is_selected` accepts to run again.
pub fn mark_up(context: &Context, is_selected: impl Fn(&str, Intent) -> bool) -> Result<()> {
    context.store.atomically(|| {
        for (address, record) in context.store.all::<Record>()? {
            record.run().map_or(Ok(()), |run| run.check_not_left_behind(&context.town))?;
            if record.intent != Intent::Run && is_selected(&address, record.intent) {
                context.store.put(&address, &Record { intent: Intent::Run, ..record })?;
            }
        }
        Ok(())
    })
}
