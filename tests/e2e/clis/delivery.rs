//! Tests that every message reaches an agent CLI once, as text, and only when typing is safe.

use std::process::Stdio;

use nix::sys::signal::Signal;

use super::lab::*;
use crate::harness::*;

with_all_clis!(usually codex: messages_of_every_kind_each_arrive_exactly_once);
with_each_cli!(usually claude: a_draft_and_shell_mode_are_never_typed_into, a_stopped_cli_is_continued_and_gets_its_message_once);
with_all_clis!(
    usually claude:
    a_sender_that_is_killed_halfway_neither_loses_nor_repeats_its_message,
    urgent_mail_is_mentioned_once_between_two_tool_calls,
    a_message_that_scrolls_in_a_small_box_is_sent_whichever_row_is_blank,
);
with_each_cli!(usually codex: mail_wakes_an_idle_agent_once_and_an_idle_town_is_one_alert);

/// Returns one of ten kinds of awkward message, with a marker that is unique to `number`.
fn message(number: usize) -> String {
    let mark = format!("m{number:03}x");
    match number % 10 {
        // A CLI's placeholder for a collapsed paste depends on the number of lines, so that number varies.
        0 => format!("{mark} {}{}end", "five kilobytes of it ".repeat(250), "more\n".repeat(number / 10)),
        1 => format!("{mark} one\ntwo\n\n  three\nfour\nfive"),
        2 => format!("{mark} héllo 世界 🦭 עברית"),
        3 => format!("!touch ran {mark}"),
        4 => format!("/clear {mark}"),
        5 => format!("{mark} ends with \\"),
        6 => format!("-n {mark} #{{pane_pid}} $(touch ran) :smile"),
        7 => format!("{mark} ends with $a"),
        8 => format!("{mark} ends with @a"),
        _ => format!("{mark}\n!touch ran"),
    }
}

/// Returns the pid of the CLI process that reads the keys, below any wrapper or relaunch.
fn inner_process(lab: &Lab) -> i32 {
    let is_cli = |(_, line): &(i32, String)| {
        line.contains(lab.cli.pick("--plugin-dir", "--no-daemon", "--model")) && !line.starts_with("sh ")
    };
    lab.processes().into_iter().filter(is_cli).max_by_key(|(_, line)| line.len()).unwrap().0
}

fn messages_of_every_kind_each_arrive_exactly_once(cli: Cli) {
    let lab = Lab::up(cli, "");
    let send = |number| lab.ok(&["nudge", "a", "--", &message(number)]);
    // The long tier sends a hundred messages: each kind twice by itself, and then ten from each of eight senders.
    let singly = size(10, 20);
    let from_each_sender = size(1, 10);
    for number in 0..singly {
        if number >= singly / 2 {
            lab.tmux(&["copy-mode", "-t", "=gt-a:"]);
        }
        send(number);
        lab.await_prompt(&format!("m{number:03}x"));
        lab.await_state("a", "idle");
    }
    std::thread::scope(|scope| {
        for sender in 0..8 {
            scope.spawn(move || {
                for place in 0..from_each_sender {
                    send(singly + sender * from_each_sender + (place + sender) % from_each_sender);
                }
            });
        }
    });
    lab.wait_until("an empty queue", || lab.inbox("a").is_empty());
    lab.converse("That is all");

    let prompts =
        Vec::from_iter(lab.prompts().iter().map(|prompt| text(&prompt["text"]).to_owned())).join("\n");
    for number in 0..singly + 8 * from_each_sender {
        assert_eq!(prompts.matches(&format!("m{number:03}x")).count(), 1, "message {number}");
        // Gemini rewrites an @-mention, and `gt` puts the sender's tag before a line that could be a command.
        let whole = message(number).replace("\n!", "\n[from overseer] !");
        assert!(
            prompts.contains(&whole) || (cli == Cli::Gemini && number % 10 == 8),
            "{whole:?} in {prompts}"
        );
    }
    assert!(!lab.root.join("agents/a/ran").exists());
}

/// The messages are too short to be collapsed, and each has its blank line one row further from the end.
fn a_message_that_scrolls_in_a_small_box_is_sent_whichever_row_is_blank(cli: Cli) {
    let lab = Lab::up(cli, "");
    lab.tmux(&["resize-window", "-t", "=gt-a:", "-x", "50", "-y", "20"]);
    let rows = |count| format!("{} ", "w".repeat(26)).repeat(count);
    for rows_below in 1..=size(6, 14) {
        let mark = format!("m{rows_below:03}x");
        lab.await_state("a", "idle");
        lab.ok(&["nudge", "a", &format!("{}\n\n{}{mark}", rows(15 - rows_below), rows(rows_below))]);
        lab.await_prompt(&mark);
    }
}

fn a_draft_and_shell_mode_are_never_typed_into(cli: Cli) {
    let lab = Lab::up(cli, "");
    let keys = |keys: &[&str]| lab.tmux(&[&["send-keys", "-t", "=gt-a:"], keys].concat());
    keys(&["!"]);
    lab.await_state("a", "draft");
    for _ in 0..2 {
        assert_has(lab.ok(&["nudge", "a", "; touch ran"]), "there is a draft");
    }
    keys(&[cli.pick("BSpace", "BSpace", "Escape")]);
    lab.await_prompt("; touch ran");
    lab.await_state("a", "idle");

    lab.set_stub_mode("hang", "");
    lab.ok(&["nudge", "a", "Think hard"]);
    lab.await_prompt("Think hard");
    keys(&["-l", "half a thought"]);
    lab.wait_until("the draft", || lab.screen("a").contains("half a thought"));
    assert_eq!(lab.agent("a")["state"], "working");
    assert_has(lab.ok(&["nudge", "a", "--mode", "immediate", "Butting in"]), "there is a draft");
    assert!(!lab.screen("a").contains("Butting in"));

    keys(&["C-u"]);
    lab.wait_until("an empty box", || !lab.screen("a").contains("half a thought"));
    assert_has(lab.ok(&["nudge", "a", "--mode", "immediate", "And this"]), "delivered");
    lab.set_stub_mode("say", "");
    keys(&["Escape"]);
    lab.await_prompt("And this");
    assert_eq!(
        [
            lab.count_in_prompts("; touch ran"),
            lab.count_in_prompts("Butting in"),
            lab.count_in_prompts("half a")
        ],
        [1, 1, 0]
    );
    assert!(!lab.root.join("agents/a/ran").exists());
}

fn a_stopped_cli_is_continued_and_gets_its_message_once(cli: Cli) {
    let lab = Lab::with_real_process_tree(cli, Mode::Tmux);
    // The CLI runs below a wrapper, because tmux would continue a pane's own process if that were stopped.
    lab.start(&format!("command = ['sh', '-c', '\"$0\" \"$@\"; exit', '{}']\n", cli.name()));
    lab.await_state("a", "idle");
    // Somebody attaches from a small terminal, which shrinks the window.
    lab.attach("a", &[]);
    lab.users_tmux(&["resize-window", "-x", "50", "-y", "22"]);
    lab.wait_until("the small window", || {
        lab.tmux(&["display", "-p", "-t", "=gt-a:", "#{pane_width}"]) == "50\n"
    });
    lab.await_state("a", "idle");

    let inner = inner_process(&lab);
    lab.ok(&["pause"]);
    signal(inner, Signal::SIGSTOP);
    assert_has(lab.ok(&["nudge", "a", "Frozen cafe\u{301} time"]), "is suspended");
    assert_has(text(&lab.agent("a")["note"]), "suspended");
    lab.ok(&["resume"]);
    lab.await_prompt("Frozen caf");
    lab.converse("That is all");
    assert_eq!(lab.count_in_prompts("Frozen caf"), 1);
}

fn mail_wakes_an_idle_agent_once_and_an_idle_town_is_one_alert(cli: Cli) {
    let lab = Lab::up(cli, "");
    lab.wait_for_cycles(4);
    assert_eq!(lab.requests().len(), 0);

    lab.ok(&["mail", "send", "a", "-s", "Check the tax", "--no-notify"]);
    assert_has(text(&lab.await_prompt("You have new mail")["body"]), "Check the tax");
    lab.await_state("a", "idle");
    lab.set_stall_after("2s");
    lab.await_alert("all agents are idle");
    lab.wait_for_cycles(4);
    assert_eq!((lab.prompts().len(), lab.inbox("overseer").len()), (1, 1));

    lab.ok(&["mail", "ack", "--all", "--identity", "a"]);
    lab.wait_until("the alert to close", || lab.json(&["escalate", "list"]) == serde_json::json!([]));
}

fn a_sender_that_is_killed_halfway_neither_loses_nor_repeats_its_message(cli: Cli) {
    let lab = Lab::up(cli, "");
    let real = which::which("tmux").unwrap();
    for step in ["paste-buffer", "send-keys"] {
        let dies = format!("case \"$KILL $*\" in yes*{step}*) kill -9 $PPID ;; esac");
        lab.install("tmux", &format!("{} \"$@\"; status=$?\n{dies}\nexit $status", real.display()));
        let is_killed = |attempt: usize| {
            let words = &format!("Killed at {step} on try {attempt}");
            let status =
                lab.command(&["nudge", "a", words]).env("KILL", "yes").stdout(Stdio::null()).status();
            lab.await_prompt(words);
            lab.wait_until("an empty queue", || lab.inbox("a").is_empty());
            lab.converse(&format!("After {step} {attempt}"));
            assert_eq!(lab.count_in_prompts(words), 1);
            status.unwrap().code().is_none()
        };
        // A sender is not killed if the daemon types first, or if a slow CLI outlasts the sender's wait.
        assert!((0..8).any(is_killed), "no sender came as far as {step}");
    }
}

#[test]
fn a_long_paste_that_shows_only_in_the_last_capture_is_still_sent() {
    let lab = Lab::up(Cli::Claude, "");
    lab.ok(&["pause"]);
    // The sender's first two captures after the paste show the old screen, and use up its wait.
    let script = r#"case "$LATE $*" in
        yes*paste-buffer*) touch "$HOME/pasted" ;;
        yes*capture-pane*)
            if rm "$HOME/pasted" 2> /dev/null; then sleep 3; touch "$HOME/late"
            elif rm "$HOME/late" 2> /dev/null; then sleep 3
            else REAL "$@" > "$HOME/screen" || exit; fi
            exec cat "$HOME/screen" ;;
    esac
    exec REAL "$@""#;
    lab.install("tmux", &script.replace("REAL", which::which("tmux").unwrap().to_str().unwrap()));
    let mut sender = lab.command(&["nudge", "a", &message(10)]);
    sender.env("LATE", "yes");
    assert_has(run(sender, b"").expect_success(), "delivered");
    lab.await_prompt("m010x");
}

#[test]
fn a_cli_that_has_not_read_one_enter_gets_no_second() {
    let lab = Lab::with_real_process_tree(Cli::Gemini, Mode::Tmux);
    lab.start("");
    lab.await_state("a", "idle");
    let inner = inner_process(&lab);
    let freezes = format!(r#"case "$*" in *send-keys*) kill -STOP {inner}; echo >> "$HOME/enters" ;; esac"#);
    lab.install("tmux", &format!("{freezes}\nexec {} \"$@\"", which::which("tmux").unwrap().display()));
    // The town is paused, so that the patrol does not continue the CLI.
    lab.ok(&["pause"]);
    lab.ok(&["nudge", "a", "Only once"]);
    lab.wait_for_text("../enters", "\n");
    lab.ok(&["nudge", "a", "Only once"]);
    assert_eq!(lab.read("../enters"), "\n");

    lab.install("tmux", &format!("exec {} \"$@\"", which::which("tmux").unwrap().display()));
    lab.ok(&["resume"]);
    lab.await_prompt("Only once");
    lab.converse("That is all");
    assert_eq!(lab.count_in_prompts("Only once"), 1);
}

fn urgent_mail_is_mentioned_once_between_two_tool_calls(cli: Cli) {
    let lab = Lab::new(cli, Mode::Tmux);
    let status = cli.gt_step("gt status");
    let first = cli.shell_step("until [ -e go ]; do sleep 0.1; done");
    lab.play("Do a long job", serde_json::json!([first, status, status, { "hang": true }]));
    lab.start_with(&format!("[agents.a]\n{}prompt = 'Do a long job'\n", cli.config_lines_with_shell()));
    lab.await_prompt("Do a long job");
    lab.ok(&["mail", "send", "a", "-s", "The otter can wait"]);
    lab.ok(&["mail", "send", "a", "--urgent", "-s", "Stop: walrus is the wrong branch"]);
    lab.write("agents/a/go", "");
    let last = lab.wait_for("the last step", || lab.requests().into_iter().find(|it| it["step"] == 3));
    let count = |words| text(&last["body"]).matches(words).count();
    assert_eq!([count("walrus is the wrong branch"), count("The otter")], [1, 0]);
}
