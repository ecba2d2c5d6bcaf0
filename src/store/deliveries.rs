//! Notifications that have yet to go out: one row for each escalation and channel.

use std::time::Duration;

use anyhow::Result;

use super::connection::Store;
use crate::os::moment::Moment;

pub struct PendingNotification {
    pub escalation: i64,
    /// This one included.
    pub tries: u32,
}

impl Store {
    /// Gives each new escalation a delivery on each of `channels`.
    pub fn plan_deliveries(&self, channels: &[&str], now: Moment) -> Result<()> {
        if self.rows("SELECT 1 FROM escalations WHERE unsent = 1 LIMIT 1", [], |_| Ok(()))?.is_empty() {
            return Ok(());
        }
        self.atomically(|| {
            let sql = "INSERT OR IGNORE INTO deliveries (escalation, channel, boot, due) \
                       SELECT id, ?1, ?2, ?3 FROM escalations WHERE unsent = 1";
            for channel in channels {
                self.execute(sql, (channel, now.boot, after(now, Duration::ZERO)))?;
            }
            self.execute("UPDATE escalations SET unsent = 0 WHERE unsent = 1", []).map(drop)
        })
    }

    /// Claims the right to send one, in a single write, so that racing senders send it once. If
    /// the sender dies, it is due again after `lease`.
    pub fn claim_delivery(
        &self,
        channel: &str,
        now: Moment,
        lease: Duration,
    ) -> Result<Option<PendingNotification>> {
        let sql = "UPDATE deliveries SET tries = tries + 1, boot = ?2, due = ?4 WHERE channel = ?1 AND escalation = \
                   (SELECT min(escalation) FROM deliveries WHERE channel = ?1 AND (boot != ?2 OR due <= ?3)) \
                   RETURNING escalation, tries";
        let parameters = (channel, now.boot, after(now, Duration::ZERO), after(now, lease));
        let read =
            |row: &rusqlite::Row| Ok(PendingNotification { escalation: row.get(0)?, tries: row.get(1)? });
        Ok(self.rows(sql, parameters, read)?.pop())
    }

    pub fn put_off_delivery(
        &self,
        channel: &str,
        escalation: i64,
        now: Moment,
        wait: Duration,
    ) -> Result<()> {
        let sql = "UPDATE deliveries SET due = ?3 WHERE channel = ?1 AND escalation = ?2";
        self.execute(sql, (channel, escalation, after(now, wait))).map(drop)
    }

    pub fn end_delivery(&self, channel: &str, escalation: i64) -> Result<()> {
        let sql = "DELETE FROM deliveries WHERE channel = ?1 AND escalation = ?2";
        self.execute(sql, (channel, escalation)).map(drop)
    }

    /// For a restored database, whose alerts went out long ago.
    pub fn drop_deliveries(&self) -> Result<()> {
        self.execute("UPDATE escalations SET unsent = 0 WHERE unsent = 1", [])?;
        self.execute("DELETE FROM deliveries", []).map(drop)
    }

    /// Milliseconds until the channel's next delivery; below zero for one that is late.
    pub fn next_delivery_in(&self, channel: &str, now: Moment) -> Result<Option<i64>> {
        let sql = "SELECT min(iif(boot = ?2, due, 0)) - ?3 FROM deliveries WHERE channel = ?1";
        Ok(self.rows(sql, (channel, now.boot, after(now, Duration::ZERO)), |row| row.get(0))?.pop().flatten())
    }
}

fn after(now: Moment, wait: Duration) -> i64 {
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
        store.insert_escalation(&alert.into_concern()).unwrap();
        store.plan_deliveries(&["a"], Moment::at(10)).unwrap();
        let tries = |now| store.claim_delivery("a", now, lease).unwrap().map(|delivery| delivery.tries);
        let rebooted = Moment { boot: 2, ..Moment::at(1) };
        let claims = [Moment::at(10), Moment::at(69).stepped(9999), Moment::at(70), rebooted].map(tries);
        assert_eq!(claims, [Some(1), None, Some(2), Some(3)]);
    }
}
