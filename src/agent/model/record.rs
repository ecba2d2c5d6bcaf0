//! What is stored about an agent: what was asked of it, and which process is its run.
//! Whether that process lives is never stored.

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

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub intent: Intent,
    pub phase: Phase,
    pub restarts: Restarts,
    /// Handoffs in a row from runs that had barely begun.
    pub quick_handoffs: u32,
    pub request: Option<LifecycleRequest>,
    /// The fingerprint of the definition that was last launched.
    pub launched_as: String,
}

impl Document for Record {
    const KIND: &'static str = "agent";
}

impl Record {
    pub fn run(&self) -> Option<&Run> {
        if let Phase::Running(run) = &self.phase { Some(run) } else { None }
    }

    pub fn ending(&self) -> Option<&RunEnding> {
        if let Phase::Ended(ending) = &self.phase { Some(ending) } else { None }
    }

    /// Whatever is said to its present run now would be lost with it.
    pub fn is_about_to_end(&self) -> bool {
        self.request.as_ref().is_some_and(|request| request.request_kind != RequestKind::Spawn)
    }

    /// Where it runs, or last ran.
    pub fn location(&self) -> Option<&RunLocation> {
        self.run().or(self.ending().and_then(|ending| ending.run.as_ref())).map(|run| &run.location)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Intent {
    #[default]
    Run,
    /// Until a person starts it.
    Stopped,
    /// Until the town comes up again.
    Down,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    #[default]
    New,
    /// Waiting for the launcher to claim it.
    Launching(PendingLaunch),
    Running(Run),
    Ended(RunEnding),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PendingLaunch {
    pub id: RunId,
    pub mode: Mode,
    pub program: PathBuf,
    pub command: Vec<String>,
    pub dir: PathBuf,
    pub env: BTreeMap<String, String>,
    pub kept: bool,
    /// A CLI with no terminal, which would wait for the end of its input.
    #[serde(default)]
    pub is_headless: bool,
    #[serde(default)]
    pub launched_as: Option<Box<LaunchedAs>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    pub id: RunId,
    #[serde(rename = "seat")]
    pub location: RunLocation,
    pub started: Moment,
    /// Where the town was then.
    pub root: PathBuf,
    /// Its parent is a keeper, which will write `exit`.
    pub kept: bool,
    pub exit: Option<Exit>,
    /// A CLI with no terminal, which exits at the end of its turn.
    #[serde(default)]
    pub is_headless: bool,
    /// `None` for a run that an older `gt` started.
    #[serde(default)]
    pub launched_as: Option<Box<LaunchedAs>>,
}

impl Run {
    /// A copy of a town may start its own agents. One that was moved would double them.
    pub fn check_not_left_behind(&self, town: &Town) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.id.is_of(town)
                || self.location.process.is_gone()
                || Town::open(&self.root).is_ok_and(|there| self.id.is_of(&there)),
            "this town was moved from {} while it ran, and pid {} still does; move it back and run `gt down` first",
            self.root.display(),
            self.location.process.pid
        );
        Ok(())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RunEnding {
    pub at: Moment,
    pub cause: EndCause,
    pub summary: String,
    /// `None` when the launch itself failed.
    pub run: Option<Run>,
    #[serde(default)]
    #[serde(rename = "obstacle")]
    pub exit_error: Option<ExitError>,
    /// The run was one of several in a row that failed to resume the conversation.
    #[serde(default)]
    pub keeps_failing_to_resume: bool,
}

impl RunEnding {
    /// Only a fresh start that follows the failure closely tells a damaged conversation from a CLI that was broken.
    pub fn is_time_for_fresh_start(&self, now: Moment) -> bool {
        self.keeps_failing_to_resume && now.since(self.at) < Duration::from_secs(10)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EndCause {
    /// It exited with status 0.
    Finished,
    /// It crashed, hung or could not be launched.
    Failed,
    Rebooted,
    HandedOff,
    /// Somebody asked, which is no fault of the agent.
    Asked,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LifecycleRequest {
    #[serde(rename = "wish")]
    pub request_kind: RequestKind,
    pub reason: String,
    pub at: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RequestKind {
    Spawn,
    Replace,
    Shutdown,
}

/// Names a town and one run of one agent. Every process of the run has it in its environment.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct RunId(String);

impl RunId {
    pub fn new(town: &Town, address: &str) -> RunId {
        RunId(format!("{}:{address}:{:016x}", town.id(), fastrand::u64(..)))
    }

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

/// The address of the agent whose run has this mark.
pub fn address_in(mark: &str) -> Option<&str> {
    mark.split(':').nth(1)
}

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

/// A run recorded by another town, whose database was copied here, is not ours to see.
pub fn is_alive(context: &Context, run: &Run) -> bool {
    run.id.is_of(&context.town) && !run.location.process.is_gone()
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExitError {
    pub state: State,
    pub reset_at: Option<DateTime<Utc>>,
    /// The least wait, from the exit.
    pub backoff: Duration,
}
