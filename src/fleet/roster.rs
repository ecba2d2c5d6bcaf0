//! What the town's link last knew of NATS and the hosts. The views read this, so none of them waits on the network.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::wire::HostHeartbeat;
use crate::os::moment::Moment;
use crate::store::{Document, Store};

const KEY: &str = "town";
/// A link that works writes at least every ten seconds, or after a connection's deadlines.
pub const LINK_IS_SILENT_AFTER: Duration = Duration::from_secs(120);

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Roster {
    pub written: Option<Moment>,
    /// Why the link is not connected.
    pub trouble: Option<String>,
    /// By id.
    pub hosts: BTreeMap<String, RosterEntry>,
    pub last_start: Option<Moment>,
    /// Of ephemeral hosts, since one last joined.
    pub fruitless_starts: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct RosterEntry {
    pub beat: HostHeartbeat,
    pub heard: Moment,
}

impl Document for Roster {
    const KIND: &'static str = "roster";
    const IS_REBUILT: bool = true;
}

impl Roster {
    pub fn read(store: &Store) -> Result<Roster> {
        store.get_or_default(KEY)
    }

    pub fn write(&mut self, store: &Store, now: Moment) -> Result<()> {
        self.written = Some(now);
        store.put(KEY, self)
    }
}
