//! What a run was launched as. town.toml may be edited while it runs, and the edit describes only the next run.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The parts of a definition that say how a run must be read and typed to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LaunchedAs {
    pub kind: AgentKind,
    pub runtime: Option<String>,
    pub is_driven: bool,
    pub dir: PathBuf,
    pub stall_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AgentKind {
    /// `gt` itself.
    Builtin,
    Plain,
    /// An agent CLI. They share a login, and may be showing a question that Enter would answer.
    Cli,
}
