//! Tests of `[[notify.channels]]`, `gt notify test` and the heartbeat's URL.

use serde_json::json;

use crate::harness::receiver::Receiver;
use crate::harness::*;

const SECRET: &str = "s3cr3t-t0ken";
const NO_DESKTOP: &str = "[notify]\ndesktop = false\n";

fn channel(kind: &str, keys: &str) -> String {
    format!("[[notify.channels]]\nkind = '{kind}'\n{keys}\n")
}

fn alert_warnings(town: &Town) -> String {
    let checks =
        serde_json::from_str::<serde_json::Value>(&town.gt(&["doctor", "--json"]).out).unwrap()["checks"]
            .take();
    let warnings =
        checks.as_array().unwrap().iter().filter(|it| it["name"] == "alerts" && it["status"] == "warning");
    String::from_iter(warnings.map(|check| text(&check["message"])))
}

#[test]
fn each_channel_gets_its_own_format_and_severities_and_no_agent_gets_its_secret() {
    let receiver = Receiver::start(|_, _| (200, "ok".into()));
    let url = &receiver.url;
    let config = [
        format!("{NO_DESKTOP}webhook = '{url}/webhook'\n[board]\nurl = 'https://box.example'\n"),
        channel("slack", "url_env = 'SLACK_URL'"),
        channel("discord", "url_file = '~/discord-url'"),
        channel("ntfy", &format!("url = '{}/ntfy'\nmin_severity = 'low'", url.replace("//", "//me:word@"))),
        channel("telegram", &format!("url = '{url}/bot1:{SECRET}'\nchat_id = -42")),
        channel("json", &format!("url = '{url}/pager'\nmin_severity = 'critical'")),
        agent("a", "env > new; mv new variables; exec sleep 600"),
    ];
    let mut town = Town::new(Mode::Tmux, &config.concat());
    town.write("../discord-url", format!("{url}/discord\n"));
    town.variables.push(("SLACK_URL".into(), format!("{url}/slack/{SECRET}")));
    town.ok(&["up"]);
    town.variables.pop();
    town.ok(&["escalate", "-s", "low", "only noted"]);
    town.ok(&["escalate", "-s", "high", "look", "--related", "a"]);
    town.wait_until("the deliveries", || {
        town.json(&["escalate", "show", "2"])["delivered_to"][4].is_string()
    });

    let counts =
        ["/webhook", "/slack", "/discord", "/ntfy", "/bot1", "/pager"].map(|it| receiver.requests(it).len());
    assert_eq!(counts, [2, 1, 1, 2, 1, 0]);
    let last = |path| receiver.requests(path).pop().unwrap();
    let link = "https://box.example/#a";
    assert_eq!(last("/slack").json()["blocks"][0]["text"]["text"], "gt: look");
    assert_eq!(last("/discord").json()["content"], format!("**gt: look**\n<{link}>"));
    assert_eq!(
        [&last("/webhook").json()["title"], &last("/webhook").json()["content"]],
        [&json!("look"), &last("/discord").json()["content"]]
    );
    assert_eq!(
        (last("/bot1").path().ends_with("/sendMessage"), last("/bot1").json()["chat_id"].take()),
        (true, json!(-42))
    );
    for header in [&format!("click: {link}"), "title: gt: look", "authorization: Basic bWU6d29yZA=="] {
        assert_has(last("/ntfy").head, header);
    }
    town.wait_for_text("agents/a/variables", "GT_ROLE=a");
    assert!(!town.read("agents/a/variables").contains(SECRET));

    let tests = town.json(&["notify", "test"]);
    assert_eq!(tests[1], json!({ "kind": "slack", "name": "slack", "ok": true, "error": null }));
    assert_eq!((receiver.requests("/pager").len(), alert_warnings(&town)), (1, String::new()));
}

#[test]
fn a_failing_channel_is_reported_without_its_secret_until_it_is_corrected() {
    let receiver = Receiver::start(|path, _| match path.split('/').nth(1) {
        Some("gone") => (404, json!({ "message": format!("Unknown webhook {path}") }).to_string()),
        Some("mistyped") => (302, String::new()),
        Some("portal") => (200, "<html>Please log in</html>".into()),
        Some("refused") => (200, json!({ "ok": false, "error": "chat not found" }).to_string()),
        _ => (200, String::new()),
    });
    let town = Town::up(Mode::Tmux, NO_DESKTOP);
    assert_has(town.fails(&["notify", "test"]), "no channel is switched on");
    assert_has(town.ok(&["status"]), "alerts reach nobody");
    town.ok(&["escalate", "unheard"]);
    town.wait_until("the story", || {
        town.ok(&["events", "--since", "1h"]).contains("An alert reached nobody: [MEDIUM] unheard")
    });

    let slack = |path: &str| {
        NO_DESKTOP.to_owned() + &channel("slack", &format!("url = '{}/{path}/{SECRET}'", receiver.url))
    };
    for (path, why) in [("mistyped", "answered 302"), ("portal", "a web page"), ("refused", "chat not found")]
    {
        town.configure(&slack(path));
        assert_has(town.gt(&["notify", "test"]).out, why);
    }
    let misplaced = [
        (channel(&format!("https://chat.example/{SECRET}"), ""), "not an address"),
        (channel("slack", &format!("url_file = 'chat.example/{SECRET}'")), "no such file"),
    ];
    for (config, why) in misplaced {
        town.configure(&(NO_DESKTOP.to_owned() + &config));
        let CommandOutput { out, err, .. } = town.gt(&["notify", "test"]);
        let shown = out + &err;
        assert!(shown.contains(why) && !shown.contains(SECRET), "{shown}");
    }
    town.configure(&(slack("gone") + &channel("json", "url_env = 'NOT_SET'")));
    assert_eq!(town.gt(&["notify", "test"]).code, Some(1));
    let warning = alert_warnings(&town);
    assert_has(&warning, "alerts reach nobody: slack answered 404 Not Found: Unknown webhook /gone/…");
    assert_has(&warning, "the daemon was started without the variable NOT_SET");
    town.wait_until("the daemon to take the edit", || {
        town.ok(&["escalate", "late"]);
        receiver.requests("/gone").len() > 1
    });
    town.event("notify.failed");
    let story = town.ok(&["events", "--since", "1h"]);
    assert_has(&story, "An alert has not reached you yet: [MEDIUM] late");
    for shown in [
        story,
        town.read("daemon/daemon.log"),
        town.ok(&["events", "--json"]),
        town.ok(&["status", "--json"]),
    ] {
        assert!(
            shown.contains("answered 404") && !shown.contains(SECRET) && !shown.contains("You were alerted"),
            "{shown}"
        );
    }

    town.configure(&slack("right"));
    assert_eq!((alert_warnings(&town), &town.json(&["status"])["notices"]), (String::new(), &json!([])));
}

#[test]
fn a_service_that_asks_for_a_wait_gets_it() {
    let receiver = Receiver::start(|_, _| (429, json!({ "retry_after": 600.5 }).to_string()));
    let town = Town::new(Mode::Tmux, &channel("discord", &format!("url = '{}/hook'", receiver.url)));
    town.ok(&["escalate", "look"]);
    // Without a daemon, the sender stays only for retries that are due within seconds.
    town.wait_until("the sender to end", || town.processes().is_empty());
    assert_eq!(receiver.requests("/hook").len(), 1);
}

#[test]
fn the_heartbeat_is_fetched_only_while_the_chain_is_healthy() {
    let receiver = Receiver::start(|_, _| (200, String::new()));
    let beats = || receiver.requests("/ping").len();
    let town = Town::up(
        Mode::Tmux,
        &format!("[daemon]\ntick = '300ms'\n[notify]\nheartbeat_url = '{}/ping'", receiver.url),
    );
    town.wait_until("two heartbeats", || beats() >= 2);
    town.ok(&["deacon", "stop"]);
    town.wait_for_ticks(3);
    let before = beats();
    town.wait_for_ticks(4);
    assert_eq!(beats(), before);
    town.ok(&["deacon", "start"]);
    town.wait_until("another heartbeat", || beats() > before);
}
