//! One reading of every process, and the ending of a set of them.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use nix::sys::signal::Signal;
use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System, UpdateKind};

use super::clock;
use super::process::ProcessId;

/// The environment variable that names the town and the run that a process belongs to.
pub const MARK_VARIABLE: &str = "GT_RUN";

/// Tells how to recognise the servers that a run may share with the user's own sessions.
pub const SHARED_VARIABLE: &str = "GT_SHARED";

const KILL_WAIT: Duration = Duration::from_secs(2);
const KILL_ROUNDS: usize = 5;

pub struct Entry {
    pub pid: i32,
    pub session: Option<i32>,
    pub mark: Option<String>,
    shared: Option<String>,
    parent: Option<i32>,
}

pub struct ProcessTable(Vec<Entry>);

impl ProcessTable {
    pub fn read() -> Result<ProcessTable> {
        let with_environment = ProcessRefreshKind::nothing().with_environ(UpdateKind::Always);
        let system = read(ProcessesToUpdate::All, with_environment)?;
        let entries = system.processes().values().map(|process| Entry {
            pid: raw(process.pid()),
            parent: process.parent().map(raw),
            session: process.session_id().map(raw),
            mark: variable(process, MARK_VARIABLE),
            shared: variable(process, SHARED_VARIABLE),
        });
        Ok(ProcessTable(entries.collect()))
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
        is_root: impl Fn(&Entry) -> bool,
        is_foreign: impl Fn(&Entry) -> bool,
    ) -> Vec<ProcessId> {
        let mut children: HashMap<i32, Vec<&Entry>> = HashMap::new();
        for entry in &self.0 {
            children.entry(entry.parent.unwrap_or(0)).or_default().push(entry);
        }
        let mut pending: Vec<&Entry> = self.0.iter().filter(|entry| is_root(entry)).collect();
        let mut found = HashSet::new();
        while let Some(entry) = pending.pop() {
            let is_self = entry.pid as u32 == std::process::id();
            if !is_self && !is_foreign(entry) && found.insert(entry.pid) {
                pending.extend(children.get(&entry.pid).into_iter().flatten());
            }
        }
        found.into_iter().filter_map(ProcessId::of).collect()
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
        known.extend(select(&ProcessTable::read()?)?);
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

pub(super) fn read(which: ProcessesToUpdate, details: ProcessRefreshKind) -> Result<System> {
    let mut system = System::new().map_err(|error| anyhow!("cannot read the process table: {error}"))?;
    system.refresh_processes_specifics(which, true, details.without_tasks());
    Ok(system)
}

pub(super) fn variable(process: &sysinfo::Process, name: &str) -> Option<String> {
    process
        .environ()
        .iter()
        .find_map(|pair| Some(pair.to_str()?.strip_prefix(name)?.strip_prefix('=')?.to_owned()))
}

fn raw(pid: Pid) -> i32 {
    pid.as_u32() as i32
}
