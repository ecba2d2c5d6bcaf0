//! Tests of what a worker's pull request must pass besides the required checks.

use super::*;

#[test]
fn a_check_that_is_not_required_is_waited_for_and_fixed_unless_it_is_ignored() {
    let shop = Workshop::new(Mode::Tmux, "ignore_checks = ['bot']");
    let report = |name, result| shop.github.with(|repo| repo.report(&repo.head(1), Job::named(name), result));
    shop.on_step("fix", "gt worker brief > ~/told; touch mended");
    shop.github.intercept(|repo, line| {
        for (name, result) in
            [("build", "queued"), ("test", "skipped")].iter().filter(|_| line == "POST /pulls")
        {
            repo.report(&repo.tip("gt/issue-1000"), Job::named(name), result);
        }
        None
    });
    let issue = shop.start();
    shop.await_waiting_for(issue, r#"the check "build" is still pending"#);
    assert_has(shop.gt(&["merge", "shop", "1", "--dry-run"]).out, r#"the check "build" is still pending"#);
    shop.on_step("review", AWAIT_GO);
    report("build", "failure");
    shop.await_agent();
    report("bot", "failure");
    report("test", "success");
    shop.proceed();
    shop.assert_merged_once(&[issue]);
    assert_has(shop.read("../told"), "build says failure");
    assert_eq!(shop.steps_run(issue), "implement fix review");
}

#[test]
fn a_push_by_somebody_else_is_verified_and_reviewed_again() {
    let verify = "verify = ['sh', '-c', '! grep -rq unfinished .']";
    let shop = Workshop::new(Mode::Tmux, &format!("auto_merge = false\n{verify}"));
    shop.on_step("fix", "echo finished > note");
    let issue = shop.start();
    shop.await_waiting_for(issue, "auto_merge is off");
    shop.push(&format!("gt/issue-{issue}"), "note", "unfinished");
    shop.configure_rig(verify);
    shop.assert_merged_once(&[issue]);
    assert_eq!(shop.steps_run(issue), "implement review fix review");
    assert_eq!(shop.file_on_main("note").unwrap(), "finished");
}

/// Runs `gt worker approve`, and returns all that it printed. The command runs under the tmux server, since the test
/// itself may be running under an agent.
fn approve_as_person(shop: &Workshop, flags: &str) -> String {
    let town = shop.root.display();
    let home = shop.home.display();
    let command =
        format!("'{GT}' --town '{town}' worker approve shop 1000 {flags} > '{home}/said' 2>&1; true");
    shop.tmux(&["run-shell", &command]);
    shop.read("../said")
}

#[test]
fn a_change_to_the_checks_waits_for_a_persons_approval_of_that_commit() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step("implement", "echo '* @nobody' > CODEOWNERS");
    let issue = shop.start();
    let approve = ["worker", "approve", "shop", "1000"];
    let shown = shop.await_waiting_for(issue, "changes a protected path (CODEOWNERS)");
    let first = &text(&shown["head"])[..7];
    shop.wait_until("the alert", || shop.alerts("waits for you") == 1);
    assert_has(
        serde_json::json!(shop.inbox("overseer")).to_string(),
        &format!("approve shop 1000 --commit {first}"),
    );
    assert_has(shop.comments_on(1).concat(), "This waits for a person's approval.");
    for role in ["shop/1000", "shop/refinery"] {
        assert_has(shop.gt_as(role, &approve).expect_failure(), "only a person");
    }
    assert_has(shop.gt_as("shop/refinery", &["merge", "shop", "1"]).out, "changes a protected path");

    shop.configure_rig("auto_merge = false");
    shop.await_waiting_for(issue, "auto_merge is off");
    assert_has(approve_as_person(&shop, ""), &format!("approved at {first}"));
    let second = shop.push(&format!("gt/issue-{issue}"), "more", "x");
    shop.configure_rig("");
    shop.await_waiting_for(issue, &format!("--commit {}", &second[..7]));
    assert_has(approve_as_person(&shop, &format!("--commit {first}")), "nothing was approved");
    assert_eq!(shop.github.requests("PUT").len(), 0);

    shop.push("main", "other", "change");
    assert_has(approve_as_person(&shop, &format!("--commit {second}")), "is approved");
    shop.assert_merged_once(&[issue]);
}

/// Makes the check `test` end with `result` on the first pull request's first commit.
fn end_first_run_as(shop: &Workshop, result: &'static str) {
    shop.github.intercept(move |repo, line| {
        if line == "POST /pulls" && repo.pulls.is_empty() {
            repo.report(&repo.tip("gt/issue-1000"), Job::named("test"), result);
        }
        None
    });
}

#[test]
fn a_flaky_job_is_run_again_once_the_agent_finds_no_cause() {
    // Without access to Actions, an empty commit has to do.
    for may_read_actions in [true, false] {
        let shop = Workshop::new(Mode::Tmux, "");
        shop.github.with(|repo| repo.may_read_actions = may_read_actions);
        end_first_run_as(&shop, "failure");
        let issue = shop.start();
        shop.assert_merged_once(&[issue]);
        let commits = shop.github.origin.git(&["rev-list", "--count", "main^1..main^2"]).unwrap();
        assert_eq!(commits, if may_read_actions { "1" } else { "2" });
        assert_eq!(
            (shop.steps_run(issue).as_str(), &shop.worker(issue)["attempts"]["ci"]),
            ("implement fix review", &0.into())
        );
    }
}

#[test]
fn a_job_that_fails_twice_with_no_cause_found_fails_the_worker() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.github.with(|repo| repo.rerun_result = "failure");
    end_first_run_as(&shop, "failure");
    let issue = shop.start();
    assert_has(
        text(&shop.await_status(issue, "failed")["reason"]),
        "CI failed twice on the same code (test)",
    );
    assert_eq!(
        (shop.steps_run(issue).as_str(), shop.github.requests("POST /actions").len()),
        ("implement fix fix", 1)
    );
}

#[test]
fn a_check_that_is_cancelled_or_never_starts_is_named_and_costs_no_run_and_no_slot() {
    let shop = Workshop::new(Mode::Tmux, "max_workers = 1");
    shop.github.with(|repo| repo.rerun_result = "cancelled");
    end_first_run_as(&shop, "cancelled");
    let [cancelled, missing] = [shop.file_issue(), shop.start()];
    assert_eq!(shop.await_waiting_for(cancelled, "was cancelled")["needs_person"], true);
    shop.github.with(|repo| {
        (repo.classic, repo.unparsable_workflow) = (Some(Rules::strict_with("lint")), Some("Lint"))
    });
    shop.await_waiting_for(missing, r#""lint" has not started: the workflow Lint could not start"#);

    shop.github.with(|repo| {
        repo.classic = Some(Rules::strict_with("test"));
        repo.report(&repo.head(1), Job::named("test"), "success");
    });
    shop.assert_merged_once(&[cancelled, missing]);
    assert_eq!(
        (shop.steps_run(cancelled).as_str(), shop.github.requests("POST /actions").len()),
        ("implement review", 1)
    );
}
