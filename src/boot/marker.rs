//! The marker file `.boot-running`, which keeps two Boots from running at once. A marker is ignored once its owner has
//! died or it is older than `boot.marker_ttl`.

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

/// The content of the marker file.
#[derive(Serialize, Deserialize)]
struct MarkerOwner {
    #[serde(flatten)]
    process: ProcessId,
    since: Moment,
}

/// Ownership of the marker file. Dropping it removes the file, unless another Boot has replaced that.
pub struct BootMarker {
    path: PathBuf,
    owner: ProcessId,
}

/// Describes the Boot that is running now, if there is one.
pub fn other_boot(context: &Context) -> Option<String> {
    let file = text_file::open(&path(&context.town)).ok()?;
    let content = text_file::read_from(&file).unwrap_or_default();
    let (is_alive, age) = match serde_json::from_str::<MarkerOwner>(&content) {
        Ok(owner) => (!owner.process.is_gone(), clock::now().since(owner.since)),
        // The marker is not in `gt`'s format, so a script or Gas Town wrote it. Such a writer shows that it is alive
        // by holding a flock on the file, or by writing its pid in it.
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
    is_valid.then(|| format!("another Boot has been running for {}", text::duration_text(age)))
}

impl BootMarker {
    /// Writes the marker for this process. Fails if another Boot is running.
    pub fn take(context: &Context) -> Result<BootMarker> {
        let _lock_from_check_to_write = context.town.lock("boot-marker")?;
        if let Some(other) = other_boot(context) {
            anyhow::bail!("{other}; try again when it is done");
        }
        let marker = BootMarker { path: path(&context.town), owner: ProcessId::own()? };
        text_file::write_json(&marker.path, &MarkerOwner { process: marker.owner, since: clock::now() })?;
        Ok(marker)
    }

    /// Takes over the marker of a Boot that has been killed, so that dropping the result removes the file.
    pub fn left_by(town: &Town, owner: ProcessId) -> BootMarker {
        BootMarker { path: path(town), owner }
    }
}

impl Drop for BootMarker {
    fn drop(&mut self) {
        if text_file::read_json::<MarkerOwner>(&self.path).is_some_and(|found| found.process == self.owner) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn path(town: &Town) -> PathBuf {
    town.boot_folder().join(".boot-running")
}
