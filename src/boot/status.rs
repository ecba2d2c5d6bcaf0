//! The file `.boot-status.json`, which holds the result of Boot's last run.

use std::path::PathBuf;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::os::Mode;
use crate::town::{Town, text_file};

const ERROR: &str = "error";

/// The content of `.boot-status.json`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BootStatus {
    pub pid: i32,
    pub started_at: DateTime<Utc>,
    pub completed_at: DateTime<Utc>,
    /// The name of the action that Boot took, or `error` if the run failed.
    pub last_action: String,
    pub reason: String,
    pub mode: Mode,
    /// The address that the action was aimed at, if there was an action.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub target: Option<String>,
    /// Why the run failed. After a run that finished, it is the first failed step or the formula's problem, if any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl BootStatus {
    /// The status of a run that has just failed.
    pub fn failed(pid: i32, started_at: DateTime<Utc>, mode: Mode, why: String) -> BootStatus {
        let last_action = ERROR.into();
        let error = Some(why.clone());
        BootStatus {
            pid,
            started_at,
            completed_at: Utc::now(),
            last_action,
            reason: why,
            mode,
            target: None,
            error,
        }
    }

    pub fn has_failed(&self) -> bool {
        self.last_action == ERROR
    }

    /// Returns `None` if the file is missing or cannot be read.
    pub fn read(town: &Town) -> Option<BootStatus> {
        text_file::read_json(&path(town))
    }

    pub fn write(&self, town: &Town) -> Result<()> {
        text_file::write_json(&path(town), self)
    }
}

fn path(town: &Town) -> PathBuf {
    town.boot_folder().join(".boot-status.json")
}
