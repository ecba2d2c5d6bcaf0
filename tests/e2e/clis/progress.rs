//! Tests that only a turn's own work counts as progress.

use serde_json::json;

use super::lab::*;
use crate::harness::*;

with_each_cli!(usually codex: a_headless_answer_that_streams_is_left_alone);

/// Starts Claude Code on a task, with every command allowed.
fn claude_at_work(lab: &Lab, task: &str) {
    lab.start_with(&format!(
        "[agents.a]\nruntime = 'claude'\nargs = ['--permission-mode=manual', '--allowedTools=Bash']\nprompt = '{task}'\n"
    ));
}

#[test]
fn a_subagent_that_thinks_is_left_alone() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    let delegate =
        json!({ "calls": [["Agent", { "description": "Design", "prompt": "Design the schema" }]] });
    lab.play("Delegate it", json!([delegate, { "say": "A helper is on it." }]));
    lab.play("Design the schema", json!([{ "think": 12, "say": "Schema ready" }]));
    claude_at_work(&lab, "Delegate it");
    assert_eq!(lab.event("agent.turn_ended")["reason"], "A helper is on it.");
    lab.set_stall_after("6s");
    lab.wait_until("the subagent in the record", || lab.ok(&["inspect", "a"]).contains("\nsubagent "));
    lab.await_prompt("Schema ready");
    assert_eq!(lab.events("agent.stalled").len(), 0);
}

/// The pane is too narrow for a token count.
#[test]
fn a_long_answer_and_a_slow_stop_hook_are_left_alone_on_any_screen() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    lab.install("run-tests", "for test in $(seq 56); do echo passed $test; sleep 0.25; done");
    let hooks = json!({ "Stop": [{ "hooks": [{ "type": "command", "command": "run-tests" }] }] });
    lab.write_cli_setting(&format!(r#""prefersReducedMotion": true, "hooks": {hooks}"#));
    lab.play("Think hard", json!([{ "think": 10, "say": "It is 42" }]));
    claude_at_work(&lab, "Think hard");
    lab.await_prompt("Think hard");
    lab.tmux(&["resize-window", "-t", "=gt-a:", "-x", "32", "-y", "24"]);
    lab.set_stall_after("5s");
    let end = lab.event("agent.turn_ended");
    assert_eq!((text(&end["outcome"]), text(&end["reason"])), ("done", "It is 42"));
    assert_eq!(lab.events("agent.stalled").len(), 0);
}

#[test]
fn a_subagent_that_loops_after_codexs_turn_is_named_and_then_ended() {
    let lab = Lab::up(Cli::Codex, "");
    let task = json!({ "task_name": "helper", "message": "Look around", "fork_turns": "none" });
    lab.play("Delegate it", json!([{ "calls": [["collaboration.spawn_agent", task]] }]));
    let mut look = Cli::Codex.shell_step("ls");
    look["wait"] = 0.3.into();
    lab.play("Look around", json!(vec![look; 200]));
    lab.ok(&["nudge", "a", "Delegate it"]);
    assert_has(text(&lab.event("agent.interrupted")["reason"]), "it is looping: in the subagent ");
    assert_has(text(&lab.event("agent.killed")["reason"]), "it is looping: in the subagent ");
}

#[test]
fn a_dev_server_and_a_status_line_hide_no_hung_tool() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    lab.install("serve", "while sleep 0.3; do echo 'GET /healthz 200'; done");
    lab.install("status-line", "timeout 0.2 sh -c 'while :; do :; done'; date");
    lab.write_cli_setting(
        r#""statusLine": {"type": "command", "command": "status-line", "refreshInterval": 1}"#,
    );
    let serve = json!({ "calls": [["Bash", { "command": "serve", "run_in_background": true }]] });
    lab.play("Start the server", json!([serve, Cli::Claude.shell_step("sleep 600")]));
    claude_at_work(&lab, "Start the server");
    lab.wait_until("the hang", || lab.requests().iter().any(|request| request["step"] == 1));
    lab.set_stall_after("3s");
    lab.event("agent.stalled");
    assert!(lab.processes().iter().any(|(_, line)| line.ends_with("/serve")));
}

#[test]
fn a_declared_sleep_is_no_stall_but_empty_polling_is() {
    let lab = Lab::up(Cli::Codex, "");
    lab.play("Wait for it", json!([{ "calls": [["clock.sleep", { "duration_ms": 12_000 }]] }]));
    lab.ok(&["nudge", "a", "Wait for it"]);
    lab.wait_until("the sleep", || lab.ok(&["inspect", "a"]).contains("sleep was called"));
    lab.set_stall_after("4s");
    assert_eq!(lab.event("agent.turn_ended")["outcome"], "done");
    assert_eq!(lab.events("agent.stalled").len(), 0);

    let script = |code: &str| json!({ "calls": [["exec", code]] });
    let start = "store('s', (await tools.exec_command({cmd: 'sleep 9999', yield_time_ms: 250})).session_id)";
    let poll = "text(await tools.write_stdin({session_id: load('s'), chars: '', yield_time_ms: 5000}))";
    lab.play("Run the build", json!([vec![script(start)], vec![script(poll); 50]].concat()));
    lab.ok(&["nudge", "a", "Run the build"]);
    lab.await_prompt("only polls of a task");
}

fn a_headless_answer_that_streams_is_left_alone(cli: Cli) {
    let lab = Lab::new(cli, Mode::Degraded);
    // The words differ, because Gemini CLI would take the same word for a loop.
    let words = Vec::from_iter((1..=20).map(|number| format!("word{number}"))).join(" ");
    lab.start(&format!("prompt = 'STUB:slow {words}'\n"));
    lab.await_prompt("word1 word2");
    lab.set_stall_after("5s");
    let end = lab.event("agent.turn_ended");
    assert_eq!((text(&end["outcome"]), text(&end["reason"])), ("done", words.as_str()));
    assert_eq!(lab.events("agent.stalled").len(), 0);
    assert!(lab.screen("a").lines().any(|line| line.starts_with("word1 word2")));
}

mod long {
    use super::*;

    /// Qwen Code shows the tokens of its earlier answers, and does not count its reasoning.
    #[test]
    fn reasoning_is_left_alone_while_the_token_count_stands_still() {
        let lab = Lab::up(Cli::Qwen, "");
        lab.play("Think hard", json!([Cli::Qwen.gt_step("gt status"), { "think": 15, "say": "It is 42" }]));
        lab.ok(&["nudge", "a", "Think hard"]);
        lab.wait_until("the reasoning", || lab.requests().iter().any(|request| request["step"] == 1));
        lab.set_stall_after("5s");
        assert_eq!(lab.event("agent.turn_ended")["reason"], "It is 42");
        assert_eq!(lab.events("agent.stalled").len(), 0);
    }
}
