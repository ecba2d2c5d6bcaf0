//! Boot's look at the Deacon.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::decide::{DeaconCondition, DeaconVitals, WakeHistory};
use crate::address::DEACON;
use crate::agent::model::record::{Intent, Phase, Run, RunId};
use crate::agent::observe::observer::Observer;
use crate::agent::observe::output;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::plan::{LifecycleStep, Presence};
use crate::context::Context;
use crate::deacon::age::BeatClock;
use crate::deacon::heartbeat::{self, HeartbeatFile};
use crate::os::moment::Moment;
use crate::os::{Mode, clock};
use crate::runtime::state::State;
use crate::store::Document;
use crate::town::pause::PauseScope;

/// All that one Boot leaves for the next.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct BootMemory {
    pub run: Option<RunId>,
    pub episode: WakeHistory,
}

impl Document for BootMemory {
    const KIND: &'static str = "boot_memory";
    const IS_REBUILT: bool = true;
}

pub struct Observation {
    pub seen: DeaconCondition,
    /// Which column of the table applies.
    pub column: Mode,
    pub episode: WakeHistory,
    pub deacon: AgentSnapshot,
    /// It waits for a person or a limit, and owes no beat.
    pub is_waiting: bool,
    pub beat: Option<HeartbeatFile>,
    pub at: Moment,
}

pub fn observe(context: &Context, thresholds_only: bool) -> Result<Observation> {
    let deacon = Observer::new(context).one_with_screen(DEACON)?;
    let run = deacon.living_run();
    let has_pane = !thresholds_only && run.is_none_or(|run| run.location.mode == Mode::Normal);
    let column = if has_pane { context.mode() } else { Mode::Degraded };
    // The clock first: a stall between the two must not age the beat.
    let at = clock::now();
    let beat = heartbeat::read(&context.town);
    let state = deacon.seen_state();
    // A restart would throw a person's draft away.
    let is_waiting =
        (state.is_waiting() || state == State::Draft) && (column == Mode::Normal || run.is_none());
    let waiting = is_waiting.then(|| format!("the Deacon is waiting ({state})"));
    let seen = match (excuse(context, &deacon).or(waiting), &deacon.presence, run) {
        (Some(why), _, _) => DeaconCondition::Excused(why),
        (None, Presence::Unknown(why), _) => DeaconCondition::Unobservable(why.clone()),
        (None, Presence::WithoutSession, _) => DeaconCondition::Gone("the Deacon's session was gone".into()),
        (None, Presence::Alive, Some(run)) => {
            DeaconCondition::Alive(vitals(context, &deacon, run, beat.as_ref(), column, at)?)
        }
        (None, Presence::Gone, _) | (None, Presence::Alive, None) => DeaconCondition::Gone(absence(&deacon)),
    };
    let memory: BootMemory = context.store.get_or_default(DEACON)?;
    let episode =
        if memory.run.as_ref() == run.map(|run| &run.id) { memory.episode } else { WakeHistory::default() };
    Ok(Observation { seen, column, episode, deacon, is_waiting, beat, at })
}

fn excuse(context: &Context, deacon: &AgentSnapshot) -> Option<String> {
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

fn absence(deacon: &AgentSnapshot) -> String {
    match deacon.record.phase {
        Phase::New | Phase::Launching(_) => "the Deacon had not started yet".into(),
        Phase::Running(_) | Phase::Ended(_) => "the Deacon's process was gone".into(),
    }
}

fn vitals(
    context: &Context,
    deacon: &AgentSnapshot,
    run: &Run,
    beat: Option<&HeartbeatFile>,
    column: Mode,
    now: Moment,
) -> Result<DeaconVitals> {
    let age = context.store.get_or_default::<BeatClock>(DEACON)?.age(beat, run.started, now);
    let needs_pane = column == Mode::Normal && age > context.config.settings.deacon.thresholds().very_stale;
    let pane = needs_pane.then(|| output::digest(context, deacon).ok()).flatten();
    Ok(DeaconVitals { age, unread_mail: context.store.unread_count(DEACON)?, pane })
}
