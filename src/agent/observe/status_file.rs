//! What a CLI says of itself in its status file.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value;

use crate::runtime::schema::StatusFile;
use crate::runtime::state::State;
use crate::town::text_file;

/// The kernel gives a process's start to about a second.
const START_IS_KNOWN_TO: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct StatusReport {
    pub state: Option<State>,
    pub session: Option<String>,
}

/// `started` is in seconds since the epoch. A file from before then is an earlier owner's of the pid.
pub fn read(path: &Path, format: &StatusFile, started: u64) -> Option<StatusReport> {
    let written = path.metadata().ok()?.modified().ok()?;
    if written + START_IS_KNOWN_TO < UNIX_EPOCH + Duration::from_secs(started) {
        return None;
    }
    let json: Value = text_file::read_json(path)?;
    let rule = format.states.iter().find(|rule| rule.when.iter().all(|(key, value)| json[key] == **value));
    let session = format.session.as_ref().and_then(|key| json[key].as_str()).map(String::from);
    Some(StatusReport { state: rule.map(|rule| rule.state), session })
}
