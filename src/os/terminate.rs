//! Ending a set of processes: first with SIGTERM, then with SIGKILL.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Result, bail};
use nix::sys::signal::Signal;

use super::clock;
use super::process::ProcessId;
use super::process_tree::ProcessTree;

/// How long to wait for processes to die after each round of SIGKILL.
const KILL_WAIT: Duration = Duration::from_secs(2);
const KILL_ROUNDS: usize = 5;

/// Ends the processes that `select` picks: sends SIGTERM, waits up to `grace`, and then sends SIGKILL. The process list
/// is read again after each round, to catch anything that was forked meanwhile. Returns how many processes were picked.
pub fn end(grace: Duration, mut select: impl FnMut(&ProcessTree) -> Result<Vec<ProcessId>>) -> Result<usize> {
    let mut known: HashSet<ProcessId> = HashSet::new();
    for round in 0..KILL_ROUNDS {
        known.extend(select(&ProcessTree::read()?)?);
        let alive: Vec<ProcessId> = known.iter().copied().filter(|id| !id.is_gone()).collect();
        if alive.is_empty() {
            return Ok(known.len());
        }
        let (signal, wait) = match round {
            0 if !grace.is_zero() => (Signal::SIGTERM, grace),
            _ => (Signal::SIGKILL, KILL_WAIT),
        };
        for process in &alive {
            process.signal(signal);
            process.signal(Signal::SIGCONT);
        }
        clock::wait_until(wait, || alive.iter().all(|id| id.is_gone()));
    }
    let survivors: Vec<i32> = known.iter().filter(|id| !id.is_gone()).map(|id| id.pid).collect();
    if !survivors.is_empty() {
        bail!("processes {survivors:?} survived SIGKILL or belong to another user");
    }
    Ok(known.len())
}
