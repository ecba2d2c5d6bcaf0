//! Records that their owners define, stored whole as JSON.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Store;

const PUT: &str = "INSERT OR REPLACE INTO documents (kind, key, json) VALUES (?1, ?2, ?3)";

/// The JSON is part of the stored format: a field is added with a default, and never renamed.
pub trait Document: Serialize + DeserializeOwned {
    const KIND: &'static str;
}

/// Documents on their way to another database: each one's kind, key and JSON.
#[derive(Default)]
pub struct Exported(Vec<(String, String, String)>);

impl Store {
    pub fn get<T: Document>(&self, key: &str) -> Result<Option<T>> {
        let sql = "SELECT json FROM documents WHERE kind = ?1 AND key = ?2";
        let found = self.rows(sql, (T::KIND, key), |row| row.get::<_, String>(0))?;
        found.first().map(|json| decode(key, json)).transpose()
    }

    pub fn get_or_default<T: Document + Default>(&self, key: &str) -> Result<T> {
        Ok(self.get(key)?.unwrap_or_default())
    }

    pub fn all<T: Document>(&self) -> Result<BTreeMap<String, T>> {
        let sql = "SELECT key, json FROM documents WHERE kind = ?1";
        let found: Vec<(String, String)> = self.rows(sql, [T::KIND], |row| row.try_into())?;
        found.into_iter().map(|(key, json)| decode(&key, &json).map(|document| (key, document))).collect()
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

    /// Says whether it was there.
    pub fn delete<T: Document>(&self, key: &str) -> Result<bool> {
        Ok(self.execute("DELETE FROM documents WHERE kind = ?1 AND key = ?2", (T::KIND, key))? > 0)
    }

    pub fn export_documents(&self, kinds: &[&str]) -> Result<Exported> {
        let sql = "SELECT kind, key, json FROM documents WHERE kind IN (SELECT value FROM json_each(?1))";
        self.rows(sql, [serde_json::to_string(kinds)?], |row| row.try_into()).map(Exported)
    }

    pub fn import_documents(&self, exported: &Exported) -> Result<()> {
        exported.0.iter().try_for_each(|(kind, key, json)| self.execute(PUT, (kind, key, json)).map(drop))
    }
}

fn decode<T: Document>(key: &str, json: &str) -> Result<T> {
    serde_json::from_str(json).with_context(|| format!("the {} record {key:?} in gt.db is damaged", T::KIND))
}
