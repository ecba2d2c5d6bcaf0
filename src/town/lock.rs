//! File locks that work across processes, and that are released when their holder dies.

use std::fs::{File, OpenOptions, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

use super::Town;
use crate::os::{clock, disk};

/// The usual time to wait for a lock, which is longer than any one action that is done under a lock.
pub const DEFAULT_LOCK_TIMEOUT: Duration = Duration::from_secs(45);

/// A file lock that is held until this value is dropped.
pub struct Lock(File);

impl Lock {
    /// Locks `file` exclusively. Returns `None` if somebody else still holds it after `timeout`.
    pub(super) fn exclusive(file: File, timeout: Duration) -> std::io::Result<Option<Lock>> {
        Lock::acquire(File::try_lock, file, timeout)
    }

    fn acquire(
        attempt: fn(&File) -> Result<(), TryLockError>,
        file: File,
        timeout: Duration,
    ) -> std::io::Result<Option<Lock>> {
        let taken = clock::wait_for(timeout, || match attempt(&file) {
            Ok(()) => Some(Ok(())),
            Err(TryLockError::WouldBlock) => None,
            Err(TryLockError::Error(error)) => Some(Err(error)),
        });
        Ok(taken.transpose()?.map(|()| Lock(file)))
    }

    pub(super) fn file(&self) -> &File {
        &self.0
    }
}

impl Town {
    /// Takes the lock `name` exclusively. Returns `None` if somebody else still holds it after `timeout`.
    pub fn try_lock(&self, name: &str, timeout: Duration) -> Result<Option<Lock>> {
        let path = self.lock_file(name);
        open(&path)
            .and_then(|file| Lock::exclusive(file, timeout))
            .with_context(|| format!("cannot lock {}", path.display()))
    }

    /// Takes the lock `name` in shared mode, waiting for any exclusive holder. Returns `None` if it cannot be taken, as
    /// on a full disk.
    pub fn share_lock(&self, name: &str) -> Option<Lock> {
        Lock::acquire(File::try_lock_shared, open(&self.lock_file(name)).ok()?, DEFAULT_LOCK_TIMEOUT).ok()?
    }

    /// Takes the lock `name` exclusively, and fails if it stays busy for too long.
    pub fn lock(&self, name: &str) -> Result<Lock> {
        self.try_lock(name, DEFAULT_LOCK_TIMEOUT)?.with_context(|| {
            format!(
                "another gt process has been busy with {name} for {}s; try again",
                DEFAULT_LOCK_TIMEOUT.as_secs()
            )
        })
    }

    /// Takes the one lock that all of this user's towns share.
    pub fn lock_shared_folder() -> Result<Lock> {
        let folder = Town::shared_folder();
        let lock = File::open(&folder).and_then(|folder| Lock::exclusive(folder, DEFAULT_LOCK_TIMEOUT));
        lock.ok().flatten().with_context(|| format!("cannot lock {}", folder.display()))
    }

    pub fn lock_file(&self, name: &str) -> PathBuf {
        self.runtime_path("locks").join(name)
    }
}

fn open(path: &Path) -> std::io::Result<File> {
    let open = || OpenOptions::new().append(true).create(true).open(path);
    open().or_else(|_| disk::make_parent(path).and_then(|()| open()))
}
