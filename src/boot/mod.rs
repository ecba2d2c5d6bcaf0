//! Boot: a short-lived process that checks the Deacon, makes one decision, acts on it and exits. One such check is a
//! *triage*.

mod act;
pub mod advice;
mod decide;
pub mod marker;
pub mod observe;
mod progress;
pub mod status;

use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow};
use chrono::Utc;
use serde::{Deserialize, Serialize};

use self::decide::{BootAction, BootDecision, DeaconCondition};
use self::marker::BootMarker;
use self::observe::Observation;
use self::status::BootStatus;
use crate::address::{BOOT, DAEMON, DEACON};
use crate::context::Context;
use crate::formula::{Builtin, Failure, Formula, StepRunner};
use crate::os::Mode;

/// How much later than the daemon's deadline Boot's own deadlines fall. The daemon kills a late Boot, so these matter
/// only when there is no daemon.
const DEADLINE_MARGIN: Duration = Duration::from_secs(2);

/// A built-in step of Boot's formula.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TriageStep {
    Observe,
    Decide,
    Act,
}

impl Builtin for TriageStep {
    const FORMULA: &'static str = "mol-boot-triage";
    const EMBEDDED: &'static str = include_str!("../../formulas/mol-boot-triage.formula.toml");
    const REQUIRED: &'static [Self] = &[TriageStep::Observe, TriageStep::Decide, TriageStep::Act];
    const FIRST: Option<Self> = None;
}

/// The result of one triage, as `gt boot triage` reports it.
#[derive(Serialize)]
pub struct TriageOutcome {
    pub action: BootAction,
    pub reason: String,
    /// The mode whose column of the decision table was applied.
    pub mode: Mode,
    /// The address that the action is aimed at: the Deacon, or `None` if there is no action.
    pub target: Option<&'static str>,
    pub dry_run: bool,
    pub failed_steps: Vec<Failure>,
    /// Why the town's own formula could not be loaded. The embedded formula is used instead.
    pub formula_problem: Option<String>,
}

impl TriageOutcome {
    fn of(decision: BootDecision, mode: Mode) -> TriageOutcome {
        let BootDecision { action, reason, .. } = decision;
        let target = (action != BootAction::Nothing).then_some(DEACON);
        TriageOutcome {
            action,
            reason,
            mode,
            target,
            dry_run: false,
            failed_steps: Vec::new(),
            formula_problem: None,
        }
    }
}

/// Runs one triage and writes its result to `.boot-status.json`. This is all that a Boot process does.
///
/// With `thresholds_only`, Boot judges the Deacon by the age of its heartbeat alone, as in degraded mode. `runtime` names
/// an agent CLI to ask in place of the configured model.
pub fn triage(context: &Context, thresholds_only: bool, runtime: Option<&str>) -> Result<TriageOutcome> {
    let pid = std::process::id() as i32;
    let started_at = Utc::now();
    let limit = context.config.settings.boot.timeout + DEADLINE_MARGIN;
    // SIGALRM ends this process if it hangs past its deadline.
    nix::unistd::alarm::set((limit + DEADLINE_MARGIN).as_secs().try_into().unwrap_or(u32::MAX));
    let _marker = BootMarker::take(context)?;

    let outcome = run_formula(context, thresholds_only, runtime, limit);
    let status = match &outcome {
        Ok(outcome) => BootStatus {
            pid,
            started_at,
            completed_at: Utc::now(),
            last_action: outcome.action.to_string(),
            reason: outcome.reason.clone(),
            mode: outcome.mode,
            target: outcome.target.map(String::from),
            error: outcome.failed_steps.first().map(Failure::to_string).or(outcome.formula_problem.clone()),
        },
        Err(error) => BootStatus::failed(pid, started_at, context.mode(), format!("{error:#}")),
    };
    status.write(&context.town)?;
    outcome
}

/// Returns what a triage would decide, without running, writing or counting anything.
pub fn dry_run_triage(context: &Context, thresholds_only: bool) -> Result<TriageOutcome> {
    let observation = observe::observe(context, thresholds_only)?;
    let (_, formula_problem) = Formula::<TriageStep>::load_or_embedded(&context.town)?;
    Ok(TriageOutcome {
        dry_run: true,
        formula_problem,
        ..TriageOutcome::of(decide_on(context, &observation), observation.mode)
    })
}

/// Does Boot's job in the daemon while Boot keeps failing, by the rules for degraded mode.
///
/// The formula and the marker file are not used, since either may be why Boot fails.
pub fn stand_in(context: &Context) -> Result<()> {
    let observation = observe::observe(context, true)?;
    let mut decision = decide_on(context, &observation);
    decision.reason += "; the daemon decided this because Boot is failing";
    act::act(context, DAEMON, &observation, decision).map(drop)
}

/// Applies the decision table to `observation`, and adds to the reason any caveat about the heartbeat's age.
pub fn decide_on(context: &Context, observation: &Observation) -> BootDecision {
    let Observation { condition, mode, wake_history, at, heartbeat, .. } = observation;
    let mut decision =
        decide::decide(condition, *mode, wake_history, context.config.settings.deacon.thresholds(), *at);
    if heartbeat.is_none() && matches!(condition, DeaconCondition::Alive(_)) {
        decision.reason += "; no heartbeat yet, so the age counts from the Deacon's start";
    }
    if let Some(problem) = heartbeat.as_ref().and_then(|heartbeat| heartbeat.problem.as_ref()) {
        decision.reason += &format!("; {problem}");
    }
    decision
}

/// Runs the steps of Boot's formula within `limit`, and records those that fail.
fn run_formula(
    context: &Context,
    thresholds_only: bool,
    runtime: Option<&str>,
    limit: Duration,
) -> Result<TriageOutcome> {
    let (formula, formula_problem) = Formula::load_or_embedded(&context.town)?;
    let deadline = Instant::now() + limit;
    let mut triage = Triage {
        context,
        thresholds_only,
        runtime,
        deadline,
        observation: None,
        decision: None,
        outcome: None,
    };
    let failed_steps = formula.run(&context.town, &mut triage);
    for failure in &failed_steps {
        failure.record(context, BOOT)?;
    }
    Formula::<TriageStep>::report_problem(context, formula_problem.as_deref())?;
    let first_failure = failed_steps.first().map(Failure::to_string).unwrap_or_default();
    let outcome = triage.outcome.ok_or_else(|| anyhow!("the triage did not finish: {first_failure}"))?;
    Ok(TriageOutcome { failed_steps, formula_problem, ..outcome })
}

/// A triage in progress. Each step leaves its result here for the next.
struct Triage<'a> {
    context: &'a Context,
    thresholds_only: bool,
    runtime: Option<&'a str>,
    deadline: Instant,
    observation: Option<Observation>,
    decision: Option<BootDecision>,
    outcome: Option<TriageOutcome>,
}

impl StepRunner<TriageStep> for Triage<'_> {
    fn builtin(&mut self, step: TriageStep) -> Result<()> {
        let observation = self.observation.as_ref().context("nothing was observed");
        match step {
            TriageStep::Observe => {
                self.observation = Some(observe::observe(self.context, self.thresholds_only)?)
            }
            TriageStep::Decide => {
                // The model gets half of the time that is left, so that Boot can still act by the rules if the answer
                // comes too late.
                let left =
                    self.deadline.saturating_duration_since(Instant::now()).saturating_sub(DEADLINE_MARGIN);
                let observation = observation?;
                let limit = left.min(self.context.config.settings.boot.marker_ttl) / 2;
                self.decision = Some(advice::consult(
                    self.context,
                    self.runtime,
                    observation,
                    decide_on(self.context, observation),
                    limit,
                )?);
            }
            TriageStep::Act => {
                let observation = observation?;
                let decided = self.decision.take().context("nothing was decided")?;
                self.outcome = Some(TriageOutcome::of(
                    act::act(self.context, BOOT, observation, decided)?,
                    observation.mode,
                ));
            }
        }
        Ok(())
    }

    fn before_command(&mut self, timeout: Duration) -> Duration {
        timeout.min(self.deadline.saturating_duration_since(Instant::now()))
    }
}
