//! The list of every kind of document that the store holds. The store itself sees only their JSON.

use crate::store::Document;
use crate::{agent, boot, deacon, fleet, github, mail, notify, refinery, rig, usage, witness, worker};

/// One kind of document, and how to decode it.
pub struct DocumentKind {
    /// The document's `Document::KIND`.
    pub name: &'static str,
    /// Whether `gt` can build such a document again, so that an unreadable one may be dropped.
    pub is_rebuilt: bool,
    /// Checks that a stored document can be decoded.
    pub decode: fn(&str) -> serde_json::Result<()>,
    /// Decodes a stored document, and returns what this `gt` would store for it.
    #[cfg(test)]
    pub reencode: fn(&str) -> serde_json::Result<serde_json::Value>,
}

const fn kind<T: Document>() -> DocumentKind {
    DocumentKind {
        name: T::KIND,
        is_rebuilt: T::IS_REBUILT,
        decode: |json| serde_json::from_str::<T>(json).map(drop),
        #[cfg(test)]
        reencode: |json| serde_json::to_value(serde_json::from_str::<T>(json)?),
    }
}

/// Every kind of document. A test checks that none is missing.
pub const KINDS: &[DocumentKind] = &[
    kind::<agent::model::asks::Asks>(),
    kind::<agent::model::assignment::Assignment>(),
    kind::<agent::model::assignment::WorkerNews>(),
    kind::<agent::model::conversation::Conversation>(),
    kind::<agent::lifecycle::deaths::RecentDeaths>(),
    kind::<agent::delivery::mailing::brake::Brake>(),
    kind::<agent::delivery::queue::Announced>(),
    kind::<agent::delivery::queue::OldestNudge>(),
    kind::<agent::delivery::typing::PendingPaste>(),
    kind::<agent::delivery::typing::FailedSubmit>(),
    kind::<agent::delivery::typing::LastMessage>(),
    kind::<agent::model::activity::Activity>(),
    kind::<agent::observe::adopted::Adoption>(),
    kind::<agent::lifecycle::leftovers::SparedProcesses>(),
    kind::<agent::model::record::Record>(),
    kind::<agent::observe::resources::ResourceUsage>(),
    kind::<agent::lifecycle::stagger::LastRelease>(),
    kind::<agent::observe::timeline::CurrentStates>(),
    kind::<agent::rules::stops::StopRecord>(),
    kind::<agent::rules::watch::WatchState>(),
    kind::<agent::watch::progress::ProgressCounters>(),
    kind::<boot::advice::LastAsked>(),
    kind::<boot::observe::BootMemory>(),
    kind::<deacon::age::HeartbeatClock>(),
    kind::<deacon::attention::Attention>(),
    kind::<deacon::digest::Digest>(),
    kind::<deacon::rig_threads::Round>(),
    kind::<deacon::patrol::KnownFailures>(),
    kind::<fleet::host::forwarding::Forwarded>(),
    kind::<fleet::host::status::HostStatus>(),
    kind::<fleet::link::TownIdentity>(),
    kind::<fleet::roster::Roster>(),
    kind::<github::rate_limit::RateLimitWait>(),
    kind::<mail::loops::Correspondent>(),
    kind::<mail::reminders::Reminder>(),
    kind::<notify::health::LastFailure>(),
    kind::<notify::topic::AlertTopic>(),
    kind::<refinery::state::RefineryState>(),
    kind::<rig::health::CiHealth>(),
    kind::<rig::gate::SentMerge>(),
    kind::<rig::guard::Guard>(),
    kind::<rig::rename::Rename>(),
    kind::<rig::reports::UnfiledReport>(),
    kind::<rig::intake::Intake>(),
    kind::<usage::allowance::Allowances>(),
    kind::<usage::budget::StoppedByTown>(),
    kind::<usage::budget::standing::LastStage>(),
    kind::<witness::Reported>(),
    kind::<worker::model::handover::Handovers>(),
    kind::<worker::model::remote_step::RecalledAttempt>(),
    kind::<worker::model::remote_step::RemoteStep>(),
    kind::<worker::model::remote_step::StepTask>(),
    kind::<fleet::host::attempt::HostAttempt>(),
    kind::<worker::model::trial::BaseTrial>(),
    kind::<worker::model::work::Work>(),
];

pub fn named(name: &str) -> Option<&'static DocumentKind> {
    KINDS.iter().find(|kind| kind.name == name)
}
