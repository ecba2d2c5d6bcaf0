//! Deleting old events, mail, escalations, usage and tasks. Retention goes by count and not by age, so that a change
//! to the system clock cannot make anything old.

use std::num::NonZeroU32;

use anyhow::Result;

use super::connection::Store;
use crate::os::backlog::Backlog;
use crate::town::config::Retention;

/// The most rows that one call deletes from a table, so that no other writer has to wait long.
const ROWS_AT_ONCE: u32 = 2000;
/// How many of the latest requests to models are kept, and how many of the latest totals for an hour.
const USAGE_ROWS_KEPT: NonZeroU32 = NonZeroU32::new(100_000).unwrap();
/// A task that has ended is deleted once this many newer ones exist.
const TASKS_KEPT: NonZeroU32 = NonZeroU32::new(2000).unwrap();

impl Store {
    /// Deletes one batch of the rows that are past their retention, and returns whether more may be left.
    pub fn prune(&self, kept: &Retention) -> Result<Backlog> {
        let is_sent = "unsent = 0 AND id NOT IN (SELECT escalation FROM deliveries)";
        let rules = [
            ("events", kept.events, "true".into()),
            ("mail", kept.read_mail, "is_read = 1 AND (pinned = 0 OR archived = 1)".into()),
            ("escalations", kept.read_mail, format!("status = 'closed' AND condition IS NULL AND {is_sent}")),
            ("usage_requests", USAGE_ROWS_KEPT, "true".into()),
            ("usage_hours", USAGE_ROWS_KEPT, "true".into()),
            ("tasks", TASKS_KEPT, "NOT is_open".into()),
        ];
        let mut is_unfinished = false;
        for (table, count, is_deletable) in rules {
            let old = format!(
                "SELECT id FROM {table} NOT INDEXED \
                 WHERE id <= (SELECT max(id) FROM {table}) - ?1 AND {is_deletable} LIMIT ?2"
            );
            // Check for old rows first, since reading needs no write lock.
            if self.has_row(&old, (count.get(), 1))? {
                let deleted = self.execute(
                    &format!("DELETE FROM {table} WHERE id IN ({old})"),
                    (count.get(), ROWS_AT_ONCE),
                )?;
                is_unfinished |= deleted == ROWS_AT_ONCE as usize;
            }
        }
        Ok(if is_unfinished { Backlog::Remains } else { Backlog::Clear })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::notify::Alert;
    use crate::store::mail::{Folder, Letter};

    const TWO: Retention = Retention {
        events: std::num::NonZero::new(2).unwrap(),
        read_mail: std::num::NonZero::new(2).unwrap(),
    };

    #[test]
    fn unread_pinned_and_recent_mail_stays() {
        let store = Store::in_memory();
        for subject in ["unread", "pinned", "read", "archived", "recent", "newest"] {
            let letter = Letter {
                pinned: ["pinned", "archived"].contains(&subject),
                ..Letter::new("a", "b", subject, "")
            };
            let id = store.insert_mail(&letter).unwrap();
            match subject {
                "unread" => {}
                "archived" => store.archive(id).unwrap(),
                _ => store.mark_read(id).unwrap(),
            }
        }
        assert_eq!(store.prune(&TWO).unwrap(), Backlog::Clear);
        let left = store.messages("b", Folder::Everything, 9).unwrap();
        assert_eq!(
            Vec::from_iter(left.iter().map(|it| &it.letter.subject)),
            ["newest", "recent", "pinned", "unread"]
        );
    }

    #[test]
    fn an_escalation_is_deleted_only_when_it_is_closed_and_sent() {
        let store = Store::in_memory();
        let raise = |status| {
            let alert = Alert { condition: None, agent: None, title: "t".into(), advice: String::new() };
            let id = store.insert_escalation(&alert.into_draft()).unwrap();
            store.set_escalation_status(id, status, None).unwrap();
        };
        ["open", "closed"].into_iter().for_each(raise);
        store.drop_deliveries().unwrap();
        ["closed"; 3].into_iter().for_each(raise);
        store.prune(&TWO).unwrap();
        assert_eq!(Vec::from_iter(store.escalations(true).unwrap().iter().map(|it| it.id)), [1, 3, 4, 5]);
    }

    #[test]
    fn a_backlog_of_events_is_deleted_in_batches() {
        let store = Store::in_memory();
        (0..ROWS_AT_ONCE + 9).for_each(|_| store.record("kind", None, "").unwrap());
        assert_eq!(
            [store.prune(&TWO).unwrap(), store.prune(&TWO).unwrap()],
            [Backlog::Remains, Backlog::Clear]
        );
        assert_eq!(store.events(None, 0, 9).unwrap().len(), 2);
    }
}
