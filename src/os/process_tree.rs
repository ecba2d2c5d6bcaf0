//! One reading of every process's place, command line and use of the machine.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use super::process::ProcessId;
use super::process_list::{self, ProcessInfo};

#[derive(Default)]
pub struct ProcessTree {
    members: HashMap<i32, ProcessInfo>,
    children: HashMap<i32, Vec<i32>>,
    by_session: HashMap<i32, Vec<i32>>,
    by_mark: HashMap<String, Vec<i32>>,
}

impl ProcessTree {
    pub fn read() -> Result<ProcessTree> {
        let mut process_tree = ProcessTree::default();
        for member in process_list::everyone()? {
            let pid = member.pid;
            process_tree.children.entry(member.parent).or_default().push(pid);
            member.session.inspect(|session| process_tree.by_session.entry(*session).or_default().push(pid));
            member
                .mark
                .as_ref()
                .inspect(|mark| process_tree.by_mark.entry(mark.to_string()).or_default().push(pid));
            process_tree.members.insert(pid, member);
        }
        Ok(process_tree)
    }

    pub fn everyone(&self) -> impl Iterator<Item = &ProcessInfo> {
        self.members.values()
    }

    pub fn member(&self, pid: i32) -> Option<&ProcessInfo> {
        self.members.get(&pid)
    }

    /// A process and its descendants, the nearest first.
    pub fn tree(&self, root: i32) -> Vec<&ProcessInfo> {
        self.trees([root], |_| true)
    }

    /// A process, those in its session or with `mark`, and their descendants, unless they have another mark.
    pub fn family(&self, leader: i32, mark: Option<&str>) -> Vec<&ProcessInfo> {
        let kin =
            self.by_session.get(&leader).into_iter().chain(mark.and_then(|mark| self.by_mark.get(mark)));
        let is_ours =
            |member: &ProcessInfo| mark.is_none() || member.mark.is_none() || member.mark.as_deref() == mark;
        self.trees([leader].into_iter().chain(kin.flatten().copied()), is_ours)
    }

    /// A process and those above it, the nearest first.
    pub fn ancestors(&self, pid: i32) -> impl Iterator<Item = &ProcessInfo> {
        std::iter::successors(self.members.get(&pid), |member| self.members.get(&member.parent))
            .take(self.members.len())
    }

    /// Whether another process had this one's pid when the processes were read.
    pub fn shows_reuse_of(&self, process: ProcessId) -> bool {
        self.member(process.pid).is_some_and(|listed| !listed.id().is_same(process))
    }

    /// The roots and their descendants, the nearest first. A process that is not wanted is left out, and the search
    /// does not go on below it.
    pub fn trees(
        &self,
        roots: impl IntoIterator<Item = i32>,
        is_wanted: impl Fn(&ProcessInfo) -> bool,
    ) -> Vec<&ProcessInfo> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_victim_is_the_process_that_was_listed_and_not_whoever_has_its_pid_later() {
        let mut child = std::process::Command::new("sleep").arg("60").spawn().unwrap();
        let listed = ProcessId::of(child.id() as i32).unwrap();
        let table = ProcessTree::read().unwrap();
        child.kill().and_then(|()| child.wait()).unwrap();
        // A look at the pid could no longer tell its start time.
        assert_eq!(Vec::from_iter(table.tree(listed.pid).iter().map(|it| it.id())), [listed]);
        assert!(table.shows_reuse_of(ProcessId { start: listed.start + 1, ..listed }));
        assert!(!table.shows_reuse_of(listed));
    }
}
