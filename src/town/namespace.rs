//! Which pid namespace the town runs in. From any other, as from outside its container, its processes cannot be seen,
//! so every agent would pass for dead and be started a second time.

use std::fs::{self, File, TryLockError};
use std::path::PathBuf;

use anyhow::{Result, bail};
use nix::fcntl::{FcntlArg, fcntl};

use super::Town;
use super::lock::Lock;
use crate::os::{clock, disk, environment};

/// The daemon and every agent hold this lock, shared. A flock is seen from every namespace, and ends with its holders.
const IN_USE: &str = "namespace";
/// Above the descriptors that shell scripts use by number.
const LOWEST_DESCRIPTOR: i32 = 100;

impl Town {
    /// Refuses while the town has processes in another pid namespace than this process's.
    pub fn check_namespace(&self) -> Result<()> {
        match self.recorded_namespace().filter(|recorded| !recorded.is_own()) {
            Some(Namespace { name, .. }) if self.is_namespace_in_use() => bail!(
                "this town runs in another container or pid namespace ({name}), whose processes cannot be seen from \
                 here; run gt where the town was started, for a container with `docker exec CONTAINER gt ...`"
            ),
            Some(_) | None => Ok(()),
        }
    }

    /// As `join_namespace`, for a process that is about to become an agent. The lock stays open across `exec`.
    pub fn join_namespace_for_good(&self) -> Result<()> {
        let lock = self.join_namespace()?;
        lock.map(|lock| fcntl(lock.file(), FcntlArg::F_DUPFD(LOWEST_DESCRIPTOR))).transpose()?;
        Ok(())
    }

    /// Makes this process's namespace the town's, at least until the lock is dropped.
    pub fn join_namespace(&self) -> Result<Option<Lock>> {
        if self.recorded_namespace().is_some_and(|recorded| recorded.is_own()) {
            return Ok(self.share_lock(IN_USE));
        }
        let _one_at_a_time = self.lock("namespace-change")?;
        self.check_namespace()?;
        let record = format!("{} {}\n", clock::boot_id(), environment::pid_namespace());
        // A full disk must not keep an agent from starting. The next start writes it.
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
        self.runtime("namespace")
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
