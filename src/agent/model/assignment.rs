//! One step of a worker, as its agent runs it. The agent is supervised like any other for as long as the
//! step has no outcome, and the outcome is stored in the same write as whatever brought it about.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::address;
use crate::context::Context;
use crate::os::moment::Moment;
use crate::store::{Document, WriteOutcome};

pub const END_THE_STEP: &str =
    "When the step is finished, run `gt done`; if it cannot be, `gt done --give-up -m 'why'`.";

/// Stored under the worker's address.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Assignment {
    /// When the worker entered the status that this is for.
    pub given_for: Moment,
    pub dir: PathBuf,
    /// `None` for the verification, which is `gt` itself.
    pub prompt: Option<String>,
    pub env: BTreeMap<String, String>,
    pub resumes: u32,
    pub outcome: Option<StepOutcome>,
}

impl Document for Assignment {
    const KIND: &'static str = "assignment";
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StepOutcome {
    /// With the agent's note, or the commit that was verified.
    Done(String),
    /// With a review's findings, or the output of a verification that failed.
    Objected(String),
    GaveUp(String),
    /// This and the next complete a sentence about the run.
    Crashed(String),
    /// By a reboot, `gt down`, or anything else that left no exit status.
    Interrupted(String),
}

/// Tells the patrol that a rig's workers need a look before its next round.
#[derive(Serialize, Deserialize)]
pub struct WorkerNews;

impl Document for WorkerNews {
    const KIND: &'static str = "worker_news";
    const IS_REBUILT: bool = true;
}

/// `None` for any address but that of a worker with a step under way.
pub fn open(context: &Context, address: &str) -> Result<Option<Assignment>> {
    let stored = address::as_worker(address).map(|_| context.store.get::<Assignment>(address)).transpose()?;
    Ok(stored.flatten().filter(|assignment| assignment.outcome.is_none()))
}

pub fn open_addresses(context: &Context) -> Result<Vec<String>> {
    let all = context.store.all::<Assignment>()?.into_iter();
    Ok(all.filter(|(_, assignment)| assignment.outcome.is_none()).map(|(address, _)| address).collect())
}

/// Stores the outcome of a worker's step, unless it has one already. The caller wakes the Deacon afterwards.
pub fn conclude(context: &Context, address: &str, outcome: StepOutcome) -> Result<WriteOutcome> {
    let Some((rig, _)) = address::as_worker(address) else { return Ok(WriteOutcome::Skipped) };
    context.store.atomically(|| {
        let Some(assignment) = open(context, address)? else { return Ok(WriteOutcome::Skipped) };
        context.store.put(address, &Assignment { outcome: Some(outcome), ..assignment })?;
        context.store.put(rig, &WorkerNews).map(|()| WriteOutcome::Applied)
    })
}
