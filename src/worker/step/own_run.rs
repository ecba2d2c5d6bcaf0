//! `gt worker verify`, which runs the steps that need no agent: a setup, a verification, or a trial of the base.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result};

use super::setup::Setup;
use super::{trial, verification};
use crate::address;
use crate::agent::lifecycle::supervise;
use crate::agent::model::assignment::{self, Assignment, StepOutcome};
use crate::context::Context;
use crate::os::git::Git;
use crate::os::{clock, disk};
use crate::rig::Rig;
use crate::rig::fault::Fault;
use crate::worker::git::commit;
use crate::worker::model::job::Job;
use crate::worker::model::step_kind::StepKind;
use crate::worker::model::trial::TRIAL_NUMBER;

/// The variable that gives a trial the name of the base.
const TRIAL_BASE_VARIABLE: &str = "GT_TRIAL_BASE";

/// Runs the step that is assigned to `address`. `announce` is called with the id of each part of a verification.
pub fn run(context: &Context, address: &str, announce: impl Fn(&str)) -> Result<StepOutcome> {
    let (rig, issue) = address::as_worker(address).context("only a worker's agent can run this")?;
    let assignment = assignment::open(context, address)?.filter(|it| it.prompt.is_none());
    let assignment = assignment.context("gt runs this itself, after `gt done`")?;
    let rig = Rig::find(&context.config, rig)?;
    let outcome = if issue == TRIAL_NUMBER {
        let base = assignment.env.get(TRIAL_BASE_VARIABLE).context("the trial names no base")?;
        trial::run(context, rig, base).map(|()| StepOutcome::Done(String::new()))
    } else {
        let job = Job::load(context, rig.name, issue)?.context("the worker is gone")?;
        match is_setup(&assignment) {
            true => set_up(context, rig, &job, &Git { dir: assignment.dir }),
            false => verification::run(context, &job, announce),
        }
    };
    Ok(outcome.unwrap_or_else(|error| match Fault::of(&error) {
        Some(fault) => StepOutcome::Blocked { is_outage: fault.is_outage(), why: fault.to_string() },
        None => StepOutcome::Crashed(format!("failed ({error:#})")),
    }))
}

/// Has a trial of the base started, as the step of the worker `RIG/0`.
pub fn start_trial(context: &Context, rig: Rig, base: &str) -> Result<()> {
    let address = address::of_worker(rig.name, TRIAL_NUMBER);
    let dir = context.town.worker_folder(rig.name, TRIAL_NUMBER);
    disk::make_folder(&dir)?;
    let env = BTreeMap::from([(TRIAL_BASE_VARIABLE.into(), base.into())]);
    let assignment =
        Assignment { given_for: clock::now(), dir, prompt: None, env, resumes: 0, outcome: None };
    context.store.put(&address, &assignment)?;
    supervise::soon(context, &address)
}

/// Why a trial of `base` has not passed, or `None` if it has.
pub fn fault_of_trial(outcome: &StepOutcome, base: &str) -> Option<Fault> {
    match outcome {
        StepOutcome::Crashed(how) | StepOutcome::Interrupted(how) => {
            Some(Fault::Setup(format!("the trial of {base} {how}")))
        }
        outcome => fault_in(outcome),
    }
}

pub fn is_setup(assignment: &Assignment) -> bool {
    assignment.env.get("GT_STEP") == Some(&StepKind::Setup.name())
}

/// The fault that has kept a step from running, if that is how it ended.
pub fn fault_in(outcome: &StepOutcome) -> Option<Fault> {
    let StepOutcome::Blocked { why, is_outage } = outcome.clone() else { return None };
    Some(if is_outage { Fault::Outage(why) } else { Fault::Setup(why) })
}

/// Sets a worktree up before an agent's step. A failure is left to that agent only if the worktree has a change.
fn set_up(context: &Context, rig: Rig, job: &Job, git: &Git) -> Result<StepOutcome> {
    let Err(failed) = (Setup { context, rig, git }).run_for(job)? else {
        return Ok(StepOutcome::Done(String::new()));
    };
    let is_untouched = !commit::has_own_commits(git)?
        && git.staged_changes("HEAD")?.is_empty()
        && git.unstaged_changes()?.is_empty();
    if is_untouched {
        let why = format!("{} in a new worktree; mend the rig's setup, or what it needs", failed.in_short());
        return Err(Fault::Setup(why).into());
    }
    let failed = verification::unless_base_fails_too(context, rig, job, failed)?;
    Ok(StepOutcome::Objected(format!("# The worktree's setup has failed\n\n{}\n\n", failed.in_full())))
}
