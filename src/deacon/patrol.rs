//! Runs one cycle of the patrol, and keeps what the Deacon remembers from one cycle to the next.

use std::time::{Duration, Instant};

use anyhow::Result;
use chrono::Utc;
use serde::{Deserialize, Serialize};

use super::digest;
use super::heartbeat::{self, Heartbeat};
use super::lookout::Lookout;
use super::rig_threads::RigThreads;
use super::steps::{Cycle, PatrolStep};
use crate::address::DEACON;
use crate::context::Context;
use crate::formula::{Failure, Formula};
use crate::notify::sender;
use crate::store::Document;
use crate::text;
use crate::town::pause::PauseScope;

/// How long a patrol that is ending waits for the rigs' threads. This is well within the deadline that the daemon gives
/// a stand-in.
const GITHUB_FINISHES_WITHIN: Duration = Duration::from_secs(60);

/// How the patrol was started.
#[derive(Clone, Copy, PartialEq)]
pub enum PatrolMode {
    /// The ordinary `gt deacon patrol`, which uses no model.
    Own,
    /// A patrol run by a Deacon that is an agent CLI. The cycle leaves the mail for the model to read.
    UntilAttention,
    /// A patrol that the daemon runs for a Deacon that cannot. It writes no heartbeat, or Boot would take that Deacon
    /// for healthy.
    StandIn,
}

/// The state that a patrolling process keeps in memory between cycles.
pub struct Patrol {
    pub(super) mode: PatrolMode,
    /// When this patrol first found the daemon dead or hung, if it still is.
    pub(super) daemon_dead_since: Option<Instant>,
    pub(super) threads: RigThreads,
    pub(super) lookout: Lookout,
    /// Whether a person asked for this one cycle. GitHub is then checked however recent the last check was.
    pub(super) is_by_hand: bool,
}

/// The failures of the previous cycle, stored so that a step which fails the same way every cycle makes one event.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct KnownFailures(Vec<String>);

impl Document for KnownFailures {
    const KIND: &'static str = "known_failures";
    const IS_REBUILT: bool = true;
}

/// What one cycle found and did.
#[derive(Default, Serialize)]
pub struct CycleReport {
    #[serde(flatten)]
    pub heartbeat: Heartbeat,
    /// Whether the cycle was skipped because the Deacon is paused.
    pub paused: bool,
    /// The subject and sender of each message that the cycle read.
    pub mail: Vec<String>,
    /// The bodies of the handoff notes among those messages.
    pub handoffs: Vec<String>,
    /// The address and state of each unhealthy agent, as a phrase.
    pub unhealthy: Vec<String>,
    pub failed_steps: Vec<Failure>,
    /// Why the town's own formula could not be loaded. The embedded formula is used instead.
    pub formula_problem: Option<String>,
    /// How soon an agent needs another check, if one is due. This can bring the next cycle forward.
    #[serde(rename = "look_again_in_ms", skip_serializing_if = "Option::is_none")]
    pub(super) next_check_in_ms: Option<u64>,
}

impl Patrol {
    pub fn new(mode: PatrolMode) -> Patrol {
        Patrol {
            mode,
            daemon_dead_since: None,
            threads: RigThreads::default(),
            lookout: Lookout::default(),
            is_by_hand: false,
        }
    }

    /// Runs one cycle, and waits for the GitHub work that it started.
    pub fn once(mode: PatrolMode, context: &Context) -> Result<CycleReport> {
        let mut patrol = Patrol { is_by_hand: mode == PatrolMode::Own, ..Patrol::new(mode) };
        let mut report = patrol.cycle(context)?;
        let late = patrol.finish().err();
        report
            .failed_steps
            .extend(late.map(|error| Failure { step: "rigs".into(), why: format!("failed: {error:#}") }));
        Ok(report)
    }

    /// Waits for the rigs' threads to finish their tasks. Call this before the process ends, which would cut them off.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.threads.wait(GITHUB_FINISHES_WITHIN)
    }

    /// Runs the patrol's formula once, unless the Deacon is paused.
    pub fn cycle(&mut self, context: &Context) -> Result<CycleReport> {
        if context.town.is_paused(PauseScope::Deacon) {
            return Ok(CycleReport { paused: true, ..CycleReport::default() });
        }
        let _one_at_a_time = context.town.lock("patrol")?;
        let (formula, formula_problem) = Formula::load_or_embedded(&context.town)?;
        let mut cycle = Cycle::new(context, self);
        let failed_steps = formula.run(&context.town, &mut cycle);

        let mut report = CycleReport { failed_steps, formula_problem, ..cycle.report };
        report.heartbeat.last_action = report.summary();
        self.write_heartbeat(context, &mut report.heartbeat)?;
        self.record_cycle(context, &report)?;
        sender::take_over_if_late(context)?;
        Ok(report)
    }

    /// Sets the heartbeat's time to now and writes it. A stand-in does not write it.
    pub(super) fn write_heartbeat(&self, context: &Context, heartbeat: &mut Heartbeat) -> Result<()> {
        heartbeat.timestamp = Utc::now();
        if self.mode == PatrolMode::StandIn { Ok(()) } else { heartbeat::write(&context.town, heartbeat) }
    }

    /// Records the cycle's new failures, reports a broken formula, and adds the cycle to the digest.
    fn record_cycle(&self, context: &Context, report: &CycleReport) -> Result<()> {
        let known: KnownFailures = context.store.get_or_default(DEACON)?;
        for failure in report.failed_steps.iter().filter(|failure| !known.0.contains(&failure.to_string())) {
            failure.record(context, DEACON)?;
        }
        let failures = KnownFailures(report.failed_steps.iter().map(Failure::to_string).collect());
        if failures != known {
            context.store.put(DEACON, &failures)?;
        }
        Formula::<PatrolStep>::report_problem(context, report.formula_problem.as_deref())?;
        digest::note_cycle(context, &report.unhealthy.iter().cloned().chain(failures.0).collect::<Vec<_>>())
    }
}

impl CycleReport {
    /// How long to wait before the next cycle.
    pub fn time_until_next_cycle(&self, context: &Context) -> Duration {
        let cycle = context.config.settings.deacon.cycle;
        self.next_check_in_ms.map_or(cycle, |soon| Duration::from_millis(soon).min(cycle))
    }

    /// The cycle in one line, which a person sees in the Deacon's terminal.
    pub fn summary(&self) -> String {
        let list = |items: &[String]| text::shorten(&items.join(", "), 200);
        let Heartbeat { healthy_agents, unhealthy_agents, .. } = self.heartbeat;
        let mut parts = vec![format!("{healthy_agents} healthy, {unhealthy_agents} unhealthy")];
        parts.extend((!self.unhealthy.is_empty()).then(|| list(&self.unhealthy)));
        parts.extend((!self.mail.is_empty()).then(|| format!("read {}", list(&self.mail))));
        parts.extend(self.failed_steps.iter().map(Failure::to_string));
        parts.extend(self.formula_problem.clone());
        text::one_line(&parts.join("; "))
    }
}
