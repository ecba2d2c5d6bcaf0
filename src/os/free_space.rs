//! The machine's free memory and free disk space.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use sysinfo::{MemoryRefreshKind, System};

/// The available memory in bytes, within the container's limit if there is one.
pub fn free_memory() -> Result<u64> {
    let mut system = System::new().map_err(|error| anyhow!("cannot read the machine's memory: {error}"))?;
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    // Subtract the RSS from the limit, because a container's own figure counts its file cache as used memory.
    let in_container = system.cgroup_limits().map(|limits| limits.total_memory.saturating_sub(limits.rss));
    Ok(system.available_memory().min(in_container.unwrap_or(u64::MAX)))
}

/// The available space in bytes on the file system that holds `path`.
pub fn free_disk(path: &Path) -> Result<u64> {
    let disk = nix::sys::statvfs::statvfs(path)
        .with_context(|| format!("cannot measure the free disk space at {}", path.display()))?;
    Ok((u128::from(disk.blocks_available()) * u128::from(disk.fragment_size()))
        .try_into()
        .unwrap_or(u64::MAX))
}
