//! From one look at an agent, and what earlier looks have left, to what is done about it. Pure.

pub mod failed_turns;
pub mod input;
pub mod response;
pub mod stall;
#[cfg(test)]
mod tests;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::failed_turns::{FailedTurns, RetryDecision};
use self::input::{Keyboard, WatchInput, WatchPolicy};
use self::response::{WatchAction, WatchConcern, WatchResponse};
use self::stall::QuietPeriod;
use crate::agent::model::activity::Repetition;
use crate::os::moment::Moment;
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::store::Document;

/// A state that has lasted this long is no passing frame.
const SETTLED: Duration = Duration::from_secs(5);
/// A CLI that has retried a limit for this long may be frozen.
const LONG_RETRY: Duration = Duration::from_secs(30 * 60);
const REFUSAL_LASTS: Duration = Duration::from_secs(2 * 60);
const SOON: Duration = Duration::from_secs(1);

/// What the patrol remembers of one agent.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WatchState {
    pub run: String,
    pub state: State,
    pub since: Option<Moment>,
    pub quiet: QuietPeriod,
    /// `stalled` or `looping`, while it is.
    pub stuck: Option<State>,
    pub trouble: Option<FailedTurns>,
    /// The last remedy tried since it was last seen to be well. It outlives the run.
    remedy: Option<(Remedy, Moment)>,
    turns_done: u64,
    /// Since when it has looked idle and taken no message.
    pub refused_since: Option<Moment>,
    /// The condition of the alert that is open about it.
    pub alert: Option<String>,
}

impl Document for WatchState {
    const KIND: &'static str = "watch";
    const IS_REBUILT: bool = true;
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Remedy {
    Interrupt,
    Restart,
}

impl WatchState {
    pub fn respond(&mut self, seen: &WatchInput, policy: &WatchPolicy, now: Moment) -> WatchResponse {
        let is_first_look = self.run != seen.run;
        self.note_state(seen, now);
        self.note_progress(seen, policy, now);
        self.trouble = failed_turns::follow(self.trouble.take(), seen, is_first_look, now);

        if let Some(stuck) = self.stuck {
            return self.against_stuck(stuck, seen, policy);
        }
        let concern = self.concern(seen, policy, now);
        match self.trouble.as_ref().map_or(RetryDecision::Nothing, |trouble| trouble.next(seen, policy, now))
        {
            RetryDecision::Act(action) => {
                WatchResponse { action: Some(action), concern, look_again_in: None }
            }
            RetryDecision::Wait(wait) => WatchResponse { action: None, concern, look_again_in: Some(wait) },
            RetryDecision::Nothing => {
                let awaits_start = seen.has_queue && seen.state == State::Starting;
                WatchResponse {
                    action: routine(seen, policy),
                    concern,
                    look_again_in: awaits_start.then_some(SOON),
                }
            }
        }
    }

    pub fn note_done(&mut self, action: &WatchAction, now: Moment) {
        match action {
            WatchAction::Interrupt(_) | WatchAction::Restart(_) => {
                let remedy = if matches!(action, WatchAction::Restart(_)) {
                    Remedy::Restart
                } else {
                    Remedy::Interrupt
                };
                self.remedy = Some((remedy, now));
                self.stuck = None;
                self.quiet = QuietPeriod::default();
            }
            WatchAction::Continue(_) | WatchAction::Compact => {
                self.trouble.iter_mut().for_each(|it| it.note_try(action))
            }
            WatchAction::HandOff => self.trouble = None,
            WatchAction::Deliver | WatchAction::AnnounceMail => self.refused_since = None,
            WatchAction::TrustFolder => {}
        }
    }

    pub fn has_lasted(&self, length: Duration, now: Moment) -> bool {
        self.since.is_some_and(|since| now.since(since) >= length)
    }

    fn note_state(&mut self, seen: &WatchInput, now: Moment) {
        if self.run != seen.run {
            let trouble = self.trouble.take().map(FailedTurns::carried_over);
            *self = WatchState {
                run: seen.run.clone(),
                trouble,
                remedy: self.remedy,
                alert: self.alert.take(),
                ..WatchState::default()
            };
        }
        if self.state != seen.state || self.since.is_none() {
            self.state = seen.state;
            self.since = Some(now);
            self.refused_since = None;
        }
    }

    fn note_progress(&mut self, seen: &WatchInput, policy: &WatchPolicy, now: Moment) {
        // A CLI that is waiting out a limit, or for a login, has a reason to be still.
        let should_work = seen.is_busy && !seen.state.is_waiting();
        let (has_moved, is_stalled) = match policy.stall_after.filter(|_| should_work) {
            Some(limit) => (self.quiet.note(&seen.signs, now), self.quiet.is_stall(&seen.signs, limit, now)),
            // One look that failed is no progress, or a tmux that often fails would hide a stall.
            None if seen.state == State::Unknown => (false, false),
            None => {
                self.quiet = QuietPeriod::default();
                (false, false)
            }
        };
        let is_looping =
            seen.detail == Detail::Looping || (should_work && seen.repetition == Repetition::Loop);
        self.stuck = if is_stalled { Some(State::Stalled) } else { is_looping.then_some(State::Looping) };

        // Our own remedies stir the screen, so only a finished turn or lasting progress counts.
        let has_finished_turn = match seen.turns_done {
            Some(done) => done > std::mem::replace(&mut self.turns_done, done),
            None => seen.state == State::Idle && !seen.has_queue && self.has_lasted(SETTLED, now),
        };
        let is_long_since =
            |(_, at): (Remedy, Moment)| policy.stall_after.is_some_and(|it| now.since(at) >= it * 2);
        if self.stuck.is_none()
            && (has_finished_turn || (has_moved && self.remedy.is_some_and(is_long_since)))
        {
            self.remedy = None;
        }
    }

    fn against_stuck(&self, stuck: State, seen: &WatchInput, policy: &WatchPolicy) -> WatchResponse {
        let action = match (self.remedy.map(|(remedy, _)| remedy), seen.keyboard) {
            (_, Keyboard::NotOurs) | (Some(Remedy::Restart), _) => None,
            (None, Keyboard::Free) => Some(WatchAction::Interrupt(stuck)),
            (None, Keyboard::None) | (Some(Remedy::Interrupt), _) => {
                policy.may_restart.then_some(WatchAction::Restart(stuck))
            }
        };
        WatchResponse {
            concern: action.is_none().then_some(WatchConcern::Stuck(stuck)),
            action,
            look_again_in: None,
        }
    }

    fn concern(&self, seen: &WatchInput, policy: &WatchPolicy, now: Moment) -> Option<WatchConcern> {
        let is_overdue = policy.stall_after.is_some_and(|limit| self.has_lasted(limit, now));
        let is_wanted =
            policy.is_always_needed || seen.has_queue || seen.has_unannounced_mail || self.trouble.is_some();
        let patience = policy.stall_after.map_or(REFUSAL_LASTS, |limit| limit.min(REFUSAL_LASTS));
        let is_deaf = self.refused_since.is_some_and(|since| now.since(since) >= patience);
        match seen.state {
            State::Approval => Some(WatchConcern::Approval),
            State::Dialog if seen.offers_trust && policy.trusts_folder && !self.has_lasted(SETTLED, now) => {
                None
            }
            State::Dialog => Some(WatchConcern::Dialog),
            State::Exited => {
                (seen.is_adopted || self.has_lasted(SETTLED, now)).then_some(WatchConcern::Exited)
            }
            State::Idle if is_wanted && is_deaf => Some(WatchConcern::TakesNoInput),
            State::Unknown if is_overdue => Some(WatchConcern::Unrecognised),
            State::Draft if is_overdue && is_wanted => Some(WatchConcern::DraftInTheWay),
            State::RateLimited if seen.is_busy && self.has_lasted(LONG_RETRY, now) => {
                Some(WatchConcern::EndlessLimit)
            }
            _ if seen.is_busy && seen.repetition == Repetition::Polling => Some(WatchConcern::Polling),
            _ => self.trouble.as_ref()?.concern(seen, policy),
        }
    }
}

fn routine(seen: &WatchInput, policy: &WatchPolicy) -> Option<WatchAction> {
    match seen.state {
        State::Dialog => (seen.offers_trust && policy.trusts_folder).then_some(WatchAction::TrustFolder),
        // The draft may be our own message, pasted and not yet sent.
        State::Idle | State::Draft | State::Working if seen.has_queue && seen.keyboard != Keyboard::None => {
            Some(WatchAction::Deliver)
        }
        State::Idle if seen.has_unannounced_mail => Some(WatchAction::AnnounceMail),
        _ => None,
    }
}
