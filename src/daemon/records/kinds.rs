//! Every kind of document that the store holds. The store itself sees only their JSON.

use crate::store::Document;
use crate::{agent, boot, deacon, fleet, github, mail, notify, rig, worker};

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
    kind::<agent::model::assignment::Assignment>(),
    kind::<agent::model::assignment::News>(),
    kind::<agent::model::conversation::Conversation>(),
    kind::<agent::lifecycle::deaths::Deaths>(),
    kind::<agent::delivery::queue::Announced>(),
    kind::<agent::delivery::queue::OldestNudge>(),
    kind::<agent::delivery::typing::Underway>(),
    kind::<agent::model::activity::Activity>(),
    kind::<agent::observe::adopted::Adoption>(),
    kind::<agent::lifecycle::leftovers::Spared>(),
    kind::<agent::model::record::Record>(),
    kind::<agent::observe::usage::Gauge>(),
    kind::<agent::lifecycle::stagger::LastTurn>(),
    kind::<agent::observe::timeline::Present>(),
    kind::<agent::rules::watch::Watch>(),
    kind::<agent::watch::gather::Meters>(),
    kind::<boot::advice::LastAsked>(),
    kind::<boot::observe::Memory>(),
    kind::<deacon::age::BeatClock>(),
    kind::<deacon::attention::Attention>(),
    kind::<deacon::digest::Digest>(),
    kind::<deacon::rig_threads::Round>(),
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
    kind::<rig::intake::Intake>(),
    kind::<worker::model::remote_step::Errand>(),
    kind::<worker::model::remote_step::Task>(),
    kind::<fleet::host::attempt::Stint>(),
    kind::<worker::model::work::Work>(),
];

pub fn named(name: &str) -> Option<&'static Kind> {
    KINDS.iter().find(|kind| kind.name == name)
}
