//! Time, as the wall clock shows it and as the machine has spent it awake.

use std::sync::LazyLock;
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
    let (awake, wall) = (awake + SKIPPED.get(), wall + SKIPPED.get());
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

/// A number that differs after every reboot.
pub fn boot_id() -> u32 {
    static ID: LazyLock<u32> = LazyLock::new(|| {
        let digest = Sha256::digest(boot_name());
        u32::from_be_bytes([digest[0], digest[1], digest[2], digest[3]])
    });
    *ID
}

#[cfg(target_os = "linux")]
fn boot_name() -> String {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default()
}

/// Not the boot time, which moves with clock steps.
#[cfg(target_os = "macos")]
fn boot_name() -> String {
    use sysctl::Sysctl;
    sysctl::Ctl::new("kern.bootsessionuuid").and_then(|ctl| ctl.value_string()).unwrap_or_default()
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
