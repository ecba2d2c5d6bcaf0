//! The database's tables, and the migrations that bring an older one up to date.

use anyhow::{Result, bail};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, Transaction, TransactionBehavior};

/// Entry N takes a database from version N to N + 1. A released entry is never edited.
const MIGRATIONS: [&str; 1] = [include_str!("migrations/1.sql")];

pub fn migrate(connection: &Connection) -> Result<()> {
    apply(connection, &MIGRATIONS)
}

fn apply(connection: &Connection, migrations: &[&str]) -> Result<()> {
    if version(connection, migrations)? == migrations.len() {
        return Ok(());
    }
    // SQLite does not wait for a lock when it changes the journal mode.
    let use_wal = || connection.pragma_update(None, "journal_mode", "WAL");
    if !crate::host::clock::wait_until(super::BUSY_TIMEOUT, || use_wal().is_ok()) {
        use_wal()?;
    }
    let transaction = Transaction::new_unchecked(connection, TransactionBehavior::Immediate)?;
    // Read again: another process may have migrated while we waited.
    for migration in &migrations[version(connection, migrations)?..] {
        transaction.execute_batch(migration)?;
    }
    transaction.pragma_update(None, "user_version", migrations.len() as i64)?;
    Ok(transaction.commit()?)
}

fn version(connection: &Connection, migrations: &[&str]) -> Result<usize> {
    let found: i64 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    match usize::try_from(found) {
        Ok(version) if version <= migrations.len() => Ok(version),
        Ok(_) | Err(_) => {
            // Closing would otherwise fold the write-ahead log into the file.
            connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
            bail!(
                "it was written by a newer gt (schema version {found}; this gt knows up to {}) and has been left \
                 untouched; upgrade gt",
                migrations.len()
            )
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: &str = "CREATE TABLE t (a); INSERT INTO t VALUES (1);";

    #[test]
    fn only_the_missing_migrations_run_and_a_failed_one_changes_nothing() {
        let connection = Connection::open_in_memory().unwrap();
        let sum = || connection.query_one("SELECT sum(a) FROM t", [], |row| row.get::<_, i64>(0)).unwrap();
        apply(&connection, &[FIRST]).unwrap();

        assert!(apply(&connection, &[FIRST, "INSERT INTO t VALUES (10); nonsense"]).is_err());
        assert_eq!(sum(), 1);
        apply(&connection, &[FIRST, "INSERT INTO t VALUES (100)"]).unwrap();
        assert_eq!(sum(), 101);
    }
}
