//! Looking at agents: one tmux listing, however many there are.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use anyhow::Result;
use serde::Serialize;

use super::address::{self, BOOT, DEACON};
use super::definition::{Definition, Kind};
use super::plan::{self, Presence, Situation, Step};
use super::record::{Intent, Phase, Record, Run};
use crate::context::Context;
use crate::host::tmux::{Listing, Pane, TmuxError};
use crate::host::{Mode, clock};
use crate::text;
use crate::town::pause::Scope;

/// One look at the town. tmux is asked at most once, and only if a living agent is in it.
pub struct Look<'a> {
    context: &'a Context,
    listing: OnceCell<Result<Listing, TmuxError>>,
    town_paused: bool,
}

/// One agent as a look found it.
pub struct Sighting {
    pub address: String,
    pub definition: Option<Definition>,
    pub record: Record,
    pub presence: Presence,
    pub paused: bool,
    pub step: Step,
    /// It has never run, and a daemon is there to start it.
    awaits_daemon: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Running,
    Starting,
    Exited,
    Held,
    Stopped,
    Unknown,
}

impl<'a> Look<'a> {
    pub fn new(context: &'a Context) -> Look<'a> {
        Look { context, listing: OnceCell::new(), town_paused: context.town.is_paused(Scope::Town) }
    }

    /// For a look that must not wait: the pane of a living agent counts as unknown.
    pub fn without_tmux(self) -> Look<'a> {
        Look { listing: OnceCell::from(Err(TmuxError::Failed("was not asked".into()))), ..self }
    }

    /// The Deacon, every configured agent, and any that the config has dropped but the store has not.
    pub fn everyone(&self) -> Result<Vec<Sighting>> {
        // Records before panes: a run that is recorded already has its pane.
        let mut records: BTreeMap<String, Record> = self.context.store.all()?;
        records.remove(BOOT);
        let mut sightings: Vec<Sighting> = address::supervised(&self.context.config)
            .map(|address| self.sight(address, records.remove(address).unwrap_or_default()))
            .collect();
        sightings.extend(records.into_iter().map(|(address, record)| self.sight(&address, record)));
        Ok(sightings)
    }

    pub fn at(&self, address: &str) -> Result<Sighting> {
        Ok(self.sight(address, self.context.store.get_or_default(address)?))
    }

    pub fn pane(&self, run: &Run) -> Result<Option<&Pane>, &TmuxError> {
        let listing = self.listing.get_or_init(|| self.context.town.tmux().list());
        Ok(listing.as_ref()?.pane_of(&run.seat))
    }

    /// What went wrong when tmux was asked, if it was.
    pub fn tmux_fault(&self) -> Option<&TmuxError> {
        self.listing.get()?.as_ref().err()
    }

    fn sight(&self, address: &str, record: Record) -> Sighting {
        let definition = Definition::find(&self.context.town, &self.context.config, address);
        let presence = record.run().map_or(Presence::Gone, |run| self.presence(run));
        let paused = self.town_paused || (address == DEACON && self.context.town.is_paused(Scope::Deacon));
        let situation = Situation {
            record: &record,
            presence: &presence,
            restart: definition.as_ref().map(|definition| definition.restart),
            definition_changed: record.ending().is_some() && has_changed(definition.as_ref(), &record),
            paused,
            uptime_is_health: address != DEACON,
        };
        let step = plan::next_step(&situation, &self.context.config.settings.restart, clock::now());
        let awaits_daemon = matches!(record.phase, Phase::New) && self.context.town.daemon_runs();
        Sighting { address: address.into(), definition, record, presence, paused, step, awaits_daemon }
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

fn has_changed(definition: Option<&Definition>, record: &Record) -> bool {
    definition.is_some_and(|definition| definition.fingerprint() != record.launched_as)
}

impl Sighting {
    /// The run, if its process lives.
    pub fn living_run(&self) -> Option<&Run> {
        self.record.run().filter(|_| self.presence != Presence::Gone)
    }

    /// `None` once it has been taken out of the config.
    pub fn kind(&self) -> Option<Kind> {
        self.definition.as_ref().map(|definition| definition.kind)
    }

    pub fn state(&self) -> State {
        match (&self.presence, &self.record.phase) {
            (Presence::Alive, _) => State::Running,
            (Presence::Unknown(_) | Presence::WithoutSession, _) => State::Unknown,
            (Presence::Gone, _) if self.record.intent != Intent::Run => State::Stopped,
            (Presence::Gone, _) if self.record.restarts.held_since.is_some() => State::Held,
            (Presence::Gone, Phase::Launching(_)) => State::Starting,
            (Presence::Gone, Phase::New) if self.awaits_daemon && !self.paused => State::Starting,
            (Presence::Gone, Phase::New) => State::Stopped,
            (Presence::Gone, Phase::Running(_) | Phase::Ended(_)) => State::Exited,
        }
    }

    /// Stopped on purpose, or finished and not due again.
    pub fn is_at_rest(&self) -> bool {
        let has_finished =
            self.record.ending().is_some_and(|ending| ending.cause == super::record::Cause::Finished);
        self.record.intent != Intent::Run || (has_finished && self.step == Step::Nothing && !self.paused)
    }

    /// What a person would ask next, on seeing the state.
    pub fn note(&self) -> Option<String> {
        let wait = if let Step::WaitFor(wait) = self.step { Some(text::span(wait)) } else { None };
        match (&self.presence, self.record.intent) {
            (Presence::Unknown(why), _) => Some(format!("its process lives, but {why}")),
            (Presence::WithoutSession, _) => Some("its process lives, but its session is gone".into()),
            (Presence::Alive, _) if self.definition.is_none() => Some("no longer in town.toml".into()),
            (Presence::Alive, _) if self.record.request.is_some() => {
                Some("waiting to be replaced or stopped".into())
            }
            (Presence::Alive, _) => has_changed(self.definition.as_ref(), &self.record)
                .then(|| format!("its settings changed; `gt session restart {}` applies them", self.address)),
            (Presence::Gone, Intent::Stopped) => {
                Some(format!("`gt session start {}` starts it", self.address))
            }
            (Presence::Gone, Intent::Down) => None,
            (Presence::Gone, Intent::Run) => self.record.ending().map(|ending| match wait {
                Some(wait) => format!("{}; next try in {wait}", ending.summary),
                None => ending.summary.clone(),
            }),
        }
    }
}

impl std::fmt::Display for State {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
