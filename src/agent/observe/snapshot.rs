//! One agent as a look found it.

use anyhow::{Result, anyhow};
use chrono::{DateTime, Local, Utc};

use super::cli::CliSnapshot;
use crate::agent::model::definition::Definition;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::record::{EndCause, ExitError, Intent, Phase, Record, Run};
use crate::agent::rules::plan::{LifecycleStep, Presence};
use crate::agent::rules::watch::WatchState;
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::store::Unreadable;
use crate::text;
use crate::town::config::RestartWhen;

const HEADLESS: &str = "headless, so approvals, dialogs and limit banners cannot be seen";

pub struct AgentSnapshot {
    pub address: String,
    /// As it was launched, while it has a run.
    pub definition: Option<Definition>,
    pub record: Record,
    pub presence: Presence,
    pub paused: bool,
    pub step: LifecycleStep,
    /// It has never run, and a daemon is there to start it.
    pub awaits_daemon: bool,
    /// Its settings have been edited since its last launch.
    pub is_edited: bool,
    /// The edit gives it another runtime or folder, in which its conversation cannot be resumed.
    pub is_moved: bool,
    /// One of its records cannot be decoded, so nothing is known of it and nothing is done to it.
    pub is_unreadable: bool,
    /// These two come only with a close look.
    pub cli_snapshot: Option<Result<CliSnapshot, ObservationFailure>>,
    pub watch: Option<WatchState>,
}

/// Why a close look found nothing to see.
pub struct ObservationFailure {
    pub state: State,
    pub why: String,
}

impl From<anyhow::Error> for ObservationFailure {
    fn from(error: anyhow::Error) -> ObservationFailure {
        ObservationFailure { state: State::Unknown, why: format!("{error:#}") }
    }
}

impl AgentSnapshot {
    pub fn unreadable(address: &str, definition: Option<Definition>, record: &Unreadable) -> AgentSnapshot {
        let why = format!("its {} record cannot be read; see `gt doctor`", record.kind);
        AgentSnapshot {
            address: address.into(),
            definition,
            record: Record::default(),
            presence: Presence::Gone,
            paused: false,
            step: LifecycleStep::Nothing,
            awaits_daemon: false,
            is_edited: false,
            is_moved: false,
            is_unreadable: true,
            cli_snapshot: Some(Err(ObservationFailure { state: State::Unknown, why })),
            watch: None,
        }
    }

    /// The run, if its process lives.
    pub fn living_run(&self) -> Option<&Run> {
        self.record.run().filter(|_| self.presence != Presence::Gone)
    }

    /// `None` once it has been taken out of the config.
    pub fn kind(&self) -> Option<AgentKind> {
        self.definition.as_ref().map(|definition| definition.kind)
    }

    pub fn is_adopted(&self) -> bool {
        self.definition.as_ref().is_some_and(|definition| definition.adopted().is_some())
    }

    pub fn view(&self) -> Option<&CliSnapshot> {
        self.cli_snapshot.as_ref()?.as_ref().ok()
    }

    pub fn into_view(self) -> Result<CliSnapshot> {
        match self.cli_snapshot {
            Some(cli_snapshot) => cli_snapshot.map_err(|unseen| anyhow!(unseen.why)),
            None if self.living_run().is_none() => Err(anyhow!("{} is not running", self.address)),
            None => Err(anyhow!(self.note().unwrap_or(format!("{} has no terminal", self.address)))),
        }
    }

    /// Of its run, or of the process that was adopted.
    pub fn pid(&self) -> Option<i32> {
        self.view()
            .map(|view| view.subject.process)
            .or(self.living_run().map(|run| run.location.process))
            .map(|it| it.pid)
    }

    /// Tells one run from the next, adopted or not.
    pub fn run_name(&self) -> String {
        match (self.living_run(), self.view()) {
            (Some(run), _) => run.id.as_str().into(),
            (None, Some(view)) => format!("{}:{}", view.subject.process.pid, view.subject.process.start),
            // An adopted agent that could not be seen just now is still the same.
            (None, None) => self.watch.as_ref().map(|watch| watch.run.clone()).unwrap_or_default(),
        }
    }

    /// What its last run exited on, while that keeps it from being started.
    pub fn exit_error(&self) -> Option<&ExitError> {
        self.record.ending().filter(|_| self.record.intent == Intent::Run)?.exit_error.as_ref()
    }

    /// A headless CLI that has finished its turn, and is started again when it has mail.
    pub fn is_between_turns(&self) -> bool {
        let has_finished = self.record.ending().is_some_and(|ending| {
            ending.cause == EndCause::Finished && ending.run.as_ref().is_some_and(|run| run.is_headless)
        });
        let comes_back = self.definition.as_ref().is_some_and(|it| it.restart == RestartWhen::Always);
        has_finished && comes_back && self.record.intent == Intent::Run && self.step == LifecycleStep::Nothing
    }

    /// With the patrol's finding that it is stuck, for as long as that can still hold.
    pub fn state(&self) -> State {
        let seen = self.seen_state();
        let is_busy = seen == State::Running
            || self.view().is_some_and(|it| it.is_busy() || it.detail() == Detail::Looping);
        self.current_watch().and_then(|watch| watch.stuck).filter(|_| is_busy).unwrap_or(seen)
    }

    pub fn current_watch(&self) -> Option<&WatchState> {
        self.watch.as_ref().filter(|watch| watch.run == self.run_name())
    }

    /// When its usage limit ends. A duration counts from when the patrol first saw it.
    pub fn reset_at(&self) -> Option<DateTime<Utc>> {
        if self.state() != State::RateLimited {
            return None;
        }
        let trouble = self.current_watch().and_then(|watch| watch.trouble.as_ref());
        let first = trouble.and_then(|it| it.reset.clone());
        let now = self.view().and_then(CliSnapshot::reset);
        let is_same = |shown: &str| now.as_ref().is_none_or(|now| now.shown == shown);
        first
            .filter(|it| is_same(&it.shown))
            .or(now)
            .map(|reset| reset.at)
            .or(self.exit_error().and_then(|it| it.reset_at))
    }

    /// What this one look shows.
    pub fn seen_state(&self) -> State {
        let is_driven = self.definition.as_ref().is_some_and(|definition| definition.driven().is_some());
        match &self.cli_snapshot {
            // The command may be one that draws no screen.
            Some(Ok(view))
                if !is_driven && matches!(view.verdict.state, State::Unknown | State::Starting) =>
            {
                State::Running
            }
            Some(Ok(view)) => view.verdict.state,
            Some(Err(unseen)) => unseen.state,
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

    /// Stopped on purpose, or finished and not due again.
    pub fn is_at_rest(&self) -> bool {
        let has_finished = self.record.ending().is_some_and(|ending| ending.cause == EndCause::Finished);
        let is_done =
            has_finished && self.step == LifecycleStep::Nothing && !self.paused && !self.is_between_turns();
        !self.is_adopted() && (self.record.intent != Intent::Run || is_done)
    }

    /// The arguments of `gt` that restart it and keep any conversation. Advice must use these.
    pub fn restart_command(&self) -> String {
        let flag = if self.kind() == Some(AgentKind::Cli) { " --resume" } else { "" };
        format!("session restart {}{flag}", self.address)
    }

    /// What a person would ask next, on seeing the state.
    pub fn note(&self) -> Option<String> {
        let notes = [self.note_on_screen(), self.note_on_process().filter(|_| !self.is_adopted())];
        Some(Vec::from_iter(notes.into_iter().flatten()).join("; ")).filter(|note| !note.is_empty())
    }

    fn note_on_screen(&self) -> Option<String> {
        let address = &self.address;
        match (&self.cli_snapshot, self.state()) {
            (Some(Err(unseen)), _) => Some(unseen.why.clone()),
            (_, State::RateLimited) => {
                Some(format!("resets {}", self.reset_at()?.with_timezone(&Local).format("%b %-d %H:%M")))
            }
            (_, State::Stalled | State::Looping) => Some(format!("see `gt inspect {address}`")),
            (Some(Ok(view)), _) if view.screen.is_none() => Some(HEADLESS.into()),
            (Some(Ok(_)), State::Approval | State::Dialog | State::AuthError) => {
                Some(format!("needs you: `gt attach {address}`"))
            }
            (Some(Ok(_)), State::Unknown) => Some("its screen is not recognised".into()),
            (Some(Ok(_)), _) if self.is_adopted() => Some("adopted".into()),
            _ => None,
        }
    }

    fn note_on_process(&self) -> Option<String> {
        let wait = if let LifecycleStep::WaitFor(wait) = self.step { Some(text::span(wait)) } else { None };
        match (&self.presence, self.record.intent) {
            (Presence::Unknown(why), _) => Some(format!("its process lives, but {why}")),
            (Presence::WithoutSession, _) => Some("its process lives, but its session is gone".into()),
            (Presence::Alive, _) if self.definition.is_none() => {
                Some("no longer wanted, and about to be stopped".into())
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
            (Presence::Gone, Intent::Stopped) => {
                Some(format!("`gt session start {}` starts it", self.address))
            }
            (Presence::Gone, Intent::Down) => None,
            (Presence::Gone, Intent::Run) if self.is_between_turns() => {
                Some(format!("its turn is over, and mail starts the next; {HEADLESS}"))
            }
            (Presence::Gone, Intent::Run) => self.record.ending().map(|ending| match wait {
                Some(wait) => format!("{}; next try in {wait}", ending.summary),
                None => ending.summary.clone(),
            }),
        }
    }
}
