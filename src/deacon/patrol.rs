//! One cycle of the patrol, and what the Deacon remembers from one to the next.

use std::time::{Duration, Instant};

use anyhow::Result;
use chrono::Utc;
use serde::{Deserialize, Serialize};

use super::digest;
use super::heartbeat::{self, Heartbeat};
use super::rig_threads::RigThreads;
use super::steps::{Cycle, PatrolStep};
use crate::address::DEACON;
use crate::context::Context;
use crate::formula::{Failure, Formula};
use crate::notify::sender;
use crate::store::Document;
use crate::text;
use crate::town::pause::PauseScope;

/// Well within the deadline that the daemon gives a stand-in.
const GITHUB_FINISHES_WITHIN: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
pub enum PatrolMode {
    Own,
    /// For a model, which reads its mail itself.
    UntilAttention,
    /// For a Deacon that cannot patrol. It does not beat, or Boot would take that Deacon for well.
    StandIn,
}

pub struct Patrol {
    pub(super) mode: PatrolMode,
    pub(super) daemon_dead_since: Option<Instant>,
    pub(super) threads: RigThreads,
    /// A person who asks for one cycle gets a fresh look at GitHub, however recent the last.
    pub(super) is_by_hand: bool,
}

/// A step that fails the same way every cycle is one event.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct KnownFailures(Vec<String>);

impl Document for KnownFailures {
    const KIND: &'static str = "known_failures";
    const IS_REBUILT: bool = true;
}

#[derive(Default, Serialize)]
pub struct CycleReport {
    #[serde(flatten)]
    pub heartbeat: Heartbeat,
    pub paused: bool,
    pub mail: Vec<String>,
    pub handoffs: Vec<String>,
    pub unhealthy: Vec<String>,
    pub failed_steps: Vec<Failure>,
    pub formula_problem: Option<String>,
    /// Set when something is due before the next cycle would be.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) look_again_in_ms: Option<u64>,
}

impl Patrol {
    pub fn new(mode: PatrolMode) -> Patrol {
        Patrol { mode, daemon_dead_since: None, threads: RigThreads::default(), is_by_hand: false }
    }

    /// One cycle, and the end of what it has asked of GitHub.
    pub fn once(mode: PatrolMode, context: &Context) -> Result<CycleReport> {
        let mut patrol = Patrol { is_by_hand: mode == PatrolMode::Own, ..Patrol::new(mode) };
        let mut report = patrol.cycle(context)?;
        let late = patrol.finish().err();
        report
            .failed_steps
            .extend(late.map(|error| Failure { step: "rigs".into(), why: format!("failed: {error:#}") }));
        Ok(report)
    }

    /// Before the process ends, and the rigs' threads with it.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.threads.wait(GITHUB_FINISHES_WITHIN)
    }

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
        self.beat_again(context, &mut report.heartbeat)?;
        self.keep_records(context, &report)?;
        sender::take_over_if_late(context)?;
        Ok(report)
    }

    pub(super) fn beat_again(&self, context: &Context, heartbeat: &mut Heartbeat) -> Result<()> {
        heartbeat.timestamp = Utc::now();
        if self.mode == PatrolMode::StandIn { Ok(()) } else { heartbeat::write(&context.town, heartbeat) }
    }

    fn keep_records(&self, context: &Context, report: &CycleReport) -> Result<()> {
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
    pub fn rest_for(&self, context: &Context) -> Duration {
        let cycle = context.config.settings.deacon.cycle;
        self.look_again_in_ms.map_or(cycle, |soon| Duration::from_millis(soon).min(cycle))
    }

    /// The line that a person who attaches reads.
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
