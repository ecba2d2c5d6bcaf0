//! Observing a running agent CLI in detail: its process, its reports and its screen.

use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::cli_process::CliProcessFacts;
use super::reports::{CliReports, ReportReader};
use super::status_file::StatusReport;
use crate::agent::model::activity::Activity;
use crate::agent::model::asks::Asks;
use crate::agent::model::record::Run;
use crate::agent::model::turns::{Turn, TurnRecord};
use crate::agent::rules::question::Question;
use crate::agent::rules::verdict::{self, CliProcess, StateEvidence, StateVerdict};
use crate::context::Context;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::os::process::ProcessId;
use crate::os::process_tree::ProcessTree;
use crate::os::tmux::{Capture, Pane, Tmux};
use crate::runtime::Runtime;
use crate::runtime::screen::menu::Menu;
use crate::runtime::screen::reset::{self, LimitReset};
use crate::runtime::screen::rules::Detail;
use crate::runtime::screen::{self, Input, ScreenReading};
use crate::runtime::state::State;
use crate::runtime::turns::event::{ErrorReport, TurnEvent};
use crate::runtime::turns::failures::Failure;

/// How long after a launch an unrecognised screen is taken to mean that the CLI is still loading.
pub const LOADS_WITHIN: Duration = Duration::from_secs(30);
/// How long after its session-start hook a CLI has taken over its terminal.
const READS_KEYS_WITHIN: Duration = Duration::from_secs(3);
/// How long after the reported end of a turn the pane's title may still show that turn.
const TITLE_LAGS_BY: Duration = Duration::from_secs(3);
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
    pub reader: ReportReader,
    /// What the process table showed when the observation began.
    pub process_facts: CliProcessFacts,
}

/// What an agent CLI was doing at one moment.
pub struct CliSnapshot {
    /// The question that the CLI is asking, if one key can answer it.
    pub question: Option<Question>,
    /// The CLI that was observed.
    pub subject: Rc<ObservedCli>,
    pub verdict: StateVerdict,
    pub process: CliProcess,
    /// The screen as tmux gave it. `None` for a headless run.
    pub capture: Option<Capture>,
    /// What the screen showed. `None` for a headless run.
    pub screen: Option<ScreenReading>,
    /// The run's record, with everything that the CLI has reported so far.
    pub activity: Activity,
    /// What the CLI's status file said, if it has one.
    pub report: Option<StatusReport>,
    /// The error that the last turn failed with, until the conversation moves on.
    pub failure: Option<Failure>,
    pub at: Moment,
}

impl ObservedCli {
    pub fn new(
        address: &str,
        runtime: Rc<Runtime>,
        process: ProcessId,
        run: Option<&Run>,
        terminal: Option<Terminal>,
        process_tree: &ProcessTree,
    ) -> ObservedCli {
        let process_facts = CliProcessFacts::of(process_tree, process, &runtime.program);
        let reader = ReportReader::new(address, runtime.clone(), process, process_facts.id, run);
        ObservedCli {
            address: address.into(),
            runtime,
            process,
            run: run.cloned(),
            terminal,
            reader,
            process_facts,
        }
    }

    /// Returns true if `gt` launched the CLI with its hooks, which then say when something happens.
    pub fn is_driven(&self) -> bool {
        self.run.as_ref().is_some_and(|run| run.launched_as.as_ref().is_none_or(|it| it.is_driven))
    }

    /// Observes what the CLI is doing now.
    pub fn snapshot(self: &Rc<Self>, context: &Context) -> Result<CliSnapshot> {
        self.snapshot_from(context, self.reader.read(context)?, None)
    }

    /// Completes an observation. The screen must be captured after the `reports` were read, so that it is as fresh as
    /// possible if a key is then pressed. That is done here, unless the caller has done it for many CLIs at once.
    pub fn snapshot_from(
        self: &Rc<Self>,
        context: &Context,
        mut reports: CliReports,
        captured: Option<(Capture, Moment)>,
    ) -> Result<CliSnapshot> {
        let (capture, mut screen, at) = match &self.terminal {
            Some(terminal) => {
                let (capture, screen, at) = self.read_screen(terminal, captured)?;
                (Some(capture), Some(screen), at)
            }
            None => (None, None, clock::now()),
        };
        ensure!(!self.process.is_gone(), "its process has just ended");
        if let Some((capture, screen)) = capture.as_ref().zip(screen.as_ref())
            && self.reader.search_by_screen(&reports, screen, capture)
        {
            reports = self.reader.read(context)?;
        }
        let CliReports { mut activity, status: report } = reports;
        if screen.as_ref().is_some_and(|screen| screen.state == State::Approval) {
            // The call that the screen asks about may have begun after the reports were read.
            activity.last_mixed_call =
                context.store.get_or_default::<Activity>(&self.address)?.last_mixed_call;
        }

        let turn_is_long_over = activity.has_hooks()
            && activity.turns.has_no_open_turn()
            && activity.turns.last_end().is_some_and(|end| at.wall_since(end.ended_at) >= TITLE_LAGS_BY);
        if let Some((capture, screen)) = capture.as_ref().zip(screen.as_mut())
            && turn_is_long_over
            && screen.state == State::Working
        {
            // A CLI writes its title only when that changes, so a busy title can outlast the turn for good.
            *screen =
                screen::read(&Capture { title: String::new(), ..capture.clone() }, &self.runtime.screen);
        }
        if let Some(screen) = screen.as_mut().filter(|screen| screen.state == State::Exited)
            && CliProcessFacts::of(&ProcessTree::read()?, self.process, &self.runtime.program).id.is_some()
        {
            screen.state = State::Unknown;
            screen.rule = None;
        }
        let turns = &activity.turns;
        let process = self.condition(&activity, screen.as_ref(), at);
        let failure = turns.error().map(|error| self.runtime.classify(error));
        let retried = turns.retried_error().map(|error| self.runtime.classify(error));
        // A resumed CLI may call no hook until its first message, and what it shows until then is from an earlier run.
        let expects_hooks = activity.has_hooks() || (self.is_driven() && self.is_young(at));
        let evidence = StateEvidence {
            process,
            screen: screen.as_ref(),
            status: report.as_ref().and_then(|report| report.state),
            turns,
            failure: failure.as_ref(),
            retried: retried.as_ref(),
            hides_retries: self.runtime.screen.hides_retries,
            has_running_subagent: self.runtime.transcript.ends_every_turn
                && turns.subagents.values().any(|subagent| subagent.is_open_in_transcript),
            failures_are_reported: expects_hooks && self.runtime.has_failure_hook(),
            ends_are_reported: self.runtime.transcript.ends_every_turn && turns.is_open_in_transcript,
        };
        let mut verdict = verdict::judge(&evidence, at);
        if process == CliProcess::Running && self.is_starting(verdict.state, &activity, at) {
            verdict = StateVerdict::new(State::Starting, "process", "just-launched");
        }
        let only_evidence = screen.as_ref().filter(|_| !activity.has_reports());
        let failure = failure.or_else(|| self.permanent_failure_on(only_evidence?));
        // Without a status file, only the screen shows a turn that the CLI has stopped without a report.
        if verdict.state == State::Idle && report.is_none() && turns.turn != Turn::Over {
            activity.note_inferred(TurnEvent::Interrupted, at.wall);
        }
        let menu = screen.as_ref().and_then(|screen| screen.menu.as_ref());
        let menu = menu.filter(|_| matches!(verdict.state, State::Approval | State::Dialog));
        let question = menu.map(|menu| self.question(context, menu, &activity)).transpose()?.flatten();
        Ok(CliSnapshot {
            question,
            subject: self.clone(),
            verdict,
            process,
            capture,
            screen,
            activity,
            report,
            failure,
            at,
        })
    }

    /// Combines the question on the screen with what the hooks have said about it.
    fn question(&self, context: &Context, menu: &Menu, activity: &Activity) -> Result<Option<Question>> {
        let turns = &activity.turns;
        let mut asks: Asks = context.store.get_or_default(&self.address)?;
        asks.forget_past(self.reader.since(), turns.last_end().map(|end| end.ended_at));
        let progress = self.progress(activity);
        let question =
            self.runtime.screen.question.as_ref().map(|rules| Question::of(menu, rules, &asks, &progress));
        Ok(question.filter(|question| !question.options.is_empty()))
    }

    /// Returns text that changes from one tool call or turn to the next.
    pub fn progress(&self, activity: &Activity) -> String {
        let turns = &activity.turns;
        let calls = if activity.has_hooks() { activity.tools_started } else { turns.calls_logged };
        format!("{} {} {} {calls}", self.process.pid, self.process.start, turns.turns_begun)
    }

    /// Reads the screen, and returns when it was captured. A screen caught in the middle of a redraw has no input box, so
    /// a reading without one is trusted only when it shows twice.
    fn read_screen(
        &self,
        Terminal { tmux, pane }: &Terminal,
        captured: Option<(Capture, Moment)>,
    ) -> Result<(Capture, ScreenReading, Moment)> {
        let capture_now = || tmux.capture(pane).map(|capture| (capture, clock::now()));
        let (mut capture, mut at) = captured.map_or_else(capture_now, Ok)?;
        let mut reading = screen::read(&capture, &self.runtime.screen);
        for _ in 0..MAX_RECAPTURES {
            if reading.input != Input::Absent {
                break;
            }
            std::thread::sleep(REDRAW_TAKES);
            (capture, at) = capture_now()?;
            let earlier = std::mem::replace(&mut reading, screen::read(&capture, &self.runtime.screen));
            if (&earlier.rule, &earlier.words) == (&reading.rule, &reading.words) {
                break;
            }
        }
        Ok((capture, reading, at))
    }

    /// Returns the error that the screen ends with, if a retry cannot fix it.
    fn permanent_failure_on(&self, screen: &ScreenReading) -> Option<Failure> {
        let is_notice =
            screen.state.is_error() && screen.detail == Detail::None && screen.input == Input::Empty;
        let words = Some(screen.words.as_str()).filter(|_| is_notice)?;
        let is_bullet = |word: &str| !word.chars().any(char::is_alphanumeric);
        let message =
            words.split_once(' ').filter(|(first, _)| is_bullet(first)).map_or(words, |(_, rest)| rest);
        let failure = self.runtime.classify(ErrorReport { code: String::new(), message: message.into() });
        failure.is_permanent.then_some(failure)
    }

    /// Decides what has become of the CLI's own process.
    fn condition(&self, activity: &Activity, screen: Option<&ScreenReading>, now: Moment) -> CliProcess {
        let facts = self.process_facts;
        let has_loaded = activity.prompts > 0
            || activity.session_started.is_some_and(|started| now.since(started) >= READS_KEYS_WITHIN)
            || now.wall_since(self.reader.since()) >= LOADS_WITHIN;
        // A CLI whose process group has no shell above it is not stopped by Ctrl-Z. It gives up its terminal, and then
        // waits for the signal to continue.
        let has_left_terminal = || {
            (self.is_driven() || self.run.is_none())
                && screen.is_some_and(|screen| screen.state == State::Unknown)
                && self.terminal.as_ref().is_some_and(|terminal| terminal.pane.is_in_line_mode())
        };
        let has_exited = activity.cli_process.map_or(has_loaded && facts.is_only_a_shell, ProcessId::is_gone);
        match facts.id {
            _ if facts.is_stopped => CliProcess::Suspended,
            Some(_) if has_loaded && has_left_terminal() => CliProcess::Suspended,
            None if has_exited && self.terminal.is_some() => CliProcess::Gone,
            Some(_) | None => CliProcess::Running,
        }
    }

    /// Returns true if `gt` launched the CLI so recently that it may still be loading.
    fn is_young(&self, now: Moment) -> bool {
        self.run.as_ref().is_some_and(|run| now.since(run.started) < LOADS_WITHIN)
    }

    /// Returns true if the CLI was launched too recently to be ready for a message.
    fn is_starting(&self, state: State, activity: &Activity, now: Moment) -> bool {
        let Some(run) = &self.run else { return false };
        let input = &self.runtime.input;
        let is_young = self.is_young(now);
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

    /// Returns how long ago a person who is looking at the CLI's pane last pressed a key.
    pub fn time_since_key(&self) -> Option<Duration> {
        let Terminal { tmux, pane } = self.subject.terminal.as_ref()?;
        Some(clock::now().wall_since(tmux.last_key_of_viewer(pane).ok()??))
    }

    /// Returns true if a turn is in progress, which includes one that the CLI is retrying.
    pub fn is_busy(&self) -> bool {
        self.verdict.state == State::Working || self.verdict.detail == Detail::Retrying
    }

    /// Returns true if the turn has been reported to end, but the CLI is still busy with it, as with a stop hook.
    pub fn is_ending_turn(&self) -> bool {
        let turns = &self.activity.turns;
        self.is_busy() && turns.has_no_open_turn() && turns.last_end().is_some()
    }

    /// Returns the error of the last turn, if a retry cannot fix it.
    pub fn permanent_failure(&self) -> Option<&Failure> {
        self.failure.as_ref().filter(|failure| failure.is_permanent)
    }

    /// Returns the words of the question or the error that the CLI is showing or has reported.
    pub fn words(&self) -> String {
        let reported = match self.verdict.detail {
            _ if !self.verdict.state.is_error() => None,
            Detail::Retrying => {
                self.activity.turns.retried_error().map(|error| self.subject.runtime.classify(error))
            }
            _ => self.failure.clone(),
        };
        reported
            .map(|failure| failure.message)
            .or(self.screen.as_ref().map(|screen| screen.words.clone()))
            .unwrap_or_default()
    }

    /// Returns when the usage limit ends. A notice on the screen is assumed to have only just appeared.
    pub fn reset(&self) -> Option<LimitReset> {
        let tz = self.subject.reader.variable("TZ");
        let on_screen = || reset::find(&self.screen.as_ref()?.limit_notice, self.at.wall, tz);
        let reported =
            || reset::find(&self.failure.as_ref()?.message, self.activity.turns.last_end()?.ended_at, tz);
        on_screen().or_else(reported)
    }

    /// Returns the model's last message as the screen shows it, for a CLI that does not report it.
    pub fn reply_on_screen(&self) -> Option<String> {
        screen::last_reply(self.capture.as_ref()?, &self.subject.runtime.screen)
    }

    /// Returns the path of the conversation's transcript, if it is known.
    pub fn transcript(&self) -> Option<&PathBuf> {
        self.activity.read.transcript.as_ref()
    }

    /// Returns text that changes when the agent does something itself, but not when it is sent a message or makes an
    /// empty poll.
    pub fn output(&self) -> String {
        let TurnRecord { turns_done, steps, .. } = self.activity.turns;
        format!("{turns_done}/{steps}/{}", self.telling_screen().map_or("", |screen| &screen.output))
    }

    /// Returns the token count on the screen, or 0 if that says nothing about progress.
    pub fn tokens(&self) -> u64 {
        self.telling_screen().map_or(0, |screen| screen.tokens)
    }

    /// Returns the screen, unless the agent is polling in vain, since the polls themselves change the screen.
    fn telling_screen(&self) -> Option<&ScreenReading> {
        self.screen.as_ref().filter(|_| !self.activity.turns.is_polling_in_vain())
    }
}
