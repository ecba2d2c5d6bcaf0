//! Tests that `gt` tells an agent CLI that is stuck from one that is only slow.

use super::lab::*;
use crate::harness::*;

with_all_clis!(
    usually claude:
    a_hang_is_interrupted_then_restarted_then_escalated,
    a_slow_reply_and_a_busy_tool_are_left_alone_and_a_dead_tool_is_not,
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
