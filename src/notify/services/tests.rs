//! Tests of each service's format against the limits in its documentation.

use proptest::prelude::*;

use super::*;
use crate::notify::message::Link;

const BOARD: &str = "https://box.example/#web";
const HOSTILE: &str = "<!channel> @everyone <@123> *bold* [x](http://a) ``` a@b.example";

fn message(title: &str, body: &str) -> Notification {
    Notification {
        title: format!("gt: {title}"),
        body: body.into(),
        links: vec![Link { label: "Open the board", url: BOARD.into() }],
        severity: Severity::High,
        fields: json!({ "title": title }),
    }
}

fn body(service: Service, message: &Notification) -> Value {
    serde_json::from_str(&request(service, "https://example/x", Some("-42"), message).body).unwrap()
}

fn length(text: &Value) -> usize {
    text.as_str().unwrap().encode_utf16().count()
}

#[test]
fn quoted_text_mentions_nobody_and_is_not_markup() {
    let message = message(HOSTILE, HOSTILE);
    let shown = |text: &Value| text.as_str().unwrap().replace(ZERO_WIDTH_SPACE, "·");

    let slack = body(Service::Slack, &message);
    let escaped = "&lt;!channel&gt; @·everyone &lt;@·123&gt; *bold* [x](http://a) ``` a@b.example";
    let section = &slack["blocks"][1]["text"];
    assert_eq!((&section["type"], shown(&section["text"])), (&json!("plain_text"), escaped.into()));
    assert_eq!(
        (shown(&slack["text"]), &slack["mrkdwn"]),
        (format!("gt: {escaped}\n{escaped}"), &json!(false))
    );
    assert_eq!(slack["blocks"][2]["text"]["text"], format!("<{BOARD}|Open the board>"));

    let discord = body(Service::Discord, &message);
    let expected = [
        r"**gt: \<!channel\> @·everyone \<@·123\> \*bold\* \[x\](http://a) \`\`\` a@b.example**",
        "```",
        "<!channel> @·everyone <@·123> *bold* [x](http://a) `·`·` a@b.example",
        "```",
        &format!("<{BOARD}>"),
    ];
    assert_eq!(shown(&discord["content"]), expected.join("\n"));
    assert_eq!(discord["allowed_mentions"], json!({ "parse": [] }));

    let telegram = body(Service::Telegram, &message);
    assert_eq!(shown(&telegram["text"]).matches("@·everyone").count(), 2);
    assert_eq!((&telegram["chat_id"], telegram.get("parse_mode")), (&json!(-42), None));
}

#[test]
fn ntfy_gets_the_title_priority_and_link_as_headers() {
    let sent = request(Service::Ntfy, "https://ntfy.sh/t", None, &message("é?", ""));
    let expected = [("Title", "=?UTF-8?Q?gt=3A=20=C3=A9=3F?="), ("Priority", "4"), ("Click", BOARD)];
    assert_eq!(sent.headers[1..], expected.map(|(name, value)| (name, value.to_owned())));
    assert_eq!(sent.body, format!("gt: é?\n{BOARD}"));
}

#[test]
fn a_telegram_url_may_leave_out_the_method() {
    for url in ["https://t/bot1:a", "https://t/bot1:a/", "https://t/bot1:a/sendMessage"] {
        assert_eq!(telegram_method(url), "https://t/bot1:a/sendMessage");
    }
}

proptest! {
    #[test]
    fn every_message_is_within_its_services_limits_and_keeps_its_link(
        title in "[a<&@`*😀é ]{0,400}",
        details in "[a<&@`*😀é\n]{0,3500}",
    ) {
        let message = message(&title, &details);
        let slack = body(Service::Slack, &message);
        for block in slack["blocks"].as_array().unwrap() {
            let limit = if block["type"] == "header" { 150 } else { 3000 };
            prop_assert!((1..=limit).contains(&length(&block["text"]["text"])));
        }
        let discord = &body(Service::Discord, &message)["content"];
        prop_assert!(length(discord) <= 2000 && discord.to_string().contains(BOARD));
        prop_assert_eq!(discord.to_string().matches("```").count(), if details.is_empty() { 0 } else { 2 });
        let telegram = &body(Service::Telegram, &message)["text"];
        prop_assert!(length(telegram) <= 4096 && telegram.to_string().contains(BOARD));
        let ntfy = request(Service::Ntfy, "https://ntfy.sh/t", None, &message);
        prop_assert!(ntfy.body.len() <= 4096 && ntfy.body.ends_with(BOARD));
        prop_assert!(ntfy.headers.iter().all(|(_, value)| value.is_ascii()));
    }
}
