//! What agents have spent, as `gt status`, `gt usage` and the board show it.

use std::collections::BTreeMap;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};
use serde_json::{Value, json};

use super::tone::Tone;
use crate::context::Context;
use crate::store::spend::Spend;
use crate::store::usage::UsageQuery;
use crate::usage::allowance::{self, Allowance};
use crate::usage::budget::stage::BudgetStage;
use crate::usage::budget::standing::{self, Standing};
use crate::usage::{prices, spend};

/// The period whose spending the status and the board show.
pub const RECENT: TimeDelta = TimeDelta::hours(24);

/// The town's recent spending, and its limits.
pub struct UsageSummary {
    /// What each agent and worker has spent in the `RECENT` period.
    pub by_agent: BTreeMap<String, Spend>,
    pub budgets: Vec<BudgetSummary>,
    pub allowances: Vec<Allowance>,
}

/// How one budget stands.
pub struct BudgetSummary {
    /// The agent or worker whose budget it is, or `None` for the town's.
    pub agent: Option<String>,
    pub share: f64,
    pub tone: Tone,
    /// A sentence about it, without the full stop.
    pub line: String,
    json: Value,
}

impl BudgetSummary {
    fn of(standing: &Standing) -> BudgetSummary {
        let tone = match standing.stage {
            BudgetStage::Ample => Tone::Plain,
            BudgetStage::NearlyUsed => Tone::Doubtful,
            BudgetStage::UsedUp => Tone::Bad,
        };
        let agent = standing.spender.address().map(String::from);
        BudgetSummary {
            agent,
            share: standing.share(),
            tone,
            line: standing.to_string(),
            json: standing.to_json(),
        }
    }
}

impl UsageSummary {
    pub fn read(context: &Context) -> Result<UsageSummary> {
        let recent = UsageQuery { since: Some(Utc::now() - RECENT), ..UsageQuery::default() };
        let holders = standing::budget_holders(context)?;
        Ok(UsageSummary {
            by_agent: spend::totals_by(context, recent, |total| total.agent.clone())?,
            budgets: standing::standings(context, &holders)?.iter().map(BudgetSummary::of).collect(),
            allowances: allowance::current(&context.store)?,
        })
    }

    pub fn total(&self) -> Spend {
        Spend::sum(self.by_agent.values())
    }

    /// The `usage` of `gt status --json`.
    pub fn to_json(&self) -> Value {
        let allowance = |allowance: &Allowance| {
            let mut json = json!(allowance);
            json["summary"] = allowance.to_string().into();
            json
        };
        json!({
            "last_24h": self.total().to_json(),
            "summary": self.total().to_string(),
            "prices": prices::source(),
            "budgets": Vec::from_iter(self.budgets.iter().map(|budget| &budget.json)),
            "allowances": Vec::from_iter(self.allowances.iter().map(allowance)),
        })
    }
}

/// Returns what each agent has spent in each hour of the `RECENT` period, for the board's chart.
pub fn by_hour(context: &Context) -> Result<Value> {
    let query = UsageQuery { since: Some(Utc::now() - RECENT), agent: None, by_hour: true };
    let totals = spend::totals_by(context, query, |total| (total.hour, total.agent.clone()))?;
    let entry = |((hour, agent), spent): (&(Option<DateTime<Utc>>, String), &Spend)| {
        json!({
            "hour": hour.map(|hour| hour.timestamp_millis()), "agent": agent,
            "tokens": spent.tokens.total(), "usd": spent.usd(),
        })
    };
    Ok(totals.iter().map(entry).collect())
}
