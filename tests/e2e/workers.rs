//! Tests of the alerts about workers that are stuck or have failed.

use rusqlite::Connection;
use serde_json::{Value, json};

use crate::harness::*;

const RIG: &str = "[rigs.shop]\nrepo = 'acme/shop'\n";

/// Stores a worker that has had this status for `minutes`. Its timestamp is from another boot, so `gt` measures the age
/// by the wall clock.
pub fn put_worker(town: &Town, issue: u32, status: &str, minutes: i64) {
    let since =
        json!({ "wall": chrono::Utc::now() - chrono::TimeDelta::minutes(minutes), "awake_ms": 0, "boot": 0 });
    let sql = "INSERT INTO workers (rig, issue, status, since, pr) VALUES ('shop', ?1, ?2, ?3, ?1 + 100) \
               ON CONFLICT DO UPDATE SET status = ?2, since = ?3";
    Connection::open(town.root.join("gt.db"))
        .unwrap()
        .execute(sql, (issue, status, since.to_string()))
        .unwrap();
}

/// Returns the alerts about workers that `notify.command` has received.
fn notified(town: &Town) -> Vec<Value> {
    let all =
        town.read("notified").lines().map(|line| serde_json::from_str(line).unwrap()).collect::<Vec<Value>>();
    all.into_iter().filter(|alert| text(&alert["title"]).contains("worker")).collect()
}

/// Creates a town with one rig. The rig has no token, so no request goes to GitHub.
fn town_with(more: &str) -> Town {
    Town::new(Mode::Tmux, &format!("{RIG}[notify]\n{}{more}", sh("cat >> notified")))
}

#[test]
fn racing_patrols_report_a_stuck_or_failed_worker_once_with_a_hint_and_its_link() {
    let town = town_with("[stuck]\nclaimed = '20m'");
    let workers = [("waiting_ci", 61), ("waiting_ci", 59), ("claimed", 19), ("failed", 0), ("merged", 9999)];
    workers
        .into_iter()
        .zip(1..)
        .for_each(|((status, minutes), issue)| put_worker(&town, issue, status, minutes));
    let before = town.json(&["worker", "list"]);
    std::thread::scope(|scope| {
        (0..4).for_each(|_| drop(scope.spawn(|| town.ok(&["deacon", "patrol", "--once"]))))
    });
    town.wait_until("the notifiers to end", || town.processes().is_empty());

    let [stuck, failed] = &notified(&town)[..] else { panic!("{:?}", notified(&town)) };
    assert_has(text(&stuck["title"]), "shop#1 has been waiting_ci for 1h1m");
    assert_has(text(&stuck["reason"]), "The usual cause is that a required check never runs");
    assert_has(text(&stuck["text"]), "https://github.com/acme/shop/pull/101");
    assert_eq!(
        (&failed["title"], &failed["link"]),
        (&json!("the worker on shop#4 has failed"), &json!("https://github.com/acme/shop/pull/104"))
    );
    assert_has(town.read("../desktop"), "https://github.com/acme/shop/pull/101");
    let statuses = |workers: &serde_json::Value| {
        Vec::from_iter(
            workers.as_array().unwrap().iter().map(|it| format!("{} {}", it["status"], it["since"])),
        )
    };
    assert_eq!(statuses(&town.json(&["worker", "list"])), statuses(&before));
    assert_eq!(town.events("worker.stuck").len(), 1);
    assert_eq!(
        (&before[0]["stuck"], &before[0]["pr"], &before[1]["stuck"]),
        (&json!(true), &json!(101), &json!(false))
    );
    assert_eq!(town.json(&["rig", "list"])[0]["guard"]["status"], "no_token");
}

#[test]
fn a_worker_that_stays_stuck_is_reported_again_and_one_that_moves_on_closes_its_alert() {
    let town = town_with("[stuck]\nrepeat = '1ms'");
    let open = || town.ok(&["escalate", "list"]).matches("worker").count();
    put_worker(&town, 1, "merging", 31);
    for _ in 0..2 {
        town.ok(&["deacon", "patrol", "--once"]);
    }
    assert_eq!((town.alerts("shop#1"), open()), (2, 1));
    put_worker(&town, 1, "merged", 0);
    town.ok(&["deacon", "patrol", "--once"]);
    assert_eq!((town.alerts("shop#1"), open()), (2, 0));
}
