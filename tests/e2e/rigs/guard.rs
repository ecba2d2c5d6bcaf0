//! Tests of the guard, which checks that GitHub protects a rig's base, and of `gt rig`.

use serde_json::json;

use super::Shop;
use super::fake_github::{ACTIONS, Answer, Job, Rules, Ruleset, Workflow};
use super::server::Fault;
use crate::harness::*;

fn ruleset(rules: Rules) -> Ruleset {
    Ruleset { name: "theirs".into(), branch: "main".into(), rules, merge_queue: false }
}

#[test]
fn an_unprotected_base_freezes_its_rig_is_reported_once_and_recovers_by_itself() {
    let shop = Shop::new("");
    let number = shop.ready_pull();
    assert_eq!(
        (&shop.rig()["guard"]["enabled"], &shop.rig()["guard"]["status"]),
        (&json!(false), &json!("unchecked"))
    );
    let lacking = [
        (None, json!(["strict", "contexts"])),
        (Some(Rules { strict: false, ..Rules::strict_with("test") }), json!(["strict"])),
        (Some(Rules { strict: true, checks: Vec::new() }), json!(["contexts"])),
    ];
    for (classic, missing) in lacking {
        shop.github.with(|repo| repo.classic = classic);
        let rig = shop.patrol();
        let guard = &rig["guard"];
        assert_eq!(
            (&guard["enabled"], &guard["missing"], &guard["repo"]),
            (&json!(false), &missing, &json!("acme/shop"))
        );
        assert!(time(&guard["checked_at"]) <= chrono::Utc::now());
        assert_has(text(&rig["frozen"]), "unprotected");
        shop.assert_refused(number, "`gt rig guard shop --enable`");
    }
    assert_eq!(shop.town.alerts("its guard does not hold"), 1);
    assert_eq!(shop.town.gt(&["rig", "guard", "shop"]).code, Some(1));

    shop.github.with(|repo| repo.classic = Some(Rules::strict_with("test")));
    assert_eq!((&shop.patrol()["frozen"], shop.town.json(&["escalate", "list"])), (&json!(null), json!([])));
    assert_eq!(shop.town.json(&["status"])["rigs"][0]["guard"]["enabled"], true);
    assert_eq!(shop.town.events("repo.guard_changed").len(), 4);
    shop.assert_allowed(number);
}

#[test]
fn a_token_without_access_has_its_own_status_and_one_readable_source_is_enough() {
    let shop = Shop::new("");
    let number = shop.ready_pull();
    shop.github.with(|repo| repo.may_administer = false);
    let guard = shop.patrol()["guard"].take();
    assert_eq!(
        (&guard["enabled"], &guard["status"], &guard["missing"]),
        (&json!(false), &json!("no_access"), &json!([]))
    );
    shop.assert_refused(number, "the token may not look");
    assert_has(shop.town.fails(&["rig", "guard", "shop", "--enable"]), "nothing was changed");

    shop.github.with(|repo| repo.rulesets.push(ruleset(Rules::strict_with("test"))));
    assert_eq!(shop.patrol()["guard"]["enabled"], true);
    shop.assert_allowed(number);

    // The checks of a branch protection are enforced even if the token may not read that protection.
    shop.github.with(|repo| repo.classic = Some(Rules::strict_with("audit")));
    shop.assert_refused(number, "\"audit\" is missing");
}

#[test]
fn another_finding_gets_its_own_alert_and_an_outage_in_between_does_not() {
    let shop = Shop::new("");
    let alerts_after_patrol = || (shop.patrol(), shop.town.alerts("its guard does not hold")).1;
    shop.github.with(|repo| (repo.may_administer, repo.classic) = (false, None));
    assert_eq!(alerts_after_patrol(), 1);
    shop.github.with(|repo| repo.may_administer = true);
    assert_eq!(alerts_after_patrol(), 2);
    shop.github.intercept(|_, _| Some(Fault::Instead(Answer::refusal(503, "Unavailable"))));
    shop.patrol();
    shop.github.stop_intercepting();
    assert_eq!(alerts_after_patrol(), 2);
}

#[test]
fn our_gate_stands_in_only_where_the_plan_has_no_protection_and_the_config_says_so() {
    let shop = Shop::new("");
    let number = shop.ready_pull();
    shop.github.with(|repo| (repo.is_on_free_plan, repo.classic) = (true, None));
    assert_eq!(shop.patrol()["guard"]["status"], "not_on_plan");
    shop.assert_refused(number, "own_gate = true");

    shop.configure("own_gate = true\nrequired_checks = ['test', 'lint']");
    assert_eq!(shop.patrol()["guard"]["enabled"], true);
    shop.assert_refused(number, "\"lint\" is missing");
    shop.github.with(|repo| repo.set_status(&repo.head(number), "lint", "success"));
    shop.assert_allowed(number);

    shop.github.with(|repo| repo.is_on_free_plan = false);
    shop.assert_refused(number, "unprotected");
    shop.configure("");
    assert_eq!(shop.rig()["guard"]["enabled"], false);
}

#[test]
fn a_failing_guard_stops_neither_another_rig_nor_the_rest_of_the_patrol() {
    let other = Shop::new("");
    let shop = Shop::new(&format!(
        "[rigs.web]\nrepo = 'acme/shop'\napi_url = '{}/api/v3/'\n[deacon]\ncycle = '100ms'\n{}",
        other.github.url,
        agent("a", IDLE)
    ));
    shop.github.with(|repo| repo.classic = None);
    shop.town.ok(&["up"]);
    shop.town.wait_until("both guards", || {
        let rigs = shop.town.json(&["rig", "list"]);
        rigs[0]["guard"]["status"] == "unprotected" && rigs[1]["frozen"].is_null()
    });
    shop.town.wait_until("a memory sample", || shop.town.agent("a")["rss_bytes"].as_u64() > Some(0));
    shop.town.event("backup.made");
    assert_has(shop.town.ok(&["merge", "web", &other.ready_pull().to_string()]), "Merged web#1");

    shop.town.configure("");
    shop.town.wait_until("the removed rig's alert to close", || {
        shop.town.json(&["escalate", "list"]) == json!([])
    });
}

#[test]
fn enable_adds_the_checks_that_pull_requests_get_and_touches_nothing_else() {
    let shop = Shop::new("");
    let theirs = ruleset(Rules::default());
    shop.github.with(|repo| (repo.classic, repo.rulesets) = (Some(Rules::default()), vec![theirs.clone()]));
    assert_has(shop.town.fails(&["rig", "guard", "shop", "--enable"]), "no check was found");

    shop.ready_pull();
    shop.report_base_check("success");
    shop.github.with(|repo| repo.report(&repo.tip("main"), Job::named("deploy"), "success"));
    let shown = shop.town.ok(&["rig", "guard", "shop", "--enable", "--dry-run"]);
    assert!(shown.contains("the check \"test\"") && !shown.contains("deploy"), "{shown}");
    assert_eq!(shop.github.requests("POST").len(), 0);

    // The reply is lost, so only reading back shows that it worked.
    shop.github.intercept(|_, line| {
        line.starts_with("POST").then(|| Fault::Afterwards(Answer::refusal(502, "Bad Gateway")))
    });
    for _ in 0..2 {
        assert_has(shop.town.ok(&["rig", "guard", "shop", "--enable"]), "The guard holds");
    }
    let rules = Rules { strict: true, checks: vec![("test".into(), Some(ACTIONS))] };
    let ours = Ruleset { name: "gt guard for main".into(), ..ruleset(rules) };
    shop.github.with(|repo| {
        assert_eq!((&repo.classic, &repo.rulesets), (&Some(Rules::default()), &vec![theirs, ours]))
    });
    assert_eq!((shop.github.requests("P").len(), &shop.rig()["guard"]["enabled"]), (1, &json!(true)));
}

#[test]
fn enable_leaves_out_the_jobs_that_no_pull_request_gets_and_can_amend_its_rule() {
    let shop = Shop::new("");
    let workflows = [
        ("test", "push", "on: [push, pull_request]"),
        ("deploy", "push", "on: {push: {branches: [main]}}"),
        ("Dependabot", "dynamic", ""),
    ];
    shop.github.with(|repo| {
        repo.classic = None;
        for ((name, event, file), workflow) in workflows.into_iter().zip(1..) {
            repo.workflows.insert(workflow, Workflow { event, file, branch: "main".into() });
            repo.report(&repo.tip("main"), Job { workflow, ..Job::named(name) }, "success");
        }
    });
    let enable = |flags: &[&str]| {
        shop.town.ok(&[&["rig", "guard", "shop", "--enable"], flags].concat());
        shop.github.with(|repo| Vec::from_iter(repo.rulesets.iter().flat_map(|it| it.rules.checks.clone())))
    };
    let test = ("test".to_owned(), Some(ACTIONS));
    assert_eq!(enable(&[]), std::slice::from_ref(&test));
    assert_eq!(enable(&["--check", "test", "--check", "lint"]), [("lint".into(), None), test]);
    for _ in 0..2 {
        assert_eq!(enable(&["--check", "lint"]), [("lint".into(), None)]);
    }
    assert_eq!(shop.github.requests("PUT /rulesets").len(), 2);
}

#[test]
fn enable_keeps_the_required_checks_and_says_why_it_cannot_work() {
    let shop = Shop::new("");
    let taken =
        Ruleset { name: "gt guard for main".into(), branch: "elsewhere".into(), ..Ruleset::default() };
    shop.github.with(|repo| (repo.classic.as_mut().unwrap().strict, repo.rulesets) = (false, vec![taken]));
    assert_has(shop.town.fails(&["rig", "guard", "shop", "--enable"]), "make it active or delete it");

    shop.github.with(|repo| repo.rulesets.clear());
    let answer = shop.town.json(&["rig", "guard", "shop", "--enable"]);
    assert_eq!((&answer["enabled"], &answer["plan"]["checks"][0]["context"]), (&json!(true), &json!("test")));
}

#[test]
fn a_branch_name_stays_one_segment_and_a_finding_is_for_one_branch() {
    let shop = Shop::new("");
    shop.patrol();
    shop.github.with(|repo| {
        repo.history.commit("release/2#x", &[]);
        repo.default_branch = "release/2#x".into();
    });
    shop.configure("base = 'release/2#x'");
    assert_eq!(
        (&shop.rig()["guard"]["status"], &shop.rig()["ci"]["status"]),
        (&json!("unchecked"), &json!("unknown"))
    );
    assert_eq!(shop.patrol()["frozen"], json!(null));
    assert_eq!(shop.merge(shop.ready_pull(), &[])["merged"], true);
}

#[test]
fn rigs_are_added_by_name_or_address_and_mistakes_are_named() {
    let town = Town::new(Mode::Tmux, "# mine\n");
    assert_has(town.fails(&["merge", "shop", "1"]), "gt rig add");
    let add = ["rig", "add", "shop", "git@git.corp.test:acme/shop.git", "--base", "dev"];
    assert_has(town.fails(&add), "--api-url https://git.corp.test/api/v3");
    town.ok(&[&add[..], &["--api-url", "https://git.corp.test/api/v3"]].concat());
    let table =
        "[rigs.shop]\nrepo = \"acme/shop\"\nbase = \"dev\"\napi_url = \"https://git.corp.test/api/v3\"\n";
    assert_eq!(town.read("town.toml"), format!("# mine\n\n{table}"));
    assert_has(town.ok(&["rig", "list"]), "unchecked");
    assert_has(town.fails(&["rig", "add", "shop", "acme/web"]), "already a rig");
    assert_has(town.fails(&["rig", "add", "web", "web"]), "owner/name");
    assert_has(town.fails(&["rig", "status", "shpo"]), "did you mean shop?");
    assert_has(town.fails(&["merge", "shop", "soon"]), "not a pull request");
}
