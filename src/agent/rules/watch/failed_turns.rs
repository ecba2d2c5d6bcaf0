//! A spell of failed turns, and when to try again. Pure.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use super::input::{WatchInput, WatchPolicy};
use super::response::{WatchAction, WatchConcern};
use crate::agent::model::restarts::doubled;
use crate::os::moment::Moment;
use crate::runtime::screen::reset::{LimitReset, ResetForm};
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::town::config::RecoveryPolicy;

const LONGEST_BACKOFF: Duration = Duration::from_secs(30 * 60);
/// Longer than any session limit. A person may want to do something about such a wait.
const LONG_WAIT: Duration = Duration::from_secs(6 * 3600);
const LIMIT_TRIES_BEFORE_ALERT: u32 = 5;
/// An error that shows sooner after a compaction may be the one from before it.
pub const COMPACTION_SHOWS_WITHIN: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FailedTurns {
    pub kind: State,
    /// How often we have told it to go on, after errors of any kind, with no good turn since.
    pub tries: u32,
    /// When the present notice first appeared.
    since: Moment,
    pub reset: Option<LimitReset>,
    /// Its notice was there before we looked, so a time of day may be one that has passed.
    may_be_over: bool,
    turn: String,
    tools_done: u64,
    /// A new turn has begun since the notice.
    is_answered: bool,
    /// We have had it compact, and owe it the word to go on.
    owes_word: bool,
    was_compacted: bool,
}

pub enum RetryDecision {
    Nothing,
    Wait(Duration),
    Act(WatchAction),
}

pub fn limit_backoff(policy: &RecoveryPolicy, tries: u32) -> Duration {
    doubled(policy.limit_backoff, tries)
        .min(LONGEST_BACKOFF.max(policy.limit_backoff))
        .max(policy.limit_grace)
}

pub fn error_backoff(policy: &RecoveryPolicy, tries: u32) -> Duration {
    doubled(policy.error_backoff, tries).min(LONGEST_BACKOFF.max(policy.error_backoff))
}

/// How long it is until the CLI has had its own chance after a limit has ended.
pub fn until_over(reset: DateTime<Utc>, grace: Duration, now: Moment) -> Option<Duration> {
    (reset + grace - now.wall).to_std().ok().filter(|left| !left.is_zero())
}

/// Brings the spell up to date with one look.
pub fn follow(
    trouble: Option<FailedTurns>,
    seen: &WatchInput,
    is_first_look: bool,
    now: Moment,
) -> Option<FailedTurns> {
    // A bad login is worth telling at once. Other retries are the CLI's business.
    if seen.state.is_error() && (seen.detail != Detail::Retrying || seen.state == State::AuthError) {
        return Some(with_notice(trouble, seen, is_first_look, now));
    }
    let mut trouble = trouble?;
    let has_new_turn = trouble.is_answered || trouble.turn != seen.turn;
    match seen.state {
        _ if seen.tools_done > trouble.tools_done => return None,
        State::Idle if trouble.owes_word => {}
        // The notice has gone, but that is no proof that anybody has gone on.
        State::Idle if trouble.kind == State::RateLimited && !has_new_turn => {}
        State::Idle => return None,
        _ => trouble.is_answered |= seen.is_busy,
    }
    Some(trouble)
}

fn with_notice(
    earlier: Option<FailedTurns>,
    seen: &WatchInput,
    is_first_look: bool,
    now: Moment,
) -> FailedTurns {
    let mut reset = seen.reset.clone().filter(|_| seen.state == State::RateLimited);
    let earlier_reset = earlier.as_ref().and_then(|earlier| earlier.reset.as_ref());
    // The same time of day, read again after it has passed, is not tomorrow's.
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
                && earlier.kind == seen.state
                && !earlier.is_answered
                && earlier.turn == seen.turn =>
        {
            earlier
        }
        earlier => FailedTurns {
            kind: seen.state,
            tries: earlier.as_ref().map_or(0, |earlier| earlier.tries),
            // The error may be the one from before the compaction, and still on the screen.
            owes_word: earlier
                .as_ref()
                .is_some_and(|earlier| earlier.owes_word && earlier.kind == seen.state),
            was_compacted: earlier.is_some_and(|earlier| earlier.was_compacted),
            since: now,
            may_be_over: is_first_look
                && reset
                    .as_ref()
                    .is_some_and(|it| it.form == ResetForm::Clock && it.at > now.wall + LONG_WAIT),
            reset,
            turn: seen.turn.clone(),
            tools_done: seen.tools_done,
            is_answered: false,
        },
    }
}

impl FailedTurns {
    /// The CLI has been restarted, and told to go on.
    pub fn carried_over(self) -> FailedTurns {
        FailedTurns { tools_done: 0, is_answered: true, owes_word: false, ..self }
    }

    pub fn note_try(&mut self, action: &WatchAction) {
        self.tries = self.tries.saturating_add(1);
        self.is_answered = true;
        self.owes_word = *action == WatchAction::Compact;
        self.was_compacted |= self.owes_word;
    }

    pub fn next(&self, seen: &WatchInput, policy: &WatchPolicy, now: Moment) -> RetryDecision {
        let after =
            |wait: Option<Duration>, action| wait.map_or(RetryDecision::Act(action), RetryDecision::Wait);
        let recovery = &policy.recovery;
        let go_on = WatchAction::Continue(self.kind);
        match self.kind {
            _ if seen.is_busy || !(seen.state == self.kind || seen.state == State::Idle) => {
                RetryDecision::Nothing
            }
            State::ContextFull if self.owes_word && seen.state == State::Idle => RetryDecision::Act(go_on),
            State::ContextFull if !self.was_compacted && policy.can_compact => {
                RetryDecision::Act(WatchAction::Compact)
            }
            State::ContextFull if !policy.may_hand_off => RetryDecision::Nothing,
            State::ContextFull => {
                after(now.remaining(self.since, COMPACTION_SHOWS_WITHIN), WatchAction::HandOff)
            }
            State::RateLimited if !recovery.continue_after_limit || seen.detail == Detail::Cancelled => {
                RetryDecision::Nothing
            }
            State::RateLimited => after(self.limit_wait(seen, recovery, now), go_on),
            State::AuthError => after(now.remaining(self.since, policy.hold), go_on),
            _ if self.tries >= recovery.error_tries => RetryDecision::Nothing,
            _ => after(now.remaining(self.since, error_backoff(recovery, self.tries)), go_on),
        }
    }

    fn limit_wait(&self, seen: &WatchInput, policy: &RecoveryPolicy, now: Moment) -> Option<Duration> {
        let grace = policy.limit_grace * if seen.detail == Detail::AboutToContinue { 3 } else { 1 };
        let backoff = now.remaining(self.since, limit_backoff(policy, self.tries));
        match self.usable_reset() {
            Some(at) if self.tries == 0 => until_over(at, grace, now),
            // The last time that it showed has proved wrong.
            Some(at) => until_over(at, grace, now).max(backoff),
            None => backoff,
        }
    }

    fn usable_reset(&self) -> Option<DateTime<Utc>> {
        Some(self.reset.as_ref().filter(|_| !self.may_be_over)?.at)
    }

    pub fn concern(&self, seen: &WatchInput, policy: &WatchPolicy) -> Option<WatchConcern> {
        match (self.kind, self.usable_reset()) {
            (State::RateLimited, _) if seen.detail == Detail::Cancelled => Some(WatchConcern::WaitCancelled),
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
            (State::ContextFull, _) if !policy.may_hand_off && seen.state == State::ContextFull => {
                (self.was_compacted || !policy.can_compact).then_some(WatchConcern::ContextFull)
            }
            _ => None,
        }
    }
}
