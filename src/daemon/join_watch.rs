//! On a fleet's host, ends the steps of a `gt fleet join` that was killed. Nothing else would enforce their time limits,
//! and the town gives them to other hosts.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::context::Context;
use crate::fleet::host::{self, attempt::HostAttempt};

const CHECK_EVERY: Duration = Duration::from_millis(500);

/// Watches for as long as the daemon runs. A step goes on for the town's `host_timeout`, since a service manager may
/// start `gt fleet join` again within that time.
pub fn run(context: &Context, stopping: &AtomicBool) -> Result<()> {
    let mut absent_since = None;
    while !stopping.load(Ordering::Relaxed) {
        std::thread::sleep(CHECK_EVERY);
        let Some(_no_join_meanwhile) = host::try_lock(&context.town, Duration::ZERO)? else {
            absent_since = None;
            continue;
        };
        let absence = absent_since.get_or_insert_with(Instant::now).elapsed();
        for mut attempt in context.store.all::<HostAttempt>()?.into_values() {
            if absence >= attempt.terms.host_timeout {
                attempt.stop_without_join(context)?;
            }
        }
    }
    Ok(())
}
