//! A test for the long tier, which takes thirty issues through three hosts while everything that can go wrong does.
//! Each of its faults also has a test of its own, in `faults` or `steps`.

use super::*;

/// The script of the implement step. It waits while its host has the file `hold`, so that each fault hits a running
/// job.
const IMPLEMENT: &str =
    r#"while [ -e ~/hold ]; do echo $$ > ~/waiting; sleep 0.1; done; echo $HOST > "work-$GT_ISSUE""#;

#[test]
fn thirty_issues_become_thirty_merges_through_a_kill_a_cut_a_drain_and_a_restart_of_nats() {
    let fleet = Fleet::up("max_workers = 3", &format!("{FAST_EVICTION}max_attempts = 5"));
    fleet.on_step("implement", IMPLEMENT);
    let flags = ["--slots", "1", "--drain-timeout", "1s"];
    let [mut killed, cut, mut drained] = ["killed", "cut", "drained"].map(|name| fleet.joined(name, &flags));
    [&killed, &cut, &drained].into_iter().for_each(|host| fleet.await_state(host, "ready"));
    let issues = Vec::from_iter((0..30).map(|_| fleet.file_issue()));
    let merges = || fleet.github.requests("PUT").iter().filter(|it| it.status == 200).count();
    let await_merges =
        |count| (1..=count).for_each(|each| fleet.wait_until(&format!("merge {each}"), || merges() >= each));
    let await_running_job = |host: &Host| {
        host.write("../hold", "");
        while !host.home.join("waiting").exists() {
            let before = merges();
            fleet.wait_until("a job or a merge", || host.home.join("waiting").exists() || merges() > before);
        }
    };
    let has_lost_one =
        |host: &Host| fleet.events("fleet.lost").iter().any(|event| event["host"] == host.name);

    await_merges(1);
    await_running_job(&cut);
    cut.relay.cut(true);
    std::fs::remove_file(cut.home.join("hold")).unwrap();
    await_running_job(&killed);
    killed.kill();
    fleet.wait_until("both to be given up", || has_lost_one(&cut) && has_lost_one(&killed));
    cut.relay.cut(false);
    fleet.event("fleet.fenced");

    await_running_job(&drained);
    drained.terminate();
    drained.await_exit();
    fleet.event("fleet.given_back");

    await_running_job(&cut);
    fleet.nats.kill();
    fleet.event("fleet.disconnected");
    std::fs::remove_file(cut.home.join("hold")).unwrap();
    assert!(merges() < 30);
    fleet.nats.start(&fleet);

    await_merges(30);
    fleet.assert_merged_once(&issues);
    for issue in &issues {
        assert_eq!(
            fleet.status_history(*issue).matches("verifying").count(),
            1,
            "{issue} was reported twice"
        );
        assert_eq!(
            fleet.file_on_main(&format!("work-{issue}")).as_ref(),
            fleet.hosts_of(*issue, "implement").last()
        );
    }
    let status = fleet.status();
    assert_eq!((&status["jobs"], status["hosts"].as_array().unwrap().len()), (&serde_json::json!([]), 1));
}
