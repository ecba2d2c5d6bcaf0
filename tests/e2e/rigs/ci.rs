//! Tests of the CI health of a rig's base branch. Each patrol here is a new process, so they also show that the health
//! survives restarts.

use serde_json::json;

use super::Shop;
use super::fake_github::{Answer, Job, REPO, Workflow};
use super::server::Fault;
use crate::harness::*;

/// Runs one patrol cycle. Returns the base's CI status and its number of consecutive red samples, like "red 2".
#[track_caller]
fn sample(shop: &Shop) -> String {
    let ci = shop.patrol()["ci"].take();
    format!("{} {}", text(&ci["status"]), ci["red_streak"])
}

fn push_to_base(shop: &Shop) {
    shop.github.with(|repo| repo.history.commit("main", &[]));
}

#[test]
fn two_red_samples_freeze_the_rig_and_one_green_thaws_it() {
    let shop = Shop::new("");
    shop.report_base_check("success");
    assert_eq!(sample(&shop), "green 0");
    shop.report_base_check("failure");
    assert_eq!((sample(&shop), &shop.rig()["frozen"]), ("green 1".into(), &json!(null)));
    shop.report_base_check("queued");
    assert_eq!(sample(&shop), "green 1");
    shop.report_base_check("failure");
    assert_eq!([sample(&shop), sample(&shop)], ["red 2", "red 3"]);
    assert_has(text(&shop.rig()["frozen"]), "main is red: test failed");

    push_to_base(&shop);
    assert_eq!(sample(&shop), "red 3");
    shop.assert_refused(shop.ready_pull(), "main is red");
    shop.report_base_check("success");
    assert_eq!(sample(&shop), "green 0");

    let changes = Vec::from_iter(shop.town.events("repo.health_changed").iter().map(|it| it["to"].clone()));
    assert_eq!((changes, shop.town.alerts("main is red")), (vec![json!("red"), json!("green")], 1));
    assert_has(text(&shop.town.inbox("overseer")[0]["body"]), "https://github.test/acme/shop/runs/");
    assert_eq!(shop.town.json(&["escalate", "list"]), json!([]));
}

#[test]
fn a_base_that_has_never_shown_a_check_does_not_block() {
    let shop = Shop::new("red_samples = 1\ngreen_samples = 2");
    assert_eq!((sample(&shop), &shop.rig()["frozen"]), ("none 0".into(), &json!(null)));
    shop.assert_allowed(shop.ready_pull());

    shop.github.with(|repo| repo.set_status(&repo.tip("main"), "jenkins", "error"));
    assert_eq!(sample(&shop), "red 1");
    shop.github.with(|repo| repo.set_status(&repo.tip("main"), "jenkins", "success"));
    assert_eq!([sample(&shop), sample(&shop)], ["red 0", "green 0"]);
    push_to_base(&shop);
    assert_eq!(sample(&shop), "green 0");
}

#[test]
fn every_page_of_both_lists_is_read() {
    let shop = Shop::new("");
    shop.report_base_check("failure");
    shop.github.with(|repo| {
        let tip = repo.tip("main");
        for name in (0..100).map(|number| format!("job {number}")) {
            repo.report(&tip, Job::named(&name), "success");
            repo.set_status(&tip, &name, "success");
        }
        repo.set_status(&tip, "last", "failure");
    });
    assert_eq!(shop.patrol()["ci"]["failing"], json!(["test", "last"]));
}

#[test]
fn a_superseded_failure_is_ignored_but_not_one_of_the_same_name_in_another_workflow() {
    let shop = Shop::new("");
    shop.report_base_check("failure");
    shop.github.with(|repo| repo.trigger_again(&repo.tip("main"), 1));
    assert_eq!(sample(&shop), "pending 0");
    shop.report_base_check("success");
    assert_eq!(sample(&shop), "green 0");

    shop.github
        .with(|repo| repo.report(&repo.tip("main"), Job { workflow: 2, ..Job::named("test") }, "failure"));
    shop.report_base_check("success");
    assert_eq!(sample(&shop), "green 1");
}

#[test]
fn checks_that_the_token_may_not_read_are_not_green() {
    let shop = Shop::new("");
    shop.github.with(|repo| (repo.may_read_checks, repo.may_read_actions) = (false, false));
    assert_eq!([sample(&shop), sample(&shop)], ["unknown 0", "unknown 0"]);
    assert_eq!(shop.town.alerts("its CI cannot be read"), 1);
    shop.assert_refused(shop.ready_pull(), "the checks of main cannot be read");
}

#[test]
fn nudges_bring_cycles_forward_but_not_samples() {
    let shop = Shop::new("[deacon]\ncycle = '10m'");
    shop.report_base_check("failure");
    shop.town.ok(&["up"]);
    shop.town.wait_until("a sample", || shop.rig()["ci"]["red_streak"] == 1);
    for subject in ["one", "two", "three"] {
        shop.town.ok(&["mail", "send", "deacon", "-s", subject]);
        shop.town.wait_for_text("deacon/heartbeat.json", subject);
    }
    assert_eq!(shop.rig()["ci"]["red_streak"], 1);
}

#[test]
fn a_red_base_stays_red_until_the_required_check_that_failed_has_passed() {
    let shop = Shop::new("red_samples = 1");
    let report =
        |name, result| shop.github.with(|repo| repo.report(&repo.tip("main"), Job::named(name), result));
    report("test", "failure");
    report("nightly", "failure");
    assert_eq!(sample(&shop), "red 1");
    push_to_base(&shop);
    report("lint", "success");
    shop.assert_refused(shop.ready_pull(), "main is red");
    report("test", "skipped");
    assert_eq!(sample(&shop), "red 1");
    report("test", "success");
    assert_eq!(sample(&shop), "green 0");
}

#[test]
fn a_check_can_be_ignored_unless_it_is_required() {
    let shop = Shop::new("ignore_checks = ['Dependabot', 'test']");
    shop.report_base_check("success");
    shop.github.with(|repo| repo.report(&repo.tip("main"), Job::named("Dependabot"), "failure"));
    assert_eq!(sample(&shop), "green 0");
    shop.assert_allowed(shop.ready_pull());
    shop.report_base_check("failure");
    assert_eq!(sample(&shop), "green 1");
}

#[test]
fn checks_that_stay_unreadable_are_reported_after_a_while() {
    let shop = Shop::new("");
    shop.github.intercept(|_, line| {
        line.ends_with("/check-runs").then(|| Fault::Instead(Answer::refusal(500, "Oops")))
    });
    shop.patrol();
    assert_eq!(shop.town.alerts("its CI cannot be read"), 0);
    let sql = "UPDATE documents SET json = json_set(json, '$.unread_since.boot', 0, \
               '$.unread_since.wall', '2020-01-01T00:00:00Z') WHERE kind = 'ci_health'";
    assert_eq!(rusqlite::Connection::open(shop.town.root.join("gt.db")).unwrap().execute(sql, []), Ok(1));
    shop.patrol();
    assert_eq!(shop.town.alerts("its CI cannot be read"), 1);
}

#[test]
fn a_list_of_workflow_runs_that_github_caps_is_still_read() {
    let shop = Shop::new("");
    shop.report_base_check("failure");
    shop.github.with(|repo| repo.trigger_again(&repo.tip("main"), 1));
    shop.report_base_check("success");
    shop.github.intercept(|repo, line| {
        let target = format!("/repos/{REPO}/actions/runs?head_sha={}", repo.tip("main"));
        let mut capped = repo.answer("GET", &target, None, &json!(null));
        capped.body["total_count"] = json!(1200);
        (line == "GET /actions/runs").then_some(Fault::Instead(capped))
    });
    assert_eq!(sample(&shop), "green 0");
}

#[test]
fn a_restore_undoes_neither_a_red_base_nor_a_stop() {
    let shop = Shop::new(&format!("red_samples = 1\n{}", agent("a", IDLE)));
    shop.report_base_check("success");
    shop.patrol();
    let backup = shop.town.json(&["backup", "now"]);
    shop.report_base_check("failure");
    shop.patrol();
    ["start", "stop"].into_iter().for_each(|verb| drop(shop.town.ok(&["session", verb, "a"])));
    push_to_base(&shop);

    shop.town.ok(&["backup", "restore", text(&backup["name"])]);
    shop.assert_refused(shop.ready_pull(), "main is red");
    shop.town.ok(&["daemon", "start"]);
    shop.town.pid("deacon");
    assert_eq!(shop.town.agent("a")["state"], "stopped");
}

#[test]
fn a_fine_grained_token_sees_the_jobs_of_actions_and_no_agent_merges_past_a_hidden_check() {
    let shop = Shop::new("");
    shop.github.with(|repo| repo.may_read_checks = false);
    shop.report_base_check("failure");
    assert_eq!(sample(&shop), "pending 1");
    shop.report_base_check("success");
    assert_eq!(sample(&shop), "green 0");
    let number = shop.ready_pull();
    shop.assert_allowed(number);
    shop.github.with(|repo| repo.report(&repo.head(number), Job { app: 9, ..Job::named("scan") }, "failure"));
    assert_has(
        shop.town.gt_as("shop/refinery", &["merge", "shop", "1"]).out,
        "a check that this token cannot see",
    );

    shop.github.with(|repo| repo.classic.as_mut().unwrap().checks.push(("scan".into(), Some(9))));
    assert_has(
        shop.town.gt(&["rig", "check", "shop"]).out,
        "the token cannot see the required check \"scan\"",
    );
}

#[test]
fn a_red_base_clears_where_ci_runs_only_on_pull_requests() {
    let shop = Shop::new("red_samples = 1");
    shop.github.with(|repo| {
        repo.workflows.insert(2, Workflow { event: "dynamic", ..Workflow::default() });
        repo.report(&repo.tip("main"), Job { workflow: 2, ..Job::named("Dependabot") }, "failure");
    });
    assert_eq!(sample(&shop), "red 1");
    assert_has(text(&shop.town.inbox("overseer")[0]["body"]), "ignore_checks");
    push_to_base(&shop);
    assert_eq!(sample(&shop), "green 0");

    shop.report_base_check("failure");
    assert_eq!(sample(&shop), "red 1");
    let route = format!("/repos/{REPO}/pulls/{}/merge", shop.ready_pull());
    shop.github.with(|repo| repo.answer("PUT", &route, None, &json!({})));
    assert_eq!([sample(&shop), sample(&shop)], ["red 1", "green 0"]);
}
