//! Servers that an agent may have started, and that the user's own sessions then join.
//!
//! How to recognise them travels in the agent's environment, like its mark, so it is still known
//! when the run's record is long gone.

use std::collections::HashSet;

use anyhow::Result;
use regex_lite::Regex;

use super::runtime::Runtime;
use crate::host::census::{Census, Member, Origin};
use crate::host::process::ProcessId;
use crate::host::process_table::SHARED_VARIABLE;
use crate::town::Town;

/// From every runtime, since one CLI may run another as a tool.
pub fn variable(town: &Town) -> Option<(String, String)> {
    let servers = Runtime::all(town)
        .filter_map(|runtime| Some((runtime.program, runtime.shared_processes?.as_str().to_owned())));
    Some((SHARED_VARIABLE.into(), serde_json::to_string(&Vec::from_iter(servers)).ok()?))
}

/// Takes out of `doomed` each server that a session outside it may be using, with all below it.
pub fn spare(doomed: &mut Vec<ProcessId>, variables: HashSet<&str>) -> Result<()> {
    let servers =
        variables.into_iter().filter_map(|value| serde_json::from_str::<Vec<(String, String)>>(value).ok());
    let servers = Vec::from_iter(servers.flatten());
    if servers.is_empty() {
        return Ok(());
    }
    let census = Census::take()?;
    let pids = HashSet::<i32>::from_iter(doomed.iter().map(|process| process.pid));
    let home = |member: &Member| Origin::of(member.pid)?.environment.remove("HOME");
    for (program, pattern) in servers {
        let Ok(pattern) = Regex::new(&pattern) else { continue };
        let is_server = |member: &Member| pattern.is_match(&member.words.join(" "));
        let is_outsider =
            |member: &&Member| !pids.contains(&member.pid) && member.runs(&program) && !is_server(member);
        for server in census.everyone().filter(|member| pids.contains(&member.pid) && is_server(member)) {
            if census.everyone().filter(is_outsider).any(|outsider| home(outsider) == home(server)) {
                let in_use = census.tree(server.pid);
                doomed.retain(|process| !in_use.iter().any(|member| member.pid == process.pid));
            }
        }
    }
    Ok(())
}
