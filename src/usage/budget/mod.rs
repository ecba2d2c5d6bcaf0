//! Budgets, and which agents they stop.

pub mod alerts;
pub mod stage;
pub mod standing;

use std::cell::OnceCell;
use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use self::stage::BudgetStage;
use self::standing::{Spender, Standing, TOWN_KEY};
use super::count;
use crate::context::Context;
use crate::store::Document;

/// The workers on a fleet's host that its town has found over budget, each with the reason. Only the town can know
/// that, since it alone has the counts of every host.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct StoppedByTown(BTreeMap<String, String>);

impl Document for StoppedByTown {
    const KIND: &'static str = "stopped_by_town";
    const IS_REBUILT: bool = true;
}

/// Returns the reason why the spender's own budget allows no more requests, if it does not.
pub fn why_used_up(context: &Context, spender: Spender) -> Result<Option<String>> {
    if context.town.is_host() {
        return Ok(context.store.get_or_default::<StoppedByTown>(TOWN_KEY)?.0.remove(spender.key()));
    }
    let standing = Standing::of(context, spender)?.filter(|it| it.stage == BudgetStage::UsedUp);
    Ok(standing.map(|standing| standing.to_string()))
}

/// Does `BudgetCheck::why_stopped` for a single agent.
pub fn why_stopped(context: &Context, address: &str) -> Result<Option<String>> {
    BudgetCheck::default().why_stopped(context, address)
}

/// A check of many agents at one moment, which adds up the town's spending only once.
#[derive(Default)]
pub struct BudgetCheck {
    /// Why the town's budget stops every agent, if it does.
    of_town: OnceCell<Option<String>>,
}

impl BudgetCheck {
    /// Returns the reason why an agent may make no more requests, by its own budget or by the town's.
    pub fn why_stopped(&self, context: &Context, address: &str) -> Result<Option<String>> {
        if let Some(why) = why_used_up(context, Spender::Agent(address))? {
            return Ok(Some(why));
        }
        if let Some(known) = self.of_town.get() {
            return Ok(known.clone());
        }
        let why = why_used_up(context, Spender::Town)?;
        Ok(self.of_town.get_or_init(|| why).clone())
    }
}

/// Counts the agent's new requests and, if it has made any, reviews the budgets that cover it.
/// Returns what `count::catch_up` returns.
pub fn count_and_review(context: &Context, address: &str) -> Result<usize> {
    let counted = count::catch_up(context, address)?;
    if counted > 0 {
        alerts::review_for(context, address)?;
    }
    Ok(counted)
}

/// Whether a budget may cover the agent. A fleet's host does not know, and assumes so.
pub fn may_cover(context: &Context, address: &str) -> bool {
    context.town.is_host()
        || [Spender::Town, Spender::Agent(address)].iter().any(|it| it.budget(context).is_some())
}

/// Stores which of a host's workers its town has found over budget, and has the host act on any change.
pub fn follow_town(context: &Context, stopped: &BTreeMap<String, String>) -> Result<()> {
    let StoppedByTown(before) = context.store.get_or_default(TOWN_KEY)?;
    if !before.keys().eq(stopped.keys()) {
        context.store.put(TOWN_KEY, &StoppedByTown(stopped.clone()))?;
        context.town.deacon_pipe().wake();
    }
    Ok(())
}
