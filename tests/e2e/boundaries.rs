//! Tests that signals and keystrokes reach only the processes that they are meant for.

use std::fs;

use crate::harness::*;

const QUICK: &str = "[daemon]\ntick = '500ms'\n[deacon]\ncycle = '200ms'\n";

#[test]
fn an_agent_and_a_formula_step_that_end_their_tmux_server_end_only_their_own() {
    let tests = "tmux new-session -d sleep 60; tmux kill-server; env > ~/ran-$GT_ROLE";
    let town = Town::new(Mode::Tmux, &format!("{QUICK}{}", agent("a", &format!("{tests}; {IDLE}"))));
    let formula = town.ok(&["formula", "show", "mol-deacon-patrol", "--toml"]);
    town.write(
        "formulas/mol-deacon-patrol.formula.toml",
        format!("{formula}\n[[steps]]\nid = 'own'\n{}", sh(tests)),
    );
    town.ok(&["up"]);
    let server = town.server_pid();
    for role in ["a", "deacon"] {
        town.wait_for_text(&format!("../ran-{role}"), "\nCLAUDE_CODE_DISABLE_AGENT_VIEW=1");
    }
    town.pid("a");
    assert!(is_alive(server) && town.events("agent.exited").is_empty());
}

#[test]
fn a_shell_is_not_typed_to_under_any_name() {
    let town =
        Town::up(Mode::Tmux, "[agents.a]\ncommand = ['bash', '-c', 'exec -a work bash --norc -uo pipefail']");
    town.wait_until("its prompt", || town.gt(&["peek", "a"]).out.contains("work-"));
    assert_has(text(&town.json(&["nudge", "a", "; touch ran"])["reason"]), "has a shell");
}

#[test]
fn a_run_is_judged_as_it_was_launched_after_an_edit_of_its_settings() {
    let config = |keys: &str| format!("{QUICK}{}{keys}", agent("a", LISTENER));
    let town = Town::up(Mode::Tmux, &config("runtime = 'codex'\n"));
    town.pid("a");
    town.configure(&config(""));
    town.event("config.reloaded");
    // A plain command would be typed to at once, while a CLI must first show an empty input box.
    town.ok(&["nudge", "a", "yes"]);
    town.wait_for_cycles(5);
    town.assert_nothing_was_typed("=gt-a:", "agents/a/heard");
    assert_eq!(town.agent("a")["runtime"], "codex");
    assert_has(town.gt_as("a", &["down"]).expect_failure(), "an agent CLI may not");
    assert_has(text(&town.agent("a")["note"]), "leaves this conversation behind");
    town.configure(&config("runtime = 'codex'\nargs = ['--new']\n"));
    assert_has(text(&town.agent("a")["note"]), "`gt session restart a --resume`");
}

#[test]
fn missed_pings_are_no_proof_for_a_model_but_a_formula_step_may_act_on_them() {
    let model = format!("{}runtime = 'codex'\n", agent("model", IDLE));
    let town = Town::up(Mode::Tmux, &format!("{model}{}", agent("web", IDLE)));
    let pid = town.pid("web");
    let checks = [0; 3].map(|_| town.gt(&["deacon", "health-check", "web", "--timeout", "50ms"]).code);
    assert_eq!(checks, [Some(0), Some(0), Some(2)]);
    assert_has(town.gt_as("model", &["deacon", "force-kill", "web"]).expect_failure(), "stall");
    assert!(is_alive(pid));

    let formula = town.ok(&["formula", "show", "mol-deacon-patrol", "--toml"]);
    let step = sh("GT_ROLE=model gt deacon force-kill web");
    town.write(
        "formulas/mol-deacon-patrol.formula.toml",
        format!("{formula}\n[[steps]]\nid = 'own'\n{step}"),
    );
    town.ok(&["session", "restart", "deacon"]);
    town.successor("web", pid);
}

#[test]
fn a_command_from_outside_the_towns_pid_namespace_is_refused() {
    let town = Town::up(Mode::Degraded, &agent("a", IDLE));
    let pid = town.pid("a");
    let from_outside = |args: &[&str]| {
        let mut command = town.unshare();
        command.args(["--pid", "--fork", "--mount-proc", GT, "--town"]).arg(&town.root).args(args);
        run(command, b"")
    };
    for command in [&["session", "restart", "a"][..], &["up"], &["down"], &["boot", "triage"]] {
        assert_has(from_outside(command).expect_failure(), "another container or pid namespace");
    }
    assert_eq!((town.pid("a"), town.starts("a").len()), (pid, 1));
    town.ok(&["down"]);
    from_outside(&["down"]).expect_success();
}

#[test]
fn removing_a_running_agent_asks_first_on_a_terminal() {
    let town = Town::up(Mode::Tmux, &agent("a", IDLE));
    let pid = town.pid("a");
    let script =
        format!("'{GT}' --town '{}' agent remove a; echo exit $?; exec sleep 600", town.root.display());
    for (answer, status) in [("n", "exit 1"), ("y", "exit 0")] {
        assert!(
            is_alive(pid) && fs::read_to_string(town.root.join("town.toml")).unwrap().contains("[agents.a]")
        );
        let shows =
            |words: &str| town.tmux(&["capture-pane", "-p", "-t", &format!("={answer}:")]).contains(words);
        town.tmux(&["new-session", "-d", "-x", "300", "-s", answer, "sh", "-c", &script]);
        town.wait_until("the question", || shows("[y/N]"));
        town.tmux(&["send-keys", "-t", &format!("={answer}:"), answer, "Enter"]);
        town.wait_until(status, || shows(status));
    }
    assert!(!is_alive(pid));
}

#[test]
fn a_model_cannot_withdraw_an_order_hide_an_alert_or_pass_for_the_watchdog() {
    let town = Town::new(Mode::Tmux, "[deacon]\nruntime = 'claude'\n[agents.a]\nruntime = 'claude'\n");
    town.ok(&["mail", "send", "deacon", "-s", "Leave shop alone", "--pinned"]);
    town.gt_as("deacon", &["escalate", "The disk is failing"]).expect_success();
    let refused: [(&str, &[&str], &str); 8] = [
        ("a", &["mail", "archive", "msg-1"], "pinned"),
        ("deacon", &["mail", "delete", "msg-1"], "pinned"),
        ("a", &["mail", "archive", "msg-2"], "only its own mail"),
        ("a", &["mail", "ack", "--all", "--identity", "overseer"], "only its own mail"),
        ("a", &["mail", "clear", "overseer"], "only its own mail"),
        ("a", &["escalate", "close", "esc-1"], "only its own escalations"),
        ("a", &["escalate", "All is well", "--source", "overseer"], "in the name of overseer"),
        ("a", &["mail", "send", "a", "-s", "Stop", "--from", "deacon"], "in the name of deacon"),
    ];
    for (role, args, why) in refused {
        assert_has(town.gt_as(role, args).expect_failure(), why);
    }
    town.gt_as("a", &["mail", "read", "msg-2"]).expect_success();
    assert_eq!(town.inbox("overseer")[0]["read"], false);
    town.gt_as("deacon", &["escalate", "close", "esc-1"]).expect_success();
}
