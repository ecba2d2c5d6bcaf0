//! One reading of every process's place, command line and use of the machine.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use sysinfo::{Pid, ProcessRefreshKind, ProcessStatus, ProcessesToUpdate, UpdateKind};

use super::process_table::{self, MARK_VARIABLE};

pub struct Member {
    pub pid: i32,
    pub parent: i32,
    pub session: Option<i32>,
    pub mark: Option<String>,
    pub name: String,
    pub words: Vec<String>,
    /// By Ctrl-Z or SIGSTOP.
    pub is_suspended: bool,
    /// In bytes. Threads are not members, so none is counted twice.
    pub rss: u64,
    usage: Usage,
}

/// Totals since a process started. On Linux they include the children that it has waited for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub cpu_ms: u64,
    pub read: u64,
    pub written: u64,
}

#[derive(Default)]
pub struct Census {
    members: HashMap<i32, Member>,
    children: HashMap<i32, Vec<i32>>,
    by_session: HashMap<i32, Vec<i32>>,
    by_mark: HashMap<String, Vec<i32>>,
}

impl Census {
    pub fn take() -> Result<Census> {
        let mut details = ProcessRefreshKind::nothing()
            .with_cmd(UpdateKind::Always)
            .with_environ(UpdateKind::Always)
            .with_memory();
        if !cfg!(target_os = "linux") {
            details = details.with_cpu().with_disk_usage();
        }
        let mut census = Census::default();
        for process in process_table::read(ProcessesToUpdate::All, details)?.processes().values() {
            let (pid, disk) = (process.pid().as_u32() as i32, process.disk_usage());
            if process.status() == ProcessStatus::Zombie {
                continue;
            }
            let member = Member {
                pid,
                session: process.session_id().map(|session| session.as_u32() as i32),
                parent: process.parent().map_or(0, Pid::as_u32) as i32,
                mark: process_table::variable(process, MARK_VARIABLE),
                name: process.name().to_string_lossy().into(),
                rss: process.memory(),
                words: process.cmd().iter().map(|word| word.to_string_lossy().into()).collect(),
                is_suspended: process.status() == ProcessStatus::Stop,
                usage: Usage {
                    cpu_ms: process.accumulated_cpu_time(),
                    read: disk.total_read_bytes,
                    written: disk.total_written_bytes,
                },
            };
            census.children.entry(member.parent).or_default().push(pid);
            member.session.inspect(|session| census.by_session.entry(*session).or_default().push(pid));
            member
                .mark
                .as_ref()
                .inspect(|mark| census.by_mark.entry(mark.to_string()).or_default().push(pid));
            census.members.insert(pid, member);
        }
        Ok(census)
    }

    pub fn everyone(&self) -> impl Iterator<Item = &Member> {
        self.members.values()
    }

    pub fn member(&self, pid: i32) -> Option<&Member> {
        self.members.get(&pid)
    }

    /// A process and its descendants, the nearest first.
    pub fn tree(&self, root: i32) -> Vec<&Member> {
        self.trees([root], |_| true)
    }

    /// A process, those in its session or with `mark`, and their descendants, unless they have another mark.
    pub fn family(&self, leader: i32, mark: Option<&str>) -> Vec<&Member> {
        let kin =
            self.by_session.get(&leader).into_iter().chain(mark.and_then(|mark| self.by_mark.get(mark)));
        let is_ours =
            |member: &Member| mark.is_none() || member.mark.is_none() || member.mark.as_deref() == mark;
        self.trees([leader].into_iter().chain(kin.flatten().copied()), is_ours)
    }

    /// A process and those above it, the nearest first.
    pub fn lineage(&self, pid: i32) -> impl Iterator<Item = &Member> {
        std::iter::successors(self.members.get(&pid), |member| self.members.get(&member.parent))
            .take(self.members.len())
    }

    fn trees(
        &self,
        roots: impl IntoIterator<Item = i32>,
        is_wanted: impl Fn(&Member) -> bool,
    ) -> Vec<&Member> {
        // Roots may be each other's descendants, and a pid that was reused during the reading could make a ring.
        let mut seen = HashSet::new();
        let mut admit = |pid| self.members.get(&pid).filter(|member| is_wanted(member) && seen.insert(pid));
        let mut found = Vec::from_iter(roots.into_iter().filter_map(&mut admit));
        let mut next = 0;
        while let Some(parent) = found.get(next) {
            found
                .extend(self.children.get(&parent.pid).into_iter().flatten().copied().filter_map(&mut admit));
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
        let Ok(io) = std::fs::read_to_string(format!("/proc/{}/io", self.pid)) else {
            return Usage { cpu_ms: self.cpu_ms(), ..self.usage };
        };
        let count =
            |name: &str| io.lines().find_map(|line| line.strip_prefix(name)?.parse().ok()).unwrap_or(0);
        Usage { cpu_ms: self.cpu_ms(), read: count("rchar: "), written: count("wchar: ") }
    }

    pub fn cpu_ms(&self) -> u64 {
        cpu_ms_in_proc(self.pid).unwrap_or(self.usage.cpu_ms)
    }
}

/// sysinfo leaves out finished children, and most of a build is those.
fn cpu_ms_in_proc(pid: i32) -> Option<u64> {
    const MS_PER_TICK: u64 = 10;
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let stat = String::from_utf8_lossy(&stat);
    let times = stat.rsplit_once(')')?.1.split_ascii_whitespace().skip(11).take(4);
    Some(times.filter_map(|ticks| ticks.parse::<u64>().ok()).sum::<u64>() * MS_PER_TICK)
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
