//! Tests of when an agent counts as stalled or looping, and of which remedy it gets.

use super::*;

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
