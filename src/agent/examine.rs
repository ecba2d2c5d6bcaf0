//! The close look: from where each agent CLI runs to a view of what it is doing.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use anyhow::{Result, anyhow};

use super::definition::Cli;
use super::evidence::{Subject, Terminal, View};
use super::guest::Adoption;
use super::observe::Look;
use super::plan::Presence;
use super::record::Run;
use super::runtime::Runtime;
use super::sighting::{Sighting, Unseen};
use super::state::State;
use crate::host::Mode;
use crate::host::census::Census;
use crate::host::tmux::{Listing, Tmux, TmuxError};
use crate::town::config::AdoptedPane;

/// What one look reads once, however many agents need it.
#[derive(Default)]
pub struct Lookups {
    census: OnceCell<Result<Census>>,
    runtimes: RefCell<BTreeMap<String, Rc<Runtime>>>,
    users_listings: RefCell<BTreeMap<String, Result<Listing, TmuxError>>>,
}

impl Look<'_> {
    /// As `everyone`, and with what each agent CLI is doing, which costs a capture of its screen.
    pub fn closely(&self) -> Result<Vec<Sighting>> {
        self.everyone()?.into_iter().map(|agent| self.examine(agent)).collect()
    }

    pub fn closely_at(&self, address: &str) -> Result<Sighting> {
        self.examine(self.at(address)?)
    }

    pub fn census(&self) -> Result<&Census> {
        self.lookups.census.get_or_init(Census::take).as_ref().map_err(|error| anyhow!("{error:#}"))
    }

    fn examine(&self, mut agent: Sighting) -> Result<Sighting> {
        let Some(definition) = agent.definition.as_ref().filter(|_| !agent.is_unreadable) else {
            return Ok(agent);
        };
        agent.watch = self.context.store.get(&agent.address)?;
        agent.closer = match (&definition.cli, definition.adopted(), agent.record.run()) {
            (Some(cli), Some(pane), _) => Some(self.view_adopted(&agent.address, cli, pane)),
            // Nothing can be seen of a CLI that has neither a terminal nor our hooks.
            (Some(_), None, Some(run)) if run.seat.mode == Mode::Degraded && !run.is_headless => None,
            (Some(cli), None, Some(run)) if agent.presence == Presence::Alive => {
                Some(self.view_own(&agent.address, cli, run).map_err(Unseen::from))
            }
            _ => None,
        };
        Ok(agent)
    }

    fn view_own(&self, address: &str, cli: &Cli, run: &Run) -> Result<View> {
        let terminal = match run.seat.mode {
            Mode::Degraded => None,
            Mode::Normal => {
                let pane =
                    self.pane(run).map_err(TmuxError::clone)?.ok_or_else(|| anyhow!("its pane is gone"))?;
                Some(Terminal { tmux: self.context.town.tmux(), pane: pane.clone() })
            }
        };
        self.view(Subject::new(address, self.runtime(&cli.runtime)?, run.seat.process, Some(run), terminal))
    }

    fn view_adopted(&self, address: &str, cli: &Cli, wanted: &AdoptedPane) -> Result<View, Unseen> {
        let gone = |why: &str| Unseen {
            state: State::Exited,
            why: format!("{why}, and an adopted agent is never restarted"),
        };
        let adoption = Adoption::of(self.context, address, wanted)?;
        let tmux = Tmux::of_user(wanted.socket.clone().into());
        // An edit of town.toml does not change what the adopted process is.
        let adopted_as = adoption.runtime.as_ref().filter(|_| !adoption.process.is_gone());
        let runtime = self.runtime(adopted_as.unwrap_or(&cli.runtime))?;
        let listing = self
            .lookups
            .users_listings
            .borrow_mut()
            .entry(wanted.socket.clone())
            .or_insert_with(|| tmux.list())
            .clone();
        let listing = listing.map_err(anyhow::Error::from)?;
        let pane = adoption.pane_in(&listing, wanted).map_err(gone)?.clone();
        let process = adoption.process_in(&pane, &runtime.program, self.census()?);
        let process =
            process.ok_or_else(|| gone(&format!("{} no longer runs in its pane", runtime.program)))?;
        Ok(self.view(Subject::new(address, runtime, process, None, Some(Terminal { tmux, pane })))?)
    }

    fn view(&self, mut subject: Subject) -> Result<View> {
        if subject.runtime.status.is_some() && subject.status_file.is_none() {
            subject.find_status_file(self.census()?);
        }
        Rc::new(subject).view(self.context)
    }

    fn runtime(&self, name: &str) -> Result<Rc<Runtime>> {
        if let Some(runtime) = self.lookups.runtimes.borrow().get(name) {
            return Ok(runtime.clone());
        }
        let runtime = Rc::new(Runtime::load_or_embedded(&self.context.town, name)?);
        self.lookups.runtimes.borrow_mut().insert(name.into(), runtime.clone());
        Ok(runtime)
    }
}
