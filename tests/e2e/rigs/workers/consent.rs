//! Tests of whose label lets an outsider's issue reach an agent, and of which parts of its text do.

use serde_json::json;

use super::*;
use crate::rigs::fake_github::IssueEvent;

fn add_issue_event(shop: &Workshop, issue: u32, by: &'static str, what: &'static str) {
    let label = (what == "labeled").then(|| LABEL.to_owned());
    shop.github.with(|repo| repo.issue_events.push(IssueEvent { issue, by, what, label }));
}

#[test]
fn an_outsiders_issue_needs_a_writers_label_that_is_newer_than_the_outsiders_last_edit() {
    let shop = Workshop::new(Mode::Tmux, "max_workers = 9");
    shop.on_step("implement", "gt worker brief > ~/brief-$GT_ISSUE; exec sleep 600");
    let labelled = ("ann", "labeled");
    let cases: [(&[_], &str); 6] = [
        (&[("mallory", "edited"), labelled], ""),
        (&[labelled, ("ann", "edited"), ("ann", "renamed")], ""),
        (&[labelled, ("mallory", "edited"), ("ann", "edited")], "edited the issue after"),
        (&[labelled, ("mallory", "renamed")], "edited the issue after"),
        (&[labelled, ("mallory", "labeled")], "labelled by mallory"),
        (&[], "does not show who labelled"),
    ];
    // All these events happen while the town is down.
    let issues = cases.map(|(events, _)| {
        let issue =
            shop.github.with(|repo| repo.open_issue("Typo", "teh <!-- unseen --> `<!-- seen -->`", &[LABEL]));
        shop.github.with(|repo| repo.issue(issue).unwrap()["user"] = json!({ "login": "mallory" }));
        events.iter().for_each(|(by, what)| add_issue_event(&shop, issue, by, what));
        issue
    });
    shop.ok(&["up"]);
    for (issue, (_, refusal)) in issues.into_iter().zip(cases) {
        if refusal.is_empty() {
            shop.wait_for_text(&format!("../brief-{issue}"), "teh  `<!-- seen -->`");
        } else {
            assert_has(text(&shop.await_status(issue, "failed")["reason"]), refusal);
            assert_eq!(shop.steps_run(issue), "");
        }
    }

    let edited = issues[2];
    let set_labels = |labels: Value| shop.github.with(|repo| repo.issue(edited).unwrap()["labels"] = labels);
    set_labels(json!([]));
    shop.wait_until("the label to be missed", || shop.worker(edited)["needs_person"] == false);
    add_issue_event(&shop, edited, "ann", "labeled");
    set_labels(json!([{ "name": LABEL }]));
    shop.wait_until("its agent", || shop.steps_run(edited) == "implement");
}
