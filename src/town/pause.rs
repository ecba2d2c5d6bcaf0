//! The pause switches. They are files, so that they work when nothing else does.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result};
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::{Town, text_file};
use crate::os::disk;

/// What a pause applies to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PauseScope {
    Town,
    Deacon,
}

/// The content of a pause file: who paused, when and why.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pause {
    paused: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(default)]
    pub paused_at: Option<DateTime<Utc>>,
    #[serde(default)]
    pub paused_by: Option<String>,
}

impl Town {
    /// Returns the pause that is in effect for `scope`, if any. A pause file that cannot be read counts as a pause.
    pub fn pause(&self, scope: PauseScope) -> Option<Pause> {
        let path = self.pause_file(scope);
        let read = || -> Result<Option<Pause>> {
            if path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                return Ok(None);
            }
            let pause: Pause = serde_json::from_str(&text_file::read(&path)?)?;
            Ok(pause.paused.then_some(pause))
        };
        read().unwrap_or_else(|error| {
            let reason = format!("{} cannot be read ({error}), which counts as paused", path.display());
            Some(Pause { paused: true, reason: Some(reason), paused_at: None, paused_by: None })
        })
    }

    pub fn is_paused(&self, scope: PauseScope) -> bool {
        self.pause(scope).is_some()
    }

    /// Pauses `scope`, and records that `by` did so.
    pub fn set_pause(&self, scope: PauseScope, reason: Option<String>, by: &str) -> Result<()> {
        let pause = Pause { paused: true, reason, paused_at: Some(Utc::now()), paused_by: Some(by.into()) };
        let path = self.pause_file(scope);
        disk::write_durably(&path, &serde_json::to_vec_pretty(&pause)?)
            // On a full disk an empty file can often still be made, and that pauses too.
            .or_else(|error| fs::File::create(&path).map(drop).map_err(|_| error))
            .with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn clear_pause(&self, scope: PauseScope) -> Result<()> {
        let path = self.pause_file(scope);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.with_context(|| format!("cannot remove {}", path.display())),
        }
    }

    fn pause_file(&self, scope: PauseScope) -> PathBuf {
        self.runtime_path(match scope {
            PauseScope::Town => "paused.json",
            PauseScope::Deacon => "deacon/paused.json",
        })
    }
}
