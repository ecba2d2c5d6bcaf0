//! Waits that poll for a condition, and that fail with a description of what never happened.

use std::time::{Duration, Instant};

use super::Town;

impl Town {
    /// Waits for `count` more ticks of the daemon. A test calls this before it asserts that the daemon did not do
    /// something.
    #[track_caller]
    pub fn wait_for_ticks(&self, count: u64) {
        let ticks = || self.json(&["daemon", "status"])["ticks"].as_u64().unwrap_or(0);
        let goal = ticks() + count;
        self.wait_until("more ticks", || ticks() >= goal);
    }

    /// Waits for `count` more cycles of the patrol. A test calls this before it asserts that the patrol did not do
    /// something.
    #[track_caller]
    pub fn wait_for_cycles(&self, count: u64) {
        let cycle = || self.json_so_far("deacon/heartbeat.json")["cycle"].as_u64().unwrap_or(0);
        let goal = cycle() + count;
        self.wait_until("more cycles", || cycle() >= goal);
    }

    /// Polls until `condition` is true. `awaited` describes the condition in the failure message.
    #[track_caller]
    pub fn wait_until(&self, awaited: &str, mut condition: impl FnMut() -> bool) {
        self.wait_for(awaited, || condition().then_some(()));
    }

    /// Polls until the file contains `awaited`.
    #[track_caller]
    pub fn wait_for_text(&self, path: &str, awaited: &str) {
        self.wait_until(&format!("{awaited:?} in {path}"), || self.read_so_far(path).contains(awaited));
    }

    /// Polls until `probe` returns a value, and returns that value. Fails after `wait_timeout`.
    #[track_caller]
    pub fn wait_for<T>(&self, awaited: &str, mut probe: impl FnMut() -> Option<T>) -> T {
        let started = Instant::now();
        loop {
            let probed = Instant::now();
            if let Some(found) = probe() {
                return found;
            }
            assert!(started.elapsed() < self.wait_timeout, "waited in vain for {awaited}");
            // Most probes start a process, so the pause grows with a slow probe and with a long wait. The probes would
            // otherwise take CPU time from the processes that they are waiting for.
            let pause = (started.elapsed() / 4).max(probed.elapsed() * 3);
            std::thread::sleep(pause.clamp(Duration::from_millis(40), Duration::from_millis(500)));
        }
    }
}
