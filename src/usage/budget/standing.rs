//! How much of a budget is used.
//!
//! A budget's standing is worked out from the counts and the config whenever it is needed, so that a raised limit
//! applies at once. Only its last stage is stored.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use chrono::Utc;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::stage::BudgetStage;
use crate::context::Context;
use crate::store::Document;
use crate::store::spend::Spend;
use crate::store::usage::UsageQuery;
use crate::text::{dollars_text, tokens_text};
use crate::town::config::budget::Budget;
use crate::usage::spend;
use crate::{address, text};

/// The key under which the records about the whole town are stored. No agent can have this address.
pub(super) const TOWN_KEY: &str = "*";

/// Whose spending a budget limits.
#[derive(Clone, Copy, PartialEq)]
pub enum Spender<'a> {
    Town,
    /// The agent or the worker with this address.
    Agent(&'a str),
}

/// The stage that a budget was last found in.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct LastStage {
    pub(super) stage: BudgetStage,
    /// The budget's settings at the time. An edit of those starts the stages afresh.
    pub(super) settings: String,
}

impl Document for LastStage {
    const KIND: &'static str = "budget";
    const IS_REBUILT: bool = true;
}

/// A budget, and how much of it is used now.
pub struct Standing<'a> {
    pub spender: Spender<'a>,
    pub budget: Budget,
    /// The sliding window, or `None` for a worker, whose whole issue counts.
    pub window: Option<Duration>,
    pub spent: Spend,
    pub stage: BudgetStage,
}

impl<'a> Spender<'a> {
    pub fn address(self) -> Option<&'a str> {
        if let Spender::Agent(address) = self { Some(address) } else { None }
    }

    pub(super) fn key(self) -> &'a str {
        self.address().unwrap_or(TOWN_KEY)
    }

    pub(super) fn budget(self, context: &Context) -> Option<Budget> {
        match self {
            _ if context.town.is_host() => None,
            Spender::Town => context.config.settings.budget,
            Spender::Agent(address) => context.config.settings_of(address)?.budget,
        }
    }

    /// Where the budget is set in town.toml.
    pub(super) fn setting(self) -> String {
        match self.address().map(|address| (address, address.split_once('/'))) {
            None => "[budget]".into(),
            Some((name, None)) => format!("`budget` under [agents.{name}]"),
            Some((address, Some((rig, role)))) => {
                format!(
                    "`budget` under [rigs.{rig}.{}]",
                    address::as_worker(address).map_or(role, |_| "worker")
                )
            }
        }
    }
}

impl fmt::Display for Spender<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.address().unwrap_or("the town"))
    }
}

impl<'a> Standing<'a> {
    /// Works out how the spender's budget stands. Returns `None` if it has none.
    pub fn of(context: &Context, spender: Spender<'a>) -> Result<Option<Standing<'a>>> {
        let Some(budget) = spender.budget(context) else { return Ok(None) };
        let window = spender.address().and_then(address::as_worker).is_none().then(|| budget.window());
        let query =
            UsageQuery { since: window.map(|it| Utc::now() - it), agent: spender.address(), by_hour: false };
        let last =
            context.store.get::<LastStage>(spender.key())?.filter(|it| it.settings == budget.to_string());
        let mut standing = Standing {
            spender,
            budget,
            window,
            spent: spend::total(context, query)?,
            stage: BudgetStage::Ample,
        };
        standing.stage = last.unwrap_or_default().stage.next(standing.share());
        Ok(Some(standing))
    }

    /// The share of the budget that is used, by the limit that is nearer.
    pub fn share(&self) -> f64 {
        self.shares().into_iter().flatten().fold(0.0, f64::max)
    }

    /// The shares of the limits in dollars and in tokens. A limit of zero is used up from the start.
    fn shares(&self) -> [Option<f64>; 2] {
        let share = |used: f64, limit: f64| if limit > 0.0 { used / limit } else { 1.0 };
        [
            self.budget.usd.map(|limit| share(self.spent.priced_usd, limit)),
            self.budget.tokens.map(|limit| share(self.spent.tokens.total() as f64, limit as f64)),
        ]
    }

    /// The use of the nearer limit, like "$41.20 of $50.00 in the last 24h".
    pub fn amounts(&self) -> String {
        let [of_dollars, of_tokens] = self.shares();
        let amounts = match (self.budget.usd, self.budget.tokens) {
            (Some(limit), _) if of_dollars >= of_tokens => {
                format!("{} of {}", dollars_text(self.spent.priced_usd), dollars_text(limit))
            }
            (_, limit) => {
                format!(
                    "{} of {} tokens",
                    tokens_text(self.spent.tokens.total()),
                    tokens_text(limit.unwrap_or(0))
                )
            }
        };
        match self.window {
            Some(window) => format!("{amounts} in the last {}", text::hours_text(window)),
            None => format!("{amounts} on its issue"),
        }
    }

    pub fn to_json(&self) -> Value {
        json!({
            "agent": self.spender.address(),
            "usd": self.budget.usd,
            "tokens": self.budget.tokens,
            "per_seconds": self.window.map(|window| window.as_secs_f64()),
            "used": self.spent.to_json(),
            "used_percent": self.share() * 100.0,
            "stage": self.stage,
            "summary": self.to_string(),
        })
    }
}

impl fmt::Display for Standing<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.stage {
            BudgetStage::UsedUp => write!(f, "{} has used up its budget ({})", self.spender, self.amounts()),
            BudgetStage::Ample | BudgetStage::NearlyUsed => {
                let percent = (self.share() * 100.0).floor();
                write!(f, "{} has used {percent}% of its budget ({})", self.spender, self.amounts())
            }
        }
    }
}

/// Returns the standing of every budget: the town's, and those of the agents and workers in `addresses`.
pub fn standings<'a>(context: &Context, addresses: &'a [String]) -> Result<Vec<Standing<'a>>> {
    let spenders = std::iter::once(Spender::Town).chain(addresses.iter().map(|it| Spender::Agent(it)));
    spenders.filter_map(|spender| Standing::of(context, spender).transpose()).collect()
}

/// Returns the addresses that can have a budget of their own: the configured agents, and the workers in progress.
pub fn budget_holders(context: &Context) -> Result<Vec<String>> {
    // The store keeps a worker for every issue that has ever had one, so they are read only if that can matter.
    let have_budgets =
        context.config.settings.rigs.values().any(|rig| rig.worker().is_some_and(|it| it.budget.is_some()));
    let workers = if have_budgets { context.store.workers()? } else { Vec::new() };
    let workers = workers.into_iter().filter(|worker| !worker.status.is_final());
    let workers = workers.map(|worker| address::of_worker(&worker.rig, worker.issue));
    Ok(context.config.agents.keys().cloned().chain(workers).collect())
}
