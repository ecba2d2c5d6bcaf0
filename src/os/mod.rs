//! Access to the local machine: processes, tmux, git, files, HTTP and the clock.

pub mod backlog;
pub mod clock;
pub mod connections;
pub mod direct;
pub mod disk;
pub mod environment;
pub mod exec;
pub mod exit_watch;
pub mod file_watch;
pub mod free_space;
pub mod git;
pub mod heap;
pub mod http;
pub mod logfile;
pub mod moment;
pub mod process;
pub mod process_list;
pub mod process_tree;
pub mod search_path;
pub mod sleep;
pub mod socket_server;
#[cfg(target_os = "macos")]
mod sysctl;
pub mod terminate;
pub mod tmux;
pub mod wake_pipe;

use std::fmt;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use self::process::{Exit, ProcessId};

/// A way of running agents: in tmux, or as directly spawned processes.
pub trait Backend {
    /// Runs `launcher` as the main process of `session`. Reuses the place of the `previous` run if possible.
    fn start(&self, session: &str, launcher: &[String], previous: Option<&RunLocation>) -> Result<()>;

    /// Gets a session ready for a person to attach. It is apart from `start`, so that no launch waits for it or fails by it.
    fn prepare_for_people(&self, _session: &str) {}

    /// What the run has printed, oldest line first.
    fn output(&self, location: &RunLocation) -> Result<String>;

    /// Returns how a finished run exited, and what it had printed.
    fn exit_and_output(&self, location: &RunLocation) -> (Exit, String);

    /// Cleans up after a run whose processes are gone, for example by closing its pane.
    fn close(&self, location: &RunLocation) -> Result<()>;
}

/// Whether agents run in tmux.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    /// Agents run in tmux.
    Normal,
    /// Agents are spawned directly, and have a log file in place of a terminal.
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

/// Where one run of an agent lives, as the run's own process recorded it at launch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RunLocation {
    pub mode: Mode,
    /// The name of the tmux session or, in degraded mode, of the log file.
    pub session: String,
    /// The run's main process.
    pub process: ProcessId,
    /// The process that will learn the run's exit status: the tmux server or, without tmux, the daemon or `gt keep`.
    pub parent: Option<ProcessId>,
    /// The tmux pane's id, like `%3`, if the run is in tmux.
    pub pane: Option<String>,
    /// The byte at which this run's output starts in its log file.
    pub log_offset: u64,
}
