//! A cache of GitHub's latest responses, for conditional requests. Those do not count against the rate limit if nothing
//! has changed.

use anyhow::Result;

use super::connection::{Store, now_ms};

/// How many responses are cached.
const KEPT: u32 = 500;

/// A cached response from GitHub.
pub struct CachedReply {
    pub etag: String,
    /// Whether the response has a next page.
    pub has_next: bool,
    pub body: String,
}

impl Store {
    /// The cached response for the request `key`.
    pub fn cached_reply(&self, key: &str) -> Result<Option<CachedReply>> {
        let sql = "SELECT etag, has_next, body FROM github_replies WHERE key = ?1";
        let read = |row: &rusqlite::Row| {
            Ok(CachedReply { etag: row.get(0)?, has_next: row.get(1)?, body: row.get(2)? })
        };
        Ok(self.rows(sql, [key], read)?.pop())
    }

    pub fn forget_reply(&self, key: &str) -> Result<()> {
        self.execute("DELETE FROM github_replies WHERE key = ?1", [key]).map(drop)
    }

    /// Caches a response, and evicts the oldest ones beyond `KEPT`.
    pub fn cache_reply(&self, key: &str, reply: &CachedReply) -> Result<()> {
        self.atomically(|| {
            let sql = "INSERT OR REPLACE INTO github_replies VALUES (?1, ?2, ?3, ?4, ?5)";
            self.execute(sql, (key, now_ms(), &reply.etag, reply.has_next, &reply.body))?;
            let sql = "DELETE FROM github_replies WHERE time <= \
                       (SELECT time FROM github_replies ORDER BY time DESC LIMIT 1 OFFSET ?1)";
            self.execute(sql, [KEPT]).map(drop)
        })
    }
}
