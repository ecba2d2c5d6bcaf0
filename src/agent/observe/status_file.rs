//! Reading the status file in which a CLI reports its own state.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use chrono::{DateTime, Utc};
use serde_json::Value;

use crate::runtime::schema::StatusFile;
use crate::runtime::state::State;
use crate::town::text_file;

/// The margin allowed for a process's start time, which the kernel gives only to about a second.
const START_TIME_MARGIN: Duration = Duration::from_secs(2);

/// The contents of a CLI's status file.
#[derive(Clone, Debug)]
pub struct StatusReport {
    /// The reported state. `None` if none of the runtime's rules matches the file.
    pub state: Option<State>,
    /// The CLI's session id.
    pub session: Option<String>,
    /// When the file was written.
    pub written: DateTime<Utc>,
}

/// Reads the status file of a process that `started` at the given seconds since the epoch. An older file is ignored,
/// because it was written by an earlier process with the same pid.
pub fn read(path: &Path, format: &StatusFile, started: u64) -> Option<StatusReport> {
    let written = path.metadata().ok()?.modified().ok()?;
    if written + START_TIME_MARGIN < UNIX_EPOCH + Duration::from_secs(started) {
        return None;
    }
    let json: Value = text_file::read_json(path)?;
    let rule = format.states.iter().find(|rule| rule.when.iter().all(|(key, value)| json[key] == **value));
    let session = format.session.as_ref().and_then(|key| json[key].as_str()).map(String::from);
    Some(StatusReport { state: rule.map(|rule| rule.state), session, written: written.into() })
}
