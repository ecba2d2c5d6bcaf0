//! Everything that a night depends on, checked in turn. One failure does not hide the others.

mod chain;
pub mod check;
mod files;
mod fleet;
mod programs;
pub mod repair;
mod rigs;

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use self::check::DoctorCheck;
use crate::context::Context;
use crate::rig::Rig;
use crate::town::Town;
use crate::town::config::Config;

pub struct DoctorScope<'a> {
    pub root: &'a Path,
    /// A town that was named must be there.
    pub is_named: bool,
    pub rig: Option<&'a str>,
}

pub fn run_checks(scope: &DoctorScope) -> Result<Vec<DoctorCheck>> {
    let town = match Town::open(scope.root) {
        Ok(town) => town,
        Err(error) => {
            let report = if scope.is_named || scope.root.join("mayor").exists() {
                DoctorCheck::error
            } else {
                DoctorCheck::warning
            };
            let missing = report("town", error, "`gt up` makes a town and starts it.");
            return Ok([programs::tmux(None)]
                .into_iter()
                .chain(programs::agent_clis(None, None))
                .chain([missing])
                .collect());
        }
    };
    let config = Config::read_or_last_good(&town).ok().map(Arc::new);
    let only_rig =
        scope.rig.zip(config.as_deref()).map(|(name, config)| Rig::find(config, name)).transpose()?;

    let mut checks = vec![programs::tmux(Some(&town))];
    checks.extend(programs::agent_clis(Some(&town), config.as_deref()));
    checks.extend(files::config(&town));
    checks.extend(config.iter().flat_map(|config| programs::of_agents(&town, config)));
    checks.extend(files::privacy(&town));
    let (database, store) = files::database(&town);
    checks.extend(database);
    let context = config.clone().zip(store).map(|(config, store)| Context::of(town.clone(), config, store));
    match &context {
        Some(context) => {
            checks.extend(rigs::all(context, only_rig));
            checks.extend(fleet::check(context));
            checks.push(chain::tiers(context));
        }
        None => {
            let waiting = |name| {
                DoctorCheck::skipped(name, "not checked until the config and the database can be read")
            };
            checks.extend(["token", "guards", "chain"].map(waiting));
        }
    }
    checks.push(files::disk(&town));
    checks.extend(chain::service(&town, config.as_deref()));
    Ok(checks)
}
