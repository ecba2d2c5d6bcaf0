//! Workers: one for each issue that a rig has taken on.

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

/// What an `Unreadable` calls a row of this table. Its key is `RIG/ISSUE`.
pub const WORKER_KIND: &str = "worker";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WorkerStatus {
    Claimed,
    Implementing,
    Verifying,
    WaitingCi,
    FixingCi,
    ResolvingConflict,
    WaitingReview,
    InReview,
    WaitingAddress,
    InAddress,
    WaitingMerge,
    Merging,
    Merged,
    Failed,
    Cancelled,
}

impl WorkerStatus {
    pub fn is_final(self) -> bool {
        matches!(self, WorkerStatus::Merged | WorkerStatus::Failed | WorkerStatus::Cancelled)
    }
}

impl fmt::Display for WorkerStatus {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Worker {
    pub rig: String,
    pub issue: u32,
    pub status: WorkerStatus,
    /// When it entered its status.
    pub since: Moment,
    pub pr: Option<u32>,
    pub reason: Option<String>,
    pub told: Option<LastAlert>,
}

/// The last that the overseer heard of a worker.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct LastAlert {
    /// The worker's `since` at the time.
    pub about: Moment,
    pub at: Moment,
}

impl Store {
    /// Every worker whose row can be decoded.
    pub fn workers(&self) -> Result<Vec<Worker>> {
        Ok(self.worker_rows()?.into_iter().flatten().collect())
    }

    pub fn worker_rows(&self) -> Result<Vec<Result<Worker, Unreadable>>> {
        self.rows("SELECT * FROM workers ORDER BY rig, issue", [], read_row)
    }

    pub fn worker(&self, rig: &str, issue: u32) -> Result<Option<Worker>> {
        let mut found =
            self.rows("SELECT * FROM workers WHERE rig = ?1 AND issue = ?2", (rig, issue), read_row)?;
        Ok(found.pop().transpose()?)
    }

    /// Leaves `told` as it is, since another process may have changed that.
    pub fn put_worker(&self, Worker { rig, issue, status, since, pr, reason, .. }: &Worker) -> Result<()> {
        let sql = "INSERT INTO workers (rig, issue, status, since, pr, reason) VALUES (?1, ?2, ?3, ?4, ?5, ?6) \
                   ON CONFLICT DO UPDATE SET status = ?3, since = ?4, pr = ?5, reason = ?6";
        self.execute(sql, (rig, issue, status.to_string(), serde_json::to_string(since)?, pr, reason))
            .map(drop)
    }

    pub fn delete_worker(&self, rig: &str, issue: u32) -> Result<()> {
        self.execute("DELETE FROM workers WHERE rig = ?1 AND issue = ?2", (rig, issue)).map(drop)
    }

    /// Changes `told` only if the worker is still as it was read.
    pub fn replace_told(&self, worker: &Worker, told: Option<LastAlert>) -> Result<WriteOutcome> {
        self.atomically(|| {
            if self.worker(&worker.rig, worker.issue)?.as_ref() != Some(worker) {
                return Ok(WriteOutcome::Skipped);
            }
            let told = told.map(|told| serde_json::to_string(&told)).transpose()?;
            let sql = "UPDATE workers SET told = ?3 WHERE rig = ?1 AND issue = ?2";
            self.execute(sql, (&worker.rig, worker.issue, told)).map(|_| WriteOutcome::Applied)
        })
    }
}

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
        told: row.get::<_, Option<String>>("told")?.as_deref().map(decode).transpose()?,
    })
}

fn decode<T: DeserializeOwned>(json: &str) -> rusqlite::Result<T> {
    serde_json::from_str(json)
        .map_err(|error| rusqlite::Error::FromSqlConversionFailure(0, Type::Text, error.into()))
}
