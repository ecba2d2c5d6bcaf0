//! What the patrol last found of a rig, and what that lets it do.

use anyhow::Result;

use super::Rig;
use super::ci::{self, Health, Status};
use super::guard::{self, Guard};
use super::intake::{self, Intake};
use crate::context::Context;

pub struct Standing<'a> {
    pub rig: Rig<'a>,
    pub guard: Guard,
    pub health: Health,
    pub intake: Intake,
}

impl<'a> Standing<'a> {
    pub fn of(context: &Context, rig: Rig<'a>) -> Result<Standing<'a>> {
        let guard = Guard::stored(context, rig)?;
        let health = Health::stored(context, rig, guard.base.as_deref().unwrap_or_default())
            .or_else(|error| error.downcast().map(Health::unreadable))?;
        Ok(Standing { rig, guard, health, intake: context.store.get_or_default(rig.name)? })
    }

    pub fn of_all(context: &'a Context) -> Result<Vec<Standing<'a>>> {
        Rig::all(&context.config).map(|rig| Standing::of(context, rig)).collect()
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
            (Status::Red, _) | (Status::Unknown, None) => Some(self.health.summary()),
            (_, Some(error)) => Some(format!("its CI cannot be read: {error}")),
            (Status::None | Status::Pending | Status::Green, None) => None,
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
