//! Tests of the merge gate's rules. The fake's token may bypass GitHub's own rules, so only the gate can prevent a
//! merge.

use serde_json::json;

use super::fake_github::{ACTIONS, Answer, Job, Pull, Repo, Ruleset};
use super::server::Fault;
use super::{Shop, pass_checks};
use crate::harness::*;

#[test]
fn a_ready_pull_request_is_merged_once_by_its_head_and_a_dry_run_changes_nothing() {
    let shop = Shop::new("");
    let number = shop.ready_pull();
    let address = format!("{}/acme/shop/pull/{number}/files", shop.github.url);
    assert_has(shop.town.ok(&["merge", "shop", &address, "--dry-run"]), "The gate is open for shop#1");
    assert_eq!((shop.github.requests("P").len(), shop.town.ok(&["events", "--json"])), (0, String::new()));

    let head = shop.github.with(|repo| repo.head(number));
    let verdict = shop.merge(number, &[]);
    let tip = shop.github.with(|repo| repo.tip("main"));
    assert_eq!((&verdict["merged"], &verdict["merge_commit"]), (&json!(true), &json!(tip)));
    assert_eq!(shop.github.requests("PUT")[0].body, json!({ "sha": head, "merge_method": "merge" }));
    assert_eq!(shop.town.event("merge.merged")["head"], head);
    shop.assert_refused(number, "already merged");
    shop.assert_refused(99, "pull request 99 cannot be read: GitHub answered 404");
}

#[test]
fn each_fault_of_a_pull_request_closes_the_gate_by_name() {
    fn report(repo: &mut Repo, number: u32, job: Job, result: &'static str) {
        repo.report(&repo.head(number), job, result);
    }
    type BreakRule = fn(&mut Repo, u32);
    let faults: [(&str, BreakRule); 15] = [
        ("is closed", |repo, number| repo.pull(number).is_closed = true),
        ("a draft", |repo, number| repo.pull(number).is_draft = true),
        ("part of a stack", |repo, number| repo.pull(number).is_stacked = true),
        ("a conflict", |repo, number| repo.pull(number).has_conflict = true),
        ("yet to work out", |repo, number| repo.pull(number).computing_for = 99),
        ("aimed at work-1", |repo, number| repo.pull(number).base = "work-1".into()),
        ("1 commit behind", |repo, _| drop(repo.history.commit("main", &[]))),
        ("\"test\" is missing", |repo, number| repo.update_branch(number)),
        ("\"test\" is still pending", |repo, number| report(repo, number, Job::named("test"), "queued")),
        ("was cancelled", |repo, number| report(repo, number, Job::named("test"), "cancelled")),
        ("has failed (error)", |repo, number| repo.set_status(&repo.head(number), "test", "error")),
        ("has failed (failure)", |repo, number| {
            report(repo, number, Job { workflow: 2, ..Job::named("test") }, "failure");
            pass_checks(repo, number);
        }),
        ("has failed (timed_out)", |repo, number| {
            report(repo, number, Job::named("test"), "timed_out");
            report(repo, number, Job { is_twin: true, ..Job::named("test") }, "skipped");
        }),
        ("has failed (failure)", |repo, number| {
            repo.pull(number).test_merge = Some("f00d".into());
            repo.set_status("f00d", "test", "failure");
        }),
        ("ann has requested changes", |repo, number| {
            repo.pull(number).reviews =
                vec![("ann", "CHANGES_REQUESTED"), ("ann", "COMMENTED"), ("bob", "APPROVED")];
        }),
    ];
    let shop = Shop::new("");
    for (words, break_rule) in faults {
        let number = shop.ready_pull();
        shop.github.with(|repo| break_rule(repo, number));
        shop.assert_refused(number, words);
    }
}

#[test]
fn optional_or_superseded_failures_and_withdrawn_reviews_leave_the_gate_open() {
    let shop = Shop::new("");
    let number = shop.ready_pull();
    shop.report_base_check("queued");
    shop.github.with(|repo| {
        let head = repo.head(number);
        repo.report(&head, Job::named("optional"), "failure");
        repo.report(&head, Job::named("test"), "failure");
        repo.trigger_again(&head, 1);
        repo.report(&head, Job::named("test"), "success");
        let reviews = vec![("ann", "CHANGES_REQUESTED"), ("ann", "APPROVED"), ("bob", "DISMISSED")];
        *repo.pull(number) = Pull { reviews, computing_for: 1, ..repo.pull(number).clone() };
        repo.bypasses_rules = false;
    });
    assert_eq!(shop.merge(number, &[])["merged"], true);
}

#[test]
fn a_pinned_check_counts_only_from_its_app() {
    let shop = Shop::new("");
    let number = shop.ready_pull();
    shop.github.with(|repo| repo.classic.as_mut().unwrap().checks[0].1 = Some(ACTIONS + 1));
    shop.assert_refused(number, "(from app 15369) is missing");
    shop.github.with(|repo| {
        repo.report(&repo.head(number), Job { app: ACTIONS + 1, ..Job::named("test") }, "success")
    });
    shop.assert_allowed(number);
}

#[test]
fn a_review_on_a_new_page_is_seen_though_the_first_page_is_unchanged() {
    let shop = Shop::new("");
    let number = shop.ready_pull();
    shop.github.with(|repo| repo.pull(number).reviews = vec![("bob", "COMMENTED"); 100]);
    shop.assert_allowed(number);
    shop.github.with(|repo| repo.pull(number).reviews.push(("ann", "CHANGES_REQUESTED")));
    shop.assert_refused(number, "ann has requested changes");
}

#[test]
fn the_gate_rereads_github_and_one_red_sample_delays_a_merge_without_freezing_the_rig() {
    let shop = Shop::new("");
    let number = shop.ready_pull();
    shop.report_base_check("success");
    shop.patrol();
    shop.report_base_check("failure");
    (0..3).for_each(|_| shop.assert_refused(number, "main was red when last sampled"));
    assert_eq!((&shop.rig()["frozen"], &shop.rig()["ci"]["red_streak"]), (&json!(null), &json!(0)));

    shop.report_base_check("success");
    shop.town.ok(&["pause"]);
    shop.assert_refused(number, "paused");
    shop.town.ok(&["resume"]);
    let queue = Ruleset { branch: "main".into(), merge_queue: true, ..Ruleset::default() };
    shop.github.with(|repo| repo.rulesets.push(queue));
    assert_has(shop.town.ok(&["merge", "shop", "1"]), "to the merge queue");
    assert!(shop.github.with(|repo| repo.pull(number).is_queued && repo.pull(number).merged.is_none()));
    shop.github.with(|repo| (repo.rulesets, repo.classic) = (Vec::new(), None));
    shop.assert_refused(number, "unprotected");
}

#[test]
fn any_read_that_fails_closes_the_gate() {
    let shop = Shop::new("");
    let number = shop.ready_pull();
    shop.assert_allowed(number);
    let reads = shop.github.requests("GET").len();
    // A real merge makes two more requests than a dry run, in its final check.
    for failing in 0..reads + 2 {
        let mut places = 0..;
        shop.github.intercept(move |_, _| {
            (places.next() == Some(failing)).then(|| Fault::Instead(Answer::refusal(500, "Oops")))
        });
        shop.assert_refused(number, "GitHub answered 500: Oops");
    }
}

#[test]
fn the_merge_method_is_one_that_the_repository_allows() {
    let shop = Shop::new("merge_method = 'merge'");
    let number = shop.ready_pull();
    shop.github.with(|repo| repo.allows_merge_commit = false);
    shop.assert_refused(number, "do not allow merge_method = \"merge\"");
    shop.configure("");
    assert_eq!(shop.merge(number, &[])["merged"], true);
    assert_eq!(shop.github.requests("PUT")[0].body["merge_method"], "squash");
}

#[test]
fn githubs_own_examples_are_understood() {
    let shop = Shop::new("base = 'main'");
    shop.github.intercept(|_, _| Some(Fault::Example));
    let reasons = shop.merge(1347, &["--dry-run"])["reasons"].to_string();
    assert!(reasons.contains("2 commits behind") && !reasons.contains("cannot be read"), "{reasons}");
}
