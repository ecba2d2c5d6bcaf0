//! The town's SQLite file. All SQL lives below this module.

mod documents;
pub mod escalations;
pub mod events;
pub mod mail;
mod schema;

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use chrono::{DateTime, Utc};
use rusqlite::{Connection, Params, Row, Transaction, TransactionBehavior};

pub use self::documents::Document;

const BUSY_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Store {
    connection: Connection,
}

impl Store {
    pub fn open(path: &Path) -> Result<Store> {
        let open = || -> Result<Store> {
            // SQLite would make it readable by all. Never for an existing file: closing any
            // descriptor of it would drop this process's locks on it.
            if !path.exists() {
                let _ = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
            }
            let connection = Connection::open(path)?;
            connection.busy_timeout(BUSY_TIMEOUT)?;
            schema::migrate(&connection)?;
            connection.pragma_update(None, "synchronous", "NORMAL")?;
            Ok(Store { connection })
        };
        open().with_context(|| format!("cannot open the database {}", path.display()))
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

    fn execute(&self, sql: &str, params: impl Params) -> Result<usize> {
        self.connection
            .prepare_cached(sql)
            .and_then(|mut statement| statement.execute(params))
            .context("cannot write to gt.db")
    }

    fn rows<T>(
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

fn now_ms() -> i64 {
    Utc::now().timestamp_millis()
}

fn time_in(row: &Row, column: &str) -> rusqlite::Result<DateTime<Utc>> {
    Ok(DateTime::from_timestamp_millis(row.get(column)?).unwrap_or_default())
}
