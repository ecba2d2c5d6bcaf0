//! The mailbox that a `gt mail` command acts on.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use clap::Args;

use crate::agent::delivery::mailing::brake;
use crate::agent::model::caller::Caller;
use crate::agent::model::lookup;
use crate::cli::town_arg::TownArg;
use crate::context::Context;
use crate::mail;
use crate::store::mail::{Folder, Message};

/// The `--identity` flag, which selects a mailbox.
#[derive(Args)]
pub struct MailboxArg {
    /// Use this address's mailbox instead of your own
    #[arg(long, visible_alias = "address", value_name = "ADDRESS")]
    pub identity: Option<String>,
}

/// An open mailbox, and who has opened it.
pub struct Mailbox {
    pub context: Context,
    pub caller: Caller,
    /// The address that the mailbox belongs to, which may not be the caller's.
    pub owner: String,
}

impl Mailbox {
    /// Opens the mailbox of the `given` address, or the caller's own.
    pub fn open(town_arg: &TownArg, given: Option<String>) -> Result<Mailbox> {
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
    pub fn visit(town_arg: &TownArg, given: Option<String>) -> Result<Mailbox> {
        let mailbox = Mailbox::open(town_arg, given)?;
        let _ = brake::note_mailbox_command(&mailbox.context, &mailbox.caller.address);
        Ok(mailbox)
    }

    pub fn list(&self, folder: Folder) -> Result<Vec<Message>> {
        self.context.store.messages(&self.owner, folder, u32::MAX)
    }

    pub fn find(&self, given: &str) -> Result<Message> {
        mail::find(&self.context, &self.owner, given)
    }

    /// Fails unless the caller may mark or remove the mail of `owner`.
    pub fn check_may_change(&self, owner: &str) -> Result<()> {
        ensure!(
            self.caller.may_tidy_for(&self.context.town, owner),
            "an agent CLI may change only its own mail, and not that of {owner}"
        );
        Ok(())
    }

    pub fn find_all(&self, named: &[String]) -> Result<Vec<Message>> {
        named.iter().map(|given| self.find(given)).collect()
    }

    /// Applies `change` to each of `messages` once, in one transaction. Returns how many messages that was.
    pub fn change_each(&self, messages: &[Message], change: impl Fn(i64) -> Result<()>) -> Result<usize> {
        messages.iter().try_for_each(|message| self.check_may_change(&message.letter.to))?;
        let ids = BTreeSet::from_iter(messages.iter().map(|message| message.id));
        self.context.store.durably(|| ids.iter().try_for_each(|id| change(*id)))?;
        Ok(ids.len())
    }
}
