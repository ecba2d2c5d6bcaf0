//! Ending a run's processes, and the leftovers that outlive it.
//!
//! A process is ended only if it provably belongs to this town: through a run's recorded process, or through its
//! *mark*. That is the run's id in its `GT_RUN` variable, or else the id of the run that it was seen to descend from.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::agent::model::record::{Record, Run, address_in, mark_is_of};
use crate::agent::observe::descendants::{self, UnmarkedDescendants};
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

/// The time between SIGTERM and SIGKILL.
pub const GRACE: Duration = Duration::from_secs(3);

/// Leftovers that were found during a pause and left running. They are stored because those with no mark could not be
/// traced after the pause. The key is the town's id, so that a copy of the town does not inherit them.
#[derive(Default, Serialize, Deserialize)]
pub struct SparedProcesses(Vec<ProcessId>);

impl Document for SparedProcesses {
    const KIND: &'static str = "spared";
    const IS_REBUILT: bool = true;
}

/// Ends one run: its main process, every process that descends from it or shares its session, and every process with
/// its mark.
pub fn end_run(town: &Town, run: &Run, grace: Duration) -> Result<()> {
    if run.id.is_of(town) {
        let leader = living([run.location.process]);
        terminate::end(grace, |table| Ok(select(town, table, &leader, |mark| mark == run.id.as_str())))?;
    }
    Ok(())
}

/// Ends every process of the town's agents, and returns how many there were. `known` adds processes that may have
/// cleared their environment, and so have no mark.
pub fn end_everything(town: &Town, known: Vec<ProcessId>, grace: Duration) -> Result<usize> {
    let leaders = living(known);
    terminate::end(grace, |table| Ok(select(town, table, &leaders, |mark| mark_is_of(mark, town))))
}

/// Ends every process that has the mark of any run of this agent. This is needed when the agent's record cannot say
/// which run is the current one.
pub fn end_every_run_of(town: &Town, address: &str) -> Result<()> {
    let is_of_agent = |mark: &str| mark_is_of(mark, town) && address_in(mark) == Some(address);
    terminate::end(GRACE, |table| Ok(select(town, table, &[], is_of_agent))).map(drop)
}

/// Ends the processes of runs that are over. During a pause, it only stores them for later.
///
/// `just_exited` lists main processes whose exit was seen as it happened. Their sessions are ended too, because only
/// then is a session id known not to have been reused.
pub fn sweep(context: &Context, just_exited: &[ProcessId]) -> Result<()> {
    let leaders = [just_exited, &spared(context)?].concat();
    let ended = terminate::end(GRACE, |table| {
        descendants::remember_or_warn(context, table);
        let found = select_leftovers(context, table, &leaders)?;
        // The pause is checked last, because one may have begun during the search.
        if found.is_empty() || !context.town.is_paused(PauseScope::Town) {
            return Ok(found);
        }
        context.store.put(context.town.id(), &SparedProcesses(found)).map(|()| Vec::new())
    })?;
    record_ended(context, ended)
}

/// Lists the processes of runs that are over.
pub fn find(context: &Context, table: &ProcessTree) -> Result<Vec<ProcessId>> {
    select_leftovers(context, table, &spared(context)?)
}

/// Ends the processes of runs that are over, even during a pause. Returns how many there were.
pub fn end_now(context: &Context) -> Result<usize> {
    let ended = terminate::end(GRACE, |table| find(context, table))?;
    record_ended(context, ended).map(|()| ended)
}

fn record_ended(context: &Context, ended: usize) -> Result<()> {
    let reason =
        format!("ended {} that an agent's run had left behind", text::count(ended, "leftover program"));
    if ended == 0 { Ok(()) } else { context.store.record("leftovers.ended", None, &reason) }
}

/// Selects the processes of runs that are over, and those of the `leaders`.
fn select_leftovers(context: &Context, table: &ProcessTree, leaders: &[ProcessId]) -> Result<Vec<ProcessId>> {
    // The records are read after the process list. A run is recorded before any process has its mark, so a new run
    // cannot be mistaken for one that is over.
    let records = context.store.all::<Record>()?;
    let runs = records.values().filter_map(Record::run).filter(|run| !run.location.process.is_gone());
    let current: HashSet<&str> = runs.map(|run| run.id.as_str()).collect();
    // If an agent's record cannot be read, any of its runs may be the current one.
    let mut unreadable = context.store.keys::<Record>()?;
    unreadable.retain(|address| !records.contains_key(address));
    let is_over = |mark: &str| {
        mark_is_of(mark, &context.town)
            && !current.contains(mark)
            && !unreadable.iter().any(|address| address_in(mark) == Some(address))
    };
    Ok(select(&context.town, table, leaders, is_over))
}

/// The leftovers that were spared during a pause and are still alive.
pub fn spared(context: &Context) -> Result<Vec<ProcessId>> {
    Ok(living(context.store.get_or_default::<SparedProcesses>(context.town.id())?.0))
}

fn living(processes: impl IntoIterator<Item = ProcessId>) -> Vec<ProcessId> {
    processes.into_iter().filter(|process| !process.is_gone()).collect()
}

/// Selects the processes to end: the `leaders`, their sessions, every process whose mark `should_end` accepts, and the
/// descendants of all these. It leaves out this process, shared servers, and any process but a leader that has some
/// other mark.
fn select(
    town: &Town,
    table: &ProcessTree,
    leaders: &[ProcessId],
    should_end: impl Fn(&str) -> bool,
) -> Vec<ProcessId> {
    let not_reused = |leader: &&ProcessId| !table.shows_reuse_of(**leader);
    let sessions: HashSet<i32> = leaders.iter().filter(not_reused).map(|leader| leader.pid).collect();
    let remembered = UnmarkedDescendants::read(town);
    let remembered = remembered.marks_in(table);
    let is_marked_to_end =
        |entry: &ProcessInfo| entry.mark.as_deref().or(remembered.get(&entry.pid).copied()).map(&should_end);
    let is_root = |entry: &ProcessInfo| {
        is_marked_to_end(entry) == Some(true)
            || sessions.contains(&entry.pid)
            || entry.session.is_some_and(|session| sessions.contains(&session))
    };
    let is_foreign =
        |entry: &ProcessInfo| !sessions.contains(&entry.pid) && is_marked_to_end(entry) == Some(false);
    let is_this_process = |entry: &ProcessInfo| entry.pid as u32 == std::process::id();
    let roots = table.all_processes().filter(|entry| is_root(entry)).map(|entry| entry.pid);
    let mut selected = table.trees(roots, |entry| !is_this_process(entry) && !is_foreign(entry));
    shared_servers::exclude_servers_in_use(&mut selected, table);
    // A leader that the list has left out may well be alive.
    let unlisted = leaders.iter().filter(|it| table.process_with_pid(it.pid).is_none() && !it.is_gone());
    selected.iter().map(|entry| entry.id()).chain(unlisted.copied()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leader_that_the_list_omits_is_still_ended() {
        let folder = tempfile::tempdir().unwrap();
        let town = Town::create(folder.path()).unwrap().town;
        let alive = ProcessId::own().unwrap();
        let ended = ProcessId { start: alive.start - 1, ..alive };
        assert_eq!(select(&town, &ProcessTree::default(), &[alive, ended], |_| false), [alive]);
    }
}
