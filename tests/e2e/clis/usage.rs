//! Tests that the tokens which `gt` counts are those that the stub has charged for.

use nix::sys::signal::Signal;
use serde_json::json;

use super::lab::{Cli, Lab};
use crate::harness::*;

with_each_cli!(the_totals_equal_the_stubs_ledger_through_crashes_and_handoffs);
with_each_cli!(usually codex: a_headless_run_is_counted);

/// Waits until `gt usage` shows what the stub has charged for all but the CLI's side requests, and returns its rows.
#[track_caller]
fn await_ledger(lab: &Lab) -> Vec<serde_json::Value> {
    let kinds = ["input_tokens", "output_tokens", "cache_read_tokens"];
    let sums = |rows: &[serde_json::Value]| {
        kinds.map(|kind| rows.iter().map(|row| row[kind].as_u64().unwrap()).sum::<u64>())
    };
    lab.wait_for("the counts to equal the ledger", || {
        let rows = lab.json(&["usage"]).as_array().unwrap().clone();
        (!rows.is_empty() && sums(&rows) == sums(&lab.ledger())).then_some(rows)
    })
}

fn the_totals_equal_the_stubs_ledger_through_crashes_and_handoffs(cli: Cli) {
    let lab = Lab::new(cli, Mode::Tmux);
    let with_tokens = |mut step: serde_json::Value, tokens: u64| {
        (step["tokens"], step["cached"]) = (tokens.into(), (tokens * 7).into());
        step
    };
    let delegation = cli.pick(
        json!(["Agent", { "description": "Look", "prompt": "Look around", "run_in_background": false }]),
        json!(["collaboration.spawn_agent", { "task_name": "helper", "message": "Look around", "fork_turns": "all" }]),
        json!(["invoke_agent", { "agent_name": "generalist", "prompt": "Look around" }]),
    );
    let report = cli.pick(
        json!({ "say": "Seen." }),
        json!({ "say": "Seen." }),
        json!({ "calls": [["complete_task", { "result": "Seen." }]] }),
    );
    lab.play("Delegate it", json!([with_tokens(json!({ "say": "Now.", "calls": [delegation] }), 1000)]));
    lab.play("Look around", json!([with_tokens(cli.shell_step("ls"), 2000), with_tokens(report, 3000)]));
    lab.play("Build it", json!([with_tokens(cli.shell_step("echo one"), 4000), { "hang": true }]));
    lab.start_with(&format!("[agents.a]\n{}prompt = 'Delegate it'\n", cli.config_lines_with_shell()));
    lab.wait_until("the subagent's last request", || {
        lab.ledger().iter().any(|it| it["input_tokens"] == 3000)
    });
    lab.await_state("a", "idle");

    // Nothing of gt's runs when the CLI is killed, so the first to read its last lines is whatever comes next.
    lab.ok(&["nudge", "a", "Build it"]);
    lab.wait_until("the hang", || lab.requests().iter().any(|it| it["mode"] == "hang"));
    let transcript = lab.wait_for("the request in the transcript", || {
        let files =
            files_below(&lab.home).into_iter().filter(|it| it.extension().is_some_and(|it| it == "jsonl"));
        files
            .filter(|it| it.parent() != Some(&lab.home))
            .find(|it| std::fs::read_to_string(it).unwrap().contains(":28000"))
    });
    let pid = lab.pid("a");
    let killed = [lab.daemon_pid(), lab.pid("deacon"), pid];
    killed.into_iter().for_each(|pid| signal(pid, Signal::SIGKILL));
    lab.wait_until("their ends", || !killed.into_iter().any(is_alive));
    lab.ok(&["up"]);
    lab.await_prompt("has been restarted");
    lab.await_state("a", "idle");

    lab.edit_config("prompt = 'Delegate it'", "");
    lab.ok(&["handoff", "a", "-m", "Half done"]);
    lab.await_prompt("taking over");
    lab.await_state("a", "idle");
    std::fs::remove_file(transcript).unwrap();
    let rows = await_ledger(&lab);
    lab.ok(&["down"]);
    assert_eq!(lab.json(&["usage"]), json!(rows));
    let model = &lab.ledger()[0]["model"];
    assert!(
        rows.iter()
            .any(|row| row["model"] == *model && row["agent"] == "a" && row["cost_usd"].as_f64() > Some(0.0))
    );
    assert_has(lab.ok(&["usage"]), &format!("{}: ", cli.name()));
    assert_has(lab.ok(&["events", "--since", "1h"]), "at API prices");
    assert_eq!(lab.json(&["usage", "--since", "1ms"]), json!([]));
}

fn a_headless_run_is_counted(cli: Cli) {
    let mut lab = Lab::new(cli, Mode::Degraded);
    lab.set_variables(&cli.pick(
        vec![("ANTHROPIC_API_KEY", ""), ("CLAUDE_CODE_OAUTH_TOKEN", "dummy")],
        vec![],
        vec![],
    ));
    let reset = (chrono::Utc::now().timestamp() + 3600).to_string();
    let headers = json!({
        "x-codex-primary-used-percent": "42", "x-codex-primary-window-minutes": "300", "x-codex-primary-reset-at": reset,
        "anthropic-ratelimit-unified-status": "allowed", "anthropic-ratelimit-unified-5h-utilization": "0.42",
        "anthropic-ratelimit-unified-5h-reset": reset,
    });
    lab.play("Say hello", json!([{ "say": "Hello.", "cached": 700, "headers": headers }]));
    lab.start("prompt = 'Say hello'\n");
    lab.event("agent.exited");
    await_ledger(&lab);
    let allowance = format!("{} has used 42% of its allowance for 5h", cli.name());
    for command in ["usage", "status"] {
        assert_eq!(lab.ok(&[command]).contains(&allowance), cli != Cli::Gemini);
    }
}

mod long {
    use super::*;

    cli_matrix!(
        a_subagent_is_counted_and_ends_no_turn,
        [opencode = OpenCode, copilot = Copilot, qwen = Qwen],
        [],
        []
    );

    fn a_subagent_is_counted_and_ends_no_turn(cli: Cli) {
        let lab = Lab::new(cli, Mode::Tmux);
        let (tool, mut input) = match cli {
            Cli::OpenCode => ("task", json!({ "subagent_type": "general" })),
            Cli::Copilot => {
                ("task", json!({ "agent_type": "general-purpose", "mode": "sync", "name": "helper" }))
            }
            _ => ("agent", json!({ "run_in_background": false })),
        };
        (input["description"], input["prompt"]) = ("Look".into(), "Look around".into());
        lab.play("Delegate it", json!([{ "calls": [[tool, input]] }, { "say": "It has looked." }]));
        lab.play(
            "Look around",
            json!([cli.shell_step("ls"), { "say": "Seen.", "tokens": 3000, "cached": 700 }]),
        );
        lab.start_with(&format!("[agents.a]\n{}prompt = 'Delegate it'\n", cli.config_lines_with_shell()));
        assert_eq!(lab.event("agent.turn_ended")["reason"], "It has looked.");
        assert!(lab.ledger().iter().any(|it| it["input_tokens"] == 3000));
        await_ledger(&lab);
    }
}
