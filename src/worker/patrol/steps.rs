//! The statuses in which something runs: giving the agent its step, and taking the outcome.

use anyhow::Result;

use super::publish::{self, Publication};
use super::rig_workers::Crew;
use super::{outcome, remote, worktree};
use crate::agent::lifecycle::supervise;
use crate::agent::model::assignment::{Assignment, Outcome};
use crate::worker::git::transfer;
use crate::worker::model::job::Job;
use crate::worker::model::progress::Progress;
use crate::worker::model::step_kind::Duty;
use crate::worker::step::{assign, cleanup, time_limit};

pub fn attend(crew: &Crew, job: &mut Job, duty: Duty) -> Result<Progress> {
    let (context, address) = (crew.context, job.address());
    let stored = || context.store.get::<Assignment>(&address);
    if stored()?.is_none_or(|assignment| assignment.given_for != job.worker.since) {
        if let Some(progress) = remote::attend_remotely(crew, job, duty)? {
            return Ok(progress);
        }
        assign::clear(context, &address)?;
        let tree = worktree::tree_of(crew, job)?;
        if job.work.has_travelled && duty != Duty::Review {
            transfer::unpack(&tree.git)?;
        }
        return assign::assign(context, crew.rig, job, &tree, duty).map(|()| Progress::Wait(None));
    }
    if !context.town.daemon_runs() {
        supervise::soon(context, &address)?;
    }
    let Some(assignment @ Assignment { outcome: Some(_), .. }) = stored()? else {
        return time_limit::keep(context, crew.rig, job);
    };
    cleanup::end_run(context, &address)?;
    match assignment.outcome.clone() {
        Some(Outcome::Done(verified)) if duty == Duty::Verify => {
            match publish::publish(crew, job, &verified)? {
                Publication::Settled(event) => Ok(Progress::Event(event)),
                Publication::Unverified(how) => assign::resume(context, job, assignment, how, false),
            }
        }
        Some(Outcome::Done(note)) if duty.changes_code() => {
            let tree = worktree::tree_of(crew, job)?;
            let note = assign::finish(context, crew.rig, job, &tree, note)?;
            Ok(note.map_or(Progress::Wait(None), |note| outcome::take_change(job, duty, note)))
        }
        Some(Outcome::Crashed(how)) => assign::resume(context, job, assignment, &how, false),
        Some(Outcome::Interrupted(how)) => assign::resume(context, job, assignment, &how, true),
        Some(outcome) => outcome::take_outcome(crew, job, duty, outcome),
        None => Ok(Progress::Wait(None)),
    }
}
