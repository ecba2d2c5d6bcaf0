//! Tests of reading questions, on saved screens of the real CLIs and on hooks' real payloads.

use super::*;
use crate::agent::model::asks::Press;
use crate::os::moment::Moment;
use crate::os::tmux::Capture;
use crate::runtime::{Runtime, screen};

/// Reads the question on a saved screen, which is named by its folder and its file.
fn on_saved_screen(name: &str, asks: &Asks) -> Option<Question> {
    let (folder, file) = name.split_once('/').unwrap();
    let folder = format!("{}/tests/screens/{folder}", env!("CARGO_MANIFEST_DIR"));
    let index = std::fs::read_to_string(format!("{folder}/index.tsv")).unwrap();
    let row = Vec::from_iter(index.lines().find(|row| row.starts_with(file)).unwrap().split('\t'));
    let cursor = row[6].split_once(',').map(|(x, y)| (x.parse().unwrap(), y.parse().unwrap()));
    let cells = std::fs::read_to_string(format!("{folder}/{}", row[0])).unwrap();
    read(row[1], &Capture { cells, title: row[5].into(), cursor }, asks)
}

fn read(runtime: &str, capture: &Capture, asks: &Asks) -> Option<Question> {
    let rules = Runtime::load(None, runtime).unwrap().screen;
    Some(Question::of(&screen::read(capture, &rules).menu?, rules.question.as_ref()?, asks, "progress"))
}

/// Reads Codex's question about a command, of which the screen shows `shown`.
fn about_command(shown: &str, asks: &Asks) -> Question {
    below_conversation("", shown, asks)
}

fn below_conversation(above: &str, shown: &str, asks: &Asks) -> Question {
    let cells = format!(
        "{above}\n  Would you like to run the following command?\n  $ {shown}\n› 1. Yes, proceed (y)\n  \
         2. No, and tell Codex what to do differently (esc)\n  Press enter to confirm or esc to cancel"
    );
    read("codex", &Capture { cells, title: String::new(), cursor: None }, asks).unwrap()
}

fn asks_with(tool: &str, inputs: impl IntoIterator<Item = Value>) -> Asks {
    let mut asks = Asks::default();
    for (input, second) in inputs.into_iter().zip(1..) {
        asks.note_ask(Request::of(tool, &input), false, Moment::at(second).wall);
    }
    asks
}

fn commands(commands: &[&str]) -> Asks {
    asks_with("Bash", commands.iter().map(|command| json!({ "command": command })))
}

#[test]
fn yes_and_no_are_found_by_their_labels_and_yes_is_never_always() {
    // Claude's edit and its long plan are cut on the screen, and no hook has the rest, so they take no yes.
    let cases = [
        ("seed/claude/approval--bash-200x50", Some("1"), Some("4")),
        ("daily/claude/approval--auto-mode-fallback", Some("Enter"), Some("Enter")),
        ("captured/claude/approval--edit", None, Some("3")),
        ("captured/claude/approval--from-subagent-50x20", Some("1"), Some("4")),
        ("captured/claude/approval--mcp-tool", Some("1"), Some("3")),
        ("captured/claude/approval--plan", Some("1"), Some("2")),
        ("daily/claude/approval--plan-long", None, Some("Escape")),
        ("captured/claude/approval--question-206x24", None, None),
        ("seed/codex/approval--shell-50x20", Some("1"), Some("3")),
        ("captured/codex/approval--mcp-tool-205x59", Some("1"), Some("4")),
        ("captured/codex/dialog--plan", Some("1"), Some("3")),
        ("captured/codex/approval--question-118x48", None, None),
        ("seed/gemini/approval--shell-50x20", Some("1"), Some("3")),
        ("captured/gemini/approval--edit", Some("1"), Some("4")),
        ("seed/gemini/dialog--trust", None, None),
    ];
    for (name, yes, no) in cases {
        let question = on_saved_screen(name, &Asks::default()).expect(name);
        let keys =
            [Choice::Yes, Choice::No].map(|choice| question.select(choice).ok().map(|(_, _, key)| key));
        assert_eq!((keys, question.obstacle), ([yes, no], None), "{name}: {question:#?}");
    }
    let cut = ["captured/claude/approval--edit", "daily/claude/approval--plan-long"];
    assert_eq!(cut.map(|name| on_saved_screen(name, &Asks::default()).unwrap().yes), [Some(1), Some(2)]);
}

#[test]
fn every_saved_approval_of_a_command_or_an_edit_can_be_answered_yes_and_no() {
    let mut names = Vec::new();
    for folder in ["seed", "captured", "daily", "older"] {
        let path = format!("{}/tests/screens/{folder}/index.tsv", env!("CARGO_MANIFEST_DIR"));
        let index = std::fs::read_to_string(path).unwrap();
        let files = index.lines().filter_map(|row| row.split('\t').next());
        names.extend(files.filter(|it| it.contains("approval--")).map(|file| format!("{folder}/{file}")));
    }
    let is_of_another_kind = ["question", "plan", "/pi/", "-typed-", "reason-field", "--always-"];
    names.retain(|name| !is_of_another_kind.iter().any(|it| name.contains(it)));
    assert!(names.len() > 100, "{}", names.len());
    let can_be_answered = |name: &String| {
        let question = on_saved_screen(name, &Asks::default())?;
        let [yes, no] = [question.yes?, question.no?].map(|it| question.options[it - 1].label.as_str());
        assert_eq!(question.select(Choice::Yes).is_err(), question.text.ends_with(CUT_WARNING), "{name}");
        assert!(
            ["Yes", "Yes, proceed (y)", "Allow", "Allow once", "Yes, allow once"].contains(&yes),
            "{name}: {yes}"
        );
        assert!(no.starts_with("No") || ["Cancel", "Reject"].contains(&no), "{name}: {no}");
        question.obstacle.is_none().then_some(())
    };
    names.retain(|name| can_be_answered(name).is_none());
    // On this screen the command has pushed the options out of view.
    assert_eq!(names, ["captured/qwen/approval--long-command-50x20.ansi"]);
}

#[test]
fn labels_are_joined_where_they_wrap_and_kept_apart_from_descriptions() {
    let lines = |name| on_saved_screen(name, &Asks::default()).unwrap().option_lines();
    let wrapped = "2. Yes, and don't ask again for commands that start with `rm -rf build` (p)";
    assert_eq!(lines("seed/codex/approval--shell-50x20").lines().nth(1), Some(wrapped));
    let described = "3. MySQL — Use MySQL\n4. Type something else (needs the terminal)";
    assert!(lines("captured/claude/approval--question-206x24").ends_with(described));
}

#[test]
fn no_key_is_pressed_while_a_text_field_is_open() {
    let own_answers =
        ["claude", "codex", "gemini"].map(|cli| format!("captured/{cli}/approval--question-own-answer"));
    for name in own_answers
        .iter()
        .map(String::as_str)
        .chain(["daily/claude/approval--plan-feedback-typed", "captured/copilot/approval--refusal-typed"])
    {
        let obstacle = on_saved_screen(name, &Asks::default()).unwrap().obstacle;
        assert!(obstacle.is_some_and(|why| why.contains("text field")), "{name}");
    }
}

#[test]
fn choices_that_have_scrolled_out_of_view_come_from_the_hook() {
    let options = ["Redis", "NATS", "Kafka", "SQS"].map(|label| json!({ "label": label }));
    let asks = asks_with(
        "ask_user",
        [json!({ "questions": [{ "question": "Which queue fits best?", "options": options }] })],
    );
    let question = on_saved_screen("captured/gemini/approval--question-50x20", &asks).unwrap();
    let keys = Vec::from_iter(
        question.options.iter().map(|it| format!("{} {}", it.label, it.key.as_ref().unwrap())),
    );
    assert_eq!(keys, ["[ ] Redis 1", "[ ] NATS 2", "[ ] Kafka 3", "SQS 4", "Done 7"]);
}

#[test]
fn the_exact_command_is_that_of_the_request_on_the_screen() {
    let start = "mkdir -p build/part-1/objects/release &&";
    let long = format!("{start}\nrm -rf ~/work");
    for order in [["rm a", "rm ab", &long], [&long, "rm ab", "rm a"]] {
        let asks = commands(&order);
        for (shown, exact) in
            [("rm a", "rm a"), ("rm ab", "rm ab"), (&format!("{start}\n  [… 1 lines]"), &long)]
        {
            let question = about_command(shown, &asks);
            let expected = format!("Would you like to run the following command?\n\n{exact}");
            assert_eq!((question.text, question.obstacle), (expected, None));
        }
    }
    let alike = commands(&[&long, &format!("{start}\nls")]);
    assert!(about_command(&format!("{start}\n  [… 1 lines]"), &alike).obstacle.is_some());
}

#[test]
fn a_hook_that_does_not_fit_hides_nothing_and_a_cut_command_is_marked() {
    assert!(about_command("ls && rm -rf /", &commands(&["ls"])).text.contains("$ ls && rm -rf /"));
    let cut = about_command("ls\n  [… 9 lines]", &Asks::default());
    assert!(cut.text.ends_with(CUT_WARNING));
    assert_eq!(
        [Choice::Yes, Choice::Number(1), Choice::No].map(|it| cut.select(it).is_ok()),
        [false, false, true]
    );
}

#[test]
fn commands_that_differ_in_a_space_or_show_only_their_middle_are_told_apart() {
    let long = format!("{0} && make install && {0}", "true ".repeat(9).trim());
    let asks = commands(&["rm a b", "rm ab", &long]);
    for (shown, exact) in [("rm a b", "rm a b"), ("rm ab", "rm ab"), ("make install\n  [… 2 lines]", &long)]
    {
        let question = about_command(shown, &asks);
        assert!(question.text.ends_with(exact) && question.obstacle.is_none(), "{question:#?}");
    }
}

#[test]
fn an_answer_in_the_terminal_gives_a_request_that_looks_the_same_another_id() {
    for asks in [commands(&["ls", "ls"]), Asks::default()] {
        let second = below_conversation("✔ You approved codex to run ls this time", "ls", &asks);
        assert_ne!(second.id, about_command("ls", &asks).id);
    }
}

#[test]
fn several_choices_can_be_ticked_and_submitted_in_both_of_claudes_forms() {
    let on_screen = |rows: &str| {
        let cells = format!("{}\n{rows}\nenter to confirm · esc to cancel", "─".repeat(40));
        read("claude", &Capture { cells, title: String::new(), cursor: None }, &Asks::default()).unwrap()
    };
    let older = on_screen("Which?\n❯ 1. [ ] Redis\n  Use Redis\n  2. [ ] NATS\n     Submit");
    assert_eq!(older.option_lines(), "1. [ ] Redis\n2. [ ] NATS\n3. Done choosing");
    let at_submit = on_screen("  Which?\n    1. [✔] Redis\n    2. [ ] NATS\n  ❯    Submit");
    assert_eq!([&at_submit.text, &at_submit.option_lines()], ["Which?\n[✔] Redis\n[ ] NATS", "1. Submit"]);
}

#[test]
fn an_edit_is_shown_as_a_diff_in_every_cli() {
    let claude = json!({ "file_path": "/a/cart.py", "old_string": "A", "new_string": "B" });
    let codex =
        json!({ "command": "*** Begin Patch\n*** Update File: /a/cart.py\n@@\n-A\n+B\n*** End Patch" });
    let gemini =
        json!({ "filePath": "/a/cart.py", "fileDiff": "--- cart.py\n+++ cart.py\n@@ -1 +1 @@\n-A\n+B\n" });
    for (cli, tool, input) in [("claude", "Edit", claude), ("codex", "apply_patch", codex)] {
        let question =
            on_saved_screen(&format!("captured/{cli}/approval--edit"), &asks_with(tool, [input])).unwrap();
        assert!(question.text.contains("\n-A\n+B"), "{}", question.text);
    }
    assert_eq!(Request::of("", &gemini).text, "/a/cart.py\n@@ -1 +1 @@\n-A\n+B");
}

#[test]
fn an_id_stays_while_its_question_is_open_and_never_names_another() {
    let mut asks = commands(&["ls", "pwd"]);
    let first = about_command("ls", &asks);
    asks.note_ask(Request::of("Bash", &json!({ "command": "date" })), false, Moment::at(5).wall);
    assert_eq!(about_command("ls", &asks).id, first.id, "another request has come");

    let mut answered_by_hand = asks.clone();
    answered_by_hand.note_ask(Request::of("Bash", &json!({ "command": "ls" })), false, Moment::at(9).wall);
    assert_ne!(about_command("ls", &answered_by_hand).id, first.id, "the same command is asked about again");

    for mut asks in [asks, Asks::default()] {
        let Question { id, fingerprint, ask, .. } = about_command("ls", &asks);
        asks.note_press(
            Press { question: id.clone(), fingerprint, at: Moment::at(6), unconfirmed_on: None },
            ask,
        );
        assert_ne!(about_command("ls", &asks).id, id, "a key has been pressed");
    }
}
