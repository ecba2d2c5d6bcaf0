//! Locks that work across processes and die with their holder.

use std::fs::{File, OpenOptions, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

use super::Town;
use crate::os::{clock, disk};

/// Longer than any one action that is done under a lock.
pub const PATIENCE: Duration = Duration::from_secs(45);

/// Held until dropped.
pub struct Lock(File);

impl Lock {
    /// Waits up to `patience`; `None` if someone still holds it then.
    pub(super) fn on(file: File, patience: Duration) -> std::io::Result<Option<Lock>> {
        Lock::by(File::try_lock, file, patience)
    }

    fn by(
        attempt: fn(&File) -> Result<(), TryLockError>,
        file: File,
        patience: Duration,
    ) -> std::io::Result<Option<Lock>> {
        let taken = clock::wait_for(patience, || match attempt(&file) {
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
    pub fn try_lock(&self, name: &str, patience: Duration) -> Result<Option<Lock>> {
        let path = self.lock_file(name);
        open(&path)
            .and_then(|file| Lock::on(file, patience))
            .with_context(|| format!("cannot lock {}", path.display()))
    }

    /// Waits out whoever has it alone. `None` if it cannot be had, as on a full disk.
    pub fn share_lock(&self, name: &str) -> Option<Lock> {
        Lock::by(File::try_lock_shared, open(&self.lock_file(name)).ok()?, PATIENCE).ok()?
    }

    pub fn lock(&self, name: &str) -> Result<Lock> {
        self.try_lock(name, PATIENCE)?.with_context(|| {
            format!("another gt process has been busy with {name} for {}s; try again", PATIENCE.as_secs())
        })
    }

    pub fn lock_file(&self, name: &str) -> PathBuf {
        self.runtime("locks").join(name)
    }
}

fn open(path: &Path) -> std::io::Result<File> {
    let open = || OpenOptions::new().append(true).create(true).open(path);
    open().or_else(|_| disk::make_parent(path).and_then(|()| open()))
}
