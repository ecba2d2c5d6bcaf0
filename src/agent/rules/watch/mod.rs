//! The rules of the *watch*: the part of the patrol that checks each agent, and gets it working again.
//!
//! The rules take one observation of an agent and what is remembered from earlier ones, and decide what to do. This
//! module does no I/O.

pub mod failed_turns;
pub mod follow_up;
pub mod input;
pub mod remedies;
pub mod response;
pub mod stall;
#[cfg(test)]
mod tests;
pub mod tools;

use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::failed_turns::{FailedTurns, RetryDecision};
use self::input::{Keyboard, QuestionIdentity, WatchInput, WatchPolicy};
use self::remedies::Remedy;
use self::response::{StallNudge, WatchAction, WatchConcern, WatchResponse};
use self::stall::QuietPeriod;
use crate::agent::model::turns::calls::RepetitionKind;
use crate::os::moment::Moment;
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::store::Document;

/// How long a state must last to be trusted as more than a passing frame of the screen.
const SETTLED_AFTER: Duration = Duration::from_secs(5);
/// How long a CLI may retry a request by itself before it is reported, because it may be frozen.
const LONG_RETRY: Duration = Duration::from_secs(30 * 60);
/// The longest that an idle agent may refuse messages before it is reported.
const LONGEST_REFUSAL: Duration = Duration::from_secs(2 * 60);
/// How long after the submit key has failed the watch types to the agent again.
const SUBMIT_AGAIN_AFTER: Duration = Duration::from_secs(5 * 60);
/// How soon an agent is checked again if a message waits for it to start, or to stop its turn.
const RECHECK_SOON: Duration = Duration::from_secs(1);

/// What the patrol remembers about one agent between checks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WatchState {
    /// The name of the run that was last observed.
    pub run: String,
    /// The state that was last observed.
    pub state: State,
    /// When `state` was first observed.
    pub since: Option<Moment>,
    /// The state that was reported before `state` became `Unknown`, for as long as it stays that.
    reported_before_unknown: Option<State>,
    /// The current period without progress.
    pub quiet: QuietPeriod,
    /// The way in which the agent is stuck: `Stalled` or `Looping`. `None` if it is not stuck.
    pub stuck: Option<State>,
    /// The current series of failed turns, if there is one.
    #[serde(rename = "trouble")]
    pub failure_series: Option<FailedTurns>,
    /// The last remedy that was tried since the agent was last seen to be healthy, and when. It outlives the run.
    remedy: Option<(Remedy, Moment)>,
    /// Whether an interruption has been discounted since the last finished turn, because its nudge was never typed.
    has_discounted_interrupt: bool,
    /// The number of finished turns at the last check.
    turns_done: u64,
    /// When the agent first refused a message although it appeared idle.
    pub refused_since: Option<Moment>,
    /// The condition of the alert that is open about the agent.
    pub alert: Option<String>,
    /// When the CLI began to retry a request by itself, if it has made no progress since.
    retrying_since: Option<Moment>,
    /// When `gt` last told the CLI, which is still suspended, to run again.
    resumed_at: Option<Moment>,
    /// When `gt` last interrupted the agent because it was over budget.
    stopped_spending_at: Option<Moment>,
    /// Whether `gt` has halted a turn, and no message has begun another since.
    is_halted: bool,
    /// The value of `WatchInput::turn` at the first check after the halt.
    halted_turn: Option<String>,
    /// The stuck state for which the agent is being interrupted, and since when, until its nudge is stored.
    pub unfinished_interrupt: Option<(State, Moment)>,
    /// The nudge about a stall that is still waiting to be typed.
    pub stall_nudge: Option<StallNudge>,
    /// Whether a person has been using the current dialog ever since it opened.
    is_menu_of_person: bool,
    /// The question that was open when one was last observed.
    question: Option<QuestionIdentity>,
    /// The number of different questions that have been observed.
    pub questions: u64,
}

impl Document for WatchState {
    const KIND: &'static str = "watch";
    const IS_REBUILT: bool = true;
}

/// Whether an agent has made progress or finished a turn since its last check.
#[derive(PartialEq)]
enum Headway {
    Made,
    None,
}

impl WatchState {
    /// Updates the state with one observation, and decides what to do about the agent.
    pub fn respond(&mut self, input: &WatchInput, policy: &WatchPolicy, now: Moment) -> WatchResponse {
        let is_first_check = self.run != input.run;
        self.note_state(input, now);
        let has_got_going = self.note_progress(input, policy, now) == Headway::Made || is_first_check;
        let outdated_nudge = self.stall_nudge.take_if(|_| has_got_going);
        if outdated_nudge.is_some_and(|nudge| input.newest_nudge >= Some(nudge.id)) {
            self.discount_interrupt();
        }
        self.failure_series = failed_turns::update(self.failure_series.take(), input, is_first_check, now);
        let response = match self.stuck {
            _ if input.is_suspended => self.respond_to_suspension(input, policy, now),
            _ if input.state == State::OverBudget => self.respond_to_budget(input, now),
            Some(stuck) => self.respond_to_stuck(stuck, input, policy),
            None => self
                .finish_interrupt(input, now)
                .unwrap_or_else(|| self.respond_otherwise(input, policy, now)),
        };
        WatchResponse { outdated_nudge, ..response }
    }

    /// Decides what to do about an agent that is neither suspended nor stuck.
    fn respond_otherwise(&self, input: &WatchInput, policy: &WatchPolicy, now: Moment) -> WatchResponse {
        let concern = self.concern(input, policy, now);
        match self
            .failure_series
            .as_ref()
            .map_or(RetryDecision::Nothing, |failures| failures.next(input, policy, now))
        {
            RetryDecision::Act(_) if has_just_failed_to_submit(input) => {
                WatchResponse { concern, ..WatchResponse::default() }
            }
            RetryDecision::Act(action) => {
                WatchResponse { action: Some(action), concern, ..WatchResponse::default() }
            }
            RetryDecision::Wait(wait) => {
                WatchResponse { concern, check_again_in: Some(wait), ..WatchResponse::default() }
            }
            RetryDecision::Nothing => {
                let awaits_start = input.has_queue && input.state == State::Starting;
                WatchResponse {
                    action: routine_action(input, policy),
                    concern,
                    check_again_in: awaits_start.then_some(RECHECK_SOON),
                    ..WatchResponse::default()
                }
            }
        }
    }

    /// Records that `action` has been carried out.
    pub fn note_done(&mut self, action: &WatchAction, now: Moment) {
        match action {
            WatchAction::Halt => {
                self.is_halted = true;
                self.stuck = None;
            }
            WatchAction::StopSpending => self.stopped_spending_at = Some(now),
            WatchAction::Resume => self.resumed_at = Some(now),
            WatchAction::Interrupt(_) | WatchAction::Restart(_) => {
                let remedy = if matches!(action, WatchAction::Restart(_)) {
                    Remedy::Restart
                } else {
                    Remedy::Interrupt
                };
                self.remedy = Some((remedy, now));
                self.unfinished_interrupt = None;
                self.stuck = None;
                self.quiet = QuietPeriod::default();
            }
            WatchAction::Continue(_) | WatchAction::Compact => {
                self.failure_series.iter_mut().for_each(|it| it.note_try(action))
            }
            WatchAction::FinishInterrupt(_) => self.unfinished_interrupt = None,
            WatchAction::HandOff => self.failure_series = None,
            WatchAction::Deliver | WatchAction::AnnounceMail => self.refused_since = None,
            WatchAction::TrustFolder => {}
        }
    }

    /// Records that `action` is about to be carried out. It counts as done from here on, but an interruption still needs
    /// its nudge.
    pub fn note_begun(&mut self, action: &WatchAction, now: Moment) {
        match action {
            WatchAction::FinishInterrupt(_) => {}
            WatchAction::Interrupt(stuck) => {
                self.note_done(action, now);
                self.unfinished_interrupt = Some((*stuck, now));
            }
            _ => self.note_done(action, now),
        }
    }

    /// Returns the state that events report. A draft does not end the error that it was typed after, and a failed
    /// observation ends nothing.
    pub fn reported_state(&self) -> State {
        let failure = self.failure_series.as_ref().filter(|_| self.state == State::Draft);
        self.stuck.or(self.reported_before_unknown).or(failure.map(|it| it.kind)).unwrap_or(self.state)
    }

    /// Returns true if the agent has been in its current state for at least `length`.
    pub fn has_lasted(&self, length: Duration, now: Moment) -> bool {
        self.since.is_some_and(|since| now.since(since) >= length)
    }

    fn note_state(&mut self, input: &WatchInput, now: Moment) {
        if self.run != input.run {
            let failures = self.failure_series.take().map(FailedTurns::after_restart);
            // A run can finish a turn and end between two checks, as a headless one does.
            let has_recovered = |(_, at): &(Remedy, Moment)| {
                input.last_turn_done_at > Some(at.wall) && !input.is_busy_after_turn
            };
            *self = WatchState {
                run: input.run.clone(),
                failure_series: failures,
                remedy: self.remedy.filter(|remedy| !has_recovered(remedy)),
                alert: self.alert.take(),
                stall_nudge: self.stall_nudge,
                questions: self.questions,
                ..WatchState::default()
            };
        }
        self.reported_before_unknown = (input.state == State::Unknown).then(|| self.reported_state());
        if self.state != input.state || self.since.is_none() {
            self.state = input.state;
            self.since = Some(now);
            self.refused_since = None;
            self.is_menu_of_person = true;
        }
        if let Some(question) = &input.question {
            let earlier = self.question.replace(question.clone());
            self.questions += u64::from(earlier.is_none_or(|earlier| !question.continues(&earlier)));
        }
        self.is_menu_of_person &= input.is_menu_of_person;
        self.resumed_at.take_if(|_| !input.is_suspended);
        if self.is_halted && *self.halted_turn.get_or_insert_with(|| input.turn.clone()) != input.turn {
            self.is_halted = false;
            self.halted_turn = None;
        }
    }

    /// Decides whether the agent is stuck, and forgets the last remedy once the agent has recovered.
    fn note_progress(&mut self, input: &WatchInput, policy: &WatchPolicy, now: Moment) -> Headway {
        // A CLI that is retrying, or is waiting for a usage limit or a login, has a reason to make no progress.
        let is_retrying = input.detail == Detail::Retrying;
        let should_work = input.is_busy && !input.state.is_waiting() && !is_retrying;
        let (has_moved, is_stalled) = match policy.stall_after.filter(|_| should_work) {
            Some(limit) => {
                (self.quiet.note(&input.signs, now), self.quiet.is_stall(&input.signs, limit, now))
            }
            // A failed observation does not count as progress, or a tmux that often fails would hide a stall.
            None if input.state == State::Unknown => (false, false),
            None => {
                self.quiet = QuietPeriod::default();
                (false, false)
            }
        };
        let is_looping = input.detail == Detail::Looping
            || (should_work && input.repetition >= Some(RepetitionKind::Loop))
            || (is_stalled && input.repetition == Some(RepetitionKind::EmptyPolls));
        self.stuck = if is_looping { Some(State::Looping) } else { is_stalled.then_some(State::Stalled) };
        self.retrying_since.take_if(|_| has_moved || !input.is_busy);
        if is_retrying || (input.signs.retries > 0 && !has_moved) {
            self.retrying_since.get_or_insert(now);
        }

        // The remedies themselves change the screen, so only a finished turn or lasting progress counts as recovery.
        let has_finished_turn = match input.turns_done {
            // The conversation can answer a nudge, and then be stuck again in its subagent or its stop hook.
            Some(done) if input.is_busy_after_turn => {
                if self.stuck.is_some() {
                    self.turns_done = done;
                }
                false
            }
            Some(done) => done > std::mem::replace(&mut self.turns_done, done),
            None => input.state == State::Idle && !input.has_queue && self.has_lasted(SETTLED_AFTER, now),
        };
        self.has_discounted_interrupt &= !has_finished_turn;
        let is_long_ago =
            |(_, at): (Remedy, Moment)| policy.stall_after.is_some_and(|it| now.since(at) >= it * 2);
        if self.stuck.is_none() && (has_finished_turn || (has_moved && self.remedy.is_some_and(is_long_ago)))
        {
            self.remedy = None;
        }
        if has_moved || has_finished_turn { Headway::Made } else { Headway::None }
    }

    /// Lets a suspended CLI run again, or reports it if that has not helped. An adopted CLI is only reported, and later,
    /// because its owner may have suspended it to use the shell.
    fn respond_to_suspension(&self, input: &WatchInput, policy: &WatchPolicy, now: Moment) -> WatchResponse {
        let patience = match (self.resumed_at, self.since) {
            (_, Some(since)) if input.is_adopted => now.remaining(since, refusal_limit(policy)),
            (Some(resumed), _) => now.remaining(resumed, SETTLED_AFTER),
            (None, _) => {
                return WatchResponse { action: Some(WatchAction::Resume), ..WatchResponse::default() };
            }
        };
        let concern = patience.is_none().then_some(WatchConcern::Suspended);
        WatchResponse { concern, check_again_in: patience, ..WatchResponse::default() }
    }

    /// Interrupts the turn of an agent that is over budget, and does nothing else. The budget has an alert of its own.
    fn respond_to_budget(&self, input: &WatchInput, now: Moment) -> WatchResponse {
        if !input.is_spending || input.keyboard == Keyboard::NotOurs {
            return WatchResponse::default();
        }
        let wait = self.stopped_spending_at.and_then(|at| now.remaining(at, SETTLED_AFTER));
        WatchResponse {
            action: wait.is_none().then_some(WatchAction::StopSpending),
            check_again_in: wait,
            ..WatchResponse::default()
        }
    }

    /// Returns the problem to report about an agent that is not stuck, if there is one.
    fn concern(&self, input: &WatchInput, policy: &WatchPolicy, now: Moment) -> Option<WatchConcern> {
        let is_overdue = policy.stall_after.is_some_and(|limit| self.has_lasted(limit, now));
        let is_needed = policy.is_always_needed
            || input.has_queue
            || input.has_unannounced_mail
            || self.failure_series.is_some();
        let keeps_refusing =
            self.refused_since.is_some_and(|since| now.since(since) >= refusal_limit(policy));
        let has_retried_long = self.retrying_since.is_some_and(|since| now.since(since) >= LONG_RETRY);
        match input.state {
            State::Approval => Some(WatchConcern::Approval),
            State::Dialog
                if input.offers_trust && policy.trusts_folder && !self.has_lasted(SETTLED_AFTER, now) =>
            {
                None
            }
            State::Dialog if !self.is_menu_of_person => Some(WatchConcern::Dialog),
            State::Exited => {
                (input.is_adopted || self.has_lasted(SETTLED_AFTER, now)).then_some(WatchConcern::Exited)
            }
            _ if self.is_halted => Some(WatchConcern::Halted),
            State::Draft | State::Working if input.permanent_error.is_some() => {
                input.permanent_error.clone().map(WatchConcern::PermanentError)
            }
            _ if input.submit_failed.is_some() && is_needed => Some(WatchConcern::CannotSubmit),
            State::Idle if is_needed && keeps_refusing => Some(WatchConcern::TakesNoInput),
            State::Unknown if is_overdue => Some(WatchConcern::Unrecognised),
            State::Draft if input.shows_own_paste => {
                self.has_lasted(LONGEST_REFUSAL, now).then_some(WatchConcern::TakesNoInput)
            }
            State::Draft if is_overdue && is_needed => Some(WatchConcern::DraftInTheWay),
            State::RateLimited if has_retried_long => Some(WatchConcern::EndlessLimit),
            _ if has_retried_long => Some(WatchConcern::EndlessRetries),
            _ if input.is_busy && input.repetition == Some(RepetitionKind::Polling) => {
                Some(WatchConcern::Polling)
            }
            _ => self.failure_series.as_ref()?.concern(input, policy),
        }
    }
}

/// Returns how long an agent may be unable to take a message before that is reported.
fn refusal_limit(policy: &WatchPolicy) -> Duration {
    policy.stall_after.map_or(LONGEST_REFUSAL, |limit| limit.min(LONGEST_REFUSAL))
}

fn has_just_failed_to_submit(input: &WatchInput) -> bool {
    input.submit_failed.is_some_and(|ago| ago < SUBMIT_AGAIN_AFTER)
}

/// Returns the everyday action, if any, for an agent that needs neither a remedy nor a retry.
fn routine_action(input: &WatchInput, policy: &WatchPolicy) -> Option<WatchAction> {
    match input.state {
        State::Dialog => (input.offers_trust && policy.trusts_folder).then_some(WatchAction::TrustFolder),
        _ if has_just_failed_to_submit(input) => None,
        // A draft may be `gt`'s own message, which was pasted and has not been sent yet.
        State::Idle | State::Draft | State::Working
            if input.has_queue && input.keyboard != Keyboard::None =>
        {
            Some(WatchAction::Deliver)
        }
        State::Idle if input.has_unannounced_mail => Some(WatchAction::AnnounceMail),
        _ => None,
    }
}
