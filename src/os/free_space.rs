//! The machine's free memory and free disk space.

use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use sysinfo::{MemoryRefreshKind, System};

/// The free space, in bytes, below which a disk counts as full.
pub const NO_ROOM: u64 = 64 << 10;

/// The available memory in bytes, within the container's limit if there is one.
pub fn free_memory() -> Result<u64> {
    let mut system = System::new().map_err(|error| anyhow!("cannot read the machine's memory: {error}"))?;
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    // Subtract the RSS from the limit, because a container's own figure counts its file cache as used memory.
    let in_container = system.cgroup_limits().map(|limits| limits.total_memory.saturating_sub(limits.rss));
    let available =
        free_percent().map_or(system.available_memory(), |percent| system.total_memory() / 100 * percent);
    Ok(available.min(in_container.unwrap_or(u64::MAX)))
}

/// The share of the memory that the kernel takes to be free, as `memory_pressure` prints it. sysinfo's figure for macOS
/// counts memory that is in active use as available.
#[cfg(target_os = "macos")]
fn free_percent() -> Option<u64> {
    super::sysctl::value("kern.memorystatus_level")?.parse().ok()
}

#[cfg(not(target_os = "macos"))]
fn free_percent() -> Option<u64> {
    None
}

/// The available space in bytes on the file system that holds `path`.
pub fn free_disk(path: &Path) -> Result<u64> {
    let disk = nix::sys::statvfs::statvfs(path)
        .with_context(|| format!("cannot measure the free disk space at {}", path.display()))?;
    Ok((u128::from(disk.blocks_available()) * u128::from(disk.fragment_size()))
        .try_into()
        .unwrap_or(u64::MAX))
}

/// Whether nothing more can be written in `folder`. This tries a write, because a quota does not show in the free space.
pub fn is_full(folder: &Path) -> bool {
    lacks_room_for(folder, NO_ROOM)
}

/// Whether a write of this many bytes in `folder` fails for lack of room.
pub fn lacks_room_for(folder: &Path, bytes: u64) -> bool {
    let written = tempfile::tempfile_in(folder).and_then(|mut file| file.write_all(&vec![1; bytes as usize]));
    written.is_err_and(|error| is_lack_of_room(&error))
}

/// Whether a write has failed because the disk is full or a quota is used up.
pub fn is_lack_of_room(error: &std::io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}
