//! Tests of an agent CLI's conversation through launches, crashes, resumes and handoffs.

use std::fs;

use nix::sys::signal::Signal;

use super::lab::*;
use crate::harness::*;

with_all_clis!(usually claude: a_crash_ends_its_tools_and_resumes_the_conversation);
with_all_clis!(
    usually claude:
    one_command_starts_an_agent_that_knows_its_role_and_may_use_gt,
    a_conversation_that_cannot_be_resumed_is_replaced_and_reported,
    a_successors_first_request_has_its_role_and_the_handoff,
);
with_all_clis!(
    usually codex:
    without_tmux_it_runs_headless_and_mail_starts_its_next_turn,
    a_headless_run_outlasts_a_limit_and_an_outage_in_one_conversation,
);

fn one_command_starts_an_agent_that_knows_its_role_and_may_use_gt(cli: Cli) {
    let mut lab = Lab::with_real_process_tree(cli, Mode::Tmux);
    lab.town.root = lab.home.join("a town's $HOME");
    let settings = lab.users_settings();
    lab.set_stub_mode("tool", "gt mail send overseer -s 'it works; $x'");
    // Qwen's default mode has the model judge each command, in a request of its own.
    let flags = if cli == Cli::Qwen { &["--", "--approval-mode=default"][..] } else { &[] };
    lab.ok(&[&["agent", "add", "a", "--runtime", cli.name(), "--prompt", "Tidy the cart", "--up"], flags]
        .concat());

    assert_has(text(&lab.await_prompt("Tidy the cart")["body"]), "You are `a`, an agent");
    assert_eq!(lab.await_alert("it works; $x")["from"], "a");
    let seen = lab.await_state("a", "idle");
    assert_has(seen["evidence"].to_string(), "1 tool call");
    assert!(seen["files"][0]["size"].as_u64() > Some(0), "{seen}");
    assert_eq!((lab.prompts().len(), lab.inbox("overseer").len()), (1, 1));
    assert_eq!(lab.users_settings(), settings);
}

fn a_crash_ends_its_tools_and_resumes_the_conversation(cli: Cli) {
    let lab = Lab::with_real_process_tree(cli, Mode::Tmux);
    lab.start("");
    lab.await_state("a", "idle");
    let session = lab.converse("Remember the walrus");
    // A `gt` command needs no approval, and this one keeps running.
    lab.set_stub_mode("tool", "gt status --watch --interval 600");
    lab.ok(&["nudge", "a", "Watch the town"]);
    let is_tool = |(_, line): &(i32, String)| line.starts_with("gt status");
    let (tool, _) = lab.wait_for("the tool", || lab.processes().into_iter().find(is_tool));

    lab.set_stub_mode("say", "");
    let pid = lab.pid("a");
    let before = lab.processes().into_iter().filter(|(_, line)| line.contains(&format!("/{}", cli.name())));
    let before = Vec::from_iter(before.map(|(pid, _)| pid).chain([tool]));
    signal(pid, Signal::SIGKILL);
    assert_has(text(&lab.await_prompt("go on with your task")["body"]), "Remember the walrus");
    assert_eq!(lab.await_state("a", "idle")["session_id"], session);
    assert_eq!(Vec::from_iter(before.into_iter().filter(|pid| is_alive(*pid))), [0; 0]);
}

fn a_conversation_that_cannot_be_resumed_is_replaced_and_reported(cli: Cli) {
    let lab = Lab::up(cli, "prompt = 'Tidy the cart'\n");
    let session = lab.converse("Remember the walrus");
    let transcript = lab.json(&["inspect", "a"])["files"][0]["path"].take();
    lab.ok(&["pause"]);
    signal(lab.pid("a"), Signal::SIGKILL);
    lab.ok(&["session", "kill", "a"]);
    match cli {
        Cli::OpenCode => fs::remove_dir_all(lab.home.join(".local/share/opencode")).unwrap(),
        _ => fs::write(text(&transcript), "damaged\n").unwrap(),
    }
    lab.ok(&["resume"]);

    let fresh = lab.await_prompt("its context was lost");
    assert!(text(&fresh["text"]).contains("Tidy the cart") && !text(&fresh["body"]).contains("walrus"));
    let alert = lab.await_alert("context was lost");
    assert_has(text(&alert["body"]), "3 resumes failed, and a fresh start worked");
    assert_has(text(&alert["body"]), &format!("gt session restart a --conversation {}", text(&session)));
    assert_eq!(lab.events("agent.resumed").len(), 3);
    assert_ne!(lab.await_state("a", "idle")["session_id"], session);
    assert_eq!(lab.count_in_prompts("same conversation"), 0);
}

fn a_successors_first_request_has_its_role_and_the_handoff(cli: Cli) {
    let lab = Lab::up(cli, "");
    let session = lab.converse("Remember the walrus");
    // Together with the role's prompt, these notes are longer than one of Claude's hooks may print.
    let notes = format!("The tax is done. {} Next: discounts.", "Mind the rounding. ".repeat(490));
    lab.ok(&["nudge", "a", "STUB:tool gt handoff -s halfway -m 'Short notes'"]);
    let first = lab.await_prompt("taking over");
    for expected in ["You are `a`, an agent", "halfway", "Short notes"] {
        assert_has(text(&first["body"]), expected);
    }
    assert!(!text(&first["body"]).contains("walrus"));
    assert_ne!(lab.await_state("a", "idle")["session_id"], session);

    lab.ok(&["handoff", "a", "-m", &notes]);
    lab.wait_until("the next successor", || lab.count_in_prompts("taking over") == 2);
    let first = lab.prompts().pop().unwrap();
    assert!(text(&first["body"]).contains(&notes) && text(&first["body"]).contains("You are `a`, an agent"));
}

fn without_tmux_it_runs_headless_and_mail_starts_its_next_turn(cli: Cli) {
    let lab = Lab::with_real_process_tree(cli, Mode::Degraded);
    lab.set_stub_mode("slow", "one two three four five six");
    lab.start("prompt = 'Remember the walrus'\n");
    assert_has(text(&lab.await_prompt("Remember the walrus")["body"]), "You are `a`, an agent");
    assert_has(lab.ok(&["status"]), "headless, so approvals, dialogs and limit banners cannot be seen");
    lab.await_state("a", "idle");

    lab.set_stub_mode("say", "");
    assert_has(lab.ok(&["nudge", "a", "Now the seal"]), "is being started");
    let next = lab.await_prompt("Deal with your messages");
    assert!(text(&next["body"]).contains("Now the seal") && text(&next["body"]).contains("walrus"));
    lab.await_state("a", "idle");
    assert_eq!((lab.prompts().len(), lab.events("agent.started").len()), (2, 3));

    lab.set_stub_mode("401", "");
    lab.ok(&["mail", "send", "a", "-s", "more"]);
    lab.await_state("a", "auth_error");
    lab.await_alert("a login is needed");
    assert_eq!(lab.agent("a")["restarts"], 0);
}

fn a_headless_run_outlasts_a_limit_and_an_outage_in_one_conversation(cli: Cli) {
    let lab = Lab::new(cli, Mode::Degraded);
    lab.start("prompt = 'Remember the walrus'\n");
    lab.await_prompt("Remember the walrus");
    let session = lab.await_state("a", "idle")["session_id"].take();
    // An empty balance and a bad request are retried only after the hold.
    lab.edit_config("[restart]\n", "[restart]\nhold = '1s'\n");
    let errors = [
        ("quota", "1", "rate_limited"),
        (if matches!(cli, Cli::Claude | Cli::Codex) { "500" } else { "400" }, "", "api_error"),
    ];
    // These CLIs wait for a limit themselves, for minutes.
    let waits_itself = matches!(cli, Cli::OpenCode | Cli::Copilot | Cli::Qwen);
    for (mode, arg, state) in errors.into_iter().skip(waits_itself.into()) {
        lab.set_stub_mode(mode, arg);
        lab.ok(&["mail", "send", "a", "-s", state]);
        let was_waited_out =
            |event: &serde_json::Value| text(&event["reason"]).contains(&format!("after {state}"));
        lab.wait_until(state, || lab.events("agent.started").iter().any(was_waited_out));
        lab.set_stub_mode("say", "");
        assert_eq!(lab.await_state("a", "idle")["session_id"], session);
    }

    lab.set_stub_mode("toolong", "");
    lab.ok(&["nudge", "a", "The last straw"]);
    assert_has(text(&lab.await_alert("context was lost")["body"]), "too long for the model");
    let fresh = lab.await_prompt("may tell where you were");
    assert!(
        text(&fresh["body"]).contains("The last straw") && !text(&fresh["body"]).contains("Deal with your")
    );
}

#[test]
fn a_conversation_outlasts_a_broken_install_and_an_edited_prompt_and_can_be_gone_back_to() {
    let lab = Lab::up(Cli::Claude, "prompt = 'Tidy the cart'\n");
    let session = lab.converse("Remember the walrus");
    lab.install("claude", "echo $$ >> ~/broken; exit 1");
    lab.edit_config("Tidy the cart", "Tidy the till");
    signal(lab.pid("a"), Signal::SIGKILL);
    // The fourth start begins a new conversation, and fails too.
    lab.wait_until("four failed starts", || lab.read_so_far("../broken").lines().count() >= 4);
    fs::remove_file(lab.home.join("bin/claude")).unwrap();
    lab.ok(&["daemon", "clear-backoff", "a"]);
    assert_has(text(&lab.await_prompt("Tidy the till")["body"]), "Remember the walrus");
    assert_eq!(
        (lab.await_state("a", "idle")["session_id"].take(), lab.alerts("context was lost")),
        (session.clone(), 0)
    );

    assert_has(lab.ok(&["session", "restart", "a"]), &format!("--conversation {}", text(&session)));
    assert_ne!(lab.await_state("a", "idle")["session_id"], session);
    lab.ok(&["session", "restart", "a", "--conversation", text(&session)]);
    lab.await_state("a", "idle");
    assert_eq!(lab.converse("What was it?"), session);
    assert_has(text(&lab.await_prompt("What was it?")["body"]), "Remember the walrus");

    lab.configure(&agent("a", IDLE));
    assert_has(lab.fails(&["session", "restart", "a", "--resume"]), "it no longer has the runtime claude");
    assert_has(lab.ok(&["session", "restart", "a"]), &format!("--resume {}", text(&session)));
}

#[test]
fn a_task_that_a_person_has_cleared_away_is_not_set_again() {
    let lab = Lab::up(Cli::Claude, "prompt = 'Tidy the cart'\n");
    let session = lab.converse("Remember the walrus");
    lab.tmux(&["send-keys", "-t", "=gt-a:", "-l", "/clear"]);
    lab.await_state("a", "draft");
    lab.tmux(&["send-keys", "-t", "=gt-a:", "Enter"]);
    lab.wait_until("a new session", || lab.json(&["inspect", "a"])["session_id"] != session);
    let pid = lab.pid("a");
    signal(pid, Signal::SIGKILL);
    lab.successor("a", pid);
    lab.converse("Something else");
    assert_eq!(lab.count_in_prompts("Tidy the cart"), 1);
}

/// When it runs as a plain command, Codex starts its own daemon, which any other Codex session of the user then joins.
#[test]
fn codexs_daemon_is_ended_unless_the_user_shares_it() {
    let lab = Lab::new(Cli::Codex, Mode::Tmux);
    let daemon =
        || lab.processes().into_iter().find(|(_, line)| line.contains("--managed-daemon")).map(|it| it.0);
    lab.start_with("[agents.a]\ncommand = ['codex']\n");
    lab.await_state("a", "idle");
    lab.converse("Hello there");
    let alone = lab.wait_for("the daemon", daemon);
    signal(lab.pid("a"), Signal::SIGKILL);
    lab.wait_until("the daemon's end", || !is_alive(alone));

    // Codex's daemon is known to have finished starting only once it has served a turn.
    lab.converse("Remember the walrus");
    let shared = lab.wait_for("the next daemon", daemon);
    let _users = super::adoption::UsersTmux::running(&lab, "codex");
    lab.ok(&["down"]);
    assert!(is_alive(shared));
}

/// One CLI is enough here, because the crash test above shows that each of them resumes.
#[test]
fn a_reboot_resumes_the_conversation() {
    let lab = Lab::new(Cli::Codex, Mode::Tmux);
    lab.install_fake_service_managers();
    let logins = lab.variables.iter().map(|(name, value)| format!("{name}={value}\n"));
    lab.write("../.config/gt/service.env", String::from_iter(logins));
    lab.ok(&["service", "install", "--yes"]);
    lab.start("");
    lab.await_state("a", "idle");
    let session = lab.converse("Remember the walrus");
    let pid = lab.pid("a");

    lab.reboot();
    lab.successor("a", pid);
    assert_eq!(lab.await_state("a", "idle")["session_id"], session);
    lab.ok(&["nudge", "a", "What was it?"]);
    assert_has(text(&lab.await_prompt("What was it?")["body"]), "Remember the walrus");
    assert_has(text(&lab.events("agent.exited")[0]["reason"]), "the machine restarted");
}

#[test]
fn doctor_recognises_the_pinned_versions_as_the_tested_ones() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    assert_eq!(lab.ok(&["doctor"]).matches(", the tested version").count(), 6);
}
