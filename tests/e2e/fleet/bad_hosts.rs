//! Tests of hosts that are broken, cut off from GitHub, killed in part, or given their town's whole config.

use super::*;

/// Creates a host whose agent is started again at once after a crash.
fn impatient_host(fleet: &Fleet, name: &'static str) -> Host {
    let mut host = fleet.host(name, Mode::Degraded, "");
    host.configure(&format!("[restart]\nbackoff = '0s'\n{}", host.read("town.toml")));
    host.join(&[]);
    host
}

#[test]
fn a_broken_host_is_quarantined_and_its_step_waits_for_another_with_its_work() {
    let fleet = Fleet::up("auto_review = false", &format!("{SLOW_EVICTION}max_attempts = 1"));
    fleet.on_step(
        "implement",
        r#"echo $HOST >> work; [ $HOST = sound ] || { echo 'libnode is missing'; exit 1; }"#,
    );
    let broken = impatient_host(&fleet, "broken");
    fleet.await_taking_jobs(&broken);
    signal(broken.daemon_pid(), Signal::SIGKILL);
    broken.event("daemon.died");

    let issue = fleet.file_issue();
    let lost = fleet.event("fleet.lost");
    assert_has(text(&lost["reason"]), "broken could not do its step: its agent exited with status 1");
    assert_eq!(lost["last_lines"][0], "libnode is missing");
    broken.await_output("it is quarantined for 1s");
    fleet.wait_until("the alert", || fleet.alerts("on broken: the host could not do a step") == 1);
    assert_has(
        text(&fleet.await_waiting_for(issue, "broken has failed it")["waits_for"]),
        "libnode is missing",
    );
    fleet.await_taking_jobs(&broken);
    fleet.wait_for_cycles(5);

    let _sound = fleet.joined("sound", &[]);
    fleet.await_status(issue, "waiting_review");
    let work = fleet.github.origin.file(&format!("gt/issue-{issue}"), "work").unwrap();
    assert!(work.starts_with("broken\n") && work.ends_with("\nsound"), "{work}");
    assert_eq!(fleet.events("fleet.dispatched").len(), 2);
}

#[test]
fn a_host_that_was_mended_gets_the_step_that_it_failed() {
    let fleet = Fleet::up("auto_review = false", "heartbeat = '500ms'\nhost_timeout = '3s'");
    fleet.on_step("implement", "[ -e ~/mended ] && echo done > work");
    let host = impatient_host(&fleet, "only");
    let issue = fleet.file_issue();
    fleet.wait_until("the alert", || fleet.alerts("no host can take the jobs") == 1);
    host.write("../mended", "");
    host.configure(&format!("# Mended.\n{}", host.read("town.toml")));
    fleet.await_status(issue, "waiting_review");
    fleet.wait_until("the alerts to close", || {
        let open = fleet.ok(&["escalate", "list"]);
        !open.contains("could not do") && !open.contains("no host can")
    });
}

#[test]
fn an_outage_costs_no_attempt_and_bars_no_host() {
    let fleet = Fleet::up("auto_review = false", &format!("{SLOW_EVICTION}max_attempts = 1"));
    let host = fleet.joined("one", &[]);
    fleet.await_taking_jobs(&host);
    let gitconfig = host.read("../.gitconfig");
    let origin = fleet.github.origin.path.display().to_string();
    host.write("../.gitconfig", gitconfig.replace(&origin, "http://127.0.0.1:1/shop.git"));
    let issue = fleet.file_issue();
    assert_has(text(&fleet.event("fleet.given_back")["reason"]), "git fetch");
    fleet.await_declining(&host, "it cannot fetch the repository");
    host.write("../.gitconfig", gitconfig);
    fleet.await_status(issue, "waiting_review");
    assert_eq!((fleet.events("fleet.lost"), fleet.alerts("could not do")), (vec![], 0));
}

#[test]
fn a_force_push_while_a_step_is_queued_is_no_fault_of_the_host() {
    let fleet = Fleet::unstarted("", SLOW_EVICTION);
    fleet.push("main", "mistake", "x");
    fleet.nats.start(&fleet);
    let issue = fleet.start();
    fleet.wait_until("the job", || fleet.status()["queued"] == 1);
    fleet.github.origin.git(&["update-ref", "refs/heads/main", "main^"]).unwrap();
    let _host = fleet.joined("one", &[]);
    assert_has(text(&fleet.await_status(issue, "failed")["reason"]), "main was force-pushed");
    assert_eq!((fleet.events("fleet.lost"), fleet.alerts("could not do")), (vec![], 0));
}

#[test]
fn the_daemon_ends_the_step_of_a_killed_join_and_the_next_join_hands_its_work_in() {
    let fleet = Fleet::up("", "heartbeat = '500ms'\nhost_timeout = '3s'");
    fleet.on_step("implement", &format!("if [ ! -e draft ]; then echo 1 > draft; {AWAIT_GO}; fi"));
    let issue = fleet.file_issue();
    let mut host = fleet.joined("one", &[]);
    let agent = host.await_agent();
    host.wait_until("it to be ready", || host.gt(&["fleet", "ready"]).code == Some(0));
    host.join = None;
    host.event("fleet.step_ended");
    host.wait_until("its agent to end", || !is_alive(agent));
    assert_has(host.fails(&["fleet", "ready"]), "`gt fleet join` is not running");
    assert_has(host.ok(&["status"]), "`gt fleet join` is not running");
    host.join(&[]);
    fleet.assert_merged_once(&[issue]);
    assert_eq!(fleet.file_on_main("draft").unwrap(), "1");
}

#[test]
fn a_host_runs_none_of_the_agents_in_a_copied_config() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    let mut host = fleet.host("one", Mode::Degraded, "witness.command = ['sleep', '600']");
    host.configure(&format!("{}{}", agent("nightly", "sleep 600"), host.read("town.toml")));
    host.join(&[]);
    host.await_output("it ignores these agents in its town.toml: nightly, shop/witness");
    fleet.await_state(&host, "ready");
    let started = host.events("agent.started");
    assert_eq!(Vec::from_iter(started.iter().map(|event| text(&event["agent"]))), ["deacon"]);
    assert_has(host.fails(&["agent", "add", "more", "--", "true"]), "runs only workers");
}
