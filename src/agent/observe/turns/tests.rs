//! Tests of reading real transcripts. The CLIs wrote them against the model stub, and they were then shortened.

use std::io::Write;

use super::*;
use crate::agent::model::turns::TurnOutcome;

fn files(runtime: &Runtime, transcript: PathBuf) -> TurnFiles<'_> {
    let since = DateTime::UNIX_EPOCH;
    TurnFiles { runtime, home: None, session: None, transcript: Some(transcript), stream: None, since }
}

fn saved(name: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/transcripts/{name}.jsonl", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Appends a saved transcript to a file in pieces of `size` bytes, and describes each end that the reader finds.
fn ends_in(name: &str, size: usize) -> Vec<String> {
    let runtime = Runtime::load(None, name.split('-').next().unwrap()).unwrap();
    let mut file = tempfile::NamedTempFile::new().unwrap();
    let files = files(&runtime, file.path().into());
    let mut activity = Activity::default();
    for piece in saved(name).as_bytes().chunks(size) {
        file.write_all(piece).unwrap();
        activity = UnreadEvents::default().catch_up(activity, &files);
        // The record goes through its stored form, as it does between two checks.
        activity = serde_json::from_value(json!(activity)).unwrap();
    }
    let describe = |end: &TurnEnd| match end.error().map(|error| runtime.classify(error)) {
        Some(failure) => format!("{}{}", failure.state, if failure.is_permanent { " for good" } else { "" }),
        None if end.outcome == TurnOutcome::Interrupted => "interrupted".into(),
        None => format!("said {}", end.message),
    };
    activity.turns.unrecorded_ends().map(describe).collect()
}

#[test]
fn every_turn_of_a_real_transcript_is_read_as_it_ended() {
    let claude = "said All done here, api_error for good, said OK., api_error, rate_limited, rate_limited for good, \
                  interrupted, said A helper is on it., said Done., said Started, said Done., interrupted, \
                  interrupted, said Done., context_full";
    let codex = "said All done here, interrupted, rate_limited, context_full, auth_error, interrupted, interrupted, \
                 said Slept, said Done., said helper done, said Done., said Done.";
    let gemini = "said All done here, interrupted, said helper done, interrupted, interrupted, interrupted, said Done.";
    let cases = [
        ("claude-2.1.358", claude),
        ("claude-2.1.258", claude),
        ("codex-0.177.3", codex),
        ("gemini-0.72.0", gemini),
        ("gemini-0.72.0-errors", "api_error for good, auth_error, context_full"),
    ];
    for (name, expected) in cases {
        for size in [700, usize::MAX] {
            assert_eq!(ends_in(name, size).join(", "), expected, "{name} in pieces of {size}");
        }
    }
}

#[test]
fn an_earlier_runs_turns_and_a_rewritten_files_are_not_read_again() {
    let runtime = Runtime::load(None, "gemini").unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = saved("gemini-0.72.0-errors");
    std::fs::write(&file, format!("not JSON\n{text}")).unwrap();
    let files =
        TurnFiles { since: "2026-12-24T23:26:25Z".parse().unwrap(), ..files(&runtime, file.path().into()) };
    let mut unread = UnreadEvents::default();
    let first = unread.catch_up(Activity::default(), &files);
    assert_eq!(first.turns.unrecorded_ends().count(), 2);

    let mut stored_by_another = first.clone();
    unread.fold_into(&mut stored_by_another);
    std::fs::write(&file, text).unwrap();
    let second = unread.catch_up(stored_by_another, &files);
    assert_eq!(
        (second.turns.unrecorded_ends().count(), second.turns.turns_begun),
        (2, first.turns.turns_begun)
    );
}

#[test]
fn codexs_empty_polls_are_equal_although_their_times_differ() {
    let runtime = Runtime::load(None, "codex").unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = saved("codex-0.177.3");
    let second_poll = text.rfind("write_stdin").unwrap();
    let its_result = second_poll + text[second_poll..].find("custom_tool_call_output").unwrap();
    let end = its_result + text[its_result..].find('\n').unwrap() + 1;
    let is_in_vain = |end: usize| {
        std::fs::write(&file, &text[..end]).unwrap();
        let activity =
            UnreadEvents::default().catch_up(Activity::default(), &files(&runtime, file.path().into()));
        activity.turns.is_polling_in_vain()
    };
    assert_eq!([second_poll, end].map(is_in_vain), [false, true]);
}

#[test]
fn an_unnamed_transcript_fits_only_if_its_latest_turn_is_the_one_on_the_screen() {
    let runtime = Runtime::load(None, "codex").unwrap();
    let home = tempfile::tempdir().unwrap();
    let write = |name: &str, dir: &str, source: &str, prompt: &str| {
        let path = home.path().join(format!("sessions/2026/12/24/rollout-{name}.jsonl"));
        let first = json!({ "payload": { "cwd": dir, "thread_source": source } });
        let message =
            json!({ "payload": { "item": { "type": "UserMessage", "content": [{ "text": prompt }] } } });
        crate::os::disk::write_by_rename(&path, format!("{first}\n{message}\n").as_bytes()).unwrap();
        path
    };
    let find = |last_message, is_working| {
        let shown = locate::ShownConversation { text: "› Add the discounts", last_message, is_working };
        locate::by_screen(&runtime, home.path().to_str(), Path::new("/shop"), DateTime::UNIX_EPOCH, &shown)
    };
    let message = Some("› Add the\n  tax");
    write("other-folder", "/cart", "user", "Add the tax");
    write("subagent", "/shop", "subagent", "Add the tax");
    write("same-as-a-draft", "/shop", "user", "Add the discounts");
    assert_eq!((find(message, true), find(None, false)), (vec![], vec![]));
    let own = write("own", "/shop", "user", "Add the tax");
    let twin = write("twin", "/shop", "user", "Add the tax");
    assert_eq!(find(message, true).len(), 2);

    let mut finished_twin = std::fs::File::options().append(true).open(twin).unwrap();
    writeln!(finished_twin, "{}", json!({ "payload": { "type": "task_complete" } })).unwrap();
    assert_eq!((find(message, true), find(message, false).len()), (vec![own], 2));
}

#[test]
fn the_turns_of_a_transcript_that_was_wrongly_chosen_are_forgotten() {
    let runtime = Runtime::load(None, "gemini").unwrap();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, saved("gemini-0.72.0-errors")).unwrap();
    let path = PathBuf::from(file.path());
    let read = UnreadEvents::default().catch_up(Activity::default(), &files(&runtime, path.clone()));
    let has_turns = |found| read.clone().for_found_transcript(found, Utc::now()).turns.last_end().is_some();
    assert_eq!([Some(&path), Some(&PathBuf::from("/other")), None].map(has_turns), [true, false, false]);
}

#[test]
fn a_stream_is_shown_as_text() {
    let delta =
        |text| json!({ "event": { "type": "content_block_delta", "delta": { "text": text } } }).to_string();
    let said = |block| json!({ "type": "assistant", "message": { "content": [block] } }).to_string();
    let stream = [
        "a warning".into(),
        delta("Look"),
        said(json!({ "type": "text", "text": "Looking." })),
        said(json!({ "type": "tool_use", "name": "Bash", "input": { "command": "ls" } })),
        delta("All "),
        delta("do"),
    ];
    let shown = Runtime::load(None, "claude").unwrap().stream.readable(&stream.join("\n"));
    assert_eq!(shown, "a warning\nLooking.\nBash {\"command\":\"ls\"}\nAll do");
}
