//! Tests of the board's access control, and of its endpoints for programs.

use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::Board;
use crate::harness::*;

const PAUSE: &str = r#"{"action":"pause"}"#;

#[test]
fn a_request_needs_the_boards_token_host_and_origin() {
    let town = Town::new(Mode::Degraded, "");
    let board = Board::start(&town, &["--allow-host", "Phone.example"]);
    let bearer = board.bearer();
    let with_token = format!("?token={}", board.token);
    for line in ["GET /", "GET /metrics", "GET /api/events", "POST /api/action"] {
        for query in ["", "?token=", &with_token[..with_token.len() - 1], &format!("{with_token}0")] {
            assert_eq!(board.request(&format!("{line}{query}"), &[], PAUSE).status, 401, "{line}{query}");
        }
        let foreign_headers = [
            "Host: other.example",
            "Host: 127.0.0.1.other.example",
            "Host: localhost@other.example",
            "Host: ",
            "Origin: http://other.example",
            "Origin: http://127.0.0.1:1",
            "Origin: null",
        ];
        for foreign_header in foreign_headers {
            assert_eq!(
                board.request(line, &[&bearer, foreign_header], PAUSE).status,
                403,
                "{line} with {foreign_header}"
            );
        }
    }
    assert_eq!(board.request("GET /healthz", &["Host: other.example"], "").status, 403);
    assert_eq!(board.request(&format!("GET /api/action{with_token}&action=pause"), &[], PAUSE).status, 405);
    assert_eq!(town.json(&["status"])["paused"], false);

    let own = [
        &["Host: localhost:9000", "Origin: http://localhost:9000"][..],
        &["Host: [::1]:9000"],
        &["Host: phone.example", "Origin: https://phone.example"],
    ];
    for headers in own {
        let page = board.request(&format!("GET /{with_token}"), headers, "");
        assert_eq!(page.status, 200, "{headers:?}");
        assert_has(&page.head, "content-security-policy: default-src 'none'");
        assert_has(&page.head, "referrer-policy: no-referrer");
    }
    assert_eq!(board.request("POST /api/action", &[&bearer], PAUSE).status, 200);
    assert_eq!(town.json(&["status"])["paused"], true);
}

#[test]
fn it_listens_only_on_loopback_and_a_token_lasts_only_in_a_file() {
    let town = Town::new(Mode::Degraded, "[agents.model]\nruntime = 'claude'");
    assert_has(town.fails(&["board", "--listen", "0.0.0.0:0"]), "only on loopback");
    assert_has(town.gt_as("model", &["board"]).expect_failure(), "an agent CLI may not");
    let [first, second] = [(); 2].map(|()| Board::start(&town, &[]));
    assert_ne!(first.token, second.token);
    assert_has(town.fails(&["board", "--listen", &first.address]), "choose another port");

    let [first, second] = [(); 2].map(|()| Board::start(&town, &["--token-file", "token"]).token.clone());
    let mode = town.home.join("token").metadata().unwrap().permissions().mode();
    assert_eq!((first, mode & 0o777), (second, 0o600));
    town.write("../token", "short");
    assert_has(town.fails(&["board", "--listen", "0", "--token-file", "token"]), "16 or more");
}

#[test]
fn what_a_button_sends_is_never_a_flag_and_a_refusal_has_the_commands_words() {
    let town = Town::up(Mode::Tmux, &agent("a", LISTENER));
    let board = Board::start(&town, &[]);
    let text = "--help $(touch ran) ; <b>";
    assert_has(board.act(json!({ "action": "nudge", "subject": "a", "text": text })).body, "delivered");
    town.wait_for_text("agents/a/heard", text);
    board.act(json!({ "action": "pause", "text": "--town=/elsewhere" }));
    assert_eq!(town.json(&["status"])["pause_reason"], "--town=/elsewhere");

    let refused = [
        (json!({ "action": "restart", "subject": "--help" }), 409, "unknown agent"),
        (json!({ "action": "retry", "subject": "shop/1" }), 409, "there is no worker"),
        (json!({ "action": "nudge", "subject": "a", "text": " " }), 409, "there is no text"),
        (json!({ "action": "start", "subject": "a\0" }), 500, "nul byte"),
        (json!({ "action": "down" }), 400, "unknown variant"),
        (json!([]), 400, "not a valid action"),
    ];
    for (action, status, words) in refused {
        let reply = board.act(action);
        assert_has(&reply.body, words);
        assert_eq!(reply.status, status, "{}", reply.body);
    }
}

#[test]
fn healthz_fails_without_the_daemon_or_the_deacon_and_reveals_nothing_else() {
    let town =
        Town::new(Mode::Degraded, "[daemon]\ntick = '1h'\n[deacon]\ncycle = '200ms'\nvery_stale = '2s'");
    let board = Board::start(&town, &[]);
    let await_health = |status| {
        let reply = town.wait_for("that health", || {
            Some(board.request("GET /healthz", &[], "")).filter(|it| it.status == status)
        });
        let health: Value = serde_json::from_str(&reply.body).unwrap();
        assert_eq!(
            Vec::from_iter(health.as_object().unwrap().keys()),
            ["daemon", "last_beat", "last_tick", "paused"]
        );
        health
    };
    assert_eq!(await_health(503)["daemon"], false);
    town.ok(&["up"]);
    town.ok(&["pause"]);
    let health = await_health(200);
    assert!(health["paused"] == true && time(&health["last_tick"]) <= chrono::Utc::now());

    let deacon = town.pid("deacon");
    signal(deacon, Signal::SIGSTOP);
    assert_eq!(await_health(503)["daemon"], true);
    assert_eq!(town.json(&["status"])["needs"][0]["kind"], "deacon_hung");
    signal(deacon, Signal::SIGCONT);
    await_health(200);
    town.ok(&["daemon", "stop"]);
    assert!(await_health(503)["last_beat"].is_string());
    town.ok(&["down"]);
    town.write("gt.db", "not a database, though long enough to be taken for one");
    await_health(503);
}

#[test]
fn metrics_are_in_prometheus_format() {
    let town = Town::up(Mode::Degraded, &format!("[deacon]\ncycle = '200ms'\n{}", agent("a", IDLE)));
    super::page::store_usage(&town);
    let board = Board::start(&town, &[]);
    let sampled = |reply: &super::Reply| reply.body.contains("gt_agent_memory_bytes{agent=\"a\"}");
    let reply = town
        .wait_for("a sample", || Some(board.request("GET /metrics", &[&board.bearer()], "")).filter(sampled));
    assert_has(&reply.head, "content-type: text/plain; version=0.0.4");
    for line in ["\ngt_up 1\n", "\ngt_paused 0\n", "\ngt_agent_state{agent=\"a\",state=\"running\"} 1\n"] {
        assert_has(&reply.body, line);
    }
    assert_has(
        &reply.body,
        "\ngt_tokens_total{agent=\"shop/worker\",model=\"claude-opus-5\",kind=\"output\"} 80000\n",
    );
    assert_has(&reply.body, "\ngt_cost_usd_total{agent=\"shop/worker\",model=\"claude-opus-5\"} 4\n");
    let sample = regex_lite::Regex::new(r#"^(\w+)(\{\w+="[^"]*"(,\w+="[^"]*")*\})? [\d.]+$"#).unwrap();
    for line in reply.body.lines().filter(|line| !line.starts_with("# ")) {
        let name = &sample.captures(line).unwrap_or_else(|| panic!("{line}"))[1];
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        assert_eq!(reply.body.matches(&format!("# TYPE {name} {kind}\n")).count(), 1);
    }
}
