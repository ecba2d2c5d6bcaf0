//! Running a task's check. It is a step with an address of its own, so the daemon starts, measures and ends it like a
//! worker's verification, and the patrol does not wait for it.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, Result};

use crate::address;
use crate::agent::model::assignment::{self, Assignment, StepOutcome};
use crate::agent::observe::folder;
use crate::context::Context;
use crate::os::clock;
use crate::os::git::Git;
use crate::worker::step::commands;

const TIME_LIMIT: Duration = Duration::from_secs(30 * 60);

/// Assigns the check of the agent's task. The caller then has the step supervised.
pub fn assign(context: &Context, agent: &str) -> Result<()> {
    let dir = folder::working_folder(context, agent).context("it is not in town.toml")?;
    let step = Assignment {
        given_for: clock::now(),
        dir,
        prompt: None,
        env: BTreeMap::new(),
        resumes: 0,
        outcome: None,
    };
    context.store.put(&address::of_check(agent), &step)
}

/// Returns how the check of the agent's task has ended, or `None` while it runs.
pub fn outcome(context: &Context, agent: &str) -> Result<Option<StepOutcome>> {
    let step = context.store.get::<Assignment>(&address::of_check(agent))?;
    Ok(step.map_or(Some(StepOutcome::Interrupted("was never started".into())), |step| step.outcome))
}

/// Takes the check away, so that the daemon ends whatever is left of it.
pub fn withdraw(context: &Context, agent: &str) -> Result<()> {
    context.store.delete::<Assignment>(&address::of_check(agent))
}

/// Runs the check that is assigned to `address`.
pub fn run(context: &Context, address: &str) -> Result<StepOutcome> {
    let not_assigned = "gt runs this itself, when the agent's turn ends";
    let step = assignment::open(context, address)?.context(not_assigned)?;
    let task = context.store.task_in_progress(address::as_check(address).context(not_assigned)?)?;
    let words = task.and_then(|task| task.check).context(not_assigned)?;
    // A script in the agent's folder is for the agent to write. Any other program is missing from the machine.
    let is_agents_file = |program: &String| {
        program.contains('/') && Path::new(program).is_relative() && !program.starts_with('~')
    };
    Ok(match commands::run(&Git { dir: step.dir }, &words, &BTreeMap::new(), TIME_LIMIT) {
        Ok(()) => StepOutcome::Done(String::new()),
        Err(failed)
            if failed.exit.is_none() && !failed.is_timeout && !words.first().is_some_and(is_agents_file) =>
        {
            StepOutcome::Blocked { why: failed.how, is_outage: false }
        }
        Err(failed) => StepOutcome::Objected(failed.in_full()),
    })
}
