//! Tests of what people do to an issue, a pull request or a branch, and of the steps that are left to them.

use serde_json::json;

use super::*;

fn review(shop: &Workshop, by: &'static str, state: &'static str, body: &str) {
    shop.github.with(|repo| repo.add_comment(1, by, body).review = Some((state, repo.head(1))));
}

#[test]
fn with_everything_switched_off_each_step_waits_for_a_person() {
    let shop = Workshop::new(Mode::Tmux, "auto_review = false\nauto_address = false\nauto_merge = false");
    let issue = shop.start();
    assert_eq!(shop.await_waiting_for(issue, "auto_review is off")["needs_person"], true);
    review(&shop, "mallory", "APPROVED", "");
    shop.wait_until("the alert", || shop.alerts("waits for you") == 1);
    shop.wait_for_cycles(5);
    assert_eq!(shop.worker(issue)["status"], "waiting_review");

    review(&shop, "ann", "CHANGES_REQUESTED", "Use cents.");
    assert_eq!(shop.await_waiting_for(issue, "auto_address is off")["status"], "waiting_address");
    shop.push("main", "other", "change");
    shop.github.with(|repo| repo.update_branch(1));
    shop.event("worker.pushed_to");
    shop.wait_until("it to wait again", || {
        shop.status_history(issue).matches("waiting_address").count() == 2
    });
    shop.push(&format!("gt/issue-{issue}"), "cents", "100");
    shop.await_waiting_for(issue, "auto_review is off");
    review(&shop, "ann", "APPROVED", "");
    assert_eq!(shop.await_waiting_for(issue, "auto_merge is off")["status"], "waiting_merge");
    assert_eq!(shop.github.requests("PUT").len(), 0);

    shop.ok(&["merge", "shop", "1"]);
    shop.assert_merged_once(&[issue]);
    assert_eq!(
        (shop.steps_run(issue).as_str(), shop.file_on_main("cents").unwrap().as_str()),
        ("implement", "100")
    );
    assert!(!shop.ok(&["escalate", "list"]).contains("worker"));
}

#[test]
fn a_closed_or_unlabelled_issue_stops_its_agent_and_only_an_empty_worktree_goes() {
    let shop = Workshop::new(Mode::Tmux, "");
    let commit = "git add . && git -c user.name=a -c user.email=a@b commit -qm wip";
    let work = format!("case $GT_ISSUE in 1000) touch draft;; 1001) touch draft; {commit};; esac");
    shop.on_step("implement", &format!("{work}; touch ~/began-$GT_ISSUE; exec sleep 600"));
    let issues @ [dirty, unpushed, empty] = [shop.file_issue(), shop.file_issue(), shop.start()];
    shop.wait_until("all to begin", || {
        issues.iter().all(|it| shop.home.join(format!("began-{it}")).exists())
    });
    let agents = issues.map(|issue| shop.pid(&format!("shop/{issue}")));
    shop.github.with(|repo| {
        repo.issue(dirty).unwrap()["state"] = json!("closed");
        repo.issue(unpushed).unwrap()["labels"] = json!([]);
    });
    assert_has(shop.ok(&["worker", "cancel", &empty.to_string()]), "is cancelled");
    assert_has(text(&shop.await_status(dirty, "cancelled")["reason"]), "closed");
    assert_has(text(&shop.await_status(unpushed, "cancelled")["reason"]), "no longer has the label");
    shop.wait_until("both to be named", || shop.alerts("is kept") == 2);
    assert_eq!(shop.worker(dirty)["kept_because"], "it has uncommitted changes");
    assert_eq!(shop.worker(unpushed)["kept_because"], "it has commits that were not pushed");
    assert_eq!(issues.map(|issue| shop.worktree(issue).exists()), [true, true, false]);
    assert_eq!(agents.map(is_alive), [false; 3]);

    // The label starts a new worker only after `gt` has seen the issue without it.
    shop.on_step("implement", "");
    shop.wait_for_cycles(5);
    shop.github.with(|repo| repo.issue(unpushed).unwrap()["labels"] = json!([{ "name": LABEL }]));
    shop.wait_until("a new claim", || shop.worker(unpushed)["status"] != "cancelled");
    shop.assert_merged_once(&[unpushed]);
    assert_eq!((shop.file_on_main("draft").is_some(), shop.steps_run(empty).as_str()), (true, "implement"));
}

#[test]
fn a_pull_merged_or_closed_by_hand_ends_its_worker_in_the_middle_of_a_step() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step("review", "exec sleep 600");
    let [merged, closed] = [shop.file_issue(), shop.start()];
    let [first, second] =
        [merged, closed].map(|it| shop.await_status(it, "in_review")["pr"].as_u64().unwrap());
    shop.github.with(|repo| {
        assert_eq!(
            repo.answer("PUT", &format!("/repos/{REPO}/pulls/{first}/merge"), None, &json!({})).status,
            200
        );
        repo.pull(second as u32).is_closed = true;
    });
    shop.await_status(merged, "merged");
    assert_eq!(shop.await_status(closed, "cancelled")["reason"], "its pull request was closed");
    shop.wait_until("both to be cleared up", || {
        [merged, closed].iter().all(|it| !shop.worktree(*it).exists())
    });
    shop.wait_for_cycles(5);
    assert_eq!((shop.github.with(|repo| repo.pulls.len()), shop.github.requests("PUT").len()), (2, 0));
    assert!(!shop.processes().iter().any(|(_, command)| command == "sleep 600"));
}

#[test]
fn a_push_during_a_step_is_kept_though_the_agent_rewrites_its_own_commit() {
    let shop = Workshop::new(Mode::Tmux, "verify = ['sh', '-c', 'ls >> ~/verified']");
    shop.on_step("implement", &format!("{IMPLEMENT}; touch broken"));
    shop.on_step(
        "fix",
        &format!(
            "git rm -q broken; git -c user.name=a -c user.email=a@b commit -q --amend -m new; {AWAIT_GO}"
        ),
    );
    let issue = shop.start();
    shop.await_agent();
    let branch = format!("gt/issue-{issue}");
    let theirs = shop.push(&branch, "note", "mine");
    shop.on_step("fix", "rm broken");
    shop.proceed();
    shop.assert_merged_once(&[issue]);
    assert!(shop.github.origin.git(&["merge-base", "--is-ancestor", &theirs, "main"]).is_some());
    assert_eq!(
        (shop.file_on_main("note").unwrap().as_str(), shop.events("worker.pushed_to").len()),
        ("mine", 1)
    );
    assert_has(shop.read("../verified"), "note");
}

#[test]
fn what_a_person_takes_out_with_a_force_push_stays_out() {
    let shop = Workshop::new(Mode::Tmux, "auto_merge = false");
    let issue = shop.start();
    shop.await_waiting_for(issue, "auto_merge is off");
    let origin = &shop.github.origin;
    origin.git(&["branch", "aside", "main"]).unwrap();
    let theirs = shop.push("aside", "better", "way");
    origin.git(&["update-ref", &format!("refs/heads/gt/issue-{issue}"), &theirs]).unwrap();
    origin.git(&["branch", "-D", "aside"]).unwrap();
    shop.push("main", "other", "change");
    shop.configure_rig("");
    shop.assert_merged_once(&[issue]);
    assert_eq!(
        (shop.file_on_main("better").is_some(), shop.file_on_main(&format!("work-{issue}"))),
        (true, None)
    );
}
