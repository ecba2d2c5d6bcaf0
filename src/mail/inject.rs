//! What `gt mail check --inject` puts into an agent's context.

use std::fmt::Write as _;
use std::io::Write;

use anyhow::Result;

use super::id_text;
use crate::context::Context;
use crate::store::mail::{Folder, HANDOFF, Message};
use crate::text;

/// Every line costs tokens on every turn.
const LISTED: u32 = 20;

/// Handoffs come whole and once. Other mail is listed by subject for as long as it is unread.
/// `own_run` is the caller's, which must not consume the handoff that it has just written.
pub fn inject(context: &Context, address: &str, own_run: Option<&str>, out: &mut impl Write) -> Result<()> {
    let store = &context.store;
    let unread_handoffs = || -> Result<Vec<Message>> {
        let mut found = store.messages(address, Folder::UnreadHandoffs, u32::MAX)?;
        found.retain(|message| is_for(message, own_run));
        found.sort_by_key(|message| message.id);
        Ok(found)
    };
    // A lock of its own, so that a reader who is slow does not hold up the database.
    let lock = if unread_handoffs()?.is_empty() {
        None
    } else {
        Some(context.town.lock(&format!("inject-{}", address.replace('/', "-")))?)
    };
    let handoffs = if lock.is_some() { unread_handoffs()? } else { Vec::new() };
    let mut others = store.messages(address, Folder::Unread, LISTED + 1)?;
    let is_cut_short = others.len() > LISTED as usize;
    others.truncate(LISTED as usize);
    others.retain(|message| message.letter.kind != HANDOFF);
    if handoffs.is_empty() && others.is_empty() {
        return Ok(());
    }

    out.write_all(render(&handoffs, &others, is_cut_short)?.as_bytes())?;
    out.flush()?;
    // Only now: a crash in between repeats a handoff rather than losing it.
    if !handoffs.is_empty() {
        store.durably(|| handoffs.iter().try_for_each(|message| store.mark_read(message.id)))?;
    }
    Ok(())
}

/// False for a handoff that `own_run` wrote for its successor.
pub fn is_for(message: &Message, own_run: Option<&str>) -> bool {
    own_run.is_none() || message.letter.sender_run.as_deref() != own_run
}

fn render(handoffs: &[Message], others: &[Message], is_cut_short: bool) -> Result<String> {
    let mut inner = String::new();
    for Message { id, letter, .. } in handoffs {
        writeln!(inner, "Your predecessor left you this ({}):", id_text(*id))?;
        writeln!(inner, "{}\n\n{}\n", text::one_line(&letter.subject), text::printable(&letter.body))?;
    }
    if !others.is_empty() {
        writeln!(inner, "You have unread mail. Read a message with `gt mail read ID`.")?;
    }
    for Message { id, letter, .. } in others {
        writeln!(
            inner,
            "- {} from {}: {}",
            id_text(*id),
            text::one_line(&letter.from),
            text::one_line(&letter.subject)
        )?;
    }
    if is_cut_short {
        writeln!(inner, "There is more; `gt mail inbox --unread` lists it all.")?;
    }
    // Mail must not be able to close the block and speak as the system.
    Ok(format!(
        "<system-reminder>\n{}</system-reminder>\n",
        inner.replace("</system-reminder", "<\\/system-reminder")
    ))
}
