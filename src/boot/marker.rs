//! `.boot-running`: keeps two Boots from triaging at once, but never outlives its owner or its time.

use std::fs::{self, TryLockError};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::os::process::ProcessId;
use crate::text;
use crate::town::{Town, text_file};

#[derive(Serialize, Deserialize)]
struct Owner {
    #[serde(flatten)]
    process: ProcessId,
    since: Moment,
}

/// Removes the marker when dropped.
pub struct BootMarker {
    path: PathBuf,
    owner: ProcessId,
}

/// Describes the Boot that is at work, if there is one.
pub fn other_boot(context: &Context) -> Option<String> {
    let file = text_file::open(&path(&context.town)).ok()?;
    let content = text_file::read_from(&file).unwrap_or_default();
    let (is_alive, age) = match serde_json::from_str::<Owner>(&content) {
        Ok(owner) => (!owner.process.is_gone(), clock::now().since(owner.since)),
        // Another program's marker: it holds a flock on the file, or names its pid.
        Err(_) => {
            let json: serde_json::Value = serde_json::from_str(&content).unwrap_or_default();
            let named =
                json.as_i64().or(json["pid"].as_i64()).and_then(|pid| ProcessId::of(pid.try_into().ok()?));
            let is_locked = matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
            (
                named.is_some() || is_locked,
                file.metadata().ok()?.modified().ok()?.elapsed().unwrap_or(Duration::MAX),
            )
        }
    };
    let is_valid = is_alive && age < context.config.settings.boot.marker_ttl;
    is_valid.then(|| format!("another Boot has been running for {}", text::span(age)))
}

impl BootMarker {
    pub fn take(context: &Context) -> Result<BootMarker> {
        let _between_look_and_write = context.town.lock("boot-marker")?;
        if let Some(other) = other_boot(context) {
            anyhow::bail!("{other}; try again when it is done");
        }
        let marker = BootMarker { path: path(&context.town), owner: ProcessId::own()? };
        text_file::write_json(&marker.path, &Owner { process: marker.owner, since: clock::now() })?;
        Ok(marker)
    }

    /// Takes over the marker of a Boot that has been killed, in order to drop it.
    pub fn left_by(town: &Town, owner: ProcessId) -> BootMarker {
        BootMarker { path: path(town), owner }
    }
}

impl Drop for BootMarker {
    fn drop(&mut self) {
        if text_file::read_json::<Owner>(&self.path).is_some_and(|found| found.process == self.owner) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn path(town: &Town) -> PathBuf {
    town.boot_folder().join(".boot-running")
}
