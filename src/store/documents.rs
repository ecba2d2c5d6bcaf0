//! Records that their owners define, stored whole as JSON.

use std::collections::BTreeMap;

use anyhow::Result;
use rusqlite::Row;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::connection::Store;
use crate::text;

const PUT: &str = "INSERT OR REPLACE INTO documents (kind, key, json) VALUES (?1, ?2, ?3)";

/// The JSON is part of the stored format: a field is added with a default, and never renamed.
pub trait Document: Serialize + DeserializeOwned {
    const KIND: &'static str;
    /// Whether `gt` builds it again from what it observes. Such a document is dropped if it cannot be decoded.
    const IS_REBUILT: bool = false;
}

/// A stored record that this `gt` cannot decode: it is damaged, or a newer `gt` wrote it.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("the {kind} record {key:?} in gt.db cannot be read ({why})")]
pub struct Unreadable {
    pub kind: String,
    pub key: String,
    pub why: String,
}

impl Unreadable {
    pub fn new(kind: &str, key: &str, why: impl ToString) -> Unreadable {
        Unreadable {
            kind: kind.into(),
            key: key.into(),
            why: text::shorten(&text::one_line(&why.to_string()), 200),
        }
    }

    /// For `or_else`: lets work on other records go on after this kind of error, which has its own alert.
    pub fn pass_over<T: Default>(error: anyhow::Error) -> Result<T> {
        if error.is::<Unreadable>() { Ok(T::default()) } else { Err(error) }
    }
}

/// Goes before the kind of a document that was dropped, until a person has been told.
const DROPPED: &str = "dropped:";

/// A document as it is stored.
pub struct RawDocument {
    pub kind: String,
    pub key: String,
    pub json: String,
}

impl Store {
    pub fn get<T: Document>(&self, key: &str) -> Result<Option<T>> {
        self.json_of(T::KIND, key)?.map_or(Ok(None), |json| Ok(self.decode(key, &json)?))
    }

    pub fn get_or_default<T: Document + Default>(&self, key: &str) -> Result<T> {
        Ok(self.get(key)?.unwrap_or_default())
    }

    /// Every document of a kind that can be decoded. Use `keys` where a missing one would mislead.
    pub fn all<T: Document>(&self) -> Result<BTreeMap<String, T>> {
        let decode =
            |raw: RawDocument| self.decode(&raw.key, &raw.json).ok()?.map(|document| (raw.key, document));
        Ok(self.raw_documents(T::KIND)?.into_iter().filter_map(decode).collect())
    }

    pub fn keys<T: Document>(&self) -> Result<Vec<String>> {
        self.rows("SELECT key FROM documents WHERE kind = ?1", [T::KIND], |row| row.get(0))
    }

    pub fn put<T: Document>(&self, key: &str, document: &T) -> Result<()> {
        self.execute(PUT, (T::KIND, key, serde_json::to_string(document)?)).map(drop)
    }

    /// Reads, changes and writes in one transaction.
    pub fn update<T: Document + Default, R>(
        &self,
        key: &str,
        change: impl FnOnce(&mut T) -> Result<R>,
    ) -> Result<R> {
        self.atomically(|| {
            let mut document = self.get_or_default(key)?;
            let result = change(&mut document)?;
            self.put(key, &document)?;
            Ok(result)
        })
    }

    pub fn delete<T: Document>(&self, key: &str) -> Result<()> {
        self.delete_raw(T::KIND, key)
    }

    pub fn delete_raw(&self, kind: &str, key: &str) -> Result<()> {
        self.execute("DELETE FROM documents WHERE kind = ?1 AND key = ?2", (kind, key)).map(drop)
    }

    pub fn raw_documents(&self, kind: &str) -> Result<Vec<RawDocument>> {
        self.rows("SELECT key, json FROM documents WHERE kind = ?1", [kind], |row| {
            // Bytes that are not UTF-8 must spoil one document, not the query.
            let json = String::from_utf8_lossy(row.get_ref(1)?.as_bytes()?).into();
            Ok(RawDocument { kind: kind.into(), key: row.get(0)?, json })
        })
    }

    pub fn put_raw(&self, RawDocument { kind, key, json }: &RawDocument) -> Result<()> {
        self.execute(PUT, (kind, key, json)).map(drop)
    }

    /// Takes a document out of use, and keeps it for `take_dropped`.
    pub fn drop_document(&self, RawDocument { kind, key, json }: &RawDocument) -> Result<()> {
        let sql = "UPDATE OR REPLACE documents SET kind = ?3 || kind WHERE kind = ?1 AND key = ?2";
        // Another process may have written a good one since this was read.
        self.atomically(|| {
            let is_unchanged = self.json_of(kind, key)?.as_ref() == Some(json);
            if is_unchanged { self.execute(sql, (kind, key, DROPPED)).map(drop) } else { Ok(()) }
        })
    }

    /// The kind and key of each document that was dropped since the last call.
    pub fn take_dropped(&self) -> Result<Vec<(String, String)>> {
        let sql = "SELECT substr(kind, length(?1) + 1), key FROM documents WHERE kind GLOB ?1 || '*'";
        let dropped: Vec<(String, String)> = self.rows(sql, [DROPPED], |row| row.try_into())?;
        for (kind, key) in &dropped {
            self.delete_raw(&format!("{DROPPED}{kind}"), key)?;
        }
        Ok(dropped)
    }

    fn json_of(&self, kind: &str, key: &str) -> Result<Option<String>> {
        let sql = "SELECT json FROM documents WHERE kind = ?1 AND key = ?2";
        let read = |row: &Row| Ok(String::from_utf8_lossy(row.get_ref(0)?.as_bytes()?).into());
        Ok(self.rows(sql, (kind, key), read)?.pop())
    }

    fn decode<T: Document>(&self, key: &str, json: &str) -> Result<Option<T>, Unreadable> {
        match serde_json::from_str(json) {
            Ok(document) => Ok(Some(document)),
            Err(_) if T::IS_REBUILT => {
                // If this write fails, the next read tries again.
                let _ = self.drop_document(&RawDocument {
                    kind: T::KIND.into(),
                    key: key.into(),
                    json: json.into(),
                });
                Ok(None)
            }
            Err(error) => Err(Unreadable::new(T::KIND, key, error)),
        }
    }
}
