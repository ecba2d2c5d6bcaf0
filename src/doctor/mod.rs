//! Everything that a night depends on, checked in turn. One failure does not hide the others.

mod chain;
mod files;
mod fleet;
mod programs;
mod repair;
mod rigs;

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use serde::Serialize;

pub use self::repair::Repair;
use crate::context::Context;
use crate::rig::Rig;
use crate::town::Town;
use crate::town::config::Config;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Ok,
    /// It does not apply, or cannot be checked until something else is mended.
    Skipped,
    Warning,
    Error,
}

#[derive(Serialize)]
pub struct DoctorCheck {
    pub name: String,
    pub status: Level,
    pub message: String,
    pub remedy: Option<String>,
    #[serde(skip)]
    pub repair: Option<Repair>,
}

impl DoctorCheck {
    fn ok(name: &str, message: impl Display) -> DoctorCheck {
        DoctorCheck {
            name: name.into(),
            status: Level::Ok,
            message: format!("{message:#}"),
            remedy: None,
            repair: None,
        }
    }

    fn skipped(name: &str, message: impl Display) -> DoctorCheck {
        DoctorCheck { status: Level::Skipped, ..DoctorCheck::ok(name, message) }
    }

    fn warning(name: &str, message: impl Display, remedy: impl Display) -> DoctorCheck {
        DoctorCheck {
            status: Level::Warning,
            remedy: Some(remedy.to_string()),
            ..DoctorCheck::ok(name, message)
        }
    }

    fn error(name: &str, message: impl Display, remedy: impl Display) -> DoctorCheck {
        DoctorCheck { status: Level::Error, ..DoctorCheck::warning(name, message, remedy) }
    }

    fn or_repair(self, repair: Repair) -> DoctorCheck {
        DoctorCheck { repair: Some(repair), ..self }
    }
}

pub struct DoctorScope<'a> {
    pub root: &'a Path,
    /// A town that was named must be there.
    pub is_named: bool,
    pub rig: Option<&'a str>,
}

pub fn add_screen(scope: &DoctorScope) -> Result<Vec<DoctorCheck>> {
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
