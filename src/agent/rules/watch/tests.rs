//! Tests of the watch's decisions over a series of checks.

use std::time::Duration;

use super::WatchState;
use super::input::{Keyboard, WatchInput, WatchPolicy};
use super::response::{StallNudge, WatchAction, WatchConcern, WatchResponse};
use super::stall::ProgressSigns;
use crate::agent::model::turns::calls::RepetitionKind;
use crate::agent::rules::progress::OutputDigest;
use crate::os::moment::Moment;
use crate::runtime::screen::reset;
use crate::runtime::screen::rules::Detail;
use crate::runtime::state::State;
use crate::runtime::state::State::*;
use crate::town::config::RecoveryPolicy;

/// A simulated watch with the default policy and a `stall_after` of 100 s, whose actions all succeed.
struct WatchSimulation {
    watch: WatchState,
    policy: WatchPolicy,
    input: WatchInput,
    now: u64,
}

impl WatchSimulation {
    fn new(state: State) -> WatchSimulation {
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
        let input = WatchInput { run: "first".into(), turns_done: Some(0), signs, ..WatchInput::default() };
        let mut simulation = WatchSimulation { watch: WatchState::default(), policy, input, now: 0 };
        simulation.shows(state);
        simulation
    }

    fn shows(&mut self, state: State) -> &mut WatchSimulation {
        self.input.state = state;
        self.input.is_busy = state == Working;
        self
    }

    fn check(&mut self) -> WatchResponse {
        if let Some(shown) = self.input.reset.as_ref().map(|reset| reset.shown.clone()) {
            self.limit(&shown);
        }
        let response = self.watch.respond(&self.input, &self.policy, Moment::at(self.now));
        response.action.iter().for_each(|action| self.watch.note_done(action, Moment::at(self.now)));
        response
    }

    /// Shows a usage-limit notice. The simulated clock starts at 08:00 UTC.
    fn limit(&mut self, notice: &str) {
        self.input.reset = reset::find(notice, Moment::at(self.now).wall, Some("UTC"));
    }

    /// Checks the agent for up to two days: every second at first, and then every minute. Returns the first action, and
    /// the seconds that passed before it.
    fn next_action(&mut self) -> Option<(WatchAction, u64)> {
        self.next_action_while(|_, _| {})
    }

    fn next_action_while(&mut self, change: impl Fn(&mut WatchInput, u64)) -> Option<(WatchAction, u64)> {
        let start = self.now;
        while self.now - start < 2 * 86_400 {
            change(&mut self.input, self.now);
            if let Some(action) = self.check().action {
                return Some((action, self.now - start));
            }
            self.now += if self.now - start < 4000 { 1 } else { 60 };
        }
        None
    }
}

#[test]
fn a_stall_is_interrupted_then_restarted_then_escalated() {
    let mut simulation = WatchSimulation::new(Working);
    assert_eq!(simulation.next_action(), Some((WatchAction::Interrupt(Stalled), 120)));
    assert_eq!(simulation.next_action(), Some((WatchAction::Restart(Stalled), 120)));
    simulation.input.run = "second".into();
    assert_eq!(simulation.next_action(), None);
    assert_eq!(simulation.check().concern, Some(WatchConcern::Stuck(Stalled)));

    simulation.input.turns_done = Some(1);
    assert_eq!(simulation.shows(Idle).check(), WatchResponse::default());
    assert_eq!(simulation.shows(Working).next_action(), Some((WatchAction::Interrupt(Stalled), 120)));
}

#[test]
fn a_turn_that_was_finished_by_a_run_which_no_check_saw_is_a_recovery() {
    for (done_at, expected) in [(200, None), (300, Some((WatchAction::Interrupt(Stalled), 120)))] {
        let mut simulation = WatchSimulation::new(Working);
        simulation.next_action();
        assert_eq!(simulation.next_action(), Some((WatchAction::Restart(Stalled), 120)));
        simulation.now = 400;
        simulation.input.run = "third".into();
        simulation.input.last_turn_done_at = Some(Moment::at(done_at).wall);
        assert_eq!(simulation.next_action(), expected);
    }
}

#[test]
fn an_answer_to_the_nudge_is_no_recovery_while_a_subagent_stays_stuck() {
    let mut simulation = WatchSimulation::new(Working);
    simulation.input.is_busy_after_turn = true;
    assert_eq!(simulation.next_action(), Some((WatchAction::Interrupt(Stalled), 120)));
    simulation.input.turns_done = Some(1);
    assert_eq!(simulation.next_action(), Some((WatchAction::Restart(Stalled), 120)));
}

#[test]
fn a_turn_whose_stop_hook_had_to_be_interrupted_is_no_recovery() {
    let mut simulation = WatchSimulation::new(Working);
    simulation.input.is_busy_after_turn = true;
    simulation.input.turns_done = Some(1);
    assert_eq!(simulation.next_action(), Some((WatchAction::Interrupt(Stalled), 120)));
    simulation.input.is_busy_after_turn = false;
    assert_eq!(simulation.next_action(), Some((WatchAction::Restart(Stalled), 120)));
}

#[test]
fn a_menu_is_reported_only_once_its_person_has_left() {
    let mut simulation = WatchSimulation::new(Dialog);
    let concerns = [true, true, false, true].map(|is_present| {
        simulation.input.is_menu_of_person = is_present;
        simulation.check().concern
    });
    assert_eq!(concerns, [None, None, Some(WatchConcern::Dialog), Some(WatchConcern::Dialog)]);
}

#[test]
fn an_interruption_without_its_nudge_is_finished_only_if_it_has_stopped_the_turn() {
    let finish = Some(WatchAction::FinishInterrupt(Stalled));
    let cases: [(&[(State, u64)], _); 6] = [
        (&[(Idle, 1)], &finish),
        (&[(Working, 1), (Unknown, 20), (Draft, 21)], &finish),
        (&[(Idle, 1), (Idle, 2)], &None),
        (&[(Working, 20), (Idle, 21)], &None),
        (&[(Approval, 1), (Idle, 2)], &None),
        (&[(Idle, 121)], &None),
    ];
    for (checks, expected) in cases {
        let mut simulation = WatchSimulation::new(Working);
        simulation.check();
        simulation.watch.note_begun(&WatchAction::Interrupt(Stalled), Moment::at(0));
        let mut action = None;
        for (state, now) in checks {
            simulation.now = *now;
            action = simulation.shows(*state).check().action;
        }
        assert_eq!(&action, expected, "{checks:?}");
    }
}

#[test]
fn an_unfinished_interruption_that_has_not_stopped_the_turn_is_tried_again_before_a_restart() {
    let mut simulation = WatchSimulation::new(Working);
    simulation.check();
    simulation.watch.note_begun(&WatchAction::Interrupt(Stalled), Moment::at(0));
    assert_eq!(simulation.next_action().unwrap().0, WatchAction::Interrupt(Stalled));
}

#[test]
fn an_agent_that_goes_on_without_its_nudge_is_interrupted_once_more_before_a_restart() {
    let mut simulation = WatchSimulation::new(Working);
    let actions = [1, 2, 3].map(|id| {
        let (action, _) = simulation.next_action().unwrap();
        simulation.watch.stall_nudge = Some(StallNudge { id, withdrawn: None });
        simulation.input.newest_nudge = Some(id);
        simulation.check();
        simulation.input.signs.output = Some(OutputDigest::of(&"new".repeat(id as usize), |_| false));
        action
    });
    let interrupt = WatchAction::Interrupt(Stalled);
    assert_eq!(actions, [interrupt.clone(), interrupt, WatchAction::Restart(Stalled)]);
}

#[test]
fn a_failed_observation_ends_no_reported_state() {
    let mut simulation = WatchSimulation::new(Idle);
    let reported = [Unknown, Approval, Unknown, Unknown, ApiError, Unknown, Idle].map(|state| {
        simulation.shows(state).check();
        simulation.watch.reported_state()
    });
    assert_eq!(reported, [Unknown, Approval, Approval, Approval, ApiError, ApiError, Idle]);
}

#[test]
fn only_a_nudge_that_follows_a_failure_is_typed_before_the_retry() {
    let errors = [
        (ApiError, false, true),
        (AuthError, false, true),
        (RateLimited, true, true),
        (RateLimited, false, false),
    ];
    for (state, is_permanent, is_typed) in errors {
        let mut simulation = WatchSimulation::new(state);
        simulation.input.permanent_error = is_permanent.then(|| "No credit".into());
        simulation.input.has_queue = true;
        simulation.input.newest_nudge = Some(7);
        assert_eq!(simulation.check().action, None, "{state}");
        simulation.input.newest_nudge = Some(8);
        assert_eq!(simulation.shows(Unknown).check().action, None, "{state}");
        assert_eq!(
            simulation.shows(state).check().action,
            is_typed.then_some(WatchAction::Deliver),
            "{state}"
        );
    }
}

#[test]
fn a_draft_does_not_end_an_error() {
    let mut simulation = WatchSimulation::new(Idle);
    let reported = [Draft, ApiError, Draft, Idle].map(|state| {
        simulation.shows(state).check();
        simulation.watch.reported_state()
    });
    assert_eq!(reported, [Draft, ApiError, ApiError, Idle]);
}

#[test]
fn one_check_after_a_long_gap_does_not_prove_a_stall() {
    let mut simulation = WatchSimulation::new(Working);
    simulation.check();
    simulation.now = 5000;
    assert_eq!(simulation.next_action(), Some((WatchAction::Interrupt(Stalled), 20)));
}

#[test]
fn any_one_sign_of_progress_is_enough() {
    let signs: [fn(&mut WatchInput, u64); 7] = [
        |input, now| input.signs.tokens = if now < 5 { 1 << 20 } else { now / 60 + 1 },
        |input, now| input.signs.output = Some(OutputDigest::of(&(now / 60).to_string(), |_| false)),
        |input, now| input.signs.tokens = now / 60,
        |input, now| input.signs.retries = now as u32 / 60,
        |input, now| input.signs.tools_are_busy = now % 60 == 0 || now > 4000,
        |input, _| input.signs.is_in_declared_wait = true,
        |input, _| input.signs.output = None,
    ];
    for sign in signs {
        assert_eq!(WatchSimulation::new(Working).next_action_while(sign), None);
    }
}

#[test]
fn blinking_is_no_progress_and_an_open_tool_gets_twice_as_long() {
    let blinks = |input: &mut WatchInput, now: u64| {
        input.signs.output = Some(OutputDigest::of(["on", "off"][now as usize % 2], |_| false))
    };
    assert_eq!(
        WatchSimulation::new(Working).next_action_while(blinks),
        Some((WatchAction::Interrupt(Stalled), 121))
    );
    let has_tool = |input: &mut WatchInput, _| input.signs.tool_is_open = true;
    assert_eq!(
        WatchSimulation::new(Working).next_action_while(has_tool),
        Some((WatchAction::Interrupt(Stalled), 220))
    );
}

#[test]
fn a_problem_that_gt_may_not_act_on_is_only_reported() {
    let mut with_draft = WatchSimulation::new(Working);
    with_draft.input.keyboard = Keyboard::NotOurs;
    assert_eq!(
        (with_draft.next_action(), with_draft.check().concern),
        (None, Some(WatchConcern::Stuck(Stalled)))
    );

    let mut adopted = WatchSimulation::new(Working);
    adopted.policy.may_restart = false;
    assert_eq!(adopted.next_action(), Some((WatchAction::Interrupt(Stalled), 120)));
    assert_eq!((adopted.next_action(), adopted.check().concern), (None, Some(WatchConcern::Stuck(Stalled))));

    for (state, concern) in [
        (Approval, WatchConcern::Approval),
        (Dialog, WatchConcern::Dialog),
        (Unknown, WatchConcern::Unrecognised),
    ] {
        let mut simulation = WatchSimulation::new(state);
        simulation.input.has_queue = true;
        simulation.input.has_unannounced_mail = true;
        simulation.input.offers_trust = true;
        assert_eq!((simulation.next_action(), simulation.check().concern), (None, Some(concern)));
    }
}

#[test]
fn a_loop_is_interrupted_and_polling_only_reported() {
    let mut simulation = WatchSimulation::new(Working);
    simulation.input.repetition = Some(RepetitionKind::Polling);
    simulation.input.signs.tools_are_busy = true;
    assert_eq!((simulation.next_action(), simulation.check().concern), (None, Some(WatchConcern::Polling)));
    simulation.input.repetition = Some(RepetitionKind::Loop);
    assert_eq!(simulation.next_action(), Some((WatchAction::Interrupt(Looping), 0)));
    assert_eq!(simulation.next_action(), Some((WatchAction::Restart(Looping), 0)));
}

#[test]
fn a_limit_is_waited_out_and_a_new_banner_is_a_new_wait() {
    let mut simulation = WatchSimulation::new(RateLimited);
    simulation.limit("resets 8:30am");
    assert_eq!(simulation.next_action(), Some((WatchAction::Continue(RateLimited), 31 * 60)));
    simulation.limit("resets in 10 minutes");
    assert_eq!(simulation.next_action(), Some((WatchAction::Continue(RateLimited), 11 * 60)));
    simulation.input.reset = None;
    assert_eq!(simulation.next_action(), Some((WatchAction::Continue(RateLimited), 4 * 60)));
}

#[test]
fn a_time_that_has_passed_is_not_taken_for_tomorrows() {
    let mut simulation = WatchSimulation::new(RateLimited);
    simulation.limit("resets 8:01am");
    let waits = [(); 7].map(|()| simulation.next_action().unwrap().1 / 60);
    assert_eq!(waits, [2, 2, 4, 8, 16, 30, 30]);
    assert_eq!(simulation.check().concern, Some(WatchConcern::EndlessLimit));

    let mut found_late = WatchSimulation::new(RateLimited);
    found_late.limit("resets 6am");
    assert_eq!(found_late.next_action(), Some((WatchAction::Continue(RateLimited), 60)));
}

#[test]
fn a_banner_that_vanishes_ends_the_wait_only_with_a_new_turn() {
    for (turn, expected) in [("", Some((WatchAction::Continue(RateLimited), 11 * 60))), ("new", None)] {
        let mut simulation = WatchSimulation::new(RateLimited);
        simulation.limit("resets 8:10am");
        simulation.check();
        simulation.input.reset = None;
        simulation.input.turn = turn.into();
        assert_eq!(simulation.shows(Idle).next_action(), expected);
    }
}

#[test]
fn a_limit_is_left_alone_while_the_cli_retries_or_a_person_has_said_so() {
    let mut retrying = WatchSimulation::new(RateLimited);
    retrying.input.is_busy = true;
    retrying.input.detail = Detail::Retrying;
    assert_eq!((retrying.next_action(), retrying.check().concern), (None, Some(WatchConcern::EndlessLimit)));
    let mut cancelled = WatchSimulation::new(RateLimited);
    cancelled.input.detail = Detail::Cancelled;
    assert_eq!(
        (cancelled.next_action(), cancelled.check().concern),
        (None, Some(WatchConcern::WaitCancelled))
    );
    let mut off = WatchSimulation::new(RateLimited);
    off.policy.recovery.continue_after_limit = false;
    assert_eq!((off.next_action(), off.check().concern), (None, Some(WatchConcern::LimitNotWaited)));
}

#[test]
fn api_errors_are_retried_a_bounded_number_of_times_until_a_good_turn() {
    let mut simulation = WatchSimulation::new(ApiError);
    let waits = Vec::from_iter(std::iter::from_fn(|| simulation.next_action()).map(|(_, wait)| wait));
    assert_eq!(waits, [15, 30, 60, 120, 240, 480, 960, 1800]);
    assert_eq!(simulation.check().concern, Some(WatchConcern::ApiErrors));
    simulation.input.turn = "by a person".into();
    assert_eq!(simulation.shows(Idle).check(), WatchResponse::default());
    assert_eq!(simulation.shows(ApiError).next_action(), Some((WatchAction::Continue(ApiError), 15)));
}

#[test]
fn neither_short_limits_nor_errors_in_turn_escape_the_back_off() {
    let mut simulation = WatchSimulation::new(RateLimited);
    simulation.limit("retry in 1s");
    assert_eq!([(); 5].map(|()| simulation.next_action().unwrap().1), [61, 120, 240, 480, 960]);
    assert_eq!(simulation.check().concern, Some(WatchConcern::EndlessLimit));

    let mut simulation = WatchSimulation::new(ApiError);
    let waits = [ApiError, RateLimited, ApiError, RateLimited]
        .map(|state| simulation.shows(state).next_action().unwrap().1);
    assert_eq!(waits, [15, 120, 60, 480]);
}

#[test]
fn a_failed_login_is_retried_after_the_hold_time() {
    assert_eq!(WatchSimulation::new(AuthError).next_action(), Some((WatchAction::Continue(AuthError), 1800)));
}

#[test]
fn a_full_context_is_compacted_and_else_handed_off() {
    let mut simulation = WatchSimulation::new(ContextFull);
    assert_eq!(simulation.next_action(), Some((WatchAction::Compact, 0)));
    assert_eq!(simulation.check().action, None, "the old error lingers");
    assert_eq!(simulation.shows(Working).check().action, None);
    assert_eq!(simulation.shows(Idle).next_action(), Some((WatchAction::Continue(ContextFull), 0)));
    assert_eq!(simulation.shows(ContextFull).next_action(), Some((WatchAction::HandOff, 10)));

    let mut adopted = WatchSimulation::new(ContextFull);
    adopted.policy.may_hand_off = false;
    assert_eq!(adopted.next_action(), Some((WatchAction::Compact, 0)));
    assert_eq!((adopted.next_action(), adopted.check().concern), (None, Some(WatchConcern::ContextFull)));
}

#[test]
fn an_idle_agent_is_left_alone_unless_it_has_mail() {
    let mut simulation = WatchSimulation::new(Idle);
    assert_eq!((simulation.next_action(), simulation.check().concern), (None, None));
    simulation.input.has_unannounced_mail = true;
    assert_eq!(simulation.next_action(), Some((WatchAction::AnnounceMail, 0)));
}

#[test]
fn a_cli_that_retries_by_itself_is_left_alone_and_reported_late() {
    let mut simulation = WatchSimulation::new(Working);
    let retries = |input: &mut WatchInput, now: u64| {
        (input.state, input.detail) =
            if now.is_multiple_of(2) { (ApiError, Detail::Retrying) } else { (Working, Detail::None) };
    };
    retries(&mut simulation.input, 0);
    assert_eq!(simulation.check().concern, None);
    assert_eq!(simulation.next_action_while(retries), None);
    assert_eq!(simulation.check().concern, Some(WatchConcern::EndlessRetries));
    simulation.input.detail = Detail::None;
    assert_eq!(simulation.shows(Idle).check(), WatchResponse::default());
}

#[test]
fn an_error_that_a_retry_cannot_fix_is_reported_at_once_and_until_a_good_turn() {
    let concern = Some(WatchConcern::PermanentError("The model is gone".into()));
    for state in [ApiError, RateLimited, Draft, Working] {
        let mut simulation = WatchSimulation::new(state);
        simulation.input.permanent_error = Some("The model is gone".into());
        assert_eq!(simulation.check().concern, concern, "{state}");
    }
    let mut simulation = WatchSimulation::new(ApiError);
    simulation.input.permanent_error = Some("The model is gone".into());
    assert_eq!(simulation.next_action(), Some((WatchAction::Continue(ApiError), 1800)));
    simulation.input.permanent_error = None;
    assert_eq!(simulation.shows(Working).check().concern, concern, "the retry has not succeeded yet");
    assert_eq!(simulation.shows(Idle).check(), WatchResponse::default());
}

#[test]
fn empty_polls_are_a_loop_only_while_the_task_does_nothing() {
    let mut simulation = WatchSimulation::new(Working);
    simulation.input.repetition = Some(RepetitionKind::EmptyPolls);
    simulation.input.signs.tool_is_open = true;
    simulation.input.signs.tools_are_busy = true;
    assert_eq!((simulation.next_action(), simulation.check().concern), (None, None));
    simulation.input.signs.tools_are_busy = false;
    assert_eq!(simulation.next_action(), Some((WatchAction::Interrupt(Looping), 220)));
}

#[test]
fn a_turn_that_a_stop_hook_keeps_going_is_halted_and_reported_until_the_next_message() {
    let mut simulation = WatchSimulation::new(Working);
    simulation.input.repetition = Some(RepetitionKind::RefusedStops);
    assert_eq!(simulation.next_action(), Some((WatchAction::Halt, 0)));
    assert_eq!(simulation.check().action, Some(WatchAction::Interrupt(Looping)), "the halt has not worked");
    simulation.input.repetition = None;
    simulation.shows(Idle);
    assert_eq!((simulation.next_action(), simulation.check().concern), (None, Some(WatchConcern::Halted)));
    simulation.input.turn = "next".into();
    assert_eq!(simulation.check().concern, None);
}

#[test]
fn a_suspended_cli_is_continued_once_unless_it_is_adopted() {
    for (is_adopted, first) in [(false, Some((WatchAction::Resume, 0))), (true, None)] {
        let mut simulation = WatchSimulation::new(Unknown);
        simulation.input.is_suspended = true;
        simulation.input.is_adopted = is_adopted;
        assert_eq!(simulation.next_action(), first);
        assert_eq!(
            (simulation.next_action(), simulation.check().concern),
            (None, Some(WatchConcern::Suspended))
        );
    }
}

#[test]
fn a_nudge_about_a_stall_is_dropped_once_the_agent_moves() {
    let nudge = Some(StallNudge { id: 7, withdrawn: None });
    let changes: [fn(&mut WatchInput); 3] = [
        |input| input.signs.tokens = 9,
        |input| input.turns_done = Some(1),
        |input| input.run = "second".into(),
    ];
    for change in changes {
        let mut simulation = WatchSimulation::new(Working);
        assert_eq!(simulation.next_action(), Some((WatchAction::Interrupt(Stalled), 120)));
        simulation.watch.stall_nudge = nudge;
        assert_eq!([(); 2].map(|()| simulation.check().outdated_nudge), [None, None]);
        change(&mut simulation.input);
        assert_eq!([(); 2].map(|()| simulation.check().outdated_nudge), [nudge, None]);
    }
}

#[test]
fn gts_own_text_is_never_blamed_on_a_draft() {
    let mut simulation = WatchSimulation::new(Draft);
    simulation.input.has_queue = true;
    simulation.input.shows_own_paste = true;
    let concerns = [0, 110, 120].map(|now| {
        simulation.now = now;
        simulation.check().concern
    });
    assert_eq!(concerns, [None, None, Some(WatchConcern::TakesNoInput)]);

    let start = simulation.now;
    let has_failed =
        |input: &mut WatchInput, now: u64| input.submit_failed = Some(Duration::from_secs(now - start));
    assert_eq!(simulation.shows(Idle).next_action_while(has_failed), Some((WatchAction::Deliver, 300)));
    assert_eq!(simulation.check().concern, Some(WatchConcern::CannotSubmit));
}

#[test]
fn an_agent_over_budget_is_interrupted_and_gets_nothing_else() {
    let mut simulation = WatchSimulation::new(OverBudget);
    simulation.input.has_queue = true;
    simulation.input.has_unannounced_mail = true;
    assert_eq!(simulation.next_action(), None);
    (simulation.input.is_busy, simulation.input.is_spending) = (true, true);
    simulation.input.keyboard = Keyboard::NotOurs;
    assert_eq!(simulation.next_action(), None);
    simulation.input.keyboard = Keyboard::Free;
    assert_eq!(simulation.check().action, Some(WatchAction::StopSpending));
    assert_eq!(simulation.check().action, None);
}
