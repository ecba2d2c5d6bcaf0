//! Putting a backup in the database's place, which no daemon may be using.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use crate::agent::assignment::Assignment;
use crate::agent::conversation::Conversation;
use crate::agent::record::Record;
use crate::agent::resources::Gauge;
use crate::fleet::link::Identity;
use crate::rig::ci::Health;
use crate::rig::gate::SentMerge;
use crate::rig::worker::errand::{Errand, Task};
use crate::rig::worker::stint::Stint;
use crate::rig::worker::work::Work;
use crate::store::{Document, Store, backups};
use crate::town::Town;

/// What is true of the world now, and which no restore can turn back: who runs, who was stopped, a red base,
/// and how far each worker has come.
const OF_THE_PRESENT: [&str; 11] = [
    Record::KIND,
    Conversation::KIND,
    Gauge::KIND,
    Health::KIND,
    SentMerge::KIND,
    Work::KIND,
    Assignment::KIND,
    Errand::KIND,
    Task::KIND,
    Stint::KIND,
    Identity::KIND,
];

/// Returns where the file that was replaced is kept.
pub fn restore(town: &Town, backup: &Path, by: &str) -> Result<Option<PathBuf>> {
    let _no_daemon_meanwhile = town.take_daemon_lock()?.context(
        "the daemon is running, so nothing was restored; stop it with `gt daemon stop` or `gt down`",
    )?;
    let read_present = || -> Result<_> {
        backups::verify(&town.database())?;
        let store = Store::open(town)?;
        Ok((store.export_documents(&OF_THE_PRESENT)?, store.workers()?))
    };
    let (documents, workers) = read_present().unwrap_or_default();
    let kept = backups::restore(town, backup)?;
    let store = Store::open(town)?;
    store.durably(|| {
        store.import_documents(&documents)?;
        workers.iter().try_for_each(|worker| store.put_worker(worker))?;
        store.drop_deliveries()?;
        store.record("backup.restored", None, &format!("{}, by {by}", backup.display()))
    })?;
    Ok(kept)
}
