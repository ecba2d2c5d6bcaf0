//! The machine: tmux, direct spawning, processes and the clock.

pub mod backlog;
pub mod clock;
pub mod direct;
pub mod disk;
pub mod environment;
pub mod exec;
pub mod exit_watch;
pub mod free_space;
pub mod git;
pub mod heap;
pub mod logfile;
pub mod moment;
pub mod process;
pub mod process_list;
pub mod process_tree;
pub mod terminate;
pub mod tmux;
pub mod wake_pipe;

use std::fmt;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use self::process::{Exit, ProcessId};

/// Where an agent runs. tmux and direct spawning each implement it.
pub trait Backend {
    /// Runs `launcher` as the main process of `session`, in the place of `previous` if it can.
    fn start(&self, session: &str, launcher: &[String], previous: Option<&RunLocation>) -> Result<()>;

    /// What the run has printed, oldest line first.
    fn output(&self, location: &RunLocation) -> Result<String>;

    /// How a run that is over ended, and what it had printed.
    fn remains(&self, location: &RunLocation) -> (Exit, String);

    /// Removes what is left of a run whose processes are gone.
    fn close(&self, location: &RunLocation) -> Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// In tmux.
    Normal,
    /// Spawned directly.
    Degraded,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Mode::Normal => "normal",
            Mode::Degraded => "degraded",
        })
    }
}

/// One run's place on its host, as its own process recorded it at launch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunLocation {
    pub mode: Mode,
    pub session: String,
    pub process: ProcessId,
    /// The tmux server; else the daemon or the keeper that will learn the exit status.
    pub parent: Option<ProcessId>,
    pub pane: Option<String>,
    /// Where this run's output starts in its log file.
    pub log_offset: u64,
}
