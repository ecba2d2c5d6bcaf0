//! Tests of what sends a worker back to its agent: failed verification, failed CI, conflicts and reviews, and of the
//! limits on those.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use super::*;
use crate::rigs::fake_github::Answer;
use crate::rigs::server::Fault;

/// Makes GitHub redirect a request for a job's log to another server, as the real one does. The thread returns the
/// request that arrives there.
fn serve_one_log(shop: &Workshop, log: &'static str) -> std::thread::JoinHandle<String> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let location = format!("http://{}/log", listener.local_addr().unwrap());
    shop.github.intercept(move |_, line| {
        let headers = vec![("location", location.clone())];
        line.ends_with("/logs").then_some(Fault::Instead(Answer { status: 302, headers, body: Value::Null }))
    });
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        let request =
            BufReader::new(&stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
        write!(stream, "HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{log}", log.len()).unwrap();
        request
    })
}

#[test]
fn failed_verification_and_ci_send_the_agent_their_output() {
    let shop = Workshop::new(
        Mode::Tmux,
        "verify = ['sh', '-c', 'test ! -e broken -o -e tested || ! echo no test found']",
    );
    shop.on_step("implement", &format!("{IMPLEMENT}; touch broken"));
    shop.on_step("fix", "gt worker brief >> ~/told; if [ -e tested ]; then rm broken; else touch tested; fi");
    let log_request = serve_one_log(&shop, "left != right\n##[error]exit 1\nCleaning up\n");
    let issue = shop.start();
    shop.assert_merged_once(&[issue]);
    assert_has(
        shop.status_history(issue),
        "implementing verifying implementing verifying waiting_ci fixing_ci verifying waiting_ci",
    );
    for words in ["no test found", "test says failure", "src/tax.rs:7: run", "left != right"] {
        assert_has(shop.read("../told"), words);
    }
    assert!(!shop.read("../told").contains("Cleaning up") && !log_request.join().unwrap().contains(TOKEN));
    assert_eq!(
        (shop.file_on_main("broken"), shop.steps_run(issue).as_str()),
        (None, "implement fix fix review")
    );
}

#[test]
fn a_conflict_starts_a_resolver_whose_markers_are_never_pushed() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step("implement", &format!("echo ours > price; {AWAIT_GO}"));
    shop.on_step("resolve", "gt worker brief > ~/told");
    shop.on_step("fix", "gt worker brief >> ~/told; echo both > price");
    let issue = shop.start();
    shop.await_agent();
    shop.push("main", "price", "theirs");
    shop.proceed();
    shop.assert_merged_once(&[issue]);
    assert_has(
        shop.status_history(issue),
        "waiting_ci resolving_conflict verifying fixing_ci verifying waiting_ci",
    );
    assert_has(shop.read("../told"), "- price\n");
    assert_has(shop.read("../told"), "price still has conflict markers");
    assert_eq!(shop.file_on_main("price").unwrap(), "both");
    assert!(!shop.github.origin.git(&["log", "-p", "-m", "main"]).unwrap().contains("<<<<<<<"));
}

#[test]
fn a_branch_that_is_behind_is_updated_and_tested_again_with_no_second_review() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step("review", AWAIT_GO);
    let issue = shop.start();
    shop.await_agent();
    shop.push("main", "other", "change");
    shop.proceed();
    shop.assert_merged_once(&[issue]);
    assert_has(
        shop.status_history(issue),
        "waiting_merge waiting_ci waiting_review waiting_address waiting_merge merging",
    );
    assert_eq!(shop.steps_run(issue), "implement review");
}

#[test]
fn findings_and_comments_start_an_addresser_and_its_change_is_reviewed_again() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step(
        "review",
        &format!("touch scribble; {AWAIT_GO}; test -e mended || gt done --request-changes -m 'No test.'"),
    );
    shop.on_step("address", "gt worker brief > ~/told; touch mended; gt done -m 'Added one.'");
    let issue = shop.start();
    shop.await_agent();
    shop.github.with(|repo| {
        repo.add_comment(1, "ann", "Use cents.");
        repo.add_comment(1, "ann", "Off by one.").path = Some("src/tax.rs");
    });
    shop.proceed();
    shop.assert_merged_once(&[issue]);
    assert_eq!(shop.steps_run(issue), "implement review address review");
    for words in ["No test.", "Use cents.", "From ann, on src/tax.rs:1"] {
        assert_has(shop.read("../told"), words);
    }
    let said = shop.comments_on(1);
    assert!(
        said.len() == 4 && said[2].contains("> No test.") && said[3].contains("> Added one."),
        "{said:?}"
    );
    assert_eq!((shop.file_on_main("mended").is_some(), shop.file_on_main("scribble")), (true, None));
}

#[test]
fn a_loop_at_its_limit_fails_on_the_issue_and_as_an_alert_and_a_retry_goes_on_with_the_same_pull() {
    let shop = Workshop::new(Mode::Tmux, "max_attempts = 2");
    shop.on_step("implement", "touch broken");
    shop.on_step("fix", "echo again >> broken");
    let issue = shop.start();
    assert_eq!(shop.await_status(issue, "failed")["reason"], "CI failed (3 times, with no attempt left)");
    shop.wait_until("the news", || shop.alerts("has failed") == 1 && !shop.comments_on(issue).is_empty());
    shop.wait_for_cycles(5);
    assert_eq!((shop.steps_run(issue).as_str(), shop.comments_on(issue).len()), ("implement fix fix", 1));
    assert_has(&shop.comments_on(issue)[0], "CI failed");

    shop.on_step("implement", "mv broken whole");
    shop.ok(&["worker", "retry", "shop", &issue.to_string()]);
    shop.assert_merged_once(&[issue]);
    assert_eq!(shop.file_on_main("whole").unwrap(), "again\nagain");
    assert!(!shop.ok(&["escalate", "list"]).contains("worker"));
}

#[test]
fn an_agent_that_gives_up_changes_nothing_or_keeps_crashing_fails_with_that_reason() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step(
        "implement",
        "case $GT_ISSUE in 1000) gt done --give-up -m 'Which tax?';; 1001) ;; *) exit 7;; esac",
    );
    let issues = [shop.file_issue(), shop.file_issue(), shop.start()];
    for (issue, words) in issues.into_iter().zip(["gave up: Which tax?", "changed nothing", "status 7"]) {
        assert_has(text(&shop.await_status(issue, "failed")["reason"]), words);
    }
    assert_eq!(shop.steps_run(issues[2]), ["implement"; 4].join(" "));
    assert!(shop.github.with(|repo| repo.pulls.is_empty()));
}

#[test]
fn a_step_past_its_time_limit_is_ended_and_its_work_is_kept() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step("implement", &format!("{IMPLEMENT}; {AWAIT_GO}"));
    let issue = shop.start();
    shop.await_agent();
    let agent = shop.pid(&format!("shop/{issue}"));
    // The time limit must work even while GitHub is down.
    shop.github.intercept(|_, _| Some(Fault::Instead(Answer::refusal(500, "Down"))));
    shop.configure_rig("step_limit = '1s'");
    assert_has(text(&shop.await_status(issue, "failed")["reason"]), "time limit of 1s");
    shop.wait_until("the alert", || shop.alerts("has failed") == 1);
    assert_has(serde_json::json!(shop.inbox("overseer")).to_string(), shop.worktree(issue).to_str().unwrap());
    assert!(!is_alive(agent) && shop.worktree(issue).join(format!("work-{issue}")).exists());
}

#[test]
fn a_red_base_holds_the_finished_pulls_and_then_lets_them_through_one_at_a_time() {
    let shop = Workshop::new(Mode::Tmux, "max_workers = 5\nauto_merge = false");
    let issues = Vec::from_iter((0..size(3, 5)).map(|_| shop.file_issue()));
    shop.ok(&["up"]);
    issues.iter().for_each(|issue| drop(shop.await_status(*issue, "waiting_merge")));
    let report = |result| shop.github.with(|repo| repo.report(&repo.tip("main"), Job::named("test"), result));
    report("failure");
    shop.wait_until("a red base", || shop.json(&["rig", "status", "shop"])["ci"]["status"] == "red");
    shop.configure_rig("max_workers = 6");
    let late = shop.file_issue();
    issues.iter().for_each(|issue| drop(shop.await_waiting_for(*issue, "red")));
    shop.wait_for_cycles(5);
    assert_eq!((shop.github.requests("PUT").len(), shop.worker(late)), (0, Value::Null));

    shop.github.with(|repo| repo.issue(late).unwrap()["state"] = "closed".into());
    report("success");
    shop.assert_merged_once(&issues);
    // Each branch but the first is updated once, so no run of CI is wasted.
    let merges = shop.github.origin.git(&["rev-list", "--count", "--merges", "main"]).unwrap();
    assert_eq!(merges, (2 * issues.len() - 1).to_string());
    assert!(issues.iter().all(|issue| shop.steps_run(*issue) == "implement review"));
}
