//! Who is running this command: a person, or one of the town's agents.

use std::env;
use std::path::Path;

use anyhow::{Result, ensure};

use super::address::{self, OVERSEER};
use super::definition::{Definition, Kind};
use super::record::RunId;
use crate::context::Context;
use crate::host::process_table::MARK_VARIABLE;
use crate::town::Town;
use crate::town::pause::Scope;

pub struct Caller {
    pub address: String,
    pub run: Option<RunId>,
}

impl Caller {
    pub fn find(town: &Town) -> Caller {
        let mark = env::var(MARK_VARIABLE).ok().map(RunId::from);
        let is_this_town = |root| Path::new(&root).canonicalize().is_ok_and(|root| root == town.root());
        let belongs_here = env::var_os("GT_ROOT").is_none_or(is_this_town);
        let role = env::var("GT_ROLE").ok().filter(|role| belongs_here && !role.is_empty());
        let address = role.map_or(OVERSEER.into(), |role| address::normalise(&role));
        Caller { address, run: mark.filter(|run| run.is_of(town)) }
    }

    pub fn is_person(&self) -> bool {
        self.address == OVERSEER
    }

    /// An agent CLI acts on a model's word, where a plain command acts on its author's.
    pub fn is_model(&self, context: &Context) -> bool {
        Definition::find(context, &self.address).is_some_and(|definition| definition.kind == Kind::Cli)
    }

    /// What an agent does is automatic, and a pause stops that.
    pub fn check_not_paused(&self, town: &Town) -> Result<()> {
        ensure!(
            self.is_person() || !town.is_paused(Scope::Town),
            "the town is paused, so only a person may do this"
        );
        Ok(())
    }

    /// Whether this caller may end a run of `address` with no proof that it is stuck.
    pub fn check_may_end(&self, context: &Context, address: &str) -> Result<()> {
        self.check_not_paused(&context.town)?;
        ensure!(
            self.address == address || !self.is_model(context),
            "an agent CLI may not stop another agent; use `gt deacon health-check {address}` or `gt escalate`"
        );
        Ok(())
    }
}
