//! `gt mail`, which sends and reads the messages that the town stores for the user and the agents.

mod search;
mod send;
mod tidy;

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use crate::agent::delivery::mailing::brake;
use crate::agent::delivery::typing::PendingPaste;
use crate::agent::model::caller::Caller;
use crate::agent::model::lookup;
use crate::cli::input::Json;
use crate::cli::output::{self, ExitStatus, say};
use crate::cli::table::{self, cell};
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::mail::{self, id_text, inject};
use crate::overview::chain::ago;
use crate::store::mail::{Folder, Message};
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

/// The `--identity` flag, which selects a mailbox.
#[derive(Args)]
pub struct MailboxArg {
    /// Use this address's mailbox instead of your own
    #[arg(long, visible_alias = "address", value_name = "ADDRESS")]
    identity: Option<String>,
}

/// The mailbox that a command acts on.
struct Mailbox {
    context: Context,
    caller: Caller,
    /// The address that the mailbox belongs to, which may not be the caller's.
    owner: String,
}

impl Mailbox {
    /// Opens the mailbox of the `given` address, or the caller's own.
    fn open(town_arg: &TownArg, given: Option<String>) -> Result<Mailbox> {
        let (context, caller) = town_arg.context_and_caller()?;
        let owner = match given {
            // A removed agent's mail can still be read.
            Some(given) => lookup::mailbox(&context, &given).or_else(|unknown| {
                if context.store.has_had_mail(&given)? { Ok(given) } else { Err(unknown) }
            })?,
            None => caller.address.clone(),
        };
        Ok(Mailbox { context, caller, owner })
    }

    /// Like `open`, for a command that only looks at or tidies the mailbox. The brake on mail loops is told, so that it
    /// does not take the command for work. A failure to tell it is ignored, because mail must stay readable.
    fn visit(town_arg: &TownArg, given: Option<String>) -> Result<Mailbox> {
        let mailbox = Mailbox::open(town_arg, given)?;
        let _ = brake::note_mailbox_command(&mailbox.context, &mailbox.caller.address);
        Ok(mailbox)
    }

    fn list(&self, folder: Folder) -> Result<Vec<Message>> {
        self.context.store.messages(&self.owner, folder, u32::MAX)
    }

    fn find(&self, given: &str) -> Result<Message> {
        mail::find(&self.context, &self.owner, given)
    }

    /// Applies `change` to the named messages and to `more` in one transaction. Returns how many messages that was.
    fn change_each(
        &self,
        named: &[String],
        more: Vec<Message>,
        change: impl Fn(i64) -> Result<()>,
    ) -> Result<usize> {
        let named = named.iter().map(|given| self.find(given));
        let ids = named.chain(more.into_iter().map(Ok)).map(|message| Ok(message?.id));
        let ids: std::collections::BTreeSet<i64> = ids.collect::<Result<_>>()?;
        self.context.store.durably(|| ids.iter().try_for_each(|id| change(*id)))?;
        Ok(ids.len())
    }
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
            let count = mailbox.change_each(&messages, unread, |id| mailbox.context.store.mark_read(id))?;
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

/// Prints a table of messages. A message's number is its position in the inbox, so no other list has numbers.
fn print_list(messages: &[Message], is_whole_inbox: bool) {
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

fn print_message(Message { id, time, letter, .. }: &Message) {
    say!("{} from {} to {}, {}", id_text(*id), letter.from, letter.to, output::local_time(*time));
    say!("Subject: {}\n\n{}", text::one_line(&letter.subject), letter.body);
}

fn read(mailbox: &Mailbox, given: &str, as_json: bool) -> Result<()> {
    let mut message = mailbox.find(given)?;
    message.read |= mailbox.caller.may_mark_read(&message);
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

fn to_json(Message { id, time, read, letter }: &Message) -> Value {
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
