//! The queue of notifications that have yet to be sent. Each row is a delivery of one escalation on one channel.

use std::time::Duration;

use anyhow::Result;

use super::connection::Store;
use crate::os::moment::Moment;

/// A delivery that a sender has claimed.
pub struct PendingNotification {
    /// The id of the escalation to send.
    pub escalation: i64,
    /// The number of tries so far, including this one.
    pub tries: u32,
}

impl Store {
    /// Queues a delivery of every new escalation on each channel that `channels_for` returns for its severity.
    pub fn queue_deliveries(&self, channels_for: impl Fn(&str) -> Vec<String>, now: Moment) -> Result<()> {
        let sql = "SELECT id, severity FROM escalations WHERE unsent = 1";
        let unsent = || self.rows(sql, [], |row| <(i64, String)>::try_from(row));
        if unsent()?.is_empty() {
            return Ok(());
        }
        self.atomically(|| {
            let sql =
                "INSERT OR IGNORE INTO deliveries (escalation, channel, boot, due) VALUES (?1, ?2, ?3, ?4)";
            for (id, severity) in unsent()? {
                for channel in channels_for(&severity) {
                    self.execute(sql, (id, channel, now.boot, due_after(now, Duration::ZERO)))?;
                }
            }
            self.execute("UPDATE escalations SET unsent = 0 WHERE unsent = 1", []).map(drop)
        })
    }

    /// The names of the channels that have a delivery queued.
    pub fn channels_with_deliveries(&self) -> Result<Vec<String>> {
        self.rows("SELECT DISTINCT channel FROM deliveries", [], |row| row.get(0))
    }

    /// Whether the escalation has yet to be sent on some channel.
    pub fn is_being_sent(&self, escalation: i64) -> Result<bool> {
        let sql = "SELECT 1 FROM deliveries WHERE escalation = ?1 \
                   UNION ALL SELECT 1 FROM escalations WHERE id = ?1 AND unsent = 1";
        self.has_row(sql, [escalation])
    }

    /// Claims the channel's oldest delivery that is due. The claim is a single write, so only one of several racing
    /// senders gets it. If that sender dies, the delivery is due again after `lease`.
    pub fn claim_delivery(
        &self,
        channel: &str,
        now: Moment,
        lease: Duration,
    ) -> Result<Option<PendingNotification>> {
        let sql = "UPDATE deliveries SET tries = tries + 1, boot = ?2, due = ?4 WHERE channel = ?1 AND escalation = \
                   (SELECT min(escalation) FROM deliveries WHERE channel = ?1 AND (boot != ?2 OR due <= ?3)) \
                   RETURNING escalation, tries";
        let parameters = (channel, now.boot, due_after(now, Duration::ZERO), due_after(now, lease));
        let read =
            |row: &rusqlite::Row| Ok(PendingNotification { escalation: row.get(0)?, tries: row.get(1)? });
        Ok(self.rows(sql, parameters, read)?.pop())
    }

    /// Makes a delivery due again after `wait`.
    pub fn postpone_delivery(
        &self,
        channel: &str,
        escalation: i64,
        now: Moment,
        wait: Duration,
    ) -> Result<()> {
        let sql = "UPDATE deliveries SET due = ?3 WHERE channel = ?1 AND escalation = ?2";
        self.execute(sql, (channel, escalation, due_after(now, wait))).map(drop)
    }

    /// Makes none of the channel's deliveries due before `wait` has passed.
    pub fn postpone_channel(&self, channel: &str, now: Moment, wait: Duration) -> Result<()> {
        let sql = "UPDATE deliveries SET due = max(iif(boot = ?2, due, 0), ?3), boot = ?2 WHERE channel = ?1";
        self.execute(sql, (channel, now.boot, due_after(now, wait))).map(drop)
    }

    /// Removes a delivery that was sent or has been given up.
    pub fn end_delivery(&self, channel: &str, escalation: i64) -> Result<()> {
        let sql = "DELETE FROM deliveries WHERE channel = ?1 AND escalation = ?2";
        self.execute(sql, (channel, escalation)).map(drop)
    }

    /// Empties the queue. A restored database needs this, because its alerts were sent long ago.
    pub fn drop_deliveries(&self) -> Result<()> {
        self.execute("UPDATE escalations SET unsent = 0 WHERE unsent = 1", [])?;
        self.execute("DELETE FROM deliveries", []).map(drop)
    }

    /// The milliseconds until the channel's next delivery, which are negative if it is late. Returns `None` if none is
    /// queued.
    pub fn next_delivery_in(&self, channel: &str, now: Moment) -> Result<Option<i64>> {
        let sql = "SELECT min(iif(boot = ?2, due, 0)) - ?3 FROM deliveries WHERE channel = ?1";
        Ok(self
            .rows(sql, (channel, now.boot, due_after(now, Duration::ZERO)), |row| row.get(0))?
            .pop()
            .flatten())
    }
}

/// The value of the `due` column for `wait` after `now`, in milliseconds that the machine has been awake.
fn due_after(now: Moment, wait: Duration) -> i64 {
    (now.awake_ms + wait.as_millis() as u64) as i64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::notify::Alert;

    #[test]
    fn a_claim_lasts_for_its_lease_or_until_a_reboot() {
        let store = Store::in_memory();
        let lease = Duration::from_secs(60);
        let alert = Alert { condition: None, agent: None, title: "t".into(), advice: String::new() };
        store.insert_escalation(&alert.into_draft()).unwrap();
        store.queue_deliveries(|_| vec!["a".into()], Moment::at(10)).unwrap();
        let tries = |now| store.claim_delivery("a", now, lease).unwrap().map(|delivery| delivery.tries);
        let rebooted = Moment { boot: 2, ..Moment::at(1) };
        let claims = [Moment::at(10), Moment::at(69).stepped(9999), Moment::at(70), rebooted].map(tries);
        assert_eq!(claims, [Some(1), None, Some(2), Some(3)]);
    }
}
