//! How much memory and disk the machine has to spare, in bytes.

use std::path::Path;

use anyhow::{Context, Result, anyhow};
use sysinfo::{MemoryRefreshKind, System};

pub fn free_memory() -> Result<u64> {
    let mut system = System::new().map_err(|error| anyhow!("cannot read the machine's memory: {error}"))?;
    system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
    // A container's own count of free memory takes its file cache for used.
    let in_container = system.cgroup_limits().map(|limits| limits.total_memory.saturating_sub(limits.rss));
    Ok(system.available_memory().min(in_container.unwrap_or(u64::MAX)))
}

pub fn free_disk(path: &Path) -> Result<u64> {
    let disk =
        nix::sys::statvfs::statvfs(path).with_context(|| format!("cannot look at {}", path.display()))?;
    Ok((u128::from(disk.blocks_available()) * u128::from(disk.fragment_size()))
        .try_into()
        .unwrap_or(u64::MAX))
}
