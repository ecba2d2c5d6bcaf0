//! Sending mail that has side effects: it is announced to its recipient, or it asks the daemon to stop or replace a
//! run.

pub mod brake;

use anyhow::{Result, ensure};

use self::brake::Passage;
use crate::agent::delivery;
use crate::agent::model::caller::Caller;
use crate::agent::model::nudge::Nudge;
use crate::agent::model::record::{Record, RequestKind};
use crate::agent::model::{lock, lookup, requests};
use crate::context::Context;
use crate::store::WriteOutcome;
use crate::store::mail::{HANDOFF, HIGH, Letter};
use crate::{mail, text};

/// A message that has been stored.
pub struct Sent {
    /// The id of the original, as opposed to a copy.
    pub id: i64,
    pub passage: Passage,
}

/// Stores the letter and a copy for each `cc`, all or none. A LIFECYCLE mail becomes a request to the daemon. Any other
/// mail is announced to its recipients if `announce` is set, unless it is held as part of a loop.
pub fn send(context: &Context, caller: &Caller, letter: &Letter, announce: bool) -> Result<Sent> {
    mail::check_size(&letter.subject, &letter.body)?;
    caller.check_may_write_as(&context.town, &letter.from)?;
    let request = requests::in_mail(letter)?;
    let recipients = Vec::from_iter(std::iter::once(&letter.to).chain(&letter.cc).map(String::as_str));
    // An adopted agent looks like a person, and gives its address with `--from` or `--identity`.
    let author = if caller.is_person() { &letter.from } else { &caller.address };
    let sent = context.store.durably(|| {
        let passage = brake::pass(context, author, &recipients, letter.kind == "task")?;
        let id = post(context, &passage, letter)?;
        for copied in &letter.cc {
            post(
                context,
                &passage,
                &Letter { to: copied.clone(), thread: letter.thread.or(Some(id)), ..letter.clone() },
            )?;
        }
        if let Some((kind, verb)) = &request {
            let sender = &letter.from;
            ensure!(
                lookup::agent(context, sender).is_ok(),
                "a LIFECYCLE mail applies to its sender, and {sender} is not an agent"
            );
            if caller.address != *sender {
                caller.check_may_end(&context.town, sender)?;
            }
            let own_run = caller.run.as_ref().filter(|_| caller.address == *sender);
            let outcome = requests::file(context, sender, *kind, &format!("it asked for a {verb}"), own_run)?;
            ensure!(
                outcome == WriteOutcome::Applied,
                "{sender} is not running or is about to stop, so there is nothing to {verb}"
            );
            // The request replaces the mail, which is archived because the Deacon has nothing to do about it.
            context.store.archive(id)?;
        }
        Ok(Sent { id, passage })
    })?;
    if request.is_some() {
        context.town.daemon_pipe().wake();
    } else if announce {
        for recipient in
            recipients.iter().filter(|to| **to != caller.address && !sent.passage.is_held_for(to))
        {
            delivery::announce(context, &letter.from, recipient, delivery::NEW_MAIL);
        }
    }
    sent.passage.finish(context);
    Ok(sent)
}

/// Stores `gt`'s own letters to an agent and announces them. `note_sent` runs in the same write, so that a crash can
/// neither lose nor repeat them. It gets the id of the last letter.
pub fn wake(
    context: &Context,
    letters: &[Letter],
    note_sent: impl FnOnce(Option<i64>) -> Result<()>,
) -> Result<()> {
    context.store.durably(|| {
        let ids = letters.iter().map(|letter| mail::post(context, letter)).collect::<Result<Vec<_>>>()?;
        note_sent(ids.last().copied())
    })?;
    if let Some(letter) = letters.first() {
        delivery::announce(context, &letter.from, &letter.to, delivery::NEW_MAIL);
    }
    Ok(())
}

/// What the brake on mail loops has done with a nudge.
pub enum NudgePassage {
    /// The nudge is stored as held mail, and must not be typed.
    Held(Sent),
    /// The caller must deliver the nudge.
    Free,
}

/// Passes a nudge for `address` through the brake on mail loops.
pub fn pass_nudge(context: &Context, address: &str, nudge: &Nudge) -> Result<NudgePassage> {
    let (id, passage) = context.store.durably(|| {
        let passage = brake::pass(context, nudge.from, &[address], false)?;
        let subject = format!("Nudge: {}", text::one_line(&text::shorten(nudge.text, 80)));
        let letter =
            Letter { priority: nudge.priority, ..Letter::new(nudge.from, address, &subject, nudge.text) };
        let id = passage.is_held_for(address).then(|| post(context, &passage, &letter)).transpose()?;
        Ok((id, passage))
    })?;
    passage.finish(context);
    Ok(id.map_or(NudgePassage::Free, |id| NudgePassage::Held(Sent { id, passage })))
}

/// Stores a letter, and holds it if `passage` says so.
fn post(context: &Context, passage: &Passage, letter: &Letter) -> Result<i64> {
    let id = mail::post(context, letter)?;
    if passage.is_held_for(&letter.to) {
        context.store.hold_mail(id)?;
    }
    Ok(id)
}

/// The notes that an agent leaves for its next run.
pub struct Handoff<'a> {
    pub address: &'a str,
    pub subject: &'a str,
    pub body: &'a str,
    /// The reason for replacing the current run, or `None` to save the notes without replacing it.
    pub replace_because: Option<&'a str>,
}

/// A handoff that has been stored.
pub struct StoredHandoff {
    pub mail_id: i64,
    /// Whether the daemon has been asked to replace the current run.
    pub replaces_run: bool,
}

/// Stores a handoff's notes and its request to replace the run in one write, so that neither exists without the other.
/// `appendix` is called inside that write, and its text is added to the notes.
pub fn hand_off(
    context: &Context,
    caller: &Caller,
    handoff: &Handoff,
    appendix: impl FnOnce() -> Result<Option<String>>,
) -> Result<StoredHandoff> {
    let Handoff { address, subject, body, replace_because } = *handoff;
    mail::check_size(subject, body)?;
    lock::check_not_adopted(context, address)?;
    let own_run = caller.run.as_ref().filter(|_| caller.address == address);
    let stored = context.store.durably(|| {
        let body = match appendix()? {
            Some(appendix) if body.is_empty() => appendix,
            Some(appendix) => format!("{body}\n\n{appendix}"),
            None => body.to_owned(),
        };
        let current_run = context.store.get_or_default::<Record>(address)?.run().map(|run| run.id.clone());
        let letter = Letter {
            kind: HANDOFF.into(),
            priority: HIGH,
            sender_run: own_run.or(current_run.as_ref()).map(|run| run.as_str().into()),
            ..Letter::new(address, address, &format!("🤝 HANDOFF: {subject}"), &body)
        };
        let id = mail::post(context, &letter)?;
        context.store.record("agent.handoff", Some(address), subject)?;
        let is_replaced = match replace_because {
            Some(reason) => {
                requests::file(context, address, RequestKind::Replace, reason, own_run)?
                    == WriteOutcome::Applied
            }
            None => false,
        };
        Ok(StoredHandoff { mail_id: id, replaces_run: is_replaced })
    })?;
    context.town.daemon_pipe().wake();
    Ok(stored)
}
