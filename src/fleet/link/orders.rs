//! Works out the town's orders for its hosts.

use std::collections::BTreeMap;

use anyhow::Result;

use super::grants::TownIdentity;
use crate::context::Context;
use crate::fleet::wire::{AttemptTerms, PROTOCOL, RigRequirements, TownOrders, UPGRADE_NOTICE};
use crate::rig::Rig;
use crate::rig::guard::Guard;
use crate::town::config::fleet::{DRAIN_TIMEOUT, FleetSettings, IDLE_TIMEOUT};
use crate::town::pause::PauseScope;
use crate::usage::budget::BudgetCheck;
use crate::worker::model::remote_step::RemoteStep;
use crate::worker::step::checks::WorkerChecks;

/// The orders that follow from the town's config and its remote steps.
pub fn current(
    context: &Context,
    fleet: &FleetSettings,
    remote_steps: &BTreeMap<String, RemoteStep>,
) -> Result<TownOrders> {
    let identity = TownIdentity::of(context)?;
    let mut rigs = BTreeMap::new();
    for rig in Rig::all(&context.config) {
        let Some((worker, base)) = rig.settings.worker().zip(Guard::stored(context, rig)?.base) else {
            continue;
        };
        let required = RigRequirements {
            repo: rig.repo().into(),
            repo_key: rig.repo_key(),
            base,
            agent_cli: worker.runtime.cli().map(String::from),
            checks: WorkerChecks::of(&context.town, rig)?,
            runtime: Some(UPGRADE_NOTICE.into()),
            verifies: rig.settings.verify.is_some(),
        };
        rigs.insert(rig.name.into(), required);
    }
    let budgets = BudgetCheck::default();
    let mut over_budget = BTreeMap::new();
    for address in remote_steps.keys() {
        let why = budgets.why_stopped(context, address)?;
        over_budget.extend(why.map(|why| (address.clone(), why)));
    }
    Ok(TownOrders {
        town: identity.name(context),
        protocol: PROTOCOL,
        terms: AttemptTerms { host_timeout: fleet.host_timeout(), max_bundle: fleet.max_bundle() },
        heartbeat: fleet.heartbeat(),
        drain_timeout: fleet.drain_timeout.map_or(DRAIN_TIMEOUT, |period| period.0),
        idle_timeout: fleet.idle_timeout.map_or(IDLE_TIMEOUT, |period| period.0),
        paused: context.town.is_paused(PauseScope::Town),
        last_fence: identity.last_fence,
        fences: remote_steps
            .values()
            .filter_map(RemoteStep::wanted_attempt)
            .map(|holder| holder.fence)
            .collect(),
        rigs,
        over_budget,
    })
}
