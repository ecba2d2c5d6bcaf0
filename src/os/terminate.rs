//! Ending a set of processes: first with SIGTERM, then with SIGKILL.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Result, bail};
use nix::sys::signal::Signal;

use super::clock;
use super::process::ProcessId;
use super::process_tree::ProcessTree;

const KILL_WAIT: Duration = Duration::from_secs(2);
const KILL_ROUNDS: usize = 5;

/// Ends what `select` picks: TERM, up to `grace` to obey, then KILL. The table is read again
/// after each round, for whatever was forked meanwhile. Returns how many processes there were.
pub fn end(grace: Duration, mut select: impl FnMut(&ProcessTree) -> Result<Vec<ProcessId>>) -> Result<usize> {
    let mut known: HashSet<ProcessId> = HashSet::new();
    for round in 0..KILL_ROUNDS {
        known.extend(select(&ProcessTree::read()?)?);
        let living: Vec<ProcessId> = known.iter().copied().filter(|id| !id.is_gone()).collect();
        if living.is_empty() {
            return Ok(known.len());
        }
        let (signal, patience) = match round {
            0 if !grace.is_zero() => (Signal::SIGTERM, grace),
            _ => (Signal::SIGKILL, KILL_WAIT),
        };
        for process in &living {
            process.signal(signal);
            process.signal(Signal::SIGCONT);
        }
        clock::wait_until(patience, || living.iter().all(|id| id.is_gone()));
    }
    let survivors: Vec<i32> = known.iter().filter(|id| !id.is_gone()).map(|id| id.pid).collect();
    if !survivors.is_empty() {
        bail!("processes {survivors:?} outlived SIGKILL or belong to another user");
    }
    Ok(known.len())
}
