//! The town that a command is for.

use std::path::PathBuf;

use anyhow::Result;

use crate::agent::model::caller::Caller;
use crate::context::Context;
use crate::town::Town;

/// The town that the command line names, not yet opened.
pub struct TownArg(pub Option<PathBuf>);

impl TownArg {
    pub fn root(&self) -> Result<PathBuf> {
        Town::locate(self.0.as_deref())
    }

    pub fn town(&self) -> Result<Town> {
        Town::open(&self.root()?)
    }

    /// For a command that needs none, but obeys one that is there. One that was named must be.
    pub fn town_if_any(&self) -> Result<Option<Town>> {
        if self.0.is_some() { self.town().map(Some) } else { Ok(self.town().ok()) }
    }

    /// For a command that an agent CLI may not run.
    pub fn town_unless_model(&self) -> Result<Town> {
        let town = self.town()?;
        Caller::find(&town).check_not_model(&town)?;
        Ok(town)
    }

    pub fn context(&self) -> Result<Context> {
        Context::open(self.town()?)
    }

    pub fn context_and_caller(&self) -> Result<(Context, Caller)> {
        let context = self.context()?;
        let caller = Caller::find(&context.town);
        Ok((context, caller))
    }
}
