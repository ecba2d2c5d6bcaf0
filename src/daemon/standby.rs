//! A service's daemon while it is not wanted. If it exited, its manager would start it again and again.

use std::time::{Duration, Instant};

use crate::service::notifier::Notifier;
use crate::town::Town;

const LOOK_EVERY: Duration = Duration::from_secs(1);

pub fn wait_until_wanted(town: &Town, notifier: &mut Notifier) {
    let mut told = None;
    while let Some(status) = reason_to_wait(town) {
        if told.replace(status) != Some(status) {
            notifier.ready(status);
        }
        let now = Instant::now();
        let next_ping = notifier.keep_alive(now, || true);
        std::thread::sleep(next_ping.map_or(LOOK_EVERY, |due| (due - now).min(LOOK_EVERY)));
    }
}

fn reason_to_wait(town: &Town) -> Option<&'static str> {
    if town.was_taken_down() {
        return Some("Standing by: `gt down` has stopped the town, and `gt up` starts it");
    }
    town.daemon_runs().then_some("Standing by: another daemon watches the town")
}
