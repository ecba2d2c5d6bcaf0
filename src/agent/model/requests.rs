//! Requests to the daemon to start, replace or stop an agent. An agent cannot replace itself, because it would be
//! killed halfway through.

use anyhow::{Result, bail};

use super::record::{LifecycleRequest, Record, RequestKind, RunId};
use crate::address::DEACON;
use crate::context::Context;
use crate::os::clock;
use crate::store::WriteOutcome;
use crate::store::mail::Letter;

const LIFECYCLE_SUBJECT: &str = "lifecycle:";

/// Stores a request, or skips it if it does not apply. The caller must wake the daemon once the write is committed.
///
/// A request to replace or stop applies only to the current run. If `asking_run` is given, it must be that run. A
/// request can therefore never hit a successor.
pub fn file(
    context: &Context,
    address: &str,
    kind: RequestKind,
    reason: &str,
    asking_run: Option<&RunId>,
) -> Result<WriteOutcome> {
    context.store.update(address, |record: &mut Record| {
        let is_stopping =
            record.request.as_ref().is_some_and(|request| request.request_kind == RequestKind::Shutdown);
        let applies = match (kind, record.run()) {
            (RequestKind::Replace, _) if is_stopping => false,
            (RequestKind::Spawn, run) => record.request.is_none() || run.is_none(),
            (RequestKind::Replace | RequestKind::Shutdown, Some(run)) => {
                asking_run.is_none_or(|asking| *asking == run.id)
            }
            (RequestKind::Replace | RequestKind::Shutdown, None) => false,
        };
        if !applies {
            return Ok(WriteOutcome::Skipped);
        }
        record.request =
            Some(LifecycleRequest { request_kind: kind, reason: reason.into(), at: clock::now() });
        let event = if kind == RequestKind::Spawn { "spawn.requested" } else { "lifecycle.requested" };
        context.store.record(event, Some(address), reason)?;
        Ok(WriteOutcome::Applied)
    })
}

/// Parses a `LIFECYCLE:` mail to the Deacon. Returns the kind of request and the word that named it, or `None` for any
/// other mail.
pub fn in_mail(letter: &Letter) -> Result<Option<(RequestKind, String)>> {
    if letter.to != DEACON || !letter.subject.trim_start().to_lowercase().starts_with(LIFECYCLE_SUBJECT) {
        return Ok(None);
    }
    let body = letter.body.trim().to_lowercase();
    let from_json = serde_json::from_str::<serde_json::Value>(&body).ok();
    let from_json = from_json.as_ref().and_then(|json| json["action"].as_str());
    let word = from_json.unwrap_or_else(|| body.strip_prefix("action:").unwrap_or(&body)).trim();
    match word {
        "cycle" | "restart" => Ok(Some((RequestKind::Replace, word.into()))),
        "shutdown" | "stop" => Ok(Some((RequestKind::Shutdown, word.into()))),
        _ => bail!(
            "a LIFECYCLE mail's body must be cycle, restart, shutdown or stop, bare or as {{\"action\": \"cycle\"}}"
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_lifecycle_mail_is_understood() {
        let parse = |to, subject, body| {
            in_mail(&Letter::new("a", to, subject, body)).map(|found| found.map(|(kind, _)| kind))
        };
        assert_eq!(
            parse(DEACON, "LIFECYCLE: a", r#"{"action":"cycle"}"#).unwrap(),
            Some(RequestKind::Replace)
        );
        assert_eq!(parse(DEACON, "lifecycle:", "Restart\n").unwrap(), Some(RequestKind::Replace));
        assert_eq!(parse(DEACON, "Lifecycle: a", "action: shutdown").unwrap(), Some(RequestKind::Shutdown));
        assert_eq!(parse("b", "LIFECYCLE: a", "stop").unwrap(), None);
        assert!(parse(DEACON, "LIFECYCLE: a", "do not stop").is_err());
    }
}
