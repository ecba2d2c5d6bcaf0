//! A snapshot of the process list that can be searched by ancestry.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use super::process::ProcessId;
use super::process_list::{self, ProcessInfo};

/// All running processes at one moment, indexed by pid, parent, process session and mark. A mark is the value of
/// `GT_RUN`, which names the run that a process belongs to.
#[derive(Default)]
pub struct ProcessTree {
    by_pid: HashMap<i32, ProcessInfo>,
    children: HashMap<i32, Vec<i32>>,
    by_session: HashMap<i32, Vec<i32>>,
    by_mark: HashMap<String, Vec<i32>>,
}

impl ProcessTree {
    /// Takes a snapshot of the processes that are running now.
    pub fn read() -> Result<ProcessTree> {
        let mut tree = ProcessTree::default();
        for process in process_list::list_all()? {
            let pid = process.pid;
            tree.children.entry(process.parent).or_default().push(pid);
            process.session.inspect(|session| tree.by_session.entry(*session).or_default().push(pid));
            process.mark.as_ref().inspect(|mark| tree.by_mark.entry(mark.to_string()).or_default().push(pid));
            tree.by_pid.insert(pid, process);
        }
        Ok(tree)
    }

    /// All the processes, in no particular order.
    pub fn all_processes(&self) -> impl Iterator<Item = &ProcessInfo> {
        self.by_pid.values()
    }

    /// The process with this pid.
    pub fn process_with_pid(&self, pid: i32) -> Option<&ProcessInfo> {
        self.by_pid.get(&pid)
    }

    /// The entry of exactly this process, and not of another owner of its pid.
    pub fn entry_of(&self, process: ProcessId) -> Option<&ProcessInfo> {
        self.process_with_pid(process.pid).filter(|listed| listed.id().is_same(process))
    }

    /// A process and, if it leads a session, the others in that session. They all descend from it.
    pub fn with_own_session<'a>(&'a self, process: &'a ProcessInfo) -> impl Iterator<Item = &'a ProcessInfo> {
        let members = self.by_session.get(&process.pid);
        let others = members.into_iter().flatten().filter(|pid| **pid != process.pid);
        std::iter::once(process).chain(others.filter_map(|pid| self.by_pid.get(pid)))
    }

    /// The processes that have this mark.
    pub fn with_mark(&self, mark: &str) -> impl Iterator<Item = &ProcessInfo> {
        self.by_mark.get(mark).into_iter().flatten().filter_map(|pid| self.by_pid.get(pid))
    }

    /// A process and its descendants, the nearest first.
    pub fn tree(&self, root: i32) -> Vec<&ProcessInfo> {
        self.trees([root], |_| true)
    }

    /// The process `leader`, the processes in its session or with `mark`, and all their descendants. If `mark` is
    /// given, a process with a different mark is left out.
    pub fn processes_of_run(&self, leader: i32, mark: Option<&str>) -> Vec<&ProcessInfo> {
        let related =
            self.by_session.get(&leader).into_iter().chain(mark.and_then(|mark| self.by_mark.get(mark)));
        let is_ours = |process: &ProcessInfo| {
            mark.is_none() || process.mark.is_none() || process.mark.as_deref() == mark
        };
        self.trees([leader].into_iter().chain(related.flatten().copied()), is_ours)
    }

    /// A process and its ancestors, the nearest first.
    pub fn ancestors(&self, pid: i32) -> impl Iterator<Item = &ProcessInfo> {
        std::iter::successors(self.by_pid.get(&pid), |process| self.by_pid.get(&process.parent))
            .take(self.by_pid.len())
    }

    /// Whether the snapshot lacks a process that is not known to have ended.
    pub fn omits(&self, pid: i32) -> bool {
        !self.by_pid.contains_key(&pid) && !matches!(process_list::start_time(pid), Ok(None))
    }

    /// Whether a different process had the pid of `process` when the snapshot was taken.
    pub fn shows_reuse_of(&self, process: ProcessId) -> bool {
        self.process_with_pid(process.pid).is_some_and(|listed| !listed.id().is_same(process))
    }

    /// The roots and their descendants, the nearest first. A process that is not wanted is left out, and the search
    /// does not go on below it.
    pub fn trees(
        &self,
        roots: impl IntoIterator<Item = i32>,
        is_wanted: impl Fn(&ProcessInfo) -> bool,
    ) -> Vec<&ProcessInfo> {
        // Roots may be each other's descendants, and a pid that was reused during the snapshot could form a cycle.
        let mut visited = HashSet::new();
        let mut admit =
            |pid| self.by_pid.get(&pid).filter(|process| is_wanted(process) && visited.insert(pid));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_identifies_the_listed_process_and_not_a_later_owner_of_its_pid() {
        let mut child = std::process::Command::new("sleep").arg("60").spawn().unwrap();
        let listed = ProcessId::of(child.id() as i32).unwrap();
        let snapshot = ProcessTree::read().unwrap();
        child.kill().and_then(|()| child.wait()).unwrap();
        // The process is gone, so its start time can only come from the snapshot.
        assert_eq!(Vec::from_iter(snapshot.tree(listed.pid).iter().map(|it| it.id())), [listed]);
        assert!(snapshot.shows_reuse_of(ProcessId { start: listed.start + 1, ..listed }));
        assert!(!snapshot.shows_reuse_of(listed));
    }
}
