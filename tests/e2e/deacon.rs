//! Tests of the patrol, its formula, and the health-check commands.

use serde_json::json;

use crate::harness::*;

const FORMULA: &str = "formulas/mol-deacon-patrol.formula.toml";
const HEARTBEAT_STEP: &str = "[[steps]]\nid = 'beat'\nbuiltin = 'heartbeat'\n";

in_both_modes!(a_nudge_starts_a_cycle_at_once, health_checks_count_misses_and_force_kill_ends_them);

/// Returns the cycle number in the Deacon's last heartbeat, or 0 if there is none.
fn cycle(town: &Town) -> i64 {
    town.json_so_far("deacon/heartbeat.json")["cycle"].as_i64().unwrap_or(0)
}

fn a_nudge_starts_a_cycle_at_once(mode: Mode) {
    let town = Town::up(mode, &format!("[deacon]\ncycle = '1h'\n{}", agent("a", IDLE)));
    town.wait_until("the first cycle", || town.ok(&["peek", "deacon"]).contains("cycle 1:"));
    town.ok(&["nudge", "hq-deacon", "look now"]);
    town.wait_until("a second cycle", || {
        town.ok(&["peek", "deacon"]).contains("cycle 2: 1 healthy, 0 unhealthy")
    });

    town.ok(&["mail", "send", "deacon", "-s", "news"]);
    town.wait_until("the mail to be read", || {
        town.ok(&["peek", "deacon"]).contains("read \"news\" from overseer")
    });
    assert_eq!(town.agent("deacon")["unread_mail"], 0);
}

fn health_checks_count_misses_and_force_kill_ends_them(mode: Mode) {
    let town = Town::up(
        mode,
        &[agent("busy", "while :; do echo working; sleep 0.05; done"), agent("mute", LISTENER)].concat(),
    );
    let check = |agent: &str, timeout: &str| {
        town.gt(&["deacon", "health-check", agent, "--timeout", timeout, "--failures", "2"])
    };
    assert_has(check("busy", "60s").expect_success(), "replied");
    assert_has(check("deacon", "60s").expect_success(), "replied");
    assert_eq!([check("mute", "200ms").code, check("mute", "200ms").code], [Some(0), Some(2)]);
    let state = town.read_json("deacon/health-check-state.json");
    assert_eq!(state["agents"]["mute"]["consecutive_failures"], 2);
    assert_eq!(state["agents"]["mute"]["last_response_time"], "0001-01-01T00:00:00Z");
    assert_has(town.ok(&["deacon", "health-state"]), "mute");

    let pid = town.pid("mute");
    town.ok(&["deacon", "force-kill", "mute", "--reason", "no answer"]);
    assert!(!is_alive(pid));
    assert_eq!(
        (&town.inbox("mute")[0]["subject"], town.alerts("Agent killed: mute")),
        (&"FORCE_KILL: unresponsive".into(), 1)
    );
    town.successor("mute", pid);
    assert_has(town.fails(&["deacon", "force-kill", "mute"]), "cooldown");

    let all = town.json(&["deacon", "health-check", "--timeout", "60s"]);
    assert_eq!(
        ["busy", "deacon", "mute"].map(|name| text(&all[name]["result"])),
        ["replied", "replied", "skipped"]
    );
}

#[test]
fn a_model_cannot_kill_without_proof_and_no_agent_can_while_paused() {
    let town =
        Town::up(Mode::Tmux, &format!("{}runtime = 'codex'\n{}", agent("model", IDLE), agent("a", IDLE)));
    let pid = town.pid("a");
    assert_has(
        town.gt_as("model", &["deacon", "force-kill", "a"]).expect_failure(),
        "missed 0 health checks",
    );
    for command in [
        &["session", "kill", "a"][..],
        &["session", "stop", "a"],
        &["session", "restart", "a"],
        &["agent", "remove", "a"],
        &["handoff", "a"],
        &["mail", "send", "deacon", "--from", "a", "-s", "LIFECYCLE:", "-m", "stop"],
    ] {
        assert_has(town.gt_as("model", command).expect_failure(), "may not stop another agent");
    }
    town.ok(&["pause"]);
    for command in
        [&["resume"][..], &["up"], &["down"], &["daemon", "stop"], &["daemon", "clear-backoff", "a"]]
    {
        assert_has(town.gt_as("model", command).expect_failure(), "an agent CLI may not");
    }
    assert_has(town.gt_as("deacon", &["deacon", "force-kill", "a"]).expect_failure(), "paused");
    assert_eq!(town.pid("a"), pid);
    assert_eq!(
        town.json(&["deacon", "health-check", "model", "--timeout", "50ms"])["model"]["result"],
        "skipped"
    );
}

#[test]
fn a_paused_deacon_writes_no_heartbeat() {
    let town = Town::new(Mode::Tmux, "");
    town.ok(&["deacon", "heartbeat", "sorting", "mail"]);
    let status = town.json(&["deacon", "status"]);
    assert_eq!(
        (&status["running"], &status["heartbeat"]["last_action"]),
        (&false.into(), &"sorting mail".into())
    );

    for _ in 0..2 {
        town.ok(&["deacon", "pause"]);
    }
    assert_has(town.fails(&["deacon", "heartbeat"]), "paused");
    assert_has(town.ok(&["deacon", "patrol", "--once"]), "paused");
    assert_eq!((cycle(&town), &town.json(&["deacon", "status"])["paused"]), (1, &true.into()));
    town.ok(&["deacon", "resume"]);
    town.ok(&["deacon", "patrol", "--once"]);
    assert_eq!(cycle(&town), 2);
}

#[test]
fn the_deacon_asks_and_only_the_daemon_starts() {
    let town = Town::new(Mode::Tmux, &agent("a", IDLE));
    for _ in 0..2 {
        assert_eq!(town.json(&["deacon", "patrol", "--once"])["unhealthy_agents"], 1);
    }
    assert_eq!((town.events("spawn.requested").len(), &town.agent("a")["running"]), (1, &false.into()));

    town.ok(&["up"]);
    let started = town.wait_for("its start", || {
        town.events("agent.started").into_iter().find(|event| event["agent"] == "a")
    });
    assert_has(text(&started["reason"]), "the Deacon found");
}

#[test]
fn the_formula_drives_the_order_and_a_failure_stops_only_its_dependants() {
    let town = Town::new(Mode::Tmux, "");
    let step = |id: &str, needs: &str, script: &str| {
        format!("[[steps]]\nid = '{id}'\nneeds = [{needs}]\n{}", sh(script))
    };
    let steps = [
        step("last", "'first'", "echo last >> order"),
        step("broken", "", "echo oops >&2; exit 3"),
        step("after-broken", "'broken'", "echo never >> order"),
        step("slow", "", "sleep 600; echo never >> order") + "timeout = '100ms'\n",
        step("first", "", "test -e deacon/heartbeat.json && echo first >> order"),
        HEARTBEAT_STEP.into(),
    ];
    town.write(FORMULA, steps.concat());

    let report = town.json(&["deacon", "patrol", "--once"]);
    assert_eq!(town.read("order"), "first\nlast\n");
    let expected = json!([
        { "step": "broken", "why": "exited with status 3: oops" },
        { "step": "after-broken", "why": "was skipped, as broken did not succeed" },
        { "step": "slow", "why": "did not finish within 100ms" },
    ]);
    assert_eq!((&report["failed_steps"], town.events("step.failed").len()), (&expected, 3));
    town.wait_until("the slow step to be gone", || town.processes().is_empty());
    assert_eq!(town.json(&["formula", "show", "mol-deacon-patrol"])["steps"][0]["id"], "beat");
}

#[test]
fn no_formula_drops_reorders_or_delays_the_safety_steps() {
    let town = Town::new(Mode::Tmux, "");
    let order = || {
        let steps = town.json(&["formula", "show", "mol-deacon-patrol"])["steps"].take();
        Vec::from_iter(steps.as_array().unwrap().iter().map(|step| text(&step["id"]))).join(" ")
    };
    assert_has(order(), "guard ci-health claim workers resources spawn-pending backup");
    let step = |builtin: &str| format!("[[steps]]\nid = '{builtin}'\nbuiltin = '{builtin}'\n");
    town.write(
        FORMULA,
        format!("{HEARTBEAT_STEP}{}[[steps]]\nid = 'backup'\n{}", step("resources"), sh("true")),
    );
    assert_eq!(order(), "beat guard ci-health claim workers resources backup backup-builtin");
    town.ok(&["deacon", "patrol", "--once"]);
    town.event("backup.made");

    for steps in [step("ci-health") + &step("guard"), step("guard") + "needs = ['beat']"] {
        town.write(FORMULA, format!("{HEARTBEAT_STEP}{steps}"));
        assert_has(town.fails(&["formula", "list"]), "always run, once and in that order");
    }
}

#[test]
fn a_broken_formula_is_an_error_but_the_patrol_goes_on() {
    let town = Town::new(Mode::Tmux, "[deacon]\ncycle = '50ms'");
    town.write(
        FORMULA,
        format!("{HEARTBEAT_STEP}[[steps]]\nid = 'a'\nneeds = ['a']\nbuiltin = 'health-scan'"),
    );
    for command in
        [&["formula", "list"][..], &["formula", "show", "mol-deacon-patrol"], &["deacon", "patrol", "--once"]]
    {
        assert_has(town.fails(command), "mol-deacon-patrol.formula.toml, line 5: there is a cycle");
    }
    town.ok(&["up"]);
    town.wait_until("more cycles", || cycle(&town) > 5);
    assert_eq!(town.alerts("formula"), 1);
}

#[test]
fn a_patrol_by_hand_neither_hides_a_hang_nor_reads_anothers_mail() {
    let town = Town::new(Mode::Tmux, &format!("[deacon]\n{}", sh(IDLE)));
    town.ok(&["deacon", "start"]);
    assert_has(town.fails(&["deacon", "patrol"]), "the Deacon is running");
    town.ok(&["mail", "send", "deacon", "-s", "for you"]);
    town.ok(&["deacon", "patrol", "--once"]);
    assert_eq!(town.agent("deacon")["unread_mail"], 1);
}

#[test]
fn a_daemon_that_has_stopped_ticking_is_shown_and_reported() {
    let town = Town::up(Mode::Degraded, "[daemon]\ntick = '1h'\n[deacon]\ncycle = '500ms'");
    town.wait_for_text(BOOT_STATUS, "last_action");
    // The test takes the database's write lock first, so that the daemon cannot be frozen while it has that lock.
    let database = rusqlite::Connection::open(town.root.join("gt.db")).unwrap();
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    signal(town.daemon_pid(), nix::sys::signal::Signal::SIGSTOP);
    drop(database);

    // Moving the last tick five minutes back saves waiting for as long as a tick is allowed to be late.
    let mut state = town.read_json("daemon/state.json");
    let then = chrono::Utc::now() - chrono::TimeDelta::minutes(5);
    state["last_tick"] = json!({ "wall": then, "awake_ms": 0, "boot": 0 });
    town.write("daemon/state.json", state.to_string());
    assert!(!town.ok(&["status"]).contains("stopped ticking"));
    town.edit_config("1h", "100ms");
    town.wait_until("the warning", || town.ok(&["status"]).contains("stopped ticking"));
    town.wait_until("the alert", || town.alerts("the daemon has died or hangs") == 1);
}
