//! The history of agents' states: which state each agent was in, and when.

use anyhow::Result;
use chrono::{DateTime, Utc};

use super::connection::{Store, time_in};

/// A finished period that an agent spent in one state.
#[derive(Clone, Debug, PartialEq)]
pub struct Span {
    pub agent: String,
    pub state: String,
    pub since: DateTime<Utc>,
    pub until: DateTime<Utc>,
}

impl Store {
    pub fn add_span(&self, Span { agent, state, since, until }: &Span) -> Result<()> {
        let sql = "INSERT INTO spans (agent, state, since, until) VALUES (?1, ?2, ?3, ?4)";
        self.execute(sql, (agent, state, since.timestamp_millis(), until.timestamp_millis())).map(drop)
    }

    /// The spans that ended after `time`, in the order in which they ended.
    pub fn spans_after(&self, time: DateTime<Utc>) -> Result<Vec<Span>> {
        self.rows("SELECT * FROM spans WHERE until > ?1 ORDER BY until", [time.timestamp_millis()], |row| {
            let since = time_in(row, "since")?;
            let until = time_in(row, "until")?;
            Ok(Span { agent: row.get("agent")?, state: row.get("state")?, since, until })
        })
    }

    /// Deletes the spans that ended before `time`.
    pub fn drop_spans_before(&self, time: DateTime<Utc>) -> Result<()> {
        self.execute("DELETE FROM spans WHERE until < ?1", [time.timestamp_millis()]).map(drop)
    }
}
