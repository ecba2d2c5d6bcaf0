//! Whether a daemon runs here, and what it says of itself. The lock is the truth; files only describe.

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

/// Long enough to outlast another process's look at the lock.
const LOCK_PATIENCE: Duration = Duration::from_millis(300);
const TICK_MAY_BE_LATE_BY: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DaemonState {
    pub process: ProcessId,
    pub started_at: DateTime<Utc>,
    /// Set once the first tick has tried to start everything.
    pub ready: bool,
    pub ticks: u64,
    pub last_tick: Option<Moment>,
    /// Why it runs without tmux, if it does.
    pub degraded_because: Option<String>,
}

impl DaemonState {
    pub fn is_overdue(&self, tick: Duration, now: Moment) -> bool {
        self.last_tick.is_some_and(|last| now.since(last) > tick + TICK_MAY_BE_LATE_BY)
    }
}

/// A flock on the town's folder: unlike a lock file, that cannot be deleted from under its holder.
pub struct DaemonLock(Lock);

impl DaemonLock {
    /// False once the town has been moved or deleted.
    pub fn guards(&self, town: &Town) -> bool {
        let inode = |metadata: std::io::Result<fs::Metadata>| metadata.map(|folder| folder.ino());
        match inode(fs::metadata(town.root())) {
            Ok(now) => inode(self.0.file().metadata()).is_ok_and(|locked| locked == now),
            Err(error) => error.kind() != std::io::ErrorKind::NotFound,
        }
    }
}

impl Town {
    pub fn take_daemon_lock(&self) -> Result<Option<DaemonLock>> {
        let lock = File::open(self.root()).and_then(|folder| Lock::on(folder, LOCK_PATIENCE));
        Ok(lock.with_context(|| format!("cannot lock {}", self.root().display()))?.map(DaemonLock))
    }

    pub fn daemon_runs(&self) -> bool {
        let look = File::open(self.root()).map(|folder| folder.try_lock_shared());
        matches!(look, Ok(Err(TryLockError::WouldBlock)))
    }

    /// The state of the daemon that runs now, never that of an earlier one.
    pub fn daemon_state(&self) -> Option<DaemonState> {
        let state: DaemonState = text_file::read_json(&self.daemon_state_file())?;
        (self.daemon_runs() && !state.process.is_gone()).then_some(state)
    }

    /// A daemon that stops removes its files, so these are a killed one's.
    pub fn daemon_died(&self) -> bool {
        self.daemon_state_file().exists() && !self.daemon_runs()
    }

    /// What a daemon that died last said of itself. Only the lock's holder can be sure that it is no living one's.
    pub fn dead_daemons_state(&self, _held: &DaemonLock) -> Option<DaemonState> {
        text_file::read_json(&self.daemon_state_file())
    }

    /// Writes whichever file does not already say this, which also mends a torn or deleted one.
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

    pub fn withdraw_daemon_state(&self) {
        let _ = fs::remove_file(self.daemon_pid_file());
        let _ = fs::remove_file(self.daemon_state_file());
    }

    /// True from `gt down` until the town is started again, through reboots too.
    pub fn was_taken_down(&self) -> bool {
        self.runtime("down").exists()
    }

    pub fn note_taken_down(&self) -> Result<()> {
        let path = self.runtime("down");
        disk::write_durably(&path, b"").with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn note_wanted(&self) -> Result<()> {
        let path = self.runtime("down");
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
