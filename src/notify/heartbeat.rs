//! Fetching `notify.heartbeat_url`. The service behind it raises the alarm when the fetches stop, which covers what no
//! alert from this machine can: that the machine itself has died.

use anyhow::Result;

use super::channels::url_of;
use super::error::NotifyError;
use super::health::{self, TryResult};
use super::web;
use crate::context::Context;
use crate::text;

/// The name under which the last failure is stored.
const NAME: &str = "heartbeat_url";

/// Fetches the URL, if one is set. A failure is recorded as an event only if it differs from the last result.
pub fn send(context: &Context) -> Result<()> {
    let Some(source) = context.config.settings.notify.heartbeat() else { return Ok(()) };
    let url = url_of(&context.town, Some(source));
    let outcome = url.clone().map_err(NotifyError::Failed).and_then(|url| web::get(&url));
    let result = health::note_try(context, NAME, &text::fingerprint(&url.unwrap_or_default()), &outcome)?;
    match outcome {
        Err(why) if result == TryResult::Changed => {
            context.store.record("notify.failed", None, &format!("notify.{NAME} {why}"))
        }
        Ok(()) | Err(_) => Ok(()),
    }
}

/// Says why the URL cannot be fetched, if that is known.
pub fn problem(context: &Context) -> Result<Option<String>> {
    match context.config.settings.notify.heartbeat().map(|source| url_of(&context.town, Some(source))) {
        Some(Ok(url)) => health::last_failure(context, NAME, &text::fingerprint(&url)),
        Some(Err(why)) => Ok(Some(why)),
        None => Ok(None),
    }
}
