//! Ending processes that are provably ours: by a run's identity, or by its mark.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::agent::model::record::{Record, Run, address_in, mark_is_of};
use crate::context::Context;
use crate::os::process::ProcessId;
use crate::os::process_list::ProcessInfo;
use crate::os::process_tree::ProcessTree;
use crate::os::terminate;
use crate::runtime::shared_servers;
use crate::store::Document;
use crate::text;
use crate::town::Town;
use crate::town::pause::PauseScope;

/// Between TERM and KILL.
pub const GRACE: Duration = Duration::from_secs(3);

/// Leftovers with no mark that were found during a pause, and would be untraceable after it.
/// Stored under the town's id, so that a copy of the town does not inherit them.
#[derive(Default, Serialize, Deserialize)]
pub struct SparedProcesses(Vec<ProcessId>);

impl Document for SparedProcesses {
    const KIND: &'static str = "spared";
    const IS_REBUILT: bool = true;
}

/// Ends one run: its process, all that descend from it or share its session, and all with its mark.
pub fn end_run(town: &Town, run: &Run, grace: Duration) -> Result<()> {
    if run.id.is_of(town) {
        let leader = living([run.location.process]);
        terminate::end(grace, |table| Ok(select(table, &leader, |mark| mark == run.id.as_str())))?;
    }
    Ok(())
}

/// Ends every process of the town's agents. `known` adds those that have cleared their environment.
pub fn end_everything(town: &Town, known: Vec<ProcessId>, grace: Duration) -> Result<usize> {
    let leaders = living(known);
    terminate::end(grace, |table| Ok(select(table, &leaders, |mark| mark_is_of(mark, town))))
}

/// Ends every process that has a mark of this agent, for when its record cannot tell which run is the present one.
pub fn end_every_run_of(town: &Town, address: &str) -> Result<()> {
    let is_its = |mark: &str| mark_is_of(mark, town) && address_in(mark) == Some(address);
    terminate::end(GRACE, |table| Ok(select(table, &[], is_its))).map(drop)
}

/// Ends what belongs to runs that are over. `just_exited` are main processes whose exit was seen
/// as it happened: only then is their session's number known not to have been reused.
pub fn sweep(context: &Context, just_exited: &[ProcessId]) -> Result<()> {
    let leaders = [just_exited, &spared(context)?].concat();
    let ended = terminate::end(GRACE, |table| {
        // Read after the process table. A run is recorded before any process has its mark.
        let records = context.store.all::<Record>()?;
        let runs = records.values().filter_map(Record::run).filter(|run| !run.location.process.is_gone());
        let current: HashSet<&str> = runs.map(|run| run.id.as_str()).collect();
        // Any run may be the present one of an agent whose record cannot be read.
        let mut unreadable = context.store.keys::<Record>()?;
        unreadable.retain(|address| !records.contains_key(address));
        let is_over = |mark: &str| {
            mark_is_of(mark, &context.town)
                && !current.contains(mark)
                && !unreadable.iter().any(|address| address_in(mark) == Some(address))
        };
        let found = select(table, &leaders, is_over);
        // Asked last, since a pause may have begun while we looked.
        if found.is_empty() || !context.town.is_paused(PauseScope::Town) {
            return Ok(found);
        }
        context.store.put(context.town.id(), &SparedProcesses(found)).map(|()| Vec::new())
    })?;
    if ended > 0 {
        let reason = format!("ended {} that outlived an agent's run", text::count(ended, "leftover"));
        context.store.record("leftovers.ended", None, &reason)?;
    }
    Ok(())
}

pub fn spared(context: &Context) -> Result<Vec<ProcessId>> {
    Ok(living(context.store.get_or_default::<SparedProcesses>(context.town.id())?.0))
}

fn living(processes: impl IntoIterator<Item = ProcessId>) -> Vec<ProcessId> {
    processes.into_iter().filter(|process| !process.is_gone()).collect()
}

fn select(table: &ProcessTree, leaders: &[ProcessId], is_doomed: impl Fn(&str) -> bool) -> Vec<ProcessId> {
    let not_reused = |leader: &&ProcessId| !table.shows_reuse_of(**leader);
    let sessions: HashSet<i32> = leaders.iter().filter(not_reused).map(|leader| leader.pid).collect();
    let is_root = |entry: &ProcessInfo| {
        entry.mark.as_deref().is_some_and(&is_doomed)
            || sessions.contains(&entry.pid)
            || entry.session.is_some_and(|session| sessions.contains(&session))
    };
    let is_foreign = |entry: &ProcessInfo| {
        !sessions.contains(&entry.pid) && entry.mark.as_deref().is_some_and(|mark| !is_doomed(mark))
    };
    let is_this_process = |entry: &ProcessInfo| entry.pid as u32 == std::process::id();
    let roots = table.everyone().filter(|entry| is_root(entry)).map(|entry| entry.pid);
    let mut doomed = table.trees(roots, |entry| !is_this_process(entry) && !is_foreign(entry));
    shared_servers::spare(&mut doomed, table);
    doomed.iter().map(|entry| entry.id()).collect()
}
