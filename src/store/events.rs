//! The event log, which records what happened in the town and why.

use anyhow::Result;
use chrono::{DateTime, Utc};
use rusqlite::Row;
use serde::Serialize;
use serde_json::{Map, Value};

use super::connection::{Store, now_ms, time_in};
use crate::text;

/// One entry in the event log.
#[derive(Debug, Serialize)]
pub struct Event {
    pub id: i64,
    pub time: DateTime<Utc>,
    /// The type of event, like `agent.exited`.
    pub kind: String,
    /// The address of the agent that the event is about, or `None` if it is about the whole town.
    pub agent: Option<String>,
    /// The explanation for a person to read.
    pub reason: String,
    /// Further data, which depends on the kind.
    #[serde(flatten)]
    pub details: Map<String, Value>,
}

impl Event {
    /// The agent's last lines of output, which an event about the end of its run has.
    pub fn last_lines(&self) -> Vec<&str> {
        let lines = self.details.get("last_lines").and_then(Value::as_array);
        lines.into_iter().flatten().filter_map(Value::as_str).collect()
    }
}

/// The `last_lines` of the newest of `events` that has any.
pub fn latest_output(events: &[Event]) -> Vec<&str> {
    events.iter().rev().map(Event::last_lines).find(|lines| !lines.is_empty()).unwrap_or_default()
}

impl Store {
    /// Adds an event to the log.
    pub fn record(&self, kind: &str, agent: Option<&str>, reason: &str) -> Result<()> {
        self.record_with(kind, agent, reason, Value::Object(Map::new()))
    }

    /// Adds an event with `details`, a JSON object whose keys are shown beside the event's own.
    pub fn record_with(&self, kind: &str, agent: Option<&str>, reason: &str, details: Value) -> Result<()> {
        tracing::info!("{kind} {}: {}", agent.unwrap_or("town"), text::one_line(reason));
        let sql = "INSERT INTO events (time, kind, agent, reason, details) VALUES (?1, ?2, ?3, ?4, ?5)";
        self.execute(sql, (now_ms(), kind, agent, reason, details.to_string())).map(drop)
    }

    /// The newest `limit` events whose id is above `after`, oldest first.
    pub fn events(&self, agent: Option<&str>, after: i64, limit: u32) -> Result<Vec<Event>> {
        let sql = match agent {
            Some(_) => "SELECT * FROM events WHERE agent = ?1 AND id > ?2 ORDER BY id DESC LIMIT ?3",
            None => "SELECT * FROM events WHERE id > ?2 ORDER BY id DESC LIMIT ?3",
        };
        let mut events = self.rows(sql, (agent, after, limit), read_event)?;
        events.reverse();
        Ok(events)
    }

    /// The events of either of two kinds whose id is above `after` and at most `up_to`, oldest first.
    pub fn events_of_kinds(&self, kinds: [&str; 2], after: i64, up_to: i64) -> Result<Vec<Event>> {
        let sql = "SELECT * FROM events WHERE id > ?1 AND id <= ?2 AND kind IN (?3, ?4) ORDER BY id";
        self.rows(sql, (after, up_to, kinds[0], kinds[1]), read_event)
    }

    /// The newest `limit` events from the time `since` on, oldest first.
    pub fn events_since(&self, agent: Option<&str>, since: DateTime<Utc>, limit: u32) -> Result<Vec<Event>> {
        let sql = "SELECT * FROM events INDEXED BY events_by_time WHERE time >= ?2 AND (?1 IS NULL OR agent = ?1) \
                   ORDER BY time DESC, id DESC LIMIT ?3";
        let mut events = self.rows(sql, (agent, since.timestamp_millis(), limit), read_event)?;
        events.sort_by_key(|event| event.id);
        Ok(events)
    }
}

fn read_event(row: &Row) -> rusqlite::Result<Event> {
    Ok(Event {
        id: row.get("id")?,
        time: time_in(row, "time")?,
        kind: row.get("kind")?,
        agent: row.get("agent")?,
        reason: row.get("reason")?,
        details: serde_json::from_str(&row.get::<_, String>("details")?).unwrap_or_default(),
    })
}
