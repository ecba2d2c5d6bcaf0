//! Time, as the wall clock shows it and as the machine has spent it awake.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use chrono::Utc;
use nix::time::{ClockId, clock_gettime};
use sha2::{Digest, Sha256};

use super::moment::Moment;

// Both stand still during sleep, ignore clock steps, and are the same in every process.
#[cfg(target_os = "linux")]
const AWAKE: ClockId = ClockId::CLOCK_MONOTONIC;
#[cfg(target_os = "macos")]
const AWAKE: ClockId = ClockId::from_raw(nix::libc::CLOCK_UPTIME_RAW);

pub fn now() -> Moment {
    let awake = clock_gettime(AWAKE).map_or(Duration::ZERO, Duration::from);
    let wall = Utc::now();
    #[cfg(test)]
    let awake = awake + SKIPPED.get();
    #[cfg(test)]
    let wall = wall + SKIPPED.get();
    Moment { wall, awake_ms: awake.as_millis() as u64, boot: boot_id() }
}

#[cfg(not(test))]
pub use std::thread::sleep;

#[cfg(test)]
thread_local!(static SKIPPED: std::cell::Cell<Duration> = Default::default());

/// In a unit test, it only moves this thread's `now` on.
#[cfg(test)]
pub fn sleep(length: Duration) {
    SKIPPED.set(SKIPPED.get() + length);
}

/// Stands for a boot id that could not be read. It is the digest of an empty name, as in released records.
const UNKNOWN_BOOT: u32 = 0xe3b0_c442;

/// A number that differs after every reboot. Compare two with `are_different_boots`.
pub fn boot_id() -> u32 {
    static ID: OnceLock<u32> = OnceLock::new();
    remembered_boot_id(&ID, boot_name)
}

/// True only on proof. An id that could not be read would otherwise make every living process pass for dead.
pub fn are_different_boots(one: u32, other: u32) -> bool {
    one != other && one != UNKNOWN_BOOT && other != UNKNOWN_BOOT
}

/// A read can fail for a moment, as when no file descriptor is free, so only a success is remembered.
fn remembered_boot_id(memory: &OnceLock<u32>, read_name: impl FnOnce() -> Option<String>) -> u32 {
    let read = || {
        let digest = Sha256::digest(read_name().filter(|name| !name.is_empty())?);
        Some(*memory.get_or_init(|| u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]])))
    };
    memory.get().copied().or_else(read).unwrap_or(UNKNOWN_BOOT)
}

#[cfg(target_os = "linux")]
fn boot_name() -> Option<String> {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()
}

/// Not the boot time, which moves with clock steps.
#[cfg(target_os = "macos")]
fn boot_name() -> Option<String> {
    use sysctl::Sysctl;
    sysctl::Ctl::new("kern.bootsessionuuid").and_then(|ctl| ctl.value_string()).ok()
}

/// Asks `probe` at growing intervals until it answers or `limit` has passed.
pub fn wait_for<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let started = Instant::now();
    loop {
        if let Some(answer) = probe() {
            return Some(answer);
        }
        let waited = started.elapsed();
        if waited >= limit {
            return None;
        }
        let pause = (waited / 4).clamp(Duration::from_millis(1), Duration::from_millis(100));
        std::thread::sleep(pause.min(limit - waited));
    }
}

/// Whether `condition` came true within `limit`.
pub fn wait_until(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    wait_for(limit, || condition().then_some(())).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_read_of_the_boot_id_is_not_remembered_and_proves_no_reboot() {
        let memory = OnceLock::new();
        let unknown = remembered_boot_id(&memory, || None);
        let real = remembered_boot_id(&memory, || Some("this boot".into()));
        assert_ne!(real, unknown);
        assert_eq!(remembered_boot_id(&memory, || None), real);
        assert!(!are_different_boots(real, unknown) && !are_different_boots(unknown, real));
        assert!(are_different_boots(real, real ^ 1));
        assert_eq!(unknown.to_be_bytes(), Sha256::digest("")[..4]);
    }
}
