//! The request that each web service expects for a notification. This module does no I/O.
//!
//! An alert quotes agents and issues, so no part of its text may act as markup or mention anybody.

#[cfg(test)]
mod tests;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};

use super::message::Notification;
use crate::town::config::{Service, Severity};

/// Slack's limits, in characters, for a header block and for a section's text.
const SLACK_HEADER: usize = 150;
const SLACK_SECTION: usize = 3000;
/// Discord's limit for a message's `content`, in characters.
const DISCORD_CONTENT: usize = 2000;
/// The most bytes that ntfy shows as a message. It turns a longer body into an attachment.
const NTFY_MESSAGE: usize = 4096;
/// Telegram's limit for a message's text, in characters.
const TELEGRAM_TEXT: usize = 4096;
/// The length to which a title is cut where the service has no lower limit.
const LONGEST_TITLE: usize = 250;
/// A character that shows as nothing, and keeps the text around it from being read as one token.
const ZERO_WIDTH_SPACE: char = '\u{200b}';

/// An HTTP POST.
pub struct WebRequest {
    pub url: String,
    pub headers: Vec<(&'static str, String)>,
    pub body: String,
}

/// Builds the request that sends `message` to `url`. Only Telegram has a `chat_id`.
pub fn request(service: Service, url: &str, chat_id: Option<&str>, message: &Notification) -> WebRequest {
    match service {
        Service::Slack => with_json(url, &slack(message)),
        Service::Discord => with_json(url, &discord(message)),
        Service::Ntfy => ntfy(url, message),
        Service::Telegram => with_json(&telegram_method(url), &telegram(chat_id, message)),
        Service::Json => with_json(url, &plain_json(message)),
    }
}

/// Builds the request for the `webhook` key, whose service is not known. Slack reads its `text`, and Discord its
/// `content`.
pub fn webhook_request(url: &str, message: &Notification) -> WebRequest {
    let mut body = plain_json(message);
    body["text"] = break_mentions(body["text"].as_str().unwrap_or_default()).into();
    let mut for_discord = discord(message);
    for key in ["content", "allowed_mentions"] {
        body[key] = for_discord[key].take();
    }
    with_json(url, &body)
}

/// The escalation's fields, with the whole notification as `text`.
pub fn plain_json(message: &Notification) -> Value {
    let mut fields = message.fields.clone();
    let text = format!("{}\n{}", message.title, message.body_with_links());
    fields["text"] = escape_angle_brackets(text.trim_end()).into();
    fields
}

/// Escapes `&`, `<` and `>`, since Slack and desktop notifiers both read `<…>` as markup.
pub fn escape_angle_brackets(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn with_json(url: &str, body: &Value) -> WebRequest {
    let headers = vec![("Content-Type", "application/json".into())];
    WebRequest { url: url.into(), headers, body: body.to_string() }
}

fn slack(message: &Notification) -> Value {
    let escaped_length = |it: char| escape_angle_brackets(it.encode_utf8(&mut [0; 4])).encode_utf16().count();
    let fitted =
        |text: &str, limit| escape_angle_brackets(&cut(&break_mentions(text), limit, escaped_length));
    let plain =
        |text: &str, limit| json!({ "type": "plain_text", "text": fitted(text, limit), "emoji": false });
    let links = message.links.iter().map(|it| format!("<{}|{}>", escape_angle_brackets(&it.url), it.label));
    let links = json!({ "type": "mrkdwn", "text": Vec::from_iter(links).join("  "), "verbatim": true });
    // A title that the header has to cut is repeated in full below it.
    let is_title_cut = fitted(&message.title, SLACK_HEADER) != fitted(&message.title, SLACK_SECTION);
    let whole = format!("{}\n{}", message.title, message.body);
    let body = if is_title_cut { &whole } else { &message.body };
    let blocks = [
        Some(json!({ "type": "header", "text": plain(&message.title, SLACK_HEADER) })),
        (!body.is_empty()).then(|| json!({ "type": "section", "text": plain(body, SLACK_SECTION) })),
        (!message.links.is_empty()).then(|| json!({ "type": "section", "text": links })),
    ];
    json!({
        "text": fitted(whole.trim_end(), SLACK_SECTION),
        "blocks": Vec::from_iter(blocks.into_iter().flatten()),
        "mrkdwn": false,
        "unfurl_links": false,
    })
}

/// Discord has no plain text, so the title has its markup escaped and the body goes into a code block.
fn discord(message: &Notification) -> Value {
    let mut title = String::new();
    for character in cut(&break_mentions(&message.title), LONGEST_TITLE, char::len_utf16).chars() {
        title.extend("\\*_~`|<>[]".contains(character).then_some('\\').into_iter().chain([character]));
    }
    let links = String::from_iter(message.links.iter().map(|link| format!("\n<{}>", link.url)));
    let with_block = |block: &str| format!("**{}**{block}{links}", title.trim_end());
    let room = DISCORD_CONTENT.saturating_sub(with_block("\n```\n\n```").encode_utf16().count());
    // Three backticks in a row would end the block.
    let body =
        break_mentions(&message.body).replace("``", &format!("`{ZERO_WIDTH_SPACE}`{ZERO_WIDTH_SPACE}"));
    let block =
        if body.is_empty() { body } else { format!("\n```\n{}\n```", cut(&body, room, char::len_utf16)) };
    json!({ "content": with_block(&block), "allowed_mentions": { "parse": [] } })
}

fn ntfy(url: &str, message: &Notification) -> WebRequest {
    let title = cut(&message.title, LONGEST_TITLE, char::len_utf8);
    // A header holds only ASCII, so any other title is sent as an encoded word of RFC 2047.
    let title = if title.is_ascii() && !title.contains("=?") {
        title
    } else {
        format!("=?UTF-8?Q?{}?=", utf8_percent_encode(&title, NON_ALPHANUMERIC).to_string().replace('%', "="))
    };
    let priority = match message.severity {
        Severity::Low => 2,
        Severity::Medium => 3,
        Severity::High => 4,
        Severity::Critical => 5,
    };
    let mut headers = vec![
        ("Content-Type", "text/plain; charset=utf-8".into()),
        ("Title", title),
        ("Priority", priority.to_string()),
    ];
    headers.extend(message.links.first().map(|link| ("Click", link.url.clone())));
    // ntfy would replace an empty body with the word "triggered".
    let body = if message.body.is_empty() { &message.title } else { &message.body };
    WebRequest { url: url.into(), headers, body: with_links(body, message, NTFY_MESSAGE, char::len_utf8) }
}

/// Without a `parse_mode`, Telegram reads no markup.
fn telegram(chat_id: Option<&str>, message: &Notification) -> Value {
    let text = break_mentions(format!("{}\n\n{}", message.title, message.body).trim_end());
    json!({
        "chat_id": chat_id.map(|id| id.parse::<i64>().map_or(json!(id), Value::from)),
        "text": with_links(&text, message, TELEGRAM_TEXT, char::len_utf16),
        "link_preview_options": { "is_disabled": true },
    })
}

/// Adds the method's name to a URL that ends in the bot's token.
fn telegram_method(url: &str) -> String {
    let url = url.trim_end_matches('/');
    let ends_in_token =
        url.rsplit('/').next().is_some_and(|last| last.starts_with("bot") && !last.contains('?'));
    if ends_in_token { format!("{url}/sendMessage") } else { url.into() }
}

/// Puts the message's links below `text`, and cuts the text so that all of it is within `limit`.
fn with_links(text: &str, message: &Notification, limit: usize, size: fn(char) -> usize) -> String {
    let links = String::from_iter(message.links.iter().map(|link| format!("\n{}", link.url)));
    cut(text, limit.saturating_sub(links.len()), size) + &links
}

/// Separates each `@` that begins a word from the name after it.
fn break_mentions(text: &str) -> String {
    let mut broken = String::with_capacity(text.len());
    let mut previous = ' ';
    for character in text.chars() {
        broken.push(character);
        if character == '@' && !previous.is_ascii_alphanumeric() {
            broken.push(ZERO_WIDTH_SPACE);
        }
        previous = character;
    }
    broken
}

/// Cuts `text` so that the `size` of its characters adds up to at most `limit`, and marks a cut with an ellipsis.
fn cut(text: &str, limit: usize, size: impl Fn(char) -> usize) -> String {
    if text.chars().map(&size).sum::<usize>() <= limit {
        return text.into();
    }
    let mut used = size('…');
    let fits = |character: &char| {
        used += size(*character);
        used <= limit
    };
    text.chars().take_while(fits).chain(['…']).collect()
}
