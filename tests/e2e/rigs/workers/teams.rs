//! Tests of repositories as teams set them up: members without admin rights, further rules, and merge queues.

use serde_json::json;

use super::*;
use crate::rigs::fake_github::{Ruleset, Workflow};

#[test]
fn a_member_with_a_fine_grained_token_gets_a_pull_request_and_its_wait_spends_no_quota() {
    let shop = Workshop::new(Mode::Tmux, "auto_merge = false");
    shop.github.with(|repo| {
        (repo.may_administer, repo.may_read_checks) = (false, false);
        let reviews =
            json!({ "required_approving_review_count": 2, "required_review_thread_resolution": true });
        repo.blocking_rules = vec![
            json!({ "type": "pull_request", "parameters": reviews }),
            json!({ "type": "required_signatures" }),
        ];
    });
    let issue = shop.start();
    let waits_for = shop.await_waiting_for(issue, "auto_merge is off")["waits_for"].to_string();
    assert!(
        waits_for.contains("2 approving reviews")
            && waits_for.contains("signed")
            && !waits_for.contains("conversation"),
        "{waits_for}"
    );
    shop.wait_for_cycles(2);
    let before = shop.github.requests("").len();
    shop.wait_for_cycles(4);
    let sent = shop.github.requests("").split_off(before);
    assert!(sent.len() > 10 && sent.iter().all(|it| [0, 304].contains(&it.status)), "{sent:?}");
    assert_eq!(shop.alerts("guard"), 0);
    assert_has(shop.gt(&["merge", "shop", "1"]).out, "the guard does not hold");
}

#[test]
fn the_merge_queue_is_followed_through_a_failure_a_comment_and_a_persons_removal() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.github.with(|repo| {
        let rules = Rules { strict: false, ..repo.classic.take().unwrap() };
        repo.rulesets.push(Ruleset { branch: "main".into(), rules, merge_queue: true, ..Ruleset::default() });
    });
    shop.on_step("fix", "gt worker brief > ~/told; touch mended");
    let is_queued = || shop.github.with(|repo| repo.pulls.first().is_some_and(|pull| pull.is_queued));
    let issue = shop.start();
    let await_entry = |count| {
        shop.wait_until("the queue", || is_queued() && shop.events("merge.enqueued").len() == count);
        shop.await_waiting_for(issue, "in the merge queue");
    };
    await_entry(1);
    shop.push("main", "other", "change");
    shop.github.with(|repo| {
        let branch = "gh-readonly-queue/main/pr-1-abc".into();
        repo.workflows.insert(7, Workflow { event: "merge_group", branch, file: "" });
        repo.report("group", Job { workflow: 7, ..Job::named("integration") }, "failure");
        repo.dequeue(1, None);
    });
    await_entry(2);
    assert_has(shop.read("../told"), "integration says failure");

    shop.github.with(|repo| _ = repo.add_comment(1, "ann", "Wait, is the tax right?"));
    await_entry(3);
    assert_eq!(shop.github.with(|repo| repo.pull(1).timeline.len()), 2);
    shop.github.with(|repo| repo.dequeue(1, Some("ann")));
    shop.await_waiting_for(issue, "ann took it out of the merge queue");
    shop.github.with(|repo| _ = repo.add_comment(1, "ann", "/gt approve"));
    await_entry(4);
    // GitHub records a removal when the queue merges, too.
    shop.github.with(|repo| {
        repo.dequeue(1, None);
        repo.land(0, true);
    });
    assert_eq!(shop.await_status(issue, "merged")["attempts"]["ci"], 1);
    assert_eq!(
        (shop.steps_run(issue).as_str(), shop.events("merge.merged").len()),
        ("implement review fix review address", 1)
    );

    let cancelled = shop.file_issue();
    shop.await_waiting_for(cancelled, "in the merge queue");
    // The queue throws it out twice, and no check shows why.
    for removals in [1, 2] {
        shop.wait_until("the queue", || shop.events("merge.enqueued").len() == 4 + removals);
        shop.github.with(|repo| repo.dequeue(2, None));
    }
    shop.await_waiting_for(cancelled, "merge_group trigger");
    shop.github.with(|repo| _ = repo.add_comment(2, "ann", "/gt approve"));
    shop.await_waiting_for(cancelled, "it is in the merge queue");
    assert_has(shop.ok(&["worker", "cancel", &cancelled.to_string()]), "next cycle takes it out");
    shop.wait_until("it to leave the queue", || shop.github.with(|repo| !repo.pull(2).is_queued));
}
