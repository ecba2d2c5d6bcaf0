//! Tests of what the overseer sees of the hosts, and can do to their workers.

use super::*;
use crate::board::Board;
use crate::board::browser::Browser;

#[test]
fn a_remote_worker_is_shown_heard_paused_and_cancelled() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    let says = "gt escalate 'The schema is odd'; gt mail send overseer -s 'A note' -m text";
    fleet.on_step("implement", &format!("echo half > work; {says}; {AWAIT_GO}"));
    let issue = fleet.file_issue();
    let host = fleet.joined("<b>one", &["--slots", "1"]);
    let agent = host.await_agent();
    let waiting = fleet.file_issue();
    fleet.wait_until("a job that runs and one that waits", || {
        let jobs = fleet.status()["jobs"].take();
        jobs[0]["state"] == "running" && jobs[1]["state"] == "queued"
    });
    fleet.wait_until("the alert and the mail", || fleet.alerts("on <b>one: A note") == 1);
    assert_eq!(fleet.alerts("on <b>one: The schema is odd"), 1);
    let status = fleet.ok(&["status", "--all"]);
    let own = fleet.ok(&["fleet", "status"]);
    println!("{status}\n{own}\n{}\n{}", host.ok(&["status"]), host.read("../said"));
    for words in ["1 queued, 1 running", "on <b>one: Round the tax", "queued for a host", "full"] {
        assert_has(&status, words);
    }
    assert_has(own, "implement");
    assert_eq!(fleet.json(&["status"])["fleet"]["hosts"][0]["free_slots"], 0);
    assert_has(host.fails(&["worker", "cancel", &issue.to_string()]), "in its town");

    let board = Board::start(&fleet, &[]);
    let mut browser = Browser::open(&fleet, &board.url);
    browser.await_text("#fleet", "<b>one");
    browser.await_text("#fleet", &format!("shop/{issue}"));
    browser.await_text("#workers", "queued for a host");
    browser.screenshot("fleet");
    drop(browser);

    fleet.ok(&["pause"]);
    fleet.wait_until("the host to pause", || host.json(&["status"])["paused"] == true);
    assert!(is_alive(agent));
    assert_has(fleet.ok(&["worker", "cancel", &issue.to_string()]), "<b>one stops its agent");
    fleet.wait_until("its agent to end, and its work to be kept", || {
        !is_alive(agent) && fleet.transfer_refs().len() == 1
    });
    assert_eq!(fleet.github.origin.file(&fleet.transfer_refs()[0], "work").unwrap(), "half");
    fleet.wait_until("its slot to be free", || fleet.host_status(&host)["free_slots"] == 1);
    assert_eq!((&fleet.worker(waiting)["queued"], fleet.events("fleet.dispatched").len()), (&true.into(), 1));

    fleet.ok(&["resume"]);
    fleet.wait_until("the other to be taken", || fleet.worker(waiting)["host"] == "<b>one");
}

#[test]
fn a_town_is_no_host_and_a_host_stays_one_until_it_leaves() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    assert_has(fleet.fails(&["fleet", "join"]), "give the host a folder of its own");
    let mut host = fleet.joined("one", &[]);
    fleet.await_state(&host, "ready");
    assert_has(host.fails(&["fleet", "join", "--url", &host.relay.url]), "running in this folder already");
    assert_has(host.fails(&["fleet", "leave"]), "stop the host first");
    host.ok(&["down"]);
    host.await_exit();
    assert_has(host.ok(&["fleet", "status"]), "This is the host one");
    host.ok(&["fleet", "leave"]);
    assert_has(host.ok(&["fleet", "status"]), "has no fleet");

    let rival = Town::up(Mode::Degraded, &format!("[fleet]\nurl = '{}'", fleet.relay.url));
    assert_has(text(&rival.event("fleet.disconnected")["reason"]), "another town has the fleet gt");
}

#[test]
fn a_town_with_no_fleet_runs_no_link() {
    let town = Town::up(Mode::Degraded, "[daemon]\ntick = '200ms'");
    town.wait_for_ticks(3);
    assert!(!town.processes().iter().any(|(_, command)| command.contains("fleet")));
    assert!(!town.root.join(".runtime/fleet.bell").exists());
}
