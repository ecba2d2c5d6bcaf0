//! Tests of what people write on an issue and a pull request: small talk, conditions, replies and `/gt` commands.

use serde_json::json;

use super::*;

fn say(shop: &Workshop, on: u32, by: &'static str, body: &str) {
    shop.github.with(|repo| _ = repo.add_comment(on, by, body));
}

#[test]
fn everything_that_a_writer_says_is_heard_before_the_merge_and_only_changes_count() {
    let shop = Workshop::new(Mode::Tmux, "auto_review = false\nmax_attempts = 1");
    shop.on_step("address", "cat $GT_FEEDBACK_FILE >> ~/told");
    let issue = shop.start();
    shop.await_waiting_for(issue, "auto_review is off");
    for words in ["Nice!", "Will look after lunch.", "Still looking."] {
        say(&shop, 1, "ann", words);
        if words != "Nice!" {
            shop.wait_for_text("../told", words);
        }
    }
    shop.github.with(|repo| {
        repo.add_comment(1, "copilot[bot]", "Off by one.").path = Some("work");
        let finding = repo.comments.len();
        repo.add_comment(1, "copilot[bot]", "Nobody agrees with this.").path = Some("work");
        let reply = repo.add_comment(1, "ann", "+1");
        (reply.path, reply.answers) = (Some("work"), Some(finding));
        repo.comments[1].body += " EDIT: it leaks.";
        repo.add_comment(issue, "ann", "The spec has changed.");
        repo.add_comment(1, "mallory", "No.").review = Some(("CHANGES_REQUESTED", repo.head(1)));
        repo.add_comment(1, "ann", "Fine once the password is out.").review =
            Some(("APPROVED", repo.head(1)));
    });
    shop.assert_merged_once(&[issue]);
    let told = shop.read("../told");
    for words in
        ["> Off by one.", "From ann, on the issue\n\nThe spec has changed.", "password is out", "it leaks"]
    {
        assert_has(&told, words);
    }
    assert!(!["Nice!", "Nobody agrees", "mallory"].iter().any(|words| told.contains(words)), "{told}");
    assert_eq!(shop.worker(issue)["attempts"], json!({}));
}

#[test]
fn a_writer_can_stop_retry_and_approve_in_comments() {
    let shop = Workshop::new(Mode::Tmux, "auto_review = false");
    shop.on_step("implement", &format!("echo '* @ann' > CODEOWNERS; {AWAIT_GO}"));
    let issue = shop.start();
    shop.await_agent();
    say(&shop, issue, "ann", "/gt approve\n/gt stop, the spec is wrong");
    assert_eq!(shop.await_status(issue, "cancelled")["reason"], "ann commented /gt stop");
    say(&shop, issue, "mallory", "/gt retry");
    shop.wait_for_cycles(3);
    assert_eq!(shop.worker(issue)["status"], "cancelled");
    shop.proceed();
    say(&shop, issue, "ann", "/gt retry");
    shop.await_waiting_for(issue, "auto_review is off");

    // An approval that was written before a push does not approve that push.
    shop.ok(&["pause"]);
    shop.wait_for_cycles(2);
    shop.push(&format!("gt/issue-{issue}"), "more", "x");
    say(&shop, 1, "ann", "/gt approve");
    say(&shop, 1, "mallory", "/gt approve");
    shop.ok(&["resume"]);
    shop.wait_until("the refusal", || shop.comments_on(1).concat().contains("has a newer commit"));
    shop.wait_until("the next wait", || shop.status_history(issue).matches("waiting_review").count() == 2);
    assert_eq!(shop.worker(issue)["approved"], Value::Null);
    shop.github.with(|repo| repo.add_comment(1, "maintainer", "/gt approve").path = Some("more"));
    shop.assert_merged_once(&[issue]);
    assert_eq!(shop.steps_run(issue), "implement implement");
    assert_eq!(shop.events("worker.approved").len(), 1);
}
