//! Tests of the watch for an agent that waits, cannot be read or typed to, is suspended, or is over budget.

use super::*;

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
fn a_failed_observation_ends_no_reported_state() {
    let mut simulation = WatchSimulation::new(Idle);
    let reported = [Unknown, Approval, Unknown, Unknown, ApiError, Unknown, Idle].map(|state| {
        simulation.shows(state).check();
        simulation.watch.reported_state()
    });
    assert_eq!(reported, [Unknown, Approval, Approval, Approval, ApiError, ApiError, Idle]);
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
fn an_idle_agent_is_left_alone_unless_it_has_mail() {
    let mut simulation = WatchSimulation::new(Idle);
    assert_eq!((simulation.next_action(), simulation.check().concern), (None, None));
    simulation.input.has_unannounced_mail = true;
    assert_eq!(simulation.next_action(), Some((WatchAction::AnnounceMail, 0)));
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
