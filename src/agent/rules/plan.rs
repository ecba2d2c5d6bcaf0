//! The next thing to do about one agent. Pure.

use std::time::Duration;

use super::watch::failed_turns;
use crate::agent::model::record::{Cause, Ending, Intent, Obstacle, Phase, Record, Run, Wish};
use crate::agent::model::restarts::{self, Restarts, Verdict};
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

pub struct Situation<'a> {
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
pub enum Step {
    Nothing,
    WaitFor(Duration),
    RecordExit,
    End(Cause, String),
    Start(Tally, String),
    Hold,
    ClearRestarts,
    DropRequest,
    Forget,
}

/// What a start does to the count of restarts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tally {
    Counts,
    Free,
    Clears,
}

pub fn next_step(situation: &Situation, policy: &RestartPolicy, now: Moment) -> Step {
    let record = situation.record;
    if record.request.as_ref().is_some_and(|request| now.since(request.at) > REQUEST_EXPIRY) {
        return Step::DropRequest;
    }
    match (&record.phase, situation.presence) {
        (Phase::Running(_), Presence::Gone) => Step::RecordExit,
        _ if situation.paused => Step::Nothing,
        (Phase::Running(run), _) => while_running(situation, run, policy, now),
        (Phase::New | Phase::Launching(_) | Phase::Ended(_), _) if situation.restart.is_none() => {
            Step::Forget
        }
        (Phase::New | Phase::Launching(_) | Phase::Ended(_), _) if record.intent != Intent::Run => {
            Step::Nothing
        }
        (Phase::New, _) => {
            let usual = if situation.is_worker {
                "it has a step to do"
            } else {
                "it is in the config and was not running"
            };
            let reason = record.request.as_ref().map_or(usual, |request| &request.reason);
            Step::Start(Tally::Free, reason.into())
        }
        (Phase::Launching(_), _) => Step::Start(Tally::Free, "an earlier launch was cut short".into()),
        (Phase::Ended(ending), _) => after_ending(situation, ending, policy, now),
    }
}

fn while_running(situation: &Situation, run: &Run, policy: &RestartPolicy, now: Moment) -> Step {
    let record = situation.record;
    if situation.restart.is_none() {
        let reason = if situation.is_worker { STEP_IS_OVER } else { "it was taken out of town.toml" };
        return Step::End(Cause::Asked, reason.into());
    }
    if record.intent != Intent::Run {
        return Step::End(Cause::Asked, "it was told to stop".into());
    }
    let Some(request) = &record.request else {
        return match situation.presence {
            Presence::WithoutSession => {
                Step::End(Cause::Failed, "its session was gone but its process lived on".into())
            }
            Presence::Alive if situation.uptime_is_health && record.restarts != Restarts::default() => {
                now.remaining(run.started, policy.window).map_or(Step::ClearRestarts, Step::WaitFor)
            }
            Presence::Alive | Presence::Gone | Presence::Unknown(_) => Step::Nothing,
        };
    };
    match (request.wish, situation.presence) {
        (Wish::Spawn, _) => Step::DropRequest,
        (Wish::Shutdown, _) => Step::End(Cause::Asked, request.reason.clone()),
        // Its successor could not be started now.
        (Wish::Replace, Presence::Unknown(_)) => Step::WaitFor(LOOK_AGAIN),
        (Wish::Replace, Presence::Alive | Presence::Gone | Presence::WithoutSession) => {
            let gap = restarts::handoff_gap(record.quick_handoffs.saturating_add(1));
            now.remaining(run.started, gap)
                .map_or(Step::End(Cause::HandedOff, request.reason.clone()), Step::WaitFor)
        }
    }
}

fn after_ending(situation: &Situation, ending: &Ending, policy: &RestartPolicy, now: Moment) -> Step {
    let record = situation.record;
    let spawn = record.request.as_ref().filter(|request| request.wish == Wish::Spawn);
    let is_turn_end = ending.run.as_ref().is_some_and(|run| run.is_headless) && situation.uptime_is_health;
    let comes_back = match (ending.cause, situation.restart) {
        // It is idle, and is started again when it has mail.
        (Cause::Finished, Some(RestartWhen::Always)) if is_turn_end => situation.definition_changed,
        (Cause::HandedOff | Cause::Asked, _) | (_, Some(RestartWhen::Always)) => true,
        (Cause::Failed | Cause::Rebooted, Some(RestartWhen::OnFailure)) => true,
        (Cause::Finished, Some(RestartWhen::OnFailure)) | (_, Some(RestartWhen::Never) | None) => false,
    };
    // The details after the colon are in the event just before this one.
    let fate = ending.summary.split(": ").next().unwrap_or_default();
    let reason = spawn.map_or_else(|| format!("its last run {fate}"), |request| request.reason.clone());
    match ending.cause {
        _ if !comes_back && spawn.is_none() => Step::Nothing,
        Cause::Asked | Cause::Rebooted => Step::Start(Tally::Free, reason),
        Cause::Finished if !comes_back => Step::Start(Tally::Free, reason),
        Cause::HandedOff => {
            let gap = restarts::handoff_gap(record.quick_handoffs);
            let braked = ending.run.as_ref().and_then(|run| now.remaining(run.started, gap));
            braked.map_or(Step::Start(Tally::Free, "it takes over from a handoff".into()), Step::WaitFor)
        }
        Cause::Failed | Cause::Finished if situation.definition_changed => {
            Step::Start(Tally::Clears, "its settings have changed since its last run".into())
        }
        Cause::Failed if ending.is_time_for_fresh_start(now) => {
            Step::Start(Tally::Free, "its conversation fails to resume, so a fresh start is tried".into())
        }
        Cause::Failed if let Some(obstacle) = &ending.obstacle => {
            after_obstacle(obstacle, ending.at, &situation.recovery, now)
        }
        Cause::Failed | Cause::Finished => match record.restarts.verdict(policy, ending.at, now) {
            Verdict::Restart => Step::Start(Tally::Counts, reason),
            Verdict::Wait(wait) => Step::WaitFor(wait),
            Verdict::Hold => Step::Hold,
        },
    }
}

fn after_obstacle(obstacle: &Obstacle, exited: Moment, policy: &RecoveryPolicy, now: Moment) -> Step {
    if obstacle.state == State::RateLimited && !policy.continue_after_limit {
        return Step::Nothing;
    }
    let until_reset =
        obstacle.reset_at.and_then(|reset| failed_turns::until_over(reset, policy.limit_grace, now));
    let wait = until_reset.max(now.remaining(exited, obstacle.backoff));
    wait.map_or_else(
        || Step::Start(Tally::Free, format!("its wait after {} is over", obstacle.state)),
        Step::WaitFor,
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::agent::model::record::Request;

    fn running() -> Record {
        Record { phase: Phase::Running(Run::started_at(0)), ..Record::default() }
    }

    fn ended(cause: Cause) -> Record {
        let ending = Ending {
            at: Moment::at(1),
            cause,
            summary: "ended".into(),
            run: Some(Run::started_at(0)),
            obstacle: None,
            keeps_failing_to_resume: false,
        };
        Record { phase: Phase::Ended(ending), ..Record::default() }
    }

    fn asking(wish: Wish, record: Record) -> Record {
        Record { request: Some(Request { wish, reason: "asked".into(), at: Moment::at(0) }), ..record }
    }

    fn step_at(
        seconds: u64,
        record: &Record,
        presence: Presence,
        change: impl FnOnce(&mut Situation),
    ) -> Step {
        let mut situation = Situation {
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
        let causes = [Cause::Finished, Cause::Failed, Cause::Rebooted, Cause::HandedOff, Cause::Asked];
        let plain: Vec<Record> =
            causes.map(ended).into_iter().chain([Record::default(), running()]).collect();
        let wishes = [Wish::Spawn, Wish::Replace, Wish::Shutdown];
        plain
            .iter()
            .flat_map(|record| wishes.map(|wish| asking(wish, record.clone())))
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
                assert!(matches!(paused, Step::Nothing | Step::RecordExit), "{record:?} gave {paused:?}");
                for intent in [Intent::Stopped, Intent::Down] {
                    let stopped = step_at(2, &Record { intent, ..record.clone() }, presence.clone(), |_| {});
                    assert!(!matches!(stopped, Step::Start(..)), "{record:?} gave {stopped:?}");
                }
            }
        }
    }

    #[test]
    fn unknown_is_not_dead() {
        assert_eq!(step_at(2, &running(), Presence::Unknown("hung".into()), |_| {}), Step::Nothing);
    }

    #[test]
    fn each_restart_setting_answers_each_ending() {
        let starts = |restart| {
            [Cause::Finished, Cause::Failed, Cause::Rebooted, Cause::HandedOff].map(|cause| {
                matches!(
                    step_at(2, &ended(cause), Presence::Gone, |s| s.restart = Some(restart)),
                    Step::Start(..)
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
        assert_eq!(step_at(899, &record, Presence::Alive, |_| {}), Step::WaitFor(Duration::from_secs(1)));
        assert_eq!(step_at(900, &record, Presence::Alive, |_| {}), Step::ClearRestarts);
        assert_eq!(step_at(900, &record, Presence::Alive, |s| s.uptime_is_health = false), Step::Nothing);
    }

    #[test]
    fn a_spawn_request_does_not_lift_a_hold_and_an_old_request_is_dropped() {
        let mut held = asking(Wish::Spawn, ended(Cause::Failed));
        held.restarts.hold(Moment::at(1));
        assert!(matches!(step_at(2, &held, Presence::Gone, |_| {}), Step::WaitFor(_)));
        assert_eq!(
            step_at(7 * 3600, &asking(Wish::Replace, running()), Presence::Alive, |_| {}),
            Step::DropRequest
        );
    }
}
