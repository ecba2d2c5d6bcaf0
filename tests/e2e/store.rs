//! gt.db: its versions, and what happens when it is in the way.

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
