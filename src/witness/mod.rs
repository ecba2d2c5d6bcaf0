//! Waking a rig's witness, by mail, when one of the rig's workers is stuck, loops or has failed.

mod evidence;

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::address::{self, DAEMON};
use crate::agent::delivery::mailing;
use crate::agent::model::assignment;
use crate::context::Context;
use crate::os::moment::Moment;
use crate::rig::Rig;
use crate::store::escalations::Escalation;
use crate::store::mail::{HIGH, Letter};
use crate::store::workers::WorkerStatus;
use crate::store::{Document, Unreadable};
use crate::worker::model::job::Job;

/// The kinds of the events with which the watch begins to deal with a stuck agent, long before it alerts a person.
const STUCK_EVENTS: [&str; 2] = ["agent.stalled", "agent.looping"];
/// The most of those events that wake the witness while a worker stays in one status.
const MOST_EVENTS_IN_A_STATUS: u32 = 3;

/// How much a rig's witness has been told. It is stored under the rig's name.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reported {
    /// The id of the newest escalation that has been looked at.
    escalation: i64,
    /// The id of the newest event that has been looked at, or `None` before the first look.
    event: Option<i64>,
    /// For each worker's address: when its status began, and how many events have been reported since.
    event_counts: BTreeMap<String, (Moment, u32)>,
}

impl Document for Reported {
    const KIND: &'static str = "witness_reported";
    const IS_REBUILT: bool = true;
}

/// One thing that is wrong with a worker.
struct Finding {
    job: Job,
    title: String,
    /// What `gt` has seen, and what it has told the person.
    details: String,
}

/// Mails each witness what has gone wrong with its rig's workers since the last call.
pub fn wake_all(context: &Context) -> Result<()> {
    // A host runs no witness, and sends its alerts to its town.
    if context.town.is_host() {
        return Ok(());
    }
    let watched = Vec::from_iter(Rig::all(&context.config).filter(|rig| rig.settings.witness.is_some()));
    for name in context.store.keys::<Reported>()? {
        if !watched.iter().any(|rig| rig.name == name) {
            context.store.delete::<Reported>(&name)?;
        }
    }
    watched.into_iter().map(|rig| wake(context, rig)).fold(Ok(()), Result::and)
}

fn wake(context: &Context, rig: Rig) -> Result<()> {
    let store = &context.store;
    // A patrol that is run by hand must not mail the same findings as the Deacon's.
    let Some(_lock) = context.town.try_lock(&format!("witness.{}", rig.name), Default::default())? else {
        return Ok(());
    };
    let before: Reported = store.get_or_default(rig.name)?;
    let mut reported = before.clone();
    let mut findings = new_events(context, rig, &mut reported)?;
    findings.extend(new_alerts(context, rig, &mut reported)?);
    if findings.is_empty() {
        return if reported == before { Ok(()) } else { store.put(rig.name, &reported) };
    }
    let witness = address::of_witness(rig.name);
    let letter = |Finding { job, title, details }: &Finding| -> Result<Letter> {
        let body = evidence::about(context, job, details)?;
        Ok(Letter { priority: HIGH, ..Letter::new(DAEMON, &witness, title, &body) })
    };
    mailing::wake(context, &findings.iter().map(letter).collect::<Result<Vec<_>>>()?, |_| {
        findings.iter().try_for_each(|it| store.record("witness.woken", Some(&witness), &it.title))?;
        store.put(rig.name, &reported)
    })
}

/// Finds the stalls and loops of the rig's workers that are newer than `reported`, and adds them to it.
fn new_events(context: &Context, rig: Rig, reported: &mut Reported) -> Result<Vec<Finding>> {
    let newest = context.store.events(None, 0, 1)?.last().map_or(0, |event| event.id);
    let after = reported.event.replace(newest).unwrap_or(newest);
    let mut findings = Vec::new();
    for event in context.store.events_of_kinds(STUCK_EVENTS, after, newest)? {
        let Some(job) = troubled_worker(context, rig, event.agent.as_deref())? else { continue };
        let (since, count) = reported.event_counts.entry(job.address()).or_insert((job.worker.since, 0));
        *count = if *since == job.worker.since { count.saturating_add(1) } else { 1 };
        *since = job.worker.since;
        if *count <= MOST_EVENTS_IN_A_STATUS {
            let title = format!("{} is {}", job.address(), event.kind.trim_start_matches("agent."));
            findings.push(Finding { job, title, details: event.reason });
        }
    }
    reported
        .event_counts
        .retain(|address, _| matches!(troubled_worker(context, rig, Some(address)), Ok(Some(_))));
    Ok(findings)
}

/// Finds the open alerts about the rig's workers that are newer than `reported`, and adds them to it.
fn new_alerts(context: &Context, rig: Rig, reported: &mut Reported) -> Result<Vec<Finding>> {
    let newest = context.store.newest_escalation_id()?;
    let after = std::mem::replace(&mut reported.escalation, newest);
    if after == newest {
        return Ok(Vec::new());
    }
    let mut findings = Vec::new();
    for alert in context.store.escalations(false)?.into_iter().filter(|it| after < it.id && it.id <= newest) {
        if let Some(job) = troubled_worker(context, rig, alert.content.related.as_deref())?
            && is_for_the_witness(&alert, assignment::open(context, &job.address())?.is_some())
        {
            findings.push(Finding { job, title: alert.content.title, details: alert.content.reason });
        }
    }
    Ok(findings)
}

/// The worker at `address`, if it is one of the rig's and has been neither merged nor cancelled.
fn troubled_worker(context: &Context, rig: Rig, address: Option<&str>) -> Result<Option<Job>> {
    let Some((_, issue)) = address.and_then(address::as_worker).filter(|(name, _)| *name == rig.name) else {
        return Ok(None);
    };
    let job = Job::load(context, rig.name, issue).or_else(Unreadable::skip_unreadable)?;
    Ok(job.filter(|job| !matches!(job.worker.status, WorkerStatus::Merged | WorkerStatus::Cancelled)))
}

/// Whether an alert about a worker says that it is stuck, loops or has failed. An alert about a question, a login or a
/// limit is for a person alone, and so is a wait in which no step runs.
fn is_for_the_witness(alert: &Escalation, is_in_a_step: bool) -> bool {
    let title = &alert.content.title;
    match alert.content.condition.as_deref().and_then(|condition| condition.split(':').next()) {
        Some("worker" | "stuck" | "polling" | "stop-hook") => true,
        Some("worker-waits") => is_in_a_step,
        // A host sends only the words of its alerts.
        Some("host-alert") => {
            ["is stalled", "is looping", "keeps polling"].iter().any(|it| title.ends_with(it))
        }
        Some(_) | None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::notify::Alert;

    #[test]
    fn only_alerts_about_stuck_looping_and_failed_workers_are_for_the_witness() {
        let cases = [
            (Some("worker:shop#1"), "the worker on shop#1 has failed", false, true),
            (Some("stuck:shop/1:0"), "shop/1 is looping", true, true),
            (Some("host-alert:h:3"), "on one: shop/1 is stalled", true, true),
            (Some("worker-waits:shop#1"), "the worker on shop#1 waits for you", true, true),
            (Some("worker-waits:shop#1"), "the worker on shop#1 waits for you", false, false),
            (Some("host-alert:h:4"), "on one: shop/1 is waiting for an approval", true, false),
            (Some("approval:shop/1:1"), "shop/1 is waiting for an approval", true, false),
            (Some("limit:shop/1:0"), "shop/1 is rate limited", true, false),
            // The witness's own escalation about a worker must not wake it again.
            (None, "shop/1 is looping", true, false),
        ];
        for (condition, title, is_in_a_step, expected) in cases {
            let condition = condition.map(String::from);
            let alert = Alert { condition, agent: None, title: title.into(), advice: String::new() };
            assert_eq!(
                is_for_the_witness(&Escalation::unstored(alert.into_draft()), is_in_a_step),
                expected,
                "{title}"
            );
        }
    }
}
