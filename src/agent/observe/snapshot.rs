//! The result of observing one agent, and the state and notes that follow from it.

use anyhow::{Result, anyhow};
use chrono::{DateTime, Local, Utc};

use super::cli::CliSnapshot;
use crate::address;
use crate::agent::model::definition::Definition;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::record::{EndCause, ExitError, Intent, Phase, Record, Run, RunEnding};
use crate::agent::model::turns::TurnEnd;
use crate::agent::rules::plan::{self, LifecycleStep, Presence};
use crate::agent::rules::question::Question;
use crate::agent::rules::verdict::CliProcess;
use crate::agent::rules::watch::WatchState;
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::runtime::turns::failures;
use crate::store::Unreadable;
use crate::text;
use crate::town::config::RestartWhen;

const HEADLESS: &str = "headless, so approvals, dialogs and limit banners cannot be seen";

/// Everything that one observation found about an agent.
pub struct AgentSnapshot {
    pub address: String,
    /// The agent's definition. While it has a run, this describes the run as it was launched.
    pub definition: Option<Definition>,
    pub record: Record,
    pub presence: Presence,
    pub paused: bool,
    /// Why the agent CLI may make no more requests, if a budget that covers it is used up.
    pub over_budget: Option<String>,
    /// The next lifecycle step that the rules choose for the agent.
    pub step: LifecycleStep,
    /// Whether the agent has never run, and a daemon is running that can start it.
    pub awaits_daemon: bool,
    /// Whether the agent is a headless witness or refinery that is not started until it gets mail.
    pub awaits_mail: bool,
    /// Whether the agent's settings have been edited since its last launch.
    pub is_edited: bool,
    /// Whether that edit gives the agent another runtime or folder, in which its conversation cannot be resumed.
    pub is_moved: bool,
    /// Whether one of the agent's records cannot be decoded. If so, nothing is known about it and nothing is done to
    /// it.
    pub is_unreadable: bool,
    /// What the agent CLI is doing, or why that could not be read. `Observer::all_with_screens` and
    /// `Observer::one_with_screen` fill this in. An agent with an unreadable record always has the error.
    pub cli_snapshot: Option<Result<CliSnapshot, ObservationFailure>>,
    /// What the patrol remembers about the agent. Only `Observer::all_with_screens` and `Observer::one_with_screen`
    /// load it.
    pub watch: Option<WatchState>,
    /// How the agent CLI's last turn ended, even if its run is over. It is loaded together with `watch`.
    pub last_turn: Option<TurnEnd>,
}

/// Why an agent CLI could not be observed.
pub struct ObservationFailure {
    /// The state to show for the agent instead.
    pub state: State,
    pub why: String,
}

impl From<anyhow::Error> for ObservationFailure {
    fn from(error: anyhow::Error) -> ObservationFailure {
        ObservationFailure { state: State::Unknown, why: format!("{error:#}") }
    }
}

impl AgentSnapshot {
    /// Returns the snapshot of an agent that has a record which cannot be decoded.
    pub fn unreadable(address: &str, definition: Option<Definition>, record: &Unreadable) -> AgentSnapshot {
        let why = format!("its {} record cannot be read; see `gt doctor`", record.kind);
        AgentSnapshot {
            address: address.into(),
            definition,
            record: Record::default(),
            presence: Presence::Gone,
            paused: false,
            over_budget: None,
            step: LifecycleStep::Nothing,
            awaits_daemon: false,
            awaits_mail: false,
            is_edited: false,
            is_moved: false,
            is_unreadable: true,
            cli_snapshot: Some(Err(ObservationFailure { state: State::Unknown, why })),
            watch: None,
            last_turn: None,
        }
    }

    /// Returns the current run, if its process is alive.
    pub fn living_run(&self) -> Option<&Run> {
        self.record.run().filter(|_| self.presence != Presence::Gone)
    }

    /// Returns the agent's kind, or `None` once it has been removed from the config.
    pub fn kind(&self) -> Option<AgentKind> {
        self.definition.as_ref().map(|definition| definition.kind)
    }

    pub fn is_adopted(&self) -> bool {
        self.definition.as_ref().is_some_and(|definition| definition.adopted().is_some())
    }

    /// Returns the snapshot of the agent's CLI, if one was taken successfully.
    pub fn as_cli_snapshot(&self) -> Option<&CliSnapshot> {
        self.cli_snapshot.as_ref()?.as_ref().ok()
    }

    /// Returns the snapshot of the agent's CLI, or an error that says why there is none.
    pub fn into_cli_snapshot(self) -> Result<CliSnapshot> {
        match self.cli_snapshot {
            Some(cli_snapshot) => cli_snapshot.map_err(|failure| anyhow!(failure.why)),
            None if self.living_run().is_none() => Err(anyhow!("{} is not running", self.address)),
            None if self.kind() == Some(AgentKind::Plain) && self.pid().is_some() => {
                Err(anyhow!("{} is a plain command, whose screen gt does not read", self.address))
            }
            None => Err(anyhow!(self.note().unwrap_or(format!("{} has no terminal", self.address)))),
        }
    }

    /// Returns the question that the agent is asking, if one key can answer it.
    pub fn question(&self) -> Option<&Question> {
        self.as_cli_snapshot()?.question.as_ref()
    }

    /// Returns the pid of the agent's run, or of the process that was adopted.
    pub fn pid(&self) -> Option<i32> {
        self.as_cli_snapshot()
            .map(|cli| cli.subject.process)
            .or(self.living_run().map(|run| run.location.process))
            .map(|it| it.pid)
    }

    /// Returns a name that distinguishes one run from the next, for adopted agents too.
    pub fn run_name(&self) -> String {
        match (self.living_run(), self.as_cli_snapshot()) {
            (Some(run), _) => run.id.as_str().into(),
            (None, Some(cli)) => format!("{}:{}", cli.subject.process.pid, cli.subject.process.start),
            // An adopted agent that could not be observed this time keeps the name that it had.
            (None, None) => self.watch.as_ref().map(|watch| watch.run.clone()).unwrap_or_default(),
        }
    }

    /// Returns the error on which the last run exited, for as long as that keeps the agent from being started.
    pub fn exit_error(&self) -> Option<&ExitError> {
        self.record.ending().filter(|_| self.record.intent == Intent::Run)?.exit_error.as_ref()
    }

    /// Returns true for a headless CLI that has no turn in progress, and is started when it has mail.
    pub fn is_between_turns(&self) -> bool {
        let has_finished = self.record.ending().is_some_and(|ending| {
            ending.cause == EndCause::Finished && ending.run.as_ref().is_some_and(|run| run.is_headless)
        });
        let always_restarts = self.definition.as_ref().is_some_and(|it| it.restart == RestartWhen::Always);
        (has_finished || self.awaits_mail)
            && always_restarts
            && self.record.intent == Intent::Run
            && self.step == LifecycleStep::Nothing
    }

    /// Returns how the agent's run ended, if its `restart` setting rules out another and nobody has asked for one.
    pub fn final_ending(&self) -> Option<&RunEnding> {
        let restart = self.definition.as_ref()?.restart;
        let is_left =
            self.record.intent == Intent::Run && self.record.request.is_none() && !self.is_adopted();
        // A step has an outcome instead.
        let is_step = address::runs_steps(&self.address);
        self.record
            .ending()
            .filter(|ending| is_left && !is_step && !plan::restarts_after(ending.cause, restart))
    }

    /// Returns true if the agent has crashed, and the daemon is about to start it again.
    pub fn is_back_soon(&self) -> bool {
        let has_crashed = match &self.record.phase {
            Phase::Running(_) | Phase::Launching(_) => self.pid().is_none(),
            Phase::Ended(ending) => ending.cause == EndCause::Failed && ending.exit_error.is_none(),
            Phase::New => false,
        };
        has_crashed
            && self.record.intent == Intent::Run
            && self.final_ending().is_none()
            && self.observed_state() != State::Held
    }

    /// Returns the state to show. That is the observed state, unless the patrol has found the agent stuck and it is
    /// still busy.
    pub fn state(&self) -> State {
        let observed = self.observed_state();
        if observed == State::OverBudget {
            return observed;
        }
        let is_busy = observed == State::Running
            || self.as_cli_snapshot().is_some_and(|it| it.is_busy() || it.verdict.detail == Detail::Looping);
        self.current_watch().and_then(|watch| watch.stuck).filter(|_| is_busy).unwrap_or(observed)
    }

    /// Returns what the patrol remembers, if that is about the current run.
    pub fn current_watch(&self) -> Option<&WatchState> {
        self.watch.as_ref().filter(|watch| watch.run == self.run_name())
    }

    /// Returns when the agent's usage limit ends. A limit that is shown as a duration counts from when the patrol first
    /// saw it.
    pub fn reset_at(&self) -> Option<DateTime<Utc>> {
        if self.state() != State::RateLimited {
            return None;
        }
        let failures = self.current_watch().and_then(|watch| watch.failure_series.as_ref());
        let first_seen = failures.and_then(|it| it.reset.clone());
        let on_screen = self.as_cli_snapshot().and_then(CliSnapshot::reset);
        let is_same = |shown: &str| on_screen.as_ref().is_none_or(|on_screen| on_screen.shown == shown);
        first_seen
            .filter(|it| is_same(&it.shown))
            .or(on_screen)
            .map(|reset| reset.at)
            .or(self.exit_error().and_then(|it| it.reset_at))
    }

    /// Returns the state that this observation alone shows, which ignores what the patrol remembers.
    pub fn observed_state(&self) -> State {
        let state = self.state_apart_from_budget();
        // A state that needs a person for another reason must not be hidden.
        let is_hidden_by_budget = match state {
            State::Idle | State::Draft | State::Working | State::Starting => true,
            State::Exited | State::Stopped => self.step == LifecycleStep::AwaitBudget,
            state => state.is_error() && state != State::AuthError,
        };
        if is_hidden_by_budget && self.over_budget.is_some() { State::OverBudget } else { state }
    }

    fn state_apart_from_budget(&self) -> State {
        let is_driven = self.definition.as_ref().is_some_and(|definition| definition.driven().is_some());
        match &self.cli_snapshot {
            Some(Ok(cli)) if cli.process != CliProcess::Running => cli.verdict.state,
            // A command that `gt` did not build may run the CLI in a mode that draws no screen.
            Some(Ok(cli)) if !is_driven && matches!(cli.verdict.state, State::Unknown | State::Starting) => {
                State::Running
            }
            Some(Ok(cli)) => cli.verdict.state,
            Some(Err(failure)) => failure.state,
            None => self.exit_error().map_or_else(|| self.state_of_process(), |exit_error| exit_error.state),
        }
    }

    fn state_of_process(&self) -> State {
        match (&self.presence, &self.record.phase) {
            (Presence::Alive, _) => State::Running,
            (Presence::Unknown(_) | Presence::WithoutSession, _) => State::Unknown,
            (Presence::Gone, _) if self.record.intent != Intent::Run => State::Stopped,
            (Presence::Gone, _) if self.record.restarts.held_since.is_some() => State::Held,
            (Presence::Gone, _) if self.is_between_turns() => State::Idle,
            (Presence::Gone, Phase::Launching(_)) => State::Starting,
            (Presence::Gone, Phase::New) if self.awaits_daemon && !self.paused => State::Starting,
            (Presence::Gone, Phase::New) => State::Stopped,
            (Presence::Gone, Phase::Running(_) | Phase::Ended(_)) => State::Exited,
        }
    }

    /// Returns true if the agent was stopped on purpose, or has finished and is not due to start again.
    pub fn is_at_rest(&self) -> bool {
        let has_finished = self.record.ending().is_some_and(|ending| ending.cause == EndCause::Finished);
        let is_done =
            has_finished && self.step == LifecycleStep::Nothing && !self.paused && !self.is_between_turns();
        !self.is_adopted() && (self.record.intent != Intent::Run || is_done)
    }

    /// Returns the `gt` arguments that restart the agent and keep any conversation. All advice to restart must use
    /// them.
    pub fn restart_command(&self) -> String {
        let flag = if self.kind() == Some(AgentKind::Cli) { " --resume" } else { "" };
        format!("session restart {}{flag}", self.address)
    }

    /// Returns a short explanation to show beside the state, such as its cause or what to do about it.
    pub fn note(&self) -> Option<String> {
        let notes = [self.note_on_screen(), self.note_on_process().filter(|_| !self.is_adopted())];
        Some(Vec::from_iter(notes.into_iter().flatten()).join("; ")).filter(|note| !note.is_empty())
    }

    fn note_on_screen(&self) -> Option<String> {
        let address = &self.address;
        match (&self.cli_snapshot, self.state()) {
            (Some(Err(failure)), _) => Some(failure.why.clone()),
            (_, State::OverBudget) => self.over_budget.clone(),
            (Some(Ok(cli)), _) if cli.process == CliProcess::Suspended => Some("its CLI is suspended".into()),
            (Some(Ok(cli)), state) if state.is_error() && cli.permanent_failure().is_some() => {
                Some(format!("needs you: {}", failures::summary(&cli.words())))
            }
            (Some(Ok(cli)), State::ApiError | State::RateLimited) if cli.is_busy() => {
                Some("its CLI is retrying".into())
            }
            (_, State::RateLimited) => {
                Some(format!("resets {}", self.reset_at()?.with_timezone(&Local).format("%b %-d %H:%M")))
            }
            (_, State::Stalled | State::Looping) => Some(format!("see `gt inspect {address}`")),
            (Some(Ok(cli)), _) if cli.screen.is_none() => Some(HEADLESS.into()),
            (Some(Ok(cli)), _) if cli.question.is_some() => Some(format!("needs you: `gt answer {address}`")),
            (Some(Ok(_)), State::Approval | State::Dialog | State::AuthError) => {
                Some(format!("needs you: `gt attach {address}`"))
            }
            (Some(Ok(_)), State::Unknown) => Some("its screen is not recognised".into()),
            (Some(Ok(_)), _) if self.is_adopted() => Some("adopted".into()),
            _ => None,
        }
    }

    fn note_on_process(&self) -> Option<String> {
        let wait =
            if let LifecycleStep::WaitFor(wait) = self.step { Some(text::duration_text(wait)) } else { None };
        match (&self.presence, self.record.intent) {
            (Presence::Unknown(why), _) => Some(format!("its process is running, but {why}")),
            (Presence::WithoutSession, _) => Some("its process is running, but its session is gone".into()),
            (Presence::Alive, _) if self.definition.is_none() => {
                Some("it is no longer needed, and is about to be stopped".into())
            }
            (Presence::Alive, _) if self.record.request.is_some() => {
                Some("waiting to be replaced or stopped".into())
            }
            (Presence::Alive, _) if self.is_moved => Some(
                "its runtime or folder changed, so its next start leaves this conversation behind".into(),
            ),
            (Presence::Alive, _) => self
                .is_edited
                .then(|| format!("its settings changed; `gt {}` applies them", self.restart_command())),
            (Presence::Gone, Intent::Stopped) => Some(format!("`gt start {}` starts it", self.address)),
            (Presence::Gone, Intent::Down) => None,
            (Presence::Gone, Intent::Run) if self.over_budget.is_some() => None,
            (Presence::Gone, Intent::Run) if self.is_between_turns() => Some(format!(
                "{}; {HEADLESS}",
                if self.record.ending().is_some() {
                    "its turn is over, and new mail starts the next one"
                } else {
                    "mail starts its first turn"
                }
            )),
            (Presence::Gone, Intent::Run) => self.record.ending().map(|ending| match wait {
                Some(wait) => format!("{}; next try in {wait}", ending.summary),
                None if self.paused => format!("{}; nothing is restarted during the pause", ending.summary),
                None => ending.summary.clone(),
            }),
        }
    }
}
