//! One reading of every process's place, command line and use of the machine.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use sysinfo::{Pid, ProcessRefreshKind, ProcessStatus, ProcessesToUpdate, UpdateKind};

use super::process_table;

pub struct Member {
    pub pid: i32,
    pub session: Option<i32>,
    pub words: Vec<String>,
    /// By Ctrl-Z or SIGSTOP.
    pub is_suspended: bool,
    usage: Usage,
}

/// Totals since a process started. On Linux they include the children that it has waited for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub cpu_ms: u64,
    pub read: u64,
    pub written: u64,
}

pub struct Census {
    members: HashMap<i32, Member>,
    children: HashMap<i32, Vec<i32>>,
}

impl Census {
    pub fn take() -> Result<Census> {
        let mut details = ProcessRefreshKind::nothing().with_cmd(UpdateKind::Always);
        if !cfg!(target_os = "linux") {
            details = details.with_cpu().with_disk_usage();
        }
        let mut census = Census { members: HashMap::new(), children: HashMap::new() };
        for process in process_table::read(ProcessesToUpdate::All, details)?.processes().values() {
            let (pid, disk) = (process.pid().as_u32() as i32, process.disk_usage());
            if process.status() == ProcessStatus::Zombie {
                continue;
            }
            census.children.entry(process.parent().map_or(0, Pid::as_u32) as i32).or_default().push(pid);
            let member = Member {
                pid,
                session: process.session_id().map(|session| session.as_u32() as i32),
                words: process.cmd().iter().map(|word| word.to_string_lossy().into()).collect(),
                is_suspended: process.status() == ProcessStatus::Stop,
                usage: Usage {
                    cpu_ms: process.accumulated_cpu_time(),
                    read: disk.total_read_bytes,
                    written: disk.total_written_bytes,
                },
            };
            census.members.insert(pid, member);
        }
        Ok(census)
    }

    pub fn everyone(&self) -> impl Iterator<Item = &Member> {
        self.members.values()
    }

    /// A process and its descendants, the nearest first.
    pub fn tree(&self, root: i32) -> Vec<&Member> {
        let mut found = Vec::from_iter(self.members.get(&root));
        let mut next = 0;
        // A pid that was reused during the reading could make a ring.
        while let Some(parent) = found.get(next) {
            let children = self.children.get(&parent.pid).into_iter().flatten().filter(|pid| **pid != root);
            found.extend(children.filter_map(|pid| self.members.get(pid)));
            next += 1;
        }
        found
    }
}

impl Member {
    /// Whether it is this program, or an interpreter that runs a script of that name.
    pub fn runs(&self, program: &str) -> bool {
        let is_named = |word: &String| Path::new(word).file_stem().is_some_and(|name| name == program);
        let is_interpreter =
            |word: &str| ["node", "bun", "deno", "python"].iter().any(|name| word.contains(name));
        let Some((first, rest)) = self.words.split_first() else { return false };
        let script = rest.iter().find(|word| !word.starts_with('-'));
        is_named(first)
            || (first.rsplit('/').next().is_some_and(is_interpreter) && script.is_some_and(is_named))
    }

    pub fn usage(&self) -> Usage {
        usage_in_proc(self.pid).unwrap_or(self.usage)
    }
}

/// sysinfo leaves out finished children, and most of a build is those.
fn usage_in_proc(pid: i32) -> Option<Usage> {
    const MS_PER_TICK: u64 = 10;
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let times = stat.rsplit_once(')')?.1.split_ascii_whitespace().skip(11).take(4);
    let io = std::fs::read_to_string(format!("/proc/{pid}/io")).unwrap_or_default();
    let count = |name: &str| io.lines().find_map(|line| line.strip_prefix(name)?.parse().ok()).unwrap_or(0);
    let cpu_ms = times.filter_map(|ticks| ticks.parse::<u64>().ok()).sum::<u64>() * MS_PER_TICK;
    Some(Usage { cpu_ms, read: count("rchar: "), written: count("wchar: ") })
}

/// What a process was started with.
#[derive(Default)]
pub struct Origin {
    pub environment: BTreeMap<String, String>,
    /// In seconds since the Unix epoch.
    pub started: u64,
}

impl Origin {
    pub fn of(pid: i32) -> Option<Origin> {
        let (pid, details) = (Pid::from_u32(pid as u32), ProcessRefreshKind::nothing());
        let system =
            process_table::read(ProcessesToUpdate::Some(&[pid]), details.with_environ(UpdateKind::Always));
        let system = system.ok()?;
        let process = system.process(pid)?;
        let pairs = process.environ().iter().filter_map(|pair| pair.to_str()?.split_once('='));
        let environment = pairs.map(|(name, value)| (name.into(), value.into())).collect();
        Some(Origin { environment, started: process.start_time() })
    }
}
