//! Keeping a town within one pid namespace.
//!
//! From any other namespace, such as outside the town's container, its processes are invisible. Every agent would seem
//! dead, and would be started a second time.

use std::fs::{self, File, TryLockError};
use std::path::PathBuf;

use anyhow::{Result, bail};
use nix::fcntl::{FcntlArg, fcntl};

use super::Town;
use super::lock::Lock;
use crate::os::{clock, disk, environment};

/// The name of the lock that the daemon and every agent hold, shared. A flock is visible from every namespace, and is
/// released when its holders end.
const IN_USE: &str = "namespace";
/// The lowest file descriptor for an agent's copy of the lock. The value is above those that shell scripts use by
/// number.
const LOWEST_DESCRIPTOR: i32 = 100;

impl Town {
    /// Fails while the town has processes in a pid namespace other than this process's.
    pub fn check_namespace(&self) -> Result<()> {
        match self.recorded_namespace().filter(|recorded| !recorded.is_own()) {
            Some(Namespace { name, .. }) if self.is_namespace_in_use() => bail!(
                "this town runs in another container or pid namespace ({name}), whose processes cannot be seen from \
                 here; run gt where the town was started, for a container with `docker exec CONTAINER gt ...`"
            ),
            Some(_) | None => Ok(()),
        }
    }

    /// Like `join_namespace`, for a process that is about to become an agent. The lock stays held across `exec`.
    pub fn join_namespace_across_exec(&self) -> Result<()> {
        let lock = self.join_namespace()?;
        lock.map(|lock| fcntl(lock.file(), FcntlArg::F_DUPFD(LOWEST_DESCRIPTOR))).transpose()?;
        Ok(())
    }

    /// Makes this process's namespace the town's, at least until the returned lock is dropped. Returns `None` if the
    /// namespace cannot be recorded or the lock cannot be taken, as on a full disk.
    pub fn join_namespace(&self) -> Result<Option<Lock>> {
        if self.recorded_namespace().is_some_and(|recorded| recorded.is_own()) {
            return Ok(self.share_lock(IN_USE));
        }
        let _one_at_a_time = self.lock("namespace-change")?;
        self.check_namespace()?;
        let record = format!("{} {}\n", clock::boot_id(), environment::pid_namespace());
        // A full disk must not keep an agent from starting. The next start writes the record.
        if let Err(error) = disk::write_by_rename(&self.namespace_file(), record.as_bytes()) {
            tracing::warn!("cannot write {}: {error}", self.namespace_file().display());
            return Ok(None);
        }
        Ok(self.share_lock(IN_USE))
    }

    fn is_namespace_in_use(&self) -> bool {
        let attempt = File::open(self.lock_file(IN_USE)).map(|file| file.try_lock());
        matches!(attempt, Ok(Err(TryLockError::WouldBlock)))
    }

    fn recorded_namespace(&self) -> Option<Namespace> {
        let record = fs::read_to_string(self.namespace_file()).ok()?;
        let (boot, name) = record.strip_suffix('\n')?.split_once(' ')?;
        Some(Namespace { boot: boot.parse().ok()?, name: name.into() })
    }

    fn namespace_file(&self) -> PathBuf {
        self.runtime_path("namespace")
    }
}

/// A pid namespace. Its name is unique only within one boot of one machine.
struct Namespace {
    boot: u32,
    name: String,
}

impl Namespace {
    fn is_own(&self) -> bool {
        self.name == environment::pid_namespace() && !clock::are_different_boots(self.boot, clock::boot_id())
    }
}
