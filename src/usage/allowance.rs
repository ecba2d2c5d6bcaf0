//! How much of a subscription's limits has been used, where an agent CLI records that.

use std::fmt;
use std::time::Duration;

use anyhow::Result;
use chrono::{DateTime, Local, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use crate::runtime::usage::ReportedAllowance;
use crate::store::usage_files::UsageFile;
use crate::store::{Document, Store};
use crate::text;

const KEY: &str = "town";
/// Two agents whose limits reset within this time of each other are taken to share an account.
const SAME_RESET_WITHIN: TimeDelta = TimeDelta::minutes(2);

/// The latest state of one limit of one account.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Allowance {
    pub runtime: String,
    /// The agent whose CLI recorded it last.
    pub agent: String,
    pub window_seconds: u64,
    pub used_percent: f64,
    pub resets_at: DateTime<Utc>,
    pub seen_at: DateTime<Utc>,
}

/// The stored allowances of the whole town.
#[derive(Default, Serialize, Deserialize)]
pub struct Allowances(Vec<Allowance>);

impl Document for Allowances {
    const KIND: &'static str = "allowances";
    const IS_REBUILT: bool = true;
}

impl Allowance {
    pub(super) fn reported_in(
        file: &UsageFile,
        reported: ReportedAllowance,
        seen_at: DateTime<Utc>,
    ) -> Allowance {
        Allowance {
            runtime: file.runtime.clone(),
            agent: file.agent.clone(),
            window_seconds: reported.window.as_secs(),
            used_percent: reported.used_percent,
            resets_at: reported.resets_at,
            seen_at,
        }
    }

    fn is_same_limit(&self, other: &Allowance) -> bool {
        let is_same_account =
            self.agent == other.agent || (self.resets_at - other.resets_at).abs() < SAME_RESET_WITHIN;
        self.runtime == other.runtime && self.window_seconds == other.window_seconds && is_same_account
    }
}

impl fmt::Display for Allowance {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "{} has used {:.0}% of its allowance for {}, which resets {}",
            self.runtime,
            self.used_percent,
            text::duration_text(Duration::from_secs(self.window_seconds)),
            self.resets_at.with_timezone(&Local).format("%b %-d %H:%M")
        )
    }
}

/// Stores an allowance in place of the older ones of the same limit.
pub(super) fn note(store: &Store, new: Allowance) -> Result<()> {
    store.update(KEY, |Allowances(known): &mut Allowances| {
        known.retain(|old| {
            old.resets_at > Utc::now() && (old.seen_at > new.seen_at || !old.is_same_limit(&new))
        });
        if !known.iter().any(|newer| newer.is_same_limit(&new)) {
            known.push(new);
        }
        Ok(())
    })
}

/// Returns the allowances that have not reset since they were recorded.
pub fn current(store: &Store) -> Result<Vec<Allowance>> {
    let Allowances(mut known) = store.get_or_default(KEY)?;
    known.retain(|allowance| allowance.resets_at > Utc::now());
    known.sort_by(|one, other| {
        (&one.runtime, one.window_seconds).cmp(&(&other.runtime, other.window_seconds))
    });
    Ok(known)
}
