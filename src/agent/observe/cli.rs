//! A close look at a living agent CLI: its process, hooks, status file, transcript and screen.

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

/// Until then a screen that we do not know is taken for a CLI that is still loading.
const LOADS_WITHIN: Duration = Duration::from_secs(30);
const REDRAW_TAKES: Duration = Duration::from_millis(40);
const REDRAWS_AWAITED: usize = 3;

pub struct Terminal {
    pub tmux: Tmux,
    pub pane: Pane,
}

/// What stays the same from one look at a run to the next.
pub struct ObservedCli {
    pub address: String,
    pub runtime: Rc<Runtime>,
    pub process: ProcessId,
    /// `None` for an adopted agent.
    pub run: Option<Run>,
    /// `None` for a headless run.
    pub terminal: Option<Terminal>,
    pub status_file: Option<PathBuf>,
    origin: ProcessStart,
}

pub struct CliSnapshot {
    pub subject: Rc<ObservedCli>,
    pub verdict: StateVerdict,
    pub screen: Option<ScreenReading>,
    pub activity: Activity,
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
        let origin = ProcessStart::of(process.pid).unwrap_or_default();
        let mut subject = ObservedCli { address, runtime, process, run, terminal, status_file: None, origin };
        subject.status_file = subject.status_file_of(process.pid);
        subject
    }

    /// A wrapper script has no status file; the CLI below it has.
    pub fn find_status_file(&mut self, process_tree: &ProcessTree) {
        let cli =
            process_tree.tree(self.process.pid).into_iter().find(|member| member.runs(&self.runtime.program));
        self.status_file = cli.and_then(|cli| self.status_file_of(cli.pid));
    }

    fn status_file_of(&self, pid: i32) -> Option<PathBuf> {
        let values = Values::default().with_all("home", self.home()).with("pid", pid.to_string());
        Some(PathBuf::from(self.runtime.status.as_ref()?.file.text(&values))).filter(|path| path.is_file())
    }

    fn home(&self) -> Option<String> {
        self.runtime.home_in(&self.origin.environment)
    }

    pub fn view(self: &Rc<Self>, context: &Context) -> Result<CliSnapshot> {
        let mut activity: Activity = context.store.get_or_default(&self.address)?;
        if activity.run.as_ref() != self.run.as_ref().map(|run| &run.id) {
            activity = Activity::default();
        }
        let status = self.status_file.as_ref().zip(self.runtime.status.as_ref());
        let report = status.and_then(|(path, format)| status_file::read(path, format, self.origin.started));
        // The screen last, as it is what a key would meet.
        let mut screen = self.terminal.as_ref().map(|terminal| self.read_screen(terminal)).transpose()?;
        ensure!(!self.process.is_gone(), "its process has just ended");

        if let Some(screen) = screen.as_mut().filter(|screen| screen.state == State::Exited)
            && self.cli_is_at_work()?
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

    /// A screen caught in the middle of a redraw has lost its input box, so one without must show twice.
    fn read_screen(&self, Terminal { tmux, pane }: &Terminal) -> Result<ScreenReading> {
        let read = || anyhow::Ok(screen::read(&tmux.capture(pane)?, &self.runtime.screen));
        let mut reading = read()?;
        for _ in 0..REDRAWS_AWAITED {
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

    fn cli_is_at_work(&self) -> Result<bool> {
        let process_tree = ProcessTree::read()?;
        Ok(process_tree
            .tree(self.process.pid)
            .iter()
            .any(|it| it.runs(&self.runtime.program) && !it.is_suspended))
    }

    fn is_starting(&self, state: State, activity: &Activity, now: Moment) -> bool {
        let (Some(run), input) = (&self.run, &self.runtime.input) else { return false };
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
    pub fn again(&self, context: &Context) -> Result<CliSnapshot> {
        self.subject.view(context)
    }

    pub fn input(&self) -> &Input {
        self.screen.as_ref().map_or(&Input::Absent, |screen| &screen.input)
    }

    pub fn detail(&self) -> screen::rules::Detail {
        self.screen
            .as_ref()
            .filter(|_| self.verdict.source == "screen")
            .map(|it| it.detail)
            .unwrap_or_default()
    }

    /// A turn is under way, perhaps being retried.
    pub fn is_busy(&self) -> bool {
        self.verdict.state == State::Working || self.detail() == screen::rules::Detail::Retrying
    }

    /// As if the limit had appeared just now.
    pub fn reset(&self) -> Option<LimitReset> {
        let tz = self.subject.origin.environment.get("TZ").map(String::as_str);
        reset::find(&self.screen.as_ref()?.limit_notice, self.at.wall, tz)
    }

    pub fn transcript(&self, conversation: &Conversation) -> Option<PathBuf> {
        let named = conversation.transcript.clone().filter(|_| self.activity.has_hooks());
        let session = self.report.as_ref().and_then(|report| report.session.as_deref());
        named.or_else(|| self.subject.runtime.find_transcript(self.subject.home().as_deref(), session?))
    }

    /// Changes when the agent has done something of its own, and not when it has been spoken to.
    pub fn output(&self) -> String {
        let Activity { turns_done, tools_started, tools_done, .. } = self.activity;
        let shown = self.screen.as_ref().map_or("", |screen| &screen.output);
        format!("{turns_done}/{tools_started}/{tools_done}/{shown}")
    }
}
