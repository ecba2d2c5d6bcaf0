//! Finding and opening the town that a command acts on.

use std::path::PathBuf;

use anyhow::Result;

use crate::agent::model::caller::Caller;
use crate::context::Context;
use crate::town::Town;

/// The value of `--town`, if it was given. The town is not opened until a command asks for it.
pub struct TownArg(pub Option<PathBuf>);

impl TownArg {
    /// Returns the town's folder, which may not exist yet.
    pub fn root(&self) -> Result<PathBuf> {
        Town::locate(self.0.as_deref())
    }

    pub fn town(&self) -> Result<Town> {
        Town::open(&self.root()?)
    }

    /// Opens the town if there is one, for a command that also works without a town. A town named with `--town` must
    /// exist.
    pub fn town_if_any(&self) -> Result<Option<Town>> {
        if self.0.is_some() { self.town().map(Some) } else { Ok(self.town().ok()) }
    }

    /// Opens the town, but fails if the caller is an agent CLI. Commands that a model may not run use this.
    pub fn town_unless_agent_cli(&self) -> Result<Town> {
        let town = self.town()?;
        Caller::find(&town).check_not_agent_cli(&town)?;
        Ok(town)
    }

    /// Opens the town with its config and database.
    pub fn context(&self) -> Result<Context> {
        Context::open(self.town()?)
    }

    /// Opens the town as `context` does, and also finds out who is running the command.
    pub fn context_and_caller(&self) -> Result<(Context, Caller)> {
        let context = self.context()?;
        let caller = Caller::find(&context.town);
        Ok((context, caller))
    }
}
