//! Tests of what a person meets first with a real CLI: its login, a conversation that they bring along, and typing in
//! `gt attach`.

use super::adoption::UsersTmux;
use super::lab::*;
use crate::harness::*;

with_each_cli!(usually claude: a_conversation_is_taken_over_once_its_cli_has_quit);
with_each_cli!(usually codex: shift_enter_adds_a_line, doctor_says_when_the_daemon_has_no_login);

fn a_conversation_is_taken_over_once_its_cli_has_quit(cli: Cli) {
    let lab = Lab::new(cli, Mode::Tmux);
    let line = format!("{} {}{}", cli.name(), cli.args().join(" "), cli.pick("", "--no-daemon", ""));
    let tmux = UsersTmux::running(&lab, &line);
    lab.start_with("");
    lab.ok(&["agent", "adopt", "a", "--pane", "%0", "--socket", &tmux.socket]);
    let pid = lab.await_state("a", "idle")["pid"].as_i64().unwrap() as i32;
    lab.converse("Remember the walrus");
    let id = conversation_id(&lab);
    let args = cli.args();
    let add = |dir: &[&str]| {
        let flags = [
            "agent",
            "add",
            "b",
            "--runtime",
            cli.name(),
            "--resume",
            &id,
            "--trust-folder",
            "--prompt",
            "Add the tax",
        ];
        lab.gt(&[&flags[..], dir, &["--"], &Vec::from_iter(args.iter().map(String::as_str))].concat())
    };
    assert_has(add(&[]).expect_failure(), "a has that conversation open");
    lab.ok(&["agent", "remove", "a"]);
    // Gemini's transcript does not name its folder.
    if cli != Cli::Gemini {
        assert_has(add(&[]).expect_failure(), &format!("open in another {} (pid ", cli.name()));
    }
    tmux.run(&["kill-server"]);
    lab.wait_until("the CLI to end", || !is_alive(pid));
    lab.wait_until("its last process to end", || {
        add(&["--dir", "town"]).expect_failure().contains("took place in")
    });

    add(cli.pick(&[], &[], &["--dir", "shop"])).expect_success();
    let request = lab.await_prompt("Add the tax");
    assert_has(text(&request["body"]), "Remember the walrus");
    assert!(!text(&request["text"]).contains("restarted"), "{request}");
    assert_has(add(&[]).expect_failure(), "the conversation of b");
}

/// The id of the only conversation that the CLI has saved.
fn conversation_id(lab: &Lab) -> String {
    let transcripts =
        lab.cli.pick(".claude/projects/*/*", ".codex/sessions/*/*/*/*", ".gemini/tmp/*/chats/*");
    let transcript =
        glob::glob(&format!("{}/{transcripts}.jsonl", lab.home.display())).unwrap().next().unwrap().unwrap();
    let id = regex_lite::Regex::new(r#""session_?[iI]d":"([0-9a-f-]{36})""#).unwrap();
    id.captures(&std::fs::read_to_string(transcript).unwrap()).unwrap()[1].into()
}

fn shift_enter_adds_a_line(cli: Cli) {
    let lab = Lab::up(cli, "");
    lab.attach("a", &["TERM=xterm-256color"]);
    for (keys, shown) in
        [(&["first half"][..], "first half"), (&["\x1b[27;2;13~", "second half"], "second half")]
    {
        lab.press(keys);
        lab.wait_until(shown, || lab.screen("a").contains(shown));
    }
    // A CLI takes an Enter that closely follows other keys for a part of a paste.
    lab.wait_for_cycles(2);
    lab.press(&["Enter"]);
    assert_has(text(&lab.await_prompt("first half")["text"]), "first half\nsecond half");
}

fn doctor_says_when_the_daemon_has_no_login(cli: Cli) {
    let mut lab = Lab::new(cli, Mode::Degraded);
    lab.configure(&format!("[agents.a]\n{}", cli.config_lines()));
    lab.ok(&["pause"]);
    let doctor = |lab: &Lab| lab.gt(&["doctor"]).out;
    let logged_in = doctor(&lab);
    assert!(logged_in.contains("the tested version") && !logged_in.contains("not logged in"), "{logged_in}");

    let variables = lab.variables.clone();
    lab.set_variables(&[("ANTHROPIC_API_KEY", ""), ("OPENAI_API_KEY", ""), ("GEMINI_API_KEY", "")]);
    lab.ok(&["up"]);
    lab.town.variables = variables;
    assert_has(doctor(&lab), "it is not logged in, as seen from the daemon, so a cannot work");
}

mod long {
    use super::*;

    cli_matrix!(
        a_conversation_that_another_agent_has_left_is_taken_over,
        [copilot = Copilot, qwen = Qwen, pi = Pi],
        [],
        []
    );

    fn a_conversation_that_another_agent_has_left_is_taken_over(cli: Cli) {
        let lab = Lab::up(cli, "");
        let id = lab.converse("Remember the walrus");
        lab.ok(&["agent", "remove", "a"]);
        let flags = ["--resume", text(&id), "--trust-folder", "--prompt", "Add the tax"];
        lab.ok(&[&["agent", "add", "b", "--runtime", cli.name()], &flags[..]].concat());
        assert_has(text(&lab.await_prompt("Add the tax")["body"]), "Remember the walrus");
    }
}
