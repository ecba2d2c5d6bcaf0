//! Mail between agents and the overseer.

pub mod inject;
pub mod reminders;

use anyhow::{Context as _, Result, ensure};

use crate::context::Context;
use crate::store::mail::{Folder, Letter, Message};

pub const BODY_LIMIT: usize = 1 << 20;
const SUBJECT_LIMIT: usize = 1000;
const ID_PREFIX: &str = "msg-";

/// On the disk when it returns.
pub fn post(context: &Context, letter: &Letter) -> Result<i64> {
    context.store.durably(|| context.store.insert_mail(letter))
}

/// For text from outside; what gt adds to it may go over.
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

pub fn id_text(id: i64) -> String {
    format!("{ID_PREFIX}{id}")
}

/// By its id, or by its place in `owner`'s inbox, counted from 1.
pub fn find(context: &Context, owner: &str, given: &str) -> Result<Message> {
    let found = match (given.strip_prefix(ID_PREFIX).map(str::parse), given.parse::<u32>()) {
        (Some(Ok(id)), _) => context.store.message(id)?,
        (_, Ok(place @ 1..)) => {
            context.store.messages(owner, Folder::Inbox, place)?.into_iter().nth(place as usize - 1)
        }
        _ => None,
    };
    found.with_context(|| format!("there is no message {given:?}; `gt mail inbox` lists them"))
}
