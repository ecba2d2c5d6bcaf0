//! A nudge, which is a short message that is typed to an agent, and how it is stored until that is safe.

use anyhow::Result;

use super::definition::Definition;
use super::launched_as::AgentKind;
use crate::address::DEACON;
use crate::context::Context;
use crate::store::mail::{Letter, NUDGE};
use crate::{mail, text};

pub const LONGEST_TEXT: usize = 16 << 10;
pub const TOO_LONG: &str = "it is too long to type";

pub enum Delivery {
    Typed,
    Mailed {
        id: i64,
        because: String,
    },
    /// For an agent CLI: typed as soon as that is safe, unless it is read as mail first.
    Queued {
        id: i64,
        because: String,
    },
}

pub struct Nudge<'a> {
    pub from: &'a str,
    pub text: &'a str,
    /// Of the mail that it may become.
    pub priority: u8,
}

impl Delivery {
    pub fn because(self, because: String) -> Delivery {
        match self {
            Delivery::Queued { id, .. } => Delivery::Queued { id, because },
            Delivery::Typed | Delivery::Mailed { .. } => self,
        }
    }

    /// Whoever had the lock meanwhile may have typed it.
    pub fn unless_read(self, context: &Context) -> Result<Delivery> {
        let Delivery::Queued { id, .. } = self else { return Ok(self) };
        Ok(if context.store.message(id)?.is_some_and(|message| message.read) {
            Delivery::Typed
        } else {
            self
        })
    }
}

/// Stores a nudge as mail, unless the same one is waiting unread.
pub fn enqueue(context: &Context, address: &str, nudge: &Nudge, because: String) -> Result<Delivery> {
    let subject = format!("Nudge: {}", text::one_line(&text::shorten(nudge.text, 80)));
    let mut letter =
        Letter { priority: nudge.priority, ..Letter::new(nudge.from, address, &subject, nudge.text) };
    let is_cli = is_cli(context, address);
    let is_too_long = as_typed(nudge.from, nudge.text).len() > LONGEST_TEXT;
    if is_cli && !is_too_long {
        letter.kind = NUDGE.into();
    }
    let id = context
        .store
        .durably(|| context.store.unread_twin(&letter)?.map_or_else(|| mail::post(context, &letter), Ok))?;
    if address == DEACON {
        context.town.deacon_pipe().wake();
    }
    Ok(match (is_cli, is_too_long) {
        (true, false) => Delivery::Queued { id, because },
        (true, true) => Delivery::Mailed { id, because: TOO_LONG.into() },
        (false, _) => Delivery::Mailed { id, because },
    })
}

/// Nothing is typed to an agent whose record cannot be read, so its config will do for storing a message.
pub fn kind_of(context: &Context, address: &str) -> Option<AgentKind> {
    let configured = || Definition::find(&context.town, &context.config, address);
    Definition::of_run(context, address).unwrap_or_else(|_| configured()).map(|definition| definition.kind)
}

pub fn is_cli(context: &Context, address: &str) -> bool {
    kind_of(context, address) == Some(AgentKind::Cli)
}

pub fn tag(from: &str) -> String {
    format!("[from {}] ", text::one_line(from))
}

/// Every line is tagged, so none can start a command and each echo can be recognised.
pub fn as_typed(from: &str, message: &str) -> String {
    let message = text::printable(message).replace('\t', " ");
    message.lines().map(|line| tag(from) + line).collect::<Vec<_>>().join("\n")
}
