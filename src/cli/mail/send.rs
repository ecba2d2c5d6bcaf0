//! `gt mail send` and `gt mail reply`.

use anyhow::{Context as _, Result};
use clap::Args;
use serde_json::json;

use super::{Mailbox, Whose};
use crate::agent::delivery::mailing;
use crate::agent::model::lookup;
use crate::cli::input::{Body, Json};
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::store::mail::{HIGH, Letter, Message, URGENT};
use crate::{mail, text};

/// By number. 4, for a backlog, is shown as low too.
pub const PRIORITIES: [&str; 4] = ["urgent", "high", "normal", "low"];

#[derive(Args)]
pub struct SendArgs {
    /// overseer (the human), deacon, NAME or RIG/NAME
    #[arg(required_unless_present_any = ["to", "to_self"], conflicts_with_all = ["to", "to_self"])]
    address: Option<String>,
    /// The same as ADDRESS
    #[arg(long, conflicts_with = "to_self")]
    to: Option<String>,
    /// Send it to yourself
    #[arg(long = "self")]
    to_self: bool,
    /// One line on what it is about
    #[arg(short, long, allow_hyphen_values = true)]
    subject: String,
    #[command(flatten)]
    body: Body,
    /// 0 or urgent, 1 or high, 2 or normal, 3 or low, 4 for the backlog
    #[arg(long, default_value = "2", value_parser = priority)]
    priority: u8,
    /// The same as --priority 0
    #[arg(long)]
    urgent: bool,
    /// What kind of message it is
    #[arg(long = "type", value_name = "TYPE", default_value = "notification", value_parser = ["notification", "task", "scavenge", "reply"])]
    kind: String,
    /// The message that this answers
    #[arg(long, value_name = "ID")]
    reply_to: Option<String>,
    /// Raise its priority to high
    #[arg(short, long, conflicts_with = "no_notify")]
    notify: bool,
    /// Do not nudge the recipient
    #[arg(long)]
    no_notify: bool,
    /// Keep it through `archive --stale`
    #[arg(long)]
    pinned: bool,
    /// Send it under this address
    #[arg(long, value_name = "ADDRESS")]
    from: Option<String>,
    /// Send a copy here too; can be repeated
    #[arg(long, value_name = "ADDRESS")]
    cc: Vec<String>,
    /// Gas Town's storage flags; all mail is kept alike
    #[arg(long, alias = "permanent", hide = true, num_args = 0..=1, require_equals = true, action = clap::ArgAction::Append)]
    wisp: Vec<bool>,
    #[command(flatten)]
    format: Json,
}

#[derive(Args)]
pub struct ReplyArgs {
    /// Its id, or its number in the inbox
    original: String,
    /// The text
    #[arg(allow_hyphen_values = true)]
    text: Option<String>,
    /// [default: Re: and the original's]
    #[arg(short, long, allow_hyphen_values = true)]
    subject: Option<String>,
    #[command(flatten)]
    body: Body,
    #[command(flatten)]
    whose: Whose,
    #[command(flatten)]
    format: Json,
}

fn priority(given: &str) -> Result<u8, &'static str> {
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
    post(&mailbox, &letter, !args.no_notify, args.format.json)
}

pub fn reply(args: ReplyArgs, town_arg: &TownArg) -> Result<()> {
    let mailbox = Mailbox::open(town_arg, args.whose.identity)?;
    let original = mailbox.find(&args.original)?;
    let Letter { from, subject, .. } = &original.letter;
    let to = lookup::mailbox(&mailbox.context, from)
        .with_context(|| format!("{from} has no mailbox to reply to"))?;
    let subject = args
        .subject
        .unwrap_or_else(|| format!("Re: {}", text::shorten(subject.trim_start_matches("Re: "), 900)));
    let letter =
        in_reply_to(&original, Letter::new(&mailbox.owner, &to, &subject, &args.body.read(args.text)?));
    post(&mailbox, &letter, true, args.format.json)
}

fn in_reply_to(original: &Message, letter: Letter) -> Letter {
    let thread = original.letter.thread.or(Some(original.id));
    Letter { kind: "reply".into(), reply_to: Some(original.id), thread, ..letter }
}

fn post(mailbox: &Mailbox, letter: &Letter, announce: bool, as_json: bool) -> Result<()> {
    let id = mail::id_text(mailing::send(&mailbox.context, &mailbox.caller, letter, announce)?);
    if as_json {
        return output::json(&json!({ "id": id, "to": letter.to }));
    }
    say!("Sent {id} to {}.", letter.to);
    Ok(())
}
