//! Forwards a host's alerts, its usage and its mail for the overseer to the town. Nobody reads them on the host itself.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::address::OVERSEER;
use crate::fleet::wire::MessageContent;
use crate::store::escalations::{Escalation, EscalationDraft};
use crate::store::mail::Folder;
use crate::store::{Document, Store};
use crate::{notify, text};

const KEY: &str = "host";
const BATCH_SIZE: u32 = 50;
const REQUESTS_AT_ONCE: u32 = 500;
/// The most characters of one text that are forwarded. NATS accepts a megabyte in one message.
const MAX_TEXT_CHARS: usize = 100_000;

/// The stored record of which alerts and requests have been forwarded.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Forwarded {
    /// The id of the last alert that was forwarded.
    last_alert: i64,
    /// The forwarded alerts that close by themselves, and whose end has not yet been sent to the town.
    open: BTreeSet<i64>,
    /// The id of the last request to a model that was forwarded.
    last_request: i64,
}

impl Document for Forwarded {
    const KIND: &'static str = "forwarded";
}

/// What to record on the host once NATS has stored a message, so that it is not sent again.
pub enum Receipt {
    /// An alert was sent. If `may_end` is set, the town must also be told when it closes.
    Alert { id: i64, may_end: bool },
    /// The end of the alert with this id was sent.
    AlertOver(i64),
    /// The mail with this id was sent.
    Mail(i64),
    /// The requests up to the one with this id were sent.
    Usage(i64),
}

/// Returns the next messages to forward, each with the receipt to record once it is sent.
pub fn unsent(store: &Store) -> Result<Vec<(MessageContent, Receipt)>> {
    let forwarded = store.get_or_default::<Forwarded>(KEY)?;
    let mut unsent = Vec::new();
    let (ids, requests): (Vec<_>, Vec<_>) =
        store.requests_after(forwarded.last_request, REQUESTS_AT_ONCE)?.into_iter().unzip();
    unsent.extend(ids.last().map(|last| (MessageContent::Usage(requests), Receipt::Usage(*last))));
    for id in (forwarded.last_alert + 1..=store.newest_escalation_id()?).take(BATCH_SIZE as usize) {
        let Some(escalation) = store.escalation(id)? else { continue };
        let may_end = escalation.content.condition.is_some() || escalation.status == "closed";
        unsent.push((as_message(escalation), Receipt::Alert { id, may_end }));
    }
    for id in forwarded.open {
        if store.escalation(id)?.is_none_or(|escalation| escalation.status == "closed") {
            unsent.push((MessageContent::AlertOver { id }, Receipt::AlertOver(id)));
        }
    }
    for message in store.messages(OVERSEER, Folder::Unread, BATCH_SIZE)?.into_iter().rev() {
        let letter = message.letter;
        // The town writes its own mail for a forwarded alert.
        if notify::is_escalation_mail(&letter) {
            store.mark_read(message.id)?;
            continue;
        }
        let mail = MessageContent::Mail {
            from: letter.from,
            subject: letter.subject,
            body: bounded(&letter.body),
            priority: letter.priority,
        };
        unsent.push((mail, Receipt::Mail(message.id)));
    }
    Ok(unsent)
}

/// Returns the forwarded alerts whose causes still last. They are sent again after a silence, since the town closes the
/// alerts of a host that it evicts.
pub fn still_open(store: &Store) -> Result<Vec<MessageContent>> {
    let mut open = Vec::new();
    for id in store.get_or_default::<Forwarded>(KEY)?.open {
        open.extend(store.escalation(id)?.filter(|escalation| escalation.status != "closed").map(as_message));
    }
    Ok(open)
}

fn as_message(Escalation { id, content, .. }: Escalation) -> MessageContent {
    let EscalationDraft { severity, title, reason, related, .. } = content;
    MessageContent::Alert { id, severity, title: bounded(&title), reason: bounded(&reason), related }
}

fn bounded(content: &str) -> String {
    text::shorten(&text::printable(content), MAX_TEXT_CHARS)
}

impl Receipt {
    pub fn record(self, store: &Store) -> Result<()> {
        store.update(KEY, |forwarded: &mut Forwarded| {
            match self {
                Receipt::Alert { id, may_end } => {
                    forwarded.last_alert = id;
                    forwarded.open.extend(may_end.then_some(id));
                }
                Receipt::AlertOver(id) => drop(forwarded.open.remove(&id)),
                Receipt::Usage(id) => forwarded.last_request = id,
                Receipt::Mail(id) => store.mark_read(id)?,
            }
            Ok(())
        })
    }
}
