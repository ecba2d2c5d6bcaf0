//! Combining a running CLI's status file, hooks and screen into one state. This module does no I/O.

use std::time::Duration;

use crate::agent::model::activity::{Activity, Turn};
use crate::os::moment::Moment;
use crate::runtime::screen::ScreenReading;
use crate::runtime::state::State;

/// How long the screen may take to show what a hook has already reported.
const SCREEN_LAGS_BY: Duration = Duration::from_secs(2);

/// An agent CLI's state, with the evidence that decided it.
#[derive(Clone, Debug, PartialEq)]
pub struct StateVerdict {
    pub state: State,
    /// The source of the evidence: `process`, `status`, `hooks` or `screen`.
    pub source: &'static str,
    /// The name of the rule that matched. `None` if the screen is not recognised.
    pub rule: Option<String>,
}

/// Decides a CLI's state. `reported` is the state in its status file. `screen` is `None` for a headless run, which is
/// alive only while it works.
pub fn judge(
    screen: Option<&ScreenReading>,
    reported: Option<State>,
    activity: &Activity,
    now: Moment,
) -> StateVerdict {
    let verdict_from = |source, state, rule: &str| StateVerdict { state, source, rule: Some(rule.into()) };
    let Some(screen) = screen else { return verdict_from("process", State::Working, "headless") };
    let is_hook_recent = activity.last_hook.is_some_and(|hook| now.since(hook) < SCREEN_LAGS_BY);
    match (screen.state, reported, activity.turn) {
        // The screen wins here, because it shows which question is being asked, and whether that is about a limit.
        (State::Approval | State::Dialog | State::RateLimited | State::Exited, _, _) => None,
        (_, Some(asking @ (State::Approval | State::Dialog)), _) => {
            Some(verdict_from("status", asking, "waiting"))
        }
        (State::Idle | State::Draft | State::Unknown, Some(State::Working), _) => {
            Some(verdict_from("status", State::Working, "busy"))
        }
        (State::Unknown, None, Turn::Asking) => Some(verdict_from("hooks", State::Approval, "asking")),
        (State::Unknown, None, Turn::Open) => Some(verdict_from("hooks", State::Working, "turn-open")),
        (State::Idle, _, Turn::Open | Turn::Asking) if is_hook_recent => {
            Some(verdict_from("hooks", State::Working, "turn-open"))
        }
        // No other source can make the agent idle, because only the screen shows that the input box is empty.
        _ => None,
    }
    .unwrap_or_else(|| StateVerdict { state: screen.state, source: "screen", rule: screen.rule.clone() })
}

#[cfg(test)]
mod tests {
    use super::State::*;
    use super::*;

    #[test]
    fn the_best_evidence_wins_but_only_the_screen_can_say_idle() {
        let cases = [
            (Idle, None, Turn::Over, 0, Idle),
            (Idle, Some(Working), Turn::Over, 9, Working),
            (Idle, Some(Approval), Turn::Over, 9, Approval),
            (Idle, None, Turn::Open, 1, Working),
            (Idle, None, Turn::Open, 9, Idle),
            (Working, Some(Dialog), Turn::Open, 9, Dialog),
            (RateLimited, Some(Dialog), Turn::Over, 9, RateLimited),
            (RateLimited, Some(Idle), Turn::Over, 9, RateLimited),
            (ApiError, Some(Working), Turn::Open, 9, ApiError),
            (Draft, Some(Idle), Turn::Over, 9, Draft),
            (Unknown, Some(Idle), Turn::Open, 9, Unknown),
            (Unknown, None, Turn::Over, 9, Unknown),
            (Unknown, None, Turn::Asking, 9, Approval),
            (Exited, Some(Working), Turn::Open, 0, Exited),
        ];
        for (state, reported, turn, hook_age, expected) in cases {
            let activity = Activity { turn, last_hook: Some(Moment::at(0)), ..Activity::default() };
            let verdict = judge(
                Some(&ScreenReading { state, ..ScreenReading::default() }),
                reported,
                &activity,
                Moment::at(hook_age),
            );
            assert_eq!(verdict.state, expected, "{state} {reported:?} {turn:?} {hook_age}");
        }
    }
}
