//! Tests of backups, of restoring them, and of the daemon's check of the database when it starts.

use std::fs;
use std::os::unix::fs::FileExt;

use rusqlite::Connection;
use serde_json::json;

use crate::harness::*;

fn files(town: &Town, folder: &str) -> Vec<String> {
    let names = fs::read_dir(town.root.join(folder))
        .unwrap()
        .map(|file| file.unwrap().file_name().into_string().unwrap());
    let mut names = Vec::from_iter(names);
    names.sort();
    names
}

/// Takes a backup, and returns its name.
fn back_up(town: &Town) -> String {
    text(&town.json(&["backup", "now"])["name"]).to_owned()
}

fn send(town: &Town, subject: &str) {
    town.ok(&["mail", "send", "overseer", "-s", subject]);
}

/// Counts the rows of a table in a database file. `table` may end in a `WHERE` clause.
fn count_in(town: &Town, file: &str, table: &str) -> i64 {
    let database = Connection::open(town.root.join(file)).unwrap();
    database.query_one(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0)).unwrap()
}

/// Overwrites one page of a database. The header and the schema stay intact, so the file still opens.
fn damage(town: &Town, file: &str) {
    let path = town.root.join(file);
    let sql = "SELECT (rootpage - 1) * 4096 FROM sqlite_schema WHERE name = 'mail_inbox'";
    let offset: u32 = Connection::open(&path).unwrap().query_one(sql, [], |row| row.get(0)).unwrap();
    fs::OpenOptions::new()
        .write(true)
        .open(path)
        .unwrap()
        .write_all_at(&[0xff; 4096], offset.into())
        .unwrap();
}

#[test]
fn the_patrol_takes_one_backup_a_day_and_keeps_the_newest_seven() {
    let town = Town::new(Mode::Tmux, "");
    let old = Vec::from_iter((1..=8).map(|day| format!("gt-backup-2020-01-0{day}T23-59-59.999Z.db")));
    for name in old.iter().map(String::as_str).chain(["mine.db", ".staged-by-a-killed-backup"]) {
        town.write(&format!("backups/{name}"), "old");
    }
    // Another connection keeps this mail in the write-ahead log.
    let reader = Connection::open(town.root.join("gt.db")).unwrap();
    reader.pragma_query_value(None, "user_version", |_| Ok(())).unwrap();
    send(&town, "only in the log");
    assert_eq!(
        ["gt.db-wal", "gt.db"].map(|file| town.read_so_far(file).contains("only in the log")),
        [true, false]
    );
    for _ in 0..3 {
        town.ok(&["deacon", "patrol", "--once"]);
    }
    let kept = files(&town, "backups");
    let mut days = town.events("backup.made");
    assert_eq!((kept.len(), kept.last().unwrap().as_str()), (8, "mine.db"));
    assert!(kept.contains(&old[7]) && !kept.contains(&old[1]), "{kept:?}");
    assert_eq!(count_in(&town, &format!("backups/{}", kept[6]), "mail"), 1);
    let made = days.len();
    days.dedup_by_key(|event| text(&event["reason"])[..20].to_owned());
    assert_eq!(days.len(), made);
}

#[test]
fn a_migration_is_backed_up_first_which_counts_for_the_day_and_leaves_an_older_gt_working() {
    let town = Town::uninitialized("town", Mode::Tmux);
    town.configure("");
    let older_gt = Connection::open(town.root.join("gt.db")).unwrap();
    older_gt.execute_batch(include_str!("../fixtures/format-1.sql")).unwrap();
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| town.ok(&["worker", "list"])))));
    let [name] = &files(&town, "backups")[..] else { panic!("not one backup") };
    let file = format!("backups/{name}");
    assert_eq!(count_in(&town, &file, "sqlite_schema WHERE name = 'workers'"), 0);
    assert_eq!(count_in(&town, &file, "mail"), count_in(&town, "gt.db", "mail"));
    assert_eq!(older_gt.pragma_query_value(None, "user_version", |row| row.get(0)), Ok(1));

    town.ok(&["deacon", "patrol", "--once"]);
    let same_day = files(&town, "backups").into_iter().filter(|other| other[..20] == name[..20]);
    assert_eq!(same_day.count(), 1);
    town.ok(&["backup", "restore", name]);
    assert_eq!(town.json(&["worker", "list"]), json!([]));
}

#[test]
fn a_corrupt_database_is_refused_with_the_newest_good_backup_which_restores() {
    let town = Town::new(Mode::Tmux, "");
    send(&town, "before");
    let good = back_up(&town);
    let bad = back_up(&town);
    damage(&town, &format!("backups/{bad}"));
    damage(&town, "gt.db");
    let damaged = fs::read(town.root.join("gt.db")).unwrap();
    for command in [&["daemon", "run"][..], &["daemon", "start"], &["up"], &["backup", "now"]] {
        assert_has(town.fails(command), &format!("`gt backup restore {good}`"));
    }
    assert_has(town.ok(&["deacon", "patrol", "--once"]), "cycle");
    assert_eq!(
        town.json(&["backup", "list"])
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["ok"] == true)
            .collect::<Vec<_>>(),
        [false, true]
    );
    for (file, words) in
        [(bad.as_str(), "nothing was changed"), ("town/town.toml", "nothing was changed"), ("x", "no backup")]
    {
        assert_has(town.fails(&["backup", "restore", file]), words);
    }

    fs::write(town.root.join("gt.db"), &damaged).unwrap();
    town.ok(&["backup", "restore", &good]);
    let kept = files(&town, ".").into_iter().find(|name| name.starts_with("gt.db.replaced-")).unwrap();
    assert!(fs::read(town.root.join(kept)).unwrap() == damaged);
    town.ok(&["up"]);
    assert_eq!(town.alerts("before"), 1);
}

#[test]
fn an_emptied_database_is_not_taken_for_a_new_town() {
    let town = Town::new(Mode::Tmux, "");
    let name = back_up(&town);
    town.write("gt.db", "");
    assert_has(town.fails(&["up"]), &name);

    fs::remove_file(town.root.join("gt.db")).unwrap();
    assert_has(town.ok(&["up"]), "began a new one");
    town.wait_for_text("../desktop", &name);
}

#[test]
fn a_restore_waits_for_the_daemon_keeps_the_old_log_and_leaves_running_agents_be() {
    let town = Town::new(Mode::Tmux, &format!("[deacon]\ncycle = '50ms'\n{}", agent("a", IDLE)));
    send(&town, "before");
    let name = back_up(&town);
    town.ok(&["up"]);
    let pids = [town.pid("a"), town.pid("deacon")];
    send(&town, "after");
    assert_has(town.fails(&["backup", "restore", &name]), "the daemon is running");

    town.ok(&["daemon", "stop"]);
    town.ok(&["backup", "restore", &name]);
    assert_eq!((town.alerts("before"), town.alerts("after")), (1, 0));
    town.ok(&["mail", "send", "deacon", "-s", "in the new file"]);
    town.event("deacon.read_mail");
    let kept = files(&town, ".").into_iter().find(|name| name.starts_with("gt.db.replaced-")).unwrap();
    assert_eq!(count_in(&town, &kept, "mail WHERE subject = 'after'"), 1);
    town.ok(&["up"]);
    assert_eq!([town.pid("a"), town.pid("deacon")], pids);
}

#[test]
fn a_backup_that_fails_is_reported_once_and_removes_no_old_one() {
    let town = Town::new(Mode::Tmux, "");
    (1..=8).for_each(|day| town.write(&format!("backups/gt-backup-2020-01-0{day}T00-00-00.000Z.db"), "old"));
    let database = Connection::open(town.root.join("gt.db")).unwrap();
    database
        .execute_batch(
            "CREATE TABLE t (a CHECK (a > 0)); PRAGMA ignore_check_constraints = 1; INSERT INTO t VALUES (0)",
        )
        .unwrap();
    for _ in 0..2 {
        assert_has(town.ok(&["deacon", "patrol", "--once"]), "the copy is damaged");
    }
    assert_eq!((files(&town, "backups").len(), town.alerts("cannot be backed up")), (8, 1));
}
