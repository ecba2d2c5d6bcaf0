//! What a person can do to an agent. It works with or without a daemon, and during a pause.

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
use crate::store::Unreadable;

/// The conversation that a restarted agent CLI has.
#[derive(Clone, Copy)]
pub enum NextConversation<'a> {
    New,
    Same,
    /// By its id.
    Earlier(&'a str),
}

/// Starts it, ending any run that it has and lifting a stop or a hold.
pub fn restart(locked: &LockedAgent, who: &str, grace: Duration, next: NextConversation) -> Result<Run> {
    locked.check_not_adopted()?;
    let definition =
        Definition::current(locked.context, locked.address)?.context("it is not in town.toml")?;
    let earlier = match next {
        NextConversation::Earlier(id) => Some(resume::earlier_conversation(locked, &definition, id)?),
        NextConversation::New | NextConversation::Same => None,
    };
    stop::end_run(locked, EndCause::Asked, &format!("restarted by {who}"), grace)?;
    let present = locked.context.store.get_or_default::<Conversation>(locked.address)?.id;
    let is_same =
        matches!(next, NextConversation::Same) || earlier.as_ref().is_some_and(|it| it.id == present);
    if !is_same {
        conversation::close(locked.context, locked.address, None, &format!("it was restarted by {who}"))?;
        earlier.map_or(Ok(()), |earlier| locked.context.store.put(locked.address, &earlier))?;
    }
    locked.set_intent(Intent::Run)?;
    match start::new_run(locked, &definition, RestartCounting::Clears, &format!("started by {who}"))? {
        StartOutcome::Running(run) => Ok(run),
        StartOutcome::Failed(why) => bail!("{} {why}", locked.address),
        StartOutcome::Postponed(why) => {
            bail!("{} cannot be started, as {why}; `gt down` ends a hung server", locked.address)
        }
    }
}

/// It stays stopped until a person starts it.
pub fn stop(locked: &LockedAgent, who: &str, grace: Duration) -> Result<()> {
    locked.check_not_adopted()?;
    locked.set_intent(Intent::Stopped)?;
    stop::end_run(locked, EndCause::Asked, &format!("stopped by {who}"), grace)?;
    crash_loop::lift_hold_alert(locked)?;
    stop::close_session(locked)
}

/// Ends it at once. A daemon will start it again.
pub fn kill(locked: &LockedAgent, cause: EndCause, reason: &str) -> Result<()> {
    locked.check_not_adopted()?;
    stop::end_run(
        locked,
        cause,
        reason,
        if cause == EndCause::Asked { Duration::ZERO } else { leftovers::GRACE },
    )?;
    stop::close_session(locked)?;
    locked.tell_daemon();
    Ok(())
}

/// Stores that the town is down, so that nothing restarts an agent, and returns the recorded runs.
pub fn mark_down(context: &Context) -> Result<Vec<Run>> {
    let mut addresses: Vec<String> = context.store.all::<Record>()?.into_keys().collect();
    addresses.extend(lookup::supervised(context)?);
    addresses.sort();
    addresses.dedup();
    let mut runs = Vec::new();
    for address in &addresses {
        // The lock waits out a start that is under way.
        let marked = lock::acquire(context, address)?.change(|record| {
            if record.intent == Intent::Run {
                record.intent = Intent::Down;
            }
            if matches!(record.phase, Phase::Launching(_)) {
                record.phase = Phase::New;
            }
            runs.extend(record.run().map(|run| (address, run.clone())));
        });
        // Nothing starts an agent whose record cannot be read, and its processes are found by their mark.
        marked.or_else(Unreadable::pass_over)?;
    }
    // Only now, when the patrol knows that the town is going down, and resumes nobody.
    for (address, _) in &runs {
        let outcome = StepOutcome::Interrupted("ended when the town went down".into());
        assignment::conclude(context, address, outcome).map(drop).or_else(Unreadable::pass_over)?;
    }
    Ok(runs.into_iter().map(|(_, run)| run).collect())
}

/// Once everything has ended: the next `up` starts each agent with a clean slate.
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
        crash_loop::lift_hold_alert(&locked)?;
    }
    Ok(())
}

/// Lets every agent that `is_meant` picks run again.
pub fn mark_up(context: &Context, is_meant: impl Fn(&str, Intent) -> bool) -> Result<()> {
    context.store.atomically(|| {
        for (address, record) in context.store.all::<Record>()? {
            record.run().map_or(Ok(()), |run| run.check_not_left_behind(&context.town))?;
            if record.intent != Intent::Run && is_meant(&address, record.intent) {
                context.store.put(&address, &Record { intent: Intent::Run, ..record })?;
            }
        }
        Ok(())
    })
}
