//! Tests of what happens after an agent dies.

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::*;

const CRASH: &str = "echo $$ >> starts; exit 1";

in_both_modes!(
    a_crash_is_recorded_with_its_evidence_and_restarted,
    a_crash_loop_is_held_and_the_overseer_told_once,
    what_a_dead_run_left_behind_is_ended,
    the_restart_setting_is_obeyed_across_a_daemon_restart,
);

fn a_crash_is_recorded_with_its_evidence_and_restarted(mode: Mode) {
    let script = "echo $$ >> starts; echo run $$; echo last words >&2; until rm crash 2> /dev/null; do sleep 0.05; done; exit 7";
    let town = Town::up(mode, &format!("[restart]\nbackoff = '10ms'\n{}", agent("a", script)));
    for crashes in 1..=2 {
        let pid = town.pid("a");
        town.wait_until("its output", || town.ok(&["peek", "a"]).contains(&format!("run {pid}\nlast words")));
        town.write("agents/a/crash", "");
        town.successor("a", pid);
        let event = town.events("agent.exited").pop().unwrap();
        assert_eq!((&event["agent"], &event["exit_status"]), (&"a".into(), &7.into()));
        assert_eq!(event["last_lines"], json!([format!("run {pid}"), "last words"]));
        assert_eq!(town.agent("a")["restarts"], crashes);
    }
    assert_has(town.ok(&["events", "--agent", "gt-a", "-n", "5"]), "| last words");
}

fn a_crash_loop_is_held_and_the_overseer_told_once(mode: Mode) {
    let notify = format!("[notify]\n{}", sh("cat >> notified"));
    let town = Town::up(
        mode,
        &format!(
            "[daemon]\ntick = '100ms'\n[restart]\nbackoff = '20ms'\nlimit = 3\n{notify}{}",
            agent("a", CRASH)
        ),
    );
    town.event("agent.held");
    town.wait_for_text("notified", "crash loop");
    town.ok(&["daemon", "stop"]);
    town.ok(&["up"]);
    town.wait_for_ticks(5);
    assert_eq!((&town.agent("a")["state"], town.starts("a").len()), (&"held".into(), 4));
    assert_eq!((town.inbox("overseer").len(), town.read("notified").lines().count()), (1, 1));

    town.ok(&["daemon", "clear-backoff", "a"]);
    town.wait_until("a second hold", || town.events("agent.held").len() == 2);
    assert_eq!((town.starts("a").len(), town.alerts("crash loop")), (7, 2));
}

fn what_a_dead_run_left_behind_is_ended(mode: Mode) {
    let leaves_children = "trap '' HUP; [ -e left ] && exec sleep 600; \
                  perl -MPOSIX -e 'setsid; $SIG{TERM} = q(IGNORE); sleep 600' & echo $! > left; \
                  env -u GT_RUN sleep 600 & echo $! >> left; wait";
    let town = Town::up(mode, &[agent("a", leaves_children), agent("other", IDLE)].concat());
    let first = town.pid("a");
    let other = town.pid("other");
    town.wait_until("two children", || town.read_so_far("agents/a/left").lines().count() == 2);

    signal(first, Signal::SIGKILL);
    let second = town.successor("a", first);
    town.event("leftovers.ended");
    town.wait_until("both to end", || {
        !town.read("agents/a/left").lines().any(|pid| is_alive(pid.parse().unwrap()))
    });
    assert!(is_alive(second) && is_alive(other));
}

fn the_restart_setting_is_obeyed_across_a_daemon_restart(mode: Mode) {
    let ending = |name, restart, status| {
        let script = format!(
            "echo $$ >> starts; [ -e ran ] && exec sleep 600; echo > ran; until [ -e ../../go ]; do sleep 0.05; done; exit {status}"
        );
        format!("{}restart = '{restart}'\n", agent(name, &script))
    };
    let agents = [
        ending("always", "always", 0),
        ending("done", "on-failure", 0),
        ending("failed", "on-failure", 1),
        ending("never", "never", 1),
    ];
    let town = Town::up(mode, &format!("[daemon]\ntick = '100ms'\n{}", agents.concat()));
    town.ok(&["daemon", "stop"]);
    town.ok(&["up"]);
    town.write("go", "");

    town.wait_until("four exits", || town.events("agent.exited").len() == 4);
    town.wait_until("two restarts", || town.starts("always").len() + town.starts("failed").len() == 4);
    town.wait_for_ticks(3);
    assert_eq!((town.starts("done").len(), town.starts("never").len()), (1, 1));
    assert_eq!(town.agent("done")["state"], "exited");
}

#[test]
fn failed_launches_count_and_fixing_the_config_lifts_the_hold() {
    let policy = "[restart]\nbackoff = '10ms'\nlimit = 2\n";
    let town = Town::up(
        Mode::Tmux,
        &format!(
            "{policy}[agents.a]\ncommand = ['no-such-program']\n[agents.b]\ncommand = ['true']\ndir = 'nowhere'"
        ),
    );
    town.wait_until("two holds", || town.events("agent.held").len() == 2);
    assert_eq!(town.events("agent.launch_failed").len(), 6);
    assert_has(text(&town.agent("a")["note"]), "no program \"no-such-program\" on the PATH");
    assert_has(text(&town.agent("b")["note"]), "nowhere does not exist");

    town.configure(&format!("{policy}{}", agent("a", IDLE)));
    town.pid("a");
    town.wait_until("both alerts to close", || town.json(&["escalate", "list"]) == json!([]));
}

#[test]
fn a_hold_ends_with_one_more_try_and_no_more_alerts() {
    let town = Town::up(Mode::Tmux, &format!("[restart]\nlimit = 1\nhold = '300ms'\n{}", agent("a", CRASH)));
    town.wait_until("three holds", || town.events("agent.held").len() >= 3);
    town.ok(&["daemon", "stop"]);
    let holds = town.events("agent.held").len();
    assert!(town.events("agent.started").iter().filter(|event| event["agent"] == "a").count() <= holds + 2);
    assert_eq!(town.alerts("crash loop"), 1);
}

#[test]
fn sustained_health_clears_the_count_of_an_agent_and_of_the_deacon() {
    let town = Town::up(
        Mode::Tmux,
        &format!("[daemon]\ntick = '200ms'\n[restart]\nwindow = '1s'\n{}", agent("a", IDLE)),
    );
    for address in ["a", "deacon"] {
        signal(town.pid(address), Signal::SIGKILL);
    }
    town.wait_until("both counts to clear", || town.events("agent.restarts_cleared").len() == 2);
    assert_eq!((&town.agent("a")["restarts"], &town.agent("deacon")["restarts"]), (&0.into(), &0.into()));
}

#[test]
fn a_mass_death_is_one_alert_and_only_agent_clis_are_paced() {
    let plain = ["p1", "p2", "p3", "p4"];
    let cli = |name| format!("{}runtime = 'claude'\n", agent(name, IDLE));
    let town =
        Town::up(Mode::Tmux, &[plain.map(|name| agent(name, IDLE)).concat(), cli("c1"), cli("c2")].concat());
    let kill_all = |names: &[&str]| {
        let pids: Vec<i32> = names.iter().map(|name| town.pid(name)).collect();
        pids.iter().for_each(|pid| signal(*pid, Signal::SIGKILL));
        names.iter().zip(pids).for_each(|(name, pid)| assert_ne!(town.successor(name, pid), pid));
    };
    kill_all(&plain);
    kill_all(&["c1", "c2"]);

    let started = |name| time(&town.agent(name)["started_at"]);
    // The two restarts are scheduled 10 s apart, but each launch may come later than scheduled.
    assert!((started("c1") - started("c2")).abs().num_seconds() >= 5);
    assert_eq!((town.events("town.mass_death").len(), town.inbox("overseer").len()), (1, 1));
}
