//! Stored mail, and the queries on a mailbox.

use std::collections::HashMap;

use anyhow::Result;
use chrono::{DateTime, Utc};
use rusqlite::Row;

use super::connection::{Store, now_ms, time_in};

/// The kind of a message that holds an agent's notes for its next run.
pub const HANDOFF: &str = "handoff";
/// The kind of a nudge that is waiting to be typed to an agent CLI. The nudge counts as delivered once it has been read
/// in any way.
pub const NUDGE: &str = "nudge";
// The values of `Letter::priority`.
pub const URGENT: u8 = 0;
pub const HIGH: u8 = 1;
pub const NORMAL: u8 = 2;

/// The content and addresses of a message, without the id and state that it gets when it is stored.
#[derive(Clone, Debug)]
pub struct Letter {
    pub from: String,
    pub to: String,
    pub subject: String,
    pub body: String,
    /// The priority, where 0 is the most urgent.
    pub priority: u8,
    /// The message's type, such as `notification`, `HANDOFF` or `NUDGE`.
    pub kind: String,
    /// Whether the message is exempt from pruning until it is archived.
    pub pinned: bool,
    pub cc: Vec<String>,
    /// The id of the message that this one answers.
    pub reply_to: Option<i64>,
    /// The id of the first message in the thread, or `None` if this is the first.
    pub thread: Option<i64>,
    /// The run that wrote a handoff, and so must not receive it.
    pub sender_run: Option<String>,
}

impl Letter {
    /// An ordinary notification with normal priority.
    pub fn new(from: &str, to: &str, subject: &str, body: &str) -> Letter {
        Letter {
            from: from.into(),
            to: to.into(),
            subject: subject.into(),
            body: body.into(),
            priority: NORMAL,
            kind: "notification".into(),
            pinned: false,
            cc: Vec::new(),
            reply_to: None,
            thread: None,
            sender_run: None,
        }
    }
}

/// A stored message.
#[derive(Clone, Debug)]
pub struct Message {
    pub id: i64,
    pub time: DateTime<Utc>,
    pub read: bool,
    pub letter: Letter,
}

/// A selection of the messages in a mailbox.
#[derive(Clone, Copy, PartialEq)]
pub enum Folder {
    Unread,
    UnreadHandoffs,
    UnreadNudges,
    /// The unread messages other than nudges and handoffs, which have their own ways of being delivered.
    UnreadLetters,
    /// Those of the `UnreadLetters` that are urgent and not held.
    UnreadUrgent,
    /// The messages that have not been archived.
    Inbox,
    /// All messages that have not been deleted, including archived ones.
    Everything,
}

impl Store {
    /// Stores a message, and returns its id.
    pub fn insert_mail(&self, letter: &Letter) -> Result<i64> {
        let sql = "INSERT INTO mail (time, sender, recipient, priority, type, pinned, reply_to, thread, sender_run, \
                   cc, subject, body) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12)";
        let Letter { from, to, subject, body, priority, kind, pinned, cc, reply_to, thread, sender_run } =
            letter;
        let cc = cc.join(" ");
        self.execute(
            sql,
            (now_ms(), from, to, priority, kind, pinned, reply_to, thread, sender_run, cc, subject, body),
        )?;
        Ok(self.connection.last_insert_rowid())
    }

    pub fn message(&self, id: i64) -> Result<Option<Message>> {
        Ok(self.rows("SELECT * FROM mail WHERE id = ?1", [id], read_message)?.pop())
    }

    /// The message with this id, unless it has been deleted.
    pub fn undeleted_message(&self, id: i64) -> Result<Option<Message>> {
        Ok(self.rows("SELECT * FROM mail WHERE id = ?1 AND archived < 2", [id], read_message)?.pop())
    }

    /// Up to `limit` messages in `folder`: the most urgent first, then the newest. Reading a message does not change
    /// its position.
    pub fn messages(&self, recipient: &str, folder: Folder, limit: u32) -> Result<Vec<Message>> {
        let (index, condition) = match folder {
            Folder::Unread => ("INDEXED BY mail_unread", "is_read = 0"),
            Folder::UnreadHandoffs => ("INDEXED BY mail_unread_handoffs", "is_read = 0 AND type = 'handoff'"),
            Folder::UnreadNudges => ("INDEXED BY mail_unread", "is_read = 0 AND type = 'nudge'"),
            Folder::UnreadLetters => {
                ("INDEXED BY mail_unread", "is_read = 0 AND type NOT IN ('nudge', 'handoff')")
            }
            Folder::UnreadUrgent => (
                "INDEXED BY mail_unread",
                "is_read = 0 AND priority = 0 AND type NOT IN ('nudge', 'handoff') AND id NOT IN held_mail",
            ),
            Folder::Inbox => ("", "archived = 0"),
            Folder::Everything => ("", "archived < 2"),
        };
        let sql = format!(
            "SELECT * FROM mail {index} WHERE recipient = ?1 AND {condition} ORDER BY priority, id DESC LIMIT ?2"
        );
        self.rows(&sql, (recipient, limit), read_message)
    }

    pub fn unread_count(&self, recipient: &str) -> Result<u32> {
        let sql = "SELECT count(*) FROM mail WHERE recipient = ?1 AND is_read = 0";
        Ok(self.rows(sql, [recipient], |row| row.get(0))?.pop().unwrap_or(0))
    }

    /// The number of unread messages of `recipient` that do not announce an escalation.
    pub fn unread_count_without_escalations(&self, recipient: &str) -> Result<u32> {
        let sql = "SELECT count(*) FROM mail WHERE recipient = ?1 AND is_read = 0 AND id NOT IN (SELECT id FROM escalation_mail)";
        Ok(self.rows(sql, [recipient], |row| row.get(0))?.pop().unwrap_or(0))
    }

    /// Records that the message `id` announces an escalation. It is then marked read when that is acknowledged or closed.
    pub fn tie_mail_to_escalation(&self, id: i64, escalation: i64) -> Result<()> {
        self.execute("INSERT OR REPLACE INTO escalation_mail VALUES (?1, ?2)", (id, escalation)).map(drop)
    }

    /// The number of unread messages for each recipient that has any.
    pub fn unread_counts(&self) -> Result<HashMap<String, u32>> {
        let sql = "SELECT recipient, count(*) FROM mail WHERE is_read = 0 GROUP BY recipient";
        Ok(self.rows(sql, [], |row| row.try_into())?.into_iter().collect())
    }

    /// The id of an unread message with the same recipient, sender, subject and body as `letter`.
    pub fn unread_duplicate(&self, letter: &Letter) -> Result<Option<i64>> {
        let sql = "SELECT id FROM mail WHERE recipient = ?1 AND is_read = 0 AND sender = ?2 AND subject = ?3 \
                   AND body = ?4 LIMIT 1";
        Ok(self.rows(sql, (&letter.to, &letter.from, &letter.subject, &letter.body), |row| row.get(0))?.pop())
    }

    /// Whether any message to `recipient` is stored, read or not.
    pub fn has_had_mail(&self, recipient: &str) -> Result<bool> {
        self.has_row("SELECT 1 FROM mail WHERE recipient = ?1 LIMIT 1", [recipient])
    }

    /// The highest message id, or 0 if there is none.
    pub fn newest_mail_id(&self) -> Result<i64> {
        Ok(self.rows("SELECT coalesce(max(id), 0) FROM mail", [], |row| row.get(0))?.pop().unwrap_or(0))
    }

    /// The id of the newest message in `Folder::UnreadLetters` that is not held.
    pub fn newest_unread_letter(&self, recipient: &str) -> Result<Option<i64>> {
        let sql = "SELECT max(id) FROM mail WHERE recipient = ?1 AND is_read = 0 \
                   AND type NOT IN ('nudge', 'handoff') AND id NOT IN held_mail";
        Ok(self.rows(sql, [recipient], |row| row.get(0))?.pop().flatten())
    }

    /// The id of the newest unread message from anybody but `sender`.
    pub fn newest_letter_not_from(&self, recipient: &str, sender: &str) -> Result<Option<i64>> {
        let sql = "SELECT max(id) FROM mail WHERE recipient = ?1 AND is_read = 0 AND sender != ?2";
        Ok(self.rows(sql, [recipient, sender], |row| row.get(0))?.pop().flatten())
    }

    /// Whether `recipient` has read a message that is newer than the message `id`.
    pub fn has_read_mail_after(&self, recipient: &str, id: i64) -> Result<bool> {
        let sql = "SELECT 1 FROM mail WHERE id > ?1 AND recipient = ?2 AND is_read = 1 LIMIT 1";
        self.has_row(sql, (id, recipient))
    }

    /// Whether `sender` has sent a message that is newer than the message `id`.
    pub fn has_sent_mail_after(&self, sender: &str, id: i64) -> Result<bool> {
        self.has_row("SELECT 1 FROM mail WHERE id > ?1 AND sender = ?2 LIMIT 1", (id, sender))
    }

    /// Holds a message: it stays in its recipient's inbox, but is not announced.
    pub fn hold_mail(&self, id: i64) -> Result<()> {
        self.execute("INSERT OR IGNORE INTO held_mail VALUES (?1)", [id]).map(drop)
    }

    /// Stops holding the unread messages of `recipient`, and returns how many were held.
    pub fn release_mail(&self, recipient: &str) -> Result<usize> {
        let sql =
            "DELETE FROM held_mail WHERE id IN (SELECT id FROM mail WHERE recipient = ?1 AND is_read = 0)";
        self.execute(sql, [recipient])
    }

    pub fn mark_read(&self, id: i64) -> Result<()> {
        self.execute("UPDATE mail SET is_read = 1 WHERE id = ?1", [id]).map(drop)
    }

    pub fn mark_unread(&self, id: i64) -> Result<()> {
        self.execute("UPDATE mail SET is_read = 0, archived = 0 WHERE id = ?1", [id]).map(drop)
    }

    pub fn archive(&self, id: i64) -> Result<()> {
        self.execute("UPDATE mail SET is_read = 1, archived = max(archived, 1) WHERE id = ?1", [id]).map(drop)
    }

    /// Takes a message out of every folder, by setting `archived` to 2. Its row stays until it is pruned, since a reply
    /// or a delivery in progress may refer to it.
    pub fn delete_mail(&self, id: i64) -> Result<()> {
        self.execute("UPDATE mail SET is_read = 1, archived = 2, pinned = 0 WHERE id = ?1", [id]).map(drop)
    }

    /// The messages of the thread that began with the message `first`, in every mailbox, the oldest first.
    pub fn thread(&self, first: i64) -> Result<Vec<Message>> {
        self.rows(
            "SELECT * FROM mail WHERE ?1 IN (id, thread) AND archived < 2 ORDER BY id",
            [first],
            read_message,
        )
    }
}

fn read_message(row: &Row) -> rusqlite::Result<Message> {
    let letter = Letter {
        from: row.get("sender")?,
        to: row.get("recipient")?,
        subject: row.get("subject")?,
        body: row.get("body")?,
        priority: row.get("priority")?,
        kind: row.get("type")?,
        pinned: row.get("pinned")?,
        cc: row.get::<_, String>("cc")?.split_whitespace().map(str::to_owned).collect(),
        reply_to: row.get("reply_to")?,
        thread: row.get("thread")?,
        sender_run: row.get("sender_run")?,
    };
    Ok(Message { id: row.get("id")?, time: time_in(row, "time")?, read: row.get("is_read")?, letter })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn held_mail_is_unread_but_not_up_for_announcement_until_it_is_released() {
        let store = Store::in_memory();
        let [free, held] =
            ["free", "held"].map(|it| store.insert_mail(&Letter::new("a", "b", it, "")).unwrap());
        store.hold_mail(held).unwrap();
        assert_eq!(
            (store.unread_count("b").unwrap(), store.newest_unread_letter("b").unwrap()),
            (2, Some(free))
        );
        assert_eq!(store.release_mail("b").unwrap(), 1);
        assert_eq!(store.newest_unread_letter("b").unwrap(), Some(held));
    }
}
