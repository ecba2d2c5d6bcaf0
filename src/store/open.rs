//! Opening the database, and migrating it first if it is older than this `gt`.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result};
use rusqlite::Connection;

use super::connection::{BUSY_TIMEOUT, OPENING_LOCK, Store, inode_in};
use super::{backups, schema};
use crate::town::Town;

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
}
