//! Checking single agents between two cycles of the patrol, as soon as something happens to them.
//!
//! A hook asks for a check by name. For what no hook reports, the lookout waits for a change of each CLI's transcript
//! and status file, for output in the terminal of a CLI that has no hooks, and for a busy CLI to stop drawing. Nothing is
//! polled while all is quiet.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::still_terminals::StillTerminals;
use crate::agent::model::activity::Activity;
use crate::agent::model::lookup;
use crate::agent::model::turns::{Turn, TurnNews};
use crate::agent::observe::cli::ObservedCli;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::observe::status_file::StatusReport;
use crate::agent::observe::{descendants, timeline};
use crate::agent::watch::{self, NextCheck};
use crate::context::Context;
use crate::os::file_watch::{FileWatcher, WatchId};
use crate::os::process_list;
use crate::os::process_tree::ProcessTree;
use crate::runtime::state::State;
use crate::task;
use crate::town::pause::PauseScope;
use crate::usage::budget;

/// The least time between two checks of one agent, so that a flood of hooks does not take all of the patrol's time.
const BETWEEN_CHECKS: Duration = Duration::from_millis(100);
/// The wait before a file that has changed is read, which lets the CLI finish a burst of writes.
const AFTER_FILE_CHANGE: Duration = Duration::from_millis(100);
/// The least time between two checks that a terminal's output causes. A spinner makes output all the time.
const BETWEEN_CHECKS_FOR_OUTPUT: Duration = Duration::from_secs(3);
/// The wait between a change of a CLI's files, which may announce a tool, and the search for that tool's processes.
const TOOLS_START_WITHIN: Duration = Duration::from_secs(2);

/// The agents that may need a check before the next cycle, and what would show that.
#[derive(Default)]
pub struct Lookout {
    /// The watcher of files. It is created for the first CLI, and stays `None` if the system has none to give.
    watcher: Option<FileWatcher>,
    agents: BTreeMap<String, WatchedAgent>,
    still_terminals: StillTerminals,
    /// When to look for new tools. This is set only on a system that may hide which run a process belongs to.
    find_tools_at: Option<Instant>,
}

#[derive(Default)]
struct WatchedAgent {
    /// The CLI as it was at the last check, and what it had reported by then.
    cli: Option<(Rc<ObservedCli>, CliNews)>,
    last_check: Option<Instant>,
    check_at: Option<Instant>,
    /// When to read the CLI's reports, which is much cheaper than a check and shows whether one is needed.
    read_at: Option<Instant>,
    file_watches: Vec<WatchId>,
    terminal_watch: Option<WatchId>,
}

/// The part of a CLI's reports whose change calls for a check.
#[derive(PartialEq)]
struct CliNews {
    turns: TurnNews,
    status: Option<State>,
}

/// Whether a check found something that only a whole cycle can deal with.
#[derive(PartialEq)]
pub enum CycleNeed {
    Now,
    AsPlanned,
}

impl CliNews {
    fn of(activity: &Activity, status: Option<&StatusReport>) -> CliNews {
        // A menu that opens between turns was opened by a person, who needs no alert about it within the second.
        let is_own_menu = |state: State| state == State::Dialog && activity.turns.turn == Turn::Over;
        let status =
            status.and_then(|it| it.state).map(|state| if is_own_menu(state) { State::Idle } else { state });
        CliNews { turns: activity.turns.news(), status }
    }
}

impl Lookout {
    /// Returns the file descriptor that becomes readable when `note_changes` has something to do.
    pub fn signal(&self) -> Option<BorrowedFd<'_>> {
        self.watcher.as_ref().map(AsFd::as_fd)
    }

    /// Returns when `run_due` next has something to do.
    pub fn next_due(&self) -> Option<Instant> {
        let of_agents = self.agents.values().flat_map(|agent| [agent.check_at, agent.read_at]);
        of_agents.chain([self.still_terminals.next_due(), self.find_tools_at]).flatten().min()
    }

    /// Takes over what a whole cycle has observed and decided.
    pub fn note_cycle(&mut self, agents: &[AgentSnapshot], next_checks: &BTreeMap<String, NextCheck>) {
        let is_gone = |address: &String| !agents.iter().any(|agent| agent.address == *address);
        for address in Vec::from_iter(self.agents.keys().filter(|address| is_gone(address)).cloned()) {
            self.forget(&address);
        }
        for agent in agents {
            self.note_check(agent, next_checks.get(&agent.address).and_then(|next| next.follow_up));
        }
    }

    /// Schedules a check of one agent, as soon as is allowed.
    pub fn ask_for_check(&mut self, address: &str) {
        self.agents.entry(address.into()).or_default().check_after(BETWEEN_CHECKS);
    }

    /// Schedules what the files and terminals that have changed call for.
    pub fn note_changes(&mut self) {
        let changed = self.watcher.as_mut().map(FileWatcher::take_changes).unwrap_or_default();
        for agent in self.agents.values_mut() {
            if agent.file_watches.extract_if(.., |id| changed.contains(id)).count() > 0 {
                agent.read_at = agent.read_at.or(Some(Instant::now() + AFTER_FILE_CHANGE));
                if process_list::is_portable() {
                    self.find_tools_at.get_or_insert(Instant::now() + TOOLS_START_WITHIN);
                }
            }
            if agent.terminal_watch.take_if(|id| changed.contains(id)).is_some() {
                agent.check_after(BETWEEN_CHECKS_FOR_OUTPUT);
            }
        }
    }

    /// Reads the reports and makes the checks that are due.
    pub fn run_due(&mut self, context: &Context) -> CycleNeed {
        let is_due = |time: &mut Option<Instant>| time.take_if(|time| *time <= Instant::now()).is_some();
        let mut need = CycleNeed::AsPlanned;
        if is_due(&mut self.find_tools_at) {
            ProcessTree::read().iter().for_each(|table| descendants::remember_or_warn(context, table));
        }
        self.still_terminals.sample_if_due().iter().for_each(|address| self.ask_for_check(address));
        for address in Vec::from_iter(self.agents.keys().cloned()) {
            let Some(agent) = self.agents.get_mut(&address) else { continue };
            if is_due(&mut agent.read_at) && agent.has_news(context, self.watcher.as_mut()) {
                agent.check_after(BETWEEN_CHECKS);
            }
            if is_due(&mut agent.check_at) {
                match self.check(context, &address) {
                    Ok(CycleNeed::Now) => need = CycleNeed::Now,
                    Ok(CycleNeed::AsPlanned) => {}
                    // The next cycle meets the same error, and reports it.
                    Err(error) => tracing::warn!("the check of {address} failed: {error:#}"),
                }
            }
        }
        need
    }

    fn check(&mut self, context: &Context, address: &str) -> Result<CycleNeed> {
        if context.town.is_paused(PauseScope::Deacon)
            || !lookup::supervised(context)?.iter().any(|it| it == address)
        {
            self.forget(address);
            return Ok(CycleNeed::AsPlanned);
        }
        let _one_at_a_time = context.town.lock("patrol")?;
        // The terminal is watched again first, so that no output can fall between the check and the watch.
        if let Some((agent, watcher)) = self.agents.get_mut(address).zip(self.watcher.as_mut()) {
            agent.last_check = Some(Instant::now());
            agent.terminal_watch = agent.hookless_terminal().and_then(|path| watcher.watch(&path).ok());
        }
        let observer = Observer::new(context);
        let mut agent = observer.one_with_screen(address)?;
        let was_locked_out = watch::is_locked_out(&agent);
        let next = watch::watch_one(context, &observer, &mut agent)?;
        timeline::note_one(context, &agent)?;
        let task_due = task::patrol::advance(context, &agent)?;
        self.note_check(&agent, [next.due, next.follow_up, task_due].into_iter().flatten().min());
        // One alert names all the agents whose login has failed.
        let has_exit_error = agent.exit_error().is_some();
        Ok(if has_exit_error || watch::is_locked_out(&agent) != was_locked_out {
            CycleNeed::Now
        } else {
            CycleNeed::AsPlanned
        })
    }

    fn note_check(&mut self, snapshot: &AgentSnapshot, again_in: Option<Duration>) {
        let cli = snapshot.as_cli_snapshot();
        if cli.is_none() && again_in.is_none() {
            return self.forget(&snapshot.address);
        }
        // A status file reports every question, and a CLI without hooks is checked whenever it has drawn something.
        let may_ask_unreported =
            cli.filter(|cli| cli.is_busy() && cli.report.is_none() && cli.subject.is_driven());
        match may_ask_unreported.and_then(|cli| cli.subject.terminal.as_ref()) {
            Some(terminal) => self.still_terminals.follow(&snapshot.address, &terminal.pane.tty),
            None => self.still_terminals.forget(&snapshot.address),
        }
        let now = Instant::now();
        let agent = self.agents.entry(snapshot.address.clone()).or_default();
        agent.last_check = Some(now);
        agent.check_at =
            again_in.and_then(|wait| now.checked_add(wait)).into_iter().chain(agent.check_at).min();
        agent.cli = cli.map(|cli| (cli.subject.clone(), CliNews::of(&cli.activity, cli.report.as_ref())));
        let Some(cli) = cli else { return };
        self.watcher = self.watcher.take().or_else(|| FileWatcher::new().ok());
        if let Some(watcher) = &mut self.watcher {
            agent.watch_terminal_after_check(watcher, agent.hookless_terminal());
            let watched_before = agent.file_watches.clone();
            agent.watch_files(watcher);
            // A file may have changed between the check and the start of its watch.
            if agent.file_watches != watched_before {
                agent.read_at = Some(now + AFTER_FILE_CHANGE);
            }
        }
        // A terminal whose output the system cannot report is polled instead.
        if !cli.subject.is_driven() && cli.subject.terminal.is_some() && agent.terminal_watch.is_none() {
            agent.check_after(BETWEEN_CHECKS_FOR_OUTPUT);
        }
    }

    fn forget(&mut self, address: &str) {
        self.still_terminals.forget(address);
        if let Some((agent, watcher)) = self.agents.remove(address).zip(self.watcher.as_mut()) {
            agent.file_watches.into_iter().chain(agent.terminal_watch).for_each(|id| watcher.unwatch(id));
        }
    }
}

impl WatchedAgent {
    /// Schedules a check for when `pause` has passed since the last one, unless an earlier one is scheduled.
    fn check_after(&mut self, pause: Duration) {
        let allowed = self.last_check.map_or_else(Instant::now, |last| last + pause);
        self.check_at = self.check_at.into_iter().chain([allowed]).min();
    }

    /// Reads the CLI's reports and counts its requests, and returns true if they call for a check.
    fn has_news(&mut self, context: &Context, watcher: Option<&mut FileWatcher>) -> bool {
        watcher.into_iter().for_each(|watcher| self.watch_files(watcher));
        let Some((subject, known)) = &self.cli else { return false };
        let Ok(reports) = subject.reader.read(context) else { return false };
        let has_spent =
            subject.reader.count_usage(context, &reports.activity).is_ok_and(|counted| counted > 0);
        CliNews::of(&reports.activity, reports.status.as_ref()) != *known
            || (has_spent && budget::why_stopped(context, &subject.address).is_ok_and(|why| why.is_some()))
    }

    fn watch_files(&mut self, watcher: &mut FileWatcher) {
        let readers = self.cli.iter().map(|(subject, _)| &subject.reader);
        let files = readers.flat_map(|reader| [reader.transcript(), reader.status_file.clone()]).flatten();
        let watches = files.filter_map(|file| watcher.watch(&file).ok()).collect();
        let earlier = std::mem::replace(&mut self.file_watches, watches);
        earlier.into_iter().filter(|id| !self.file_watches.contains(id)).for_each(|id| watcher.unwatch(id));
    }

    /// Returns the terminal of a CLI that has no hooks.
    fn hookless_terminal(&self) -> Option<PathBuf> {
        let (subject, _) = self.cli.as_ref().filter(|(subject, _)| !subject.is_driven())?;
        Some(subject.terminal.as_ref()?.pane.tty.clone())
    }

    /// Watches `terminal` for output. If that takes a new watch, the terminal may have had output since its screen was
    /// read, so another check is scheduled.
    fn watch_terminal_after_check(&mut self, watcher: &mut FileWatcher, terminal: Option<PathBuf>) {
        let watch = terminal.and_then(|path| watcher.watch(&path).ok());
        if std::mem::replace(&mut self.terminal_watch, watch) != watch {
            self.check_after(BETWEEN_CHECKS_FOR_OUTPUT);
        }
    }
}

// Only Linux reports a terminal's output.
#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn output_during_a_check_causes_another_check() {
        let terminal = tempfile::NamedTempFile::new().unwrap();
        let mut watcher = FileWatcher::new().unwrap();
        for has_output in [false, true] {
            let terminal_watch = watcher.watch(terminal.path()).ok();
            let mut agent = WatchedAgent { terminal_watch, ..WatchedAgent::default() };
            if has_output {
                std::fs::write(&terminal, "a menu").unwrap();
            }
            agent.watch_terminal_after_check(&mut watcher, Some(terminal.path().into()));
            assert_eq!(agent.check_at.is_some(), has_output);
        }
    }
}
