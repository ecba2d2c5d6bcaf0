//! Tests of starting and stopping agents by hand, and of the arguments and environment that they get.

use crate::harness::*;

in_both_modes!(a_stop_lasts_until_a_person_starts_it, an_agent_gets_its_identity_and_not_the_callers);

fn a_stop_lasts_until_a_person_starts_it(mode: Mode) {
    let town = Town::up(mode, &format!("[daemon]\ntick = '100ms'\n{}", agent("a", IDLE)));
    let first = town.pid("a");
    assert_has(town.fails(&["session", "start", "a"]), "already running");
    town.ok(&["session", "stop", "gt-a"]);
    assert!(!is_alive(first));

    town.ok(&["down"]);
    town.ok(&["up"]);
    assert_has(town.gt_as("deacon", &["session", "start", "a"]).expect_failure(), "only a person");
    town.wait_for_ticks(3);
    assert_eq!(town.json(&["session", "list"])[1]["state"], "stopped");

    town.ok(&["session", "start", "a"]);
    let mut pid = town.pid("a");
    for verb in ["restart", "kill"] {
        town.ok(&["session", verb, "a"]);
        assert!(!is_alive(pid));
        pid = town.successor("a", pid);
    }
    assert_eq!(town.agent("a")["restarts"], 0);
}

fn an_agent_gets_its_identity_and_not_the_callers(mode: Mode) {
    let script = r#"{ pwd; printf '<%s>\n' "$@"; env; } > tmp; mv tmp seen; exec sleep 600"#;
    let settings = "args = ['zero', 'a b;', '#{pid}', '$(x)', '-', '']\ndir = '~/work'\nprompt = 'go'\nenv = { MINE = 'x;', GH_TOKEN = 'passed' }";
    let town = Town::new(mode, &format!("{}{settings}", agent("a", script)));
    std::fs::create_dir(town.home.join("work")).unwrap();
    let mut up = town.command(&["up"]);
    up.envs([("GITHUB_TOKEN", "secret"), ("CLAUDECODE", "1"), ("GT_SESSION", "other"), ("INHERITED", "yes")]);
    run(up, b"").expect_success();

    town.wait_for_text("../work/seen", "GT_ROLE=a\n");
    let seen = town.read("../work/seen");
    assert!(
        seen.starts_with(&format!("{}/work\n<a b;>\n<#{{pid}}>\n<$(x)>\n<->\n<>\n", town.home.display())),
        "{seen}"
    );
    for line in [
        &format!("GT_ROOT={}", town.root.display()),
        "GT_SESSION=gt-a",
        "GT_PROMPT=go",
        "MINE=x;",
        "GH_TOKEN=passed",
        "INHERITED=yes",
    ] {
        assert_has(&seen, &format!("\n{line}\n"));
    }
    assert!(!seen.contains("secret") && !seen.contains("CLAUDECODE"));
}

#[test]
fn the_deacon_is_managed_without_a_daemon() {
    let town = Town::new(Mode::Tmux, "");
    town.ok(&["deacon", "start"]);
    assert_has(town.fails(&["deacon", "start"]), "already running");
    let first = town.pid("deacon");
    town.ok(&["deacon", "restart"]);
    assert!(!is_alive(first) && town.json(&["deacon", "status"])["running"] == true);
    town.ok(&["deacon", "stop"]);
    assert_has(town.fails(&["deacon", "stop"]), "not running");
    assert_eq!(town.tmux(&["list-sessions"]), "");
}

#[test]
fn an_agent_can_ask_for_a_finished_one_to_run_again() {
    let town = Town::up(Mode::Tmux, &format!("{}restart = 'never'", agent("job", "echo $$ >> starts")));
    town.event("agent.exited");
    town.gt_as("deacon", &["session", "start", "job"]).expect_success();
    town.wait_until("a second exit", || town.events("agent.exited").len() == 2);
    assert_eq!(town.starts("job").len(), 2);
}

#[test]
fn down_from_inside_an_agent_finishes() {
    let town = Town::up(Mode::Tmux, &agent("a", "until [ -e go ]; do sleep 0.05; done; gt down; sleep 600"));
    town.write("agents/a/go", "");
    town.wait_until("everything to end", || town.processes().is_empty());
    assert_eq!(town.events("agent.stopped").len(), 2);
}
