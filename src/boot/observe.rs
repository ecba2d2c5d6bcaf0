//! Gathers what Boot needs to know about the Deacon.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::decide::{DeaconCondition, DeaconVitals, WakeHistory};
use super::progress::{ProgressMarks, ReportedProgress};
use crate::address::DEACON;
use crate::agent::model::record::{Intent, Phase, Run, RunId};
use crate::agent::observe::observer::Observer;
use crate::agent::observe::output;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::plan::{LifecycleStep, Presence};
use crate::context::Context;
use crate::deacon::age::HeartbeatClock;
use crate::deacon::heartbeat::{self, HeartbeatFile};
use crate::os::moment::Moment;
use crate::os::{Mode, clock};
use crate::runtime::state::State;
use crate::store::Document;
use crate::town::pause::PauseScope;

/// What one Boot stores for the next.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct BootMemory {
    /// The run of the Deacon that the history is about. A new run starts with an empty history.
    pub run: Option<RunId>,
    #[serde(rename = "episode")]
    pub wake_history: WakeHistory,
}

impl Document for BootMemory {
    const KIND: &'static str = "boot_memory";
    const IS_REBUILT: bool = true;
}

/// Everything that one Boot found out about the Deacon.
pub struct Observation {
    pub condition: DeaconCondition,
    /// The mode whose column of the decision table applies. It is degraded whenever Boot may not use a pane.
    pub mode: Mode,
    /// What earlier Boots did about this run of the Deacon.
    pub wake_history: WakeHistory,
    pub deacon: AgentSnapshot,
    /// Whether the Deacon is waiting for a person or for a limit to end, so that no heartbeat is expected.
    pub is_waiting: bool,
    /// The last heartbeat, if there has been one.
    pub heartbeat: Option<HeartbeatFile>,
    /// When the observation was made.
    pub at: Moment,
}

/// Observes the Deacon. With `thresholds_only`, the rules for degraded mode apply even if the Deacon has a pane.
pub fn observe(context: &Context, thresholds_only: bool) -> Result<Observation> {
    let deacon = Observer::new(context).one_with_screen(DEACON)?;
    let run = deacon.living_run();
    let has_pane = !thresholds_only && run.is_none_or(|run| run.location.mode == Mode::Normal);
    let mode = if has_pane { context.mode() } else { Mode::Degraded };
    // The clock is read before the heartbeat, so that a stall between the two cannot make the heartbeat seem older.
    let at = clock::now();
    let heartbeat = heartbeat::read(&context.town);
    let state = deacon.observed_state();
    // A draft counts as waiting, since a restart would throw away what a person has typed.
    let is_waiting = (state.is_waiting() || state == State::Draft) && (mode == Mode::Normal || run.is_none());
    let waiting = is_waiting.then(|| format!("the Deacon is waiting ({state})"));
    let condition = match (why_excused(context, &deacon).or(waiting), &deacon.presence, run) {
        (Some(why), _, _) => DeaconCondition::Excused(why),
        (None, Presence::Unknown(why), _) => DeaconCondition::Unobservable(why.clone()),
        (None, Presence::WithoutSession, _) => DeaconCondition::Gone("the Deacon's session was gone".into()),
        (None, Presence::Alive, Some(run)) => {
            DeaconCondition::Alive(vitals(context, &deacon, run, heartbeat.as_ref(), mode, at)?)
        }
        (None, Presence::Gone, _) | (None, Presence::Alive, None) => DeaconCondition::Gone(why_gone(&deacon)),
    };
    let memory: BootMemory = context.store.get_or_default(DEACON)?;
    let wake_history = if memory.run.as_ref() == run.map(|run| &run.id) {
        memory.wake_history
    } else {
        WakeHistory::default()
    };
    Ok(Observation { condition, mode, wake_history, deacon, is_waiting, heartbeat, at })
}

/// Returns why no heartbeat is expected, if the Deacon is paused, stopped, or held after a crash loop.
fn why_excused(context: &Context, deacon: &AgentSnapshot) -> Option<String> {
    let pauses = [(PauseScope::Town, "the town"), (PauseScope::Deacon, "the Deacon")];
    if let Some((pause, what)) =
        pauses.into_iter().find_map(|(scope, what)| Some((context.town.pause(scope)?, what)))
    {
        return Some(format!(
            "{what} is paused{}",
            pause.reason.map(|reason| format!(": {reason}")).unwrap_or_default()
        ));
    }
    let is_held =
        deacon.record.restarts.held_since.is_some() && matches!(deacon.step, LifecycleStep::WaitFor(_));
    match deacon.record.intent {
        Intent::Stopped => Some("the Deacon was stopped by a person".into()),
        Intent::Down => Some("the town was stopped with `gt down`".into()),
        Intent::Run => is_held.then(|| "the Deacon is held after a crash loop".into()),
    }
}

fn why_gone(deacon: &AgentSnapshot) -> String {
    match deacon.record.phase {
        Phase::New | Phase::Launching(_) => "the Deacon had not started yet".into(),
        Phase::Running(_) | Phase::Ended(_) => "the Deacon's process was gone".into(),
    }
}

fn vitals(
    context: &Context,
    deacon: &AgentSnapshot,
    run: &Run,
    heartbeat: Option<&HeartbeatFile>,
    mode: Mode,
    now: Moment,
) -> Result<DeaconVitals> {
    let age = context.store.get_or_default::<HeartbeatClock>(DEACON)?.age(heartbeat, run.started, now);
    let needs_pane = mode == Mode::Normal && age > context.config.settings.deacon.thresholds().very_stale;
    let pane = needs_pane.then(|| progress_marks(context, deacon)).flatten();
    Ok(DeaconVitals { age, unread_mail: context.store.unread_count(DEACON)?, pane })
}

/// Reads what the Deacon shows of its work. Returns `None` if its pane cannot be read.
pub(super) fn progress_marks(context: &Context, deacon: &AgentSnapshot) -> Option<ProgressMarks> {
    let reported =
        deacon.as_cli_snapshot().filter(|cli| cli.activity.has_reports()).map(|cli| ReportedProgress {
            acted_at: cli.activity.turns.last_act_since_interruption(),
            turn_changed_at: cli.activity.turns.last_change(),
            tokens: cli.tokens(),
        });
    Some(ProgressMarks { pane: output::digest(context, deacon).ok()?, reported })
}
