//! What a worker's pull request must pass besides the required checks.

use super::*;

#[test]
fn a_check_that_is_not_required_is_waited_for_and_mended_unless_it_is_ignored() {
    let shop = Workshop::new(Mode::Tmux, "ignore_checks = ['bot']");
    let report = |name, result| shop.github.with(|repo| repo.report(&repo.head(1), Job::named(name), result));
    shop.on("fix", "gt worker brief > ~/told; touch mended");
    shop.github.intercept(|repo, line| {
        for (name, result) in
            [("build", "queued"), ("test", "skipped")].iter().filter(|_| line == "POST /pulls")
        {
            repo.report(&repo.tip("gt/issue-1000"), Job::named(name), result);
        }
        None
    });
    let issue = shop.start();
    shop.await_wait(issue, "the check build is still pending");
    assert_has(shop.gt(&["merge", "shop", "1", "--dry-run"]).out, "the check build is still pending");
    shop.on("review", AWAIT_GO);
    report("build", "failure");
    shop.await_agent();
    report("bot", "failure");
    report("test", "success");
    shop.proceed();
    shop.assert_merged_once(&[issue]);
    assert_has(shop.read("../told"), "build says failure");
    assert_eq!(shop.steps(issue), "implement fix review");
}

#[test]
fn a_push_by_somebody_else_is_verified_and_reviewed_again() {
    let shop = Workshop::new(Mode::Tmux, "auto_merge = false\nverify = ['test', '!', '-e', 'half-done']");
    shop.on("fix", "mv half-done done");
    let issue = shop.start();
    shop.await_wait(issue, "auto_merge is off");
    shop.push(&format!("gt/issue-{issue}"), "half-done", "x");
    shop.set("verify = ['test', '!', '-e', 'half-done']");
    shop.assert_merged_once(&[issue]);
    assert_eq!(
        (shop.steps(issue).as_str(), shop.on_main("half-done")),
        ("implement review fix review", None)
    );
}

#[test]
fn a_change_to_the_checks_waits_for_a_persons_approval_of_that_commit() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on("implement", "echo '* @nobody' > CODEOWNERS");
    let issue = shop.start();
    let approve = ["worker", "approve", "shop", "1000"];
    let shown = shop.await_wait(issue, "changes a protected path (CODEOWNERS)");
    let first = &text(&shown["head"])[..7];
    shop.wait_until("the alert", || shop.alerts("waits for you") == 1);
    assert_has(
        serde_json::json!(shop.inbox("overseer")).to_string(),
        &format!("approve shop 1000 --commit {first}"),
    );
    for role in ["shop/1000", "shop/refinery"] {
        assert_has(shop.gt_as(role, &approve).expect_failure(), "only a person");
    }
    assert_has(shop.gt_as("shop/refinery", &["merge", "shop", "1"]).out, "changes a protected path");

    shop.set("auto_merge = false");
    shop.await_wait(issue, "auto_merge is off");
    assert_has(shop.ok(&approve), &format!("approved at {first}"));
    let second = shop.push(&format!("gt/issue-{issue}"), "more", "x");
    shop.set("");
    shop.await_wait(issue, &format!("--commit {}", &second[..7]));
    assert_has(shop.fails(&[&approve[..], &["--commit", first]].concat()), "nothing was approved");
    assert_eq!(shop.github.requests("PUT").len(), 0);

    shop.push("main", "other", "change");
    shop.ok(&[&approve[..], &["--commit", &second]].concat());
    shop.assert_merged_once(&[issue]);
}
