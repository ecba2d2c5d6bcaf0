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
    assert_eq!((fleet.await_handed_in(issue, "work"), is_alive(agent)), ("half".into(), false));
    fleet.wait_until("its slot to be free", || fleet.host_status(&host)["free_slots"] == 1);
    assert_eq!((&fleet.worker(waiting)["queued"], fleet.events("fleet.dispatched").len()), (&true.into(), 1));

    fleet.ok(&["resume"]);
    fleet.wait_until("the other to be taken", || fleet.worker(waiting)["host"] == "<b>one");
}

#[test]
fn the_town_looks_at_and_types_to_a_remote_worker() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    fleet.on_step(
        "implement",
        r#"echo my-output; echo $$ > ~/waiting; while read -r line; do echo "$line" >> ~/typed; done"#,
    );
    let issue = fleet.file_issue();
    let address = format!("shop/{issue}");
    fleet.wait_until("the job", || fleet.status()["queued"] == 1);
    assert_has(fleet.fails(&["peek", &address]), "it waits for a host");
    let mut host = fleet.host("rack7", Mode::Tmux, "");
    host.join(&[]);
    let agent = host.await_agent();

    assert_has(fleet.ok(&["peek", &format!("gt-shop-{issue}")]), "my-output");
    let inspected = fleet.json(&["inspect", &address]);
    assert_eq!((&inspected["pid"], &inspected["host"]), (&agent.into(), &"rack7".into()));
    fleet.ok(&["nudge", &address, "--", "--json $(id)"]);
    host.wait_for_text("../typed", "[from overseer] --json $(id)");
    fleet.gt_as("deacon", &["nudge", &address, "hello"]).expect_success();
    host.wait_for_text("../typed", "[from deacon] hello");
    assert_has(
        fleet.fails(&["answer", &address, "yes", "--question", "1234"]),
        "on the host rack7: nothing was pressed",
    );
    assert_has(fleet.fails(&["attach", &address]), "runs on the host rack7");
    assert_has(fleet.fails(&["session", "restart", &address]), "runs on the host rack7");

    let board = Board::start(&fleet, &[]);
    let mut browser = Browser::open(&fleet, &board.url);
    let row = format!("[data-agent='{address}']");
    browser.await_text(&row, "on rack7");
    browser.value(&format!("document.querySelector(\"{row}\").open = true"));
    browser.await_text(&row, "my-output");
    browser.value(&format!("document.querySelector(\"{row} textarea\").focus()"));
    browser.type_text("from the board");
    browser.screenshot("remote-worker");
    browser.press(&row, "Send");
    host.wait_for_text("../typed", "from the board");
    drop(browser);

    signal(host.join.as_ref().unwrap().pid(), Signal::SIGSTOP);
    assert_has(
        fleet.fails(&["nudge", &address, "too late"]),
        "the host does not answer, so nothing was done",
    );
    signal(host.join.as_ref().unwrap().pid(), Signal::SIGCONT);
    // A host that was frozen in the middle of a heartbeat has to connect again.
    fleet.wait_until("the host to answer", || fleet.gt(&["peek", &address]).code == Some(0));
    fleet.ok(&["nudge", &address, "in time"]);
    host.wait_for_text("../typed", "in time");
    assert!(!host.read("../typed").contains("too late"));

    assert_has(fleet.ok(&["down"]), &format!("{address} goes on with its step implement on rack7"));
    assert_has(fleet.fails(&["peek", &address]), "the town is not connected to its fleet");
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
