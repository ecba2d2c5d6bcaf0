//! Handles what the hosts send to the town: reports, alerts, usage, and mail for the overseer.

use std::collections::BTreeSet;

use anyhow::Result;
use chrono::Utc;

use super::grants;
use crate::address::{self, DAEMON, OVERSEER};
use crate::context::Context;
use crate::fleet::wire::{HostMessage, MessageContent};
use crate::notify::{self, Alert, Severity};
use crate::store::escalations::EscalationDraft;
use crate::store::mail::Letter;
use crate::usage::budget;
use crate::{mail, text};

/// The start of the conditions of the alerts that came from one host.
fn condition_prefix(host_id: &str) -> String {
    format!("host-alert:{host_id}:")
}

/// Closes the alerts of a host that has left or was evicted, since nothing else would ever end them.
pub fn close_alerts(context: &Context, host_id: &str) -> Result<()> {
    let conditions = context.store.conditions_starting_with(&condition_prefix(host_id))?;
    conditions
        .iter()
        .try_for_each(|condition| context.store.end_condition(condition, "its host has left the fleet"))
}

/// Handles one message from a host, whose work is in the town's clone by now. Any message may be delivered twice.
pub fn handle(context: &Context, HostMessage { host_id, host, item }: HostMessage) -> Result<()> {
    let condition = |id: i64| format!("{}{id}", condition_prefix(&host_id));
    let with_host = |line: &str| text::shorten(&text::one_line(&format!("on {host}: {line}")), 500);
    match item {
        MessageContent::Report(report) => {
            if let Some(kept) = &report.kept {
                let condition = Some(format!("kept-work:{}", report.fence));
                let title =
                    text::one_line(&format!("some work of {} is only on the host {host}", report.address));
                notify::alert(
                    context,
                    Alert { condition, agent: Some(&report.address), title, advice: text::printable(kept) },
                )?;
            }
            grants::take_report(context, &host, &report)
        }
        MessageContent::Checkpoint(report) => grants::take_checkpoint(context, &host, &report),
        MessageContent::Alert { id, severity, title, reason, related } => {
            let where_to_act = format!(
                "This comes from the host {host}. For a worker, `gt peek`, `inspect`, `nudge` and `answer` work in \
                 the town too. Run any other command on the host."
            );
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
        MessageContent::Usage(mut requests) => {
            requests.retain(|request| address::as_worker(&request.agent).is_some());
            // A host whose clock is ahead must not keep its requests in a budget's window.
            requests.iter_mut().for_each(|request| request.time = request.time.min(Utc::now()));
            context.store.atomically(|| requests.iter().try_for_each(|it| context.store.add_request(it)))?;
            let workers = BTreeSet::from_iter(requests.iter().map(|request| &request.agent));
            workers.into_iter().try_for_each(|worker| budget::alerts::review_for(context, worker))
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
