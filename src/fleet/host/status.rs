//! What `gt fleet join` stores about itself, for the other commands on its host.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::fleet::connection::REFUSAL;
use crate::fleet::wire::AttemptTerms;
use crate::os::clock;
use crate::os::moment::Moment;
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
    /// The town's current terms, once its orders have arrived.
    pub terms: Option<AttemptTerms>,
    /// When NATS last accepted a heartbeat.
    pub last_heartbeat: Option<Moment>,
}

impl Document for HostStatus {
    const KIND: &'static str = "host_status";
    const IS_REBUILT: bool = true;
}

impl HostStatus {
    /// Reads the status. If `gt fleet join` is not running or hangs, that is the trouble.
    pub fn read(store: &Store) -> Result<HostStatus> {
        let mut status: HostStatus = store.get_or_default(KEY)?;
        if status.process.is_none_or(|process| process.is_gone()) {
            return Ok(HostStatus {
                trouble: Some("`gt fleet join` is not running".into()),
                ..HostStatus::default()
            });
        }
        let silence = status.last_heartbeat.map(|at| clock::now().since(at));
        if silence > Some(status.terms.unwrap_or_default().host_timeout) {
            status.trouble.get_or_insert("`gt fleet join` has stopped sending heartbeats".into());
        }
        Ok(status)
    }

    /// The trouble, if it is that NATS has refused the host something.
    pub fn refusal(&self) -> Option<&str> {
        self.trouble.as_deref().filter(|trouble| trouble.starts_with(REFUSAL))
    }

    pub fn write(&self, store: &Store) -> Result<()> {
        store.put(KEY, self)
    }
}
