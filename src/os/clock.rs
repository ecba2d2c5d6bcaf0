//! Reading the time, identifying the machine's current boot, and polling until a condition holds.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use chrono::Utc;
use nix::time::{ClockId, clock_gettime};
use sha2::{Digest, Sha256};

use super::moment::Moment;

// The clock of time spent awake. On both systems it stops during sleep, ignores changes to the system clock, and is the
// same in every process.
#[cfg(target_os = "linux")]
const AWAKE_CLOCK: ClockId = ClockId::CLOCK_MONOTONIC;
#[cfg(target_os = "macos")]
const AWAKE_CLOCK: ClockId = ClockId::from_raw(nix::libc::CLOCK_UPTIME_RAW);

/// The current time, both by the wall clock and as time that the machine has spent awake.
pub fn now() -> Moment {
    let awake = clock_gettime(AWAKE_CLOCK).map_or(Duration::ZERO, Duration::from);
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

/// The unit tests' replacement for `sleep`. Advances this thread's `now` and returns at once.
#[cfg(test)]
pub fn sleep(length: Duration) {
    SKIPPED.set(SKIPPED.get() + length);
}

/// The placeholder for a boot id that could not be read. Its value is the digest of an empty name, because that is what
/// released versions of `gt` stored.
const UNKNOWN_BOOT: u32 = 0xe3b0_c442;

/// A number that identifies the machine's current boot. Compare two with `are_different_boots`.
pub fn boot_id() -> u32 {
    static ID: OnceLock<u32> = OnceLock::new();
    cached_boot_id(&ID, boot_name)
}

/// Whether two boot ids are both known and differ. An unreadable id must not count as a reboot, or every running
/// process would seem dead.
pub fn are_different_boots(one: u32, other: u32) -> bool {
    one != other && one != UNKNOWN_BOOT && other != UNKNOWN_BOOT
}

/// Returns the cached boot id, or derives it from `read_name`. Only a success is cached, because a read can fail
/// temporarily, for example when no file descriptor is free.
fn cached_boot_id(cache: &OnceLock<u32>, read_name: impl FnOnce() -> Option<String>) -> u32 {
    let read = || {
        let digest = Sha256::digest(read_name().filter(|name| !name.is_empty())?);
        Some(*cache.get_or_init(|| u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]])))
    };
    cache.get().copied().or_else(read).unwrap_or(UNKNOWN_BOOT)
}

#[cfg(target_os = "linux")]
fn boot_name() -> Option<String> {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()
}

/// The boot session's UUID. The boot time would not do, because it moves when the system clock is changed.
#[cfg(target_os = "macos")]
fn boot_name() -> Option<String> {
    super::sysctl::value("kern.bootsessionuuid")
}

/// Calls `probe` at growing intervals until it returns a value. Returns `None` once `limit` has passed.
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

/// Polls `condition`, and returns whether it became true within `limit`.
pub fn wait_until(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    wait_for(limit, || condition().then_some(())).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_read_of_the_boot_id_is_not_cached_and_does_not_count_as_a_reboot() {
        let cache = OnceLock::new();
        let unknown = cached_boot_id(&cache, || None);
        let real = cached_boot_id(&cache, || Some("this boot".into()));
        assert_ne!(real, unknown);
        assert_eq!(cached_boot_id(&cache, || None), real);
        assert!(!are_different_boots(real, unknown) && !are_different_boots(unknown, real));
        assert!(are_different_boots(real, real ^ 1));
        assert_eq!(unknown.to_be_bytes(), Sha256::digest("")[..4]);
    }
}
