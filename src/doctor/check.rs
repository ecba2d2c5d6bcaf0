//! The result of one check by `gt doctor`.

use std::fmt::Display;

use serde::Serialize;

use super::repair::Repair;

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

    pub fn or_repair(self, repair: Repair) -> DoctorCheck {
        DoctorCheck { repair: Some(repair), ..self }
    }
}
