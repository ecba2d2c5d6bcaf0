//! The text that `gt mail check --inject` puts into an agent's context.

use std::fmt::Write as _;
use std::io::Write;

use anyhow::Result;

use super::id_text;
use crate::address::OVERSEER;
use crate::context::Context;
use crate::store::mail::{Folder, Message};
use crate::text;
use crate::town::pause::PauseScope;

/// The most unread messages that are listed. Every line costs tokens on every turn.
const LISTED: u32 = 20;

/// What to inject besides handoffs, and how much.
pub struct InjectOptions {
    /// Whether to list the subjects of ordinary unread mail.
    pub lists_mail: bool,
    /// Whether to deliver the nudges that are waiting to be typed, in full and once. Otherwise they are left out, so
    /// that they do not arrive twice.
    pub delivers_nudges: bool,
    /// The most characters that may be written. If the text is longer, nothing is written until the next time.
    pub max_length: Option<usize>,
}

/// The ids of the messages that were delivered in full and marked as read.
#[derive(Default)]
pub struct Injected {
    pub handoffs: Vec<i64>,
    pub nudges: Vec<i64>,
}

/// Writes the unread mail of `address` to `out`. A handoff is written in full and once. Other mail is listed by subject
/// for as long as it is unread. `own_run` is the caller's run, which must not consume a handoff that it has just
/// written.
pub fn inject(
    context: &Context,
    address: &str,
    own_run: Option<&str>,
    scope: InjectOptions,
    out: &mut impl Write,
) -> Result<Injected> {
    let store = &context.store;
    let unread_handoffs = || -> Result<Vec<Message>> {
        let mut found = store.messages(address, Folder::UnreadHandoffs, u32::MAX)?;
        found.retain(|message| may_receive(message, own_run));
        found.sort_by_key(|message| message.id);
        Ok(found)
    };
    // Use a separate lock and not a transaction, so that a slow reader of `out` does not block the database.
    let lock = if unread_handoffs()?.is_empty() {
        None
    } else {
        Some(context.town.lock(&format!("inject-{}", address.replace('/', "-")))?)
    };
    let handoffs = if lock.is_some() { unread_handoffs()? } else { Vec::new() };
    let list = |folder, is_wanted, limit| {
        if is_wanted { store.messages(address, folder, limit) } else { Ok(Vec::new()) }
    };
    let mut nudges = list(Folder::UnreadNudges, scope.delivers_nudges, u32::MAX)?;
    nudges.sort_by_key(|message| message.id);
    let mut others = list(Folder::UnreadLetters, scope.lists_mail, LISTED + 1)?;
    let is_cut_short = others.len() > LISTED as usize;
    others.truncate(LISTED as usize);
    let text = render(&handoffs, &nudges, &others, is_cut_short)?;
    let fits = scope.max_length.is_none_or(|room| text.encode_utf16().count() <= room);
    if !fits || (handoffs.is_empty() && nudges.is_empty() && others.is_empty()) {
        return Ok(Injected::default());
    }

    out.write_all(text.as_bytes())?;
    out.flush()?;
    // Mark the mail as read only after writing it, so that a crash in between repeats a handoff and does not lose it.
    if !handoffs.is_empty() || !nudges.is_empty() {
        store
            .durably(|| handoffs.iter().chain(&nudges).try_for_each(|message| store.mark_read(message.id)))?;
    }
    let ids = |messages: Vec<Message>| messages.iter().map(|message| message.id).collect();
    Ok(Injected { handoffs: ids(handoffs), nudges: ids(nudges) })
}

/// Returns the text that tells a working agent of its unread urgent mail after the message `after`, with the id of the
/// newest such message. During a pause, only the overseer's mail counts.
pub fn urgent_mail(context: &Context, address: &str, after: i64) -> Result<Option<(i64, String)>> {
    let mut urgent = context.store.messages(address, Folder::UnreadUrgent, LISTED)?;
    urgent.retain(|Message { id, letter, .. }| {
        let may_disturb = letter.from == OVERSEER || !context.town.is_paused(PauseScope::Town);
        *id > after && letter.from != address && may_disturb
    });
    let lines = String::from_iter(urgent.iter().map(list_entry));
    let text = format!(
        "You have new mail, and it is urgent. Read it before you go on, with `gt mail read ID`.\n{lines}"
    );
    Ok(urgent.first().map(|newest| (newest.id, text)))
}

/// The line with which a message is listed. Its subject cannot close a tag that the CLI puts around the list.
fn list_entry(Message { id, letter, .. }: &Message) -> String {
    let subject = text::one_line(&letter.subject).replace("</", "<\\/");
    format!("- {} from {}: {subject}\n", id_text(*id), text::one_line(&letter.from))
}

/// Whether the run `own_run` may receive `message`. A run must not receive the handoff that it wrote for its successor.
pub fn may_receive(message: &Message, own_run: Option<&str>) -> bool {
    own_run.is_none() || message.letter.sender_run.as_deref() != own_run
}

fn render(
    handoffs: &[Message],
    nudges: &[Message],
    others: &[Message],
    is_cut_short: bool,
) -> Result<String> {
    let mut inner = String::new();
    for Message { id, letter, .. } in handoffs {
        writeln!(inner, "Your predecessor left you this ({}):", id_text(*id))?;
        writeln!(inner, "{}\n\n{}\n", text::one_line(&letter.subject), text::printable(&letter.body))?;
    }
    for Message { letter, .. } in nudges {
        // The later lines are indented, so that none can pass for a message from somebody else.
        let body = text::printable(&letter.body).replace('\n', "\n    ");
        writeln!(inner, "[from {}] {body}\n", text::one_line(&letter.from))?;
    }
    if !others.is_empty() {
        writeln!(inner, "You have unread mail. Read a message with `gt mail read ID`.")?;
    }
    inner.extend(others.iter().map(list_entry));
    if is_cut_short {
        writeln!(inner, "There is more; `gt mail inbox --unread` lists it all.")?;
    }
    // Mail must not be able to close the block and speak as the system.
    Ok(format!(
        "<system-reminder>\n{}</system-reminder>\n",
        inner.replace("</system-reminder", "<\\/system-reminder")
    ))
}
