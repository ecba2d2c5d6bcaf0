//! Tests of the memory reports about a rig's agents, which become GitHub issues.

use super::Shop;
use super::fake_github::Answer;
use super::server::Fault;
use crate::harness::*;

/// Creates a rig whose witness is over its memory limit from the start.
fn leaking_shop() -> Shop {
    let witness = sh("exec perl -e '$0 = q(leak --key=hunter2); sleep 600' -- --password=hunter2");
    Shop::new(&format!(
        "[deacon]\ncycle = '100ms'\n[rigs.shop.witness]\n{witness}env.SECRET = 'hunter2'\nmemory_limit = '1KiB'"
    ))
}

#[test]
fn a_report_is_one_issue_with_no_secret_though_a_reply_is_lost_and_the_guard_fails() {
    let shop = leaking_shop();
    shop.github.with(|repo| repo.classic = None);
    shop.github.intercept(|_, line| {
        line.starts_with("POST").then(|| Fault::Afterwards(Answer::refusal(502, "Bad Gateway")))
    });
    shop.town.ok(&["up"]);
    assert_eq!(shop.town.event("report.filed")["link"], "https://github.test/acme/shop/issues/1000");

    shop.town.ok(&["session", "restart", "shop/witness"]);
    shop.town.wait_until("the next run's report", || shop.town.events("report.filed").len() == 2);
    let [request] = &shop.github.requests("POST /issues")[..] else { panic!("not one issue") };
    let title = text(&request.body["title"]);
    let body = text(&request.body["body"]);
    assert_has(title, "shop/witness passed its memory limit");
    assert!(body.contains("## Timeline") && body.contains("## Processes"), "{body}");
    assert!(
        !body.contains("hunter")
            && !body.contains("--key")
            && !body.contains(shop.town.home.to_str().unwrap()),
        "{body}"
    );
}

#[test]
fn a_report_that_github_refuses_stays_a_file() {
    let shop = leaking_shop();
    shop.github.with(|repo| repo.has_issues = false);
    shop.town.ok(&["up"]);
    assert_has(text(&shop.town.event("report.not_filed")["reason"]), "410");
    shop.town.wait_for_cycles(5);
    assert_eq!(shop.github.requests("POST").len(), 1);
    assert_has(shop.town.read(text(&shop.town.event("agent.memory_warning")["report"])), "## Timeline");
}
