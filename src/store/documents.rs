//! A key-value store for records that other modules define. Each is stored whole, as JSON.

use std::collections::BTreeMap;

use anyhow::Result;
use rusqlite::Row;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::connection::Store;
use crate::text;

const PUT: &str = "INSERT OR REPLACE INTO documents (kind, key, json) VALUES (?1, ?2, ?3)";

/// A type that can be stored under a key. Its JSON is part of the stored format, so give a new field a default, and
/// never rename one.
pub trait Document: Serialize + DeserializeOwned {
    /// The name under which documents of this type are stored. Never change it.
    const KIND: &'static str;
    /// Whether `gt` can rebuild the document from what it observes. Such a document is dropped if it cannot be decoded.
    const IS_REBUILT: bool = false;
}

/// The error for a stored record that this `gt` cannot decode, because it is damaged or a newer `gt` wrote it.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("the {kind} record {key:?} in gt.db cannot be read ({why})")]
pub struct Unreadable {
    pub kind: String,
    pub key: String,
    /// The decoder's error message, shortened to one line.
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

    /// Turns an `Unreadable` error into a default value, and keeps any other error. Pass it to `or_else`, so that work
    /// on other records can continue. An unreadable record gets an alert of its own.
    pub fn skip_unreadable<T: Default>(error: anyhow::Error) -> Result<T> {
        if error.is::<Unreadable>() { Ok(T::default()) } else { Err(error) }
    }
}

/// The prefix that is added to the kind of a dropped document, until the drop has been reported to a person.
const DROPPED: &str = "dropped:";

/// A document as it is stored, with its JSON not decoded.
pub struct RawDocument {
    pub kind: String,
    pub key: String,
    pub json: String,
}

impl Store {
    /// Reads a document. One that cannot be decoded is an `Unreadable` error, unless its type has `IS_REBUILT`.
    pub fn get<T: Document>(&self, key: &str) -> Result<Option<T>> {
        self.json_of(T::KIND, key)?.map_or(Ok(None), |json| Ok(self.decode(key, &json)?))
    }

    pub fn get_or_default<T: Document + Default>(&self, key: &str) -> Result<T> {
        Ok(self.get(key)?.unwrap_or_default())
    }

    /// Every document of this type that can be decoded, by key. Use `keys` where leaving one out would mislead.
    pub fn all<T: Document>(&self) -> Result<BTreeMap<String, T>> {
        let decode =
            |raw: RawDocument| self.decode(&raw.key, &raw.json).ok()?.map(|document| (raw.key, document));
        Ok(self.raw_documents(T::KIND)?.into_iter().filter_map(decode).collect())
    }

    /// The keys of all documents of this type, including those that cannot be decoded.
    pub fn keys<T: Document>(&self) -> Result<Vec<String>> {
        self.rows("SELECT key FROM documents WHERE kind = ?1", [T::KIND], |row| row.get(0))
    }

    pub fn put<T: Document>(&self, key: &str, document: &T) -> Result<()> {
        self.execute(PUT, (T::KIND, key, serde_json::to_string(document)?)).map(drop)
    }

    /// Reads, changes and writes a document in one transaction. A missing document starts from its default.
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

    /// Takes a document out of use, and keeps it so that `take_dropped` can report it.
    pub fn drop_document(&self, RawDocument { kind, key, json }: &RawDocument) -> Result<()> {
        let sql = "UPDATE OR REPLACE documents SET kind = ?3 || kind WHERE kind = ?1 AND key = ?2";
        // Another process may have written a good one since this was read.
        self.atomically(|| {
            let is_unchanged = self.json_of(kind, key)?.as_ref() == Some(json);
            if is_unchanged { self.execute(sql, (kind, key, DROPPED)).map(drop) } else { Ok(()) }
        })
    }

    /// Deletes the documents that were dropped since the last call, and returns the kind and key of each.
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

    /// Decodes a document. If that fails for a type with `IS_REBUILT`, drops the document and returns `None`.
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
