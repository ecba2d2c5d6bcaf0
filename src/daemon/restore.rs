//! Putting a backup in the database's place, which no daemon may be using.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use crate::agent::conversation::Conversation;
use crate::agent::record::Record;
use crate::agent::resources::Gauge;
use crate::rig::ci::Health;
use crate::rig::gate::SentMerge;
use crate::store::{Document, Store, backups};
use crate::town::Town;

/// What is true of the world now, and which no restore can turn back: who runs, who was stopped, a red base.
const OF_THE_PRESENT: [&str; 5] =
    [Record::KIND, Conversation::KIND, Gauge::KIND, Health::KIND, SentMerge::KIND];

/// Returns where the file that was replaced is kept.
pub fn restore(town: &Town, backup: &Path, by: &str) -> Result<Option<PathBuf>> {
    let _no_daemon_meanwhile = town.take_daemon_lock()?.context(
        "the daemon is running, so nothing was restored; stop it with `gt daemon stop` or `gt down`",
    )?;
    let present =
        backups::verify(&town.database()).and_then(|()| Store::open(town)?.export_documents(&OF_THE_PRESENT));
    let kept = backups::restore(town, backup)?;
    let store = Store::open(town)?;
    store.durably(|| {
        store.import_documents(&present.unwrap_or_default())?;
        store.drop_deliveries()?;
        store.record("backup.restored", None, &format!("{}, by {by}", backup.display()))
    })?;
    Ok(kept)
}
