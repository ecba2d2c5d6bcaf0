//! Tests of budgets, with agents that would otherwise spend without end.

use serde_json::json;

use super::lab::{Cli, Lab};
use super::worker::workshop;
use crate::harness::*;
use crate::rigs::workers::rig_table;
use nix::sys::signal::Signal;

with_all_clis!(a_runaway_is_stopped_and_goes_on_in_its_conversation_once_the_limit_is_raised);
with_all_clis!(usually claude: a_headless_runaway_is_stopped_until_the_window_has_passed);

/// A budget that ten of the stub's requests use up.
const TEN_REQUESTS: &str = "budget = { tokens = 1100 }\n";
const GO_ON: &str = "a budget was used up";

/// Returns the most requests that a runaway may make after the one that reaches its limit. Copilot and pi write their
/// counts late.
fn overrun_allowed(cli: Cli) -> usize {
    if matches!(cli, Cli::Copilot | Cli::Pi) { 10 } else { 3 }
}

/// Returns how many requests the stub has answered after the tenth.
fn overrun(lab: &Lab) -> usize {
    let overrun = lab.ledger().len() - 10;
    println!("{} made {overrun} requests after its limit.", lab.cli.name());
    overrun
}

fn a_runaway_is_stopped_and_goes_on_in_its_conversation_once_the_limit_is_raised(cli: Cli) {
    let lab = Lab::new(cli, Mode::Tmux);
    lab.set_stub_mode("loop", "echo {n}");
    lab.configure(&format!(
        "[agents.a]\n{}prompt = 'Count for ever'\n{TEN_REQUESTS}",
        cli.config_lines_with_shell()
    ));
    lab.ok(&["up"]);
    lab.await_state("a", "over_budget");
    let pid = lab.pid("a");
    assert_eq!(lab.event("agent.turn_ended")["outcome"], "interrupted");
    assert!(overrun(&lab) <= overrun_allowed(cli));
    assert_eq!((lab.alerts("80%") <= 1, lab.alerts("has used up its budget"), lab.pid("a")), (true, 1, pid));
    let session = lab.json(&["inspect", "a"])["session_id"].take();

    let requests = lab.requests().len();
    assert_has(lab.ok(&["nudge", "a", "Are you there", "--mode", "immediate"]), "has used up its budget");
    lab.ok(&["task", "add", "a", "Add the tax"]);
    signal(pid, Signal::SIGKILL);
    lab.successor("a", pid);
    lab.wait_until("its input box", || lab.ok(&["inspect", "a"]).contains("an empty input box"));
    lab.ok(&["deacon", "patrol", "--once"]);
    assert_eq!((lab.requests().len(), lab.agent("a")["state"].take()), (requests, "over_budget".into()));

    lab.set_stub_mode("say", "");
    lab.edit_config("tokens = 1100", "tokens = 1_000_000");
    assert_has(lab.await_prompt(GO_ON).to_string(), "Are you there");
    lab.await_prompt("Add the tax");
    assert_eq!(
        (lab.json(&["inspect", "a"])["session_id"].take(), lab.events("agent.killed").len()),
        (session, 0)
    );
    assert!(!lab.json(&["status"])["needs"].to_string().contains("budget"));
}

#[test]
fn an_agent_that_crashes_before_it_is_told_to_go_on_gets_one_message_and_not_two() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    lab.set_stub_mode("loop", "echo {n}");
    let agent = format!("[agents.a]\n{}prompt = 'Count for ever'\n", Cli::Claude.config_lines_with_shell());
    lab.configure(&format!("{agent}{TEN_REQUESTS}"));
    lab.ok(&["up"]);
    lab.await_state("a", "over_budget");
    lab.event("agent.turn_ended");
    lab.ok(&["deacon", "stop"]);
    lab.set_stub_mode("say", "");
    lab.edit_config("tokens = 1100", "tokens = 1_000_000");
    let pid = lab.pid("a");
    signal(pid, Signal::SIGKILL);
    lab.successor("a", pid);
    lab.ok(&["deacon", "start"]);
    assert_has(lab.await_prompt("has been restarted").to_string(), GO_ON);
}

fn a_headless_runaway_is_stopped_until_the_window_has_passed(cli: Cli) {
    let lab = Lab::new(cli, Mode::Degraded);
    let mut costly = cli.shell_step("echo costly");
    costly["tokens"] = 5000.into();
    let steps = [costly].into_iter().chain((0..50).map(|number| cli.shell_step(&format!("echo {number}"))));
    lab.play("Count for ever", steps.collect());
    let agent = format!("[agents.a]\n{}prompt = 'Count for ever'\n", cli.config_lines_with_shell());
    lab.start_with(&format!("{agent}[budget]\ntokens = 4000\nper = '15s'\n"));
    lab.await_state("a", "over_budget");
    let resumed = lab.await_prompt("has been restarted");
    let ledger = lab.ledger();
    assert!(resumed["time"].as_f64().unwrap() - ledger[0]["time"].as_f64().unwrap() >= 14.0);
    assert!(ledger.len() <= 2 + overrun_allowed(cli), "{ledger:?}");
    assert_has(resumed.to_string(), "echo costly");
}

#[test]
fn during_a_pause_no_key_is_pressed_and_the_hook_ends_the_turn() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    lab.start_with(&format!("[agents.a]\n{}{TEN_REQUESTS}", Cli::Claude.config_lines_with_shell()));
    lab.await_state("a", "idle");
    lab.ok(&["pause"]);
    lab.set_stub_mode("loop", "echo {n}");
    lab.ok(&["nudge", "a", "Count for ever"]);
    lab.event("agent.turn_ended");
    assert!(overrun(&lab) <= overrun_allowed(Cli::Claude));
    assert_eq!(lab.events("agent.interrupted").len(), 0);
    lab.set_stub_mode("say", "");
    lab.edit_config(TEN_REQUESTS, "");
    lab.ok(&["resume"]);
    lab.await_prompt(GO_ON);
}

#[test]
fn a_worker_keeps_to_its_budget_and_its_pull_request_has_its_cost() {
    let (shop, url, _relay) = workshop(Lab::new(Cli::Claude, Mode::Tmux));
    let lab = &shop.town;
    let issue = shop.file_issue();
    lab.set_stub_mode("loop", "echo {n} > tax");
    let worker = format!("[rigs.shop.worker]\n{}{TEN_REQUESTS}", Cli::Claude.config_lines_with_shell());
    lab.start_with(&format!("{}{worker}[budget]\nusd = 0\n", rig_table(&url)));
    lab.wait_until("the claim to be refused", || {
        lab.json(&["status"])["rigs"].to_string().contains("used up its budget")
    });
    assert_eq!(lab.json(&["worker", "list"]), json!([]));

    lab.edit_config("usd = 0", "usd = 5");
    lab.wait_until("the worker to wait", || {
        lab.json(&["worker", "list"]).to_string().contains("over_budget")
    });
    assert_has(text(&lab.await_alert("on its issue")["body"]), "[rigs.shop.worker]");
    lab.event("agent.turn_ended");
    assert!(overrun(lab) <= overrun_allowed(Cli::Claude));

    lab.set_stub_mode("tool", "gt done -m Rounded");
    lab.edit_config("tokens = 1100", "tokens = 1_000_000");
    shop.assert_merged_once(&[issue]);
    let summary = lab.json(&["status"])["usage"]["summary"].take();
    let body = || shop.github.with(|repo| repo.pulls[0].body.clone());
    lab.wait_until("the whole cost", || body().ends_with(&format!("have used {}.", text(&summary))));
    assert_eq!(lab.json(&["usage"])[0]["agent"], format!("shop/{issue}"));
}
