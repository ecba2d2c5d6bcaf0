//! The table of workers, which has one row for each issue that a rig has claimed.

use std::fmt;

use anyhow::Result;
use rusqlite::Row;
use rusqlite::types::Type;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::connection::Store;
use super::documents::Unreadable;
use super::write_outcome::WriteOutcome;
use crate::os::moment::Moment;

/// The `kind` of an `Unreadable` error for a row of this table. The error's key is `RIG/ISSUE`.
pub const WORKER_KIND: &str = "worker";

/// The stage that a worker has reached on the way from an issue to a merged pull request.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WorkerStatus {
    /// The issue is claimed, and its worktree is being prepared.
    Claimed,
    /// The agent is working on the issue.
    Implementing,
    /// The work is being committed, checked with the rig's `verify` command, and pushed.
    Verifying,
    /// The pull request's checks are running on GitHub.
    WaitingCi,
    /// The agent is fixing a failed check.
    FixingCi,
    /// The agent is resolving conflicts with the base branch.
    ResolvingConflict,
    /// The pull request is waiting for a review.
    WaitingReview,
    /// A fresh agent is reviewing the change.
    InReview,
    /// Any review comments are waiting to be addressed.
    WaitingAddress,
    /// The agent is addressing review comments.
    InAddress,
    /// The pull request is waiting for its turn to merge, or for a person.
    WaitingMerge,
    /// The gate is merging the pull request.
    Merging,
    Merged,
    Failed,
    Cancelled,
}

impl WorkerStatus {
    /// Whether the worker is over.
    pub fn is_final(self) -> bool {
        matches!(self, WorkerStatus::Merged | WorkerStatus::Failed | WorkerStatus::Cancelled)
    }
}

impl fmt::Display for WorkerStatus {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

/// The stored state of the job of taking one issue to a merged pull request.
#[derive(Clone, Debug, PartialEq)]
pub struct Worker {
    pub rig: String,
    pub issue: u32,
    pub status: WorkerStatus,
    /// When the worker entered its current status.
    pub since: Moment,
    /// The number of the worker's pull request, once it has one.
    pub pr: Option<u32>,
    /// Why the worker failed or was cancelled.
    pub reason: Option<String>,
    /// The last alert that reported this worker as stuck or failed.
    pub last_alert: Option<LastAlert>,
}

/// A record that the overseer was alerted about a worker.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LastAlert {
    /// The worker's `since` at the time, which identifies the status that the alert was about.
    pub about: Moment,
    /// When the alert was raised.
    pub at: Moment,
}

impl Store {
    /// Every worker whose row can be decoded.
    pub fn workers(&self) -> Result<Vec<Worker>> {
        Ok(self.worker_rows()?.into_iter().flatten().collect())
    }

    /// Every row of the table, as a worker or as the reason why it cannot be decoded.
    pub fn worker_rows(&self) -> Result<Vec<Result<Worker, Unreadable>>> {
        self.rows("SELECT * FROM workers ORDER BY rig, issue", [], read_row)
    }

    pub fn worker(&self, rig: &str, issue: u32) -> Result<Option<Worker>> {
        let mut found =
            self.rows("SELECT * FROM workers WHERE rig = ?1 AND issue = ?2", (rig, issue), read_row)?;
        Ok(found.pop().transpose()?)
    }

    /// Inserts or updates a worker. Leaves its last alert as it is, since another process may have changed that.
    pub fn put_worker(&self, Worker { rig, issue, status, since, pr, reason, .. }: &Worker) -> Result<()> {
        let sql = "INSERT INTO workers (rig, issue, status, since, pr, reason) VALUES (?1, ?2, ?3, ?4, ?5, ?6) \
                   ON CONFLICT DO UPDATE SET status = ?3, since = ?4, pr = ?5, reason = ?6";
        self.execute(sql, (rig, issue, status.to_string(), serde_json::to_string(since)?, pr, reason))
            .map(drop)
    }

    pub fn delete_worker(&self, rig: &str, issue: u32) -> Result<()> {
        self.execute("DELETE FROM workers WHERE rig = ?1 AND issue = ?2", (rig, issue)).map(drop)
    }

    /// Sets the worker's last alert, but only if the stored worker still equals `worker`.
    pub fn replace_last_alert(&self, worker: &Worker, alert: Option<LastAlert>) -> Result<WriteOutcome> {
        self.atomically(|| {
            if self.worker(&worker.rig, worker.issue)?.as_ref() != Some(worker) {
                return Ok(WriteOutcome::Skipped);
            }
            let json = alert.map(|alert| serde_json::to_string(&alert)).transpose()?;
            let sql = "UPDATE workers SET told = ?3 WHERE rig = ?1 AND issue = ?2";
            self.execute(sql, (&worker.rig, worker.issue, json)).map(|_| WriteOutcome::Applied)
        })
    }
}

/// Reads one row. A row that cannot be decoded fails only its own worker, and not the query.
fn read_row(row: &Row) -> rusqlite::Result<Result<Worker, Unreadable>> {
    let rig: String = row.get("rig")?;
    let issue: i64 = row.get("issue")?;
    Ok(read_worker(row).map_err(|error| Unreadable::new(WORKER_KIND, &format!("{rig}/{issue}"), error)))
}

fn read_worker(row: &Row) -> rusqlite::Result<Worker> {
    Ok(Worker {
        rig: row.get("rig")?,
        issue: row.get("issue")?,
        status: decode(&format!("\"{}\"", row.get::<_, String>("status")?))?,
        since: decode(&row.get::<_, String>("since")?)?,
        pr: row.get("pr")?,
        reason: row.get("reason")?,
        last_alert: row.get::<_, Option<String>>("told")?.as_deref().map(decode).transpose()?,
    })
}

fn decode<T: DeserializeOwned>(json: &str) -> rusqlite::Result<T> {
    serde_json::from_str(json)
        .map_err(|error| rusqlite::Error::FromSqlConversionFailure(0, Type::Text, error.into()))
}
