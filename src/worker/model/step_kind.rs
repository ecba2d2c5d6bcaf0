//! The kinds of step that a worker's agent can be given.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StepKind {
    Implement,
    Fix,
    Resolve,
    Review,
    Address,
    Verify,
}

impl StepKind {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn changes_code(self) -> bool {
        !matches!(self, StepKind::Review | StepKind::Verify)
    }
}
