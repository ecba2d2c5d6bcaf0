//! A rig's stored state, and what that state allows the rig to do.

use anyhow::Result;

use super::Rig;
use super::ci;
use super::guard::{self, Guard};
use super::health::{CiHealth, CiStatus};
use super::intake::{self, Intake};
use super::rename::Rename;
use crate::context::Context;

/// A rig's guard, CI health and issue queue, as the patrol last stored them.
pub struct RigStatus<'a> {
    pub rig: Rig<'a>,
    pub guard: Guard,
    pub health: CiHealth,
    pub intake: Intake,
}

impl<'a> RigStatus<'a> {
    pub fn of(context: &Context, rig: Rig<'a>) -> Result<RigStatus<'a>> {
        let guard = Guard::stored(context, rig)?;
        let health = CiHealth::stored(context, rig, guard.base.as_deref().unwrap_or_default())
            .or_else(|error| error.downcast().map(CiHealth::unreadable))?;
        Ok(RigStatus { rig, guard, health, intake: context.store.get_or_default(rig.name)? })
    }

    pub fn of_all(context: &'a Context) -> Result<Vec<RigStatus<'a>>> {
        Rig::all(&context.config).map(|rig| RigStatus::of(context, rig)).collect()
    }

    /// Whether workers that have already started may continue. A red base does not stop them.
    pub fn may_advance(&self) -> bool {
        self.guard.lets_workers_advance(self.rig)
    }

    /// Returns why the rig is frozen, or `None` if it is not. A frozen rig claims no issues and merges nothing.
    pub fn why_frozen(&self) -> Option<String> {
        if !self.may_advance() {
            return Some(self.guard.reason());
        }
        match (self.health.status, &self.health.error) {
            (CiStatus::Red, _) | (CiStatus::Unknown, None) => Some(self.health.summary()),
            (_, Some(error)) => Some(format!("its CI cannot be read: {error}")),
            (CiStatus::None | CiStatus::Pending | CiStatus::Green, None) => None,
        }
    }
}

/// Deletes the records and resolves the alerts of rigs that are no longer in the config.
pub fn forget_removed(context: &Context) -> Result<()> {
    for name in
        context.store.all::<Guard>()?.keys().filter(|name| Rig::named(&context.config, name).is_none())
    {
        ci::forget(context, name)?;
        intake::forget(context, name)?;
        context.store.delete::<Rename>(name)?;
        guard::forget(context, name)?;
    }
    Ok(())
}
