//! A connection to the database, with its transactions and the helpers that every query uses.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use anyhow::{Context, Result};
use chrono::{DateTime, Utc};
use rusqlite::{Connection, Params, Row, Transaction, TransactionBehavior};

use crate::town::Town;

pub const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
/// Shared while the database is being opened, so that a restore cannot pair one file with another's log.
pub(super) const OPENING_LOCK: &str = "database";

pub struct Store {
    pub(super) connection: Connection,
    pub(super) inode: Option<u64>,
}

impl Store {
    /// True once a restore has put another file in its place.
    pub fn is_replaced(&self, town: &Town) -> bool {
        inode_in(town).is_some_and(|now| Some(now) != self.inode)
    }

    /// All of `work` or none of it. It holds the write lock, so `work` must not wait on anything.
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

    /// As `atomically`, and on the disk when it returns: for mail and for what a person asked.
    pub fn durably<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if !self.connection.is_autocommit() {
            return work();
        }
        self.connection.pragma_update(None, "synchronous", "FULL")?;
        let result = self.atomically(work);
        let _ = self.connection.pragma_update(None, "synchronous", "NORMAL");
        result
    }

    pub(super) fn execute(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.connection
            .prepare_cached(sql)
            .and_then(|mut statement| statement.execute(params))
            .context("cannot write to gt.db")
    }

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
}

pub(super) fn inode_in(town: &Town) -> Option<u64> {
    std::fs::metadata(town.database()).ok().map(|file| file.ino())
}

pub(super) fn now_ms() -> i64 {
    Utc::now().timestamp_millis()
}

pub(super) fn time_in(row: &Row, column: &str) -> rusqlite::Result<DateTime<Utc>> {
    Ok(DateTime::from_timestamp_millis(row.get(column)?).unwrap_or_default())
}
