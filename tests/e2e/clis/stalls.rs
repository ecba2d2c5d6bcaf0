//! Tests that `gt` tells an agent CLI that is stuck from one that is only slow.

use nix::sys::signal::Signal;

use super::lab::*;
use crate::harness::*;

with_all_clis!(
    usually claude:
    a_hang_is_interrupted_then_restarted_then_escalated,
    a_slow_reply_and_a_busy_tool_are_left_alone_and_a_dead_tool_is_not,
    a_deacon_that_is_killed_after_its_keys_leaves_the_nudge_to_the_next,
    a_message_that_has_no_answer_at_a_crash_is_named_to_the_next_run,
);
with_each_cli!(usually codex: a_loop_is_interrupted_and_then_restarted);

fn a_hang_is_interrupted_then_restarted_then_escalated(cli: Cli) {
    let lab = Lab::up(cli, "");
    let session = lab.converse("Remember the walrus");
    let pid = lab.pid("a");
    lab.set_stub_mode("hang", "");
    lab.ok(&["nudge", "a", "Add the discounts"]);
    lab.await_prompt("Add the discounts");
    lab.set_stall_after("5s");

    let nudge = lab.await_prompt("You seem to be stuck");
    // These two put the withdrawn message back into the input box. The others keep it in the conversation.
    let restores = matches!(cli, Cli::Claude | Cli::Gemini);
    assert!(!restores || !text(&nudge["text"]).contains("Add the discounts"), "{}", nudge["text"]);
    let kept = text(&nudge["text"]).split("gt mail read ").nth(1).unwrap().split_whitespace().next().unwrap();
    assert_has(lab.ok(&["mail", "read", kept]), "Add the discounts");
    assert_eq!(lab.events("agent.interrupted").len(), 1);

    assert_has(text(&lab.await_prompt("go on with your task")["body"]), "Remember the walrus");
    let successor = lab.successor("a", pid);
    lab.await_alert("a is stalled");
    let seen = lab.await_state("a", "stalled");
    assert_eq!(
        (&seen["session_id"], lab.pid("a"), lab.events("agent.killed").len()),
        (&session, successor, 1)
    );
}

/// Returns a lab whose agent has had one turn, and whose next request hangs. Any later request is answered.
fn with_hung_request(cli: Cli) -> Lab {
    let lab = Lab::up(cli, "");
    lab.converse("Hello");
    lab.set_stub_mode("hang", "");
    lab.ok(&["nudge", "a", "Add the discounts"]);
    lab.await_prompt("Add the discounts");
    lab.set_stub_mode("say", "");
    lab
}

fn a_deacon_that_is_killed_after_its_keys_leaves_the_nudge_to_the_next(cli: Cli) {
    let lab = with_hung_request(cli);
    let (tmux, deacon) = (which::which("tmux").unwrap(), lab.pid("deacon"));
    // Two of the CLIs are interrupted only by a second key.
    let keys = if matches!(cli, Cli::OpenCode | Cli::Copilot) { 2 } else { 1 };
    let kill = format!("echo >> ~/keys; [ $(wc -l < ~/keys) != {keys} ] || kill -9 {deacon}");
    lab.install(
        "tmux",
        &format!(r#"{} "$@" || exit; case "$*" in *send-keys*) {kill} ;; esac"#, tmux.display()),
    );
    lab.set_stall_after("5s");
    assert_has(text(&lab.await_prompt("You seem to be stuck")["text"]), "gt mail read");
    lab.edit_config("'5s'", "'15m'");
    lab.converse("That is all");
    assert_ne!(lab.pid("deacon"), deacon);
    assert_eq!((lab.events("agent.interrupted").len(), lab.events("agent.killed").len()), (1, 0));
}

fn a_message_that_has_no_answer_at_a_crash_is_named_to_the_next_run(cli: Cli) {
    let lab = with_hung_request(cli);
    signal(lab.pid("a"), Signal::SIGKILL);
    let resumed = lab.await_prompt("may not have been saved");
    let id = text(&resumed["text"]).split("gt mail read ").nth(1).unwrap().split('`').next().unwrap();
    assert_has(lab.ok(&["mail", "read", id]), "Add the discounts");

    lab.converse("That is all");
    signal(lab.pid("a"), Signal::SIGKILL);
    lab.wait_until("the second resume", || lab.count_in_prompts("has been restarted") >= 2);
    assert_eq!(lab.count_in_prompts("may not have been saved"), 1);
}

fn a_slow_reply_and_a_busy_tool_are_left_alone_and_a_dead_tool_is_not(cli: Cli) {
    let lab = Lab::with_real_process_tree(cli, Mode::Tmux);
    lab.install("build", "for step in $(seq 34); do echo $step >> built; sleep 0.4; done");
    lab.start_with(&format!(
        "[agents.a]\n{}prompt = 'STUB:slow {}'\n",
        cli.config_lines_with_shell(),
        "I am thinking it over, word by word. ".repeat(2)
    ));
    lab.await_prompt("word by word");
    lab.set_stall_after("5s");
    lab.await_state("a", "idle");
    lab.converse(&format!("STUB:tool {}/bin/build", lab.home.display()));
    lab.wait_for_text("agents/a/built", "34");
    assert_eq!(lab.events("agent.stalled").len(), 0);

    // Qwen refuses a command that begins with a sleep.
    lab.set_stub_mode("tool", "env sleep 600");
    lab.ok(&["nudge", "a", "Run the next"]);
    let began = lab.await_prompt("Run the next")["time"].as_f64().unwrap();
    lab.wait_until("the tool", || lab.processes().iter().any(|(_, line)| line == "sleep 600"));
    lab.set_stub_mode("say", "");
    let stalled = time(&lab.event("agent.stalled")["time"]).timestamp_millis() as f64 / 1e3;
    assert!(stalled - began >= 10.0, "an open tool got only {}s", stalled - began);
    lab.await_prompt("You seem to be stuck");
    lab.await_state("a", "idle");
    assert_eq!((lab.events("agent.killed").len(), lab.inbox("overseer").len()), (0, 0));
}

fn a_loop_is_interrupted_and_then_restarted(cli: Cli) {
    let lab = Lab::up(cli, "");
    let pid = lab.pid("a");
    lab.set_stub_mode("loop", "gt mail inbox");
    lab.ok(&["nudge", "a", "Look at your mail"]);
    assert_has(text(&lab.event("agent.interrupted")["reason"]), "looping");
    lab.await_prompt("You seem to be stuck");
    assert_has(text(&lab.event("agent.killed")["reason"]), "looping");
    lab.set_stub_mode("say", "");
    lab.successor("a", pid);
    assert_has(text(&lab.await_prompt("go on with your task")["body"]), "Look at your mail");
}

mod long {
    use super::*;

    with_each_cli!(an_agent_that_is_interrupted_late_in_its_first_turn_keeps_its_role_and_its_task);

    fn an_agent_that_is_interrupted_late_in_its_first_turn_keeps_its_role_and_its_task(cli: Cli) {
        let lab = Lab::new(cli, Mode::Tmux);
        lab.play("Fix the walrus", serde_json::json!([cli.gt_step("gt status"), { "hang": true }]));
        lab.start("prompt = 'Fix the walrus'\n");
        lab.wait_until("the hang", || lab.requests().iter().any(|request| request["step"] == 1));
        lab.set_stall_after("5s");
        let request = lab.await_prompt("You seem to be stuck");
        let body = text(&request["body"]);
        assert_has(body, "an agent that works unattended");
        let kept = body
            .split("gt mail read msg-")
            .nth(1)
            .map(|rest| rest.split(|it: char| !it.is_ascii_digit()).next());
        let kept = kept.flatten().map(|number| lab.ok(&["mail", "read", &format!("msg-{number}")]));
        assert_has(kept.unwrap_or(body.into()), "Fix the walrus");
    }
}
