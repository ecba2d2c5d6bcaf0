//! Deciding the next lifecycle step for one agent, such as starting, ending or waiting. This module does no I/O.

use std::time::Duration;

use super::watch::failed_turns;
use crate::agent::model::record::{EndCause, ExitError, Intent, Phase, Record, RequestKind, Run, RunEnding};
use crate::agent::model::restarts::{self, RestartDecision, Restarts};
use crate::os::moment::Moment;
use crate::runtime::state::State;
use crate::town::config::{RecoveryPolicy, RestartPolicy, RestartWhen};

/// The reason given for ending a worker's agent once its step has an outcome.
pub const STEP_IS_OVER: &str = "its step is over";
/// The reason given for starting an agent that has never run.
pub const FIRST_START: &str = "it should be running, and was not";
/// The reason given when the Deacon asks for a start that the daemon has not made yet.
pub const OVERDUE_START: &str = "the Deacon found that it should be running";
const REQUEST_EXPIRY: Duration = Duration::from_secs(6 * 3600);
/// How long a replacement waits when tmux could not be asked about the agent's pane.
const RECHECK_AFTER: Duration = Duration::from_secs(5);

/// Whether a recorded run's process and pane still exist.
#[derive(Clone, Debug, PartialEq)]
pub enum Presence {
    Alive,
    /// The process has ended, or there is no run.
    Gone,
    /// The process is alive, but its pane has been killed.
    WithoutSession,
    /// The process is alive, but tmux could not be asked about its pane, for this reason.
    Unknown(String),
}

/// The facts about one agent that `next_step` decides on.
pub struct PlanInput<'a> {
    pub record: &'a Record,
    pub presence: &'a Presence,
    /// The agent's `restart` setting. `None` once it has been removed from the config, or a worker's step is over.
    pub restart: Option<RestartWhen>,
    /// Whether the agent's settings have been edited since the launch of the run that has ended.
    pub definition_changed: bool,
    pub paused: bool,
    /// Whether staying alive shows that the agent is healthy. This is false for the Deacon, whose health Boot judges by
    /// its heartbeat.
    pub uptime_is_health: bool,
    /// Whether the agent runs only while it has a step to do.
    pub runs_steps: bool,
    /// Whether the agent is over budget and has no terminal to wait in, so that any start would cost a request.
    pub is_over_budget: bool,
    /// Whether the agent is a headless CLI that has nothing to do until it gets mail. Any start would cost a request.
    pub awaits_mail: bool,
    pub recovery: RecoveryPolicy,
}

/// The next thing to do about one agent.
#[derive(Clone, Debug, PartialEq)]
pub enum LifecycleStep {
    Nothing,
    /// Decide again after this long.
    WaitFor(Duration),
    /// Put a start off, because the agent is over budget.
    AwaitBudget,
    /// Record that the run's process has exited.
    RecordExit,
    /// End the current run, with this cause and reason.
    End(EndCause, String),
    /// Start a run, for this reason.
    Start(RestartCounting, String),
    /// Begin a crash-loop hold.
    Hold,
    /// Reset the count of restarts, because the agent has been healthy for a whole `restart.window`.
    ClearRestarts,
    /// Discard a lifecycle request that has expired or is no longer needed.
    DropRequest,
    /// Delete the records of an agent that is no longer wanted.
    Forget,
}

/// How a start affects the count of restarts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RestartCounting {
    /// The start counts as a restart.
    Counts,
    /// The start leaves the count unchanged.
    Free,
    /// The start resets the count.
    Clears,
}

/// Decides the next thing to do about one agent.
pub fn next_step(input: &PlanInput, policy: &RestartPolicy, now: Moment) -> LifecycleStep {
    match step_apart_from_budget(input, policy, now) {
        LifecycleStep::Start(..) if input.is_over_budget => LifecycleStep::AwaitBudget,
        step => step,
    }
}

fn step_apart_from_budget(input: &PlanInput, policy: &RestartPolicy, now: Moment) -> LifecycleStep {
    let record = input.record;
    if record.request.as_ref().is_some_and(|request| now.since(request.at) > REQUEST_EXPIRY) {
        return LifecycleStep::DropRequest;
    }
    match (&record.phase, input.presence) {
        (Phase::Running(_), Presence::Gone) => LifecycleStep::RecordExit,
        _ if input.paused => LifecycleStep::Nothing,
        (Phase::Running(run), _) => while_running(input, run, policy, now),
        (Phase::New | Phase::Launching(_) | Phase::Ended(_), _) if input.restart.is_none() => {
            LifecycleStep::Forget
        }
        (Phase::New | Phase::Launching(_) | Phase::Ended(_), _) if record.intent != Intent::Run => {
            LifecycleStep::Nothing
        }
        (Phase::New | Phase::Ended(_), _) if input.awaits_mail && record.request.is_none() => {
            LifecycleStep::Nothing
        }
        (Phase::New, _) => {
            let default_reason = if input.runs_steps { "it has a step to do" } else { FIRST_START };
            let reason = record.request.as_ref().map_or(default_reason, |request| &request.reason);
            LifecycleStep::Start(RestartCounting::Free, reason.into())
        }
        (Phase::Launching(_), _) => {
            LifecycleStep::Start(RestartCounting::Free, "an earlier launch was cut short".into())
        }
        (Phase::Ended(ending), _) => after_ending(input, ending, policy, now),
    }
}

fn while_running(input: &PlanInput, run: &Run, policy: &RestartPolicy, now: Moment) -> LifecycleStep {
    let record = input.record;
    if input.restart.is_none() {
        let reason = if input.runs_steps { STEP_IS_OVER } else { "it was taken out of town.toml" };
        return LifecycleStep::End(EndCause::Asked, reason.into());
    }
    if record.intent != Intent::Run {
        return LifecycleStep::End(EndCause::Asked, "it was told to stop".into());
    }
    let Some(request) = &record.request else {
        return match input.presence {
            Presence::WithoutSession => LifecycleStep::End(
                EndCause::Failed,
                "its session was gone but its process was still running".into(),
            ),
            Presence::Alive if input.uptime_is_health && record.restarts != Restarts::default() => now
                .remaining(run.started, policy.window)
                .map_or(LifecycleStep::ClearRestarts, LifecycleStep::WaitFor),
            Presence::Alive | Presence::Gone | Presence::Unknown(_) => LifecycleStep::Nothing,
        };
    };
    match (request.request_kind, input.presence) {
        (RequestKind::Spawn, _) => LifecycleStep::DropRequest,
        (RequestKind::Shutdown, _) => LifecycleStep::End(EndCause::Asked, request.reason.clone()),
        // The run is not ended yet, because its successor could not be started while tmux does not answer.
        (RequestKind::Replace, Presence::Unknown(_)) => LifecycleStep::WaitFor(RECHECK_AFTER),
        (RequestKind::Replace, Presence::Alive | Presence::Gone | Presence::WithoutSession) => {
            let gap = restarts::handoff_gap(record.quick_handoffs.saturating_add(1));
            now.remaining(run.started, gap).map_or(
                LifecycleStep::End(EndCause::HandedOff, request.reason.clone()),
                LifecycleStep::WaitFor,
            )
        }
    }
}

/// Returns true if an agent with this `restart` setting is started again after a run that ended with `cause`.
pub fn restarts_after(cause: EndCause, restart: RestartWhen) -> bool {
    match (cause, restart) {
        (EndCause::HandedOff | EndCause::Asked, _) | (_, RestartWhen::Always) => true,
        (EndCause::Failed | EndCause::Rebooted, RestartWhen::OnFailure) => true,
        (EndCause::Finished, RestartWhen::OnFailure) | (_, RestartWhen::Never) => false,
    }
}

fn after_ending(input: &PlanInput, ending: &RunEnding, policy: &RestartPolicy, now: Moment) -> LifecycleStep {
    let record = input.record;
    let spawn = record.request.as_ref().filter(|request| request.request_kind == RequestKind::Spawn);
    let is_turn_end = ending.run.as_ref().is_some_and(|run| run.is_headless) && input.uptime_is_health;
    let should_restart = match (ending.cause, input.restart) {
        // A headless CLI that has finished its turn is idle, and is started again when it has mail.
        (EndCause::Finished, Some(RestartWhen::Always)) if is_turn_end => input.definition_changed,
        (cause, restart) => restarts_after(cause, restart.unwrap_or(RestartWhen::Never)),
    };
    // The details after the colon are left out, because the previous event already has them.
    let how_it_ended = ending.summary.split(": ").next().unwrap_or_default();
    let reason =
        spawn.map_or_else(|| format!("its last run {how_it_ended}"), |request| request.reason.clone());
    match ending.cause {
        _ if !should_restart && spawn.is_none() => LifecycleStep::Nothing,
        EndCause::Asked | EndCause::Rebooted => LifecycleStep::Start(RestartCounting::Free, reason),
        EndCause::Finished if !should_restart => LifecycleStep::Start(RestartCounting::Free, reason),
        EndCause::HandedOff => {
            let gap = restarts::handoff_gap(record.quick_handoffs);
            let delay = ending.run.as_ref().and_then(|run| now.remaining(run.started, gap));
            delay.map_or(
                LifecycleStep::Start(RestartCounting::Free, "it takes over from a handoff".into()),
                LifecycleStep::WaitFor,
            )
        }
        EndCause::Failed | EndCause::Finished if input.definition_changed => LifecycleStep::Start(
            RestartCounting::Clears,
            "its settings have changed since its last run".into(),
        ),
        EndCause::Failed if ending.is_time_for_fresh_start(now) => LifecycleStep::Start(
            RestartCounting::Free,
            "its conversation fails to resume, so a fresh start is tried".into(),
        ),
        EndCause::Failed if let Some(exit_error) = &ending.exit_error => {
            after_exit_error(exit_error, ending.at, &input.recovery, now)
        }
        EndCause::Failed | EndCause::Finished => match record.restarts.verdict(policy, ending.at, now) {
            RestartDecision::Restart => LifecycleStep::Start(RestartCounting::Counts, reason),
            RestartDecision::Wait(wait) => LifecycleStep::WaitFor(wait),
            RestartDecision::Hold => LifecycleStep::Hold,
        },
    }
}

fn after_exit_error(
    exit_error: &ExitError,
    exited: Moment,
    policy: &RecoveryPolicy,
    now: Moment,
) -> LifecycleStep {
    if exit_error.state == State::RateLimited && !policy.continue_after_limit {
        return LifecycleStep::Nothing;
    }
    let until_reset =
        exit_error.reset_at.and_then(|reset| failed_turns::limit_time_left(reset, policy.limit_grace, now));
    let wait = until_reset.max(now.remaining(exited, exit_error.backoff));
    wait.map_or_else(
        || {
            LifecycleStep::Start(
                RestartCounting::Free,
                format!("its wait after {} is over", exit_error.state),
            )
        },
        LifecycleStep::WaitFor,
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::agent::model::record::LifecycleRequest;

    fn running() -> Record {
        Record { phase: Phase::Running(Run::started_at(0)), ..Record::default() }
    }

    fn ended(cause: EndCause) -> Record {
        let ending = RunEnding {
            at: Moment::at(1),
            cause,
            summary: "ended".into(),
            run: Some(Run::started_at(0)),
            exit_error: None,
            keeps_failing_to_resume: false,
        };
        Record { phase: Phase::Ended(ending), ..Record::default() }
    }

    fn with_request(request_kind: RequestKind, record: Record) -> Record {
        Record {
            request: Some(LifecycleRequest { request_kind, reason: "asked".into(), at: Moment::at(0) }),
            ..record
        }
    }

    fn step_at(
        seconds: u64,
        record: &Record,
        presence: Presence,
        change: impl FnOnce(&mut PlanInput),
    ) -> LifecycleStep {
        let mut input = PlanInput {
            record,
            presence: &presence,
            restart: Some(RestartWhen::Always),
            definition_changed: false,
            paused: false,
            uptime_is_health: true,
            runs_steps: false,
            is_over_budget: false,
            awaits_mail: false,
            recovery: RecoveryPolicy::default(),
        };
        change(&mut input);
        next_step(&input, &RestartPolicy::default(), Moment::at(seconds))
    }

    fn every_record() -> Vec<Record> {
        let causes =
            [EndCause::Finished, EndCause::Failed, EndCause::Rebooted, EndCause::HandedOff, EndCause::Asked];
        let plain: Vec<Record> =
            causes.map(ended).into_iter().chain([Record::default(), running()]).collect();
        let kinds = [RequestKind::Spawn, RequestKind::Replace, RequestKind::Shutdown];
        plain
            .iter()
            .flat_map(|record| kinds.map(|kind| with_request(kind, record.clone())))
            .chain(plain.clone())
            .collect()
    }

    #[test]
    fn an_agent_that_awaits_mail_is_started_only_on_request() {
        for record in [Record::default(), ended(EndCause::Rebooted)] {
            let step = |record: &Record| step_at(900, record, Presence::Gone, |it| it.awaits_mail = true);
            assert!(step(&record) == LifecycleStep::Nothing);
            assert!(step(&with_request(RequestKind::Spawn, record)) != LifecycleStep::Nothing);
        }
    }

    #[test]
    fn a_pause_allows_only_recording_an_exit_and_a_stop_allows_no_start() {
        for record in every_record() {
            for presence in
                [Presence::Alive, Presence::Gone, Presence::WithoutSession, Presence::Unknown("".into())]
            {
                let paused = step_at(2, &record, presence.clone(), |s| s.paused = true);
                assert!(
                    matches!(paused, LifecycleStep::Nothing | LifecycleStep::RecordExit),
                    "{record:?} gave {paused:?}"
                );
                for intent in [Intent::Stopped, Intent::Down] {
                    let stopped = step_at(2, &Record { intent, ..record.clone() }, presence.clone(), |_| {});
                    assert!(!matches!(stopped, LifecycleStep::Start(..)), "{record:?} gave {stopped:?}");
                }
            }
        }
    }

    #[test]
    fn an_agent_whose_pane_is_unknown_is_not_treated_as_dead() {
        assert_eq!(step_at(2, &running(), Presence::Unknown("hung".into()), |_| {}), LifecycleStep::Nothing);
    }

    #[test]
    fn each_restart_setting_decides_which_endings_lead_to_a_start() {
        let starts = |restart| {
            [EndCause::Finished, EndCause::Failed, EndCause::Rebooted, EndCause::HandedOff].map(|cause| {
                matches!(
                    step_at(2, &ended(cause), Presence::Gone, |s| s.restart = Some(restart)),
                    LifecycleStep::Start(..)
                )
            })
        };
        assert_eq!(starts(RestartWhen::Always), [true, true, true, true]);
        assert_eq!(starts(RestartWhen::OnFailure), [false, true, true, true]);
        assert_eq!(starts(RestartWhen::Never), [false, false, false, true]);
    }

    #[test]
    fn only_a_whole_window_of_health_clears_the_count() {
        let mut record = running();
        record.restarts.count_one(&RestartPolicy::default(), Moment::at(0));
        assert_eq!(
            step_at(899, &record, Presence::Alive, |_| {}),
            LifecycleStep::WaitFor(Duration::from_secs(1))
        );
        assert_eq!(step_at(900, &record, Presence::Alive, |_| {}), LifecycleStep::ClearRestarts);
        assert_eq!(
            step_at(900, &record, Presence::Alive, |s| s.uptime_is_health = false),
            LifecycleStep::Nothing
        );
    }

    #[test]
    fn a_spawn_request_does_not_lift_a_hold_and_an_old_request_is_dropped() {
        let mut held = with_request(RequestKind::Spawn, ended(EndCause::Failed));
        held.restarts.hold(Moment::at(1));
        assert!(matches!(step_at(2, &held, Presence::Gone, |_| {}), LifecycleStep::WaitFor(_)));
        assert_eq!(
            step_at(7 * 3600, &with_request(RequestKind::Replace, running()), Presence::Alive, |_| {}),
            LifecycleStep::DropRequest
        );
    }
}
