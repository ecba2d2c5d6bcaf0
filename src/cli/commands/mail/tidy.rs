//! `gt mail archive`, `delete` and `clear`, which take messages out of an inbox.

use anyhow::{Context as _, Result, ensure};
use clap::Args;

use super::mailbox::{Mailbox, MailboxArg};
use crate::agent::model::record::Record;
use crate::cli::output::say;
use crate::cli::town_arg::TownArg;
use crate::deacon::standing_orders;
use crate::mail::id_text;
use crate::store::mail::{Folder, HANDOFF, Message};
use crate::text;

/// The arguments of `gt mail archive`.
#[derive(Args)]
pub struct ArchiveArgs {
    /// The messages' ids, or their numbers in the inbox
    #[arg(required_unless_present = "stale")]
    messages: Vec<String>,
    /// Archive the messages from before the agent's current run, except pinned ones and unread handoffs
    #[arg(long)]
    stale: bool,
    /// Show how many messages would be archived, without archiving them
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    whose: MailboxArg,
}

/// The arguments of `gt mail delete`.
#[derive(Args)]
pub struct DeleteArgs {
    /// The messages' ids, or their numbers in the inbox
    #[arg(required = true)]
    messages: Vec<String>,
    #[command(flatten)]
    whose: MailboxArg,
}

/// The arguments of `gt mail clear`.
#[derive(Args)]
pub struct ClearArgs {
    /// The address whose inbox to clear [default: your own]
    #[arg(conflicts_with = "identity")]
    owner: Option<String>,
    /// Ignored; accepted for compatibility with Gas Town, where it changes nothing either
    #[arg(long, hide = true)]
    all: bool,
    #[command(flatten)]
    whose: MailboxArg,
}

pub fn archive(args: ArchiveArgs, town_arg: &TownArg) -> Result<()> {
    let mailbox = Mailbox::visit(town_arg, args.whose.identity)?;
    let mut messages = mailbox.find_all(&args.messages)?;
    messages.iter().try_for_each(|message| check_is_not_pinned_order(&mailbox, message))?;
    if args.stale {
        messages.extend(stale_messages(&mailbox)?);
    }
    let count = mailbox
        .change_each(&messages, |id| if args.dry_run { Ok(()) } else { mailbox.context.store.archive(id) })?;
    let verb = if args.dry_run { "Would archive" } else { "Archived" };
    say!("{verb} {}.", text::count(count, "message"));
    Ok(())
}

pub fn delete(args: DeleteArgs, town_arg: &TownArg) -> Result<()> {
    let mailbox = Mailbox::visit(town_arg, args.whose.identity)?;
    let messages = mailbox.find_all(&args.messages)?;
    for message in &messages {
        check_is_not_pinned_order(&mailbox, message)?;
        ensure!(
            !is_unread_handoff(message),
            "{} has the notes for the next run of {}, so nothing was deleted; `gt mail archive` withdraws them",
            id_text(message.id),
            message.letter.to
        );
    }
    let count = mailbox.change_each(&messages, |id| mailbox.context.store.delete_mail(id))?;
    say!("Deleted {}.", text::count(count, "message"));
    Ok(())
}

pub fn clear(args: ClearArgs, town_arg: &TownArg) -> Result<()> {
    let mailbox = Mailbox::visit(town_arg, args.owner.or(args.whose.identity))?;
    let (kept, deleted): (Vec<_>, Vec<_>) =
        mailbox.list(Folder::Inbox)?.into_iter().partition(|message| must_be_named(&mailbox, message));
    let count = mailbox.change_each(&deleted, |id| mailbox.context.store.delete_mail(id))?;
    say!("Deleted {} for {}.", text::count(count, "message"), mailbox.owner);
    if !kept.is_empty() {
        let ids = Vec::from_iter(kept.iter().map(|message| id_text(message.id))).join(", ");
        say!("Kept {ids}: pinned messages, unread handoffs and standing orders stay until they are named.");
    }
    Ok(())
}

/// Fails if a model has chosen to remove a standing order that the overseer has pinned.
fn check_is_not_pinned_order(Mailbox { context, caller, .. }: &Mailbox, message: &Message) -> Result<()> {
    ensure!(
        !(message.letter.pinned
            && standing_orders::is_one(&message.letter)
            && caller.is_chosen_by_agent_cli(&context.town)),
        "the overseer has pinned {}, so it stays",
        id_text(message.id)
    );
    Ok(())
}

fn is_unread_handoff(message: &Message) -> bool {
    !message.read && message.letter.kind == HANDOFF
}

/// Whether a command that tidies the whole inbox leaves the message. Only a person clears out standing orders in bulk.
fn must_be_named(mailbox: &Mailbox, message: &Message) -> bool {
    message.letter.pinned
        || is_unread_handoff(message)
        || (standing_orders::is_one(&message.letter) && !mailbox.caller.is_person())
}

/// Returns the messages that `gt mail archive --stale` selects.
fn stale_messages(mailbox: &Mailbox) -> Result<Vec<Message>> {
    let record: Record = mailbox.context.store.get_or_default(&mailbox.owner)?;
    let started = record.run().map(|run| run.started.wall).with_context(|| {
        format!(
            "--stale selects mail from before the agent's current run, but {} has no current run",
            mailbox.owner
        )
    })?;
    let mut messages = mailbox.list(Folder::Inbox)?;
    messages.retain(|message| message.time < started && !must_be_named(mailbox, message));
    Ok(messages)
}
