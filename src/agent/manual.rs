//! What a person can do to an agent. It works with or without a daemon, and during a pause.

use std::time::Duration;

use anyhow::{Context as _, Result, bail};

use super::assignment::{self, Outcome};
use super::conversation::Conversation;
use super::definition::Definition;
use super::lifecycle::Held;
use super::observe::is_alive;
use super::plan::Tally;
use super::record::{Cause, Intent, Phase, Record, Run};
use super::start::Started;
use super::{address, conversation, leftovers, lifecycle};
use crate::context::Context;
use crate::store::Unreadable;

/// The conversation that a restarted agent CLI has.
#[derive(Clone, Copy)]
pub enum Next<'a> {
    New,
    Same,
    /// By its id.
    Earlier(&'a str),
}

impl Held<'_> {
    pub fn living_run(&self) -> Result<Option<Run>> {
        Ok(self.record()?.run().filter(|run| is_alive(self.context, run)).cloned())
    }

    /// Starts it, ending any run that it has and lifting a stop or a hold.
    pub fn restart_for(&self, who: &str, grace: Duration, next: Next) -> Result<Run> {
        self.check_not_adopted()?;
        let definition =
            Definition::current(self.context, self.address)?.context("it is not in town.toml")?;
        let earlier = match next {
            Next::Earlier(id) => Some(self.earlier_conversation(&definition, id)?),
            Next::New | Next::Same => None,
        };
        self.end(Cause::Asked, &format!("restarted by {who}"), grace)?;
        let present = self.context.store.get_or_default::<Conversation>(self.address)?.id;
        let is_same = matches!(next, Next::Same) || earlier.as_ref().is_some_and(|it| it.id == present);
        if !is_same {
            conversation::close(self.context, self.address, None, &format!("it was restarted by {who}"))?;
            earlier.map_or(Ok(()), |earlier| self.context.store.put(self.address, &earlier))?;
        }
        self.set_intent(Intent::Run)?;
        match self.start(&definition, Tally::Clears, &format!("started by {who}"))? {
            Started::Running(run) => Ok(run),
            Started::Failed(why) => bail!("{} {why}", self.address),
            Started::Postponed(why) => {
                bail!("{} cannot be started, as {why}; `gt down` ends a hung server", self.address)
            }
        }
    }

    /// It stays stopped until a person starts it.
    pub fn stop_for(&self, who: &str, grace: Duration) -> Result<()> {
        self.check_not_adopted()?;
        self.set_intent(Intent::Stopped)?;
        self.end(Cause::Asked, &format!("stopped by {who}"), grace)?;
        self.lift_hold_alert()?;
        self.close()
    }

    /// Ends it at once. A daemon will start it again.
    pub fn kill(&self, cause: Cause, reason: &str) -> Result<()> {
        self.check_not_adopted()?;
        self.end(cause, reason, if cause == Cause::Asked { Duration::ZERO } else { leftovers::GRACE })?;
        self.close()?;
        self.tell_daemon();
        Ok(())
    }
}

/// Stores that the town is down, so that nothing restarts an agent, and returns the recorded runs.
pub fn mark_down(context: &Context) -> Result<Vec<Run>> {
    let mut addresses: Vec<String> = context.store.all::<Record>()?.into_keys().collect();
    addresses.extend(address::supervised(context)?);
    addresses.sort();
    addresses.dedup();
    let mut runs = Vec::new();
    for address in &addresses {
        // The lock waits out a start that is under way.
        let marked = lifecycle::hold(context, address)?.change(|record| {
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
        let outcome = Outcome::Interrupted("ended when the town went down".into());
        assignment::conclude(context, address, outcome).map(drop).or_else(Unreadable::pass_over)?;
    }
    Ok(runs.into_iter().map(|(_, run)| run).collect())
}

/// Once everything has ended: the next `up` starts each agent with a clean slate.
pub fn forget_runs(context: &Context) -> Result<()> {
    for (address, record) in context.store.all::<Record>()? {
        let held = lifecycle::hold(context, &address)?;
        if held.living_run()?.is_some() {
            continue;
        }
        if record.run().is_some() && address != address::BOOT {
            context.store.record("agent.stopped", Some(&address), "the town went down")?;
        }
        held.change(|record| *record = Record { intent: record.intent, ..Record::default() })?;
        context.store.drop_samples(&address)?;
        held.lift_hold_alert()?;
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
