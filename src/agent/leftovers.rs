//! Ending processes that are provably ours: by a run's identity, or by its mark.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;

use super::record::{Record, Run, mark_is_of};
use crate::context::Context;
use crate::host::process::ProcessId;
use crate::host::process_table::{self, Entry};
use crate::text;
use crate::town::Town;

/// Between TERM and KILL.
pub const GRACE: Duration = Duration::from_secs(3);

/// Ends one run: its process, all that descend from it or share its session, and all with its mark.
pub fn end_run(town: &Town, run: &Run, grace: Duration) -> Result<()> {
    let is_ours = |mark: &str| mark == run.id.as_str();
    if run.id.is_of(town) { end(grace, &living([run]), || Ok(is_ours)).map(drop) } else { Ok(()) }
}

/// Ends every process of the town's agents. `runs` adds those that have cleared their environment.
pub fn end_everything(town: &Town, runs: &[Run], grace: Duration) -> Result<usize> {
    let leaders = living(runs.iter().filter(|run| run.id.is_of(town)));
    end(grace, &leaders, || Ok(|mark: &str| mark_is_of(mark, town)))
}

/// Ends what belongs to runs that are over. `just_exited` are main processes whose exit was seen
/// as it happened: only then is their session's number known not to have been reused.
pub fn sweep(context: &Context, just_exited: &[ProcessId]) -> Result<()> {
    let ended = end(GRACE, just_exited, || {
        // Read after the process table. A run is recorded before any process has its mark.
        let records = context.store.all::<Record>()?;
        let current: HashSet<String> =
            records.values().filter_map(Record::run).map(|run| run.id.as_str().into()).collect();
        Ok(move |mark: &str| mark_is_of(mark, &context.town) && !current.contains(mark))
    })?;
    if ended > 0 {
        let reason = format!("ended {} that outlived an agent's run", text::count(ended, "leftover"));
        context.store.record("leftovers.ended", None, &reason)?;
    }
    Ok(())
}

fn living<'a>(runs: impl IntoIterator<Item = &'a Run>) -> Vec<ProcessId> {
    runs.into_iter().map(|run| run.seat.process).filter(|process| !process.is_gone()).collect()
}

/// `doomed_marks` is asked anew after each reading of the process table.
fn end<M: Fn(&str) -> bool>(
    grace: Duration,
    leaders: &[ProcessId],
    doomed_marks: impl Fn() -> Result<M>,
) -> Result<usize> {
    process_table::end(grace, |table| {
        let is_doomed = doomed_marks()?;
        let not_reused = |leader: &&ProcessId| ProcessId::of(leader.pid).is_none_or(|now| now == **leader);
        let sessions: HashSet<i32> = leaders.iter().filter(not_reused).map(|leader| leader.pid).collect();
        let is_root = |entry: &Entry| {
            entry.mark.as_deref().is_some_and(&is_doomed)
                || sessions.contains(&entry.pid)
                || entry.session.is_some_and(|session| sessions.contains(&session))
        };
        let is_foreign = |entry: &Entry| {
            !sessions.contains(&entry.pid) && entry.mark.as_deref().is_some_and(|mark| !is_doomed(mark))
        };
        Ok(table.trees(is_root, is_foreign))
    })
}
