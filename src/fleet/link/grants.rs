//! Grants a remote step to a host, takes the host's report, or takes the step away. Each is one database transaction.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::agent::model::assignment;
use crate::context::Context;
use crate::fleet::wire::{Claim, ClaimAnswer, PROTOCOL};
use crate::os::clock;
use crate::store::{Document, Unreadable};
use crate::town::config::fleet::FleetSettings;
use crate::town::pause::PauseScope;
use crate::worker::model::attempt_report::{AttemptEnding, AttemptReport};
use crate::worker::model::handover::{Handover, Handovers};
use crate::worker::model::remote_step::{
    Holder, RecalledAttempt, RemoteStep, RemoteStepState, StepTask, is_commit,
};
use crate::{address, text};

const KEY: &str = "town";

/// The town's stored identity in its fleet, and its fence counter.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TownIdentity {
    /// A random part of the town's name, because two machines may have a town at the same path.
    salt: u64,
    /// The highest fence that has been granted.
    pub last_fence: u64,
}

impl Document for TownIdentity {
    const KIND: &'static str = "fleet_identity";
}

impl TownIdentity {
    /// Loads the identity, and creates it on first use.
    pub fn of(context: &Context) -> Result<TownIdentity> {
        if let Some(identity) = context.store.get(KEY)? {
            return Ok(identity);
        }
        let identity = TownIdentity { salt: fastrand::u64(..), last_fence: 0 };
        context.store.durably(|| context.store.put(KEY, &identity)).map(|()| identity)
    }

    /// Returns the name by which the town marks the fleet as its own.
    pub fn name(&self, context: &Context) -> String {
        format!("{}-{:016x}", context.town.id(), self.salt)
    }
}

/// Decides a host's claim. A grant makes the host the step's holder, with a new fence.
pub fn answer(context: &Context, claim: Claim) -> Result<ClaimAnswer> {
    let Claim { offer, host_id, host, protocol, generation, is_proven } = claim;
    let store = &context.store;
    let address = &offer.address;
    let now = clock::now();
    update_step(context, address, |remote_step| {
        let remote_step = remote_step.filter(|it| it.ticket == offer.ticket && !it.is_over());
        let task = store.get::<StepTask>(address).or_else(Unreadable::skip_unreadable)?;
        let Some((remote_step, mut task)) = remote_step.zip(task) else { return Ok(ClaimAnswer::Withdrawn) };
        if remote_step.holder().is_some() || protocol != PROTOCOL || context.town.is_paused(PauseScope::Town)
        {
            return Ok(ClaimAnswer::Later);
        }
        if remote_step.history.fault_of(&generation).is_some() {
            return Ok(ClaimAnswer::ForAnotherHost);
        }
        // The task is out of date if work has arrived since it was sent. The patrol sends the step again with that work.
        let handovers = store.get::<Handovers>(address).or_else(Unreadable::skip_unreadable)?;
        let has_late_work = handovers.is_some_and(|handovers| handovers.pending().is_some());
        if let Some(ending) =
            remote_step.ending_so_far().or(has_late_work.then_some(AttemptEnding::GivenBack))
        {
            remote_step.state = RemoteStepState::Over(ending);
            return Ok(ClaimAnswer::Withdrawn);
        }
        // Using the clock keeps the fences rising even if the database is lost.
        let fence = store.update(KEY, |identity: &mut TownIdentity| {
            identity.last_fence = (identity.last_fence + 1).max(now.wall.timestamp_millis().max(0) as u64);
            Ok(identity.last_fence)
        })?;
        let line = format!("{host} has taken its step {}", remote_step.step_kind.name());
        store.record_with(
            "fleet.dispatched",
            Some(address),
            &line,
            json!({ "host": host, "fence": fence }),
        )?;
        task.start = remote_step.handed_in.clone().unwrap_or(task.start);
        remote_step.grant(Holder { host_id, host, generation, is_proven, fence, since: now });
        Ok(ClaimAnswer::Granted { fence, task: Box::new(task) })
    })
}

/// Applies a host's report, and records an event. Of an attempt that is no longer wanted, only the work is kept.
pub fn take_report(context: &Context, host: &str, report: &AttemptReport) -> Result<()> {
    let store = &context.store;
    let address = &report.address;
    let mut details = json!({ "host": host, "fence": report.fence });
    if let Some(setback) = report.setback.as_ref().filter(|it| !it.last_lines.is_empty()) {
        details["last_lines"] = json!(setback.last_lines);
    }
    update_step(context, address, |remote_step| {
        add_handover(context, host, report, false)?;
        let is_taken = remote_step.is_some_and(|remote_step| remote_step.take_report(report));
        let because = report.setback.as_ref().map(|it| format!(", as {}", it.why)).unwrap_or_default();
        let (kind, line) = match &report.ending {
            _ if !is_taken => {
                let fate =
                    if report.commit.is_some() { "only its work is kept" } else { "its report was ignored" };
                ("fleet.fenced", format!("{host} no longer has its step, so {fate}"))
            }
            AttemptEnding::GivenBack => ("fleet.given_back", format!("{host} gave its step back{because}")),
            AttemptEnding::Fault(why) => ("fleet.lost", format!("{host} could not do its step: {why}")),
            AttemptEnding::Finished { .. } if report.setback.is_some() => {
                ("fleet.given_back", format!("{host} gave its verification back{because}"))
            }
            AttemptEnding::Finished { .. } | AttemptEnding::Failed(_) => {
                ("fleet.reported", format!("{host} has ended its step"))
            }
        };
        store.record_with(kind, Some(address), &text::shorten(&line, 1000), details)
    })?;
    stop_awaiting(context, address, report.fence)
}

/// Keeps the work that a host has sent ahead of its verification.
pub fn take_checkpoint(context: &Context, host: &str, report: &AttemptReport) -> Result<()> {
    update_step(context, &report.address, |remote_step| {
        if let Some(remote_step) = remote_step {
            remote_step.take_checkpoint(report);
        }
        add_handover(context, host, report, true)
    })
}

fn add_handover(context: &Context, host: &str, report: &AttemptReport, is_checkpoint: bool) -> Result<()> {
    let AttemptReport { address, fence, commit: Some(commit), bundle: envelope @ Some(_), start, .. } =
        report.clone()
    else {
        return Ok(());
    };
    let handover = Handover { fence, host: host.into(), start, commit, envelope, is_checkpoint };
    let stored = context.store.get::<Handovers>(&address).or_else(Unreadable::skip_unreadable)?;
    let mut handovers = stored.unwrap_or_default();
    if is_commit(&handover.start) && handovers.is_news(&handover) {
        handovers.add(handover);
    }
    context.store.put(&address, &handovers)
}

/// Lets a retried worker go on, because the recalled attempt with this fence has reported or fallen silent.
pub fn stop_awaiting(context: &Context, address: &str, fence: u64) -> Result<()> {
    let recalled = context.store.get::<RecalledAttempt>(address).or_else(Unreadable::skip_unreadable)?;
    if let Some((rig, _)) =
        address::as_worker(address).filter(|_| recalled.is_some_and(|it| it.0.fence == fence))
    {
        context.store.delete::<RecalledAttempt>(address)?;
        context.store.put(rig, &assignment::WorkerNews)?;
        context.town.deacon_pipe().wake();
    }
    Ok(())
}

/// Takes a step away from a holder that has stopped reporting it. If the host `is_alive`, only a grant or a report was
/// lost on the way, and the step uses up no attempt.
pub fn revoke(
    context: &Context,
    address: &str,
    holder: &Holder,
    is_alive: bool,
    fleet: &FleetSettings,
) -> Result<()> {
    update_step(context, address, |remote_step| {
        let Some(remote_step) = remote_step.filter(|remote_step| remote_step.holder() == Some(holder)) else {
            return Ok(());
        };
        let silence = text::duration_text(fleet.host_timeout());
        let how = if is_alive {
            format!("has not listed the step in its heartbeats for {silence}")
        } else {
            format!("was silent for {silence}")
        };
        if is_alive {
            remote_step.requeue(clock::now());
        } else {
            remote_step.lose(&how, fleet.max_attempts(), clock::now());
        }
        let line = format!("{} {how}", holder.host);
        let details = json!({ "host": holder.host, "fence": holder.fence });
        context.store.record_with("fleet.lost", Some(address), &line, details)
    })
}

/// Gives a step back to the silent host whose heartbeat lists it again, if no other host has taken it.
pub fn reinstate(context: &Context, address: &str, fence: u64) -> Result<()> {
    update_step(context, address, |remote_step| {
        let Some(remote_step) = remote_step.filter(|it| it.holder().is_none()) else { return Ok(()) };
        let Some(Holder { host, .. }) = remote_step.wanted_attempt().filter(|it| it.fence == fence).cloned()
        else {
            return Ok(());
        };
        remote_step.reinstate();
        let line = format!("{host} is back, and goes on with its step");
        context.store.record_with(
            "fleet.resumed",
            Some(address),
            &line,
            json!({ "host": host, "fence": fence }),
        )
    })
}

/// Changes a remote step in one transaction, and wakes the patrol if that has ended the step. The step is written only if
/// it has changed.
pub fn update_step<T>(
    context: &Context,
    address: &str,
    change: impl FnOnce(Option<&mut RemoteStep>) -> Result<T>,
) -> Result<T> {
    let store = &context.store;
    let (answer, has_ended) = store.durably(|| {
        let before = store.get::<RemoteStep>(address).or_else(Unreadable::skip_unreadable)?;
        let mut remote_step = before.clone();
        let answer = change(remote_step.as_mut())?;
        let changed = remote_step.filter(|after| before.as_ref() != Some(after));
        let Some((remote_step, (rig, _))) = changed.zip(address::as_worker(address)) else {
            return Ok((answer, false));
        };
        if remote_step.is_over() {
            store.put(rig, &assignment::WorkerNews)?;
        }
        store.put(address, &remote_step).map(|()| (answer, remote_step.is_over()))
    })?;
    if has_ended {
        context.town.deacon_pipe().wake();
    }
    Ok(answer)
}
