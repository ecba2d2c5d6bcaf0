//! Replaces the database with a backup. No daemon may be running meanwhile.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use super::records;
use crate::address;
use crate::agent::delivery::typing::PendingPaste;
use crate::agent::model::activity::Activity;
use crate::agent::model::assignment::{Assignment, StepOutcome};
use crate::agent::model::conversation::Conversation;
use crate::agent::model::record::Record;
use crate::agent::observe::adopted::Adoption;
use crate::agent::observe::resources::ResourceUsage;
use crate::fleet::host::attempt::HostAttempt;
use crate::fleet::link::TownIdentity;
use crate::rig::gate::SentMerge;
use crate::rig::health::CiHealth;
use crate::store::workers::Worker;
use crate::store::{Document, RawDocument, Store, backups};
use crate::town::Town;
use crate::worker::model::handover::Handovers;
use crate::worker::model::remote_step::{RecalledAttempt, RemoteStep, StepTask};
use crate::worker::model::work::Work;

/// The kinds of document that describe the world as it is now, which no restore can turn back: which agents run or were
/// stopped, a red base, and how far each worker has come. A current document replaces the backup's.
const CURRENT_STATE_KINDS: [&str; 10] = [
    Record::KIND,
    Conversation::KIND,
    Activity::KIND,
    Adoption::KIND,
    ResourceUsage::KIND,
    CiHealth::KIND,
    Work::KIND,
    Handovers::KIND,
    Assignment::KIND,
    TownIdentity::KIND,
];

/// The kinds of document that exist only while an operation is in progress. The backup's copies would start those
/// operations again, so only the current ones are kept.
const IN_PROGRESS_KINDS: [&str; 6] = [
    RemoteStep::KIND,
    RecalledAttempt::KIND,
    StepTask::KIND,
    HostAttempt::KIND,
    SentMerge::KIND,
    PendingPaste::KIND,
];

/// What can still be read of the database that is about to be replaced.
#[derive(Default)]
struct CurrentRecords {
    documents: Vec<RawDocument>,
    workers: Vec<Worker>,
}

impl CurrentRecords {
    fn read(town: &Town) -> Result<CurrentRecords> {
        backups::verify(&town.database())?;
        let store = Store::open(town)?;
        let mut documents = Vec::new();
        for kind in CURRENT_STATE_KINDS.iter().chain(&IN_PROGRESS_KINDS) {
            documents.extend(store.raw_documents(kind)?.into_iter().filter(records::can_be_read));
        }
        Ok(CurrentRecords { documents, workers: store.workers()? })
    }

    /// Writes these records over the restored database.
    fn write_into(&self, store: &Store) -> Result<()> {
        for kind in IN_PROGRESS_KINDS {
            for document in store.raw_documents(kind)? {
                store.delete_raw(kind, &document.key)?;
            }
        }
        self.end_old_steps(store)?;
        self.documents.iter().try_for_each(|document| store.put_raw(document))?;
        self.workers.iter().try_for_each(|worker| store.put_worker(worker))
    }

    /// Removes or ends the workers' steps that were open in the backup. The daemon would otherwise start an agent for
    /// each, before the patrol has asked GitHub whether the step is still wanted.
    fn end_old_steps(&self, store: &Store) -> Result<()> {
        let known =
            HashSet::<String>::from_iter(self.workers.iter().map(|it| address::of_worker(&it.rig, it.issue)));
        for (address, step) in store.all::<Assignment>()? {
            if known.contains(&address) {
                store.delete::<Assignment>(&address)?;
            } else if step.outcome.is_none() {
                // No current record shows how far this worker has come. The patrol resumes it if its issue is still
                // open.
                let outcome = Some(StepOutcome::Crashed("was under way when the backup was taken".into()));
                store.put(&address, &Assignment { outcome, ..step })?;
            }
        }
        Ok(())
    }
}

/// Restores `backup`, keeping the current records that a restore must not turn back. `by` names who asked for it.
/// Returns the path at which the replaced database is kept, if there was one.
pub fn restore(town: &Town, backup: &Path, by: &str) -> Result<Option<PathBuf>> {
    let _no_daemon_meanwhile = town.take_daemon_lock()?.context(
        "the daemon is running, so nothing was restored; stop it with `gt daemon stop` or `gt down`",
    )?;
    let current = CurrentRecords::read(town).unwrap_or_default();
    let kept = backups::restore(town, backup)?;
    let store = Store::open(town)?;
    store.durably(|| {
        current.write_into(&store)?;
        store.drop_deliveries()?;
        store.record("backup.restored", None, &format!("{}, by {by}", backup.display()))
    })?;
    Ok(kept)
}
