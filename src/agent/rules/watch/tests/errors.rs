//! Tests of what the watch does after a failed turn or a usage limit.

use super::*;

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
