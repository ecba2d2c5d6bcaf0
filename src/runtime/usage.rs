//! Reading token counts and subscription allowances from the lines that a CLI writes: the `[usage]` table. This module
//! does no I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde_json::Value;

use super::turns::entries::as_text;
use super::turns::whole_pattern::WholePattern;
use crate::store::usage::Tokens;
use crate::text;
use crate::town::toml_file::Period;

/// The longest id or name of a model that is kept.
const NAME_KEPT: usize = 200;
/// The name under which a request is counted if its line names no model.
const UNKNOWN_MODEL: &str = "unknown";

/// How to read what a CLI's requests have used. Every pointer is a JSON pointer into one line.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UsageFormat {
    /// The conditions on a line that reports a request, as a pattern for the value at each pointer.
    when: BTreeMap<String, WholePattern>,
    /// The pointer to the request's id.
    id: String,
    model: String,
    input: String,
    /// Whether `input` includes the tokens that were read from the cache or written to it.
    #[serde(default)]
    input_includes_cache: bool,
    /// The pointers to the counts that add up to the output.
    output: Vec<String>,
    cache_read: Option<String>,
    cache_write: Option<String>,
    /// The pointer to the part of `cache_write` that is cached for an hour.
    cache_write_1h: Option<String>,
    /// The pointer to a value that is `fast` if the model's fast mode was used.
    speed: Option<String>,
    /// The requests that the CLI makes without reporting them, as a phrase for a person.
    pub unreported: Option<String>,
    #[serde(default)]
    allowances: Vec<AllowanceRule>,
}

/// A rule that reads how much of one of a subscription's limits has been used.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct AllowanceRule {
    /// The pointer to the share that has been used.
    used: String,
    /// The value of `used` at which the limit is reached.
    out_of: f64,
    /// The pointer to when the limit resets, in seconds since the Unix epoch.
    resets_at: String,
    /// The length of the limit's window, if the line does not give it.
    window: Option<Period>,
    /// The pointer to the length of that window, in minutes.
    window_minutes: Option<String>,
}

/// One request, as a line reports it.
#[derive(Debug, PartialEq)]
pub struct ReportedRequest {
    pub id: String,
    pub model: String,
    pub is_fast: bool,
    pub tokens: Tokens,
}

/// The state of one of a subscription's limits, as a line reports it.
#[derive(Debug, PartialEq)]
pub struct ReportedAllowance {
    pub window: Duration,
    pub used_percent: f64,
    pub resets_at: DateTime<Utc>,
}

impl UsageFormat {
    /// Returns the pointers of which a line must have at least one to be of any interest.
    pub fn key_pointers(&self) -> impl Iterator<Item = &str> {
        std::iter::once(&self.input).chain(self.allowances.iter().map(|rule| &rule.used)).map(String::as_str)
    }

    /// Returns the request that `line` reports, unless that used no tokens.
    pub fn request(&self, line: &Value) -> Option<ReportedRequest> {
        let text_at = |pointer: &str| line.pointer(pointer).map(as_text).unwrap_or_default();
        if !self.when.iter().all(|(pointer, pattern)| pattern.matches(&text_at(pointer))) {
            return None;
        }
        let count = |pointer: &String| line.pointer(pointer).and_then(Value::as_u64).unwrap_or(0);
        let [cache_read, cache_write, cache_write_1h] =
            [&self.cache_read, &self.cache_write, &self.cache_write_1h]
                .map(|it| it.as_ref().map_or(0, count));
        let cached = if self.input_includes_cache { cache_read.saturating_add(cache_write) } else { 0 };
        let tokens = Tokens {
            input: count(&self.input).saturating_sub(cached),
            output: self.output.iter().map(count).fold(0, u64::saturating_add),
            cache_read,
            cache_write,
            cache_write_1h: cache_write_1h.min(cache_write),
        };
        let name_at = |pointer: &str| {
            Some(text::shorten(&text::one_line(&text_at(pointer)), NAME_KEPT)).filter(|name| !name.is_empty())
        };
        (tokens.total() > 0).then(|| ReportedRequest {
            id: name_at(&self.id).unwrap_or_else(|| text::fingerprint(&line.to_string())),
            model: name_at(&self.model).unwrap_or(UNKNOWN_MODEL.into()),
            is_fast: self.speed.as_ref().is_some_and(|pointer| text_at(pointer) == "fast"),
            tokens,
        })
    }

    /// Returns the limits whose state `line` reports.
    pub fn allowances(&self, line: &Value) -> impl Iterator<Item = ReportedAllowance> {
        self.allowances.iter().filter_map(|rule| {
            let minutes = || line.pointer(rule.window_minutes.as_ref()?)?.as_u64()?.checked_mul(60);
            Some(ReportedAllowance {
                window: minutes().map(Duration::from_secs).or(rule.window.map(|period| period.0))?,
                used_percent: Some(line.pointer(&rule.used)?.as_f64()? * 100.0 / rule.out_of)
                    .filter(|percent| percent.is_finite())?,
                resets_at: DateTime::from_timestamp(line.pointer(&rule.resets_at)?.as_i64()?, 0)?,
            })
        })
    }
}
