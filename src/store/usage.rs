//! The tokens that agents have used: the latest requests, and totals for each hour.

use std::ops::AddAssign;

use anyhow::Result;
use chrono::{DateTime, Utc};
use rusqlite::Row;
use serde::{Deserialize, Serialize};

use super::connection::{Store, time_in};

const HOUR_MS: i64 = 3_600_000;
const TOKEN_COLUMNS: &str = "input, output, cache_read, cache_write, cache_write_1h";
/// The most tokens of one kind that one request can count, so that no sum overflows.
const MOST_TOKENS: u64 = 10_000_000_000;

/// Counts of tokens. Each token is of exactly one of the first four kinds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tokens {
    /// The input that was neither read from the cache nor written to it.
    pub input: u64,
    /// The output, including any reasoning.
    pub output: u64,
    pub cache_read: u64,
    pub cache_write: u64,
    /// The part of `cache_write` that is cached for an hour, which costs more.
    pub cache_write_1h: u64,
}

impl Tokens {
    pub fn total(self) -> u64 {
        self.prompt().saturating_add(self.output)
    }

    /// The size of the prompt, which is all but the output.
    pub fn prompt(self) -> u64 {
        self.input.saturating_add(self.cache_read).saturating_add(self.cache_write)
    }

    fn to_columns(self) -> [i64; 5] {
        [self.input, self.output, self.cache_read, self.cache_write, self.cache_write_1h]
            .map(|count| count.min(MOST_TOKENS) as i64)
    }

    fn in_row(row: &Row) -> rusqlite::Result<Tokens> {
        let count = |column: &str| row.get(column).map(|count: i64| count.max(0) as u64);
        Ok(Tokens {
            input: count("input")?,
            output: count("output")?,
            cache_read: count("cache_read")?,
            cache_write: count("cache_write")?,
            cache_write_1h: count("cache_write_1h")?,
        })
    }
}

impl AddAssign for Tokens {
    fn add_assign(&mut self, other: Tokens) {
        self.input += other.input;
        self.output += other.output;
        self.cache_read += other.cache_read;
        self.cache_write += other.cache_write;
        self.cache_write_1h += other.cache_write_1h;
    }
}

/// Everything that decides which prices apply to a request.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PriceClass {
    pub model: String,
    /// Whether the request used the model's fast mode.
    pub is_fast: bool,
    /// The size of prompt from which the request's prices apply. It is 0 unless the model charges more for long prompts.
    pub prompt_above: u32,
}

impl PriceClass {
    fn in_row(row: &Row) -> rusqlite::Result<PriceClass> {
        Ok(PriceClass {
            model: row.get("model")?,
            is_fast: row.get("is_fast")?,
            prompt_above: row.get("prompt_above")?,
        })
    }
}

/// One request that an agent has made to a model. A fleet's hosts send these to their town.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ModelRequest {
    pub agent: String,
    /// The provider's id for the request, by which a repeated report of it is recognised.
    pub key: String,
    pub time: DateTime<Utc>,
    pub class: PriceClass,
    pub tokens: Tokens,
}

/// The sum of one agent's requests of one price class.
#[derive(Debug, PartialEq)]
pub struct UsageTotal {
    pub agent: String,
    /// The start of the hour, if the totals are for each hour.
    pub hour: Option<DateTime<Utc>>,
    pub class: PriceClass,
    pub requests: u64,
    pub tokens: Tokens,
}

/// Which requests to add up.
#[derive(Clone, Copy, Default)]
pub struct UsageQuery<'a> {
    pub since: Option<DateTime<Utc>>,
    pub agent: Option<&'a str>,
    /// Whether each hour gets totals of its own.
    pub by_hour: bool,
}

impl Store {
    /// Counts a request. If it has been counted before, the larger report stands, because a CLI may report a request
    /// before all of its output has arrived.
    pub fn add_request(&self, request: &ModelRequest) -> Result<()> {
        self.atomically(|| {
            let sql = "SELECT * FROM usage_requests WHERE agent = ?1 AND key = ?2";
            let known = self.rows(sql, (&request.agent, &request.key), read_request)?.pop();
            if known.as_ref().is_some_and(|(_, known)| known.tokens.total() >= request.tokens.total()) {
                return Ok(());
            }
            known.map_or(Ok(()), |(_, known)| self.add_to_hour(&known, -1))?;
            // The row gets a new id, so that a fleet's host sends it to its town again.
            let sql = format!(
                "INSERT OR REPLACE INTO usage_requests (agent, key, time, model, is_fast, prompt_above, {TOKEN_COLUMNS}) \
                 VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11)"
            );
            let ModelRequest { agent, key, time, class: PriceClass { model, is_fast, prompt_above }, tokens } =
                request;
            let [input, output, read, write, write_1h] = tokens.to_columns();
            let time = time.timestamp_millis();
            self.execute(
                &sql,
                (agent, key, time, model, is_fast, prompt_above, input, output, read, write, write_1h),
            )?;
            self.add_to_hour(request, 1)
        })
    }

    /// Adds a request to its hour's totals, or takes it out of them if `sign` is -1.
    fn add_to_hour(&self, request: &ModelRequest, sign: i64) -> Result<()> {
        let sql = format!(
            "INSERT INTO usage_hours (agent, hour, model, is_fast, prompt_above, requests, {TOKEN_COLUMNS}) \
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11) ON CONFLICT DO UPDATE SET \
             requests = requests + ?6, input = input + ?7, output = output + ?8, cache_read = cache_read + ?9, \
             cache_write = cache_write + ?10, cache_write_1h = cache_write_1h + ?11"
        );
        let ModelRequest { agent, time, class: PriceClass { model, is_fast, prompt_above }, tokens, .. } =
            request;
        let [input, output, read, write, write_1h] = tokens.to_columns().map(|count| count * sign);
        let hour = start_of_hour(time.timestamp_millis());
        self.execute(
            &sql,
            (agent, hour, model, is_fast, prompt_above, sign, input, output, read, write, write_1h),
        )
        .map(drop)
    }

    /// Adds up requests. The period's first hour is its total less the requests from before the period. That hour
    /// counts whole once those requests are no longer kept.
    pub fn usage_totals(&self, UsageQuery { since, agent, by_hour }: UsageQuery) -> Result<Vec<UsageTotal>> {
        let since = since.map_or(0, |since| since.timestamp_millis());
        // Two forms of the statement let SQLite use the index on agents, which `?3 IS NULL OR` would not.
        let is_selected = if agent.is_some() { "agent = ?3" } else { "?3 IS NULL" };
        let sql = format!(
            "SELECT agent, iif(?4, hour, NULL) AS period, model, is_fast, prompt_above, sum(requests) AS requests, \
                 sum(input) AS input, sum(output) AS output, sum(cache_read) AS cache_read, \
                 sum(cache_write) AS cache_write, sum(cache_write_1h) AS cache_write_1h \
             FROM (SELECT agent, hour, model, is_fast, prompt_above, requests, {TOKEN_COLUMNS} FROM usage_hours \
                   WHERE hour >= ?1 AND {is_selected} \
                   UNION ALL \
                   SELECT agent, ?1, model, is_fast, prompt_above, -1, -input, -output, -cache_read, -cache_write, \
                       -cache_write_1h FROM usage_requests \
                   WHERE time >= ?1 AND time < ?2 AND {is_selected}) \
             GROUP BY period, agent, model, is_fast, prompt_above HAVING sum(requests) > 0"
        );
        self.rows(&sql, (start_of_hour(since), since, agent, by_hour), |row| {
            Ok(UsageTotal {
                agent: row.get("agent")?,
                hour: row.get::<_, Option<i64>>("period")?.and_then(DateTime::from_timestamp_millis),
                class: PriceClass::in_row(row)?,
                requests: row.get::<_, i64>("requests")? as u64,
                tokens: Tokens::in_row(row)?,
            })
        })
    }

    /// Up to `limit` of the requests that were stored after the one with the id `after`, with their ids.
    pub fn requests_after(&self, after: i64, limit: u32) -> Result<Vec<(i64, ModelRequest)>> {
        self.rows(
            "SELECT * FROM usage_requests WHERE id > ?1 ORDER BY id LIMIT ?2",
            (after, limit),
            read_request,
        )
    }
}

fn start_of_hour(time_ms: i64) -> i64 {
    time_ms - time_ms.rem_euclid(HOUR_MS)
}

fn read_request(row: &Row) -> rusqlite::Result<(i64, ModelRequest)> {
    let request = ModelRequest {
        agent: row.get("agent")?,
        key: row.get("key")?,
        time: time_in(row, "time")?,
        class: PriceClass::in_row(row)?,
        tokens: Tokens::in_row(row)?,
    };
    Ok((row.get("id")?, request))
}
