//! The messages that go over NATS, and the names of their subjects and streams.
//!
//! The town puts an *offer* of each step in a queue. A *ticket* identifies that offer. A host that takes the offer sends
//! a *claim*, and the town answers with a *grant*, which holds the task and a *fence*: a number that identifies this
//! attempt, and is higher for each later one. The town also publishes its *orders*, the settings that all hosts follow.
//!
//! Hosts and towns are upgraded at different times. A field may therefore be added, with a default, but never renamed
//! or removed.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::worker::model::remote_step::{AttemptReport, StepTask};

/// The key of the town's `TownOrders`, in the bucket that also has each host's `HostHeartbeat`.
pub const ORDERS_KEY: &str = "town";
/// The prefix of the key of a host's heartbeat. The host's id follows it.
pub const HOST_KEY_PREFIX: &str = "host.";
/// The reason that a host gives when it is only busy. The town compares against this exact text.
pub const NO_FREE_SLOT: &str = "it has no free slot";

/// A fleet's name, from which the names of its bucket, streams and subjects are derived.
#[derive(Clone)]
pub struct NatsNames(pub String);

impl NatsNames {
    /// Returns the name of the key-value bucket that holds the orders and the heartbeats.
    pub fn bucket(&self) -> String {
        format!("gt-{}", self.0)
    }

    pub fn job_stream(&self) -> String {
        format!("gt-{}-jobs", self.0)
    }

    /// Returns the name of the stream that carries `HostMessage`s.
    pub fn host_message_stream(&self) -> String {
        format!("gt-{}-news", self.0)
    }

    pub fn subject(&self, rest: &str) -> String {
        format!("gt.{}.{rest}", self.0)
    }

    pub fn job_subject(&self, queue: &Queue, ticket: &str) -> String {
        self.subject(&format!("jobs.{}.{}.{ticket}", queue.rig, queue.class()))
    }
}

/// One job queue. Each rig has one for its heavy jobs and one for the rest, so that hosts can ask only for jobs that
/// they could take.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Queue {
    pub rig: String,
    /// Whether the queue's jobs need an ephemeral host.
    pub is_heavy: bool,
}

impl Queue {
    /// Returns a rig's light queue and its heavy queue.
    pub fn both_of(rig: &str) -> [Queue; 2] {
        [false, true].map(|is_heavy| Queue { rig: rig.into(), is_heavy })
    }

    /// Returns the name of the queue's JetStream consumer.
    pub fn consumer(&self) -> String {
        format!("{}-{}", self.rig, self.class())
    }

    fn class(&self) -> &'static str {
        if self.is_heavy { "heavy" } else { "light" }
    }
}

/// A message in a job queue. It only identifies the step: the task itself comes with the grant.
#[derive(Clone, Serialize, Deserialize)]
pub struct Offer {
    /// The worker's address, `RIG/N`.
    pub address: String,
    /// The step's ticket when the message was queued. An offer with an outdated ticket is not granted.
    pub ticket: String,
}

/// A host's request to the town for a job that it was offered.
#[derive(Serialize, Deserialize)]
pub struct Claim {
    #[serde(flatten)]
    pub offer: Offer,
    pub host_id: String,
    /// The host's name.
    pub host: String,
}

/// The town's answer to a `Claim`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClaimAnswer {
    /// The job now belongs to the host. `fence` identifies this attempt at it.
    Granted { fence: u64, task: Box<StepTask> },
    /// The job cannot be granted yet: the town is paused, or has not given up on the host that holds the job.
    Later,
    /// The offer is no longer valid.
    Withdrawn,
}

/// The settings and state that the town publishes for all its hosts.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TownOrders {
    /// The town's identity, which keeps a second town from using the same fleet.
    pub town: String,
    /// How often each host must send a heartbeat.
    pub heartbeat: Duration,
    pub drain_timeout: Duration,
    pub idle_timeout: Duration,
    pub paused: bool,
    /// The highest fence that had been granted when these orders were made.
    pub last_fence: u64,
    /// The fences of the attempts that are still wanted.
    pub fences: BTreeSet<u64>,
    /// The rigs that may have jobs, by name.
    pub rigs: BTreeMap<String, RigRequirements>,
}

impl TownOrders {
    /// Whether the town no longer wants the attempt with this fence. Orders from before its grant say nothing about it.
    pub fn revokes(&self, fence: u64) -> bool {
        fence <= self.last_fence && !self.fences.contains(&fence)
    }
}

/// What a host needs in order to take a rig's jobs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct RigRequirements {
    /// The repository, as `owner/name`.
    pub repo: String,
    /// The town's `Rig::repo_key`, which the host's must match.
    pub repo_key: String,
    pub base: String,
    /// The worker's agent CLI, or `None` for a worker that is a plain command.
    pub runtime: Option<String>,
    /// Whether the town's rig has a `verify` command. The host's rig then needs one too.
    pub verifies: bool,
}

/// A host's periodic report on itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HostHeartbeat {
    pub name: String,
    /// The host's version of `gt`.
    pub version: String,
    pub ephemeral: bool,
    /// Whether the host is shutting down, and takes no new jobs.
    pub draining: bool,
    /// The agent CLIs that are installed on the host.
    pub runtimes: Vec<String>,
    /// How many jobs the host runs at once.
    pub slots: usize,
    pub free_slots: usize,
    pub free_memory_bytes: u64,
    pub free_disk_bytes: u64,
    /// The rigs whose jobs the host would take now.
    pub takes: BTreeSet<String>,
    /// The town's other rigs, each with the reason why the host would not take its jobs.
    pub declines: BTreeMap<String, String>,
    pub jobs: Vec<RunningJob>,
}

/// One job in a host's heartbeat.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RunningJob {
    /// The worker's address, `RIG/N`.
    pub address: String,
    pub fence: u64,
    /// The attempt's stage or its agent's state, for display.
    pub state: String,
}

/// A message from a host to the town. It waits in a stream while the town is down.
#[derive(Serialize, Deserialize)]
pub struct HostMessage {
    pub host_id: String,
    /// The host's name.
    pub host: String,
    pub item: MessageContent,
}

/// The content of a `HostMessage`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MessageContent {
    /// The result of an attempt.
    Report(AttemptReport),
    /// An alert that was raised on the host. `id` is its id in the host's database.
    Alert { id: i64, severity: String, title: String, reason: String, related: Option<String> },
    /// The end of an alert that was sent earlier.
    AlertOver { id: i64 },
    /// Mail for the overseer.
    Mail { from: String, subject: String, body: String, priority: u8 },
}

pub fn encode(message: &impl Serialize) -> anyhow::Result<Vec<u8>> {
    Ok(serde_json::to_vec(message)?)
}

/// Decodes a message. One that cannot be read is logged as `what` and skipped, so that it stops nothing else.
pub fn decode<T: DeserializeOwned>(what: &str, payload: &[u8]) -> Option<T> {
    let log_error = |error: &serde_json::Error| {
        tracing::warn!(
            "{what} from NATS cannot be read: {}",
            crate::text::one_line(&crate::text::shorten(&error.to_string(), 200))
        );
    };
    serde_json::from_slice(payload).inspect_err(log_error).ok()
}
