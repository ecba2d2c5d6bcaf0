//! The watch's decisions, look by look.

use std::time::Duration;

use super::WatchState;
use super::input::{Keyboard, WatchInput, WatchPolicy};
use super::response::{WatchAction, WatchConcern, WatchResponse};
use super::stall::ProgressSigns;
use crate::agent::model::activity::Repetition;
use crate::agent::rules::progress::OutputDigest;
use crate::os::moment::Moment;
use crate::runtime::screen::reset;
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::runtime::state::State::*;
use crate::town::config::RecoveryPolicy;

/// A watch with the default policy and a `stall_after` of 100 s, whose actions all succeed.
struct Night {
    watch: WatchState,
    policy: WatchPolicy,
    seen: WatchInput,
    now: u64,
}

impl Night {
    fn new(state: State) -> Night {
        let policy = WatchPolicy {
            stall_after: Some(Duration::from_secs(100)),
            recovery: RecoveryPolicy::default(),
            hold: Duration::from_secs(1800),
            is_always_needed: false,
            may_restart: true,
            may_hand_off: true,
            trusts_folder: false,
            can_compact: true,
        };
        let signs =
            ProgressSigns { output: Some(OutputDigest::of("same", |_| false)), ..ProgressSigns::default() };
        let seen = WatchInput { run: "first".into(), turns_done: Some(0), signs, ..WatchInput::default() };
        let mut night = Night { watch: WatchState::default(), policy, seen, now: 0 };
        night.shows(state);
        night
    }

    fn shows(&mut self, state: State) -> &mut Night {
        self.seen.state = state;
        self.seen.is_busy = state == Working;
        self
    }

    fn look(&mut self) -> WatchResponse {
        if let Some(shown) = self.seen.reset.as_ref().map(|reset| reset.shown.clone()) {
            self.limit(&shown);
        }
        let response = self.watch.respond(&self.seen, &self.policy, Moment::at(self.now));
        response.action.iter().for_each(|action| self.watch.note_done(action, Moment::at(self.now)));
        response
    }

    /// The clock starts at 08:00 UTC.
    fn limit(&mut self, notice: &str) {
        self.seen.reset = reset::find(notice, Moment::at(self.now).wall, Some("UTC"));
    }

    /// Looks every second, for up to two days. Returns the first action and how long it took.
    fn next_action(&mut self) -> Option<(WatchAction, u64)> {
        self.next_action_while(|_, _| {})
    }

    fn next_action_while(&mut self, change: impl Fn(&mut WatchInput, u64)) -> Option<(WatchAction, u64)> {
        let start = self.now;
        while self.now - start < 2 * 86_400 {
            change(&mut self.seen, self.now);
            if let Some(action) = self.look().action {
                return Some((action, self.now - start));
            }
            self.now += if self.now - start < 4000 { 1 } else { 60 };
        }
        None
    }
}

#[test]
fn a_stall_is_interrupted_then_restarted_then_escalated() {
    let mut night = Night::new(Working);
    assert_eq!(night.next_action(), Some((WatchAction::Interrupt(Stalled), 120)));
    assert_eq!(night.next_action(), Some((WatchAction::Restart(Stalled), 120)));
    night.seen.run = "second".into();
    assert_eq!(night.next_action(), None);
    assert_eq!(night.look().concern, Some(WatchConcern::Stuck(Stalled)));

    night.seen.turns_done = Some(1);
    assert_eq!(night.shows(Idle).look(), WatchResponse::default());
    assert_eq!(night.shows(Working).next_action(), Some((WatchAction::Interrupt(Stalled), 120)));
}

#[test]
fn one_look_after_a_long_gap_proves_nothing() {
    let mut night = Night::new(Working);
    night.look();
    night.now = 5000;
    assert_eq!(night.next_action(), Some((WatchAction::Interrupt(Stalled), 20)));
}

#[test]
fn any_one_sign_of_progress_is_enough() {
    let signs: [fn(&mut WatchInput, u64); 6] = [
        |seen, now| seen.signs.output = Some(OutputDigest::of(&(now / 60).to_string(), |_| false)),
        |seen, now| seen.signs.tokens = now / 60,
        |seen, now| seen.signs.transcript_grew = now % 60 == 0 || now > 4000,
        |seen, now| seen.signs.tools_are_busy = now % 60 == 0 || now > 4000,
        |seen, _| seen.signs.is_in_gts_wait = true,
        |seen, _| seen.signs.output = None,
    ];
    for sign in signs {
        assert_eq!(Night::new(Working).next_action_while(sign), None);
    }
}

#[test]
fn blinking_and_retrying_are_no_progress_and_an_open_tool_gets_twice_as_long() {
    let blinks = |seen: &mut WatchInput, now: u64| {
        seen.signs.output = Some(OutputDigest::of(["on", "off"][now as usize % 2], |_| false))
    };
    assert_eq!(Night::new(Working).next_action_while(blinks), Some((WatchAction::Interrupt(Stalled), 121)));
    let retries = |seen: &mut WatchInput, now: u64| {
        (seen.state, seen.detail) =
            if now.is_multiple_of(2) { (ApiError, Detail::Retrying) } else { (Working, Detail::None) };
    };
    assert_eq!(Night::new(Working).next_action_while(retries), Some((WatchAction::Interrupt(Stalled), 120)));
    let has_tool = |seen: &mut WatchInput, _| seen.signs.tool_is_open = true;
    assert_eq!(Night::new(Working).next_action_while(has_tool), Some((WatchAction::Interrupt(Stalled), 220)));
}

#[test]
fn what_is_not_ours_to_touch_is_only_reported() {
    let mut with_draft = Night::new(Working);
    with_draft.seen.keyboard = Keyboard::NotOurs;
    assert_eq!(
        (with_draft.next_action(), with_draft.look().concern),
        (None, Some(WatchConcern::Stuck(Stalled)))
    );

    let mut adopted = Night::new(Working);
    adopted.policy.may_restart = false;
    assert_eq!(adopted.next_action(), Some((WatchAction::Interrupt(Stalled), 120)));
    assert_eq!((adopted.next_action(), adopted.look().concern), (None, Some(WatchConcern::Stuck(Stalled))));

    for (state, concern) in [
        (Approval, WatchConcern::Approval),
        (Dialog, WatchConcern::Dialog),
        (Unknown, WatchConcern::Unrecognised),
    ] {
        let mut night = Night::new(state);
        night.seen.has_queue = true;
        night.seen.has_unannounced_mail = true;
        night.seen.offers_trust = true;
        assert_eq!((night.next_action(), night.look().concern), (None, Some(concern)));
    }
}

#[test]
fn a_loop_is_interrupted_and_polling_only_reported() {
    let mut night = Night::new(Working);
    night.seen.repetition = Repetition::Polling;
    night.seen.signs.transcript_grew = true;
    assert_eq!((night.next_action(), night.look().concern), (None, Some(WatchConcern::Polling)));
    night.seen.repetition = Repetition::Loop;
    assert_eq!(night.next_action(), Some((WatchAction::Interrupt(Looping), 0)));
    assert_eq!(night.next_action(), Some((WatchAction::Restart(Looping), 0)));
}

#[test]
fn a_limit_is_waited_out_and_a_new_banner_is_a_new_wait() {
    let mut night = Night::new(RateLimited);
    night.limit("resets 8:30am");
    assert_eq!(night.next_action(), Some((WatchAction::Continue(RateLimited), 31 * 60)));
    night.limit("resets in 10 minutes");
    assert_eq!(night.next_action(), Some((WatchAction::Continue(RateLimited), 11 * 60)));
    night.seen.reset = None;
    assert_eq!(night.next_action(), Some((WatchAction::Continue(RateLimited), 4 * 60)));
}

#[test]
fn a_time_that_has_passed_is_not_taken_for_tomorrows() {
    let mut night = Night::new(RateLimited);
    night.limit("resets 8:01am");
    let waits = [(); 7].map(|()| night.next_action().unwrap().1 / 60);
    assert_eq!(waits, [2, 2, 4, 8, 16, 30, 30]);
    assert_eq!(night.look().concern, Some(WatchConcern::EndlessLimit));

    let mut found_late = Night::new(RateLimited);
    found_late.limit("resets 6am");
    assert_eq!(found_late.next_action(), Some((WatchAction::Continue(RateLimited), 60)));
}

#[test]
fn a_banner_that_vanishes_ends_the_wait_only_with_a_new_turn() {
    for (turn, expected) in [("", Some((WatchAction::Continue(RateLimited), 11 * 60))), ("new", None)] {
        let mut night = Night::new(RateLimited);
        night.limit("resets 8:10am");
        night.look();
        night.seen.reset = None;
        night.seen.turn = turn.into();
        assert_eq!(night.shows(Idle).next_action(), expected);
    }
}

#[test]
fn a_limit_is_left_alone_while_the_cli_retries_or_a_person_has_said_so() {
    let mut retrying = Night::new(RateLimited);
    retrying.seen.is_busy = true;
    retrying.seen.detail = Detail::Retrying;
    assert_eq!((retrying.next_action(), retrying.look().concern), (None, Some(WatchConcern::EndlessLimit)));
    let mut cancelled = Night::new(RateLimited);
    cancelled.seen.detail = Detail::Cancelled;
    assert_eq!(
        (cancelled.next_action(), cancelled.look().concern),
        (None, Some(WatchConcern::WaitCancelled))
    );
    let mut off = Night::new(RateLimited);
    off.policy.recovery.continue_after_limit = false;
    assert_eq!((off.next_action(), off.look().concern), (None, Some(WatchConcern::LimitNotWaited)));
}

#[test]
fn api_errors_are_tried_again_a_bounded_number_of_times_until_a_good_turn() {
    let mut night = Night::new(ApiError);
    let waits = Vec::from_iter(std::iter::from_fn(|| night.next_action()).map(|(_, wait)| wait));
    assert_eq!(waits, [15, 30, 60, 120, 240, 480, 960, 1800]);
    assert_eq!(night.look().concern, Some(WatchConcern::ApiErrors));
    night.seen.turn = "by a person".into();
    assert_eq!(night.shows(Idle).look(), WatchResponse::default());
    assert_eq!(night.shows(ApiError).next_action(), Some((WatchAction::Continue(ApiError), 15)));
}

#[test]
fn neither_short_limits_nor_errors_in_turn_escape_the_back_off() {
    let mut night = Night::new(RateLimited);
    night.limit("retry in 1s");
    assert_eq!([(); 5].map(|()| night.next_action().unwrap().1), [61, 120, 240, 480, 960]);
    assert_eq!(night.look().concern, Some(WatchConcern::EndlessLimit));

    let mut night = Night::new(ApiError);
    let waits = [ApiError, RateLimited, ApiError, RateLimited]
        .map(|state| night.shows(state).next_action().unwrap().1);
    assert_eq!(waits, [15, 120, 60, 480]);
}

#[test]
fn a_bad_login_is_held() {
    assert_eq!(Night::new(AuthError).next_action(), Some((WatchAction::Continue(AuthError), 1800)));
}

#[test]
fn a_full_context_is_compacted_and_else_handed_off() {
    let mut night = Night::new(ContextFull);
    assert_eq!(night.next_action(), Some((WatchAction::Compact, 0)));
    assert_eq!(night.look().action, None, "the old error lingers");
    assert_eq!(night.shows(Working).look().action, None);
    assert_eq!(night.shows(Idle).next_action(), Some((WatchAction::Continue(ContextFull), 0)));
    assert_eq!(night.shows(ContextFull).next_action(), Some((WatchAction::HandOff, 10)));

    let mut adopted = Night::new(ContextFull);
    adopted.policy.may_hand_off = false;
    assert_eq!(adopted.next_action(), Some((WatchAction::Compact, 0)));
    assert_eq!((adopted.next_action(), adopted.look().concern), (None, Some(WatchConcern::ContextFull)));
}

#[test]
fn an_idle_agent_is_left_alone_unless_it_has_mail() {
    let mut night = Night::new(Idle);
    assert_eq!((night.next_action(), night.look().concern), (None, None));
    night.seen.has_unannounced_mail = true;
    assert_eq!(night.next_action(), Some((WatchAction::AnnounceMail, 0)));
}
