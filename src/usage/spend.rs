//! Adding up the counted requests, with their cost at today's prices.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::prices;
use crate::context::Context;
use crate::store::spend::Spend;
use crate::store::usage::{UsageQuery, UsageTotal};

/// Adds up the requests that `query` selects.
pub fn total(context: &Context, query: UsageQuery) -> Result<Spend> {
    Ok(totals_by(context, query, |_| ())?.remove(&()).unwrap_or_default())
}

/// Adds up the requests that `query` selects, apart for each value of `key`.
pub fn totals_by<K: Ord>(
    context: &Context,
    query: UsageQuery,
    key: impl Fn(&UsageTotal) -> K,
) -> Result<BTreeMap<K, Spend>> {
    let mut sums = BTreeMap::<K, Spend>::new();
    for total in context.store.usage_totals(query)? {
        let cost = prices::cost(&context.config.settings.prices, &total.class, total.tokens);
        *sums.entry(key(&total)).or_default() += &Spend {
            requests: total.requests,
            tokens: total.tokens,
            priced_usd: cost.unwrap_or(0.0),
            unpriced: BTreeSet::from_iter(cost.is_none().then_some(total.class.model)),
        };
    }
    Ok(sums)
}

/// Adds up everything that one agent or worker has ever used.
pub fn of_agent(context: &Context, address: &str) -> Result<Spend> {
    total(context, UsageQuery { agent: Some(address), ..UsageQuery::default() })
}
