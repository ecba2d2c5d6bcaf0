//! Putting a backup in the database's place, which no daemon may be using.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use crate::agent::conversation::Conversation;
use crate::agent::observe::is_alive;
use crate::agent::record::Record;
use crate::context::Context;
use crate::store::{Store, backups};
use crate::town::Town;

/// Returns where the file that was replaced is kept.
pub fn restore(town: &Town, backup: &Path, by: &str) -> Result<Option<PathBuf>> {
    let _no_daemon_meanwhile = town.take_daemon_lock()?.context(
        "the daemon is running, so nothing was restored; stop it with `gt daemon stop` or `gt down`",
    )?;
    let running = running_agents(town).unwrap_or_default();
    let kept = backups::restore(town, backup)?;
    let store = Store::open(town)?;
    store.durably(|| {
        for (address, record, conversation) in &running {
            store.put(address, record)?;
            conversation.as_ref().map_or(Ok(()), |conversation| store.put(address, conversation))?;
        }
        store.record("backup.restored", None, &format!("{}, by {by}", backup.display()))
    })?;
    Ok(kept)
}

/// The backup knows nothing of these runs, so the next daemon would end them as orphans.
fn running_agents(town: &Town) -> Result<Vec<(String, Record, Option<Conversation>)>> {
    backups::verify(&town.database())?;
    let context = Context::with_config(town.clone(), Default::default())?;
    let mut records = context.store.all::<Record>()?;
    records.retain(|_, record| record.run().is_some_and(|run| is_alive(&context, run)));
    let with_conversation = |(address, record): (String, Record)| {
        context.store.get(&address).map(|conversation| (address, record, conversation))
    };
    records.into_iter().map(with_conversation).collect()
}
