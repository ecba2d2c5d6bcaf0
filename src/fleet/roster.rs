//! The link's stored view of NATS and the hosts. Status commands and the board read this, so they never wait on the
//! network.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::wire::{HostHeartbeat, RunningJob};
use crate::os::moment::Moment;
use crate::store::{Document, Store};
use crate::worker::model::remote_step::Holder;

const KEY: &str = "town";
/// The age of the roster at which the link counts as not working. A working link writes it at least every ten seconds,
/// or as soon as an attempt to connect has timed out.
pub const LINK_IS_SILENT_AFTER: Duration = Duration::from_secs(120);

/// The fleet's hosts and the state of the connection, as the link last stored them.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Roster {
    /// When the link last stored the roster.
    pub written: Option<Moment>,
    /// Why the link is not connected, or `None` if it is.
    pub trouble: Option<String>,
    /// The hosts, by id.
    pub hosts: BTreeMap<String, RosterEntry>,
    /// When the link last started an ephemeral host.
    pub last_start: Option<Moment>,
    /// The number of ephemeral hosts that were started since one last joined to some purpose.
    pub fruitless_starts: u32,
    /// When each ephemeral host that has yet to join was started, oldest first.
    pub pending_starts: Vec<Moment>,
}

/// One host in the roster.
#[derive(Clone, Serialize, Deserialize)]
pub struct RosterEntry {
    /// The host's last heartbeat.
    pub beat: HostHeartbeat,
    /// When the link received that heartbeat.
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

    /// The holder's attempt as its host last reported it.
    pub fn job_of(&self, holder: &Holder) -> Option<&RunningJob> {
        self.hosts.get(&holder.host_id)?.beat.jobs.iter().find(|job| job.fence == holder.fence)
    }

    pub fn write(&mut self, store: &Store, now: Moment) -> Result<()> {
        self.written = Some(now);
        store.put(KEY, self)
    }
}
