//! Tracking a series of failed turns, and deciding when to retry. This module does no I/O.
//!
//! A *notice* is the error message or usage-limit banner that a failed turn leaves on the screen.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use super::input::{Keyboard, WatchInput, WatchPolicy};
use super::response::{WatchAction, WatchConcern};
use crate::agent::model::restarts::doubled;
use crate::os::moment::Moment;
use crate::runtime::screen::reset::{LimitReset, ResetForm};
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::town::config::RecoveryPolicy;

const LONGEST_BACKOFF: Duration = Duration::from_secs(30 * 60);
/// A wait that is longer than any session limit. It is reported, because a person may want to do something about it.
const LONG_WAIT: Duration = Duration::from_secs(6 * 3600);
const LIMIT_TRIES_BEFORE_ALERT: u32 = 5;
/// How long a compaction may take to show. An error that is seen sooner may be the one from before the compaction.
pub const COMPACTION_SHOWS_WITHIN: Duration = Duration::from_secs(10);

/// A series of turns that ended in errors, with no successful turn between them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FailedTurns {
    /// The kind of the latest error.
    pub kind: State,
    /// How many times `gt` has retried since the last successful turn, after errors of any kind.
    pub tries: u32,
    /// When the current notice first appeared.
    since: Moment,
    /// When the usage limit ends, if the notice says so.
    pub reset: Option<LimitReset>,
    /// Whether the limit may have ended already. A notice that was there before the first check may show a time of day
    /// that has passed.
    may_be_over: bool,
    /// The value of `WatchInput::turn` when the notice appeared.
    turn: String,
    /// The agent's count of steps when the notice appeared. A higher count shows that the agent works again.
    #[serde(rename = "tools_done")]
    steps: u64,
    /// The message of the error, if a retry cannot fix it.
    #[serde(default)]
    pub permanent_error: Option<String>,
    /// Whether a new turn has begun since the notice.
    is_answered: bool,
    /// Whether `gt` has had the conversation compacted, and has yet to tell the agent to continue.
    #[serde(rename = "owes_word")]
    needs_continue: bool,
    /// Whether the conversation has been compacted during this series.
    was_compacted: bool,
    /// The value of `WatchInput::newest_nudge` when the notice appeared.
    #[serde(default)]
    newest_nudge: Option<i64>,
}

/// What to do now about a series of failed turns.
pub enum RetryDecision {
    Nothing,
    Wait(Duration),
    Act(WatchAction),
}

/// Returns the wait before the next retry of a usage limit, after `tries` earlier retries.
pub fn limit_backoff(policy: &RecoveryPolicy, tries: u32) -> Duration {
    doubled(policy.limit_backoff, tries)
        .min(LONGEST_BACKOFF.max(policy.limit_backoff))
        .max(policy.limit_grace)
}

/// Returns the wait before the next retry of an API error, after `tries` earlier retries.
pub fn error_backoff(policy: &RecoveryPolicy, tries: u32) -> Duration {
    doubled(policy.error_backoff, tries).min(LONGEST_BACKOFF.max(policy.error_backoff))
}

/// Returns the time left until `grace` after the limit's `reset`, or `None` if that has passed. The grace period gives
/// the CLI a chance to continue by itself.
pub fn limit_time_left(reset: DateTime<Utc>, grace: Duration, now: Moment) -> Option<Duration> {
    (reset + grace - now.wall).to_std().ok().filter(|left| !left.is_zero())
}

/// Updates the series with one observation. Returns `None` if there is no series, or it has ended.
pub fn update(
    failures: Option<FailedTurns>,
    input: &WatchInput,
    is_first_check: bool,
    now: Moment,
) -> Option<FailedTurns> {
    // A failed login is worth reporting at once. Any other error is left to the CLI while it is retrying.
    if input.state.is_error() && (input.detail != Detail::Retrying || input.state == State::AuthError) {
        return Some(with_notice(failures, input, is_first_check, now));
    }
    let mut failures = failures?;
    let has_new_turn = failures.is_answered || failures.turn != input.turn;
    match input.state {
        // A compaction is a step too, but the agent has yet to be told to continue.
        _ if input.steps > failures.steps && !failures.needs_continue && input.permanent_error.is_none() => {
            return None;
        }
        State::Idle if failures.needs_continue => {}
        // The notice has gone, but that does not prove that the agent has continued.
        State::Idle if failures.kind == State::RateLimited && !has_new_turn => {}
        State::Idle => return None,
        _ => failures.is_answered |= input.is_busy,
    }
    Some(failures)
}

/// Updates or begins the series for an observation that shows a notice.
fn with_notice(
    earlier: Option<FailedTurns>,
    input: &WatchInput,
    is_first_check: bool,
    now: Moment,
) -> FailedTurns {
    let mut reset = input.reset.clone().filter(|_| input.state == State::RateLimited);
    let earlier_reset = earlier.as_ref().and_then(|earlier| earlier.reset.as_ref());
    // A time of day that is read again after it has passed still means today, not tomorrow.
    if let (Some(new), Some(old)) = (&mut reset, earlier_reset)
        && new.form == ResetForm::Clock
        && new.at - old.at == TimeDelta::days(1)
    {
        new.at = old.at;
    }
    let is_same_time =
        |new: &LimitReset| earlier_reset.is_some_and(|old| old.at == new.at || old.shown == new.shown);
    let is_same_notice = reset.as_ref().is_none_or(is_same_time);
    match earlier {
        Some(earlier)
            if is_same_notice
                && earlier.kind == input.state
                && earlier.permanent_error.is_some() == input.permanent_error.is_some()
                && !earlier.is_answered
                && earlier.turn == input.turn =>
        {
            earlier
        }
        earlier => FailedTurns {
            kind: input.state,
            tries: earlier.as_ref().map_or(0, |earlier| earlier.tries),
            // The error may be the one from before the compaction, which is still on the screen.
            needs_continue: earlier
                .as_ref()
                .is_some_and(|earlier| earlier.needs_continue && earlier.kind == input.state),
            was_compacted: earlier.is_some_and(|earlier| earlier.was_compacted),
            since: now,
            may_be_over: is_first_check
                && reset
                    .as_ref()
                    .is_some_and(|it| it.form == ResetForm::Clock && it.at > now.wall + LONG_WAIT),
            reset,
            turn: input.turn.clone(),
            steps: input.steps,
            permanent_error: input.permanent_error.clone(),
            is_answered: false,
            newest_nudge: input.newest_nudge,
        },
    }
}

impl FailedTurns {
    /// Carries the series over to a new run. The restart has already told the agent to continue.
    pub fn after_restart(self) -> FailedTurns {
        FailedTurns { steps: 0, is_answered: true, needs_continue: false, ..self }
    }

    /// Records that `action` has been tried.
    pub fn note_try(&mut self, action: &WatchAction) {
        self.tries = self.tries.saturating_add(1);
        self.is_answered = true;
        self.needs_continue = *action == WatchAction::Compact;
        self.was_compacted |= self.needs_continue;
    }

    /// Whether a nudge has been sent in reply to the notice, and its sender could not type it. The sender may have fixed
    /// the cause, unless that is a limit which only time ends.
    fn has_untyped_reply(&self, input: &WatchInput) -> bool {
        let is_waited_out = self.kind == State::RateLimited && self.permanent_error.is_none();
        input.newest_nudge > self.newest_nudge && input.state == self.kind && !is_waited_out
    }

    /// Decides whether to retry now, to wait, or to do nothing.
    pub fn next(&self, input: &WatchInput, policy: &WatchPolicy, now: Moment) -> RetryDecision {
        let after =
            |wait: Option<Duration>, action| wait.map_or(RetryDecision::Act(action), RetryDecision::Wait);
        let recovery = &policy.recovery;
        let tell_to_continue = WatchAction::Continue(self.kind);
        match self.kind {
            _ if input.is_busy || !(input.state == self.kind || input.state == State::Idle) => {
                RetryDecision::Nothing
            }
            _ if self.has_untyped_reply(input) && input.keyboard == Keyboard::Free => {
                RetryDecision::Act(WatchAction::Deliver)
            }
            // Somebody may fix the cause without telling the agent, as by buying credit.
            _ if self.permanent_error.is_some() => {
                after(now.remaining(self.since, policy.hold), tell_to_continue)
            }
            State::ContextFull if self.needs_continue && input.state == State::Idle => {
                RetryDecision::Act(tell_to_continue)
            }
            State::ContextFull if !self.was_compacted && policy.can_compact => {
                RetryDecision::Act(WatchAction::Compact)
            }
            State::ContextFull if !policy.may_hand_off => RetryDecision::Nothing,
            State::ContextFull => {
                after(now.remaining(self.since, COMPACTION_SHOWS_WITHIN), WatchAction::HandOff)
            }
            State::RateLimited if !recovery.continue_after_limit || input.detail == Detail::Cancelled => {
                RetryDecision::Nothing
            }
            State::RateLimited => after(self.limit_wait(input, recovery, now), tell_to_continue),
            State::AuthError => after(now.remaining(self.since, policy.hold), tell_to_continue),
            _ if self.tries >= recovery.error_tries => RetryDecision::Nothing,
            _ => after(now.remaining(self.since, error_backoff(recovery, self.tries)), tell_to_continue),
        }
    }

    /// Returns how much longer to wait for a usage limit, or `None` if it is time to retry.
    fn limit_wait(&self, input: &WatchInput, policy: &RecoveryPolicy, now: Moment) -> Option<Duration> {
        let grace = policy.limit_grace * if input.detail == Detail::AboutToContinue { 3 } else { 1 };
        let backoff = now.remaining(self.since, limit_backoff(policy, self.tries));
        match self.usable_reset() {
            Some(at) if self.tries == 0 => limit_time_left(at, grace, now),
            // The previous reset time proved wrong, so the back-off applies as well.
            Some(at) => limit_time_left(at, grace, now).max(backoff),
            None => backoff,
        }
    }

    fn usable_reset(&self) -> Option<DateTime<Utc>> {
        Some(self.reset.as_ref().filter(|_| !self.may_be_over)?.at)
    }

    /// Returns the problem to report about this series, if there is one.
    pub fn concern(&self, input: &WatchInput, policy: &WatchPolicy) -> Option<WatchConcern> {
        if let Some(error) = self.permanent_error.clone().filter(|_| self.kind != State::AuthError) {
            return Some(WatchConcern::PermanentError(error));
        }
        match (self.kind, self.usable_reset()) {
            (State::RateLimited, _) if input.detail == Detail::Cancelled => Some(WatchConcern::WaitCancelled),
            (State::RateLimited, _) if !policy.recovery.continue_after_limit => {
                Some(WatchConcern::LimitNotWaited)
            }
            (State::RateLimited, Some(at)) if at > self.since.wall + LONG_WAIT => {
                Some(WatchConcern::LongLimit(at))
            }
            (State::RateLimited, _) => {
                (self.tries >= LIMIT_TRIES_BEFORE_ALERT).then_some(WatchConcern::EndlessLimit)
            }
            (State::ApiError, _) if self.tries >= policy.recovery.error_tries && !self.is_answered => {
                Some(WatchConcern::ApiErrors)
            }
            (State::ContextFull, _) if !policy.may_hand_off && input.state == State::ContextFull => {
                (self.was_compacted || !policy.can_compact).then_some(WatchConcern::ContextFull)
            }
            _ => None,
        }
    }
}
