//! Grants a remote step to a host, takes the host's report, or takes the step away. Each is one database transaction.

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::agent::model::assignment;
use crate::context::Context;
use crate::fleet::wire::{Claim, ClaimAnswer};
use crate::os::clock;
use crate::store::{Document, Unreadable};
use crate::town::config::fleet::FleetSettings;
use crate::town::pause::PauseScope;
use crate::worker::model::remote_step::{
    AttemptEnding, AttemptReport, Holder, RemoteStep, RemoteStepState, StepTask,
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
pub fn answer(context: &Context, Claim { offer, host_id, host }: Claim) -> Result<ClaimAnswer> {
    let store = &context.store;
    let address = &offer.address;
    let now = clock::now();
    store.durably(|| {
        let remote_step = store.get::<RemoteStep>(address).or_else(Unreadable::skip_unreadable)?;
        let remote_step =
            remote_step.filter(|remote_step| remote_step.ticket == offer.ticket && !remote_step.is_over());
        let task = store.get::<StepTask>(address).or_else(Unreadable::skip_unreadable)?;
        let Some((mut remote_step, mut task)) = remote_step.zip(task) else {
            return Ok(ClaimAnswer::Withdrawn);
        };
        if remote_step.holder().is_some() || context.town.is_paused(PauseScope::Town) {
            return Ok(ClaimAnswer::Later);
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
        remote_step.state = RemoteStepState::Held(Holder { host_id, host, fence, since: now });
        store.put(address, &remote_step).map(|()| ClaimAnswer::Granted { fence, task: Box::new(task) })
    })
}

/// Applies a host's report, and records an event. A report without the step's current fence gets only the event.
pub fn take_report(
    context: &Context,
    host: &str,
    report: &AttemptReport,
    attempts_allowed: u32,
) -> Result<()> {
    let address = &report.address;
    let details = json!({ "host": host, "fence": report.fence });
    update_step(context, address, |remote_step| {
        let is_taken = remote_step
            .is_some_and(|remote_step| remote_step.take_report(report, attempts_allowed, clock::now()));
        let (kind, line) = match &report.ending {
            _ if !is_taken => {
                ("fleet.fenced", format!("{host} no longer has its step, so its report was ignored"))
            }
            AttemptEnding::GivenBack => ("fleet.given_back", format!("{host} gave its step back")),
            AttemptEnding::Fault(why) => ("fleet.lost", format!("{host} could not do its step: {why}")),
            AttemptEnding::Finished { .. } | AttemptEnding::Failed(_) => {
                ("fleet.reported", format!("{host} has ended its step"))
            }
        };
        context.store.record_with(kind, Some(address), &text::shorten(&line, 1000), details)
    })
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
            remote_step.state = RemoteStepState::Queued { since: clock::now() };
        } else {
            remote_step.lose(&how, fleet.max_attempts(), clock::now());
        }
        let line = format!("{} {how}", holder.host);
        let details = json!({ "host": holder.host, "fence": holder.fence });
        context.store.record_with("fleet.lost", Some(address), &line, details)
    })
}

/// Changes a remote step in one transaction, and wakes the patrol if the step is then over.
fn update_step(
    context: &Context,
    address: &str,
    change: impl FnOnce(Option<&mut RemoteStep>) -> Result<()>,
) -> Result<()> {
    let store = &context.store;
    let is_over = store.durably(|| {
        let mut remote_step = store.get::<RemoteStep>(address).or_else(Unreadable::skip_unreadable)?;
        change(remote_step.as_mut())?;
        let Some((remote_step, (rig, _))) = remote_step.zip(address::as_worker(address)) else {
            return Ok(false);
        };
        if remote_step.is_over() {
            store.put(rig, &assignment::WorkerNews)?;
        }
        store.put(address, &remote_step).map(|()| remote_step.is_over())
    })?;
    if is_over {
        context.town.deacon_pipe().wake();
    }
    Ok(())
}
