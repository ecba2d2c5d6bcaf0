//! `gt mail search` and `gt mail thread`, which find messages without marking them read.

use anyhow::{Context as _, Result};
use clap::Args;
use regex_lite::RegexBuilder;

use super::display::{print_list, print_message, to_json};
use super::mailbox::{Mailbox, MailboxArg};
use crate::cli::input::Json;
use crate::cli::output::{self, say};
use crate::cli::town_arg::TownArg;
use crate::store::mail::{Folder, Message};

/// The arguments of `gt mail search`.
#[derive(Args)]
pub struct SearchArgs {
    /// A regular expression, in which case does not matter; an empty one matches every message
    query: String,
    /// Search only the messages whose sender's address contains this
    #[arg(long, value_name = "SENDER")]
    from: Option<String>,
    /// Search only the subjects
    #[arg(long)]
    subject: bool,
    /// Search only the bodies
    #[arg(long)]
    body: bool,
    /// Include archived messages
    #[arg(long)]
    archive: bool,
    #[command(flatten)]
    whose: MailboxArg,
    #[command(flatten)]
    format: Json,
}

/// The arguments of `gt mail thread`.
#[derive(Args)]
pub struct ThreadArgs {
    /// The id of any message in the thread, or its number in the inbox
    message: String,
    #[command(flatten)]
    whose: MailboxArg,
    #[command(flatten)]
    format: Json,
}

pub fn search(args: SearchArgs, town_arg: &TownArg) -> Result<()> {
    let mailbox = Mailbox::visit(town_arg, args.whose.identity)?;
    // The regular expressions ignore case only in ASCII, so the other letters are lowered on both sides.
    let lower = |text: &str| {
        let lowered = |letter: char| {
            if letter.is_ascii() { letter.to_string() } else { letter.to_lowercase().collect() }
        };
        String::from_iter(text.chars().map(lowered))
    };
    let query = RegexBuilder::new(&lower(&args.query)).case_insensitive(true).build().with_context(|| {
        format!("{:?} is not a regular expression; put \\ before a sign that stands for itself", args.query)
    })?;
    let matches = |text: &str| query.is_match(&text.to_lowercase());
    let sender = args.from.unwrap_or_default().trim_end_matches('/').to_lowercase();
    let mut found = mailbox.list(if args.archive { Folder::Everything } else { Folder::Inbox })?;
    found.retain(|Message { letter, .. }| {
        let in_subject = (args.subject || !args.body) && matches(&letter.subject);
        let in_body = (args.body || !args.subject) && matches(&letter.body);
        letter.from.to_lowercase().contains(&sender) && (in_subject || in_body)
    });
    if args.format.json {
        return output::json(&Vec::from_iter(found.iter().map(to_json)));
    }
    if found.is_empty() {
        say!("No mail for {} matches.", mailbox.owner);
    } else {
        print_list(&found, false);
    }
    Ok(())
}

pub fn thread(args: ThreadArgs, town_arg: &TownArg) -> Result<()> {
    let mailbox = Mailbox::visit(town_arg, args.whose.identity)?;
    let named = mailbox.find(&args.message)?;
    let thread = mailbox.context.store.thread(named.letter.thread.unwrap_or(named.id))?;
    if args.format.json {
        return output::json(&Vec::from_iter(thread.iter().map(to_json)));
    }
    for (index, message) in thread.iter().enumerate() {
        if index > 0 {
            say!("");
        }
        print_message(message);
    }
    Ok(())
}
