//! Looking at agents: one tmux listing, however many there are.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashSet};

use anyhow::Result;

use super::address::{self, BOOT, DEACON};
use super::conversation::Conversation;
use super::definition::Definition;
use super::examine::Lookups;
use super::plan::{self, Presence, Situation, Step};
use super::record::{Phase, Record, Run};
pub use super::sighting::Sighting;
use crate::context::Context;
use crate::host::tmux::{Listing, Pane, TmuxError};
use crate::host::{Mode, clock};
use crate::town::pause::Scope;

/// One look at the town. tmux is asked at most once, and only if a living agent is in it.
pub struct Look<'a> {
    pub(super) context: &'a Context,
    listing: OnceCell<Result<Listing, TmuxError>>,
    town_paused: bool,
    pub(super) lookups: Lookups,
}

impl<'a> Look<'a> {
    pub fn new(context: &'a Context) -> Look<'a> {
        Look {
            context,
            listing: OnceCell::new(),
            town_paused: context.town.is_paused(Scope::Town),
            lookups: Lookups::default(),
        }
    }

    /// For a look that must not wait: the pane of a living agent counts as unknown.
    pub fn without_tmux(self) -> Look<'a> {
        Look { listing: OnceCell::from(Err(TmuxError::Failed("was not asked".into()))), ..self }
    }

    /// The Deacon, every configured agent, and any that the config has dropped but the store has not.
    pub fn everyone(&self) -> Result<Vec<Sighting>> {
        // Records before panes: a run that is recorded already has its pane.
        let store = &self.context.store;
        let mut records: BTreeMap<String, Record> = store.all()?;
        let mut addresses = address::supervised(self.context)?;
        let known: HashSet<String> = addresses.iter().cloned().chain([BOOT.into()]).collect();
        addresses.extend(store.keys::<Record>()?.into_iter().filter(|address| !known.contains(address)));
        let sight = |address: &String| {
            let record = records.remove(address).map_or_else(|| store.get_or_default(address), Ok);
            record.and_then(|record| self.sight(address, record)).or_else(|error| {
                let definition = Definition::find(&self.context.town, &self.context.config, address);
                Ok(Sighting::unreadable(address, definition, &error.downcast()?))
            })
        };
        addresses.iter().map(sight).collect()
    }

    pub fn at(&self, address: &str) -> Result<Sighting> {
        self.sight(address, self.context.store.get_or_default(address)?)
    }

    pub fn pane(&self, run: &Run) -> Result<Option<&Pane>, &TmuxError> {
        let listing = self.listing.get_or_init(|| self.context.town.tmux().list());
        Ok(listing.as_ref()?.pane_of(&run.seat))
    }

    /// What went wrong when tmux was asked, if it was.
    pub fn tmux_fault(&self) -> Option<&TmuxError> {
        self.listing.get()?.as_ref().err()
    }

    fn sight(&self, address: &str, record: Record) -> Result<Sighting> {
        let configured = Definition::current(self.context, address)?;
        let has_run = !matches!(record.phase, Phase::New);
        let is_edited =
            has_run && configured.as_ref().is_some_and(|it| it.fingerprint() != record.launched_as);
        let launched_as = record.run().filter(|_| is_edited).and_then(|run| run.launched_as.as_ref());
        let is_moved =
            launched_as.zip(configured.as_ref()).is_some_and(|(then, now)| then.is_left_behind_by(now));
        let definition = configured.map(|definition| definition.for_run_in(&record));
        if definition.as_ref().is_some_and(|definition| definition.cli.is_some()) {
            // Its run could be neither ended nor started without this.
            self.context.store.get::<Conversation>(address)?;
        }
        let presence = record.run().map_or(Presence::Gone, |run| self.presence(run));
        let paused = self.town_paused || (address == DEACON && self.context.town.is_paused(Scope::Deacon));
        let is_adopted = definition.as_ref().is_some_and(|definition| definition.adopted().is_some());
        let situation = Situation {
            record: &record,
            presence: &presence,
            // A run from before it was adopted is wound up like a removed agent's.
            restart: definition.as_ref().filter(|_| !is_adopted).map(|definition| definition.restart),
            definition_changed: record.ending().is_some() && is_edited,
            paused,
            uptime_is_health: address != DEACON,
            is_worker: address::as_worker(address).is_some(),
            recovery: self.context.config.settings.recovery,
        };
        let step = match record.phase {
            Phase::New if is_adopted => Step::Nothing,
            _ => plan::next_step(&situation, &self.context.config.settings.restart, clock::now()),
        };
        let awaits_daemon = matches!(record.phase, Phase::New) && self.context.town.daemon_runs();
        Ok(Sighting {
            address: address.into(),
            definition,
            record,
            presence,
            paused,
            step,
            awaits_daemon,
            is_edited,
            is_moved,
            is_unreadable: false,
            closer: None,
            watch: None,
        })
    }

    fn presence(&self, run: &Run) -> Presence {
        if !is_alive(self.context, run) {
            return Presence::Gone;
        }
        if run.seat.mode == Mode::Degraded || self.context.mode() == Mode::Degraded {
            return Presence::Alive;
        }
        match self.pane(run) {
            Ok(Some(_)) => Presence::Alive,
            Ok(None) if run.seat.process.is_gone() => Presence::Gone,
            Ok(None) if self.is_another_servers(run) => {
                Presence::Unknown("its tmux server has lost its socket".into())
            }
            Ok(None) => Presence::WithoutSession,
            Err(fault) => Presence::Unknown(fault.to_string()),
        }
    }

    /// A pane missing from the listing proves nothing if its own server was not the one asked.
    fn is_another_servers(&self, run: &Run) -> bool {
        let Some(server) = run.seat.parent.filter(|server| !server.is_gone()) else { return false };
        let listed = self.listing.get().and_then(|listing| listing.as_ref().ok()?.0.first());
        listed.map_or_else(
            || self.context.town.tmux().server() != Some(server),
            |pane| pane.server_pid != server.pid,
        )
    }
}

/// A run recorded by another town, whose database was copied here, is not ours to see.
pub fn is_alive(context: &Context, run: &Run) -> bool {
    run.id.is_of(&context.town) && !run.seat.process.is_gone()
}
