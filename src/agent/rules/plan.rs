//! The next thing to do about one agent. Pure.

use std::time::Duration;

use super::watch::failed_turns;
use crate::agent::model::record::{EndCause, ExitError, Intent, Phase, Record, RequestKind, Run, RunEnding};
use crate::agent::model::restarts::{self, RestartDecision, Restarts};
use crate::os::moment::Moment;
use crate::runtime::state::State;
use crate::town::config::{RecoveryPolicy, RestartPolicy, RestartWhen};

pub const STEP_IS_OVER: &str = "its step is over";
const REQUEST_EXPIRY: Duration = Duration::from_secs(6 * 3600);
const LOOK_AGAIN: Duration = Duration::from_secs(5);

/// What a look at a recorded run found.
#[derive(Clone, Debug, PartialEq)]
pub enum Presence {
    Alive,
    Gone,
    /// The process lives on, but its pane has been killed.
    WithoutSession,
    /// The process lives; tmux could not be asked about its pane, for this reason.
    Unknown(String),
}

pub struct PlanInput<'a> {
    pub record: &'a Record,
    pub presence: &'a Presence,
    /// `None` once the agent has been taken out of the config, or a worker's step is over.
    pub restart: Option<RestartWhen>,
    pub definition_changed: bool,
    pub paused: bool,
    /// False for the Deacon, whose health is its heartbeat and is Boot's to judge.
    pub uptime_is_health: bool,
    pub is_worker: bool,
    pub recovery: RecoveryPolicy,
}

#[derive(Clone, Debug, PartialEq)]
pub enum LifecycleStep {
    Nothing,
    WaitFor(Duration),
    RecordExit,
    End(EndCause, String),
    Start(RestartCounting, String),
    Hold,
    ClearRestarts,
    DropRequest,
    Forget,
}

/// What a start does to the count of restarts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RestartCounting {
    Counts,
    Free,
    Clears,
}

pub fn next_step(situation: &PlanInput, policy: &RestartPolicy, now: Moment) -> LifecycleStep {
    let record = situation.record;
    if record.request.as_ref().is_some_and(|request| now.since(request.at) > REQUEST_EXPIRY) {
        return LifecycleStep::DropRequest;
    }
    match (&record.phase, situation.presence) {
        (Phase::Running(_), Presence::Gone) => LifecycleStep::RecordExit,
        _ if situation.paused => LifecycleStep::Nothing,
        (Phase::Running(run), _) => while_running(situation, run, policy, now),
        (Phase::New | Phase::Launching(_) | Phase::Ended(_), _) if situation.restart.is_none() => {
            LifecycleStep::Forget
        }
        (Phase::New | Phase::Launching(_) | Phase::Ended(_), _) if record.intent != Intent::Run => {
            LifecycleStep::Nothing
        }
        (Phase::New, _) => {
            let usual = if situation.is_worker {
                "it has a step to do"
            } else {
                "it is in the config and was not running"
            };
            let reason = record.request.as_ref().map_or(usual, |request| &request.reason);
            LifecycleStep::Start(RestartCounting::Free, reason.into())
        }
        (Phase::Launching(_), _) => {
            LifecycleStep::Start(RestartCounting::Free, "an earlier launch was cut short".into())
        }
        (Phase::Ended(ending), _) => after_ending(situation, ending, policy, now),
    }
}

fn while_running(situation: &PlanInput, run: &Run, policy: &RestartPolicy, now: Moment) -> LifecycleStep {
    let record = situation.record;
    if situation.restart.is_none() {
        let reason = if situation.is_worker { STEP_IS_OVER } else { "it was taken out of town.toml" };
        return LifecycleStep::End(EndCause::Asked, reason.into());
    }
    if record.intent != Intent::Run {
        return LifecycleStep::End(EndCause::Asked, "it was told to stop".into());
    }
    let Some(request) = &record.request else {
        return match situation.presence {
            Presence::WithoutSession => {
                LifecycleStep::End(EndCause::Failed, "its session was gone but its process lived on".into())
            }
            Presence::Alive if situation.uptime_is_health && record.restarts != Restarts::default() => now
                .remaining(run.started, policy.window)
                .map_or(LifecycleStep::ClearRestarts, LifecycleStep::WaitFor),
            Presence::Alive | Presence::Gone | Presence::Unknown(_) => LifecycleStep::Nothing,
        };
    };
    match (request.request_kind, situation.presence) {
        (RequestKind::Spawn, _) => LifecycleStep::DropRequest,
        (RequestKind::Shutdown, _) => LifecycleStep::End(EndCause::Asked, request.reason.clone()),
        // Its successor could not be started now.
        (RequestKind::Replace, Presence::Unknown(_)) => LifecycleStep::WaitFor(LOOK_AGAIN),
        (RequestKind::Replace, Presence::Alive | Presence::Gone | Presence::WithoutSession) => {
            let gap = restarts::handoff_gap(record.quick_handoffs.saturating_add(1));
            now.remaining(run.started, gap).map_or(
                LifecycleStep::End(EndCause::HandedOff, request.reason.clone()),
                LifecycleStep::WaitFor,
            )
        }
    }
}

fn after_ending(
    situation: &PlanInput,
    ending: &RunEnding,
    policy: &RestartPolicy,
    now: Moment,
) -> LifecycleStep {
    let record = situation.record;
    let spawn = record.request.as_ref().filter(|request| request.request_kind == RequestKind::Spawn);
    let is_turn_end = ending.run.as_ref().is_some_and(|run| run.is_headless) && situation.uptime_is_health;
    let comes_back = match (ending.cause, situation.restart) {
        // It is idle, and is started again when it has mail.
        (EndCause::Finished, Some(RestartWhen::Always)) if is_turn_end => situation.definition_changed,
        (EndCause::HandedOff | EndCause::Asked, _) | (_, Some(RestartWhen::Always)) => true,
        (EndCause::Failed | EndCause::Rebooted, Some(RestartWhen::OnFailure)) => true,
        (EndCause::Finished, Some(RestartWhen::OnFailure)) | (_, Some(RestartWhen::Never) | None) => false,
    };
    // The details after the colon are in the event just before this one.
    let fate = ending.summary.split(": ").next().unwrap_or_default();
    let reason = spawn.map_or_else(|| format!("its last run {fate}"), |request| request.reason.clone());
    match ending.cause {
        _ if !comes_back && spawn.is_none() => LifecycleStep::Nothing,
        EndCause::Asked | EndCause::Rebooted => LifecycleStep::Start(RestartCounting::Free, reason),
        EndCause::Finished if !comes_back => LifecycleStep::Start(RestartCounting::Free, reason),
        EndCause::HandedOff => {
            let gap = restarts::handoff_gap(record.quick_handoffs);
            let braked = ending.run.as_ref().and_then(|run| now.remaining(run.started, gap));
            braked.map_or(
                LifecycleStep::Start(RestartCounting::Free, "it takes over from a handoff".into()),
                LifecycleStep::WaitFor,
            )
        }
        EndCause::Failed | EndCause::Finished if situation.definition_changed => LifecycleStep::Start(
            RestartCounting::Clears,
            "its settings have changed since its last run".into(),
        ),
        EndCause::Failed if ending.is_time_for_fresh_start(now) => LifecycleStep::Start(
            RestartCounting::Free,
            "its conversation fails to resume, so a fresh start is tried".into(),
        ),
        EndCause::Failed if let Some(exit_error) = &ending.exit_error => {
            after_exit_error(exit_error, ending.at, &situation.recovery, now)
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
        exit_error.reset_at.and_then(|reset| failed_turns::until_over(reset, policy.limit_grace, now));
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

    fn asking(request_kind: RequestKind, record: Record) -> Record {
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
        let mut situation = PlanInput {
            record,
            presence: &presence,
            restart: Some(RestartWhen::Always),
            definition_changed: false,
            paused: false,
            uptime_is_health: true,
            is_worker: false,
            recovery: RecoveryPolicy::default(),
        };
        change(&mut situation);
        next_step(&situation, &RestartPolicy::default(), Moment::at(seconds))
    }

    fn every_record() -> Vec<Record> {
        let causes =
            [EndCause::Finished, EndCause::Failed, EndCause::Rebooted, EndCause::HandedOff, EndCause::Asked];
        let plain: Vec<Record> =
            causes.map(ended).into_iter().chain([Record::default(), running()]).collect();
        let wishes = [RequestKind::Spawn, RequestKind::Replace, RequestKind::Shutdown];
        plain
            .iter()
            .flat_map(|record| wishes.map(|request_kind| asking(request_kind, record.clone())))
            .chain(plain.clone())
            .collect()
    }

    #[test]
    fn a_pause_allows_nothing_but_taking_note_and_a_stop_allows_no_start() {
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
    fn unknown_is_not_dead() {
        assert_eq!(step_at(2, &running(), Presence::Unknown("hung".into()), |_| {}), LifecycleStep::Nothing);
    }

    #[test]
    fn each_restart_setting_answers_each_ending() {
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
        let mut held = asking(RequestKind::Spawn, ended(EndCause::Failed));
        held.restarts.hold(Moment::at(1));
        assert!(matches!(step_at(2, &held, Presence::Gone, |_| {}), LifecycleStep::WaitFor(_)));
        assert_eq!(
            step_at(7 * 3600, &asking(RequestKind::Replace, running()), Presence::Alive, |_| {}),
            LifecycleStep::DropRequest
        );
    }
}
