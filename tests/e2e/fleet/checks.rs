//! Tests that the town's checks hold on every host, and that a town and a host of different versions refuse each other.

use async_nats::jetstream;
use serde_json::json;

use super::*;

const NO_SECRETS: &str = "verify = ['sh', '-c', '! grep -r SECRET work']";

#[test]
fn a_check_that_the_town_adds_during_a_step_holds_and_refused_work_is_not_on_the_remote() {
    let fleet = Fleet::up("verify = ['true']\nmax_attempts = 1", SLOW_EVICTION);
    fleet.on_step("implement", &format!("echo SECRET > work; {AWAIT_GO}"));
    let issue = fleet.file_issue();
    let mut host = fleet.host("one", Mode::Degraded, "verify = ['true']");
    host.join(&[]);
    host.await_agent();
    fleet.configure_town(&format!("{NO_SECRETS}\nmax_attempts = 1"), SLOW_EVICTION);
    host.await_output("its verify is `true`, and the town's is `sh -c '! grep -r SECRET work'`");
    host.proceed();
    fleet.wait_until("a new verification", || fleet.status()["jobs"][0]["step"] == "verify");

    fleet.configure_host(&host, NO_SECRETS);
    fleet.await_status(issue, "failed");
    assert_eq!(
        (fleet.await_handed_in(issue, "work"), fleet.hosts_of(issue, "implement").len()),
        ("SECRET".into(), 1)
    );
    let remote_refs = fleet.github.origin.git(&["for-each-ref", "--format=%(refname)"]).unwrap();
    assert_eq!(remote_refs, "refs/heads/main");
}

#[test]
fn copied_files_and_those_that_only_the_town_ignores_are_not_published() {
    let fleet = Fleet::up("copy = ['private']", SLOW_EVICTION);
    fleet.write("../clone/private", "a line that nobody may publish");
    fleet.write("../clone/.git/info/exclude", "*.local\n");
    fleet.on_step("implement", "wc -w < private > work; touch notes.local");
    let mut host = fleet.host(
        "one",
        Mode::Degraded,
        &format!("copy = ['private']\npath = '{}/clone'", fleet.home.display()),
    );
    host.join(&[]);
    fleet.assert_merged_once(&[fleet.file_issue()]);
    assert_eq!(fleet.github.origin.git(&["ls-tree", "--name-only", "main"]).unwrap(), "work");
    assert_eq!(fleet.file_on_main("work").unwrap(), "6");
}

#[test]
fn a_host_declines_until_it_has_the_towns_formula() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    let path = "formulas/mol-worker.formula.toml";
    let scan = "[[steps]]\nid = 'scan'\ntitle = 'Scan'\ncommand = ['true']\n\n[[steps]]\nid = \"verify\"";
    let formula =
        include_str!("../../../formulas/mol-worker.formula.toml").replace("[[steps]]\nid = \"verify\"", scan);
    fleet.write(path, &formula);
    let host = fleet.joined("one", &[]);
    fleet.await_declining(&host, "its worker formula lacks the town's step `true`");
    host.write(path, formula.replace("'Scan'", "'Another title'"));
    fleet.await_state(&host, "ready");
}

#[test]
fn a_retry_starts_from_work_that_the_first_release_left_on_the_remote() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    fleet.on_step("implement", "echo 2 >> draft");
    let issue = fleet.file_issue();
    fleet.wait_until("the job", || fleet.status()["queued"] == 1);
    fleet.ok(&["worker", "cancel", &issue.to_string()]);
    let origin = &fleet.github.origin;
    origin.git(&["branch", "old-host", "main"]).unwrap();
    origin
        .git(&["update-ref", &format!("refs/gt/issue-{issue}/7"), &fleet.push("old-host", "draft", "1")])
        .unwrap();
    origin.git(&["branch", "-D", "old-host"]).unwrap();
    fleet.ok(&["worker", "retry", &issue.to_string()]);
    let _host = fleet.joined("one", &[]);
    fleet.assert_merged_once(&[issue]);
    assert_eq!(fleet.file_on_main("draft").unwrap(), "1\n2");
    fleet
        .wait_until("the ref to be deleted", || origin.git(&["for-each-ref", "refs/gt"]).unwrap().is_empty());
}

/// Returns the last message of this kind that the first release has sent.
fn released_message(kind: &str, is_wanted: fn(&Value) -> bool) -> Value {
    let samples = include_str!("../../fixtures/format-1-nats.jsonl").lines();
    let mut samples = samples.map(|line| serde_json::from_str::<Value>(line).unwrap());
    samples.rfind(|sample| sample["kind"] == kind && is_wanted(&sample["value"])).unwrap()["value"].take()
}

#[test]
fn a_town_and_a_host_of_the_first_release_are_each_told_to_upgrade() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    let issue = fleet.file_issue();
    fleet.wait_until("the job", || fleet.status()["queued"] == 1);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let client = runtime.block_on(async_nats::connect(fleet.nats.direct_url())).unwrap();
    let bucket =
        runtime.block_on(async { jetstream::new(client.clone()).get_key_value("gt-gt").await }).unwrap();
    let put =
        |key: &str, message: Value| runtime.block_on(bucket.put(key, message.to_string().into())).unwrap();

    put("host.old", released_message("Beat", |beat| beat["takes"] == json!(["shop"])));
    fleet.wait_until("the old host", || fleet.ok(&["fleet", "status"]).contains("upgrade gt on the host"));
    let database = rusqlite::Connection::open(fleet.root.join("gt.db")).unwrap();
    let ticket: String = database
        .query_one("SELECT json ->> 'ticket' FROM documents WHERE kind = 'errand'", [], |row| row.get(0))
        .unwrap();
    let claim =
        json!({ "address": format!("shop/{issue}"), "ticket": ticket, "host_id": "old", "host": "old" });
    let answer = runtime.block_on(client.request("gt.gt.claims", claim.to_string().into())).unwrap();
    assert_eq!(&answer.payload[..], br#""later""#);

    fleet.ok(&["down"]);
    put("town", released_message("Orders", |orders| orders["rigs"]["shop"].is_object()));
    fleet.joined("new", &[]).await_output("it runs a newer gt than its town; upgrade gt in the town");
}
