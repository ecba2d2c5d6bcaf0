//! Finds stored records that cannot be decoded, reports them, and discards them on request.
//!
//! Such a record stops only the agent, worker or rig that it describes. It is left as it is, since a newer `gt` may be
//! able to read it.

mod kinds;
#[cfg(test)]
mod released;

use anyhow::Result;

use self::kinds::KINDS;
use crate::address;
use crate::agent::lifecycle::leftovers;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::lock;
use crate::agent::model::record::Record;
use crate::context::Context;
use crate::notify::{self, Alert, Severity};
use crate::store::escalations::EscalationDraft;
use crate::store::workers::WORKER_KIND;
use crate::store::{Document, RawDocument, Store, Unreadable};

const CONDITION_PREFIX: &str = "unreadable:";
/// The advice that goes with every report of an unreadable record.
pub const REMEDY: &str = "If a newer gt wrote it, upgrade gt. Otherwise `gt doctor --discard-unreadable` takes a \
                          backup and removes the record; an agent that loses its own record is restarted.";

/// Whether `document` is of a known kind and can be decoded.
pub fn can_be_read(document: &RawDocument) -> bool {
    kinds::named(&document.kind).is_some_and(|kind| (kind.decode)(&document.json).is_ok())
}

/// Returns every record that cannot be decoded. A record that `gt` can rebuild is dropped instead of being returned.
pub fn find_unreadable(store: &Store) -> Result<Vec<Unreadable>> {
    let mut found = Vec::from_iter(store.worker_rows()?.into_iter().filter_map(Result::err));
    for kind in KINDS {
        for document in store.raw_documents(kind.name)? {
            match (kind.decode)(&document.json) {
                Ok(()) => {}
                Err(_) if kind.is_rebuilt => store.drop_document(&document)?,
                Err(error) => found.push(Unreadable::new(kind.name, &document.key, error)),
            }
        }
    }
    Ok(found)
}

/// Raises one alert for each record that cannot be decoded, and resolves the alerts of records that no longer fail.
pub fn report_unreadable(context: &Context) -> Result<()> {
    let store = &context.store;
    let mut resolved = store.conditions_starting_with(CONDITION_PREFIX)?;
    for Unreadable { kind, key, why } in &find_unreadable(store)? {
        let condition = format!("{CONDITION_PREFIX}{kind}:{key}");
        resolved.retain(|reported| *reported != condition);
        let title = format!("the {kind} record of {key} cannot be read");
        let advice = format!(
            "The cause: {why}. Until the record is fixed, gt leaves alone the agent, worker or rig that it \
             describes. The rest of the town keeps running.\n{REMEDY}"
        );
        notify::alert(context, Alert { condition: Some(condition), agent: Some(key), title, advice })?;
    }
    resolved.iter().try_for_each(|condition| notify::resolve(context, condition))?;
    for (kind, key) in store.take_dropped()? {
        let title = format!("the {kind} record of {key} could not be read, and was rebuilt");
        let advice = "Nothing that matters was lost. The usual cause is a downgrade of gt.".into();
        let draft = Alert { condition: None, agent: None, title, advice }.into_draft();
        notify::raise(
            context,
            address::DAEMON,
            &EscalationDraft { severity: Severity::Medium.name(), ..draft },
        )?;
    }
    Ok(())
}

/// Takes a backup, removes every record that cannot be decoded, and returns those records.
pub fn discard_unreadable(context: &Context) -> Result<Vec<Unreadable>> {
    let Context { town, store, .. } = context;
    let found = find_unreadable(store)?;
    if !found.is_empty() {
        store.back_up(town)?;
    }
    for Unreadable { kind, key, .. } in &found {
        if let Some((rig, issue)) = address::as_worker(key).filter(|_| kind == WORKER_KIND) {
            store.delete_worker(rig, issue)?;
        } else if kind == Record::KIND {
            // The agent's runs are ended first. With no record, a new run would be started beside any that is left.
            let _nobody_starts_it = lock::acquire(context, key)?;
            leftovers::end_every_run_of(town, key)?;
            store.delete::<Record>(key)?;
        } else if kind == Conversation::KIND
            && let Some(stored) = store.raw_documents(kind)?.iter().find(|it| it.key == *key)
            && let Some(conversation) = Conversation::salvage(&stored.json)
        {
            store.put(key, &conversation)?;
        } else {
            store.delete_raw(kind, key)?;
        }
    }
    report_unreadable(context)?;
    town.daemon_pipe().wake();
    Ok(found)
}
