//! The town's SQLite file. All SQL lives below this module.

pub mod backups;
pub mod deliveries;
mod documents;
pub mod escalations;
pub mod events;
pub mod mail;
pub mod replies;
mod retention;
pub mod samples;
mod schema;
pub mod spans;
pub mod workers;
mod write_outcome;

use std::fs::OpenOptions;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::time::Duration;

use anyhow::{Context, Result};
use chrono::{DateTime, Utc};
use rusqlite::{Connection, Params, Row, Transaction, TransactionBehavior};

pub use self::documents::{Document, RawDocument, Unreadable};
pub use self::write_outcome::WriteOutcome;
use crate::town::Town;

pub const BUSY_TIMEOUT: Duration = Duration::from_secs(10);
/// Shared while the database is being opened, so that a restore cannot pair one file with another's log.
const OPENING_LOCK: &str = "database";

pub struct Store {
    connection: Connection,
    inode: Option<u64>,
}

impl Store {
    pub fn open(town: &Town) -> Result<Store> {
        let path = town.database();
        let open = || -> Result<Store> {
            let _no_restore_meanwhile = town.share_lock(OPENING_LOCK);
            // SQLite would make it readable by all. Never for an existing file: closing any
            // descriptor of it would drop this process's locks on it.
            if !path.exists() {
                let _ = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
            }
            let connection = Connection::open(&path)?;
            connection.busy_timeout(BUSY_TIMEOUT)?;
            let store = Store { connection, inode: inode_in(town) };
            store.bring_up_to_date(town)?;
            store.connection.pragma_update(None, "synchronous", "NORMAL")?;
            Ok(store)
        };
        open().map_err(|error| {
            backups::explain_damage(town, &error)
                .unwrap_or_else(|| error.context(format!("cannot open the database {}", path.display())))
        })
    }

    fn bring_up_to_date(&self, town: &Town) -> Result<()> {
        let connection = &self.connection;
        match schema::steps_taken(connection)? {
            0 => schema::migrate(connection).and_then(|()| self.tell_if_lost(town)),
            steps if schema::is_current(steps) => Ok(()),
            _ => {
                let lock = backups::lock(town)?;
                if !schema::is_current(schema::steps_taken(connection)?) {
                    backups::take(connection, town, &lock)
                        .context("it must be backed up before it is migrated")?;
                    schema::migrate(connection)?;
                }
                Ok(())
            }
        }
    }

    #[cfg(test)]
    pub fn in_memory() -> Store {
        // A copy is much quicker than the migrations, and one test needs ten thousand.
        thread_local!(static EMPTY: Connection = {
            let connection = Connection::open_in_memory().unwrap();
            schema::migrate(&connection).unwrap();
            connection
        });
        let mut connection = Connection::open_in_memory().unwrap();
        EMPTY.with(|empty| rusqlite::backup::Backup::new(empty, &mut connection).unwrap().step(-1).unwrap());
        Store { connection, inode: None }
    }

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

fn inode_in(town: &Town) -> Option<u64> {
    std::fs::metadata(town.database()).ok().map(|file| file.ino())
}

fn now_ms() -> i64 {
    Utc::now().timestamp_millis()
}

fn time_in(row: &Row, column: &str) -> rusqlite::Result<DateTime<Utc>> {
    Ok(DateTime::from_timestamp_millis(row.get(column)?).unwrap_or_default())
}
