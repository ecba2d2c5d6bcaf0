//! Servers that an agent may have started, and that the user's own sessions then join.
//!
//! How to recognise them travels in the agent's environment, like its mark, so it is still known
//! when the run's record is long gone.

use std::collections::HashSet;

use regex_lite::Regex;

use super::Runtime;
use crate::os::process_list::{ProcessInfo, ProcessStart, SHARED_VARIABLE};
use crate::os::process_tree::ProcessTree;
use crate::town::Town;

/// The program whose sessions join it, and a pattern for its command line.
type Server = (String, String);

/// From every runtime, since one CLI may run another as a tool.
pub fn servers(town: &Town) -> Vec<Server> {
    Runtime::all(town)
        .filter_map(|runtime| Some((runtime.program, runtime.shared_processes?.as_str().to_owned())))
        .collect()
}

pub fn variable(town: &Town) -> Option<(String, String)> {
    Some((SHARED_VARIABLE.into(), serde_json::to_string(&servers(town)).ok()?))
}

/// Takes out of `doomed` each server that a session outside it may be using, with all below it.
pub fn spare(doomed: &mut Vec<&ProcessInfo>, process_tree: &ProcessTree) {
    let variables = HashSet::<&str>::from_iter(doomed.iter().filter_map(|process| process.shared.as_deref()));
    let servers = variables.into_iter().filter_map(|value| serde_json::from_str::<Vec<Server>>(value).ok());
    let pids = doomed.iter().map(|process| process.pid).collect();
    let in_use = in_use(process_tree, &pids, &Vec::from_iter(servers.flatten()));
    doomed.retain(|process| !in_use.contains(&process.pid));
}

/// The servers among `pids` that a session outside them may be using, and all below those.
pub fn in_use(process_tree: &ProcessTree, pids: &HashSet<i32>, servers: &[Server]) -> HashSet<i32> {
    let home = |member: &ProcessInfo| ProcessStart::of(member.pid)?.environment.remove("HOME");
    let mut in_use = HashSet::new();
    for (program, pattern) in servers {
        let Ok(pattern) = Regex::new(pattern) else { continue };
        let is_server = |member: &ProcessInfo| pattern.is_match(&member.words().join(" "));
        let is_outsider =
            |member: &&ProcessInfo| !pids.contains(&member.pid) && member.runs(program) && !is_server(member);
        for server in
            pids.iter().filter_map(|pid| process_tree.member(*pid)).filter(|member| is_server(member))
        {
            if process_tree.everyone().filter(is_outsider).any(|outsider| home(outsider) == home(server)) {
                in_use.extend(process_tree.tree(server.pid).iter().map(|member| member.pid));
            }
        }
    }
    in_use
}
