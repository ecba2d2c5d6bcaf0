//! Combining everything that is known of a running CLI into one state. This module does no I/O.
//!
//! What the CLI reports outranks how it draws. The screen decides which question is open, whether the input box is
//! empty, and whatever no report shows.

use std::time::Duration;

use crate::agent::model::turns::{ReportSource, Turn, TurnRecord};
use crate::os::moment::Moment;
use crate::runtime::screen::rules::Detail;
use crate::runtime::screen::{Input, ScreenReading};
use crate::runtime::state::State;
use crate::runtime::turns::failures::Failure;

/// How long the screen may take to show what the CLI has already reported.
pub const SCREEN_LAGS_BY: Duration = Duration::from_secs(2);

/// An agent CLI's state, with the evidence that decided it.
#[derive(Clone, Debug, PartialEq)]
pub struct StateVerdict {
    pub state: State,
    pub detail: Detail,
    /// The source of the evidence: `process`, `status`, `hooks`, `transcript`, `stream` or `screen`.
    pub source: &'static str,
    /// The name of the rule that matched. `None` if the screen is not recognised.
    pub rule: Option<String>,
}

/// What has become of the CLI's own process, which may run below a wrapper script.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum CliProcess {
    #[default]
    Running,
    /// The process has been stopped, or has given up its terminal after Ctrl-Z.
    Suspended,
    Gone,
}

/// Everything that a verdict rests on.
pub struct StateEvidence<'a> {
    pub process: CliProcess,
    /// What the screen shows. `None` for a headless run, which is alive only while it works.
    pub screen: Option<&'a ScreenReading>,
    /// The state in the CLI's status file.
    pub status: Option<State>,
    pub turns: &'a TurnRecord,
    /// The error that the last turn failed with.
    pub failure: Option<&'a Failure>,
    /// The error that the CLI has reported that it is retrying.
    pub retried: Option<&'a Failure>,
    /// Whether the screen looks the same during a retry as during any other work.
    pub hides_retries: bool,
    /// Whether the end of an open turn is sure to be reported.
    pub ends_are_reported: bool,
    /// Whether a subagent is at work whose end is sure to be reported.
    pub has_running_subagent: bool,
    /// Whether a hook is sure to report a turn that fails.
    pub failures_are_reported: bool,
}

impl StateVerdict {
    pub fn new(state: State, source: &'static str, rule: &str) -> StateVerdict {
        StateVerdict { state, detail: Detail::None, source, rule: Some(rule.into()) }
    }
}

/// Decides a CLI's state.
pub fn judge(evidence: &StateEvidence, now: Moment) -> StateVerdict {
    match (evidence.process, evidence.screen) {
        (CliProcess::Gone, _) => StateVerdict::new(State::Exited, "process", "cli-gone"),
        (CliProcess::Suspended, _) => StateVerdict::new(State::Unknown, "process", "suspended"),
        (CliProcess::Running, None) => {
            retrying(evidence).unwrap_or_else(|| StateVerdict::new(State::Working, "process", "headless"))
        }
        (CliProcess::Running, Some(screen)) => {
            by_reports(evidence, screen, now).unwrap_or_else(|| StateVerdict {
                state: screen.state,
                detail: screen.detail,
                source: "screen",
                rule: screen.rule.clone(),
            })
        }
    }
}

/// Returns the verdict that follows from the CLI's reports, or `None` if the screen decides. No report can make an
/// agent idle unless the screen shows an empty input box.
fn by_reports(evidence: &StateEvidence, screen: &ScreenReading, now: Moment) -> Option<StateVerdict> {
    let turns = evidence.turns;
    let reported = |state, rule| Some(StateVerdict::new(state, source_of(turns), rule));
    // An error's menu, a wait for a limit and a retry all show more than a report of the error does.
    let is_live_error =
        screen.state.is_error() && (screen.input == Input::Absent || screen.detail != Detail::None);
    let is_fresh = turns.changed.is_some_and(|report| now.wall_since(report.at) < SCREEN_LAGS_BY);
    match (screen.state, evidence.status) {
        (State::Approval | State::Dialog | State::Exited, _) => None,
        (State::RateLimited, Some(State::Dialog)) => None,
        (_, Some(asking @ (State::Approval | State::Dialog))) => {
            Some(StateVerdict::new(asking, "status", "waiting"))
        }
        _ if is_live_error => None,
        (State::Working, _) if evidence.hides_retries => retrying(evidence),
        (State::Working, _) => None,
        (State::Unknown, _) if turns.retried_error().is_some() => retrying(evidence),
        (state, Some(State::Working)) if !state.is_error() || turns.turn != Turn::Over => {
            Some(StateVerdict::new(State::Working, "status", "busy"))
        }
        (State::Draft, _) if turns.turn == Turn::Over => None,
        (State::Idle, None) if evidence.has_running_subagent && evidence.failure.is_none() => {
            Some(StateVerdict::new(State::Working, "transcript", "subagent-open"))
        }
        // The notice is about something other than the last turn, such as a command that a person has typed.
        (State::ApiError, _)
            if evidence.failures_are_reported
                && screen.input == Input::Empty
                && turns.has_ended_without_error() =>
        {
            reported(State::Idle, "turn-over")
        }
        (state, _) if turns.turn == Turn::Over => {
            // The screen's wording may be recognised where the error's code is not.
            let is_news = |it: &&Failure| !state.is_error() || it.state != State::ApiError || it.is_permanent;
            reported(evidence.failure.filter(is_news)?.state, "turn-failed")
        }
        (State::Unknown, None) if turns.turn == Turn::Asking => reported(State::Approval, "asking"),
        (State::Unknown, None) => reported(State::Working, "turn-open"),
        (State::Idle | State::Draft, None) if evidence.ends_are_reported => {
            reported(State::Working, "turn-open")
        }
        (State::Idle, _) if is_fresh => reported(State::Working, "turn-open"),
        _ => None,
    }
}

fn retrying(evidence: &StateEvidence) -> Option<StateVerdict> {
    let source = if evidence.screen.is_some() { "transcript" } else { "stream" };
    Some(StateVerdict {
        detail: Detail::Retrying,
        ..StateVerdict::new(evidence.retried?.state, source, "retrying")
    })
}

fn source_of(turns: &TurnRecord) -> &'static str {
    match turns.changed.map(|report| report.source) {
        Some(ReportSource::Transcript) => "transcript",
        Some(ReportSource::Stream) => "stream",
        Some(ReportSource::Hooks | ReportSource::Inferred) | None => "hooks",
    }
}

#[cfg(test)]
mod tests {
    use super::State::*;
    use super::*;
    use crate::agent::model::turns::Report;
    use crate::runtime::turns::event::TurnEvent;

    /// The evidence of one case. `age` is the number of seconds since the last report.
    #[derive(Clone, Copy, Debug, Default)]
    struct VerdictCase {
        status: Option<State>,
        turn: Turn,
        age: u64,
        failed: Option<State>,
        retried: Option<State>,
        hides_retries: bool,
        detail: Detail,
        ends_are_reported: bool,
        has_running_subagent: bool,
        has_failure_hook: bool,
        process: CliProcess,
    }

    fn verdict(shown: State, case: VerdictCase) -> State {
        let mut turns = TurnRecord::default();
        let end = if case.failed.is_some() {
            TurnEvent::Failed(Default::default())
        } else {
            TurnEvent::Done("Bye".into())
        };
        turns.note(end, Report { source: ReportSource::Hooks, at: Moment::at(0).wall });
        turns.turn = case.turn;
        let input =
            if matches!(shown, Unknown | Approval | Dialog | Exited) { Input::Absent } else { Input::Empty };
        let screen = ScreenReading { state: shown, detail: case.detail, input, ..ScreenReading::default() };
        let [failure, retried] = [case.failed, case.retried]
            .map(|state| Some(Failure { state: state?, message: String::new(), is_permanent: false }));
        let evidence = StateEvidence {
            process: case.process,
            screen: Some(&screen),
            status: case.status,
            turns: &turns,
            failure: failure.as_ref(),
            retried: retried.as_ref(),
            hides_retries: case.hides_retries,
            ends_are_reported: case.ends_are_reported,
            has_running_subagent: case.has_running_subagent,
            failures_are_reported: case.has_failure_hook,
        };
        judge(&evidence, Moment::at(case.age)).state
    }

    #[test]
    fn reports_outrank_the_screen_but_only_the_screen_can_say_idle() {
        let over = VerdictCase { age: 9, ..VerdictCase::default() };
        let open = VerdictCase { turn: Turn::Open, ..over };
        let status = |state, case| VerdictCase { status: Some(state), ..case };
        let cases = [
            (Idle, over, Idle),
            (Idle, status(Working, over), Working),
            (Idle, status(Approval, over), Approval),
            (Idle, VerdictCase { age: 1, ..open }, Working),
            (Idle, open, Idle),
            (Idle, VerdictCase { ends_are_reported: true, ..open }, Working),
            (Idle, VerdictCase { has_running_subagent: true, ..over }, Working),
            (Working, status(Dialog, open), Dialog),
            (Working, VerdictCase { retried: Some(RateLimited), ..open }, Working),
            (Working, VerdictCase { retried: Some(RateLimited), hides_retries: true, ..open }, RateLimited),
            (Working, VerdictCase { hides_retries: true, ..open }, Working),
            (RateLimited, status(Dialog, over), RateLimited),
            (RateLimited, status(Idle, over), RateLimited),
            (RateLimited, status(Working, over), RateLimited),
            (ApiError, VerdictCase { detail: Detail::Retrying, ..status(Working, open) }, ApiError),
            (ApiError, status(Working, open), Working),
            (ApiError, over, ApiError),
            (ApiError, VerdictCase { has_failure_hook: true, ..over }, Idle),
            (Draft, status(Idle, over), Draft),
            (Unknown, status(Idle, open), Unknown),
            (Unknown, over, Unknown),
            (Unknown, VerdictCase { turn: Turn::Asking, ..over }, Approval),
            (Exited, status(Working, open), Exited),
            (Idle, VerdictCase { process: CliProcess::Gone, ..over }, Exited),
            (Working, VerdictCase { process: CliProcess::Suspended, ..open }, Unknown),
        ];
        for (shown, case, expected) in cases {
            assert_eq!(verdict(shown, case), expected, "{shown} {case:?}");
        }
    }

    #[test]
    fn a_failed_turn_is_never_idle() {
        let failed = |state| VerdictCase {
            age: 9,
            failed: Some(state),
            has_failure_hook: true,
            ..VerdictCase::default()
        };
        for status in [None, Some(Idle)] {
            for shown in [Idle, Unknown, ApiError] {
                assert_eq!(verdict(shown, VerdictCase { status, ..failed(AuthError) }), AuthError, "{shown}");
            }
        }
        assert_eq!(verdict(RateLimited, failed(ApiError)), RateLimited);
        assert_eq!(verdict(Draft, failed(ApiError)), Draft);
        assert_eq!(verdict(Dialog, failed(ApiError)), Dialog);
    }
}
