//! One reading of every process, and the ending of a set of them.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::{Result, bail};
use nix::sys::signal::Signal;

use super::clock;
use super::process::ProcessId;
use super::process_list::{self, ProcessInfo};

const KILL_WAIT: Duration = Duration::from_secs(2);
const KILL_ROUNDS: usize = 5;

pub struct ProcessTable(Vec<ProcessInfo>);

impl ProcessTable {
    /// Whether another process had this one's pid when the table was read.
    pub fn shows_reuse_of(&self, process: ProcessId) -> bool {
        self.0.iter().any(|entry| entry.pid == process.pid && !entry.id().is_same(process))
    }

    pub fn shared_variables(&self, of: &[ProcessId]) -> HashSet<&str> {
        let with_one = self.0.iter().filter_map(|entry| Some((entry.pid, entry.shared.as_deref()?)));
        with_one
            .filter(|(pid, _)| of.iter().any(|process| process.pid == *pid))
            .map(|(_, value)| value)
            .collect()
    }

    /// The processes that `is_root` picks and their descendants, apart from this process.
    /// A descendant that `is_foreign` picks is left out with everything below it.
    pub fn trees(
        &self,
        is_root: impl Fn(&ProcessInfo) -> bool,
        is_foreign: impl Fn(&ProcessInfo) -> bool,
    ) -> Vec<ProcessId> {
        let mut children: HashMap<i32, Vec<&ProcessInfo>> = HashMap::new();
        for entry in &self.0 {
            children.entry(entry.parent).or_default().push(entry);
        }
        let mut pending: Vec<&ProcessInfo> = self.0.iter().filter(|entry| is_root(entry)).collect();
        let mut found = HashSet::new();
        while let Some(entry) = pending.pop() {
            let is_self = entry.pid as u32 == std::process::id();
            if !is_self && !is_foreign(entry) && found.insert(entry.id()) {
                pending.extend(children.get(&entry.pid).into_iter().flatten());
            }
        }
        found.into_iter().collect()
    }
}

/// Ends what `select` picks: TERM, up to `grace` to obey, then KILL. The table is read again
/// after each round, for whatever was forked meanwhile. Returns how many processes there were.
pub fn end(
    grace: Duration,
    mut select: impl FnMut(&ProcessTable) -> Result<Vec<ProcessId>>,
) -> Result<usize> {
    let mut known: HashSet<ProcessId> = HashSet::new();
    for round in 0..KILL_ROUNDS {
        known.extend(select(&ProcessTable(process_list::everyone()?))?);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_victim_is_the_process_that_was_listed_and_not_whoever_has_its_pid_later() {
        let mut child = std::process::Command::new("sleep").arg("60").spawn().unwrap();
        let listed = ProcessId::of(child.id() as i32).unwrap();
        let table = ProcessTable(process_list::everyone().unwrap());
        child.kill().and_then(|()| child.wait()).unwrap();
        // A look at the pid could no longer tell its start time.
        assert_eq!(table.trees(|entry| entry.pid == listed.pid, |_| false), [listed]);
        assert!(table.shows_reuse_of(ProcessId { start: listed.start + 1, ..listed }));
        assert!(!table.shows_reuse_of(listed));
    }
}
