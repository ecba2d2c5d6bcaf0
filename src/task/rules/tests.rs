//! Tests of the decisions about tasks.

use chrono::DateTime;

use super::TaskStep::*;
use super::*;

fn task(status: TaskStatus, has_check: bool) -> Task {
    Task { id: 1, status, check: has_check.then(|| vec!["make".into()]), ..Task::default() }
}

/// An attempt that was given after the turn named "before".
fn attempt() -> TaskAttempt {
    TaskAttempt { handled_turn: "before".into(), is_told: true, ..TaskAttempt::default() }
}

fn turn(name: &str, message: &str) -> LastTurn {
    LastTurn { name: name.into(), is_finished: true, message: message.into(), awaits_timer: false }
}

fn after(message: &str) -> Readiness {
    Readiness::Resting(turn("new", message))
}

#[test]
fn a_running_task_moves_only_when_its_agent_rests_after_a_new_turn() {
    let waiting = [
        Readiness::Working,
        Readiness::Unavailable,
        Readiness::Settling(Duration::from_secs(1)),
        Readiness::Resting(turn("before", "")),
        Readiness::Resting(LastTurn { awaits_timer: true, ..turn("new", "") }),
    ];
    for (agent, has_check) in waiting.iter().flat_map(|agent| [(agent, false), (agent, true)]) {
        assert_eq!(
            next_step(&task(TaskStatus::Running, has_check), &attempt(), None, agent),
            Nothing,
            "{agent:?}"
        );
    }
}

#[test]
fn a_turn_without_gt_done_gets_one_reminder_and_then_blocks_with_its_message() {
    let running = task(TaskStatus::Running, false);
    assert_eq!(next_step(&running, &attempt(), None, &after("Which tax?")), Remind);
    let reminded = TaskAttempt { is_reminded: true, ..attempt() };
    let blocked = Conclude(TaskStatus::Blocked, "Which tax?".into());
    assert_eq!(next_step(&running, &reminded, None, &after("Which tax?")), blocked);
}

#[test]
fn an_interrupted_turn_is_not_checked() {
    let running = task(TaskStatus::Running, true);
    assert_eq!(next_step(&running, &attempt(), None, &after("Finished.")), StartCheck);
    let interrupted = Readiness::Resting(LastTurn { is_finished: false, ..turn("new", "") });
    assert_eq!(next_step(&running, &attempt(), None, &interrupted), Remind);
}

#[test]
fn the_outcome_of_a_check_decides_the_task() {
    let decide = |outcome: Option<StepOutcome>, change: fn(&mut TaskAttempt), message: &str| {
        let mut checking = TaskAttempt { check_starts: 1, handled_turn: "new".into(), ..attempt() };
        change(&mut checking);
        next_step(&task(TaskStatus::Running, true), &checking, outcome.as_ref(), &after(message))
    };
    let passed = || Some(StepOutcome::Done(String::new()));
    let failed = || Some(StepOutcome::Objected("red".into()));
    let killed = || Some(StepOutcome::Crashed("was killed".into()));
    assert_eq!(decide(None, |_| {}, ""), Nothing);
    assert_eq!(decide(passed(), |_| {}, "Added."), Conclude(TaskStatus::Done, "Added.".into()));
    assert_eq!(decide(passed(), |_| {}, "Shall I begin?"), Remind);
    let declared = |attempt: &mut TaskAttempt| attempt.note = Some("Note".into());
    assert_eq!(decide(passed(), declared, "More?"), Conclude(TaskStatus::Done, "Note".into()));
    assert_eq!(decide(passed(), |it| it.handled_turn = "earlier".into(), ""), StartCheck);
    assert_eq!(decide(failed(), |it| it.failed_checks = 2, ""), SendOutput("red".into()));
    assert_eq!(decide(failed(), |it| it.failed_checks = 3, ""), Conclude(TaskStatus::Failed, "red".into()));
    assert_eq!(decide(killed(), |_| {}, ""), StartCheck);
    assert!(matches!(decide(killed(), |it| it.check_starts = 3, ""), Conclude(TaskStatus::Blocked, _)));
}

#[test]
fn a_blocked_task_is_told_of_once_and_goes_on_with_the_agents_next_turn() {
    let blocked = task(TaskStatus::Blocked, false);
    assert_eq!(next_step(&blocked, &TaskAttempt::default(), None, &Readiness::Unavailable), Tell);
    assert_eq!(next_step(&blocked, &attempt(), None, &Readiness::Resting(turn("before", ""))), Nothing);
    assert_eq!(next_step(&blocked, &attempt(), None, &Readiness::Working), Unblock);
    assert_eq!(next_step(&blocked, &attempt(), None, &after("")), Unblock);
    let given_up = TaskAttempt { has_given_up: true, ..attempt() };
    assert_eq!(next_step(&blocked, &given_up, None, &Readiness::Working), Nothing);
    assert_eq!(next_step(&blocked, &given_up, None, &after("")), NoteTurnEnd);
}

#[test]
fn a_question_or_an_unfinished_task_holds_the_queue() {
    let at = |seconds| DateTime::from_timestamp(seconds, 0).unwrap();
    let queued = |seconds, is_forced| Task { queued_at: at(seconds), is_forced, ..Task::default() };
    let ended = |status| Task { ended_at: Some(at(100)), ..task(status, true) };
    let [blocked, failed, done] = [TaskStatus::Blocked, TaskStatus::Failed, TaskStatus::Done].map(ended);
    assert_eq!(hold_on(&queued(200, true), Some(&blocked), None), Some(Hold::Task(1, TaskStatus::Blocked)));
    assert_eq!(hold_on(&queued(50, false), Some(&failed), None), Some(Hold::Task(1, TaskStatus::Failed)));
    assert_eq!(hold_on(&queued(50, true), Some(&failed), None), None);
    assert_eq!(hold_on(&queued(200, false), Some(&failed), None), None);
    assert_eq!(hold_on(&queued(50, false), Some(&done), Some("All set.")), None);
    assert_eq!(hold_on(&queued(50, false), None, Some("Which?")), Some(Hold::Question("Which?".into())));
    assert_eq!(hold_on(&queued(50, true), None, Some("Which?")), None);
}

#[test]
fn a_question_is_found_at_the_end_of_a_message() {
    let questions = [
        "Done. Shall I deploy?",
        "**Which database?**",
        "Delete it? Let me know.",
        "Which one?\n\n1. Postgres\n2. SQLite\n",
        "Which one?\n- Postgres\n* SQLite\n(c) neither",
        "どちらにしますか？",
    ];
    let statements =
        ["", "Why? It was a race.\n\nFixed now.", "See https://x.test/?a=1", "I used `ok()?` here."];
    for message in questions.iter().chain(&statements) {
        assert_eq!(is_question(message), questions.contains(message), "{message}");
    }
}
