//! Tests of how the patrol watches agents. Plain commands, saved screens and a custom runtime stand in for the agent
//! CLIs.

use serde_json::{Value, json};

use crate::harness::*;

in_both_modes!(a_silent_plain_command_is_nudged_then_restarted_then_escalated);

const QUICK: &str = "[restart]\nbackoff = '100ms'\n[deacon]\ncycle = '200ms'\n";

/// A toy agent CLI with a `>>` prompt. It appends its arguments to `launches`, and each message to `heard`.
const TOY: &str = r#"echo "$*" >> launches
[ "$1" != --once ] || exit 0
[ ! -e last-words ] || { cat last-words; sleep 0.2; exit 1; }
while printf '>> ' && read -r line; do echo "$line" >> heard; done"#;

/// The runtime definition for `TOY`.
const TOY_RUNTIME: &str = r#"
program = "toy"
launch = ["{session}", "--new", "{prompt}"]
resume = ["{session}", "--continue", "{prompt}"]
headless = ["--once", "{session}", "{prompt}"]
headless_resume = ["--once", "{session}", "--continue", "{prompt}"]
exits = [{ state = "rate_limited", output = "out of quota" }]

[screen]
input_box = ['(?m)^>>(?: |$)(?<input>.*)\z']
rules = [{ name = "typing", state = "draft", draft = true }, { name = "prompt", state = "idle", draft = false }]
"#;

/// Returns the path of a saved screen.
fn screen(name: &str) -> String {
    format!("{}/tests/screens/seed/{name}.ansi", env!("CARGO_MANIFEST_DIR"))
}

/// Starts a town whose agent `a` is the toy CLI, and waits until that is idle. `more` is appended to the agent's table.
fn toy_town(more: &str) -> Town {
    let town = Town::new(Mode::Tmux, "");
    town.install("toy", TOY);
    town.write("runtimes/toy.toml", TOY_RUNTIME);
    town.configure(&format!("{QUICK}[agents.a]\nruntime = 'toy'\nprompt = 'the task'\n{more}"));
    town.ok(&["up"]);
    town.wait_until("its prompt", || town.agent("a")["state"] == "idle");
    town
}

fn a_silent_plain_command_is_nudged_then_restarted_then_escalated(mode: Mode) {
    let watched = |name, script| agent(name, script) + "stall_after = '2s'\n";
    let agents = [
        watched("a", IDLE),
        watched("prints", "while date +%N; do sleep 0.1; done"),
        watched("writes", "while echo x >> file; do sleep 0.1; done"),
        agent("unwatched", IDLE),
    ];
    let town = Town::up(mode, &format!("{QUICK}{}", agents.concat()));
    town.wait_until("the alert", || town.alerts("a is stalled") == 1);
    town.wait_for_cycles(15);

    let about = |kind| Vec::from_iter(town.events(kind).into_iter().map(|mut event| event["agent"].take()));
    assert_eq!([about("agent.interrupted"), about("agent.killed")], [["a"], ["a"]]);
    assert_eq!((town.agent("a")["state"].take(), town.starts("a").len()), ("stalled".into(), 2));
    assert_eq!(
        (town.inbox("overseer").len(), town.json(&["inspect", "a"])["rule"].take()),
        (1, "no-progress".into())
    );

    town.ok(&["escalate", "ack", "esc-1"]);
    assert_has(town.ok(&["status"]), "! a is stalled, and gt can do no more");

    // With no patrol to close the alert, an agent that is not running is still not reported as stuck.
    town.ok(&["down"]);
    assert!(!town.ok(&["status"]).contains("can do no more"));
    assert_has(town.fails(&["session", "stop", "a"]), "stays stopped");
    town.ok(&["up"]);
    town.wait_until("the alert to close", || town.json(&["escalate", "list"]) == json!([]));
}

#[test]
fn a_pause_lets_a_stall_be_seen_and_not_acted_on() {
    let town = Town::up(Mode::Tmux, &format!("{QUICK}{}", agent("a", IDLE)));
    town.ok(&["pause"]);
    town.configure(&format!("{QUICK}{}stall_after = '200ms'\n", agent("a", IDLE)));
    town.event("agent.stalled");
    town.wait_for_cycles(10);
    assert_eq!((town.events("agent.interrupted").len(), town.starts("a").len()), (0, 1));
}

#[test]
fn a_town_can_add_a_cli_without_rebuilding() {
    let town = toy_town("");
    assert_has(town.ok(&["runtime", "list"]), "runtimes/toy.toml");
    assert_has(town.ok(&["nudge", "a", "hello"]), "delivered");
    signal(town.pid("a"), nix::sys::signal::Signal::SIGKILL);
    town.wait_for_text("agents/a/launches", "go on with your task");
    town.ok(&["session", "restart", "a"]);
    town.wait_until("a new conversation", || {
        town.read("agents/a/launches").matches("--new the task").count() == 2
    });
    town.ok(&["session", "restart", "a", "--resume"]);
    town.wait_until("the same one", || town.read("agents/a/launches").matches("--continue").count() == 2);
    assert_eq!(town.read("agents/a/heard"), "[from overseer] hello\n");
    let launches = town.read("agents/a/launches");
    let ids = Vec::from_iter(launches.lines().map(|line| line.split(' ').next().unwrap()));
    assert!(ids[0] == ids[1] && ids[1] != ids[2] && ids[2] == ids[3], "{launches}");
}

#[test]
fn a_runtime_that_cannot_name_its_session_never_resumes_and_says_so() {
    let town = toy_town("");
    town.write("runtimes/toy.toml", TOY_RUNTIME.replace("\"{session}\", ", ""));
    assert_has(town.gt(&["runtime", "list"]).err, "toy never resumes");
    assert_has(
        text(&town.json(&["runtime", "show", "toy"])["lacks"]["resume"]),
        "somebody else's conversation",
    );
    town.ok(&["session", "restart", "a"]);
    town.wait_until("its prompt", || town.agent("a")["state"] == "idle");
    town.ok(&["nudge", "a", "hello"]);
    signal(town.pid("a"), nix::sys::signal::Signal::SIGKILL);
    town.wait_for_text("agents/a/launches", "its context was lost");
    assert!(!town.read("agents/a/launches").contains("--continue"));
}

#[test]
fn a_nudge_for_a_removed_agent_is_not_typed_into_the_next_of_that_name() {
    let town = toy_town("");
    let config = town.read("town.toml");
    town.tmux(&["send-keys", "-t", "=gt-a:", "-l", "a draft"]);
    town.wait_until("the draft", || town.agent("a")["state"] == "draft");
    town.ok(&["nudge", "a", "Delete the branch"]);
    assert_has(town.ok(&["agent", "remove", "a"]), "A nudge had not been typed yet: gt mail read msg-1");
    town.configure(&config);
    town.ok(&["up"]);
    town.ok(&["nudge", "a", "hello"]);
    town.wait_for_text("agents/a/heard", "hello");
    assert_eq!(town.read("agents/a/heard"), "[from overseer] hello\n");
    assert_has(town.ok(&["mail", "read", "msg-1"]), "Delete the branch");
}

#[test]
fn a_cli_that_exits_on_a_limit_is_started_again_only_when_that_is_over() {
    let town = toy_town("[recovery]\nlimit_grace = '1s'\n");
    town.write("agents/a/last-words", "out of quota; try again in 3 seconds\n");
    town.ok(&["session", "restart", "a"]);
    let exited = time(&town.event("agent.exited")["time"]);
    std::fs::remove_file(town.root.join("agents/a/last-words")).unwrap();
    let started = town.wait_for("its next start", || {
        town.events("agent.started")
            .into_iter()
            .find(|event| text(&event["reason"]).contains("after rate_limited"))
    });
    assert!(time(&started["time"]) - exited >= chrono::TimeDelta::milliseconds(2900));
    assert_eq!(town.agent("a")["restarts"], 0);
}

#[test]
fn a_headless_cli_without_hooks_keeps_its_conversation_from_turn_to_turn() {
    let town = Town::new(Mode::Degraded, &format!("{QUICK}[agents.a]\nruntime = 'toy'\n"));
    town.install("toy", TOY);
    town.write("runtimes/toy.toml", TOY_RUNTIME);
    town.ok(&["up"]);
    for turn in 1..=5 {
        town.wait_until("the end of its turn", || town.agent("a")["state"] == "idle");
        town.ok(&["mail", "send", "a", "-s", "more"]);
        town.wait_until("its next", || {
            town.read_so_far("agents/a/launches").matches("--continue [from daemon] Deal").count() == turn
        });
    }
}

#[test]
fn a_message_goes_to_the_successor_and_not_to_a_run_that_is_about_to_end() {
    let town = toy_town("");
    town.ok(&["daemon", "stop"]);
    town.ok(&["handoff", "a", "-m", "notes"]);
    assert_has(town.ok(&["nudge", "a", "hello"]), "about to be replaced");
    town.assert_nothing_was_typed("=gt-a:", "agents/a/heard");
    town.ok(&["up"]);
    town.wait_for_text("agents/a/heard", "hello");
    assert_has(town.read("agents/a/launches"), "taking over");
}

#[test]
fn a_message_whose_enter_is_swallowed_is_not_called_delivered_and_is_not_lost() {
    let town = toy_town("");
    let real = which::which("tmux").unwrap();
    town.install(
        "tmux",
        &format!("case \"$*\" in *send-keys*) ;; *) exec {} \"$@\" ;; esac", real.display()),
    );
    assert_has(town.ok(&["nudge", "a", "hello"]), "not seen to be submitted");
    town.ok(&["session", "stop", "a"]);
    std::fs::remove_file(town.home.join("bin/tmux")).unwrap();
    town.ok(&["session", "start", "a"]);
    town.wait_for_text("agents/a/heard", "hello");
}

#[test]
fn a_broken_runtime_is_named_and_the_embedded_one_goes_on() {
    let town = Town::up(Mode::Tmux, QUICK);
    let copy = town.ok(&["runtime", "show", "claude"]);
    town.write("runtimes/claude.toml", copy.replace("name = \"empty-box\"", "name = \"mine\""));
    let inspect = ["inspect", "--screen", &screen("claude/idle--fresh-120x40"), "--runtime", "claude"];
    assert_eq!(town.json(&inspect)["rule"], "mine");

    town.write("runtimes/claude.toml", copy.replacen("program", "progam", 1));
    assert_has(town.fails(&inspect), "claude.toml, line 2: unknown key `progam`; did you mean `program`?");
    town.wait_until("the alert", || town.alerts("a runtime or a prompt of the town is invalid") == 1);
    town.install("claude", "echo \"$*\" > launched; exec sleep 600");
    town.configure(&format!("{QUICK}[agents.a]\nruntime = 'claude'\n"));
    town.wait_for_text("agents/a/launched", "--plugin-dir");
    assert_has(
        town.fails(&["agent", "add", "b", "--runtime", "cluade"]),
        "the known ones are aider, claude, codex",
    );
}

#[test]
fn a_saved_screen_needs_no_town() {
    let town = Town::uninitialized("town", Mode::Tmux);
    let inspect = |file: &str, more: &[&str]| {
        let mut command = town.program(GT);
        command.args(["inspect", "--json", "--screen", file, "--runtime"]).args(more);
        run(command, b"")
    };
    let verdict = |file: &str, more: &[&str]| {
        serde_json::from_str::<Value>(&inspect(file, more).expect_success()).unwrap()
    };

    let limit = verdict(&screen("claude/rate_limited--subscriber-weekly-menu-80x24"), &["claude"]);
    assert_eq!((&limit["state"], &limit["rule"]), (&"rate_limited".into(), &"limit-menu".into()));
    assert_has(text(&limit["reset_at"]), "-12-24T16:38:00Z");
    let idle = screen("claude/idle--after-reply-120x40");
    assert_eq!(verdict(&idle, &["claude", "--cursor", "2,37"])["state"], "idle");
    assert_eq!(verdict(&idle, &["claude", "--title", "◐ Demo"])["state"], "working");
    assert_eq!(verdict(&idle, &["claude", "--cursor", "0,39"])["state"], "unknown");
    assert_eq!(verdict(&idle, &["gemini"])["state"], "unknown");
    assert_eq!(
        verdict("/dev/null", &["codex"]),
        json!({
            "state": "unknown", "rule": null, "reset_at": null,
            "evidence": [{ "source": "screen", "says": "no rule matches; no input box" }],
            "parts": [{ "kind": "panel", "text": "" }, { "kind": "before_cursor", "text": " " }],
        })
    );

    assert_has(inspect("missing", &["claude"]).expect_failure(), "cannot read missing");
    assert_has(inspect(&idle, &["claude", "--cursor", "2"]).expect_failure(), "a column and a row");
    assert_has(inspect(&idle, &["../x"]).expect_failure(), "unknown runtime");
    assert!(!town.home.join("gt").exists());
}

#[test]
fn a_shell_below_the_picture_of_an_input_box_is_not_typed_into() {
    let script = format!(
        "head -c -1 {}; printf '\\033[38;3H'; PS1= exec sh -i",
        screen("claude/idle--after-reply-120x40")
    );
    let town = Town::up(Mode::Tmux, &format!("{QUICK}{}runtime = 'claude'\n", agent("a", &script)));
    town.wait_until("the picture and the shell", || {
        town.agent("a")["state"] == "idle" && town.processes().iter().any(|(_, line)| line == "sh -i")
    });
    assert_has(town.ok(&["nudge", "a", "; touch ran"]), "a shell that would run the text");
    town.wait_for_cycles(3);
    assert!(!town.ok(&["peek", "a"]).contains("touch"));
}

#[test]
fn a_hook_never_fails_and_one_from_an_old_run_changes_nothing() {
    let town = toy_town("");
    town.ok(&["handoff", "a", "--auto", "-m", "the notes"]);
    for hook in [&["prime", "--hook"][..], &["hook", "prompt"], &["hook", "tool-end", "--ignore", "("]] {
        for (role, payload) in [("a", "{\"session_id\": \"other\"}"), ("a", "\u{0}garbage"), ("", "")] {
            let mut command = town.command(hook);
            command
                .env("GT_ROLE", role)
                .env("GT_RUN", format!("{}:a:0", text(&town.json(&["status"])["tmux"]["socket"])));
            assert_eq!(run(command, payload.as_bytes()).expect_success(), "");
        }
    }
    assert_has(town.read("agents/a/launches"), text(&town.json(&["inspect", "a"])["session_id"]));

    town.write("prompts/agent.md", "You are {address}, in the town's own words.");
    assert_eq!(town.gt_as("a", &["prime", "--state"]).expect_success(), "post-handoff\n");
    let primed = town.gt_as("a", &["prime"]).expect_success();
    assert!(
        primed.starts_with("You are a, in the town's own words.") && primed.contains("the notes"),
        "{primed}"
    );
    assert_has(town.fails(&["prime"]), "inside an agent");
}

#[test]
fn instructions_for_a_trusted_folder_reach_only_an_agent_that_has_one() {
    let agents = "[agents.a]\nruntime = 'toy'\ntrust_folder = true\n[agents.b]\nruntime = 'toy'\n";
    let town = Town::new(Mode::Tmux, agents);
    town.write("runtimes/toy.toml", format!("{TOY_RUNTIME}[trusted_folder]\ninstructions = 'Go ahead.'"));
    assert_has(town.gt_as("a", &["prime"]).expect_success(), "Go ahead.");
    assert!(!town.gt_as("b", &["prime"]).expect_success().contains("Go ahead."));
}

#[test]
fn a_pre_allowed_command_cannot_be_pointed_at_another_town() {
    let town = Town::new(Mode::Tmux, "");
    let other = Town::new(Mode::Tmux, "");
    let as_cli = |args: &[&str]| {
        let mut command = town.program(GT);
        command.args(args).env("GT_ROOT", &town.root).env("GT_RUNTIME", "claude");
        run(command, b"")
    };
    let own = town.root.to_str().unwrap();
    let other = other.root.to_str().unwrap();
    assert_has(as_cli(&["escalate", "x", "--town", other]).expect_failure(), "must put another town first");
    as_cli(&["status", "--town", own]).expect_success();
    as_cli(&["--town", other, "status"]).expect_success();
}

#[test]
fn adoption_refuses_what_is_no_agent_of_the_users() {
    let town = Town::up(Mode::Tmux, &agent("a", IDLE));
    let socket = town.home.join("users-tmux").display().to_string();
    let adopt =
        |pane: &str, socket: &str| town.fails(&["agent", "adopt", "b", "--pane", pane, "--socket", socket]);
    assert_has(adopt("%0", &socket), "no tmux server has panes");
    let mut tmux = town.program("tmux");
    tmux.args(["-f", "/dev/null", "-S", &socket, "new-session", "-d", "-s", "mine", "sh"]);
    run(tmux, b"").expect_success();
    assert_has(adopt("%7", &socket), "its panes are %0 (in mine)");
    assert_has(adopt("0", &socket), "no agent CLI runs in pane %0");
    assert_has(adopt(text(&town.agent("a")["pane"]), &town.socket()), "the town's own tmux server");
    assert_eq!(town.agent("b"), Value::Null);
}
