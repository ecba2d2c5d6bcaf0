//! An agent's lock. Starting, stopping and typing to an agent all need it, so no two processes do them at once.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::definition::Definition;
use super::record::{Intent, Record, Run, is_alive};
use crate::address::session_of;
use crate::context::Context;
use crate::town::lock::Lock;

/// An agent whose lock this process has. Dropping the value releases the lock.
pub struct LockedAgent<'a> {
    pub context: &'a Context,
    pub address: &'a str,
    _lock: Lock,
}

/// Takes the agent's lock, waiting for it if another process has it.
pub fn acquire<'a>(context: &'a Context, address: &'a str) -> Result<LockedAgent<'a>> {
    context.town.check_namespace()?;
    Ok(LockedAgent { context, address, _lock: context.town.lock(&session_of(address))? })
}

/// Takes the agent's lock. Returns `None` if another process still has it after `timeout`.
pub fn try_acquire<'a>(
    context: &'a Context,
    address: &'a str,
    timeout: Duration,
) -> Result<Option<LockedAgent<'a>>> {
    context.town.check_namespace()?;
    Ok(context.town.try_lock(&session_of(address), timeout)?.map(|lock| LockedAgent {
        context,
        address,
        _lock: lock,
    }))
}

/// Fails if the agent is adopted, because `gt` never starts, stops or replaces such an agent.
pub fn check_not_adopted(context: &Context, address: &str) -> Result<()> {
    let definition = Definition::find(&context.town, &context.config, address);
    ensure!(
        definition.is_none_or(|definition| definition.adopted().is_none()),
        "{address} is adopted, so gt never starts, stops or replaces it; to stop watching it, run `gt agent remove {address}`"
    );
    Ok(())
}

impl LockedAgent<'_> {
    /// Reads the agent's stored record.
    pub fn record(&self) -> Result<Record> {
        self.context.store.get_or_default(self.address)
    }

    /// Updates the agent's stored record in one transaction.
    pub fn change(&self, change: impl FnOnce(&mut Record)) -> Result<()> {
        self.context.store.update(self.address, |record| {
            change(record);
            Ok(())
        })
    }

    /// Stores whether the agent should run, and waits until that is on disk.
    pub fn set_intent(&self, intent: Intent) -> Result<()> {
        self.context.store.durably(|| self.change(|record| record.intent = intent))
    }

    pub fn check_not_adopted(&self) -> Result<()> {
        check_not_adopted(self.context, self.address)
    }

    /// Wakes the daemon, so that it watches a process that it did not start itself.
    pub fn notify_daemon(&self) {
        if !self.context.in_daemon {
            self.context.town.daemon_pipe().wake();
        }
    }

    /// Returns the agent's current run, if its process is alive.
    pub fn living_run(&self) -> Result<Option<Run>> {
        Ok(self.record()?.run().filter(|run| is_alive(self.context, run)).cloned())
    }
}
