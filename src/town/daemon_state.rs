//! Finding out whether the town's daemon is running, and the state that it publishes.
//!
//! Only the daemon's lock proves that it is running. Its files merely describe it.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::lock::Lock;
use super::{Town, text_file};
use crate::os::disk;
use crate::os::moment::Moment;
use crate::os::process::ProcessId;

/// How long a starting daemon waits for the lock. Another process holds it for a moment in `daemon_runs`.
const LOCK_TIMEOUT: Duration = Duration::from_millis(300);
const TICK_MAY_BE_LATE_BY: Duration = Duration::from_secs(30);

/// What the daemon publishes about itself in `daemon/state.json`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DaemonState {
    pub process: ProcessId,
    pub started_at: DateTime<Utc>,
    /// Whether the first tick has tried to start everything.
    pub ready: bool,
    /// The number of ticks since the daemon started.
    pub ticks: u64,
    pub last_tick: Option<Moment>,
    /// Why the daemon runs without tmux, if it does.
    pub degraded_because: Option<String>,
}

impl DaemonState {
    /// Whether the next tick is so late that the daemon seems to hang. `tick` is the configured interval.
    pub fn is_overdue(&self, tick: Duration, now: Moment) -> bool {
        self.last_tick.is_some_and(|last| now.since(last) > tick + TICK_MAY_BE_LATE_BY)
    }
}

/// The lock that a running daemon holds. It is a flock on the town's folder, because a lock file could be deleted while
/// it is held.
pub struct DaemonLock(Lock);

impl DaemonLock {
    /// Whether the locked folder is still at the town's path. Returns false once the town has been moved or deleted.
    pub fn is_still_on(&self, town: &Town) -> bool {
        let inode = |metadata: std::io::Result<fs::Metadata>| metadata.map(|folder| folder.ino());
        match inode(fs::metadata(town.root())) {
            Ok(now) => inode(self.0.file().metadata()).is_ok_and(|locked| locked == now),
            Err(error) => error.kind() != std::io::ErrorKind::NotFound,
        }
    }
}

impl Town {
    /// Takes the daemon's lock, or returns `None` if another daemon holds it.
    pub fn take_daemon_lock(&self) -> Result<Option<DaemonLock>> {
        let lock = File::open(self.root()).and_then(|folder| Lock::exclusive(folder, LOCK_TIMEOUT));
        Ok(lock.with_context(|| format!("cannot lock {}", self.root().display()))?.map(DaemonLock))
    }

    /// Whether a daemon holds the town's lock.
    pub fn daemon_runs(&self) -> bool {
        let attempt = File::open(self.root()).map(|folder| folder.try_lock_shared());
        matches!(attempt, Ok(Err(TryLockError::WouldBlock)))
    }

    /// The state of the daemon that runs now, never that of an earlier one.
    pub fn daemon_state(&self) -> Option<DaemonState> {
        let state: DaemonState = text_file::read_json(&self.daemon_state_file())?;
        (self.daemon_runs() && !state.process.is_gone()).then_some(state)
    }

    /// Whether the last daemon was killed or crashed. A daemon that stops cleanly removes its state file.
    pub fn daemon_died(&self) -> bool {
        self.daemon_state_file().exists() && !self.daemon_runs()
    }

    /// The state that a dead daemon left behind. The caller must hold the lock, which proves that the state is not a
    /// running daemon's.
    pub fn dead_daemons_state(&self, _held: &DaemonLock) -> Option<DaemonState> {
        text_file::read_json(&self.daemon_state_file())
    }

    /// Writes the pid file and the state file, unless they are up to date. This also repairs a damaged or deleted one.
    pub fn publish_daemon_state(&self, state: &DaemonState) -> Result<()> {
        let pid = format!("{}\n", state.process.pid);
        let json = serde_json::to_string_pretty(state)? + "\n";
        for (path, content) in [(self.daemon_pid_file(), pid), (self.daemon_state_file(), json)] {
            if !text_file::read(&path).is_ok_and(|found| found == content) {
                disk::write_by_rename(&path, content.as_bytes())
                    .with_context(|| format!("cannot write {}", path.display()))?;
            }
        }
        Ok(())
    }

    /// Removes the pid file and the state file.
    pub fn withdraw_daemon_state(&self) {
        let _ = fs::remove_file(self.daemon_pid_file());
        let _ = fs::remove_file(self.daemon_state_file());
    }

    /// Whether `gt down` stopped the town. This stays true until the town is started again, even across reboots.
    pub fn was_taken_down(&self) -> bool {
        self.runtime_path("down").exists()
    }

    /// Records that `gt down` stopped the town.
    pub fn record_taken_down(&self) -> Result<()> {
        let path = self.runtime_path("down");
        disk::write_durably(&path, b"").with_context(|| format!("cannot write {}", path.display()))
    }

    /// Clears the record that `gt down` stopped the town.
    pub fn clear_taken_down(&self) -> Result<()> {
        let path = self.runtime_path("down");
        match fs::remove_file(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            removed => removed.with_context(|| format!("cannot remove {}", path.display())),
        }
    }

    fn daemon_pid_file(&self) -> PathBuf {
        self.root().join("daemon/daemon.pid")
    }

    fn daemon_state_file(&self) -> PathBuf {
        self.root().join("daemon/state.json")
    }
}
