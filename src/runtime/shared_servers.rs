//! Server processes that an agent may have started, and that the user's own CLI sessions then share.
//!
//! The patterns that recognise them are put in the agent's environment, like its run id. They are therefore still known
//! long after the run's record is gone.

use std::collections::HashSet;

use regex_lite::Regex;

use super::outline::RuntimeOutline;
use crate::os::process_list::{ProcessInfo, ProcessStart, SHARED_VARIABLE};
use crate::os::process_tree::ProcessTree;
use crate::town::Town;

/// A kind of shared server: the program whose sessions use it, and a pattern for the server's command line. It is a
/// tuple because the environment variable holds it as a JSON array.
type ServerPattern = (String, String);

/// Returns the shared servers of every runtime, since one CLI may run another as a tool.
pub fn servers(town: &Town) -> Vec<ServerPattern> {
    RuntimeOutline::all(town)
        .filter_map(|runtime| Some((runtime.program, runtime.shared_processes?)))
        .collect()
}

/// Returns the name and the value of the environment variable that lists the shared servers.
pub fn environment_entry(town: &Town) -> Option<(String, String)> {
    Some((SHARED_VARIABLE.into(), serde_json::to_string(&servers(town)).ok()?))
}

/// Removes from `to_kill` each server that a session outside that list may be using, with the server's descendants.
pub fn exclude_servers_in_use(to_kill: &mut Vec<&ProcessInfo>, process_tree: &ProcessTree) {
    let variables = HashSet::<&str>::from_iter(
        to_kill.iter().filter_map(|process| process.shared_servers_hint.as_deref()),
    );
    let servers =
        variables.into_iter().filter_map(|value| serde_json::from_str::<Vec<ServerPattern>>(value).ok());
    let pids = to_kill.iter().map(|process| process.pid).collect();
    let in_use = servers_used_outside(process_tree, &pids, &Vec::from_iter(servers.flatten()));
    to_kill.retain(|process| !in_use.contains(&process.pid));
}

/// Returns the servers among `pids` that a session outside `pids` may be using, and their descendants.
pub fn servers_used_outside(
    process_tree: &ProcessTree,
    pids: &HashSet<i32>,
    servers: &[ServerPattern],
) -> HashSet<i32> {
    let home = |process: &ProcessInfo| ProcessStart::of(process.pid)?.environment.remove("HOME");
    let mut in_use = HashSet::new();
    for (program, pattern) in servers {
        let Ok(pattern) = Regex::new(pattern) else { continue };
        let is_server = |process: &ProcessInfo| pattern.is_match(&process.words().join(" "));
        let is_outsider = |process: &&ProcessInfo| {
            !pids.contains(&process.pid) && process.runs(program) && !is_server(process)
        };
        for server in pids
            .iter()
            .filter_map(|pid| process_tree.process_with_pid(*pid))
            .filter(|process| is_server(process))
        {
            if process_tree.all_processes().filter(is_outsider).any(|outsider| home(outsider) == home(server))
            {
                in_use.extend(process_tree.tree(server.pid).iter().map(|process| process.pid));
            }
        }
    }
    in_use
}
