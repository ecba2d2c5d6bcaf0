//! Handles what the hosts send to the town: reports, alerts, and mail for the overseer.

use anyhow::Result;

use super::grants;
use crate::address::{DAEMON, OVERSEER};
use crate::context::Context;
use crate::fleet::wire::{HostMessage, MessageContent};
use crate::notify::{self, Severity};
use crate::store::escalations::EscalationDraft;
use crate::store::mail::Letter;
use crate::{mail, text};

/// Handles one message from a host. Any message may be delivered twice.
pub fn handle(
    context: &Context,
    HostMessage { host_id, host, item }: HostMessage,
    attempts_allowed: u32,
) -> Result<()> {
    let condition = |id: i64| format!("host-alert:{host_id}:{id}");
    let with_host = |line: &str| text::shorten(&text::one_line(&format!("on {host}: {line}")), 500);
    match item {
        MessageContent::Report(report) => grants::take_report(context, &host, &report, attempts_allowed),
        MessageContent::Alert { id, severity, title, reason, related } => {
            let where_to_act =
                format!("This comes from the host {host}, so run any command that it names there.");
            let draft = EscalationDraft {
                severity: Severity::from_name(&severity).name(),
                title: with_host(&title),
                reason: format!("{reason}\n{where_to_act}").trim_start().into(),
                source: host.clone(),
                related,
                link: None,
                condition: Some(condition(id)),
            };
            notify::raise(context, DAEMON, &draft).map(drop)
        }
        MessageContent::AlertOver { id } => notify::resolve(context, &condition(id)),
        MessageContent::Mail { from, subject, body, priority } => {
            let letter = Letter {
                priority: priority.min(4),
                ..Letter::new(&from, OVERSEER, &with_host(&subject), &body)
            };
            if context.store.unread_duplicate(&letter)?.is_none() {
                mail::post(context, &letter)?;
            }
            Ok(())
        }
    }
}
