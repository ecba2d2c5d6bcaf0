//! What macOS knows about a process's use of resources, and sysinfo does not report.

use std::mem::MaybeUninit;
use std::sync::LazyLock;

use nix::libc::{RUSAGE_INFO_V4, proc_pid_rusage, rusage_info_v4};

use super::{ProcessInfo, Usage};
use crate::os::sysctl;

/// The number of the kernel's time units in a millisecond, which differs between Intel's and Apple's processors.
static TICKS_PER_MS: LazyLock<Option<u64>> = LazyLock::new(|| {
    let per_second = sysctl::value("hw.tbfrequency")?;
    per_second.parse::<u64>().ok().map(|ticks| ticks / 1000).filter(|ticks| *ticks > 0)
});

/// Adds to `process` its compressed memory, the CPU time of its finished children, which is most of a build's, and the
/// writes that have not reached the disk yet.
pub fn with_full_usage(process: ProcessInfo) -> ProcessInfo {
    let Some(used) = resource_usage(process.pid) else { return process };
    let ticks = used.ri_child_user_time.saturating_add(used.ri_child_system_time);
    let usage = Usage {
        cpu_ms: process.usage.cpu_ms + TICKS_PER_MS.map_or(0, |per_ms| ticks / per_ms),
        written: process.usage.written.saturating_add(used.ri_logical_writes),
        ..process.usage
    };
    ProcessInfo { rss: used.ri_phys_footprint, usage, ..process }
}

#[allow(unsafe_code)]
fn resource_usage(pid: i32) -> Option<rusage_info_v4> {
    let mut used = MaybeUninit::<rusage_info_v4>::zeroed();
    // SAFETY: the buffer has the type that RUSAGE_INFO_V4 names. That type holds only integers, so zeros are valid.
    unsafe {
        (proc_pid_rusage(pid, RUSAGE_INFO_V4, used.as_mut_ptr().cast()) == 0).then(|| used.assume_init())
    }
}
