//! The files in which requests are being counted, and how far each has been read.

use std::path::PathBuf;

use anyhow::Result;
use chrono::{DateTime, Utc};

use super::connection::{Store, time_in};

/// A transcript, or the log of a headless run, whose requests count for an agent.
#[derive(Clone, Debug, PartialEq)]
pub struct UsageFile {
    pub agent: String,
    pub path: PathBuf,
    /// The name of the runtime that says how to read the file.
    pub runtime: String,
    pub role: FileRole,
    /// The CLI's id for the conversation, if that is known.
    pub session: Option<String>,
    /// The time before which the file's requests are not this agent's, or have been counted already.
    pub since: DateTime<Utc>,
    /// The offset after the last whole line that has been read.
    pub position: u64,
    /// A fingerprint of the bytes just before `position`, which shows whether the file has been replaced. It is empty
    /// until the file has been read.
    pub fingerprint: String,
}

/// What a `UsageFile` holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FileRole {
    Conversation,
    Subagent,
    /// The transcript of a subagent, which has not been found yet. The path is a glob for it.
    AwaitedSubagent,
    /// The output of a headless run.
    Stream,
}

const ROLE_NAMES: [(FileRole, &str); 4] = [
    (FileRole::Conversation, "conversation"),
    (FileRole::Subagent, "subagent"),
    (FileRole::AwaitedSubagent, "awaited_subagent"),
    (FileRole::Stream, "stream"),
];

impl UsageFile {
    /// A conversation's transcript, whose requests count from the time `since`.
    pub fn of_conversation(agent: &str, runtime: &str, path: PathBuf, since: DateTime<Utc>) -> UsageFile {
        UsageFile {
            agent: agent.into(),
            path,
            runtime: runtime.into(),
            role: FileRole::Conversation,
            session: None,
            since,
            position: 0,
            fingerprint: String::new(),
        }
    }
}

impl Store {
    /// Adds a file, unless the agent has it already.
    pub fn add_usage_file(&self, file: &UsageFile) -> Result<()> {
        let UsageFile { agent, path, runtime, role, session, since, position, fingerprint } = file;
        let path = path.to_string_lossy();
        // The check comes first, since reading needs no write lock.
        let sql = "SELECT 1 FROM usage_files WHERE agent = ?1 AND path = ?2";
        if self.has_row(sql, (agent, &path))? {
            return Ok(());
        }
        let role = ROLE_NAMES.iter().find(|(known, _)| known == role).map(|(_, name)| *name);
        self.execute(
            "INSERT OR IGNORE INTO usage_files VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)",
            (agent, &path, runtime, role, session, since.timestamp_millis(), *position as i64, fingerprint),
        )
        .map(drop)
    }

    /// Stores how far a file has been read, unless it has been dropped meanwhile.
    pub fn update_usage_file(&self, file: &UsageFile) -> Result<()> {
        let UsageFile { agent, path, since, position, fingerprint, .. } = file;
        self.execute(
            "UPDATE usage_files SET since = ?3, position = ?4, fingerprint = ?5 WHERE agent = ?1 AND path = ?2",
            (agent, path.to_string_lossy(), since.timestamp_millis(), *position as i64, fingerprint),
        )
        .map(drop)
    }

    pub fn usage_files(&self, agent: &str) -> Result<Vec<UsageFile>> {
        self.rows("SELECT * FROM usage_files WHERE agent = ?1", [agent], |row| {
            let role: String = row.get("role")?;
            let role = ROLE_NAMES.iter().find(|(_, name)| *name == role).map(|(role, _)| *role);
            Ok(UsageFile {
                agent: agent.into(),
                path: row.get::<_, String>("path")?.into(),
                runtime: row.get("runtime")?,
                role: role.unwrap_or(FileRole::Subagent),
                session: row.get("session")?,
                since: time_in(row, "since")?,
                position: row.get::<_, i64>("position")? as u64,
                fingerprint: row.get("fingerprint")?,
            })
        })
    }

    pub fn agents_with_usage_files(&self) -> Result<Vec<String>> {
        self.rows("SELECT DISTINCT agent FROM usage_files", [], |row| row.get(0))
    }

    pub fn drop_usage_file(&self, UsageFile { agent, path, .. }: &UsageFile) -> Result<()> {
        self.execute(
            "DELETE FROM usage_files WHERE agent = ?1 AND path = ?2",
            (agent, path.to_string_lossy()),
        )
        .map(drop)
    }
}
