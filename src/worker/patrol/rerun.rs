//! Running CI again on an unchanged commit, when a check was cancelled or the agent has found no cause for its failure.

use std::collections::BTreeSet;

use anyhow::Result;

use super::decide::RerunState;
use super::publish;
use super::rig_workers::RigWorkers;
use crate::os::clock;
use crate::rig::checks::{self, CheckOutcome, CiCheck};
use crate::rig::gate::Reason;
use crate::worker::model::job::Job;
use crate::worker::model::machine::{RetryLoop, WorkerEvent};
use crate::worker::model::progress::Progress;
use crate::worker::model::work::{Rerun, Wait};

/// The checks on the worker's pushed commit that have failed or been cancelled, and that keep the gate closed.
pub fn stopped_checks(workers: &RigWorkers, job: &Job, reasons: &[Reason]) -> Result<Vec<CiCheck>> {
    let has_stopped =
        |outcome: &CheckOutcome| matches!(outcome, CheckOutcome::Failed(_) | CheckOutcome::Cancelled);
    let names = Vec::from_iter(reasons.iter().filter_map(|reason| match reason {
        Reason::Check { check, outcome: Some(outcome), .. } if has_stopped(outcome) => Some(&check.context),
        _ => None,
    }));
    let Some(head) = job.work.head.as_ref().filter(|_| !names.is_empty()) else { return Ok(Vec::new()) };
    let all = checks::read(workers.github, head)?;
    Ok(all.into_iter().filter(|it| has_stopped(&it.outcome) && names.contains(&&it.name)).collect())
}

/// How far the worker has got with the `stopped` checks on its current commit.
pub fn state(workers: &RigWorkers, job: &Job, stopped: &[CiCheck]) -> RerunState {
    let has_agent_looked = job.work.failed_head.is_some() && job.work.failed_head == job.work.head;
    let Some(rerun) = job.work.rerun.as_ref().filter(|it| Some(&it.head) == job.work.head.as_ref()) else {
        return if has_agent_looked { RerunState::NoCauseFound } else { RerunState::Untried };
    };
    let is_still_listed = stopped.iter().filter_map(|it| it.run).any(|run| rerun.runs.contains(&run));
    match rerun {
        _ if is_still_listed && clock::now().since(rerun.at) < workers.patience_for_a_check() => {
            RerunState::Starting
        }
        Rerun { was_passed_on: true, .. } => RerunState::NoCauseFoundTwice,
        Rerun { is_of_failure: false, .. } if has_agent_looked => RerunState::NoCauseFound,
        Rerun { .. } => RerunState::Repeated,
    }
}

/// Has the `stopped` checks run again. If GitHub cannot do that, an empty commit is pushed instead.
pub fn start(workers: &RigWorkers, job: &mut Job, stopped: &[CiCheck]) -> Result<Progress> {
    let workflows =
        Option::<Vec<_>>::from_iter(stopped.iter().map(|it| it.workflow.as_ref())).unwrap_or_default();
    if !workflows.iter().all(|it| it.is_completed()) {
        return Ok(Progress::Wait(Some(Wait::on("a workflow has to end before its jobs can run again"))));
    }
    let ids = BTreeSet::from_iter(workflows.iter().map(|it| it.id));
    match ids.iter().try_for_each(|id| workers.github.rerun_failed_jobs(*id)) {
        Ok(()) if !ids.is_empty() => {}
        Err(error) if error.is_transient() => return Err(error.into()),
        Ok(()) | Err(_) => publish::push_empty_commit(workers, job)?,
    }
    let is_of_failure = stopped.is_empty() || stopped.iter().any(CiCheck::has_failed);
    if is_of_failure {
        // The agent's round changed nothing, so it does not count.
        job.work.attempts.entry(RetryLoop::Ci).and_modify(|count| *count = count.saturating_sub(1));
    }
    job.work.rerun = job.work.head.clone().map(|head| Rerun {
        head,
        runs: stopped.iter().filter_map(|it| it.run).collect(),
        at: clock::now(),
        is_of_failure,
        was_passed_on: false,
    });
    let names = Vec::from_iter(stopped.iter().map(|it| it.name.as_str())).join(", ");
    let line = format!("{} has CI run again: {names}", job.name());
    workers.context.store.record("worker.ci_rerun", Some(&job.address()), &line)?;
    Ok(Progress::Event(WorkerEvent::CiRestarted))
}
