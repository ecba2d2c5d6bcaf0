//! The kinds of step that a worker's agent can be given.

use serde::{Deserialize, Serialize};

/// The kind of task that is run for a worker. Its name is the value of `GT_STEP`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StepKind {
    /// The agent works on the issue.
    Implement,
    /// The agent fixes a failed verification or CI run, or decides about its new files.
    Fix,
    /// The agent resolves merge conflicts.
    Resolve,
    /// A fresh agent reviews the change.
    Review,
    /// The agent addresses review comments.
    Address,
    /// `gt` commits the work and runs the rig's `verify` command, with no agent.
    Verify,
    /// `gt` gets the worktree ready for another step, on the machine that runs that step.
    Setup,
}

impl StepKind {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn changes_code(self) -> bool {
        !matches!(self, StepKind::Review | StepKind::Verify | StepKind::Setup)
    }
}
