//! The stored record of an agent: what was asked of it, and which process is its current run. Whether that process is
//! alive is never stored.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::launched_as::LaunchedAs;
use super::restarts::Restarts;
use crate::context::Context;
use crate::os::moment::Moment;
use crate::os::process::Exit;
use crate::os::{Mode, RunLocation};
use crate::runtime::state::State;
use crate::store::Document;
use crate::town::Town;

/// An agent's lifecycle state, stored under its address.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub intent: Intent,
    pub phase: Phase,
    pub restarts: Restarts,
    /// The number of handoffs in a row from runs that had only just started.
    pub quick_handoffs: u32,
    /// The request that the daemon has yet to carry out.
    pub request: Option<LifecycleRequest>,
    /// The fingerprint of the definition that was last launched.
    pub launched_as: String,
}

impl Document for Record {
    const KIND: &'static str = "agent";
}

impl Record {
    /// Returns the current run. Its process may have died since it was recorded.
    pub fn run(&self) -> Option<&Run> {
        if let Phase::Running(run) = &self.phase { Some(run) } else { None }
    }

    /// Returns how the last run ended, unless a new launch has begun.
    pub fn ending(&self) -> Option<&RunEnding> {
        if let Phase::Ended(ending) = &self.phase { Some(ending) } else { None }
    }

    /// Returns true if the run is about to be replaced or stopped. A message typed to it now would be lost with it.
    pub fn is_about_to_end(&self) -> bool {
        self.request.as_ref().is_some_and(|request| request.request_kind != RequestKind::Spawn)
    }

    /// Returns the current run, or else the last one.
    pub fn latest_run(&self) -> Option<&Run> {
        self.run().or(self.ending().and_then(|ending| ending.run.as_ref()))
    }

    /// Returns where the agent runs, or where it last ran.
    pub fn location(&self) -> Option<&RunLocation> {
        self.latest_run().map(|run| &run.location)
    }
}

/// Whether an agent is meant to be running.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Intent {
    #[default]
    Run,
    /// The agent stays stopped until a person starts it.
    Stopped,
    /// The agent was stopped with the town, and stays stopped until the town comes up again.
    Down,
}

/// Where an agent is in its lifecycle.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    /// The agent has not been launched yet.
    #[default]
    New,
    /// A launch is stored, and is waiting for the launcher (`gt launch`) to claim it.
    Launching(PendingLaunch),
    Running(Run),
    Ended(RunEnding),
}

/// Everything that the launcher needs to start a run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PendingLaunch {
    pub id: RunId,
    pub mode: Mode,
    /// The file to execute.
    pub program: PathBuf,
    pub command: Vec<String>,
    pub dir: PathBuf,
    pub env: BTreeMap<String, String>,
    /// The names of the variables that the run must not inherit, because they hold secrets of the town.
    #[serde(default)]
    pub withheld: Vec<String>,
    /// Whether the run gets a keeper: a `gt keep` parent process that records its exit status.
    pub kept: bool,
    /// Whether the program is an agent CLI with no terminal. Such a CLI would wait for the end of its standard input.
    #[serde(default)]
    pub is_headless: bool,
    #[serde(default)]
    pub launched_as: Option<Box<LaunchedAs>>,
}

/// One life of an agent's process, from its start to its exit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    pub id: RunId,
    #[serde(rename = "seat")]
    pub location: RunLocation,
    pub started: Moment,
    /// The town's folder at the time when the run started.
    pub root: PathBuf,
    /// Whether the run's parent is a keeper (`gt keep`), which will write `exit`.
    pub kept: bool,
    /// How the process exited, as its keeper reported.
    pub exit: Option<Exit>,
    /// Whether the run is an agent CLI with no terminal, which exits at the end of its turn.
    #[serde(default)]
    pub is_headless: bool,
    /// The settings that the run was launched with. `None` if an older `gt` started it.
    #[serde(default)]
    pub launched_as: Option<Box<LaunchedAs>>,
}

impl Run {
    /// Fails if the town's folder was moved while this run is still alive. A copy of a town may start its own agents,
    /// but a moved town would run each of them twice.
    pub fn check_not_left_behind(&self, town: &Town) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.id.is_of(town)
                || self.location.process.is_gone()
                || Town::open(&self.root).is_ok_and(|there| self.id.is_of(&there)),
            "this town was moved from {} while it was running, and pid {} is still running; move it back and run `gt down` first",
            self.root.display(),
            self.location.process.pid
        );
        Ok(())
    }
}

/// How and when an agent's last run ended.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunEnding {
    pub at: Moment,
    pub cause: EndCause,
    /// The end of a sentence about the run, such as "was killed by signal 9".
    pub summary: String,
    /// The run that ended. `None` if the launch itself failed.
    pub run: Option<Run>,
    /// The usage limit, login failure or API error on which the CLI exited, if any.
    #[serde(default)]
    #[serde(rename = "obstacle")]
    pub exit_error: Option<ExitError>,
    /// Whether the run was one of several in a row that failed to resume the conversation.
    #[serde(default)]
    pub keeps_failing_to_resume: bool,
}

impl RunEnding {
    /// Returns true if a new conversation should be tried now. The try must follow the failed resume closely, or it
    /// cannot distinguish a damaged conversation from a CLI that was broken for a while.
    pub fn is_time_for_fresh_start(&self, now: Moment) -> bool {
        self.keeps_failing_to_resume && now.since(self.at) < Duration::from_secs(10)
    }
}

/// Why a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EndCause {
    /// The process exited with status 0.
    Finished,
    /// The process crashed, hung or could not be launched.
    Failed,
    /// The machine restarted, or the town was copied.
    Rebooted,
    /// The run was ended so that a new conversation could replace it.
    HandedOff,
    /// Somebody asked for the run to end, which is not the agent's fault.
    Asked,
}

/// A stored request to the daemon to start, replace or stop an agent.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LifecycleRequest {
    #[serde(rename = "wish")]
    pub request_kind: RequestKind,
    pub reason: String,
    pub at: Moment,
}

/// What a `LifecycleRequest` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RequestKind {
    /// Start the agent.
    Spawn,
    /// End the current run, and start another in its place.
    Replace,
    /// End the current run, and leave the agent stopped.
    Shutdown,
}

/// The id of one run of one agent in one town, in the form `TOWN:ADDRESS:RANDOM`. Every process of the run has it in
/// its environment, where it is called the run's *mark*.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RunId(String);

impl RunId {
    pub fn new(town: &Town, address: &str) -> RunId {
        RunId(format!("{}:{address}:{:016x}", town.id(), fastrand::u64(..)))
    }

    /// Returns true if the run belongs to `town`.
    pub fn is_of(&self, town: &Town) -> bool {
        mark_is_of(&self.0, town)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<String> for RunId {
    fn from(mark: String) -> RunId {
        RunId(mark)
    }
}

/// Returns the address of the agent whose run has this mark (see `RunId`).
pub fn address_in(mark: &str) -> Option<&str> {
    mark.split(':').nth(1)
}

/// Returns true if this mark (see `RunId`) names a run of `town`.
pub fn mark_is_of(mark: &str, town: &Town) -> bool {
    mark.split_once(':').is_some_and(|(town_id, _)| town_id == town.id())
}

#[cfg(test)]
impl Run {
    pub fn started_at(seconds: u64) -> Run {
        let process = crate::os::process::ProcessId { pid: 100, start: 1, boot: 1 };
        let location = RunLocation {
            mode: Mode::Normal,
            session: "gt-a".into(),
            process,
            parent: None,
            pane: None,
            log_offset: 0,
        };
        Run {
            id: RunId("town:a:1".into()),
            location,
            started: Moment::at(seconds),
            root: "/town".into(),
            kept: false,
            exit: None,
            is_headless: false,
            launched_as: None,
        }
    }
}

/// Returns true if the run's process is alive and belongs to this town. A database that was copied here may record
/// another town's runs, and those do not count.
pub fn is_alive(context: &Context, run: &Run) -> bool {
    run.id.is_of(&context.town) && !run.location.process.is_gone()
}

/// A usage limit, login failure or API error on which an agent CLI exited. Such an exit is not a crash.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExitError {
    /// The kind of error.
    pub state: State,
    /// When the usage limit ends, if the CLI said so.
    pub reset_at: Option<DateTime<Utc>>,
    /// The least time to wait after the exit before the next start.
    pub backoff: Duration,
    /// The error's message, if a retry cannot fix it.
    #[serde(default)]
    pub permanent: Option<String>,
}
