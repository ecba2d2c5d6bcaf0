//! What goes over NATS, and under which names. Hosts and towns are upgraded at different times, so a field is only ever
//! added, with a default.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::worker::model::remote_step::{AttemptReport, StepTask};

/// The key of the town's `TownOrders`, in the bucket that also has each host's `HostHeartbeat`.
pub const ORDERS_KEY: &str = "town";
pub const HOST_KEYS: &str = "host.";
pub const NO_FREE_SLOT: &str = "it has no free slot";

/// Those of one fleet.
#[derive(Clone)]
pub struct Names(pub String);

impl Names {
    pub fn bucket(&self) -> String {
        format!("gt-{}", self.0)
    }

    pub fn job_stream(&self) -> String {
        format!("gt-{}-jobs", self.0)
    }

    pub fn news_stream(&self) -> String {
        format!("gt-{}-news", self.0)
    }

    pub fn subject(&self, rest: &str) -> String {
        format!("gt.{}.{rest}", self.0)
    }

    pub fn job_subject(&self, queue: &Queue, ticket: &str) -> String {
        self.subject(&format!("jobs.{}.{}.{ticket}", queue.rig, queue.weight()))
    }
}

/// Hosts ask only for what they could take, so each rig has a queue for its heavy jobs and one for the rest.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Queue {
    pub rig: String,
    pub is_heavy: bool,
}

impl Queue {
    pub fn both_of(rig: &str) -> [Queue; 2] {
        [false, true].map(|is_heavy| Queue { rig: rig.into(), is_heavy })
    }

    pub fn consumer(&self) -> String {
        format!("{}-{}", self.rig, self.weight())
    }

    fn weight(&self) -> &'static str {
        if self.is_heavy { "heavy" } else { "light" }
    }
}

/// A message in a queue. The task comes only with the grant.
#[derive(Clone, Serialize, Deserialize)]
pub struct Offer {
    pub address: String,
    pub ticket: String,
}

#[derive(Serialize, Deserialize)]
pub struct Claim {
    #[serde(flatten)]
    pub offer: Offer,
    pub host_id: String,
    pub host: String,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Granted {
        fence: u64,
        task: Box<StepTask>,
    },
    /// The town is paused, or the host that holds it has not been given up.
    Later,
    Withdrawn,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TownOrders {
    pub town: String,
    pub heartbeat: Duration,
    pub drain_timeout: Duration,
    pub idle_timeout: Duration,
    pub paused: bool,
    pub last_fence: u64,
    /// The attempts that are still wanted.
    pub fences: BTreeSet<u64>,
    pub rigs: BTreeMap<String, RigRequirements>,
}

impl TownOrders {
    /// Orders from before a grant say nothing of it.
    pub fn revokes(&self, fence: u64) -> bool {
        fence <= self.last_fence && !self.fences.contains(&fence)
    }
}

/// What a host needs, to take a rig's jobs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct RigRequirements {
    pub repo: String,
    pub repo_key: String,
    pub base: String,
    /// `None` for a worker that is a plain command.
    pub runtime: Option<String>,
    pub verifies: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HostHeartbeat {
    pub name: String,
    pub version: String,
    pub ephemeral: bool,
    pub draining: bool,
    pub runtimes: Vec<String>,
    pub slots: usize,
    pub free_slots: usize,
    pub free_memory_bytes: u64,
    pub free_disk_bytes: u64,
    /// The rigs whose jobs it would take now, and why it would take none of the others'.
    pub takes: BTreeSet<String>,
    pub declines: BTreeMap<String, String>,
    pub jobs: Vec<Running>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Running {
    pub address: String,
    pub fence: u64,
    pub state: String,
}

/// From a host. It waits in a stream while the town is away.
#[derive(Serialize, Deserialize)]
pub struct HostMessage {
    pub host_id: String,
    pub host: String,
    pub item: MessageContent,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MessageContent {
    Report(AttemptReport),
    Alert { id: i64, severity: String, title: String, reason: String, related: Option<String> },
    AlertOver { id: i64 },
    Mail { from: String, subject: String, body: String, priority: u8 },
}

pub fn encode(message: &impl Serialize) -> anyhow::Result<Vec<u8>> {
    Ok(serde_json::to_vec(message)?)
}

/// What cannot be read is logged and passed over, so that one odd message stops nothing.
pub fn decode<T: DeserializeOwned>(what: &str, payload: &[u8]) -> Option<T> {
    let complain = |error: &serde_json::Error| {
        tracing::warn!(
            "{what} from NATS cannot be read: {}",
            crate::text::one_line(&crate::text::shorten(&error.to_string(), 200))
        );
    };
    serde_json::from_slice(payload).inspect_err(complain).ok()
}
