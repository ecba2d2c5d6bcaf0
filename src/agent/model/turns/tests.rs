//! Tests of how events from several sources fold into one record.

use proptest::prelude::*;
use serde_json::json;

use super::ReportSource::{Hooks, Inferred, Transcript};
use super::TurnOutcome::*;
use super::*;
use crate::runtime::turns::event::{CallReference, TurnEvent};
use crate::runtime::turns::tool_result::ToolResult;

fn report(source: ReportSource, milliseconds: i64) -> Report {
    Report { source, at: DateTime::UNIX_EPOCH + TimeDelta::milliseconds(milliseconds) }
}

fn fold(events: impl IntoIterator<Item = (ReportSource, i64, TurnEvent)>) -> TurnRecord {
    let mut record = TurnRecord::default();
    for (source, at, event) in events {
        record.note(event, report(source, at));
    }
    record
}

fn ends(record: &TurnRecord) -> Vec<(TurnOutcome, &str)> {
    record.unrecorded_ends().map(|end| (end.outcome, end.message.as_str())).collect()
}

fn prompt() -> TurnEvent {
    TurnEvent::Prompt("Go".into())
}

fn reply(text: &str) -> TurnEvent {
    TurnEvent::Reply(text.into())
}

fn done(text: &str) -> TurnEvent {
    TurnEvent::Done(text.into())
}

fn failed(code: &str) -> TurnEvent {
    TurnEvent::Failed(ErrorReport { code: code.into(), message: "It broke".into() })
}

fn call(command: &str, at: i64) -> ToolCall {
    let mut call = ToolCall::new("Bash", &json!({ "command": command }), report(Hooks, at).at, &[]);
    call.call_id = at.to_string();
    if command.starts_with("poll") {
        call.wait = Wait::Task;
    }
    call
}

fn result(at: i64, text: &str) -> TurnEvent {
    TurnEvent::Result { call: CallReference::Id(at.to_string()), result: Some(ToolResult::of(text)) }
}

/// Folds a turn of calls that are `gap` seconds apart. Each call is a command and its result.
fn calls(calls: impl IntoIterator<Item = (String, String)>, gap: i64) -> TurnRecord {
    let events = calls.into_iter().zip(0..).flat_map(|((command, text), index)| {
        let at = index * gap * 1000;
        [(Transcript, at, TurnEvent::Call(call(&command, at))), (Transcript, at, result(at, &text))]
    });
    fold(events)
}

fn cycle(commands: &[&str], rounds: usize) -> Vec<(String, String)> {
    commands.repeat(rounds).into_iter().map(|command| (command.into(), "same".into())).collect()
}

proptest! {
    /// Hooks are stored at once, and the transcript is read at any later time.
    #[test]
    fn turns_end_once_each_however_late_the_transcript_is_read(
        turns in proptest::collection::vec((0..4usize, [any::<bool>(), any::<bool>()]), 1..8),
    ) {
        let mut events = Vec::new();
        let mut unread = Vec::new();
        let mut expected = Vec::new();
        for ((kind, reads), start) in turns.into_iter().zip((0..).step_by(10_000)) {
            // The kinds are a good turn, a failure that a hook reports, one that none does, and an interruption.
            let (logged, hooked, end) = [
                (vec![reply("Bye"), done("")], Some(done("Bye")), (Done, "Bye")),
                (vec![failed("400")], Some(failed("")), (Failed, "It broke")),
                (vec![failed("400")], None, (Failed, "It broke")),
                (vec![TurnEvent::Interrupted], None, (Interrupted, "")),
            ][kind].clone();
            unread.push((Transcript, start, prompt()));
            events.push((Hooks, start + 10, prompt()));
            events.extend(unread.drain(..if reads[0] { unread.len() } else { 0 }));
            unread.extend(logged.into_iter().map(|event| (Transcript, start + 500, event)));
            events.extend(unread.drain(..if reads[1] { unread.len() } else { 0 }));
            events.extend(hooked.map(|event| (Hooks, start + 510, event)));
            expected.push(end);
        }
        let record = fold(events.into_iter().chain(unread));
        prop_assert_eq!(ends(&record), expected.clone());
        prop_assert_eq!(record.turn, Turn::Over);
        prop_assert_eq!(record.error().is_some(), expected.last().unwrap().0 == Failed);
        prop_assert_eq!(record.turns_done as usize, expected.iter().filter(|end| end.0 == Done).count());
    }
}

#[test]
fn a_turn_ends_once_in_whatever_order_its_lines_are_written() {
    let lines = [
        vec![(Transcript, 0, prompt())],
        vec![(Transcript, 500, reply("Bye")), (Transcript, 500, done(""))],
        vec![(Transcript, 520, done(""))],
    ];
    let orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
    for hooks in [vec![], vec![(Hooks, 10, prompt()), (Hooks, 510, done("Bye"))]] {
        for order in orders {
            let record = fold(hooks.iter().chain(order.iter().flat_map(|index| &lines[*index])).cloned());
            assert_eq!(
                (ends(&record), record.turn),
                (vec![(Done, "Bye")], Turn::Over),
                "{order:?} {hooks:?}"
            );
        }
    }
}

#[test]
fn a_failure_outranks_a_hook_that_calls_the_turn_done() {
    let hook = (Hooks, 9000, done(""));
    let logged = (Transcript, 500, failed(""));
    for [first, second] in [[hook.clone(), logged.clone()], [logged, hook]] {
        let record = fold([(Hooks, 0, prompt()), first, second]);
        assert_eq!((ends(&record), record.turns_done), (vec![(Failed, "It broke")], 0));
    }
}

#[test]
fn a_failure_stands_until_the_conversation_moves_on() {
    let after = |event| {
        fold([(Hooks, 0, prompt()), (Hooks, 1, failed("")), (Transcript, 2, event)]).error().is_some()
    };
    assert_eq!([done(""), TurnEvent::Interrupted, result(0, "")].map(after), [true; 3]);
    assert_eq!([prompt(), TurnEvent::Reset, TurnEvent::Request].map(after), [false; 3]);
    assert!(fold([(Hooks, 0, failed(""))]).for_next_run().error().is_none());
}

#[test]
fn an_error_between_turns_is_no_failed_turn() {
    let record = fold([(Hooks, 0, prompt()), (Hooks, 500, done("Bye")), (Transcript, 9000, failed(""))]);
    assert_eq!(ends(&record), [(Done, "Bye")]);
}

#[test]
fn an_end_is_taken_back_if_the_turn_goes_on() {
    for event in [TurnEvent::StopRefused, TurnEvent::Call(call("ls", 2))] {
        let record = fold([(Hooks, 0, prompt()), (Hooks, 1, done("Bye")), (Transcript, 2, event)]);
        assert_eq!(
            (record.turn, ends(&record), record.turns_done, record.turns_begun),
            (Turn::Open, vec![], 0, 1)
        );
    }
}

#[test]
fn an_end_is_taken_back_even_if_a_hook_calls_the_refusal_a_prompt() {
    let hooks = [(Hooks, 0, prompt()), (Hooks, 1, done("Bye")), (Hooks, 3, prompt())];
    assert_eq!(ends(&fold(hooks.into_iter().chain([(Transcript, 2, TurnEvent::StopRefused)]))), []);
}

#[test]
fn an_end_is_taken_back_even_if_it_was_refused_before_it_was_reported() {
    let refusal = (Transcript, 5, TurnEvent::StopRefused);
    let hook = (Hooks, 6, done("Bye"));
    for [first, second] in [[hook.clone(), refusal.clone()], [refusal, hook]] {
        let record = fold([(Hooks, 0, prompt()), first, second, (Transcript, 7, TurnEvent::Request)]);
        assert_eq!((record.turn, ends(&record), record.turns_begun), (Turn::Open, vec![], 1));
    }
}

#[test]
fn a_guessed_interruption_gives_way_to_a_report() {
    let record =
        fold([(Hooks, 0, prompt()), (Inferred, 100, TurnEvent::Interrupted), (Transcript, 200, done("Bye"))]);
    assert_eq!(ends(&record), [(Done, "Bye")]);
}

#[test]
fn a_clock_that_is_set_back_hides_no_turn() {
    let mut record = fold([(Hooks, 0, prompt()), (Inferred, 3_600_000, TurnEvent::Interrupted)]);
    record.note_time(report(Hooks, 10).at);
    record.note(prompt(), report(Transcript, 10));
    assert_eq!(record.turn, Turn::Open);
}

#[test]
fn the_last_message_comes_from_the_transcript_if_the_hook_has_none() {
    let hook = (Hooks, 9, done(""));
    let logged = (Transcript, 5, reply("All done"));
    for [first, second] in [[hook.clone(), logged.clone()], [logged, hook]] {
        assert_eq!(ends(&fold([(Hooks, 0, prompt()), first, second])), [(Done, "All done")]);
    }
}

#[test]
fn a_call_that_no_hook_closes_is_closed_by_the_transcript() {
    let mut record = fold([
        (Transcript, 0, TurnEvent::Call(call("serve", 0))),
        (Hooks, 5, TurnEvent::Call(call("serve", 5))),
    ]);
    record.note(TurnEvent::Call(call("next", 20)), report(Hooks, 20));
    record.note(result(0, "running"), report(Transcript, 10));
    assert_eq!(Vec::from_iter(record.open_calls().map(|call| &call.call_id)), ["20"]);
}

#[test]
fn a_subagents_work_counts_but_its_turn_is_its_own() {
    let mut record = fold([(Hooks, 0, prompt()), (Hooks, 1, done("A helper is on it"))]);
    record.note_of_subagent("a", TurnEvent::Call(call("make", 2)), report(Hooks, 2));
    record.note_of_subagent("a", TurnEvent::Question, report(Hooks, 3));
    assert_eq!(
        (record.turn, record.steps, record.open_calls().count(), record.is_asking()),
        (Turn::Over, 1, 1, true)
    );
    record.note_of_subagent("a", failed(""), report(Transcript, 4));
    assert_eq!((record.subagents.len(), ends(&record)), (0, vec![(Done, "A helper is on it")]));

    for id in 0..100 {
        record.note(TurnEvent::Subagent(id.to_string()), report(Hooks, 5));
    }
    assert_eq!(record.subagents.len(), SUBAGENTS_KEPT);
    record.note(TurnEvent::Background(Vec::new()), report(Hooks, 6));
    assert_eq!(record.subagents.len(), 0);
}

#[test]
fn a_subagent_in_the_background_takes_the_blame_for_its_own_loop_or_stall() {
    let start = |id: &str| (Hooks, 1, TurnEvent::Subagent(id.into()));
    let repeat = |record: &mut TurnRecord, id| {
        for event in (0..10).flat_map(|at| [TurnEvent::Call(call("ls", at)), result(at, "same")]) {
            record.note_of_subagent(id, event, report(Hooks, 2));
        }
    };
    let mut record = fold([(Hooks, 0, prompt()), start("a"), start("b")]);
    let mut waiting = record.clone();
    waiting.note(done("They are on it"), report(Hooks, 2));
    repeat(&mut record, "within a call");
    assert_eq!((record.suspected_subagents(), waiting.suspected_subagents()), (vec![], vec!["a", "b"]));
    repeat(&mut record, "b");
    repeat(&mut waiting, "b");
    assert_eq!((record.suspected_subagents(), waiting.suspected_subagents()), (vec!["b"], vec!["b"]));
}

#[test]
fn results_that_differ_only_in_their_times_take_longer_to_be_a_loop() {
    let kind = |count, command: &str, gap| {
        let runs = (0..count).map(|n| (command.into(), format!("1 failed in 0.{n}s")));
        calls(runs, gap).repetition().map(|it| it.kind)
    };
    assert_eq!(
        [kind(47, "pytest", 1), kind(48, "pytest", 1), kind(48, "pytest", 30), kind(48, "poll", 5)],
        [None, Some(RepetitionKind::Loop), None, None]
    );
}

#[test]
fn requests_without_an_answer_are_retries() {
    let mut record = fold([(); 3].map(|()| (Transcript, 0, TurnEvent::Request)));
    assert_eq!((record.retries(), record.steps), (2, 0));
    record.note(TurnEvent::Output, report(Transcript, 1));
    assert_eq!((record.retries(), record.steps), (0, 1));
}

#[test]
fn a_machine_that_sleeps_in_the_middle_of_a_loop_does_not_make_it_polling() {
    let events = (0..10).flat_map(|index| {
        let at = (index + if index < 5 { 0 } else { 8 * 3600 }) * 1000;
        [(Transcript, at, TurnEvent::Call(call("make", at))), (Transcript, at, result(at, "same"))]
    });
    assert_eq!(fold(events).repetition().map(|it| it.kind), Some(RepetitionKind::Loop));
}

#[test]
fn a_short_cycle_with_the_same_results_is_a_loop_unless_it_waits() {
    let kind =
        |commands: &[&str], rounds, gap| calls(cycle(commands, rounds), gap).repetition().map(|it| it.kind);
    let cases = [
        (kind(&["make"], 9, 5), None),
        (kind(&["make"], 10, 5), Some(RepetitionKind::Loop)),
        (kind(&["cat notes", "ls"], 5, 1), None),
        (kind(&["cat notes", "ls"], 6, 1), Some(RepetitionKind::Loop)),
        (kind(&["edit", "test", "undo", "test"], 6, 9), Some(RepetitionKind::Loop)),
        (kind(&["gh pr checks"], 10, 30), Some(RepetitionKind::Polling)),
        (kind(&["sleep 5", "gh pr checks"], 6, 3), Some(RepetitionKind::Polling)),
        (kind(&["poll"], 10, 5), Some(RepetitionKind::EmptyPolls)),
        (kind(&["gt deacon patrol --until-attention"], 30, 1), None),
    ];
    for (index, (found, expected)) in cases.into_iter().enumerate() {
        assert_eq!(found, expected, "case {index}");
    }
}

#[test]
fn a_loop_ends_with_its_turn() {
    let mut record = calls(cycle(&["make"], 10), 1);
    record.note(done("I give up"), report(Hooks, 60_000));
    assert_eq!(record.repetition(), None);
}

#[test]
fn honest_repetition_is_never_a_loop() {
    let edit_and_test = |n: usize| [(format!("edit {n}"), "ok".into()), ("test".into(), "1 failed".into())];
    let changing_result = |n: usize| [("edit".into(), "ok".into()), ("test".into(), format!("{n} failed"))];
    for series in [edit_and_test as fn(usize) -> [(String, String); 2], changing_result] {
        assert_eq!(calls((0..60).flat_map(series), 1).repetition(), None);
    }
    assert_eq!(
        calls([cycle(&["make"], 9), cycle(&["ls"], 1), cycle(&["make"], 9)].concat(), 1).repetition(),
        None
    );

    let mut parallel = TurnRecord::default();
    for at in 0..20 {
        for event in [TurnEvent::Call(call("ls", at)), result(at, "same")] {
            parallel.note_of_subagent(&at.to_string(), event, report(Hooks, at));
        }
    }
    assert_eq!((parallel.subagents.len(), parallel.repetition()), (20, None));

    let unread = TurnEvent::Result { call: CallReference::Latest, result: None };
    let too_large = fold(
        (0..20).flat_map(|at| [(Hooks, at, TurnEvent::Call(call("cat", at))), (Hooks, at, unread.clone())]),
    );
    assert_eq!((too_large.repetition(), too_large.open_calls().count()), (None, 0));
}

#[test]
fn a_stop_hook_loops_only_if_the_model_does_nothing_new_in_between() {
    let refusal = |at: i64| [(Hooks, at, TurnEvent::StopRefused), (Hooks, at, done(&format!("Try {at}")))];
    let work = |at: i64| {
        [(Hooks, at, TurnEvent::Call(call(&format!("edit {at}"), at))), (Hooks, at, result(at, "ok"))]
    };
    let idle = fold((0..10).flat_map(|round| refusal(round * 60_000)));
    assert_eq!(
        (idle.repetition().map(|it| it.kind), ends(&idle).len()),
        (Some(RepetitionKind::RefusedStops), 1)
    );
    let as_prompt = |at: i64| [(Transcript, at, TurnEvent::StopRefused), (Transcript, at + 100, prompt())];
    assert_eq!(fold((0..10).flat_map(|round| as_prompt(round * 9000))).repetition(), idle.repetition());
    assert_eq!(fold((0..30).flat_map(|at| [work(at), refusal(at)].concat())).repetition(), None);
}

#[test]
fn what_hooks_report_as_the_same_call_is_judged_by_the_transcript() {
    let after_hooks = |mut record: TurnRecord| {
        let steps = record.steps;
        for event in (0..10).flat_map(|at| [TurnEvent::Call(call("wait", at)), result(at, "same")]) {
            record.note(event, report(Hooks, 100_000));
        }
        (record.repetition().map(|it| it.kind), record.steps - steps)
    };
    let script = fold([(Transcript, 0, TurnEvent::Call(call("script", 0)))]);
    assert_eq!(after_hooks(TurnRecord::default()), (Some(RepetitionKind::Loop), 20));
    assert_eq!(after_hooks(script), (None, 20));
    assert_eq!(after_hooks(calls(cycle(&["poll"], 10), 5)), (Some(RepetitionKind::EmptyPolls), 0));
}

#[test]
fn a_poll_is_progress_only_if_it_brings_news() {
    let steps =
        |results: &[&str]| calls(results.iter().map(|text| ("poll".into(), text.to_string())), 5).steps;
    assert_eq!([steps(&["1", "2", "3"]), steps(&["1", "", "", "", ""]), steps(&["", "", "2"])], [3, 2, 2]);
    let longer_each_time = (0..5).map(|seconds| (format!("poll for {seconds}s"), String::new()));
    assert_eq!(calls(longer_each_time, 5).steps, 1);
    let mut record = calls(cycle(&["poll"], 3), 5);
    record.note(reply("Still waiting."), report(Transcript, 20_000));
    assert_eq!((record.steps, record.is_polling_in_vain()), (1, true));
}

#[test]
fn a_failure_that_is_read_late_stands_only_if_the_model_did_not_answer_after_it() {
    let until_failure = [(Hooks, 0, prompt()), (Hooks, 900, done("Fixed")), (Transcript, 100, failed("500"))];
    assert_eq!(ends(&fold(until_failure.clone())), [(Failed, "It broke")]);
    let retried = fold(until_failure.into_iter().chain([(Transcript, 800, reply("Fixed"))]));
    assert_eq!((ends(&retried), retried.turns_done), (vec![(Done, "Fixed")], 1));
    let failed_last = [(Hooks, 0, prompt()), (Hooks, 900, failed("500")), (Transcript, 800, reply("Next"))];
    assert_eq!(ends(&fold(failed_last)), [(Failed, "It broke")]);
}
