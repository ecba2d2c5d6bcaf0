//! Tests that `gt` learns how each turn ended from what the CLI reports, and without waiting for a cycle.

use serde_json::{Value, json};

use super::adoption::UsersTmux;
use super::lab::*;
use crate::harness::*;

with_each_cli!(each_way_that_a_turn_ends_is_noticed_between_cycles);
with_each_cli!(usually codex: a_question_is_noticed_between_cycles);
with_each_cli!(usually codex: an_adopted_agents_turns_and_loops_are_read_from_its_transcript);
with_each_cli!(usually claude: a_headless_turn_that_fails_for_good_is_reported_and_not_repeated);

/// Returns a step that the API refuses for good. Gemini would open a menu for a missing model, so it gets a bad request.
fn refusal(cli: Cli) -> Value {
    let kind = cli.pick("not_found_error", "model_not_found", "INVALID_ARGUMENT");
    json!({ "status": cli.pick(404, 404, 400), "type": kind, "message": "The model has retired" })
}

/// Waits for the `count`th end of a turn, and returns its outcome and message.
#[track_caller]
fn await_end(lab: &Lab, count: usize) -> (String, String) {
    let end = lab.wait_for("the end of a turn", || lab.events("agent.turn_ended").into_iter().nth(count - 1));
    (text(&end["outcome"]).into(), text(&end["reason"]).into())
}

fn each_way_that_a_turn_ends_is_noticed_between_cycles(cli: Cli) {
    assert_turns_are_noticed(Lab::new(cli, Mode::Tmux));
}

#[test]
fn the_turns_of_an_older_claude_code_are_noticed_too() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    lab.use_older_claude();
    assert_turns_are_noticed(lab);
}

fn assert_turns_are_noticed(lab: Lab) {
    let cli = lab.cli;
    lab.write_cli_setting(cli.pick(r#""theme": "light""#, "", r#""ui": {"theme": "Default Light"}"#));
    lab.start_without_cycles(&format!("[agents.a]\n{}", cli.config_lines()));
    lab.await_state("a", "idle");
    let cycle = lab.read_json("deacon/heartbeat.json")["cycle"].take();

    lab.play("Ask me", json!([{ "say": "I am blocked. Should I go ahead?" }]));
    lab.ok(&["nudge", "a", "Ask me"]);
    assert_eq!(await_end(&lab, 1), ("done".into(), "I am blocked. Should I go ahead?".into()));

    // Claude Code tries other models before it gives up, and each of those requests is a new step.
    lab.play("Use the old model", json!(vec![refusal(cli); 4]));
    lab.ok(&["nudge", "a", "Use the old model"]);
    let alert = lab.await_alert("a has stopped on an error");
    let (outcome, message) = await_end(&lab, 2);
    assert_eq!(outcome, "failed");
    assert_has(text(&alert["body"]), &message);
    let last_turn = lab.await_state("a", "api_error")["last_turn"].take();
    assert_eq!((&lab.agent("a")["last_turn"], text(&last_turn["outcome"])), (&last_turn, "failed"));

    lab.ok(&["nudge", "a", "STUB:ask touch ../ran"]);
    assert_has(text(&lab.await_alert("is waiting for an approval")["body"]), "1. ");
    lab.tmux(&["send-keys", "-t", "=gt-a:", "Escape"]);
    assert_eq!(await_end(&lab, 3).0, "interrupted");
    lab.await_state("a", "idle");

    lab.converse("STUB:say Bye");
    assert_eq!(await_end(&lab, 4), ("done".into(), "Bye".into()));
    lab.wait_until("the alerts to close", || lab.json(&["escalate", "list"]) == json!([]));
    assert_eq!(lab.events("agent.turn_ended").len(), 4);
    assert_eq!(lab.read_json("deacon/heartbeat.json")["cycle"], cycle, "a cycle ran");
}

fn a_question_is_noticed_between_cycles(cli: Cli) {
    let lab = Lab::new(cli, Mode::Tmux);
    lab.start_without_cycles(&format!("[agents.a]\n{}", cli.config_lines()));
    lab.await_state("a", "idle");
    if cli == Cli::Codex {
        // Codex offers the tool only in its plan mode. It drops the key for that mode while it is loading, although it
        // already shows its input box, and a finished turn proves that it has loaded.
        lab.converse("STUB:say Hello");
        await_end(&lab, 1);
        lab.tmux(&["send-keys", "-t", "=gt-a:", "BTab"]);
        lab.wait_until("plan mode", || lab.screen("a").contains("Plan mode"));
    }
    let options = ["Postgres", "SQLite"].map(|label| json!({ "label": label, "description": label }));
    let mut question = json!({ "question": "Which database?", "header": "Database", "options": options });
    let (key, value) = cli.pick(("multiSelect", json!(false)), ("id", json!("q")), ("type", json!("choice")));
    question[key] = value;
    let tool = cli.pick("AskUserQuestion", "request_user_input", "ask_user");
    // The wait outlasts the checks that follow the start of a turn.
    lab.play("Ask me", json!([{ "wait": 2, "calls": [[tool, { "questions": [question] }]] }]));
    let cycle = lab.read_json("deacon/heartbeat.json")["cycle"].take();
    lab.ok(&["nudge", "a", "Ask me"]);
    assert_has(text(&lab.await_alert("a is waiting")["body"]), "Which database?");
    assert_eq!(lab.read_json("deacon/heartbeat.json")["cycle"], cycle, "a cycle ran");
}

#[test]
fn a_menu_that_gemini_does_not_report_is_noticed_between_cycles() {
    let lab = Lab::new(Cli::Gemini, Mode::Tmux);
    lab.play("Use the old model", json!([{ "wait": 2, "status": 404, "message": "The model has retired" }]));
    let settings = Cli::Gemini.config_lines();
    lab.start_without_cycles(&format!("[agents.a]\n{settings}prompt = 'Use the old model'\n"));
    assert_has(text(&lab.await_alert("is waiting at a dialog")["body"]), "Keep trying");
    assert_eq!(lab.read_json("deacon/heartbeat.json")["cycle"], 1, "a cycle ran");
}

#[test]
fn a_dialog_at_start_up_is_noticed_between_cycles_and_can_be_saved_for_a_bug_report() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    std::fs::create_dir_all(lab.home.join("shop")).unwrap();
    lab.start_without_cycles("[agents.a]\nruntime = 'claude'\ndir = '~/shop'\n");
    lab.await_alert("is waiting at a dialog");
    assert_eq!(lab.read_json("deacon/heartbeat.json")["cycle"], 1, "a cycle ran");

    let folder = lab.home.join("report").display().to_string();
    assert_has(lab.ok(&["inspect", "a", "--save", &folder]), "Read it before you share it");
    assert_has(lab.fails(&["inspect", "a", "--save", &folder]), "cannot create the new folder");
    assert_eq!(lab.read_json("../report/inspect.json")["state"], "dialog");
    let readme = lab.read("../report/README.txt");
    let mut replay = lab.program("sh");
    replay.current_dir(&folder).args(["-c", &readme.lines().last().unwrap().replacen("gt", GT, 1)]);
    let shown = run(replay, b"").expect_success();
    assert_has(&shown, "dialog by the rule trust-folder");
    assert_has(&shown, "\npanel ");
    assert_eq!(lab.ok(&["inspect", "a", "--screen"]), shown);
    assert_has(lab.fails(&["inspect", "--screen"]), "`gt inspect AGENT --screen`");
}

fn an_adopted_agents_turns_and_loops_are_read_from_its_transcript(cli: Cli) {
    let lab = Lab::with_real_process_tree(cli, Mode::Tmux);
    let line = format!("{} {}{}", cli.name(), cli.args().join(" "), cli.pick("", "--no-daemon", ""));
    let tmux = UsersTmux::running(&lab, &line);
    lab.start_without_cycles("");
    lab.ok(&["agent", "adopt", "a", "--pane", "%0", "--socket", &tmux.socket]);
    lab.await_state("a", "idle");

    lab.play("Use the old model", json!(vec![refusal(cli); 4]));
    lab.ok(&["nudge", "a", "Use the old model"]);
    lab.await_alert("a has stopped on an error");
    assert_eq!(await_end(&lab, 1).0, "failed");

    lab.play(
        "Look around",
        json!([["ls", "pwd"]; 30].concat().iter().map(|it| cli.shell_step(it)).collect::<Vec<_>>()),
    );
    lab.ok(&["nudge", "a", "Look around"]);
    // Gemini CLI's own loop detection comes first.
    assert_has(
        text(&lab.event("agent.looping")["reason"]),
        cli.pick("same 2 calls", "same 2 calls", "same call"),
    );
    assert!(!text(&lab.await_prompt("You seem to be stuck")["text"]).contains("gt mail"));
}

fn a_headless_turn_that_fails_for_good_is_reported_and_not_repeated(cli: Cli) {
    let lab = Lab::new(cli, Mode::Degraded);
    lab.play("Use the old model", json!(vec![refusal(cli); 4]));
    lab.start("prompt = 'Use the old model'\n");
    lab.await_alert("a has stopped on an error");
    lab.wait_for_cycles(4);
    let agent = lab.agent("a");
    assert_eq!((text(&agent["state"]), text(&agent["last_turn"]["outcome"])), ("api_error", "failed"));
    assert_eq!((lab.events("agent.exited").len(), lab.events("agent.turn_ended").len()), (1, 1));
}
