//! Tests of steps that travel between the town and its hosts, and of hosts that decline them.

use super::*;
use crate::rigs::app::App;

#[test]
fn work_goes_through_a_conflict_a_failed_verification_and_a_review_and_only_the_town_merges() {
    let verify = "verify = ['sh', '-c', '! grep wrong price']";
    let fleet = Fleet::unstarted(verify, SLOW_EVICTION);
    fleet.on_step("implement", &format!("gt worker brief > ~/told; echo ours > price; {AWAIT_GO}"));
    fleet.on_step("resolve", "git diff --name-only --diff-filter=U > ~/unmerged");
    fleet.on_step("fix", "gt worker brief >> ~/told; if grep -q '<<<' price; then echo wrong; else echo both; fi > new; mv new price");
    fleet.on_step("review", "[ -e tested ] || gt done --request-changes -m 'Add a test'");
    fleet.on_step("address", "gt worker brief >> ~/told; touch tested");
    // The host starts before NATS and before the town. It shares the town's clone, as it would with a copied config.
    let mut host =
        fleet.host("one", Mode::Tmux, &format!("{verify}\npath = '{}/clone'", fleet.home.display()));
    host.join(&[]);
    host.await_output("cannot connect to NATS");
    fleet.nats.start(&fleet);
    host.await_output("no town has set up the fleet gt");

    let issue = fleet.start();
    host.await_agent();
    fleet.push("main", "price", "theirs");
    host.proceed();
    fleet.assert_merged_once(&[issue]);
    assert_has(
        fleet.status_history(issue),
        "resolving_conflict verifying fixing_ci verifying fixing_ci verifying waiting_ci",
    );
    for words in
        ["It is a cent short", "price still has conflict markers", "The step verify has failed", "Add a test"]
    {
        assert_has(host.read("../told"), words);
    }
    assert_eq!(
        (host.read("../unmerged"), fleet.file_on_main("price").unwrap()),
        ("price\n".into(), "both".into())
    );
    let history = fleet.github.origin.git(&["log", "-p", "-m", "main"]).unwrap();
    assert!(!history.contains("<<<<<<<") && !history.contains("unfinished"), "{history}");

    fleet.wait_until("the transfers to be deleted", || {
        fleet.in_clone(&["for-each-ref", "refs/gt"]).is_empty()
    });
    host.wait_until("its bundles to be deleted", || files_below(&host.root.join("bundles")).is_empty());
    assert!(!host.root.join(format!("workers/shop/{issue}")).exists());
    assert_eq!(host.json(&["worker", "list"]), serde_json::json!([]));
    assert_has(host.fails(&["merge", "shop", "1"]), "only its town merges");
    host.terminate();
    host.await_exit();
    assert!(fleet.github.requests("").iter().all(|request| request.token.is_some()), "the host asked GitHub");
}

#[test]
fn a_host_says_why_it_declines_and_the_overseer_hears_that_nobody_can_work() {
    let fleet = Fleet::up("verify = ['true']", "heartbeat = '500ms'\nhost_timeout = '3s'");
    let issue = fleet.file_issue();
    let mut host = fleet.host("one", Mode::Degraded, "");
    host.join(&[]);
    let declines = |why: &str| {
        fleet.await_declining(&host, why);
        host.await_output(why);
    };
    declines("its verify is not set");
    fleet.wait_until("the alert", || fleet.alerts("no host can take the jobs of shop") == 1);
    assert_has(fleet.ok(&["fleet", "status"]), "declining");
    for (more, why) in
        [("min_free_memory = '1PiB'", "of memory free"), ("min_free_disk = '1PiB'", "of disk free")]
    {
        fleet.configure_host(&host, &format!("verify = ['true']\n{more}"));
        declines(why);
    }
    host.configure(&format!("{}[rigs.shop.worker]\nruntime = 'codex'", rig_table(&fleet.github.url)));
    declines("the jobs need a plain command, and its worker is codex");

    let gitconfig = host.read("../.gitconfig");
    host.write("../.gitconfig", gitconfig.replace("shop.git\"", "missing.git\""));
    fleet.configure_host(&host, "verify = ['true']");
    declines("cannot fetch the repository");
    assert_eq!((&fleet.worker(issue)["queued"], fleet.events("fleet.dispatched").len()), (&true.into(), 0));

    host.write("../.gitconfig", gitconfig);
    fleet.assert_merged_once(&[issue]);
    assert!(!fleet.ok(&["escalate", "list"]).contains("no host can"));
}

#[test]
fn a_drain_finishes_what_it_can_and_gives_the_rest_back_with_its_work() {
    let fleet = Fleet::up("", &format!("{SLOW_EVICTION}max_attempts = 1"));
    fleet.on_step("implement", &format!("echo $HOST >> work-$GT_ISSUE; {AWAIT_GO}"));
    let issue = fleet.file_issue();
    let mut hasty = fleet.joined("hasty", &["--drain-timeout", "1s"]);
    hasty.await_agent();
    hasty.terminate();
    hasty.await_exit();
    assert_has(text(&fleet.event("fleet.given_back")["reason"]), "hasty");
    fleet.event("fleet.host_left");

    let mut patient = fleet.joined("patient", &[]);
    patient.await_agent();
    patient.terminate();
    fleet.await_state(&patient, "draining");
    patient.proceed();
    patient.await_exit();
    fleet.wait_until("the review to be queued", || fleet.status()["jobs"][0]["step"] == "review");

    let _last = fleet.joined("last", &[]);
    fleet.assert_merged_once(&[issue]);
    assert_eq!(fleet.file_on_main(&format!("work-{issue}")).unwrap(), "hasty\npatient");
    assert_eq!((fleet.hosts_of(issue, "review"), fleet.alerts("is gone")), (vec!["last".into()], 0));
}

#[test]
fn a_town_that_gives_up_its_fleet_stops_the_host_and_does_the_step_itself() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    fleet.on_step(
        "implement",
        &format!(r#"if [ -n "$HOST" ]; then {AWAIT_GO}; fi; echo "by ${{HOST:-the town}}" > work"#),
    );
    let issue = fleet.file_issue();
    let host = fleet.joined("one", &[]);
    let agent = host.await_agent();
    fleet.shop.configure_rig("");
    fleet.assert_merged_once(&[issue]);
    assert_eq!(fleet.file_on_main("work").unwrap(), "by the town");
    fleet.wait_until("the host's agent and the link to end", || {
        !is_alive(agent) && !fleet.processes().iter().any(|(_, command)| command.ends_with("fleet link"))
    });
    assert_eq!(
        (&fleet.status()["enabled"], &fleet.json(&["status"])["fleet"]),
        (&false.into(), &Value::Null)
    );
}

#[test]
fn a_host_proves_its_setup_first_and_the_town_runs_its_own_pre_push_hook() {
    let fleet = Fleet::up(&format!("{}\nverify = ['cat', 'installed']", App::setting()), SLOW_EVICTION);
    fleet.github.with_app(|app| *app = Some(App::new(&fleet.home, chrono::TimeDelta::hours(1))));
    fleet.hook("pre-push", "! grep TODO work");
    fleet.on_step("implement", "cat installed && echo TODO > work");
    fleet.on_step("fix", "gt worker brief > ~/told; echo done > work");
    let settings = |setup: &str| {
        let app = App::setting().replace('~', fleet.home.to_str().unwrap());
        format!("{app}\nsetup = ['sh', '-c', '{setup}']\nverify = ['cat', 'installed']")
    };
    let mut host = fleet.host("one", Mode::Degraded, &settings("! echo no registry"));
    host.join(&[]);
    let issue = fleet.file_issue();
    host.await_output("no registry");
    fleet.configure_host(&host, &settings("touch installed"));
    fleet.assert_merged_once(&[issue]);
    assert_has(host.read("../told"), "The pre-push hook exited with status 1");
    assert_eq!((fleet.file_on_main("installed"), fleet.events("fleet.lost")), (None, vec![]));
}
