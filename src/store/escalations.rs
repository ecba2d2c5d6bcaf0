//! Stored escalations: those that agents and people raise, and `gt`'s own alerts.

use anyhow::Result;
use chrono::{DateTime, Utc};
use rusqlite::Row;
use serde::{Serialize, Serializer};

use super::connection::{Store, now_ms, time_in};

/// The prefix with which an escalation's id is shown, as in `esc-12`.
pub const ID_PREFIX: &str = "esc-";

/// The start of a query for whole escalations.
const SELECT: &str = "SELECT *, (SELECT coalesce(group_concat(channel, ' '), '') FROM delivered \
                      WHERE escalation = escalations.id) AS delivered_to FROM escalations";

/// The content of an escalation, without the id, time and status that it gets when it is stored.
#[derive(Clone, Debug, Serialize)]
pub struct EscalationDraft {
    /// The severity's name: `critical`, `high`, `medium` or `low`.
    pub severity: String,
    pub title: String,
    /// The details, or advice on what to do.
    pub reason: String,
    /// The address of whoever raised the escalation.
    pub source: String,
    /// What the escalation is about, such as an agent's address.
    pub related: Option<String>,
    /// The URL of a pull request or another page that shows the problem.
    pub link: Option<String>,
    /// The name of the lasting problem behind one of `gt`'s own alerts. While a stored escalation has this name, no
    /// second one is raised. The name is cleared when the problem ends.
    #[serde(skip)]
    pub condition: Option<String>,
}

/// A stored escalation.
#[derive(Clone, Debug, Serialize)]
pub struct Escalation {
    #[serde(serialize_with = "serialize_with_prefix")]
    pub id: i64,
    /// When the escalation was raised.
    pub time: DateTime<Utc>,
    /// The status: `open`, `acknowledged` or `closed`.
    pub status: String,
    pub close_reason: Option<String>,
    /// The names of the channels that have delivered the escalation.
    pub delivered_to: Vec<String>,
    /// The escalation's content.
    #[serde(flatten)]
    pub content: EscalationDraft,
}

impl Escalation {
    /// An open escalation that is sent without being stored. Its id is 0.
    pub fn unstored(content: EscalationDraft) -> Escalation {
        let delivered_to = Vec::new();
        Escalation {
            id: 0,
            time: Utc::now(),
            status: "open".into(),
            close_reason: None,
            delivered_to,
            content,
        }
    }
}

fn serialize_with_prefix<S: Serializer>(id: &i64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&format_args!("{ID_PREFIX}{id}"))
}

impl Store {
    /// Stores a new escalation as not yet sent, and returns its id.
    pub fn insert_escalation(&self, draft: &EscalationDraft) -> Result<i64> {
        let sql = "INSERT INTO escalations (time, severity, source, related, condition, unsent, title, reason, link) \
                   VALUES (?1, ?2, ?3, ?4, ?5, 1, ?6, ?7, ?8)";
        let EscalationDraft { severity, title, reason, source, related, link, condition } = draft;
        self.execute(sql, (now_ms(), severity, source, related, condition, title, reason, link))?;
        Ok(self.connection.last_insert_rowid())
    }

    pub fn escalation(&self, id: i64) -> Result<Option<Escalation>> {
        Ok(self.rows(&format!("{SELECT} WHERE id = ?1"), [id], read_escalation)?.pop())
    }

    /// The open and acknowledged escalations, and with `include_closed` also the closed ones, the oldest first.
    pub fn escalations(&self, include_closed: bool) -> Result<Vec<Escalation>> {
        let condition = if include_closed { "true" } else { "status IN ('open', 'acknowledged')" };
        self.rows(&format!("{SELECT} WHERE {condition} ORDER BY id"), [], read_escalation)
    }

    pub fn set_escalation_status(&self, id: i64, status: &str, close_reason: Option<&str>) -> Result<()> {
        let sql = "UPDATE escalations SET status = ?2, close_reason = ?3 WHERE id = ?1";
        self.execute(sql, (id, status, close_reason)).map(drop)
    }

    /// Records that `channel` has delivered the escalation.
    pub fn note_delivered(&self, id: i64, channel: &str) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO delivered VALUES (?1, ?2)";
        self.execute(sql, (id, channel)).map(drop)
    }

    /// The conditions that start with `prefix`, have been reported and have not ended.
    pub fn conditions_starting_with(&self, prefix: &str) -> Result<Vec<String>> {
        let sql =
            "SELECT condition FROM escalations WHERE condition IS NOT NULL AND instr(condition, ?1) = 1";
        self.rows(sql, [prefix], |row| row.get(0))
    }

    /// Whether `condition` has been reported and has not ended.
    pub fn has_condition(&self, condition: &str) -> Result<bool> {
        self.has_row("SELECT 1 FROM escalations WHERE condition = ?1", [condition])
    }

    /// Closes the escalation for `condition`, and allows the condition to be reported again.
    pub fn end_condition(&self, condition: &str, close_reason: &str) -> Result<()> {
        let sql = "UPDATE escalations SET condition = NULL, status = 'closed', \
                   close_reason = coalesce(close_reason, ?2) WHERE condition = ?1";
        self.execute(sql, (condition, close_reason)).map(drop)
    }

    /// The highest escalation id, or 0 if there is none.
    pub fn newest_escalation_id(&self) -> Result<i64> {
        Ok(self
            .rows("SELECT coalesce(max(id), 0) FROM escalations", [], |row| row.get(0))?
            .pop()
            .unwrap_or(0))
    }
}

fn read_escalation(row: &Row) -> rusqlite::Result<Escalation> {
    let content = EscalationDraft {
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
    let delivered_to = row.get::<_, String>("delivered_to")?.split_whitespace().map(String::from).collect();
    Ok(Escalation {
        id: row.get("id")?,
        time: time_in(row, "time")?,
        status,
        close_reason,
        delivered_to,
        content,
    })
}
