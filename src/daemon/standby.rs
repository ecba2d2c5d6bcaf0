//! Keeps a service's daemon idle while it is not wanted. If it exited instead, its service manager would start it again
//! and again.

use std::time::{Duration, Instant};

use crate::service::notifier::Notifier;
use crate::town::Town;

const CHECK_EVERY: Duration = Duration::from_secs(1);

/// Blocks while the town is down or has another daemon, and keeps telling systemd that this process is alive.
pub fn wait_until_wanted(town: &Town, notifier: &mut Notifier) {
    let mut last_status = None;
    while let Some(status) = reason_to_wait(town) {
        if last_status.replace(status) != Some(status) {
            notifier.ready(status);
        }
        let now = Instant::now();
        let next_ping = notifier.keep_alive(now, || true);
        std::thread::sleep(next_ping.map_or(CHECK_EVERY, |due| (due - now).min(CHECK_EVERY)));
    }
}

fn reason_to_wait(town: &Town) -> Option<&'static str> {
    if town.was_taken_down() {
        return Some("Standing by: `gt down` has stopped the town, and `gt up` starts it");
    }
    town.daemon_runs().then_some("Standing by: another daemon watches the town")
}
