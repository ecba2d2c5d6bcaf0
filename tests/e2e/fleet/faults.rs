//! Tests of hosts that die or are cut off, and of a NATS server that goes away.

use super::*;

#[test]
fn a_host_that_was_cut_off_cannot_overwrite_newer_work_or_report() {
    let fleet = Fleet::up("auto_review = false", FAST_EVICTION);
    fleet.on_step("implement", &format!("{AWAIT_GO}; echo $HOST > work"));
    let issue = fleet.file_issue();
    let old = fleet.joined("old", &[]);
    old.await_agent();
    old.relay.cut(true);
    let new = fleet.joined("new", &[]);
    new.proceed();
    fleet.await_status(issue, "waiting_review");
    assert_eq!((fleet.host_status(&old), fleet.alerts("the host old is gone")), (Value::Null, 1));

    old.proceed();
    old.await_unsent_report();
    old.relay.cut(false);
    assert_has(text(&fleet.event("fleet.fenced")["reason"]), "old no longer has its step");
    fleet.await_state(&old, "ready");
    let old_work = format!("refs/gt/issue-{issue}/{}:work", fleet.event("fleet.fenced")["fence"]);
    assert_eq!(fleet.in_clone(&["show", &old_work]), "old");
    assert_eq!(fleet.github.origin.file(&format!("gt/issue-{issue}"), "work").unwrap(), "new");
    assert_eq!(fleet.status_history(issue), "claimed implementing verifying waiting_ci waiting_review");
    assert!(!fleet.ok(&["escalate", "list"]).contains("is gone"));
}

#[test]
fn a_step_that_outlives_its_attempts_fails_its_worker() {
    let fleet = Fleet::up("", &format!("{FAST_EVICTION}max_attempts = 2"));
    fleet.on_step("implement", AWAIT_GO);
    let issue = fleet.file_issue();
    let mut first = fleet.joined("first", &[]);
    first.await_agent();
    first.kill();
    fleet.wait_until("the step to be queued again", || fleet.worker(issue)["queued"] == true);
    assert_eq!((&fleet.worker(issue)["host"], &fleet.status()["running"]), (&Value::Null, &0.into()));

    let mut second = fleet.joined("second", &[]);
    second.await_agent();
    second.kill();
    assert_has(text(&fleet.await_status(issue, "failed")["reason"]), "lost in 2 attempts");
    assert_eq!(fleet.status()["jobs"], serde_json::json!([]));
}

#[test]
fn a_job_outlasts_nats_the_link_and_its_hosts_own_process() {
    let fleet = Fleet::up("auto_review = false", FAST_EVICTION);
    fleet.on_step(
        "implement",
        &format!("{AWAIT_GO}; [ -e ~/crashed ] || {{ touch ~/crashed; exit 1; }}; echo done > work"),
    );
    let issue = fleet.file_issue();
    let mut host = fleet.joined("one", &[]);
    let agent = host.await_agent();
    fleet.nats.kill();
    fleet.wait_until("the alert", || fleet.alerts("cannot reach its fleet") == 1);
    assert_has(fleet.ok(&["status"]), "disconnected");

    host.join = None;
    host.join(&[]);
    let link = fleet.processes().into_iter().find(|(_, command)| command.ends_with("fleet link")).unwrap();
    signal(link.0, Signal::SIGKILL);
    assert!(is_alive(agent));
    host.proceed();
    host.await_unsent_report();
    assert_eq!(
        (host.events("worker.resumed").len(), &fleet.worker(issue)["status"]),
        (1, &"implementing".into())
    );

    // NATS comes back without anything that it had stored.
    std::fs::remove_dir_all(fleet.nats.folder.join("store")).unwrap();
    fleet.nats.start(&fleet);
    fleet.await_status(issue, "waiting_review");
    assert_eq!([fleet.events("fleet.dispatched").len(), fleet.events("fleet.lost").len()], [1, 0]);
    assert!(!fleet.ok(&["escalate", "list"]).contains("cannot reach"));
}

#[test]
fn what_a_person_does_in_the_towns_worktree_meanwhile_is_not_undone() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    fleet.on_step(
        "implement",
        r#"echo ours > price; touch ~/begun; until [ -e "$SHOP/pushed" ]; do sleep 0.1; done"#,
    );
    fleet.on_step("resolve", &format!("{AWAIT_GO}; echo both > price"));
    let issue = fleet.file_issue();
    let host = fleet.joined("one", &[]);
    host.wait_until("the agent", || host.home.join("begun").exists());
    fleet.push("main", "price", "theirs");
    fleet.write("../pushed", "");
    host.await_agent();
    let price = format!("workers/shop/{issue}/tree/price");
    fleet.write(&price, "by a person");
    host.proceed();
    assert_has(text(&fleet.await_status(issue, "failed")["reason"]), "its worktree was changed");
    assert_eq!(fleet.read(&price), "by a person");
}
