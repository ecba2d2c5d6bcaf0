//! Every kind of document that the store holds. The store itself sees only their JSON.

use crate::store::Document;
use crate::{agent, boot, deacon, fleet, github, mail, notify, rig};

/// One kind of document, and how to decode it.
pub struct Kind {
    pub name: &'static str,
    pub is_rebuilt: bool,
    pub decode: fn(&str) -> serde_json::Result<()>,
    /// Decodes a stored document, and returns what this `gt` would store for it.
    #[cfg(test)]
    pub reencode: fn(&str) -> serde_json::Result<serde_json::Value>,
}

const fn kind<T: Document>() -> Kind {
    Kind {
        name: T::KIND,
        is_rebuilt: T::IS_REBUILT,
        decode: |json| serde_json::from_str::<T>(json).map(drop),
        #[cfg(test)]
        reencode: |json| serde_json::to_value(serde_json::from_str::<T>(json)?),
    }
}

pub const KINDS: &[Kind] = &[
    kind::<agent::assignment::Assignment>(),
    kind::<agent::assignment::News>(),
    kind::<agent::conversation::Conversation>(),
    kind::<agent::deaths::Deaths>(),
    kind::<agent::delivery::queue::Announced>(),
    kind::<agent::delivery::queue::OldestNudge>(),
    kind::<agent::delivery::typing::Underway>(),
    kind::<agent::evidence::activity::Activity>(),
    kind::<agent::guest::Adoption>(),
    kind::<agent::leftovers::Spared>(),
    kind::<agent::record::Record>(),
    kind::<agent::resources::Gauge>(),
    kind::<agent::stagger::LastTurn>(),
    kind::<agent::timeline::Present>(),
    kind::<agent::watch::respond::Watch>(),
    kind::<agent::watch::snapshot::Meters>(),
    kind::<boot::advice::LastAsked>(),
    kind::<boot::observe::Memory>(),
    kind::<deacon::age::BeatClock>(),
    kind::<deacon::attention::Attention>(),
    kind::<deacon::digest::Digest>(),
    kind::<deacon::lanes::Round>(),
    kind::<deacon::patrol::KnownFailures>(),
    kind::<fleet::host::forwarding::Forwarded>(),
    kind::<fleet::link::Identity>(),
    kind::<fleet::roster::Roster>(),
    kind::<github::rate_limit::Silence>(),
    kind::<mail::reminders::Reminder>(),
    kind::<notify::courier::MissingNotifier>(),
    kind::<rig::ci::Health>(),
    kind::<rig::gate::SentMerge>(),
    kind::<rig::guard::Guard>(),
    kind::<rig::reports::Unfiled>(),
    kind::<rig::worker::Intake>(),
    kind::<rig::worker::errand::Errand>(),
    kind::<rig::worker::errand::Task>(),
    kind::<rig::worker::stint::Stint>(),
    kind::<rig::worker::work::Work>(),
];

pub fn named(name: &str) -> Option<&'static Kind> {
    KINDS.iter().find(|kind| kind.name == name)
}
