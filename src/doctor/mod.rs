//! The checks of `gt doctor`, which cover everything that an unattended town depends on. One failure does not hide the
//! others.

pub mod access;
mod alerts;
mod board;
mod chain;
pub mod check;
mod cli_settings;
mod files;
mod fleet;
mod programs;
pub mod repair;
pub mod rig_check;
mod rigs;
mod sleep;

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use self::check::{DoctorCheck, Level};
use crate::context::Context;
use crate::rig::Rig;
use crate::town::Town;
use crate::town::config::Config;

/// What `gt doctor` was asked to check.
pub struct DoctorScope<'a> {
    /// The town's folder.
    pub root: &'a Path,
    /// Whether the user named the town. A missing town is then an error, and not only a warning.
    pub is_named: bool,
    /// The only rig to check, or `None` for all of them.
    pub rig: Option<&'a str>,
}

/// Runs every check, and returns the results in the order in which they are printed.
pub fn run_checks(scope: &DoctorScope) -> Result<Vec<DoctorCheck>> {
    let town = match Town::open(scope.root) {
        Ok(town) => town,
        Err(error) => {
            let report = if scope.is_named || scope.root.join("mayor").exists() {
                DoctorCheck::error
            } else {
                DoctorCheck::warning
            };
            // The error itself says how to get a town.
            let remedy = "The other checks need a town. Run `gt doctor` again once you have one.";
            let missing = report("town", error, remedy);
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
    checks.extend(config.iter().flat_map(|config| cli_settings::warnings(&town, config)));
    checks.extend(files::config(&town));
    let mut problems = config.as_ref().map(|config| access::problems(&town, config)).unwrap_or_default();
    // A CLI that is missing altogether has been reported above.
    problems.retain(|problem| !checks.iter().any(|it| it.name == problem.name && it.status == Level::Error));
    checks.extend(problems);
    checks.extend(files::privacy(&town));
    let database = files::database(&town);
    checks.extend(database.checks);
    let context =
        config.clone().zip(database.store).map(|(config, store)| Context::of(town.clone(), config, store));
    match &context {
        Some(context) => {
            checks.extend(rigs::all(context, only_rig));
            checks.extend(fleet::check(context));
            checks.push(chain::health(context));
            checks.extend(alerts::all(context));
            checks.extend(board::check(context));
        }
        None => {
            let skipped = |name| {
                DoctorCheck::skipped(name, "not checked until the config and the database can be read")
            };
            checks.extend(["token", "guards", "chain"].map(skipped));
        }
    }
    checks.push(files::disk(&town));
    checks.extend(config.iter().flat_map(|config| sleep::all(config)));
    checks.extend(chain::service(&town, config.as_deref()));
    Ok(checks)
}
