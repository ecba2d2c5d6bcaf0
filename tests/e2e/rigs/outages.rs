//! Tests of a GitHub that is slow, down or rate-limiting, and of how much quota an idle rig uses.

use serde_json::json;

use super::Shop;
use super::fake_github::{Answer, Rules, Ruleset};
use super::server::Fault;
use crate::harness::*;

#[test]
fn a_github_that_hangs_holds_up_neither_the_heartbeat_nor_another_rig() {
    let other = Shop::new("");
    let shop = Shop::new(&format!(
        "[rigs.web]\nrepo = 'acme/shop'\napi_url = '{}'\n[deacon]\ncycle = '50ms'",
        other.github.url
    ));
    shop.github.intercept(|_, _| Some(Fault::Held));
    shop.town.ok(&["up"]);
    shop.town.wait_until("a request", || !shop.github.requests("GET").is_empty());
    shop.town.wait_for_cycles(10);
    shop.town.wait_until("the other rig's samples", || other.github.requests("GET /commits").len() > 4);

    // Only the rig's first request waits, until its timeout ends it.
    let guard = shop.town.wait_for("the deadline", || {
        Some(shop.rig()["guard"].take()).filter(|it| it["status"] != "unchecked")
    });
    assert_has(text(&guard["reason"]), "did not answer within");
    assert!(shop.github.requests("GET").len() <= 2);
    shop.github.stop_intercepting();
    shop.town.wait_until("the guard to recover", || shop.rig()["guard"]["enabled"] == true);
    assert_eq!((shop.town.events("step.failed").len(), shop.town.inbox("overseer").len()), (0, 0));
}

#[test]
fn a_github_that_is_down_closes_the_gate_and_changes_no_health() {
    let shop = Shop::new("");
    shop.report_base_check("success");
    shop.patrol();
    shop.github.intercept(|_, _| Some(Fault::Instead(Answer::refusal(503, "Unavailable"))));
    let rig = shop.patrol();
    assert_eq!((&rig["guard"]["enabled"], &rig["guard"]["status"]), (&json!(false), &json!("unreachable")));
    assert_eq!(
        (&rig["ci"]["status"], &rig["ci"]["error"]),
        (&json!("green"), &json!("GitHub answered 503: Unavailable"))
    );

    let closed = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    shop.town.configure(&format!("[rigs.shop]\nrepo = 'acme/shop'\napi_url = 'http://{closed}'"));
    shop.assert_refused(1, "GitHub cannot be reached: Connection refused");
}

#[test]
fn after_a_rate_limit_no_process_asks_until_it_ends() {
    let limited = |seconds: u32| {
        let headers = vec![("retry-after", seconds.to_string())];
        Some(Fault::Instead(Answer {
            headers,
            ..Answer::refusal(403, "You have exceeded a secondary rate limit.")
        }))
    };
    let shop = Shop::new("");
    let number = shop.ready_pull();
    shop.github.intercept(move |_, _| limited(1));
    assert_has(text(&shop.patrol()["guard"]["reason"]), "rate limit");
    shop.github.stop_intercepting();
    shop.town.wait_until("the limit to end", || shop.patrol()["guard"]["enabled"] == true);

    let before = shop.github.requests("").len();
    shop.github.intercept(move |_, _| limited(3000));
    assert_eq!([shop.patrol(), shop.patrol()].map(|rig| rig["guard"]["status"].clone()), ["unreachable"; 2]);
    shop.assert_refused(number, "rate limit");
    assert_eq!(shop.github.requests("").len(), before + 1);
}

#[test]
fn an_idle_rig_spends_no_quota_with_any_kind_of_guard() {
    let ruleset = Ruleset { branch: "main".into(), rules: Rules::strict_with("test"), ..Ruleset::default() };
    for kind in ["classic", "ruleset", "own gate"] {
        let shop = Shop::new("own_gate = true\nrequired_checks = ['test']");
        shop.report_base_check("success");
        shop.github.with(|repo| {
            repo.is_on_free_plan = kind == "own gate";
            if kind == "ruleset" {
                repo.classic = None;
                repo.rulesets = vec![ruleset.clone()];
            }
        });
        shop.patrol();
        let before = shop.github.requests("").len();
        assert_eq!([shop.patrol(), shop.patrol()].map(|rig| rig["frozen"].is_null()), [true; 2]);
        let later = shop.github.requests("").split_off(before);
        assert!(later.len() >= 6 && later.iter().all(|request| request.status == 304), "{kind}: {later:?}");
    }
}
