//! A connection to the database, with its transactions and the helpers that every query uses.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Context, Result};
use chrono::{DateTime, Utc};
use rusqlite::{Connection, Params, Row, Transaction, TransactionBehavior};

use crate::town::Town;

/// How long to wait for another connection to release SQLite's lock.
pub const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
/// The name of the lock that is held, shared, while the database is being opened. A restore takes it exclusively, so
/// that nobody pairs one database file with another's write-ahead log.
pub(super) const OPENING_LOCK: &str = "database";

/// An open connection to the town's database, `gt.db`.
pub struct Store {
    pub(super) connection: Connection,
    /// The inode of the file that was opened, by which a restore is noticed.
    pub(super) inode: Option<u64>,
}

impl Store {
    /// Whether another file has replaced the one that this connection opened, as after a restore.
    pub fn is_replaced(&self, town: &Town) -> bool {
        database_inode(town).is_some_and(|now| Some(now) != self.inode)
    }

    /// Runs `work` in one transaction, or as part of the one that is already open. The transaction holds the write
    /// lock, so `work` must not wait for anything.
    pub fn atomically<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if !self.connection.is_autocommit() {
            return work();
        }
        let transaction = Transaction::new_unchecked(&self.connection, TransactionBehavior::Immediate)
            .context("cannot write to gt.db")?;
        let result = work()?;
        transaction.commit().context("cannot write to gt.db")?;
        Ok(result)
    }

    /// Like `atomically`, but also syncs the commit to disk. Use it for mail and for anything that a person asked for.
    pub fn durably<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if !self.connection.is_autocommit() {
            return work();
        }
        self.connection.pragma_update(None, "synchronous", "FULL")?;
        let result = self.atomically(work);
        let _ = self.connection.pragma_update(None, "synchronous", "NORMAL");
        result
    }

    /// Runs a statement, and returns the number of rows that it changed.
    pub(super) fn execute(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.connection
            .prepare_cached(sql)
            .and_then(|mut statement| statement.execute(params))
            .context("cannot write to gt.db")
    }

    /// Runs a query, and converts each row with `read`.
    pub(super) fn rows<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: impl FnMut(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        let rows = self
            .connection
            .prepare_cached(sql)
            .and_then(|mut statement| statement.query_map(params, read)?.collect());
        rows.context("cannot query gt.db")
    }

    /// Whether a query finds any row.
    pub(super) fn has_row(&self, sql: &str, params: impl Params) -> Result<bool> {
        Ok(!self.rows(sql, params, |_| Ok(()))?.is_empty())
    }
}

/// The inode that the town's database file has now.
pub(super) fn database_inode(town: &Town) -> Option<u64> {
    std::fs::metadata(town.database()).ok().map(|file| file.ino())
}

/// The current time as it is stored: in milliseconds since the Unix epoch.
pub(super) fn now_ms() -> i64 {
    Utc::now().timestamp_millis()
}

/// Reads a column that holds milliseconds since the Unix epoch.
pub(super) fn time_in(row: &Row, column: &str) -> rusqlite::Result<DateTime<Utc>> {
    Ok(DateTime::from_timestamp_millis(row.get(column)?).unwrap_or_default())
}
