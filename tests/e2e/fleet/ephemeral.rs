//! Tests of ephemeral hosts, which the town starts and which leave when they are idle.

use super::*;
use crate::rigs::workers::LABEL;

const EPHEMERAL_TABLE: &str = "[fleet.ephemeral]\ncommand = ['start-host']\ncooldown = '1h'\n";

#[test]
fn a_start_that_fails_is_reported_and_one_that_works_takes_the_queue() {
    let fleet = Fleet::unstarted("", &format!("{SLOW_EVICTION}{EPHEMERAL_TABLE}threshold = 1"));
    fleet.install("start-host", r#"echo "$GT_FLEET_URL $GT_FLEET_REASON" >> ~/starts; [ -e ~/quota ] || { echo no quota >&2; exit 3; }"#);
    fleet.nats.start(&fleet);
    let first = fleet.start();
    fleet.wait_until("one job", || fleet.status()["queued"] == 1);
    fleet.wait_for_cycles(8);
    assert!(!fleet.has("../starts"));

    let second = fleet.file_issue();
    assert_has(text(&fleet.event("fleet.start_failed")["reason"]), "exited with status 3: no quota");
    fleet.wait_for_cycles(4);
    assert_eq!(
        fleet.read("../starts"),
        format!("{} no standing slot is free for 2 queued jobs\n", fleet.relay.url)
    );
    assert_eq!((&fleet.status()["queued"], fleet.alerts("cannot be started")), (&2.into(), 1));

    fleet.write("../quota", "");
    fleet.configure_town(
        "",
        &format!("{SLOW_EVICTION}idle_timeout = '8s'\n{}", EPHEMERAL_TABLE.replace("1h", "1s")),
    );
    fleet.wait_until("the alert to close", || !fleet.ok(&["escalate", "list"]).contains("cannot be started"));
    let mut host = fleet.joined("brief", &["--ephemeral"]);
    fleet.wait_until("the host", || fleet.host_status(&host)["ephemeral"] == true);
    assert_eq!(fleet.status()["free_slots"], 0);
    host.await_exit();
    host.await_output("it has been idle for 8s");
    assert_eq!([first, second].map(|issue| fleet.hosts_of(issue, "implement")), [["brief"], ["brief"]]);
}

#[test]
fn hosts_that_have_yet_to_join_count_towards_the_limit_until_they_are_overdue() {
    let table = format!("{SLOW_EVICTION}{}max_hosts = 2\n", EPHEMERAL_TABLE.replace("1h", "100ms"));
    let fleet = Fleet::unstarted("", &table);
    fleet.install("start-host", "echo >> ~/starts");
    fleet.nats.start(&fleet);
    fleet.start();
    let starts = || fleet.read_so_far("../starts").lines().count();
    fleet.wait_until("two starts", || starts() == 2);
    fleet.wait_for_cycles(5);
    assert_eq!(starts(), 2);
    fleet.configure_town("", &format!("{table}join_timeout = '1s'"));
    fleet.wait_until("another start", || starts() > 2);
}

#[test]
fn a_heavy_job_waits_for_an_ephemeral_host_by_its_label_or_by_one_verdict() {
    let judge = "threshold = 9\n[fleet.ephemeral.judge]\ncommand = ['judge']";
    let fleet = Fleet::unstarted("auto_review = false", &format!("{SLOW_EVICTION}{EPHEMERAL_TABLE}{judge}"));
    fleet.install("start-host", r#"echo "$GT_FLEET_REASON" >> ~/starts"#);
    fleet.install(
        "judge",
        r#"echo >> ~/asked; if grep -q 'the kernel'; then echo 'Well: {"heavy": true}'; else echo dunno; fi"#,
    );
    fleet.nats.start(&fleet);
    let file = |title, labels: &[&str]| fleet.github.with(|repo| repo.open_issue(title, "", labels));
    let [labelled, judged, light] =
        [file("One", &[LABEL, "gt:heavy"]), file("Build the kernel", &[LABEL]), file("Three", &[LABEL])];
    let _standing = fleet.joined("standing", &[]);
    fleet.ok(&["up"]);
    fleet.await_status(light, "waiting_review");
    fleet.wait_for_text("../starts", "heavy job");
    assert_eq!(fleet.status()["queued"], 2);

    let _ephemeral = fleet.joined("brief", &["--ephemeral", "--slots", "2"]);
    [labelled, judged].into_iter().for_each(|issue| drop(fleet.await_status(issue, "waiting_review")));
    assert_eq!(
        [labelled, judged, light].map(|issue| fleet.hosts_of(issue, "implement")),
        [["brief"], ["brief"], ["standing"]]
    );
    assert_eq!((fleet.read("../asked").lines().count(), fleet.events("fleet.judge_failed").len()), (2, 1));
}

#[test]
fn each_manifest_allows_for_the_drain_that_it_asks_for() {
    for manifest in
        [include_str!("../../../docs/fleet/deployment.yaml"), include_str!("../../../docs/fleet/pod.yaml")]
    {
        let after = |key| manifest.split_once(key).unwrap().1.lines().next().unwrap();
        let grace: u64 = after("terminationGracePeriodSeconds: ").parse().unwrap();
        assert_eq!(grace, humantime::parse_duration(after("--drain-timeout=")).unwrap().as_secs() + 30);
        let flags = manifest.lines().filter_map(|line| line.trim().strip_prefix("- --"));
        let words = Vec::from_iter(flags.map(|flag| format!("--{flag}")));
        let join = Town::uninitialized("host", Mode::Degraded);
        let args = Vec::from_iter(
            ["fleet", "join"].into_iter().chain(words.iter().map(String::as_str)).chain(["--help"]),
        );
        assert!(!words.is_empty());
        assert_has(join.ok(&args), "Usage");
        assert_has(join.fails(&["fleet", "join", "--no-such-flag", "--help"]), "--no-such-flag");
    }
}
