//! `gt mail send` and `gt mail reply`, which store a message and nudge its recipient.

use anyhow::{Context as _, Result};
use clap::Args;
use serde_json::json;

use super::mailbox::{Mailbox, MailboxArg};
use crate::agent::delivery::mailing;
use crate::agent::model::lookup;
use crate::cli::input::{Body, Json};
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::store::mail::{HIGH, Letter, Message, URGENT};
use crate::{mail, text};

/// The name of each priority, indexed by its number. Priority 4, the backlog, is also shown as `low`.
pub const PRIORITIES: [&str; 4] = ["urgent", "high", "normal", "low"];

/// The arguments of `gt mail send`.
#[derive(Args)]
pub struct SendArgs {
    /// The recipient: an agent (NAME, RIG/NAME or deacon), or `overseer`, the person who runs the town
    #[arg(required_unless_present_any = ["to", "to_self"], conflicts_with_all = ["to", "to_self"])]
    address: Option<String>,
    /// The recipient, as an alternative to ADDRESS
    #[arg(long, conflicts_with = "to_self")]
    to: Option<String>,
    /// Send the message to yourself
    #[arg(long = "self")]
    to_self: bool,
    /// The subject line
    #[arg(short, long, allow_hyphen_values = true)]
    subject: String,
    #[command(flatten)]
    body: Body,
    /// The priority: 0 or urgent, 1 or high, 2 or normal, 3 or low, or 4 for the backlog
    #[arg(long, default_value = "2", value_parser = parse_priority)]
    priority: u8,
    /// The same as --priority 0
    #[arg(long)]
    urgent: bool,
    /// The kind of message
    #[arg(long = "type", value_name = "TYPE", default_value = "notification")]
    #[arg(value_parser = ["notification", "task", "scavenge", "reply"])]
    kind: String,
    /// The id of the message that this one answers
    #[arg(long, value_name = "ID")]
    reply_to: Option<String>,
    /// Raise the priority to high
    #[arg(short, long, conflicts_with = "no_notify")]
    notify: bool,
    /// Do not nudge the recipient
    #[arg(long)]
    no_notify: bool,
    /// Keep the message in the inbox when `gt mail archive --stale` runs
    #[arg(long)]
    pinned: bool,
    /// Send the message from this address instead of your own
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
    /// Send a copy to this address; may be repeated
    #[arg(long, value_name = "ADDRESS")]
    cc: Vec<String>,
    /// Accepted for compatibility with Gas Town, but ignored because gt stores all mail in the same way
    #[arg(long, alias = "permanent", hide = true, num_args = 0..=1, require_equals = true)]
    #[arg(action = clap::ArgAction::Append)]
    wisp: Vec<bool>,
    #[command(flatten)]
    format: Json,
}

/// The arguments of `gt mail reply`.
#[derive(Args)]
pub struct ReplyArgs {
    /// The message to answer: its id, such as msg-12, or its number in the inbox
    original: String,
    /// The text of the reply
    #[arg(allow_hyphen_values = true)]
    text: Option<String>,
    /// The subject line [default: "Re: " and the original subject]
    #[arg(short, long, allow_hyphen_values = true)]
    subject: Option<String>,
    #[command(flatten)]
    body: Body,
    #[command(flatten)]
    whose: MailboxArg,
    #[command(flatten)]
    format: Json,
}

fn parse_priority(given: &str) -> Result<u8, &'static str> {
    let by_name = PRIORITIES.iter().position(|name| *name == given).map(|number| number as u8);
    by_name
        .or(given.parse().ok().filter(|number| *number <= 4))
        .ok_or("give 0 to 4, or urgent, high, normal or low")
}

pub fn send(args: SendArgs, town_arg: &TownArg) -> Result<()> {
    let mailbox = Mailbox::open(town_arg, args.from)?;
    let resolve = |given: &String| lookup::mailbox(&mailbox.context, given);
    let to = resolve(args.address.as_ref().or(args.to.as_ref()).unwrap_or(&mailbox.owner))?;
    let mut cc = args.cc.iter().map(resolve).collect::<Result<Vec<_>>>()?;
    cc.sort();
    cc.dedup();
    cc.retain(|copied| *copied != to);
    let priority = match (args.urgent, args.notify) {
        (true, _) => URGENT,
        (false, true) => args.priority.min(HIGH),
        (false, false) => args.priority,
    };
    let plain = Letter::new(&mailbox.owner, &to, &args.subject, &args.body.read(None)?);
    let mut letter = Letter { priority, kind: args.kind, pinned: args.pinned, cc, ..plain };
    if let Some(original) = &args.reply_to {
        letter = in_reply_to(&mailbox.find(original)?, letter);
    }
    send_and_print(&mailbox, &letter, !args.no_notify, args.format.json)
}

pub fn reply(args: ReplyArgs, town_arg: &TownArg) -> Result<()> {
    let mailbox = Mailbox::open(town_arg, args.whose.identity)?;
    let original = mailbox.find(&args.original)?;
    let Letter { from, subject, .. } = &original.letter;
    let to = lookup::mailbox(&mailbox.context, from)
        .ok()
        .with_context(|| format!("{from} has no mailbox to reply to"))?;
    let subject = args
        .subject
        .unwrap_or_else(|| format!("Re: {}", text::shorten(subject.trim_start_matches("Re: "), 900)));
    let letter =
        in_reply_to(&original, Letter::new(&mailbox.owner, &to, &subject, &args.body.read(args.text)?));
    send_and_print(&mailbox, &letter, true, args.format.json)
}

fn in_reply_to(original: &Message, letter: Letter) -> Letter {
    let thread = original.letter.thread.or(Some(original.id));
    Letter { kind: "reply".into(), reply_to: Some(original.id), thread, ..letter }
}

/// Sends the message and prints its id. With `nudges_recipient`, the recipient is also nudged.
fn send_and_print(mailbox: &Mailbox, letter: &Letter, nudges_recipient: bool, as_json: bool) -> Result<()> {
    let sent = mailing::send(&mailbox.context, &mailbox.caller, letter, nudges_recipient)?;
    let (id, warning) = (mail::id_text(sent.id), sent.passage.warning());
    if as_json {
        let mut json = json!({ "id": id, "to": letter.to });
        if let Some(warning) = warning {
            json["held"] = warning.into();
        }
        return output::json(&json);
    }
    say!("Sent {id} to {}.", letter.to);
    if let Some(warning) = warning {
        say!("{warning}");
    }
    Ok(())
}
