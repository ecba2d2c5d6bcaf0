//! How `gt mail` prints messages, as text and as JSON.

use serde_json::{Value, json};

use super::send;
use crate::cli::output::{self, say};
use crate::cli::table::{self, cell};
use crate::mail::id_text;
use crate::overview::chain::ago;
use crate::store::mail::Message;
use crate::text;

/// Prints a table of messages. A message's number is its position in the inbox, so no other list has numbers.
pub fn print_list(messages: &[Message], is_whole_inbox: bool) {
    let rows = messages.iter().enumerate().map(|(index, Message { id, time, read, letter })| {
        let number = if is_whole_inbox { (index + 1).to_string() } else { String::new() };
        let unread = if *read { "" } else { "unread" };
        vec![
            cell(number),
            cell(id_text(*id)),
            cell(unread),
            cell(&letter.from),
            cell(ago(*time)),
            cell(text::shorten(&letter.subject, 100)),
        ]
    });
    table::print(&["", "ID", "", "FROM", "SENT", "SUBJECT"], rows);
}

pub fn print_message(Message { id, time, letter, .. }: &Message) {
    say!("{} from {} to {}, {}", id_text(*id), letter.from, letter.to, output::local_time(*time));
    say!("Subject: {}\n\n{}", text::one_line(&letter.subject), letter.body);
}

pub fn to_json(Message { id, time, read, letter }: &Message) -> Value {
    let mut json = json!({
        "id": id_text(*id),
        "from": letter.from,
        "to": letter.to,
        "subject": letter.subject,
        "body": letter.body,
        "timestamp": time,
        "read": read,
        "priority": send::PRIORITIES.get(usize::from(letter.priority)).unwrap_or(&"low"),
        "type": letter.kind,
        "thread_id": id_text(letter.thread.unwrap_or(*id)),
        "pinned": letter.pinned,
        "cc": letter.cc,
    });
    if let Some(original) = letter.reply_to {
        json["reply_to"] = id_text(original).into();
    }
    json
}
