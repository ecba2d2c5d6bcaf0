//! The messages that go over NATS, and the names of their subjects and streams.
//!
//! The town puts an *offer* of each step in a queue. A *ticket* identifies that offer. A host that takes the offer sends
//! a *claim*, and the town answers with a *grant*, which holds the task and a *fence*: a number that identifies this
//! attempt, and is higher for each later one. The town also publishes its *orders*, the settings that all hosts follow.
//!
//! Hosts and towns are upgraded at different times. A field may therefore be added, with a default, but never renamed
//! or removed.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::store::usage::ModelRequest;
use crate::town::config::fleet::{HOST_TIMEOUT, MAX_BUNDLE};
use crate::worker::model::attempt_report::AttemptReport;
use crate::worker::model::remote_step::StepTask;
use crate::worker::step::checks::WorkerChecks;

/// The version of the protocol. A town and a host work together only if theirs are the same. The first release names
/// none, which is read as 0: its hosts push unverified work to the remote, and do not compare their checks with the town's.
pub const PROTOCOL: u32 = 2;
/// A job's state in a heartbeat until its worktree exists. The town compares against this exact text.
pub const CHECKING_OUT: &str = "checking_out";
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

    /// Returns the name of the object store that holds the git bundles.
    pub fn bundle_bucket(&self) -> String {
        format!("gt-{}-bundles", self.0)
    }

    /// Returns the name of the stream behind that object store.
    pub fn bundle_stream(&self) -> String {
        format!("OBJ_{}", self.bundle_bucket())
    }

    /// Returns a subject of that stream. `kind` is `C` for the parts of an object, and `M` for its description.
    pub fn bundle_subject(&self, kind: &str, name: &str) -> String {
        format!("$O.{}.{kind}.{name}", self.bundle_bucket())
    }

    /// Returns the subject on which one host takes commands for its workers.
    pub fn host_subject(&self, host_id: &str) -> String {
        self.subject(&format!("hosts.{host_id}"))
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
    #[serde(default)]
    pub protocol: u32,
    /// The host's generation, as in its heartbeat.
    #[serde(default)]
    pub generation: String,
    /// Whether the host has finished its last job of this rig, which shows that it works.
    #[serde(default)]
    pub is_proven: bool,
}

/// The town's answer to a `Claim`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClaimAnswer {
    /// The job now belongs to the host. `fence` identifies this attempt at it.
    Granted { fence: u64, task: Box<StepTask> },
    /// The job cannot be granted yet: the town is paused, or has not given up on the host that holds the job.
    Later,
    /// This host has failed the job before, so it is for another.
    ForAnotherHost,
    /// The offer is no longer valid.
    Withdrawn,
}

/// The settings and state that the town publishes for all its hosts.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct TownOrders {
    /// The town's identity, which keeps a second town from using the same fleet.
    pub town: String,
    #[serde(default)]
    pub protocol: u32,
    #[serde(default)]
    pub terms: AttemptTerms,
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
    /// The workers that a budget stops, by address, each with the reason.
    #[serde(default)]
    pub over_budget: BTreeMap<String, String>,
}

/// The town's settings that apply to each attempt.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct AttemptTerms {
    /// How long the town waits for a silent host.
    pub host_timeout: Duration,
    /// The size in bytes of the largest bundle.
    pub max_bundle: u64,
}

impl Default for AttemptTerms {
    fn default() -> AttemptTerms {
        AttemptTerms { host_timeout: HOST_TIMEOUT, max_bundle: MAX_BUNDLE }
    }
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
    pub agent_cli: Option<String>,
    /// The town's checks, which the host's must equal.
    #[serde(default)]
    pub checks: WorkerChecks,
    /// The CLI that a host of the first release compares with its own. It is set to `UPGRADE_NOTICE`.
    pub runtime: Option<String>,
    /// Whether the rig has a `verify` command. A host of the first release cannot read the orders without this.
    pub verifies: bool,
}

/// The text with which a host of the first release declines every job, as "the jobs need" it.
pub const UPGRADE_NOTICE: &str = "a newer gt on this host";

/// Says why a host and a town with these protocols cannot work together, or returns `None` if they can.
pub fn protocol_mismatch(hosts: u32, towns: u32) -> Option<&'static str> {
    match hosts.cmp(&towns) {
        Ordering::Less => Some("it runs an older gt than its town; upgrade gt on the host"),
        Ordering::Greater => Some("it runs a newer gt than its town; upgrade gt in the town"),
        Ordering::Equal => None,
    }
}

/// A host's periodic report on itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct HostHeartbeat {
    pub name: String,
    /// The host's version of `gt`.
    pub version: String,
    pub protocol: u32,
    /// A random name that changes whenever somebody may have mended the host: when it starts, when its config is edited,
    /// and when a trial passes after one that failed.
    pub generation: String,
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

impl HostHeartbeat {
    /// Makes this heartbeat say that the host takes no job, for this reason.
    pub fn decline_everything(&mut self, why: &str) {
        let rigs =
            std::mem::take(&mut self.takes).into_iter().chain(std::mem::take(&mut self.declines).into_keys());
        self.declines = rigs.map(|rig| (rig, why.into())).collect();
    }
}

/// One job in a host's heartbeat.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RunningJob {
    /// The worker's address, `RIG/N`.
    pub address: String,
    pub fence: u64,
    /// The attempt's stage or its agent's state, for display.
    pub state: String,
    /// What the job is waiting for.
    pub wait: Option<String>,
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
    /// The agent's finished work, which the host goes on to verify.
    Checkpoint(AttemptReport),
    /// An alert that was raised on the host. `id` is its id in the host's database.
    Alert { id: i64, severity: String, title: String, reason: String, related: Option<String> },
    /// The end of an alert that was sent earlier.
    AlertOver { id: i64 },
    /// Mail for the overseer.
    Mail { from: String, subject: String, body: String, priority: u8 },
    /// Requests that the host's workers have made to models.
    Usage(Vec<ModelRequest>),
}

impl MessageContent {
    pub fn report_mut(&mut self) -> Option<&mut AttemptReport> {
        match self {
            MessageContent::Report(report) | MessageContent::Checkpoint(report) => Some(report),
            MessageContent::Alert { .. }
            | MessageContent::AlertOver { .. }
            | MessageContent::Mail { .. }
            | MessageContent::Usage(_) => None,
        }
    }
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
