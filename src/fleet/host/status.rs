//! What `gt fleet join` stores about itself, for the other commands on its host.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::os::process::ProcessId;
use crate::store::{Document, Store};

const KEY: &str = "host";

/// The state of a host's `gt fleet join`.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HostStatus {
    pub process: Option<ProcessId>,
    /// Why the host is not connected to NATS, or `None` if it is.
    pub trouble: Option<String>,
    /// The rigs whose jobs the host would not take, each with the reason.
    pub declines: BTreeMap<String, String>,
    /// The town's current `max_bundle`, once its orders have arrived.
    pub max_bundle: Option<u64>,
}

impl Document for HostStatus {
    const KIND: &'static str = "host_status";
    const IS_REBUILT: bool = true;
}

impl HostStatus {
    /// Reads the status. If `gt fleet join` is not running, that is the trouble.
    pub fn read(store: &Store) -> Result<HostStatus> {
        let stored: HostStatus = store.get_or_default(KEY)?;
        let stopped =
            || HostStatus { trouble: Some("`gt fleet join` is not running".into()), ..HostStatus::default() };
        Ok(if stored.process.is_none_or(|process| process.is_gone()) { stopped() } else { stored })
    }

    pub fn write(&self, store: &Store) -> Result<()> {
        store.put(KEY, self)
    }
}
