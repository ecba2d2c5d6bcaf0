//! Observing agents. One pass lists the town's tmux panes only once, however many agents there are.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;

use anyhow::{Result, anyhow};

use super::adopted::Adoption;
use super::cli::{ObservedCli, Terminal};
use super::snapshot::{AgentSnapshot, ObservationFailure};
use crate::address::{self, BOOT, DEACON};
use crate::agent::model::activity::Activity;
use crate::agent::model::conversation::{Conversation, ConversationPlace};
use crate::agent::model::definition::{CliDefinition, Definition};
use crate::agent::model::record::{self, EndCause, Phase, Record, Run, RunId};
use crate::agent::model::{lookup, pane_claim};
use crate::agent::rules::plan::{self, LifecycleStep, PlanInput, Presence};
use crate::context::Context;
use crate::os::moment::Moment;
use crate::os::process_tree::ProcessTree;
use crate::os::tmux::{Capture, Pane, PaneListing, Tmux, TmuxError};
use crate::os::{Mode, clock};
use crate::runtime::Runtime;
use crate::runtime::role::Role;
use crate::runtime::state::State;
use crate::town::config::{AdoptedPane, RestartWhen};
use crate::town::pause::PauseScope;
use crate::usage::budget::BudgetCheck;

/// How many agents' screens one tmux call captures. More would lengthen the time between an agent's reports and its screen.
const SCREENS_AT_ONCE: usize = 40;

/// One pass of observation over the town's agents. It lists the town's tmux panes at most once, and only if a running
/// agent is in tmux.
pub struct Observer<'a> {
    pub context: &'a Context,
    listing: OnceCell<Result<PaneListing, TmuxError>>,
    /// A shorter listing, which serves only this run. A pass over one agent needs no other.
    nearby: OnceCell<(RunId, Result<PaneListing, TmuxError>)>,
    town_paused: bool,
    pub cache: ObserverCache,
}

impl<'a> Observer<'a> {
    pub fn new(context: &'a Context) -> Observer<'a> {
        Observer {
            context,
            listing: OnceCell::new(),
            nearby: OnceCell::new(),
            town_paused: context.town.is_paused(PauseScope::Town),
            cache: ObserverCache::default(),
        }
    }

    /// Returns an observer that never asks tmux, for callers that must not wait. A running agent's pane then counts as
    /// unknown.
    pub fn without_tmux(self) -> Observer<'a> {
        Observer { listing: OnceCell::from(Err(TmuxError::Failed("was not asked".into()))), ..self }
    }

    /// Observes every supervised agent, and any agent that has left the config but still has a record. It reads no
    /// screens.
    pub fn everyone(&self) -> Result<Vec<AgentSnapshot>> {
        // The records are read before the panes are listed, because a run that is recorded already has its pane.
        let store = &self.context.store;
        let mut records: BTreeMap<String, Record> = store.all()?;
        let mut addresses = lookup::supervised(self.context)?;
        let known: HashSet<String> = addresses.iter().cloned().chain([BOOT.into()]).collect();
        addresses.extend(store.keys::<Record>()?.into_iter().filter(|address| !known.contains(address)));
        let observe = |address: &String| {
            let record = records.remove(address).map_or_else(|| store.get_or_default(address), Ok);
            record.and_then(|record| self.snapshot_of(address, record)).or_else(|error| {
                let definition = Definition::find(&self.context.town, &self.context.config, address);
                Ok(AgentSnapshot::unreadable(address, definition, &error.downcast()?))
            })
        };
        addresses.iter().map(observe).collect()
    }

    /// Observes one agent, without reading its screen.
    pub fn at(&self, address: &str) -> Result<AgentSnapshot> {
        self.snapshot_of(address, self.context.store.get_or_default(address)?)
    }

    /// Returns the run's pane, or `None` if tmux does not list it.
    pub fn pane(&self, run: &Run) -> Result<Option<&Pane>, &TmuxError> {
        Ok(self.listing_for(run).as_ref()?.pane_of(&run.location))
    }

    fn listing_for(&self, run: &Run) -> &Result<PaneListing, TmuxError> {
        match self.nearby.get() {
            Some((id, listing)) if *id == run.id => listing,
            _ => self.listing.get_or_init(|| self.context.town.tmux().list()),
        }
    }

    /// Returns the error from listing the panes, if that was tried and failed.
    pub fn tmux_fault(&self) -> Option<&TmuxError> {
        self.listing.get()?.as_ref().err()
    }

    fn snapshot_of(&self, address: &str, record: Record) -> Result<AgentSnapshot> {
        let configured = Definition::current(self.context, address)?;
        let has_run = !matches!(record.phase, Phase::New);
        let is_edited =
            has_run && configured.as_ref().is_some_and(|it| it.fingerprint() != record.launched_as);
        let launched_as = record.run().filter(|_| is_edited).and_then(|run| run.launched_as.as_ref());
        let is_moved = launched_as
            .and_then(|launched_as| ConversationPlace::of_run(launched_as))
            .zip(configured.as_ref())
            .is_some_and(|(place, configured)| place.change_in(configured).is_some());
        let definition = configured.map(|definition| definition.for_run_in(&record));
        let mut awaits_mail = false;
        let mut over_budget = None;
        if let Some(definition) = definition.as_ref().filter(|definition| definition.cli.is_some()) {
            // An unreadable conversation must fail here, because without it a run can be neither ended nor started.
            let conversation = self.context.store.get_or_default::<Conversation>(address)?;
            over_budget = self.cache.budgets.why_stopped(self.context, address)?;
            awaits_mail = Role::of(address).waits_for_mail()
                && self.context.mode() == Mode::Degraded
                && has_nothing_to_go_on_with(definition, &record, &conversation);
        }
        let presence = record.run().map_or(Presence::Gone, |run| self.presence(run));
        let paused =
            self.town_paused || (address == DEACON && self.context.town.is_paused(PauseScope::Deacon));
        let is_adopted = definition.as_ref().is_some_and(|definition| definition.adopted().is_some());
        let input = PlanInput {
            record: &record,
            presence: &presence,
            // A run from before the adoption is ended in the same way as a removed agent's.
            restart: definition.as_ref().filter(|_| !is_adopted).map(|definition| definition.restart),
            definition_changed: record.ending().is_some() && is_edited,
            paused,
            uptime_is_health: address != DEACON,
            runs_steps: address::runs_steps(address),
            is_over_budget: over_budget.is_some() && self.context.mode() == Mode::Degraded,
            awaits_mail,
            recovery: self.context.config.settings.recovery,
        };
        let step = match record.phase {
            Phase::New if is_adopted => LifecycleStep::Nothing,
            _ => plan::next_step(&input, &self.context.config.settings.restart, clock::now()),
        };
        let awaits_daemon = matches!(record.phase, Phase::New) && self.context.town.daemon_runs();
        Ok(AgentSnapshot {
            address: address.into(),
            definition,
            record,
            presence,
            paused,
            over_budget,
            step,
            awaits_daemon,
            awaits_mail,
            is_edited,
            is_moved,
            is_unreadable: false,
            cli_snapshot: None,
            watch: None,
            last_turn: None,
        })
    }

    fn presence(&self, run: &Run) -> Presence {
        if !record::is_alive(self.context, run) {
            return Presence::Gone;
        }
        if run.location.mode == Mode::Degraded || self.context.mode() == Mode::Degraded {
            return Presence::Alive;
        }
        match self.pane(run) {
            Ok(Some(_)) => Presence::Alive,
            Ok(None) if run.location.process.is_gone() => Presence::Gone,
            Ok(None) if self.is_on_another_server(run) => {
                Presence::Unknown("its tmux server has lost its socket".into())
            }
            Ok(None) => Presence::WithoutSession,
            Err(error) => Presence::Unknown(error.to_string()),
        }
    }

    /// Returns true if the run's tmux server is alive, but is not the server that was asked. In that case, a pane that
    /// is missing from the listing proves nothing.
    fn is_on_another_server(&self, run: &Run) -> bool {
        let Some(server) = run.location.parent.filter(|server| !server.is_gone()) else { return false };
        let listed = self.listing_for(run).as_ref().ok().and_then(|listing| listing.0.first());
        listed.map_or_else(
            || self.context.town.tmux().server() != Some(server),
            |pane| pane.server_pid != server.pid,
        )
    }
}

/// Whether a new run of a driven CLI would have no prompt to begin with, and no turn to continue.
fn has_nothing_to_go_on_with(definition: &Definition, record: &Record, conversation: &Conversation) -> bool {
    let is_always_wanted = definition.restart == RestartWhen::Always && definition.adopted().is_none();
    is_always_wanted
        && definition.driven().is_some_and(|cli| cli.prompt.is_none())
        && match &record.phase {
            Phase::New => conversation.task.is_empty(),
            Phase::Ended(ending) => match ending.cause {
                EndCause::Finished => true,
                EndCause::Asked | EndCause::Rebooted => conversation.is_at_rest,
                EndCause::Failed | EndCause::HandedOff => false,
            },
            Phase::Launching(_) | Phase::Running(_) => false,
        }
}

/// The data that one pass reads only once, however many agents need it.
#[derive(Default)]
pub struct ObserverCache {
    process_tree: OnceCell<Result<ProcessTree>>,
    budgets: BudgetCheck,
    runtimes: RefCell<BTreeMap<String, Rc<Runtime>>>,
    /// The panes of the user's own tmux servers, by socket.
    users_listings: RefCell<BTreeMap<String, Result<PaneListing, TmuxError>>>,
}

impl Observer<'_> {
    /// Observes the same agents as `everyone`, and also what each agent CLI is doing. That costs a capture of each
    /// CLI's screen.
    pub fn all_with_screens(&self) -> Result<Vec<AgentSnapshot>> {
        let mut agents = self.everyone()?;
        agents.chunks_mut(SCREENS_AT_ONCE).try_for_each(|batch| self.add_screens(batch))?;
        Ok(agents)
    }

    /// Observes one agent and, if it is an agent CLI, what it is doing.
    pub fn one_with_screen(&self, address: &str) -> Result<AgentSnapshot> {
        let record: Record = self.context.store.get_or_default(address)?;
        let is_in_tmux =
            |run: &&Run| run.location.mode == Mode::Normal && self.context.mode() == Mode::Normal;
        if let Some(run) = record.run().filter(is_in_tmux).filter(|_| self.listing.get().is_none()) {
            self.nearby.get_or_init(|| (run.id.clone(), self.context.town.tmux().list_around(&run.location)));
        }
        let mut agent = self.snapshot_of(address, record)?;
        self.add_screens(std::slice::from_mut(&mut agent))?;
        Ok(agent)
    }

    /// Observes the agent CLIs among `agents` again, with their screens.
    pub fn renew(&self, agents: &mut [AgentSnapshot]) -> Result<()> {
        for agent in agents.iter_mut().filter(|agent| agent.cli_snapshot.is_some()) {
            *agent = self.at(&agent.address)?;
        }
        agents.chunks_mut(SCREENS_AT_ONCE).try_for_each(|batch| self.add_screens(batch))
    }

    pub fn process_tree(&self) -> Result<&ProcessTree> {
        self.cache.process_tree.get_or_init(ProcessTree::read).as_ref().map_err(|error| anyhow!("{error:#}"))
    }

    /// Adds what each agent CLI is doing. It reads all their reports first, and then their screens.
    fn add_screens(&self, agents: &mut [AgentSnapshot]) -> Result<()> {
        let Context { store, .. } = self.context;
        let with_reports = |cli: ObservedCli| Ok((cli.reader.read(self.context)?, Rc::new(cli)));
        let clis =
            Vec::from_iter(agents.iter().map(|agent| Some(self.find_cli(agent)?.and_then(with_reports))));
        let mut captures = self.capture_together(clis.iter().flatten().flatten().map(|(_, cli)| &**cli));
        for (agent, cli) in agents.iter_mut().zip(clis) {
            let Some(definition) = agent.definition.as_ref().filter(|_| !agent.is_unreadable) else {
                continue;
            };
            agent.watch = store.get(&agent.address)?;
            agent.cli_snapshot = cli.map(|found| {
                let (reports, cli) = found?;
                Ok(cli.snapshot_from(self.context, reports, captures.remove(&agent.address))?)
            });
            agent.last_turn = match agent.as_cli_snapshot() {
                Some(cli) => cli.activity.turns.last_end().cloned(),
                None if definition.cli.is_some() => {
                    store.get_or_default::<Activity>(&agent.address)?.turns.last_end().cloned()
                }
                None => None,
            };
        }
        Ok(())
    }

    /// Captures the screens that are in the town's own server with one call, and returns them by the agent's address. If
    /// that fails, as when one pane has just closed, it returns none, and each is then captured by itself.
    fn capture_together<'a>(
        &self,
        clis: impl Iterator<Item = &'a ObservedCli>,
    ) -> BTreeMap<String, (Capture, Moment)> {
        let own_pane =
            |cli: &'a ObservedCli| cli.terminal.as_ref().filter(|it| it.tmux.is_ours()).map(|it| &it.pane);
        let (addresses, panes): (Vec<_>, Vec<_>) =
            clis.filter_map(|cli| Some((cli.address.clone(), own_pane(cli)?))).unzip();
        let captures = (panes.len() > 1).then(|| self.context.town.tmux().capture_all(&panes).ok()).flatten();
        let at = clock::now();
        let captures = addresses.into_iter().zip(captures.unwrap_or_default());
        captures.filter_map(|(address, capture)| Some((address, (capture?, at)))).collect()
    }

    /// Finds the agent's running CLI. Returns `None` if it has none that can be observed.
    fn find_cli(&self, agent: &AgentSnapshot) -> Option<Result<ObservedCli, ObservationFailure>> {
        let definition = agent.definition.as_ref().filter(|_| !agent.is_unreadable)?;
        match (definition.cli.as_ref()?, definition.adopted(), agent.record.run()) {
            (cli, Some(pane), _) => Some(self.find_adopted_cli(&agent.address, cli, pane)),
            // A CLI that has neither a terminal nor `gt`'s hooks cannot be observed.
            (_, None, Some(run)) if run.location.mode == Mode::Degraded && !run.is_headless => None,
            (cli, None, Some(run)) if agent.presence == Presence::Alive => {
                Some(self.find_own_cli(&agent.address, cli, run).map_err(ObservationFailure::from))
            }
            _ => None,
        }
    }

    fn find_own_cli(&self, address: &str, cli: &CliDefinition, run: &Run) -> Result<ObservedCli> {
        let terminal = match run.location.mode {
            Mode::Degraded => None,
            Mode::Normal => {
                let pane =
                    self.pane(run).map_err(TmuxError::clone)?.ok_or_else(|| anyhow!("its pane is gone"))?;
                Some(Terminal { tmux: self.context.town.tmux(), pane: pane.clone() })
            }
        };
        let runtime = self.runtime(&cli.runtime)?;
        Ok(ObservedCli::new(
            address,
            runtime,
            run.location.process,
            Some(run),
            terminal,
            self.process_tree()?,
        ))
    }

    fn find_adopted_cli(
        &self,
        address: &str,
        cli: &CliDefinition,
        wanted: &AdoptedPane,
    ) -> Result<ObservedCli, ObservationFailure> {
        let gone = |why: &str| ObservationFailure {
            state: State::Exited,
            why: format!("{why}, and an adopted agent is never restarted"),
        };
        let adoption = Adoption::of(self.context, address, wanted)?;
        // A copy of a town has the original's adoptions.
        pane_claim::check_no_other_town(&self.context.town, adoption.server, &adoption.pane)?;
        let tmux = Tmux::of_user(wanted.socket.clone().into());
        // An edit of town.toml does not change what the adopted process is.
        let adopted_as = adoption.runtime.as_ref().filter(|_| !adoption.process.is_gone());
        let runtime = self.runtime(adopted_as.unwrap_or(&cli.runtime))?;
        let listing = self
            .cache
            .users_listings
            .borrow_mut()
            .entry(wanted.socket.clone())
            .or_insert_with(|| tmux.list())
            .clone();
        let listing = listing.map_err(anyhow::Error::from)?;
        let pane = adoption.pane_in(&listing, wanted).map_err(gone)?.clone();
        let process = adoption.process_in(&pane, &runtime.program, self.process_tree()?);
        let is_omitted = |tree: &ProcessTree| {
            [Some(adoption.process.pid), pane.pid].into_iter().flatten().any(|pid| tree.omits(pid))
        };
        let process = match process {
            Some(process) => process,
            None if is_omitted(self.process_tree()?) => {
                return Err(anyhow!("the process table has left it out").into());
            }
            None => return Err(gone(&format!("{} no longer runs in its pane", runtime.program))),
        };
        let terminal = Some(Terminal { tmux, pane });
        Ok(ObservedCli::new(address, runtime, process, None, terminal, self.process_tree()?))
    }

    fn runtime(&self, name: &str) -> Result<Rc<Runtime>> {
        if let Some(runtime) = self.cache.runtimes.borrow().get(name) {
            return Ok(runtime.clone());
        }
        let runtime = Runtime::load_cached(&self.context.town, name)?;
        self.cache.runtimes.borrow_mut().insert(name.into(), runtime.clone());
        Ok(runtime)
    }
}
