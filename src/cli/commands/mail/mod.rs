//! `gt mail`, which sends and reads the messages that the town stores for the user and the agents.

mod display;
mod mailbox;
mod search;
mod send;
mod tidy;

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;

use self::display::{print_list, print_message, to_json};
use self::mailbox::{Mailbox, MailboxArg};
use crate::agent::delivery::typing::PendingPaste;
use crate::cli::input::Json;
use crate::cli::output::{self, ExitStatus, say};
use crate::cli::town_arg::TownArg;
use crate::mail::inject;
use crate::store::mail::Folder;
use crate::text;

/// The subcommands of `gt mail`.
#[derive(Subcommand)]
pub enum MailCommand {
    /// Send a message, and nudge the recipient to read it
    Send(send::SendArgs),
    /// List messages, the most urgent first and then the newest
    Inbox {
        /// The address whose inbox to list [default: your own]
        #[arg(conflicts_with = "identity")]
        owner: Option<String>,
        /// List only unread messages
        #[arg(short, long, conflicts_with = "all")]
        unread: bool,
        /// Include archived messages
        #[arg(short, long)]
        all: bool,
        #[command(flatten)]
        whose: MailboxArg,
        #[command(flatten)]
        format: Json,
    },
    /// Print a message and mark it read
    #[command(alias = "show")]
    Read {
        /// The message's id, such as msg-12, or its number in the inbox
        message: String,
        #[command(flatten)]
        whose: MailboxArg,
        #[command(flatten)]
        format: Json,
    },
    /// Check for unread mail: exit 0 if there is any, and 1 if not
    ///
    /// With --json or --inject, it exits 0 in both cases.
    Check {
        /// Print text for an agent's context: each handoff and queued nudge in full and only once, and the subjects
        /// of other unread mail
        #[arg(long, conflicts_with = "json")]
        inject: bool,
        #[command(flatten)]
        whose: MailboxArg,
        #[command(flatten)]
        format: Json,
    },
    /// Mark messages as read
    #[command(alias = "mark-read")]
    Ack {
        /// The messages' ids, or their numbers in the inbox
        #[arg(required_unless_present = "all")]
        messages: Vec<String>,
        /// Mark every unread message as read
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        whose: MailboxArg,
    },
    /// Move messages out of the inbox
    ///
    /// `gt mail inbox --all` still shows them.
    Archive(tidy::ArchiveArgs),
    /// Delete messages, so that no list or search shows them
    Delete(tidy::DeleteArgs),
    /// Delete every message in an inbox
    ///
    /// Pinned messages and unread handoffs are kept.
    Clear(tidy::ClearArgs),
    /// Print a message with all the replies around it, the oldest first
    Thread(search::ThreadArgs),
    /// List the messages in an inbox that match a pattern
    Search(search::SearchArgs),
    /// Reply to the sender of a message
    Reply(send::ReplyArgs),
}

pub fn run(command: MailCommand, town_arg: &TownArg) -> Result<ExitStatus> {
    match command {
        MailCommand::Send(args) => send::send(args, town_arg)?,
        MailCommand::Reply(args) => send::reply(args, town_arg)?,
        MailCommand::Inbox { owner, unread, all, whose, format } => {
            let folder = match (unread, all) {
                (true, _) => Folder::Unread,
                (false, true) => Folder::Everything,
                (false, false) => Folder::Inbox,
            };
            inbox(&Mailbox::visit(town_arg, owner.or(whose.identity))?, folder, format.json)?;
        }
        MailCommand::Read { message, whose, format } => {
            read(&Mailbox::visit(town_arg, whose.identity)?, &message, format.json)?
        }
        MailCommand::Check { inject: true, whose, .. } => {
            // Print the error but exit 0, because a hook that fails would block the agent's turn.
            if let Err(error) =
                Mailbox::open(town_arg, whose.identity).and_then(|mailbox| inject_mail(&mailbox))
            {
                output::print_to_stderr("error", &format!("{error:#}"));
            }
        }
        MailCommand::Check { inject: false, whose, format } => {
            return check(&Mailbox::visit(town_arg, whose.identity)?, format.json);
        }
        MailCommand::Ack { messages, all, whose } => {
            let mailbox = Mailbox::visit(town_arg, whose.identity)?;
            let mut unread = if all { mailbox.list(Folder::Unread)? } else { Vec::new() };
            unread.retain(|message| mailbox.caller.may_mark_read(message));
            unread.extend(mailbox.find_all(&messages)?);
            let count = mailbox.change_each(&unread, |id| mailbox.context.store.mark_read(id))?;
            say!("Marked {} read.", text::count(count, "message"));
        }
        MailCommand::Archive(args) => tidy::archive(args, town_arg)?,
        MailCommand::Delete(args) => tidy::delete(args, town_arg)?,
        MailCommand::Clear(args) => tidy::clear(args, town_arg)?,
        MailCommand::Thread(args) => search::thread(args, town_arg)?,
        MailCommand::Search(args) => search::search(args, town_arg)?,
    }
    Ok(0)
}

fn inbox(mailbox: &Mailbox, folder: Folder, as_json: bool) -> Result<()> {
    let messages = mailbox.list(folder)?;
    if as_json {
        return output::json(&messages.iter().map(to_json).collect::<Vec<_>>());
    }
    if messages.is_empty() {
        say!("No {}mail for {}.", if folder == Folder::Unread { "unread " } else { "" }, mailbox.owner);
        return Ok(());
    }
    print_list(&messages, folder == Folder::Inbox);
    Ok(())
}

fn read(mailbox: &Mailbox, given: &str, as_json: bool) -> Result<()> {
    let mut message = mailbox.find(given)?;
    message.read |=
        mailbox.caller.may_mark_read(&message) && mailbox.check_may_change(&message.letter.to).is_ok();
    if as_json {
        output::json(&to_json(&message))?;
    } else {
        print_message(&message);
    }
    // A message that could not be shown stays unread.
    if output::is_closed() || !message.read { Ok(()) } else { mailbox.context.store.mark_read(message.id) }
}

/// Prints the mail as text for an agent's context, for `gt mail check --inject`.
fn inject_mail(mailbox: &Mailbox) -> Result<()> {
    mailbox.check_may_change(&mailbox.owner)?;
    let own_run = mailbox.caller.run.as_ref().map(|run| run.as_str());
    // Leave out the nudges while one is being typed, or the agent would receive it twice.
    let delivers_nudges = mailbox.context.store.get::<PendingPaste>(&mailbox.owner)?.is_none();
    let options = inject::InjectOptions { lists_mail: true, delivers_nudges, max_length: None };
    inject::inject(&mailbox.context, &mailbox.owner, own_run, options, &mut std::io::stdout().lock())
        .map(drop)
}

fn check(mailbox: &Mailbox, as_json: bool) -> Result<ExitStatus> {
    let unread = mailbox.context.store.unread_count(&mailbox.owner)?;
    if as_json {
        output::json(&json!({ "address": mailbox.owner, "unread": unread, "has_new": unread > 0 }))?;
        return Ok(0);
    }
    say!("{} has {}.", mailbox.owner, text::count(unread as usize, "unread message"));
    Ok(ExitStatus::from(unread == 0))
}
