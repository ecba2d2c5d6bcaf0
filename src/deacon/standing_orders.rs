//! The overseer's standing orders: the messages that the person has sent to the Deacon, a witness or a refinery.
//!
//! Such an agent outlives its conversations. Each new one is given the orders from the mailbox, so that they do not
//! depend on a model's notes. An order stands until its message is archived or deleted.

use anyhow::Result;
use chrono::Local;

use crate::address::OVERSEER;
use crate::context::Context;
use crate::mail::id_text;
use crate::runtime::role::Role;
use crate::store::mail::{Folder, Letter, Message, NUDGE};
use crate::text;

/// The most characters of orders that are given. Claude Code takes 10,000 from a hook.
const LONGEST_LIST: usize = 4000;
/// The length to which an order may be shortened, if there are many.
const SHORTEST_CUT: usize = 600;
/// The room for the id and the time before an order.
const HEADING: usize = 40;

pub fn is_one(letter: &Letter) -> bool {
    letter.from == OVERSEER && apply_to(&letter.to)
}

/// Whether the agent's role is one that has standing orders.
fn apply_to(address: &str) -> bool {
    let role = Role::of(address);
    role == Role::Deacon || role.waits_for_mail()
}

/// Returns the part of a role prompt that lists the orders which `address` has been given, if there are any. Unread
/// messages are left out, since they are still to be delivered.
pub fn for_prompt(context: &Context, address: &str) -> Result<Option<String>> {
    // Any other agent's inbox is not read, since it may be very large and a hook waits for this.
    if !apply_to(address) {
        return Ok(None);
    }
    let mut orders = context.store.messages(address, Folder::Inbox, u32::MAX)?;
    orders.retain(|message| message.read && is_one(&message.letter));
    // If they do not all fit, the pinned ones and the newest stay.
    orders.sort_by_key(|message| (message.letter.pinned, message.id));
    let longest = (LONGEST_LIST / orders.len().max(2)).saturating_sub(HEADING).max(SHORTEST_CUT);
    let mut length = 0;
    let fits = |(_, line): &(i64, String)| {
        length += line.encode_utf16().count();
        length <= LONGEST_LIST
    };
    let mut listed =
        Vec::from_iter(orders.iter().rev().map(|it| (it.id, as_line(it, longest))).take_while(fits));
    listed.sort();
    let more = if listed.len() < orders.len() {
        "\n`gt mail search '' --from overseer` lists older ones."
    } else {
        ""
    };
    Ok((!listed.is_empty()).then(|| {
        format!(
            "It is now {}. The overseer sent you these messages before this point, the oldest first. Do not answer \
             them again, but keep to any instruction in them that still applies. A later one overrides an earlier one. \
             `gt mail read ID` shows the rest of one that ends in …, and `gt mail archive ID` drops one \
             that no longer matters.{}{more}",
            Local::now().format("%a %b %-d %H:%M"),
            String::from_iter(listed.into_iter().map(|(_, line)| line))
        )
    }))
}

fn as_line(Message { id, time, letter, .. }: &Message, longest: usize) -> String {
    let has_subject = letter.kind != NUDGE;
    let parts = [
        has_subject.then_some(letter.subject.as_str()),
        Some(letter.body.trim()).filter(|it| !it.is_empty()),
    ];
    let order = text::single_spaced(&text::one_line(&Vec::from_iter(parts.into_iter().flatten()).join(": ")));
    let time = time.with_timezone(&Local).format("%a %b %-d %H:%M");
    format!("\n- {}, {time}: {}", id_text(*id), text::shorten(&order, longest))
}
