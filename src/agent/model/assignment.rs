//! The step that a worker's agent has been given to run, or the check of an agent's task.
//!
//! The agent is supervised like any other for as long as the step has no outcome. The outcome is stored in the same
//! transaction as whatever caused it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::address;
use crate::context::Context;
use crate::os::moment::Moment;
use crate::store::{Document, WriteOutcome};

/// The sentence that tells a worker's agent how to end its step.
pub const END_THE_STEP: &str =
    "When the step is finished, run `gt done`; if it cannot be, `gt done --give-up -m 'why'`.";

/// One step of a worker, as its agent runs it. It is stored under the worker's address.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assignment {
    /// When the worker entered the status that this step belongs to.
    pub given_for: Moment,
    pub dir: PathBuf,
    /// The agent's prompt. `None` for a step that `gt` runs itself, such as the verification.
    pub prompt: Option<String>,
    pub env: BTreeMap<String, String>,
    /// How many times the step has been resumed after a crash or an interruption.
    pub resumes: u32,
    /// How the step ended. `None` while it is in progress.
    pub outcome: Option<StepOutcome>,
}

impl Document for Assignment {
    const KIND: &'static str = "assignment";
}

/// How a worker's step ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StepOutcome {
    /// The step succeeded. The text is the agent's note, or the commit that was verified.
    Done(String),
    /// The step found problems. The text is a review's findings, or the output of a failed verification.
    Objected(String),
    /// The agent gave up, for this reason.
    GaveUp(String),
    /// A step that `gt` runs itself could not be done, through no fault of the change. It is tried again later.
    Blocked {
        why: String,
        /// Whether the cause is an outage. Otherwise it is a fault of the set-up.
        is_outage: bool,
    },
    /// The run failed. The text completes a sentence about the run, such as "ended without `gt done`".
    Crashed(String),
    /// The run was ended by a reboot, `gt down`, or anything else that left no exit status. The text completes a
    /// sentence about the run.
    Interrupted(String),
}

/// A marker that tells the patrol to check a rig's workers before their next regular check.
#[derive(Serialize, Deserialize)]
pub struct WorkerNews;

impl Document for WorkerNews {
    const KIND: &'static str = "worker_news";
    const IS_REBUILT: bool = true;
}

/// Returns the step in progress at `address`. Returns `None` if there is none, or if the address runs no steps.
pub fn open(context: &Context, address: &str) -> Result<Option<Assignment>> {
    let stored =
        address::runs_steps(address).then(|| context.store.get::<Assignment>(address)).transpose()?;
    Ok(stored.flatten().filter(|assignment| assignment.outcome.is_none()))
}

/// Returns the address of every worker and check that has a step in progress.
pub fn open_addresses(context: &Context) -> Result<Vec<String>> {
    let all = context.store.all::<Assignment>()?.into_iter();
    Ok(all.filter(|(_, assignment)| assignment.outcome.is_none()).map(|(address, _)| address).collect())
}

/// Stores the outcome of a worker's step, unless it has one already. The caller wakes the Deacon afterwards.
pub fn conclude(context: &Context, address: &str, outcome: StepOutcome) -> Result<WriteOutcome> {
    if !address::runs_steps(address) {
        return Ok(WriteOutcome::Skipped);
    }
    context.store.atomically(|| {
        let Some(assignment) = open(context, address)? else { return Ok(WriteOutcome::Skipped) };
        context.store.put(address, &Assignment { outcome: Some(outcome), ..assignment })?;
        address::as_worker(address).map_or(Ok(()), |(rig, _)| context.store.put(rig, &WorkerNews))?;
        Ok(WriteOutcome::Applied)
    })
}
