//! Tests that no work is dropped or done twice, however an attempt ends.

use super::*;

/// A `verify` that waits for ever on the host `first`, once it has left a scratch file. It passes at once on the base.
const SLOW_VERIFY: &str = r#"verify = ['sh', '-c', 'if [ $HOST = first -a $GT_ISSUE != 0 ]; then touch scratch ~/verifying; sleep 600; fi']"#;

#[test]
fn a_retry_waits_for_the_work_of_the_cancelled_attempt_although_the_base_has_moved() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    fleet.on_step(
        "implement",
        &format!("if [ ! -e draft ]; then echo 1 > draft; {AWAIT_GO}; fi; echo 2 > rest"),
    );
    let issue = fleet.file_issue();
    let host = fleet.joined("one", &[]);
    host.await_agent();
    let join = host.join.as_ref().unwrap().pid();
    signal(join, Signal::SIGSTOP);
    fleet.ok(&["worker", "cancel", &issue.to_string()]);
    fleet.push("main", "other", "theirs");
    fleet.ok(&["worker", "retry", &issue.to_string()]);
    fleet.await_waiting_for(issue, "one has yet to hand in its work");
    signal(join, Signal::SIGCONT);
    fleet.assert_merged_once(&[issue]);
    assert_eq!(
        ["draft", "rest", "other"].map(|file| fleet.file_on_main(file).unwrap()),
        ["1", "2", "theirs"]
    );
    assert_has(
        text(&fleet.event("fleet.late_work")["reason"]),
        "goes on from the work that one has handed in",
    );
}

#[test]
fn a_silent_host_whose_step_nobody_took_goes_on_and_its_alerts_follow_it() {
    let fleet = Fleet::up("auto_review = false", FAST_EVICTION);
    fleet.on_step("implement", &format!("{AWAIT_GO}; echo done > work"));
    let issue = fleet.file_issue();
    let host = fleet.joined("one", &[]);
    let agent = host.await_agent();
    host.configure(&format!("{}\n[broken", host.read("town.toml")));
    let is_alert_open = || fleet.ok(&["escalate", "list"]).contains("on one: ");
    fleet.wait_until("the host's alert", is_alert_open);
    host.relay.cut(true);
    fleet.event("fleet.lost");
    assert!(!is_alert_open());

    host.relay.cut(false);
    fleet.event("fleet.resumed");
    fleet.wait_until("the alert to return", is_alert_open);
    assert_eq!((&fleet.status()["jobs"][0]["attempt"], is_alive(agent)), (&1.into(), true));
    host.proceed();
    fleet.await_status(issue, "waiting_review");
    assert_eq!(fleet.hosts_of(issue, "implement"), ["one"]);
}

#[test]
fn the_work_of_an_evicted_host_is_used_if_its_step_has_failed_meanwhile() {
    let fleet = Fleet::up("", &format!("{FAST_EVICTION}max_attempts = 1"));
    fleet.on_step("implement", &format!("if [ ! -e draft ]; then echo 1 > draft; {AWAIT_GO}; fi"));
    let issue = fleet.file_issue();
    let host = fleet.joined("one", &[]);
    host.await_agent();
    host.relay.cut(true);
    fleet.await_status(issue, "failed");
    host.relay.cut(false);
    assert_eq!(fleet.await_handed_in(issue, "draft"), "1");
    assert_has(
        fleet.ok(&["worker", "show", &issue.to_string()]),
        &format!("by one, at refs/gt/issue-{issue}/"),
    );
    fleet.ok(&["worker", "retry", &issue.to_string()]);
    fleet.assert_merged_once(&[issue]);
    assert_eq!(fleet.file_on_main("draft").unwrap(), "1");
}

/// Stops the first host with `stop` while it verifies, and checks that a second one does only the verification.
fn only_the_verification_is_repeated_after(stop: fn(&mut Host)) {
    let fleet = Fleet::up(SLOW_VERIFY, &format!("{FAST_EVICTION}max_attempts = 1"));
    fleet.on_step("implement", "echo done > work");
    let issue = fleet.file_issue();
    let mut first = fleet.host("first", Mode::Degraded, SLOW_VERIFY);
    first.join(&["--drain-timeout", "1s"]);
    first.wait_until("the verification", || first.has("../verifying"));
    assert_eq!(fleet.await_handed_in(issue, "work"), "done");
    stop(&mut first);
    let mut second = fleet.host("second", Mode::Degraded, SLOW_VERIFY);
    second.join(&[]);
    fleet.assert_merged_once(&[issue]);
    assert_eq!(fleet.hosts_of(issue, "implement"), ["first"]);
    assert_eq!(fleet.github.origin.git(&["ls-tree", "--name-only", "main"]).unwrap(), "work");
}

#[test]
fn a_drain_during_the_verification_hands_over_only_that() {
    only_the_verification_is_repeated_after(|host| {
        host.terminate();
        host.await_exit();
    });
}

#[test]
fn a_death_during_the_verification_loses_only_that() {
    only_the_verification_is_repeated_after(Host::kill);
}

#[test]
fn work_that_is_too_large_waits_for_a_higher_limit_or_stays_on_its_ephemeral_host_which_then_fails() {
    let fleet = Fleet::up("auto_review = false", &format!("{SLOW_EVICTION}max_bundle = '8KiB'"));
    fleet.on_step("implement", "head -c 30000 /dev/urandom | base64 > work");
    let [cancelled, patient] = [(); 2].map(|()| fleet.file_issue());
    let mut host = fleet.joined("pod", &["--ephemeral", "--slots", "2"]);
    [cancelled, patient]
        .into_iter()
        .for_each(|issue| drop(fleet.await_waiting_for(issue, "fleet.max_bundle is 8.0 KiB")));
    fleet.wait_until("the alerts", || fleet.alerts("is too large to hand in") == 2);
    fleet.ok(&["worker", "cancel", &cancelled.to_string()]);
    fleet.wait_until("the alert", || fleet.alerts("is only on the host pod") == 1);

    fleet.configure_town("auto_review = false", SLOW_EVICTION);
    fleet.await_status(patient, "waiting_review");
    assert_eq!(fleet.hosts_of(patient, "implement"), ["pod"]);
    host.terminate();
    assert_eq!(host.await_exit_code(), Some(1));
    host.await_output("copy it out before you delete this host");
    assert_eq!(glob::glob(&format!("{}/kept/*/work", host.root.display())).unwrap().count(), 1);
}

#[test]
fn a_burst_of_work_passes_through_a_small_store_and_a_newer_base_does_not_count_as_work() {
    let settings = format!("{SLOW_EVICTION}max_bundle = '500KiB'\nbundle_storage = '1MiB'");
    let fleet = Fleet::up("auto_review = false\nmax_workers = 5", &settings);
    let merge = "git fetch -q origin main:refs/remotes/origin/main || true; git merge -q origin/main";
    fleet.on_step("implement", &format!("{AWAIT_GO}; {merge}; head -c 450000 /dev/urandom > work-$GT_ISSUE"));
    let issues = [(); 5].map(|()| fleet.file_issue());
    let host = fleet.joined("one", &["--slots", "5"]);
    fleet.wait_until("five agents", || fleet.read_so_far("../steps").lines().count() == 5);
    let mut large = fleet.program("sh");
    large.args(["-c", "head -c 300000 /dev/urandom | base64"]);
    fleet.push("main", "large", &run(large, b"").expect_success());
    host.proceed();
    issues.into_iter().for_each(|issue| drop(fleet.await_status(issue, "waiting_review")));
    assert_eq!((fleet.read("../steps").lines().count(), fleet.alerts("too large")), (5, 0));
}

#[test]
fn work_on_a_side_branch_gets_a_branch_in_the_town() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    let commit = "echo 1 > draft; git add draft; git -c user.name=a -c user.email=a@b commit -qm Draft";
    fleet.on_step(
        "implement",
        &format!("git checkout -qb mine; {commit}; git checkout -q -; gt done --give-up -m 'See mine'"),
    );
    let _host = fleet.joined("one", &[]);
    fleet.await_status(fleet.file_issue(), "failed");
    let branch = fleet.in_clone(&["for-each-ref", "--format=%(refname:short)", "refs/heads/gt/kept-*"]);
    assert_eq!(fleet.in_clone(&["show", &format!("{branch}:draft")]), "1");
    assert_has(text(&fleet.event("fleet.side_work")["reason"]), &branch);
}

#[test]
fn an_ephemeral_host_that_cannot_reach_nats_fails_and_hands_its_work_in_later() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    fleet.on_step("implement", &format!("if [ ! -e draft ]; then echo 1 > draft; {AWAIT_GO}; fi"));
    let issue = fleet.file_issue();
    let mut host = fleet.joined("pod", &["--ephemeral", "--drain-timeout", "1s"]);
    host.await_agent();
    host.relay.cut(true);
    host.terminate();
    assert_eq!(host.await_exit_code(), Some(1));
    host.await_output("has the only copy of that work");
    host.relay.cut(false);
    host.join(&[]);
    fleet.assert_merged_once(&[issue]);
    assert_eq!(fleet.file_on_main("draft").unwrap(), "1");
}

#[test]
fn unpublished_files_and_stashes_reach_the_town_and_never_the_remote() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    let git = "git -c user.name=a -c user.email=a@b";
    fleet.on_step(
        "implement",
        &format!("echo 1 | tee work notes; git add work; {git} commit -qm Work; echo 2 > work; {git} stash"),
    );
    fleet.on_step("fix", "gt worker brief >> ~/told");
    fleet.on_step("review", "[ -e tested ] || gt done --request-changes -m 'Add a test'");
    fleet.on_step("address", &format!("cp notes tested; git add tested; {git} commit -qm Test"));
    let host = fleet.joined("one", &[]);
    let issue = fleet.file_issue();
    fleet.assert_merged_once(&[issue]);
    assert_eq!(["- notes\n", "Work in a stash"].map(|it| host.read("../told").matches(it).count()), [1, 1]);
    assert_eq!(["notes", "tested"].map(|file| fleet.file_on_main(file)), [None, Some("1".into())]);
    assert_has(fleet.github.with(|repo| repo.pull(1).body.clone()), "notes, the stash");
    fleet.wait_until("the alert", || fleet.alerts("is kept") == 1);
    assert_eq!(fleet.read(&format!("workers/shop/{issue}/tree/notes")), "1\n");
    assert_eq!((fleet.in_clone(&["show", "stash:work"]), host.has("kept")), ("2".into(), false));
}

#[test]
fn a_step_that_is_given_back_in_the_middle_of_a_rebase_keeps_all_its_commits() {
    let fleet = Fleet::up("", SLOW_EVICTION);
    let git = "git -c user.name=a -c user.email=a@b";
    let commits = format!("for file in one two; do touch $file; git add $file; {git} commit -qm $file; done");
    fleet.on_step(
        "implement",
        &format!("[ ! -e one ] || exit 0; {commits}; {git} rebase --exec false HEAD~2 || true; {AWAIT_GO}"),
    );
    let issue = fleet.file_issue();
    let mut first = fleet.joined("first", &["--drain-timeout", "1s"]);
    first.await_agent();
    first.terminate();
    first.await_exit();
    let _second = fleet.joined("second", &[]);
    fleet.assert_merged_once(&[issue]);
    assert_eq!(fleet.github.origin.git(&["ls-tree", "--name-only", "main"]).unwrap(), "one\ntwo");
}
