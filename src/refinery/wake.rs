//! The mail that gives a refinery something to do.

use anyhow::Result;

use crate::address::{self, DAEMON};
use crate::agent::delivery::mailing;
use crate::context::Context;
use crate::rig::Rig;
use crate::store::mail::{HIGH, Letter};

/// Mails the rig's refinery, and records that as an event. `save` gets the mail's id, and runs in the same write.
pub fn by_mail(
    context: &Context,
    rig: Rig,
    subject: &str,
    body: &str,
    save: impl FnOnce(Option<i64>) -> Result<()>,
) -> Result<()> {
    let refinery = address::of_refinery(rig.name);
    let letter = Letter { priority: HIGH, ..Letter::new(DAEMON, &refinery, subject, body) };
    mailing::wake(context, &[letter], |mail| {
        context.store.record("refinery.woken", Some(&refinery), subject)?;
        save(mail)
    })
}
