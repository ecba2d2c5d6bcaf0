//! Reminders: messages that are stored until they are due, and then sent once as mail.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::post;
use crate::context::Context;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::store::Document;
use crate::store::mail::{HIGH, Letter};
use crate::text;

/// A message that waits to be sent.
#[derive(Serialize, Deserialize)]
pub struct Reminder {
    pub from: String,
    pub to: String,
    pub text: String,
    pub set_at: Moment,
    /// How long after `set_at` the reminder is due.
    pub after: Duration,
}

impl Document for Reminder {
    const KIND: &'static str = "reminder";
}

/// Stores a reminder, and wakes the daemon so that it learns when the reminder is due.
pub fn set(context: &Context, reminder: &Reminder) -> Result<()> {
    context.store.durably(|| {
        context.store.put(&crate::text::random_id(), reminder)?;
        context.store.record(
            "reminder.set",
            Some(&reminder.to),
            &format!("due in {}", text::duration_text(reminder.after)),
        )
    })?;
    context.town.daemon_pipe().wake();
    Ok(())
}

/// The time until the next reminder is due, which is zero if one is overdue. Returns `None` if there are none.
pub fn next_due_in(context: &Context) -> Result<Option<Duration>> {
    let now = clock::now();
    let waits = context
        .store
        .all::<Reminder>()?
        .into_values()
        .map(|reminder| now.remaining(reminder.set_at, reminder.after));
    Ok(waits.map(Option::unwrap_or_default).min())
}

/// Mails each reminder that is due, in one transaction with its removal, and returns those reminders.
pub fn post_due(context: &Context) -> Result<Vec<Reminder>> {
    let store = &context.store;
    let now = clock::now();
    let mut posted = Vec::new();
    for (key, reminder) in store.all::<Reminder>()? {
        if now.remaining(reminder.set_at, reminder.after).is_some() {
            continue;
        }
        let subject = format!("Reminder: {}", text::one_line(&text::shorten(&reminder.text, 80)));
        let letter =
            Letter { priority: HIGH, ..Letter::new(&reminder.from, &reminder.to, &subject, &reminder.text) };
        store.durably(|| {
            // Another process may have posted it since it was listed.
            if store.get::<Reminder>(&key)?.is_some() {
                store.delete::<Reminder>(&key)?;
                post(context, &letter)?;
                store.record("reminder.fired", Some(&letter.to), &subject)?;
                posted.push(reminder);
            }
            Ok(())
        })?;
    }
    Ok(posted)
}

/// Whether a reminder for `address` has yet to fall due.
pub fn is_any_pending_for(context: &Context, address: &str) -> Result<bool> {
    Ok(context.store.all::<Reminder>()?.values().any(|reminder| reminder.to == address))
}
