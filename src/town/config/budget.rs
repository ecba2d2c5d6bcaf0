//! The settings for spending: budgets, and the user's own prices.

use std::fmt;
use std::time::Duration;

use serde::Deserialize;

use crate::town::toml_file::Period;

const DEFAULT_WINDOW: Duration = Duration::from_secs(24 * 3600);

/// The `[budget]` table, or the `budget` of an agent or of a rig's workers. At least one limit is set.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "BudgetKeys")]
pub struct Budget {
    pub usd: Option<f64>,
    pub tokens: Option<u64>,
    per: Option<Duration>,
}

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a table, like { usd = 20 } or { tokens = 5_000_000, per = \"8h\" }"
)]
struct BudgetKeys {
    usd: Option<Dollars>,
    tokens: Option<toml::Value>,
    per: Option<Period>,
}

impl TryFrom<BudgetKeys> for Budget {
    type Error = String;

    fn try_from(BudgetKeys { usd, tokens, per }: BudgetKeys) -> Result<Budget, String> {
        if usd.is_none() && tokens.is_none() {
            return Err("a budget needs a limit: usd = 50, tokens = 20_000_000, or both".into());
        }
        let tokens = tokens.map(|given| match number_in(&given) {
            Some(count) if count.fract() == 0.0 => Ok(count as u64),
            Some(_) | None => {
                Err(format!("`{given}` is not a number of tokens; write one like 20_000_000, with no quotes"))
            }
        });
        Ok(Budget { usd: usd.map(|it| it.0), tokens: tokens.transpose()?, per: per.map(|it| it.0) })
    }
}

impl Budget {
    /// The length of the sliding window in which spending counts.
    pub fn window(&self) -> Duration {
        self.per.unwrap_or(DEFAULT_WINDOW)
    }

    pub(super) fn sets_window(&self) -> bool {
        self.per.is_some()
    }
}

impl fmt::Display for Budget {
    /// Writes the budget as a TOML table.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let keys = [
            self.usd.map(|usd| format!("usd = {usd}")),
            self.tokens.map(|tokens| format!("tokens = {tokens}")),
            self.per.map(|per| format!("per = \"{}\"", humantime::format_duration(per))),
        ];
        write!(f, "{{ {} }}", Vec::from_iter(keys.into_iter().flatten()).join(", "))
    }
}

/// A model's prices for a million tokens: one `[prices.MODEL]` table, or a row of the built-in table.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, like { input = 3, output = 15 }")]
pub struct ModelPrices {
    pub input: Dollars,
    pub output: Dollars,
    /// The default is `input`.
    pub cache_read: Option<Dollars>,
    /// The default is `input`.
    pub cache_write: Option<Dollars>,
    /// The default is `cache_write`.
    pub cache_write_1h: Option<Dollars>,
}

/// An amount of US dollars, which is not negative.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Dollars(pub f64);

impl TryFrom<toml::Value> for Dollars {
    type Error = String;

    fn try_from(given: toml::Value) -> Result<Dollars, String> {
        let mistake =
            || format!("`{given}` is not an amount of dollars; write one like 50 or 0.25, with no quotes");
        number_in(&given).map(Dollars).ok_or_else(mistake)
    }
}

/// Returns the value as a number, unless it is negative, infinite or no number.
fn number_in(value: &toml::Value) -> Option<f64> {
    let number = value.as_float().or(value.as_integer().map(|whole| whole as f64))?;
    (number.is_finite() && number >= 0.0).then_some(number)
}
