//! Nudges, which are short messages typed into an agent's terminal, and how they are stored until typing is safe.

use anyhow::Result;

use super::definition::Definition;
use super::launched_as::AgentKind;
use crate::address::DEACON;
use crate::context::Context;
use crate::store::mail::{Folder, Letter, NUDGE};
use crate::{mail, text};

/// The most bytes that are typed as one message. A longer nudge is sent as mail.
pub const LONGEST_TEXT: usize = 16 << 10;
/// The reason given for mailing a nudge that exceeds `LONGEST_TEXT`.
pub const TOO_LONG: &str = "it is too long to type";

/// What happened to a nudge.
pub enum Delivery {
    /// The nudge was typed into the agent's terminal.
    Typed,
    /// The nudge was stored as ordinary mail, and will not be typed.
    Mailed {
        /// The id of the stored message.
        id: i64,
        /// Why the nudge was not typed.
        because: String,
    },
    /// The nudge is waiting for an agent CLI. It is typed as soon as that is safe, unless it is read as mail first.
    Queued {
        /// The id of the stored message.
        id: i64,
        /// Why the nudge has not been typed yet.
        because: String,
    },
}

/// A short message to type into an agent's terminal.
pub struct Nudge<'a> {
    pub from: &'a str,
    pub text: &'a str,
    /// The priority that the nudge has if it is stored as mail.
    pub priority: u8,
}

impl Delivery {
    /// Returns the id of the stored message, unless the nudge was typed.
    pub fn id(&self) -> Option<i64> {
        match self {
            Delivery::Typed => None,
            Delivery::Queued { id, .. } | Delivery::Mailed { id, .. } => Some(*id),
        }
    }

    /// Replaces the reason why a queued nudge is waiting. Any other delivery is returned unchanged.
    pub fn because(self, because: String) -> Delivery {
        match self {
            Delivery::Queued { id, .. } => Delivery::Queued { id, because },
            Delivery::Typed | Delivery::Mailed { .. } => self,
        }
    }

    /// Turns `Queued` into `Typed` if the message has been marked read. Another process may have taken the agent's lock
    /// in the meantime and typed it.
    pub fn typed_if_read(self, context: &Context) -> Result<Delivery> {
        let Delivery::Queued { id, .. } = self else { return Ok(self) };
        Ok(if context.store.message(id)?.is_some_and(|message| message.read) {
            Delivery::Typed
        } else {
            self
        })
    }
}

/// Stores a nudge as mail, unless an identical one is still unread.
pub fn enqueue(context: &Context, address: &str, nudge: &Nudge, because: String) -> Result<Delivery> {
    let subject = format!("Nudge: {}", text::one_line(&text::shorten(nudge.text, 80)));
    let mut letter =
        Letter { priority: nudge.priority, ..Letter::new(nudge.from, address, &subject, nudge.text) };
    let is_cli = is_cli(context, address);
    let is_too_long = as_typed(nudge.from, nudge.text).len() > LONGEST_TEXT;
    if is_cli && !is_too_long {
        letter.kind = NUDGE.into();
    }
    let id = context.store.durably(|| {
        context.store.unread_duplicate(&letter)?.map_or_else(|| mail::post(context, &letter), Ok)
    })?;
    if address == DEACON {
        context.town.deacon_pipe().wake();
    }
    Ok(match (is_cli, is_too_long) {
        (true, false) => Delivery::Queued { id, because },
        (true, true) => Delivery::Mailed { id, because: TOO_LONG.into() },
        (false, _) => Delivery::Mailed { id, because },
    })
}

/// Archives the nudges that wait for `address`, so that none is typed into a later agent of that name. Returns their ids.
pub fn withdraw_all(context: &Context, address: &str) -> Result<Vec<i64>> {
    let waiting = context.store.messages(address, Folder::UnreadNudges, u32::MAX)?;
    waiting.into_iter().map(|nudge| context.store.archive(nudge.id).map(|_| nudge.id)).collect()
}

/// Returns the kind of the agent at `address`, as it was launched.
///
/// If the agent's record cannot be read, this falls back on the config. That is good enough for storing a message,
/// because nothing is typed to such an agent.
pub fn kind_of(context: &Context, address: &str) -> Option<AgentKind> {
    let configured = || Definition::find(&context.town, &context.config, address);
    Definition::of_run(context, address).unwrap_or_else(|_| configured()).map(|definition| definition.kind)
}

pub fn is_cli(context: &Context, address: &str) -> bool {
    kind_of(context, address) == Some(AgentKind::Cli)
}

/// Returns the `[from SENDER] ` prefix that marks typed text.
pub fn tag(from: &str) -> String {
    format!("[from {}] ", text::one_line(from))
}

/// Returns `message` in the form in which it is typed. Every line gets the sender's tag, so that no line can start a
/// command and the echo of each can be recognised.
pub fn as_typed(from: &str, message: &str) -> String {
    let message = text::printable(message).replace('\t', " ");
    message.lines().map(|line| tag(from) + line).collect::<Vec<_>>().join("\n")
}
