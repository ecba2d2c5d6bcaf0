//! The result of one check by `gt doctor`.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

use super::repair::Repair;

/// The outcome of a check.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Ok,
    /// The check does not apply, or cannot run until something else is fixed.
    Skipped,
    Warning,
    Error,
}

/// The result of one check.
#[derive(Serialize, Deserialize)]
pub struct DoctorCheck {
    /// The thing that was checked, such as `tmux` or `config`.
    pub name: String,
    pub status: Level,
    /// What the check found.
    pub message: String,
    /// What the user should do. Every warning and error has one.
    pub remedy: Option<String>,
    /// What `gt doctor --fix` can do about the problem.
    #[serde(skip)]
    pub repair: Option<Repair>,
}

impl DoctorCheck {
    pub fn ok(name: &str, message: impl Display) -> DoctorCheck {
        DoctorCheck {
            name: name.into(),
            status: Level::Ok,
            message: format!("{message:#}"),
            remedy: None,
            repair: None,
        }
    }

    pub fn skipped(name: &str, message: impl Display) -> DoctorCheck {
        DoctorCheck { status: Level::Skipped, ..DoctorCheck::ok(name, message) }
    }

    pub fn warning(name: &str, message: impl Display, remedy: impl Display) -> DoctorCheck {
        DoctorCheck {
            status: Level::Warning,
            remedy: Some(remedy.to_string()),
            ..DoctorCheck::ok(name, message)
        }
    }

    pub fn error(name: &str, message: impl Display, remedy: impl Display) -> DoctorCheck {
        DoctorCheck { status: Level::Error, ..DoctorCheck::warning(name, message, remedy) }
    }

    /// Adds a repair that `gt doctor --fix` can make in place of the user.
    pub fn with_repair(self, repair: Repair) -> DoctorCheck {
        DoctorCheck { repair: Some(repair), ..self }
    }
}
