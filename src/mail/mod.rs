//! Mail between agents and the overseer, who is the person that runs the town.

pub mod inject;
pub mod loops;
pub mod reminders;

use anyhow::{Context as _, Result, ensure};

use crate::context::Context;
use crate::store::mail::{Folder, Letter, Message};

/// The largest body that is accepted, in bytes.
pub const BODY_LIMIT: usize = 1 << 20;
const SUBJECT_LIMIT: usize = 1000;
const ID_PREFIX: &str = "msg-";

/// Stores a message and returns its id. The message is on disk when this returns.
pub fn post(context: &Context, letter: &Letter) -> Result<i64> {
    context.store.durably(|| context.store.insert_mail(letter))
}

/// Checks the size of a subject and a body that come from outside. What `gt` adds to them later may exceed the limits.
pub fn check_size(subject: &str, body: &str) -> Result<()> {
    check_body_size(body.len())?;
    ensure!(
        subject.chars().count() <= SUBJECT_LIMIT,
        "the subject is longer than {SUBJECT_LIMIT} characters and nothing was sent; put the text in the body"
    );
    Ok(())
}

pub fn check_body_size(bytes: usize) -> Result<()> {
    ensure!(
        bytes <= BODY_LIMIT,
        "the message is too large: the limit is 1 MiB ({BODY_LIMIT} bytes) and nothing was sent; \
         put it in a file and send the path"
    );
    Ok(())
}

/// A message's id as it is shown, like `msg-12`.
pub fn id_text(id: i64) -> String {
    format!("{ID_PREFIX}{id}")
}

/// Finds a message by its id, or by its position in `owner`'s inbox, counted from 1.
pub fn find(context: &Context, owner: &str, given: &str) -> Result<Message> {
    let found = match (given.strip_prefix(ID_PREFIX).map(str::parse), given.parse::<u32>()) {
        (Some(Ok(id)), _) => context.store.undeleted_message(id)?,
        (_, Ok(position @ 1..)) => {
            context.store.messages(owner, Folder::Inbox, position)?.into_iter().nth(position as usize - 1)
        }
        _ => None,
    };
    found.with_context(|| format!("there is no message {given:?}; `gt mail inbox` lists them"))
}
