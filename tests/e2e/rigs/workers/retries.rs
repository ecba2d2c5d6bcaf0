//! Tests of starting a worker again: what a retry must remember, and what must not cause one.

use serde_json::json;

use super::*;

/// Runs `gt worker retry`, repeatedly until it is accepted.
fn retry(shop: &Workshop, issue: u32) {
    shop.wait_until("the patrol to let it", || {
        shop.gt(&["worker", "retry", &issue.to_string()]).code == Some(0)
    });
}

#[test]
fn a_retry_in_the_middle_of_a_conflict_commits_no_markers_and_heeds_its_pull() {
    let shop = Workshop::new(Mode::Tmux, "max_attempts = 1");
    shop.on_step("implement", &format!("echo ours > price; {AWAIT_GO}"));
    shop.on_step("resolve", "gt done --give-up -m 'Too hard.'");
    shop.on_step("fix", "gt worker brief > ~/told; exec sleep 600");
    let issue = shop.start();
    shop.await_agent();
    shop.push("main", "price", "theirs");
    shop.proceed();
    shop.await_status(issue, "failed");
    shop.on_step("implement", "");
    retry(&shop, issue);
    shop.wait_for_text("../told", "price still has conflict markers");
    shop.github.with(|repo| repo.pull(1).is_closed = true);
    assert_eq!(shop.await_status(issue, "cancelled")["reason"], "its pull request was closed");
}

#[test]
fn a_retry_does_not_bring_back_what_was_force_pushed_away() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step("implement", "touch secret broken");
    shop.on_step("fix", &format!("rm broken; {AWAIT_GO}"));
    let issue = shop.start();
    shop.await_agent();
    let origin = &shop.github.origin;
    let branch = format!("gt/issue-{issue}");
    origin.git(&["branch", "--force", &branch, "main"]).unwrap();
    let theirs = shop.push(&branch, "clean", "start");
    shop.proceed();
    assert_has(text(&shop.await_status(issue, "failed")["reason"]), "force-pushed");
    shop.on_step("implement", "touch more");
    retry(&shop, issue);
    assert_has(text(&shop.await_status(issue, "failed")["reason"]), "force-pushed");

    git_in(&shop.worktree(issue), &["reset", "--hard", &theirs]).unwrap();
    retry(&shop, issue);
    shop.assert_merged_once(&[issue]);
    assert_eq!(origin.git(&["ls-tree", "--name-only", "main"]).unwrap(), "clean\nmore");
}

#[test]
fn an_edit_of_the_label_revives_nobody_and_one_of_the_base_merges_nothing() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step("implement", &format!("{IMPLEMENT}; {AWAIT_GO}"));
    let [cancelled, working] = [shop.file_issue(), shop.start()];
    shop.await_status(working, "implementing");
    shop.ok(&["worker", "cancel", &cancelled.to_string()]);
    shop.github.origin.git(&["branch", "release", "main"]).unwrap();
    shop.github.with(|repo| {
        let rules = repo.classic.clone().unwrap();
        repo.rulesets.push(crate::rigs::fake_github::Ruleset {
            branch: "release".into(),
            rules,
            ..Default::default()
        });
    });
    shop.configure_rig("label = 'other'\nbase = 'release'");
    shop.await_waiting_for(working, "was cut from main");
    shop.proceed();
    shop.wait_for_cycles(5);
    assert!(shop.github.with(|repo| repo.pulls.is_empty()));
    shop.configure_rig("");
    shop.await_status(working, "merged");
    assert_eq!(shop.worker(cancelled)["status"], "cancelled");
}

#[test]
fn a_reopened_issue_is_worked_on_again_from_the_base() {
    let shop = Workshop::new(Mode::Tmux, "");
    let issue = shop.start();
    shop.assert_merged_once(&[issue]);
    let file = format!("work-{issue}");
    shop.push("main", &file, "reverted");
    let issue_listings =
        || shop.github.requests("GET /issues").iter().filter(|it| it.line == "GET /issues").count();
    let before = issue_listings();
    shop.wait_until("it to be seen closed", || issue_listings() > before + 2);
    shop.on_step("implement", &format!("echo again >> {file}"));
    shop.github.with(|repo| repo.issue(issue).unwrap()["state"] = json!("open"));
    shop.wait_until("a new claim", || shop.worker(issue)["status"] != "merged");
    assert_eq!(shop.await_status(issue, "merged")["pr"], 2);
    assert_eq!(shop.file_on_main(&file).unwrap(), "reverted\nagain");
}

#[test]
fn three_workers_that_fail_alike_stop_the_claims() {
    let shop = Workshop::new(Mode::Tmux, "max_workers = 1");
    shop.on_step("implement", "");
    let [first, _, _, last] = [shop.file_issue(), shop.file_issue(), shop.file_issue(), shop.start()];
    shop.wait_until("the alert", || shop.alerts("cannot claim issues") == 1);
    assert_eq!(shop.worker(last), Value::Null);
    shop.ok(&["worker", "cancel", &first.to_string()]);
    shop.await_status(last, "failed");
}
