//! Tests of usage limits, API errors, bad logins and full contexts.

use serde_json::json;

use super::lab::*;
use crate::harness::*;

with_all_clis!(
    usually claude:
    api_errors_are_tried_again_a_bounded_number_of_times,
    a_bad_login_holds_every_agent_with_one_alert,
    a_full_context_is_compacted_and_else_handed_off,
);
with_each_cli!(usually codex: a_usage_limit_is_waited_out_and_never_restarted);

/// Part of the message with which `gt` tells an agent to continue.
const CONTINUE_MESSAGE: &str = "Continue where you left off";

fn a_usage_limit_is_waited_out_and_never_restarted(cli: Cli) {
    let lab = Lab::up(cli, "");
    let pid = lab.pid("a");
    // The CLI shows either no reset time or one within this minute, so `gt` soon tells it to continue.
    lab.set_stub_mode(cli.pick("429", "quota", "quota"), cli.pick("3600", "1", ""));
    lab.ok(&["nudge", "a", "Add the tax"]);
    lab.event("agent.rate_limited");
    lab.set_stub_mode("say", "");
    lab.wait_until("a good turn", || {
        lab.prompts().iter().any(|it| it["mode"] == "say" && text(&it["text"]).contains(CONTINUE_MESSAGE))
    });
    lab.await_state("a", "idle");
    assert_eq!(
        (lab.pid("a"), lab.events("agent.interrupted").len(), lab.inbox("overseer").len()),
        (pid, 0, 0)
    );
}

/// Gives the agent a usage limit that resets in `seconds`. Asserts that `gt` reads the reset time, and types nothing
/// meanwhile.
fn assert_waits_for_shown_reset(lab: Lab, mode: &str, seconds: i64) -> Lab {
    lab.start("");
    lab.await_state("a", "idle");
    lab.set_stub_mode(mode, &seconds.to_string());
    lab.ok(&["nudge", "a", "Add the tax"]);
    let asked = lab.await_prompt("Add the tax")["time"].as_f64().unwrap() as i64;
    let reset = lab.wait_for("a reset time", || {
        Some(lab.await_state("a", "rate_limited")["reset_at"].take()).filter(|it| !it.is_null())
    });
    assert!((time(&reset).timestamp() - asked - seconds).abs() <= 90, "{reset}");
    lab.set_stall_after("1s");
    assert_has(lab.ok(&["nudge", "a", "Are you there"]), "waiting for a usage limit");
    lab.wait_for_cycles(8);
    assert_eq!((lab.prompts().len(), lab.agent("a")["state"].take()), (1, "rate_limited".into()));
    lab
}

/// Creates a lab in which Claude is logged in with a subscription, and not with an API key.
fn subscriber() -> Lab {
    let mut lab = Lab::new(Cli::Claude, Mode::Tmux);
    lab.set_variables(&[
        ("ANTHROPIC_API_KEY", ""),
        ("CLAUDE_CODE_OAUTH_TOKEN", "dummy-token"),
        ("TZ", "America/Bogota"),
    ]);
    lab
}

#[test]
fn codex_waits_for_the_time_that_it_shows() {
    let mut lab = Lab::new(Cli::Codex, Mode::Tmux);
    lab.set_variables(&[("TZ", "Asia/Kolkata")]);
    assert_waits_for_shown_reset(lab, "quota", 3600);
}

mod long {
    use super::*;

    #[test]
    fn gemini_waits_for_the_time_that_it_shows() {
        assert_waits_for_shown_reset(Lab::new(Cli::Gemini, Mode::Tmux), "429", 3600);
    }
}

#[test]
fn claudes_weekly_menu_is_left_open_and_reported() {
    let lab = assert_waits_for_shown_reset(subscriber(), "429", 300_000);
    lab.await_alert("is rate limited until");
    assert_has(lab.screen("a"), "Stop and wait");
}

#[test]
fn a_wait_that_a_person_has_cancelled_is_reported() {
    let lab = assert_waits_for_shown_reset(subscriber(), "429", 3600);
    assert_eq!(lab.inbox("overseer").len(), 0);
    lab.tmux(&["send-keys", "-t", "=gt-a:", "Escape"]);
    lab.await_alert("automatic continue was cancelled");
}

#[test]
fn rate_limited_agents_continue_one_at_a_time() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    lab.set_stub_mode("429", "3600");
    let agent = |name| format!("[agents.{name}]\n{}prompt = 'Add the tax'\n", Cli::Claude.config_lines());
    lab.start_with(&["a", "b", "c"].map(agent).concat());
    lab.ok(&["pause"]);
    ["a", "b", "c"].into_iter().for_each(|name| drop(lab.await_state(name, "rate_limited")));
    lab.wait_for_cycles(6);
    let before = lab.events("agent.continued").len();
    let resumed = chrono::Utc::now();
    lab.set_stub_mode("say", "");
    lab.ok(&["resume"]);
    let last = lab.wait_for("all three", || lab.events("agent.continued").into_iter().nth(before + 2));
    assert!(time(&last["time"]) - resumed >= chrono::TimeDelta::seconds(4));
}

fn api_errors_are_tried_again_a_bounded_number_of_times(cli: Cli) {
    let lab = Lab::up(cli, "");
    // The other CLIs retry a 500 for minutes, whatever their settings, so they get another error.
    let error = json!([{ "status": if matches!(cli, Cli::Claude | Cli::Codex) { 500 } else { 405 }, "message": "Try later" }]);
    ["Add the tax", CONTINUE_MESSAGE].into_iter().for_each(|words| lab.play(words, error.clone()));
    lab.ok(&["nudge", "a", "Add the tax"]);
    assert_has(text(&lab.await_alert("keeps getting API errors")["body"]), "gt attach a");
    lab.wait_for_cycles(10);
    assert_eq!(
        (lab.events("agent.continued").len(), lab.agent("a")["state"].take()),
        (2, "api_error".into())
    );

    lab.converse("Try now");
    lab.wait_until("the alert to close", || lab.json(&["escalate", "list"]) == json!([]));
}

fn a_bad_login_holds_every_agent_with_one_alert(cli: Cli) {
    let lab = Lab::new(cli, Mode::Tmux);
    lab.set_stub_mode("401", "");
    let agent = |name| format!("[agents.{name}]\n{}prompt = 'Add the tax'\n", cli.config_lines());
    lab.start_with(&["a", "b"].map(agent).concat());
    let pids = ["a", "b"].map(|name| lab.await_state(name, "auth_error")["pid"].take());
    lab.await_alert("a login is needed");
    lab.set_stall_after("1s");
    let asked = lab.prompts().len();
    lab.wait_for_cycles(8);
    assert_eq!(["a", "b"].map(|name| lab.agent(name)["pid"].take()), pids);
    assert_eq!((lab.prompts().len(), lab.inbox("overseer").len()), (asked, 1));
}

fn a_full_context_is_compacted_and_else_handed_off(cli: Cli) {
    let lab = Lab::up(cli, "");
    lab.converse("Remember the walrus");
    let session = lab.converse("And the seal");
    // The town is paused, so that the stub answers normally again by the time that the compaction reaches it.
    lab.ok(&["pause"]);
    lab.set_stub_mode("toolong", "");
    lab.ok(&["nudge", "a", "Add the tax"]);
    lab.await_state("a", "context_full");
    // Copilot first tries to compact by itself.
    lab.wait_until("the turn to fail", || {
        cli != Cli::Copilot || lab.agent("a")["last_turn"]["outcome"] == "failed"
    });
    lab.set_stub_mode("say", "");
    lab.ok(&["resume"]);
    lab.await_prompt("has been compacted");
    assert_eq!(lab.await_state("a", "idle")["session_id"], session);
    lab.event("agent.recovered");
    lab.wait_for_cycles(2);

    lab.set_stub_mode("toolong", "");
    lab.ok(&["nudge", "a", "Add the discounts"]);
    lab.event("agent.handoff");
    lab.set_stub_mode("say", "");
    let first = lab.await_prompt("taking over");
    assert!(text(&first["body"]).contains("Its transcript is") && !text(&first["body"]).contains("walrus"));
    assert!(lab.events("agent.compacted").len() >= 2);
}
