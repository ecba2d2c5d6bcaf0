//! Stored escalations: those that agents and people raise, and gt's own alerts.

use anyhow::Result;
use chrono::{DateTime, Utc};
use rusqlite::Row;
use serde::{Serialize, Serializer};

use super::connection::{Store, now_ms, time_in};

pub const ID_PREFIX: &str = "esc-";

#[derive(Clone, Debug, Serialize)]
pub struct EscalationDraft {
    pub severity: String,
    pub title: String,
    pub reason: String,
    pub source: String,
    pub related: Option<String>,
    /// The pull request or page to look at.
    pub link: Option<String>,
    #[serde(skip)]
    pub condition: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Escalation {
    #[serde(serialize_with = "prefixed")]
    pub id: i64,
    pub time: DateTime<Utc>,
    /// `open`, `acknowledged` or `closed`.
    pub status: String,
    pub close_reason: Option<String>,
    #[serde(flatten)]
    pub concern: EscalationDraft,
}

fn prefixed<S: Serializer>(id: &i64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&format_args!("{ID_PREFIX}{id}"))
}

impl Store {
    pub fn insert_escalation(&self, concern: &EscalationDraft) -> Result<i64> {
        let sql = "INSERT INTO escalations (time, severity, source, related, condition, unsent, title, reason, link) \
                   VALUES (?1, ?2, ?3, ?4, ?5, 1, ?6, ?7, ?8)";
        let EscalationDraft { severity, title, reason, source, related, link, condition } = concern;
        self.execute(sql, (now_ms(), severity, source, related, condition, title, reason, link))?;
        Ok(self.connection.last_insert_rowid())
    }

    pub fn escalation(&self, id: i64) -> Result<Option<Escalation>> {
        Ok(self.rows("SELECT * FROM escalations WHERE id = ?1", [id], read_escalation)?.pop())
    }

    pub fn escalations(&self, closed_too: bool) -> Result<Vec<Escalation>> {
        let condition = if closed_too { "true" } else { "status IN ('open', 'acknowledged')" };
        self.rows(&format!("SELECT * FROM escalations WHERE {condition} ORDER BY id"), [], read_escalation)
    }

    pub fn set_escalation_status(&self, id: i64, status: &str, close_reason: Option<&str>) -> Result<()> {
        let sql = "UPDATE escalations SET status = ?2, close_reason = ?3 WHERE id = ?1";
        self.execute(sql, (id, status, close_reason)).map(drop)
    }

    /// The conditions that have been reported and have not ended, of those that start with `prefix`.
    pub fn conditions_starting_with(&self, prefix: &str) -> Result<Vec<String>> {
        let sql =
            "SELECT condition FROM escalations WHERE condition IS NOT NULL AND instr(condition, ?1) = 1";
        self.rows(sql, [prefix], |row| row.get(0))
    }

    pub fn has_condition(&self, condition: &str) -> Result<bool> {
        Ok(!self.rows("SELECT 1 FROM escalations WHERE condition = ?1", [condition], |_| Ok(()))?.is_empty())
    }

    pub fn end_condition(&self, condition: &str, close_reason: &str) -> Result<()> {
        let sql = "UPDATE escalations SET condition = NULL, status = 'closed', \
                   close_reason = coalesce(close_reason, ?2) WHERE condition = ?1";
        self.execute(sql, (condition, close_reason)).map(drop)
    }

    pub fn newest_escalation_id(&self) -> Result<i64> {
        Ok(self
            .rows("SELECT coalesce(max(id), 0) FROM escalations", [], |row| row.get(0))?
            .pop()
            .unwrap_or(0))
    }
}

fn read_escalation(row: &Row) -> rusqlite::Result<Escalation> {
    let concern = EscalationDraft {
        severity: row.get("severity")?,
        title: row.get("title")?,
        reason: row.get("reason")?,
        source: row.get("source")?,
        related: row.get("related")?,
        link: row.get("link")?,
        condition: row.get("condition")?,
    };
    let status = row.get("status")?;
    let close_reason = row.get("close_reason")?;
    Ok(Escalation { id: row.get("id")?, time: time_in(row, "time")?, status, close_reason, concern })
}
