//! `gt mail`.

mod send;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::input::Json;
use super::output::{self, ExitStatus, say};
use super::table::{self, cell};
use super::town_arg::TownArg;
use crate::agent::delivery::typing::PendingPaste;
use crate::agent::model::caller::Caller;
use crate::agent::model::lookup;
use crate::agent::model::record::Record;
use crate::context::Context;
use crate::mail::{self, id_text, inject};
use crate::overview::chain::ago;
use crate::store::mail::{Folder, Message};
use crate::text;

#[derive(Subcommand)]
pub enum MailCommand {
    /// Send a message, and nudge its recipient
    Send(send::SendArgs),
    /// List messages, the most urgent first and then the newest
    Inbox {
        /// Whose inbox [default: your own]
        #[arg(conflicts_with = "identity")]
        owner: Option<String>,
        /// Only unread messages
        #[arg(short, long, conflicts_with = "all")]
        unread: bool,
        /// Archived messages too
        #[arg(short, long)]
        all: bool,
        #[command(flatten)]
        whose: Whose,
        #[command(flatten)]
        format: Json,
    },
    /// Print a message and mark it read
    #[command(alias = "show")]
    Read {
        /// Its id, or its number in the inbox
        message: String,
        #[command(flatten)]
        whose: Whose,
        #[command(flatten)]
        format: Json,
    },
    /// Exit 0 if there is unread mail, else 1
    Check {
        /// Print handoffs whole and once, and list other unread mail; always exits 0
        #[arg(long, conflicts_with = "json")]
        inject: bool,
        #[command(flatten)]
        whose: Whose,
        #[command(flatten)]
        format: Json,
    },
    /// Mark messages read
    #[command(alias = "mark-read")]
    Ack {
        #[arg(required_unless_present = "all")]
        messages: Vec<String>,
        /// Every unread message
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        whose: Whose,
    },
    /// Take messages out of the inbox; `inbox --all` still shows them
    Archive {
        #[arg(required_unless_present = "stale")]
        messages: Vec<String>,
        /// Those from before the agent's present run, unless pinned
        #[arg(long)]
        stale: bool,
        /// Only say how many
        #[arg(short = 'n', long)]
        dry_run: bool,
        #[command(flatten)]
        whose: Whose,
    },
    /// Answer a message
    Reply(send::ReplyArgs),
}

#[derive(Args)]
pub struct Whose {
    /// Use this mailbox, not your own
    #[arg(long, visible_alias = "address", value_name = "ADDRESS")]
    identity: Option<String>,
}

struct Mailbox {
    context: Context,
    caller: Caller,
    owner: String,
}

impl Mailbox {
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

    fn list(&self, folder: Folder) -> Result<Vec<Message>> {
        self.context.store.messages(&self.owner, folder, u32::MAX)
    }

    fn find(&self, given: &str) -> Result<Message> {
        mail::find(&self.context, &self.owner, given)
    }

    /// Applies `change` to the named messages and to `more`, all or none, and counts them.
    fn change_each(
        &self,
        named: &[String],
        more: Vec<Message>,
        change: impl Fn(i64) -> Result<()>,
    ) -> Result<String> {
        let named = named.iter().map(|given| self.find(given));
        let ids = named.chain(more.into_iter().map(Ok)).map(|message| Ok(message?.id));
        let ids: std::collections::BTreeSet<i64> = ids.collect::<Result<_>>()?;
        self.context.store.durably(|| ids.iter().try_for_each(|id| change(*id)))?;
        Ok(text::count(ids.len(), "message"))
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
            inbox(&Mailbox::open(town_arg, owner.or(whose.identity))?, folder, format.json)?;
        }
        MailCommand::Read { message, whose, format } => {
            read(&Mailbox::open(town_arg, whose.identity)?, &message, format.json)?
        }
        MailCommand::Check { inject: true, whose, .. } => {
            // A hook that fails would hold up the agent's turn.
            if let Err(error) =
                Mailbox::open(town_arg, whose.identity).and_then(|mailbox| inject_mail(&mailbox))
            {
                output::complain("error", &format!("{error:#}"));
            }
        }
        MailCommand::Check { inject: false, whose, format } => {
            return check(&Mailbox::open(town_arg, whose.identity)?, format.json);
        }
        MailCommand::Ack { messages, all, whose } => {
            let mailbox = Mailbox::open(town_arg, whose.identity)?;
            let mut unread = if all { mailbox.list(Folder::Unread)? } else { Vec::new() };
            unread.retain(|message| mailbox.caller.may_mark_read(message));
            say!(
                "Marked {} read.",
                mailbox.change_each(&messages, unread, |id| mailbox.context.store.mark_read(id))?
            );
        }
        MailCommand::Archive { messages, stale, dry_run, whose } => {
            let mailbox = Mailbox::open(town_arg, whose.identity)?;
            let stale = if stale { from_before_this_run(&mailbox)? } else { Vec::new() };
            let count = mailbox.change_each(&messages, stale, |id| {
                if dry_run { Ok(()) } else { mailbox.context.store.archive(id) }
            })?;
            say!("{} {count}.", if dry_run { "Would archive" } else { "Archived" });
        }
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
    let rows = messages.iter().enumerate().map(|(index, Message { id, time, read, letter })| {
        // Numbers count through the inbox, so they would mislead in any other list.
        let number = if folder == Folder::Inbox { (index + 1).to_string() } else { String::new() };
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
    Ok(())
}

fn read(mailbox: &Mailbox, given: &str, as_json: bool) -> Result<()> {
    let mut message = mailbox.find(given)?;
    message.read |= mailbox.caller.may_mark_read(&message);
    let Message { id, time, letter, .. } = &message;
    if as_json {
        output::json(&to_json(&message))?;
    } else {
        say!("{} from {} to {}, {}", id_text(*id), letter.from, letter.to, output::local_time(*time));
        say!("Subject: {}\n\n{}", text::one_line(&letter.subject), letter.body);
    }
    // A message that could not be shown stays unread.
    if output::is_closed() || !message.read { Ok(()) } else { mailbox.context.store.mark_read(*id) }
}

fn inject_mail(mailbox: &Mailbox) -> Result<()> {
    let own_run = mailbox.caller.run.as_ref().map(|run| run.as_str());
    // One that is being typed would come twice.
    let delivers_nudges = mailbox.context.store.get::<PendingPaste>(&mailbox.owner)?.is_none();
    let scope = inject::InjectOptions { lists_mail: true, delivers_nudges, room: None };
    inject::inject(&mailbox.context, &mailbox.owner, own_run, scope, &mut std::io::stdout().lock()).map(drop)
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

fn from_before_this_run(mailbox: &Mailbox) -> Result<Vec<Message>> {
    let record: Record = mailbox.context.store.get_or_default(&mailbox.owner)?;
    let started = record.run().map(|run| run.started.wall);
    ensure!(started.is_some(), "--stale means older than the present run, and {} has none", mailbox.owner);
    let mut messages = mailbox.list(Folder::Inbox)?;
    // An unread handoff is always older than the run that it is meant for.
    let is_kept =
        |message: &Message| message.letter.pinned || (!message.read && message.letter.sender_run.is_some());
    messages.retain(|message| Some(message.time) < started && !is_kept(message));
    Ok(messages)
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
