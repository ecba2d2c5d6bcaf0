//! What the patrol last found of a rig, and what that lets it do.

use anyhow::Result;

use super::Rig;
use super::ci::{self, CiHealth, CiStatus};
use super::guard::{self, Guard};
use super::intake::{self, Intake};
use crate::context::Context;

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

    /// Whether work that is under way may go on. A red base does not stop it.
    pub fn may_advance(&self) -> bool {
        self.guard.enabled
    }

    /// Why it takes on no work and merges nothing, if that is so.
    pub fn freeze(&self) -> Option<String> {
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

/// Drops the records and alerts of rigs that have left the config.
pub fn forget_removed(context: &Context) -> Result<()> {
    for name in
        context.store.all::<Guard>()?.keys().filter(|name| Rig::named(&context.config, name).is_none())
    {
        ci::forget(context, name)?;
        intake::forget(context, name)?;
        guard::forget(context, name)?;
    }
    Ok(())
}
