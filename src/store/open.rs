//! Opening the database, and migrating it first if it is older than this `gt`.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result};
use rusqlite::Connection;

use super::connection::{BUSY_TIMEOUT, OPENING_LOCK, Store, database_inode};
use super::{backups, schema};
use crate::town::Town;

impl Store {
    /// Opens the town's database, and creates or migrates it if necessary.
    pub fn open(town: &Town) -> Result<Store> {
        let path = town.database();
        let open = || -> Result<Store> {
            let _no_restore_meanwhile = town.share_lock(OPENING_LOCK);
            // Create the file ourselves, because SQLite would make it readable by everyone. Never open an existing file
            // here: closing any descriptor of it would drop this process's locks on it.
            if !path.exists() {
                let _ = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
            }
            let connection = Connection::open(&path)?;
            connection.busy_timeout(BUSY_TIMEOUT)?;
            // On macOS, a plain sync leaves the data in the drive's cache. Other systems ignore this setting.
            connection.pragma_update(None, "fullfsync", "ON")?;
            let store = Store { connection, inode: database_inode(town) };
            store.bring_up_to_date(town)?;
            store.connection.pragma_update(None, "synchronous", "NORMAL")?;
            Ok(store)
        };
        open().map_err(|error| {
            backups::explain_damage(town, &error)
                .unwrap_or_else(|| error.context(format!("cannot open the database {}", path.display())))
        })
    }

    /// Applies any missing migrations. An existing database is backed up first.
    fn bring_up_to_date(&self, town: &Town) -> Result<()> {
        let connection = &self.connection;
        match schema::migrations_applied(connection)? {
            0 => schema::migrate(connection).and_then(|()| self.alert_if_lost(town)),
            applied if schema::is_current(applied) => Ok(()),
            _ => {
                let lock = backups::lock(town)?;
                if !schema::is_current(schema::migrations_applied(connection)?) {
                    backups::take(connection, town, &lock)
                        .context("it must be backed up before it is migrated")?;
                    schema::migrate(connection)?;
                }
                Ok(())
            }
        }
    }

    /// An empty database for a unit test.
    #[cfg(test)]
    pub fn in_memory() -> Store {
        // Copying a migrated database is much quicker than migrating, and one test needs ten thousand of them.
        thread_local!(static EMPTY: Connection = {
            let connection = Connection::open_in_memory().unwrap();
            schema::migrate(&connection).unwrap();
            connection
        });
        let mut connection = Connection::open_in_memory().unwrap();
        EMPTY.with(|empty| rusqlite::backup::Backup::new(empty, &mut connection).unwrap().step(-1).unwrap());
        Store { connection, inode: None }
    }
}
