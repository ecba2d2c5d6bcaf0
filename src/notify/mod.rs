//! Alerting the overseer. An escalation is stored and mailed, and then sent through the channels in `[notify]`.

pub mod channels;
mod error;
pub mod health;
pub mod heartbeat;
mod message;
mod secret_url;
pub mod sender;
mod services;
pub mod topic;
mod web;

use anyhow::Result;
use serde_json::json;

use crate::address::{DAEMON, OVERSEER};
use crate::context::Context;
use crate::mail;
use crate::store::WriteOutcome;
use crate::store::escalations::{EscalationDraft, ID_PREFIX};
use crate::store::mail::{HIGH, Letter, NORMAL, URGENT};
pub use crate::town::config::Severity;

/// The start of the last line of an escalation's mail, by which such mail is also recognised.
const HOW_TO_CLOSE: &str = "Close this with `gt escalate close";

/// The priority of an escalation's mail, or `None` for a severity that is not mailed.
pub fn mail_priority(severity: Severity) -> Option<u8> {
    match severity {
        Severity::Critical => Some(URGENT),
        Severity::High => Some(HIGH),
        Severity::Medium => Some(NORMAL),
        Severity::Low => None,
    }
}

/// A problem that `gt` has found and cannot fix by itself.
pub struct Alert<'a> {
    /// The name of the lasting problem. While an alert with this name is unresolved, no second one is raised.
    pub condition: Option<String>,
    /// The address of the agent that the alert is about.
    pub agent: Option<&'a str>,
    pub title: String,
    /// The details, and what the overseer should do.
    pub advice: String,
}

impl Alert<'_> {
    /// Converts the alert to an escalation of high severity from the daemon.
    pub fn into_draft(self) -> EscalationDraft {
        EscalationDraft {
            severity: Severity::High.name(),
            title: self.title,
            reason: self.advice,
            source: DAEMON.into(),
            related: self.agent.map(String::from),
            link: None,
            condition: self.condition,
        }
    }
}

/// Raises an alert, unless its condition has been reported already.
pub fn alert(context: &Context, alert: Alert) -> Result<()> {
    raise(context, DAEMON, &alert.into_draft()).map(drop)
}

/// Raises one of `gt`'s own alerts if the conditional write `claim` is applied. Both happen in one transaction, so only
/// one of several racing callers alerts, and a crash cannot leave the claim without its alert.
pub fn alert_once(
    context: &Context,
    draft: &EscalationDraft,
    claim: impl FnOnce() -> Result<WriteOutcome>,
) -> Result<()> {
    let id = context.store.durably(|| match claim()? {
        WriteOutcome::Applied => store_and_mail(context, DAEMON, draft),
        WriteOutcome::Skipped => Ok(None),
    })?;
    id.map_or(Ok(()), |_| sender::dispatch(context))
}

/// Closes the alert for a condition that has ended, so that it can be raised again.
pub fn resolve(context: &Context, condition: &str) -> Result<()> {
    if context.store.has_condition(condition)? {
        context.store.end_condition(condition, "the problem is resolved")?;
    }
    Ok(())
}

/// Raises an alert while there is a `problem`, given as a title and advice, and resolves it when there is none.
pub fn track(context: &Context, condition: &str, problem: Option<(String, String)>) -> Result<()> {
    match problem {
        Some((title, advice)) => {
            alert(context, Alert { condition: Some(condition.into()), agent: None, title, advice })
        }
        None => resolve(context, condition),
    }
}

/// Stores, mails and sends an escalation. Returns its id, or `None` if its condition has been reported already.
pub fn raise(context: &Context, from: &str, draft: &EscalationDraft) -> Result<Option<i64>> {
    if is_reported(context, draft)? {
        return Ok(None);
    }
    let id = context.store.durably(|| store_and_mail(context, from, draft))?;
    sender::dispatch(context)?;
    Ok(id)
}

/// Whether `letter` is the mail that announces an escalation.
pub fn is_escalation_mail(letter: &Letter) -> bool {
    letter.subject.starts_with('[')
        && letter.body.lines().last().is_some_and(|line| line.starts_with(HOW_TO_CLOSE))
}

fn is_reported(context: &Context, draft: &EscalationDraft) -> Result<bool> {
    draft.condition.as_deref().map_or(Ok(false), |condition| context.store.has_condition(condition))
}

/// Stores an escalation with its mail and its event, inside the caller's transaction. Returns its id, or `None` if its
/// condition has been reported already.
fn store_and_mail(context: &Context, from: &str, draft: &EscalationDraft) -> Result<Option<i64>> {
    if is_reported(context, draft)? {
        return Ok(None);
    }
    let draft = &topic::add_to(&context.store, draft)?;
    let id = context.store.insert_escalation(draft)?;
    let subject = format!("[{}] {}", draft.severity.to_uppercase(), draft.title);
    if let Some(priority) = mail_priority(Severity::from_name(&draft.severity)) {
        let link = draft.link.as_ref().map(|link| format!("\n{link}")).unwrap_or_default();
        let body = format!("{}{link}\n\n{HOW_TO_CLOSE} {ID_PREFIX}{id}`.", draft.reason);
        let letter = Letter { priority, ..Letter::new(from, OVERSEER, &subject, body.trim_start()) };
        context.store.tie_mail_to_escalation(mail::post(context, &letter)?, id)?;
    }
    let details = json!({ "escalation": id });
    context.store.record_with("escalation.raised", draft.related.as_deref(), &subject, details)?;
    Ok(Some(id))
}
