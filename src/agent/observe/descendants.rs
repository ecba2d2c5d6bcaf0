//! Remembering which run an unmarked process belongs to, for as long as its ancestry shows that.
//!
//! A process names its run in its environment, but macOS hides the environment of its own shells and tools, and a
//! program may clear its own. An agent CLI also starts each tool in a new session. Once the CLI has crashed, only this
//! record links such a tool to the run.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::agent::model::record::{Record, Run};
use crate::context::Context;
use crate::os::process::ProcessId;
use crate::os::process_list::ProcessInfo;
use crate::os::process_tree::ProcessTree;
use crate::town::{Town, text_file};

/// The unmarked processes that were seen to descend from each run, by the run's id. They are kept in a file, since
/// `gt down` needs them even if the database is broken.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct UnmarkedDescendants(BTreeMap<String, Vec<ProcessId>>);

impl UnmarkedDescendants {
    pub fn read(town: &Town) -> UnmarkedDescendants {
        text_file::read_json(&town.descendants_file()).unwrap_or_default()
    }

    /// Returns the run id of each unmarked process in `table` that is remembered, or is in a session that a remembered
    /// process leads.
    pub fn marks_in(&self, table: &ProcessTree) -> HashMap<i32, &str> {
        let mut marks = HashMap::new();
        for (run, processes) in &self.0 {
            let listed = processes.iter().filter_map(|process| table.entry_of(*process));
            let related = listed.flat_map(|it| table.with_own_session(it));
            marks.extend(related.filter(|it| is_unmarked_tool(it)).map(|it| (it.pid, run.as_str())));
        }
        marks
    }

    /// Returns this record with the descendants that `table` shows, and without the processes that have ended.
    fn updated(&self, table: &ProcessTree, runs: &[&Run]) -> UnmarkedDescendants {
        let mut roots = BTreeMap::<&str, Vec<i32>>::new();
        for (pid, run) in self.marks_in(table) {
            roots.entry(run).or_default().push(pid);
        }
        for run in runs {
            let leader = table.entry_of(run.location.process);
            let in_session = leader.into_iter().flat_map(|leader| table.with_own_session(leader));
            let own = in_session.chain(table.with_mark(run.id.as_str()));
            roots.entry(run.id.as_str()).or_default().extend(own.map(|it| it.pid));
        }
        let mut updated = self.0.clone();
        for (run, roots) in roots {
            let family = table.trees(roots, |it| it.mark.as_deref() == Some(run) || is_unmarked_tool(it));
            let unmarked = family.into_iter().filter(|it| it.mark.is_none()).map(ProcessInfo::id);
            updated.entry(run.into()).or_default().extend(unmarked);
        }
        for processes in updated.values_mut() {
            processes.sort_by_key(|process| (process.pid, process.start));
            processes.dedup();
            processes.retain(|process| table.entry_of(*process).is_some() || !process.is_gone());
        }
        updated.retain(|_, processes| !processes.is_empty());
        UnmarkedDescendants(updated)
    }
}

/// Remembers the unmarked processes that `table` shows below the town's runs. A failure is only logged, so that a full
/// disk does not stop the caller's own work.
pub fn remember_or_warn(context: &Context, table: &ProcessTree) {
    match context.store.all::<Record>() {
        Ok(records) => remember_below(&context.town, table, records.values()),
        Err(error) => tracing::warn!("cannot read whose tools to remember: {error:#}"),
    }
}

/// Like `remember_or_warn`, for a caller that has just read the agents' records.
pub fn remember_below<'a>(town: &Town, table: &ProcessTree, records: impl Iterator<Item = &'a Record>) {
    let runs = Vec::from_iter(records.filter_map(Record::run).filter(|run| run.id.is_of(town)));
    if let Err(error) = remember(town, table, &runs) {
        tracing::warn!("cannot remember the agents' tools: {error:#}");
    }
}

fn remember(town: &Town, table: &ProcessTree, runs: &[&Run]) -> Result<()> {
    let known = UnmarkedDescendants::read(town);
    if known.updated(table, runs) == known {
        return Ok(());
    }
    let _one_at_a_time = town.lock("descendants")?;
    text_file::write_json(&town.descendants_file(), &UnmarkedDescendants::read(town).updated(table, runs))
}

/// Whether a process has no mark that can be read, and has not given it up on purpose. `gt` removes the mark when it
/// starts a `gt` or a tmux server that must outlive the caller.
fn is_unmarked_tool(process: &ProcessInfo) -> bool {
    let is_started_by_gt = || match process.words() {
        [_, town_flag, ..] if town_flag == "--town" => true,
        words => process.runs("tmux") && words.iter().any(|word| word == "start-server"),
    };
    process.mark.is_none() && !is_started_by_gt()
}
