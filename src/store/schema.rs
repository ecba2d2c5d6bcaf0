//! The database's tables, and the migrations that bring an older one up to date.

use anyhow::{Result, bail};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, Transaction, TransactionBehavior};

use super::connection::BUSY_TIMEOUT;

/// The migrations, in order. Never edit one that has been released.
const MIGRATIONS: [&str; 6] = [
    include_str!("migrations/1.sql"),
    include_str!("migrations/2.sql"),
    include_str!("migrations/3.sql"),
    include_str!("migrations/4.sql"),
    include_str!("migrations/5.sql"),
    include_str!("migrations/6.sql"),
];

/// The schema version, stored as SQLite's `user_version`. Raise it only for a change that an older `gt` cannot work
/// with. Added tables and columns leave it alone, so that a daemon keeps working while its binary is upgraded.
const VERSION: i64 = 1;

/// How many migrations have run, which is 0 for a database that is new or not ours. Fails if the schema version is too
/// new.
pub fn migrations_applied(connection: &Connection) -> Result<usize> {
    let version: i64 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    if !(0..=VERSION).contains(&version) {
        // Closing the connection would otherwise checkpoint the write-ahead log, and so change the file.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
        bail!(
            "it was written by a newer gt (schema version {version}; this gt knows up to {VERSION}) and has been \
             left untouched; upgrade gt"
        );
    }
    // Use a query, since the connection's cached schema may predate another process's migration.
    if !connection.prepare("SELECT 1 FROM sqlite_schema WHERE name = 'migrated'")?.exists([])? {
        return Ok(version as usize);
    }
    Ok(connection.query_one("SELECT steps FROM migrated", [], |row| row.get::<_, u32>(0))? as usize)
}

/// Whether a database with this many migrations needs no more.
pub fn is_current(migrations_applied: usize) -> bool {
    migrations_applied >= MIGRATIONS.len()
}

/// Applies the missing migrations in one transaction.
pub fn migrate(connection: &Connection) -> Result<()> {
    apply(connection, &MIGRATIONS)
}

fn apply(connection: &Connection, migrations: &[&str]) -> Result<()> {
    // Retry here, because SQLite does not wait for a lock when it changes the journal mode.
    let use_wal = || connection.pragma_update(None, "journal_mode", "WAL");
    if !crate::os::clock::wait_until(BUSY_TIMEOUT, || use_wal().is_ok()) {
        use_wal()?;
    }
    let transaction = Transaction::new_unchecked(connection, TransactionBehavior::Immediate)?;
    // Count the migrations again, since another process may have migrated while we waited.
    for migration in migrations.iter().skip(migrations_applied(connection)?) {
        transaction.execute_batch(migration)?;
    }
    transaction.execute("UPDATE migrated SET steps = max(steps, ?1)", [migrations.len() as i64])?;
    transaction.pragma_update(None, "user_version", VERSION)?;
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mail_of_an_earlier_versions_alert_is_read_when_the_alert_closes() {
        let connection = Connection::open_in_memory().unwrap();
        apply(&connection, &MIGRATIONS[..4]).unwrap();
        let stored = "INSERT INTO escalations (id, time, severity, source, unsent, title, reason) \
                      VALUES (12, 0, 'high', 'daemon', 0, 'Look', ''); \
                      INSERT INTO mail (time, sender, recipient, priority, type, pinned, cc, subject, body) \
                      SELECT 0, 'daemon', 'overseer', 1, 'notification', 0, '', '[HIGH] Look', column1 FROM \
                      (VALUES ('Close this with `gt escalate close esc-12`.'), ('Close this with `gt escalate close esc-1`.'))";
        connection.execute_batch(stored).unwrap();
        migrate(&connection).unwrap();
        connection.execute("UPDATE escalations SET status = 'closed'", []).unwrap();
        let read =
            connection.query_one("SELECT group_concat(is_read) FROM mail", [], |row| row.get::<_, String>(0));
        assert_eq!(read.unwrap(), "1,0");
    }

    #[test]
    fn only_the_missing_migrations_run_and_a_failed_one_changes_nothing() {
        let connection = Connection::open_in_memory().unwrap();
        let sum = || connection.query_one("SELECT sum(a) FROM t", [], |row| row.get::<_, i64>(0)).unwrap();
        let first = [&MIGRATIONS[..], &["CREATE TABLE t (a); INSERT INTO t VALUES (1);"]].concat();
        let with = |next| apply(&connection, &[&first[..], &[next]].concat());
        apply(&connection, &first).unwrap();

        assert!(with("INSERT INTO t VALUES (10); nonsense").is_err());
        assert_eq!(sum(), 1);
        with("INSERT INTO t VALUES (100)").unwrap();
        assert_eq!(sum(), 101);
        assert!(
            is_current(migrations_applied(&connection).unwrap()),
            "a later gt's extra migrations are accepted"
        );
    }
}
