//! Observing a running agent CLI in detail: its process, hooks, status file, transcript and screen.

use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::status_file::{self, StatusReport};
use crate::agent::model::activity::Activity;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::record::Run;
use crate::agent::rules::verdict::{self, StateVerdict};
use crate::context::Context;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::os::process::ProcessId;
use crate::os::process_list::ProcessStart;
use crate::os::process_tree::ProcessTree;
use crate::os::tmux::{Pane, Tmux};
use crate::runtime::Runtime;
use crate::runtime::screen::reset::{self, LimitReset};
use crate::runtime::screen::{self, Input, ScreenReading};
use crate::runtime::state::State;
use crate::runtime::template::Values;

/// How long after a launch an unrecognised screen is taken to mean that the CLI is still loading.
const LOADS_WITHIN: Duration = Duration::from_secs(30);
const REDRAW_TAKES: Duration = Duration::from_millis(40);
/// The most times that a screen without an input box is captured again.
const MAX_RECAPTURES: usize = 3;

/// A pane, with the tmux server that it is in.
pub struct Terminal {
    pub tmux: Tmux,
    pub pane: Pane,
}

/// The facts about a running CLI that stay the same from one observation to the next.
pub struct ObservedCli {
    pub address: String,
    pub runtime: Rc<Runtime>,
    pub process: ProcessId,
    /// The CLI's run. `None` for an adopted agent.
    pub run: Option<Run>,
    /// The CLI's pane. `None` for a headless run.
    pub terminal: Option<Terminal>,
    pub status_file: Option<PathBuf>,
    /// The start time and the environment of the process.
    process_start: ProcessStart,
}

/// What an agent CLI was doing at one moment.
pub struct CliSnapshot {
    /// The CLI that was observed.
    pub subject: Rc<ObservedCli>,
    pub verdict: StateVerdict,
    /// What the screen showed. `None` for a headless run.
    pub screen: Option<ScreenReading>,
    pub activity: Activity,
    /// What the CLI's status file said, if it has one.
    pub report: Option<StatusReport>,
    pub at: Moment,
}

impl ObservedCli {
    pub fn new(
        address: &str,
        runtime: Rc<Runtime>,
        process: ProcessId,
        run: Option<&Run>,
        terminal: Option<Terminal>,
    ) -> ObservedCli {
        let address = address.into();
        let run = run.cloned();
        let process_start = ProcessStart::of(process.pid).unwrap_or_default();
        let mut subject =
            ObservedCli { address, runtime, process, run, terminal, status_file: None, process_start };
        subject.status_file = subject.status_file_of(process.pid);
        subject
    }

    /// Searches for the status file of the CLI among this process's descendants. The process itself has no status file
    /// if it is a wrapper script.
    pub fn find_status_file(&mut self, process_tree: &ProcessTree) {
        let cli = process_tree
            .tree(self.process.pid)
            .into_iter()
            .find(|process| process.runs(&self.runtime.program));
        self.status_file = cli.and_then(|cli| self.status_file_of(cli.pid));
    }

    fn status_file_of(&self, pid: i32) -> Option<PathBuf> {
        let values = Values::default().with_all("home", self.home()).with("pid", pid.to_string());
        Some(PathBuf::from(self.runtime.status.as_ref()?.file.text(&values))).filter(|path| path.is_file())
    }

    fn home(&self) -> Option<String> {
        self.runtime.home_in(&self.process_start.environment)
    }

    /// Observes what the CLI is doing now.
    pub fn snapshot(self: &Rc<Self>, context: &Context) -> Result<CliSnapshot> {
        let mut activity: Activity = context.store.get_or_default(&self.address)?;
        if activity.run.as_ref() != self.run.as_ref().map(|run| &run.id) {
            activity = Activity::default();
        }
        let status = self.status_file.as_ref().zip(self.runtime.status.as_ref());
        let report =
            status.and_then(|(path, format)| status_file::read(path, format, self.process_start.started));
        // The screen is read last, so that it is as fresh as possible if a key is then pressed.
        let mut screen = self.terminal.as_ref().map(|terminal| self.read_screen(terminal)).transpose()?;
        ensure!(!self.process.is_gone(), "its process has just ended");

        if let Some(screen) = screen.as_mut().filter(|screen| screen.state == State::Exited)
            && self.is_cli_running()?
        {
            screen.state = State::Unknown;
            screen.rule = None;
        }
        let at = clock::now();
        let mut verdict =
            verdict::judge(screen.as_ref(), report.as_ref().and_then(|it| it.state), &activity, at);
        if self.is_starting(verdict.state, &activity, at) {
            verdict = StateVerdict {
                state: State::Starting,
                source: "process",
                rule: Some("just-launched".into()),
            };
        }
        Ok(CliSnapshot { subject: self.clone(), verdict, screen, activity, report, at })
    }

    /// Captures and reads the screen. A screen caught in the middle of a redraw has no input box, so a reading without
    /// one is trusted only when it shows twice.
    fn read_screen(&self, Terminal { tmux, pane }: &Terminal) -> Result<ScreenReading> {
        let read = || anyhow::Ok(screen::read(&tmux.capture(pane)?, &self.runtime.screen));
        let mut reading = read()?;
        for _ in 0..MAX_RECAPTURES {
            if reading.input != Input::Absent {
                break;
            }
            std::thread::sleep(REDRAW_TAKES);
            let earlier = std::mem::replace(&mut reading, read()?);
            if (&earlier.rule, &earlier.words) == (&reading.rule, &reading.words) {
                break;
            }
        }
        Ok(reading)
    }

    /// Returns true if the CLI's program is running, and not suspended, in this process or one of its descendants.
    fn is_cli_running(&self) -> Result<bool> {
        let process_tree = ProcessTree::read()?;
        Ok(process_tree
            .tree(self.process.pid)
            .iter()
            .any(|it| it.runs(&self.runtime.program) && !it.is_suspended))
    }

    /// Returns true if the CLI was launched too recently to be ready for a message.
    fn is_starting(&self, state: State, activity: &Activity, now: Moment) -> bool {
        let Some(run) = &self.run else { return false };
        let input = &self.runtime.input;
        let is_young = now.since(run.started) < LOADS_WITHIN;
        match (state, activity.session_started) {
            (State::Unknown, _) => is_young && activity.prompts == 0,
            (State::Idle, _) if activity.prompts > 0 => false,
            (State::Idle, Some(session)) if input.settles_after_hook => now.since(session) < input.settle,
            (State::Idle, None) if input.settles_after_hook => is_young,
            (State::Idle, _) => now.since(run.started) < input.settle,
            _ => false,
        }
    }
}

impl CliSnapshot {
    /// Takes a new snapshot of the same CLI.
    pub fn retake(&self, context: &Context) -> Result<CliSnapshot> {
        self.subject.snapshot(context)
    }

    /// Returns the state of the input box.
    pub fn input(&self) -> &Input {
        self.screen.as_ref().map_or(&Input::Absent, |screen| &screen.input)
    }

    /// Returns the detail of the screen rule that matched, if it was the screen that decided the state.
    pub fn detail(&self) -> screen::rules::Detail {
        self.screen
            .as_ref()
            .filter(|_| self.verdict.source == "screen")
            .map(|it| it.detail)
            .unwrap_or_default()
    }

    /// Returns true if a turn is in progress, which includes one that the CLI is retrying.
    pub fn is_busy(&self) -> bool {
        self.verdict.state == State::Working || self.detail() == screen::rules::Detail::Retrying
    }

    /// Returns when the usage limit on the screen ends, assuming that its notice has only just appeared.
    pub fn reset(&self) -> Option<LimitReset> {
        let tz = self.subject.process_start.environment.get("TZ").map(String::as_str);
        reset::find(&self.screen.as_ref()?.limit_notice, self.at.wall, tz)
    }

    /// Returns the path of the transcript: the one that a hook named, or else the one for the status file's session id.
    pub fn transcript(&self, conversation: &Conversation) -> Option<PathBuf> {
        let named = conversation.transcript.clone().filter(|_| self.activity.has_hooks());
        let session = self.report.as_ref().and_then(|report| report.session.as_deref());
        named.or_else(|| self.subject.runtime.find_transcript(self.subject.home().as_deref(), session?))
    }

    /// Returns text that changes when the agent does something itself, but not when it is sent a message.
    pub fn output(&self) -> String {
        let Activity { turns_done, tools_started, tools_done, .. } = self.activity;
        let shown = self.screen.as_ref().map_or("", |screen| &screen.output);
        format!("{turns_done}/{tools_started}/{tools_done}/{shown}")
    }
}
