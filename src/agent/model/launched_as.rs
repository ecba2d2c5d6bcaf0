//! The settings that a run was launched with. They are stored because town.toml may be edited while the run is alive,
//! and such an edit describes only the next run.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The parts of a `Definition` that say how to read a run's state and how to type to it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LaunchedAs {
    pub kind: AgentKind,
    /// The name of the agent CLI's runtime. `None` if the agent is not an agent CLI.
    pub runtime: Option<String>,
    /// Whether `gt` built the CLI's command line. See `CliDefinition::is_driven`.
    pub is_driven: bool,
    pub dir: PathBuf,
    pub stall_after: Option<Duration>,
}

/// The kind of program that an agent runs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AgentKind {
    /// A subcommand of `gt` itself.
    Builtin,
    /// A plain command, whose screen `gt` does not interpret.
    Plain,
    /// An agent CLI. Agent CLIs share a login, and one may be showing a question that Enter would answer.
    Cli,
}
