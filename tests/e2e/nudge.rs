//! Tests of nudges, the messages that `gt` types into an agent's terminal.

use crate::harness::*;

#[test]
fn awkward_text_arrives_as_text() {
    let town = Town::up(Mode::Tmux, &agent("a", LISTENER));
    let pid = town.pid("a");
    let cases = [
        ("ends with;", "ends with;"),
        (";", ";"),
        (
            "#{pane_pid} #(touch x) $(touch x) `y` 'q' \"q\" \\",
            "#{pane_pid} #(touch x) $(touch x) `y` 'q' \"q\" \\",
        ),
        ("-x --flag", "-x --flag"),
        ("C-c", "C-c"),
        ("stop\u{3}\u{4}\u{1a}\u{15}\u{7f}\u{1b}[201~\tgo", "stop\\x03\\x04\\x1a\\x15\\x7f\\x1b[201~ go"),
        ("héllo 世界\n!second line", "héllo 世界\n[from overseer] !second line"),
    ];
    let mut expected = String::new();
    for (sent, typed) in cases {
        assert_has(town.ok(&["nudge", "a", sent]), "delivered");
        expected += &format!("[from overseer] {typed}\n");
    }
    town.wait_for_text("agents/a/heard", "second line\n");
    assert_eq!((town.read("agents/a/heard"), town.pid("a")), (expected, pid));
}

#[test]
fn concurrent_nudges_do_not_mix_and_copy_mode_does_not_swallow_them() {
    let town = Town::up(Mode::Tmux, &agent("a", LISTENER));
    town.tmux(&["copy-mode", "-t", "=gt-a:"]);
    std::thread::scope(|scope| {
        for letter in 'a'..='h' {
            let town = &town;
            scope.spawn(move || town.ok(&["nudge", "a", &letter.to_string().repeat(300)]));
        }
    });
    town.wait_until("eight lines", || town.read_so_far("agents/a/heard").matches('\n').count() == 8);
    let mut heard: Vec<String> = town.read("agents/a/heard").lines().map(String::from).collect();
    heard.sort();
    assert_eq!(
        heard,
        ('a'..='h')
            .map(|letter| format!("[from overseer] {}", letter.to_string().repeat(300)))
            .collect::<Vec<_>>()
    );
}

#[test]
fn a_shell_an_agent_cli_and_a_stopped_agent_get_mail_instead() {
    let agents = format!(
        "[agents.shell]\ncommand = ['sh']\n{}runtime = 'gemini'\n{}",
        agent("cli", LISTENER),
        agent("stopped", IDLE)
    );
    let town = Town::up(Mode::Tmux, &agents);
    town.ok(&["session", "stop", "stopped"]);
    town.wait_until("the shell's prompt", || !town.ok(&["peek", "shell"]).is_empty());
    for (address, reason) in
        [("shell", "would run the text"), ("cli", "still starting"), ("stopped", "not running")]
    {
        let said = town.ok(&["nudge", address, "; touch ran"]);
        assert!(said.contains("queued") && said.contains(reason), "{said}");
        assert_eq!(town.inbox(address)[0]["body"], "; touch ran");
    }
    assert!(!town.ok(&["peek", "shell"]).contains("touch") && !town.ok(&["peek", "cli"]).contains("touch"));
}

#[test]
fn text_too_long_for_a_terminal_is_mailed_whole_and_announced() {
    let town = Town::up(Mode::Tmux, &agent("a", LISTENER));
    let long = "x".repeat(5000);
    assert_eq!(town.json(&["nudge", "a", &long])["result"], "queued");
    town.wait_for_text("agents/a/heard", "You have new mail");
    assert_eq!(town.inbox("a")[0]["body"], long);
}

#[test]
fn mail_nudges_its_recipient_unless_told_not_to_or_paused() {
    let town = Town::up(Mode::Tmux, &agent("a", LISTENER));
    town.ok(&["mail", "send", "a", "-s", "quiet", "--no-notify"]);
    town.ok(&["pause"]);
    town.ok(&["mail", "send", "a", "-s", "during the pause"]);
    town.ok(&["resume"]);
    town.ok(&["mail", "send", "a", "-s", "loud"]);
    town.ok(&["nudge", "a", "the end"]);
    town.wait_for_text("agents/a/heard", "the end");
    assert_eq!(town.read("agents/a/heard").matches("new mail").count(), 1);
}

#[test]
fn nothing_answers_a_question_or_reaches_a_shell_in_another_session() {
    let asks =
        agent("asks", "printf 'Overwrite? [Y/n] '; read answer; echo $answer > answered; exec sleep 600");
    let hides = agent("hides", "sleep 600 | perl -MPOSIX -e 'setsid; exec qw(sh)'");
    let town = Town::up(Mode::Tmux, &[asks, hides].concat());
    town.wait_until("the question", || town.ok(&["peek", "asks"]).contains("Y/n"));
    town.wait_until("the shell", || town.processes().iter().any(|(_, line)| line == "sh"));

    town.ok(&["mail", "send", "asks", "-s", "hello"]);
    assert_has(town.ok(&["nudge", "asks", "hello"]), "showing a question");
    assert_eq!(
        town.json(&["deacon", "health-check", "asks", "--timeout", "100ms"])["asks"]["result"],
        "skipped"
    );
    town.assert_nothing_was_typed("=gt-asks:", "agents/asks/answered");
    assert_has(town.ok(&["nudge", "hides", "hello"]), "would run the text");
}
