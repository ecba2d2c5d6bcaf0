//! An agent's lock. Starting, stopping and typing all need it, so no two processes do them at once.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::definition::Definition;
use super::record::{Intent, Record, Run, is_alive};
use crate::address::session_of;
use crate::context::Context;
use crate::town::lock::Lock;

/// An agent whose lock we hold. Starting, stopping and typing all need one.
pub struct LockedAgent<'a> {
    pub context: &'a Context,
    pub address: &'a str,
    _lock: Lock,
}

pub fn acquire<'a>(context: &'a Context, address: &'a str) -> Result<LockedAgent<'a>> {
    context.town.check_namespace()?;
    Ok(LockedAgent { context, address, _lock: context.town.lock(&session_of(address))? })
}

pub fn try_acquire<'a>(
    context: &'a Context,
    address: &'a str,
    patience: Duration,
) -> Result<Option<LockedAgent<'a>>> {
    context.town.check_namespace()?;
    Ok(context.town.try_lock(&session_of(address), patience)?.map(|lock| LockedAgent {
        context,
        address,
        _lock: lock,
    }))
}

pub fn check_not_adopted(context: &Context, address: &str) -> Result<()> {
    let definition = Definition::find(&context.town, &context.config, address);
    ensure!(
        definition.is_none_or(|definition| definition.adopted().is_none()),
        "{address} is adopted, so gt never starts, stops or replaces it; `gt agent remove {address}` ends the watch"
    );
    Ok(())
}

impl LockedAgent<'_> {
    pub fn record(&self) -> Result<Record> {
        self.context.store.get_or_default(self.address)
    }

    pub fn change(&self, change: impl FnOnce(&mut Record)) -> Result<()> {
        self.context.store.update(self.address, |record| {
            change(record);
            Ok(())
        })
    }

    pub fn set_intent(&self, intent: Intent) -> Result<()> {
        self.context.store.durably(|| self.change(|record| record.intent = intent))
    }

    pub fn check_not_adopted(&self) -> Result<()> {
        check_not_adopted(self.context, self.address)
    }

    /// So that it watches a process that it did not start itself.
    pub fn tell_daemon(&self) {
        if !self.context.in_daemon {
            self.context.town.daemon_pipe().wake();
        }
    }

    pub fn living_run(&self) -> Result<Option<Run>> {
        Ok(self.record()?.run().filter(|run| is_alive(self.context, run)).cloned())
    }
}
