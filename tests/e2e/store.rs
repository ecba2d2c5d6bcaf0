//! Tests of the database `gt.db`: older and newer formats, and a database that is locked or damaged.

use std::fs;

use nix::sys::signal::Signal;
use rusqlite::Connection;

use crate::harness::*;

#[test]
fn a_newer_schema_is_refused_untouched() {
    let town = Town::new(Mode::Tmux, "");
    let path = town.root.join("gt.db");
    let database = Connection::open(&path).unwrap();
    assert_eq!(
        database.pragma_query_value(None, "journal_mode", |row| row.get::<_, String>(0)).unwrap(),
        "wal"
    );
    database.pragma_update(None, "user_version", 999).unwrap();
    drop(database);
    let before = fs::read(&path).unwrap();

    for command in
        [&["up"][..], &["status"], &["daemon", "run"], &["mail", "send", "deacon", "-s", "x"], &["down"]]
    {
        assert_has(town.fails(command), "written by a newer gt (schema version 999");
    }
    assert!(fs::read(&path).unwrap() == before);
}

#[test]
fn a_corrupt_database_is_named_and_does_not_stop_pause_or_down() {
    let town = Town::up(Mode::Tmux, &agent("a", IDLE));
    town.ok(&["daemon", "stop"]);
    town.ok(&["deacon", "stop"]);
    town.write("gt.db", "not a database, though long enough to be taken for one");

    assert_has(town.fails(&["status"]), "gt.db");
    assert_has(town.ok(&["pause"]), "paused");
    assert_has(town.fails(&["down"]), "processes have been stopped");
    assert_eq!(town.processes(), []);
}

#[test]
fn a_restart_waits_for_a_locked_database_and_happens_once() {
    let town = Town::up(Mode::Tmux, &agent("a", IDLE));
    let pid = town.pid("a");
    town.wait_for_text("agents/a/starts", "\n");
    let database = Connection::open(town.root.join("gt.db")).unwrap();
    database.busy_timeout(std::time::Duration::from_secs(30)).unwrap();
    database.execute_batch("BEGIN IMMEDIATE").unwrap();
    signal(pid, Signal::SIGKILL);
    town.wait_for_text("daemon/daemon.log", "database is locked");

    drop(database);
    let second = town.successor("a", pid);
    town.wait_until("the second start", || town.starts("a") == [pid, second]);
    assert_eq!(town.event("agent.exited")["signal"], 9);
}

#[test]
fn a_town_stored_in_format_1_opens_whole() {
    let town = Town::uninitialized("town", Mode::Tmux);
    town.configure(
        &["bad", "clock", "web"]
            .map(|name| agent(name, "gt mail check --inject > got; exec sleep 600"))
            .concat(),
    );
    Connection::open(town.root.join("gt.db"))
        .unwrap()
        .execute_batch(include_str!("../fixtures/format-1.sql"))
        .unwrap();
    assert_eq!((&town.agent("bad")["state"], &town.agent("bad")["restarts"]), (&"held".into(), &5.into()));
    assert_eq!((town.events("agent.exited").len(), &town.inbox("web")[0]["body"]), (6, &"there".into()));
    assert_eq!(town.json(&["escalate", "show", "esc-1"])["title"], "disk is filling");

    // The fixture's runs are from another boot, so this also tests a town that comes up after a reboot.
    town.ok(&["up"]);
    town.wait_for_text("agents/clock/got", "carry on");
    town.event("reminder.fired");
    assert_eq!(
        (&town.agent("web")["state"], &town.agent("clock")["restarts"]),
        (&"stopped".into(), &0.into())
    );
}

#[test]
fn an_agent_cli_stored_in_format_1_keeps_its_conversation_and_its_queue() {
    let town =
        Town::new(Mode::Tmux, &format!("[deacon]\ncycle = '100ms'\n{}runtime = 'codex'\n", agent("a", IDLE)));
    let database = Connection::open(town.root.join("gt.db")).unwrap();
    database.execute_batch(include_str!("../fixtures/format-1-cli.sql")).unwrap();
    let seen = town.json(&["inspect", "a"]);
    assert_eq!(seen["session_id"], "01a297c4-1105-7852-a878-178a74fd9b12");
    assert_has(seen["evidence"].to_string(), "1 nudge to be typed");

    town.ok(&["up"]);
    town.pid("a");
    town.wait_for_cycles(3);
    assert_eq!(town.events("step.failed").len(), 0);
}

#[test]
fn a_town_with_workers_stored_in_format_1_opens_whole_and_is_backed_up_first() {
    let town = Town::uninitialized("town", Mode::Tmux);
    town.configure("");
    let database = Connection::open(town.root.join("gt.db")).unwrap();
    database.execute_batch(include_str!("../fixtures/format-1-workers.sql")).unwrap();
    let workers = town.json(&["worker", "list"]);
    let statuses = Vec::from_iter(workers.as_array().unwrap().iter().map(|worker| text(&worker["status"])));
    assert_eq!(statuses, ["merged", "failed", "implementing"]);
    let story = town.ok(&["events", "--since", "2026-12-20"]);
    assert_has(&story, "1 merge, 1 failed worker, 1 alert");
    assert!(story.contains("shop#1000 is merged") && !story.contains("is verifying"), "{story}");
    assert_has(town.ok(&["status"]), "has failed: ");
    assert_eq!(town.json(&["backup", "list"])[0]["ok"], true);

    town.ok(&["deacon", "patrol", "--once"]);
    assert_eq!(town.events("step.failed").len(), 0);
}

#[test]
fn a_record_that_cannot_be_read_costs_only_its_agent() {
    let town = Town::up(
        Mode::Tmux,
        &format!("[restart]\nbackoff = '50ms'\n{}{}", agent("a", IDLE), agent("b", IDLE)),
    );
    let [a, b] = ["a", "b"].map(|name| town.pid(name));
    town.ok(&["daemon", "stop"]);
    let newer = "UPDATE documents SET json = json_set(json, '$.intent', 'draining') WHERE kind = 'agent' AND key = 'a'";
    let database = rusqlite::Connection::open(town.root.join("gt.db")).unwrap();
    database.busy_timeout(std::time::Duration::from_secs(30)).unwrap();
    assert_eq!(database.execute(newer, []), Ok(1));
    signal(b, nix::sys::signal::Signal::SIGKILL);
    town.ok(&["daemon", "start"]);
    town.successor("b", b);
    town.wait_until("the alert", || town.alerts("record of a cannot be read") == 1);
    assert!(is_alive(a) && town.agent("a")["state"] == "unknown");
    town.install_fake_service_managers();
    town.install_fake_clis();
    let doctor = town.gt(&["doctor"]);
    assert!(doctor.code == Some(1) && doctor.out.contains("draining"), "{}", doctor.out);

    town.ok(&["doctor", "--discard-unreadable"]);
    town.successor("a", a);
    assert!(!is_alive(a));
}
