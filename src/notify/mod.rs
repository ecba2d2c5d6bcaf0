//! Reaching the overseer: an escalation is stored and mailed, then sent through `[notify]`.

pub mod channels;
pub mod sender;

use anyhow::Result;

use crate::address::{DAEMON, OVERSEER};
use crate::context::Context;
use crate::mail;
use crate::store::WriteOutcome;
use crate::store::escalations::{EscalationDraft, ID_PREFIX};
use crate::store::mail::{HIGH, Letter, NORMAL, URGENT};

const HOW_TO_CLOSE: &str = "Close this with `gt escalate close";

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Severity {
    Critical,
    High,
    Medium,
    Low,
}

impl Severity {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// `None` for one that is not mailed.
    pub fn mail_priority(self) -> Option<u8> {
        match self {
            Severity::Critical => Some(URGENT),
            Severity::High => Some(HIGH),
            Severity::Medium => Some(NORMAL),
            Severity::Low => None,
        }
    }
}

/// Trouble that gt has found and cannot mend.
pub struct Alert<'a> {
    /// While an alert with this name is unresolved, no second one is raised.
    pub condition: Option<String>,
    pub agent: Option<&'a str>,
    pub title: String,
    pub advice: String,
}

impl Alert<'_> {
    pub fn into_concern(self) -> EscalationDraft {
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

pub fn alert(context: &Context, alert: Alert) -> Result<()> {
    raise(context, DAEMON, Severity::High, &alert.into_concern()).map(drop)
}

/// Raises one of gt's own concerns if `claim` says so. The two are one write, so of racing callers
/// one alerts, and a crash cannot leave the claim without its alert.
pub fn alert_once(
    context: &Context,
    concern: &EscalationDraft,
    claim: impl FnOnce() -> Result<WriteOutcome>,
) -> Result<()> {
    let id = context.store.durably(|| match claim()? {
        WriteOutcome::Applied => enter(context, DAEMON, Severity::High, concern),
        WriteOutcome::Skipped => Ok(None),
    })?;
    id.map_or(Ok(()), |_| sender::dispatch(context))
}

/// The condition is over: its alert is closed, and may be raised again.
pub fn resolve(context: &Context, condition: &str) -> Result<()> {
    if context.store.has_condition(condition)? {
        context.store.end_condition(condition, "the trouble is over")?;
    }
    Ok(())
}

/// Raises the alert while there is `trouble`, and resolves it when there is none.
pub fn track(context: &Context, condition: &str, trouble: Option<(String, String)>) -> Result<()> {
    match trouble {
        Some((title, advice)) => {
            alert(context, Alert { condition: Some(condition.into()), agent: None, title, advice })
        }
        None => resolve(context, condition),
    }
}

/// Returns the new escalation's id, or `None` if its condition has been reported already.
pub fn raise(
    context: &Context,
    from: &str,
    severity: Severity,
    concern: &EscalationDraft,
) -> Result<Option<i64>> {
    if is_reported(context, concern)? {
        return Ok(None);
    }
    let id = context.store.durably(|| enter(context, from, severity, concern))?;
    sender::dispatch(context)?;
    Ok(id)
}

pub fn is_of_an_escalation(letter: &Letter) -> bool {
    letter.subject.starts_with('[')
        && letter.body.lines().last().is_some_and(|line| line.starts_with(HOW_TO_CLOSE))
}

fn is_reported(context: &Context, concern: &EscalationDraft) -> Result<bool> {
    concern.condition.as_deref().map_or(Ok(false), |condition| context.store.has_condition(condition))
}

fn enter(
    context: &Context,
    from: &str,
    severity: Severity,
    concern: &EscalationDraft,
) -> Result<Option<i64>> {
    if is_reported(context, concern)? {
        return Ok(None);
    }
    let id = context.store.insert_escalation(concern)?;
    let subject = format!("[{}] {}", concern.severity.to_uppercase(), concern.title);
    if let Some(priority) = severity.mail_priority() {
        let link = concern.link.as_ref().map(|link| format!("\n{link}")).unwrap_or_default();
        let body = format!("{}{link}\n\n{HOW_TO_CLOSE} {ID_PREFIX}{id}`.", concern.reason);
        mail::post(
            context,
            &Letter { priority, ..Letter::new(from, OVERSEER, &subject, body.trim_start()) },
        )?;
    }
    context.store.record("escalation.raised", concern.related.as_deref(), &subject)?;
    Ok(Some(id))
}
