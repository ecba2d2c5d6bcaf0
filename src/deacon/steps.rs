//! The built-in steps of a patrol cycle.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::patrol::{CycleReport, Patrol, PatrolMode};
use super::rig_threads::RigTask;
use super::{heartbeat, memory};
use crate::address::DEACON;
use crate::agent::model::caller::Caller;
use crate::agent::model::definition::Definition;
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::record::{Phase, RequestKind};
use crate::agent::model::{lock, requests};
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::observe::{descendants, timeline};
use crate::agent::rules::plan::{LifecycleStep, OVERDUE_START};
use crate::agent::watch::{self, NextCheck};
use crate::context::Context;
use crate::formula::{Builtin, StepRunner};
use crate::os::clock;
use crate::rig::status;
use crate::runtime::state::State;
use crate::store::mail::{Folder, HANDOFF, Message};
use crate::worker::stuck;
use crate::{notify, refinery, task, text, witness};

const MAIL_PER_CYCLE: u32 = 100;
/// How long the daemon may be dead or hung before an alert, so that a service manager has time to restart it.
const DAEMON_GRACE: Duration = Duration::from_secs(30);

/// A built-in step of the patrol. The titles in formulas/mol-deacon-patrol.formula.toml say what each one does.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PatrolStep {
    Heartbeat,
    InboxCheck,
    HealthScan,
    Guard,
    CiHealth,
    Claim,
    Workers,
    Resources,
    SpawnPending,
    Backup,
    LogMaintenance,
}

impl Builtin for PatrolStep {
    const FORMULA: &'static str = "mol-deacon-patrol";
    const EMBEDDED: &'static str = include_str!("../../formulas/mol-deacon-patrol.formula.toml");
    const REQUIRED: &'static [Self] = &[PatrolStep::Heartbeat];
    const ALWAYS: &'static [Self] =
        &[Self::Guard, Self::CiHealth, Self::Claim, Self::Workers, Self::Resources, Self::Backup];
    const FIRST: Option<Self> = Some(PatrolStep::Heartbeat);
}

/// A patrol cycle in progress.
pub(super) struct Cycle<'a> {
    context: &'a Context,
    patrol: &'a mut Patrol,
    pub report: CycleReport,
    /// The health scan's observations, kept for the resources step so that the process table is read only once.
    scan: Option<(Observer<'a>, Vec<AgentSnapshot>)>,
    /// The addresses of the agents that the health scan found overdue for a start.
    overdue: Vec<String>,
}

impl StepRunner<PatrolStep> for Cycle<'_> {
    fn builtin(&mut self, step: PatrolStep) -> Result<()> {
        match step {
            PatrolStep::Heartbeat => self.begin_heartbeat(),
            PatrolStep::InboxCheck => self.read_mail(),
            PatrolStep::HealthScan => self.scan_agents().and(self.check_daemon()),
            PatrolStep::Guard => self.check_guards(),
            PatrolStep::CiHealth => {
                self.on_each_rig(RigTask::CiHealth).and(self.on_each_rig(RigTask::Refinery))
            }
            PatrolStep::Claim => self.on_each_rig(RigTask::Claim),
            PatrolStep::Workers => self.advance_workers(),
            PatrolStep::Resources => self.measure_agents().and(self.on_each_rig(RigTask::FileReports)),
            PatrolStep::SpawnPending => self.ask_for_spawns(),
            PatrolStep::Backup => self.back_up(),
            PatrolStep::LogMaintenance => self.maintain_logs(),
        }
    }

    /// Writes a heartbeat before each command, so that several slow steps in a row do not add up to a stale one.
    fn before_command(&mut self, timeout: Duration) -> Duration {
        let _ = self.patrol.write_heartbeat(self.context, &mut self.report.heartbeat);
        timeout
    }
}

impl<'a> Cycle<'a> {
    pub fn new(context: &'a Context, patrol: &'a mut Patrol) -> Cycle<'a> {
        Cycle { context, patrol, report: CycleReport::default(), scan: None, overdue: Vec::new() }
    }

    fn begin_heartbeat(&mut self) -> Result<()> {
        self.report.heartbeat = heartbeat::next(&self.context.town, "patrolling");
        self.patrol.write_heartbeat(self.context, &mut self.report.heartbeat)
    }

    fn read_mail(&mut self) -> Result<()> {
        let store = &self.context.store;
        let caller = Caller::find(&self.context.town);
        let deacon = Definition::of_run(self.context, DEACON)?;
        let kind = deacon.map(|deacon| deacon.kind);
        let mode = self.patrol.mode;
        let is_builtin = kind == Some(AgentKind::Builtin);
        // A Deacon that is the user's own program reads its own mail, unless it is the one running this patrol.
        if mode != PatrolMode::Own
            || kind == Some(AgentKind::Cli)
            || (!is_builtin && caller.address != DEACON)
        {
            return Ok(());
        }
        let mut unread = store.messages(DEACON, Folder::Unread, MAIL_PER_CYCLE)?;
        unread.retain(|message| {
            message.letter.kind != HANDOFF || (is_builtin && caller.may_mark_read(message))
        });
        if unread.len() == MAIL_PER_CYCLE as usize {
            self.context.town.deacon_pipe().wake();
        }
        for Message { id, letter, .. } in unread {
            let line = format!("{:?} from {}", text::shorten(&letter.subject, 60), letter.from);
            store.atomically(|| {
                store.mark_read(id)?;
                store.record("deacon.read_mail", Some(DEACON), &line)
            })?;
            self.report.mail.push(line);
            self.report.handoffs.extend((letter.kind == HANDOFF).then_some(letter.body));
        }
        Ok(())
    }

    fn scan_agents(&mut self) -> Result<()> {
        let observer = Observer::new(self.context);
        let mut agents = observer.all_with_screens()?;
        let mut next_checks = BTreeMap::new();
        let watched = watch::watch_over(self.context, &observer, &mut agents, &mut next_checks);
        let tasks_advanced = advance_tasks(self.context, &agents, &mut next_checks);
        self.patrol.lookout.note_cycle(&agents, &next_checks);
        let counted =
            agents.iter().filter(|it| it.address != DEACON && it.definition.is_some() && !it.is_at_rest());
        let (healthy, mut unhealthy): (Vec<&AgentSnapshot>, Vec<&AgentSnapshot>) =
            counted.partition(|agent| agent.state().is_healthy());
        self.overdue = Vec::from_iter(
            unhealthy.iter().filter(|agent| is_overdue(agent)).map(|agent| agent.address.clone()),
        );
        unhealthy.retain(|agent| agent.state() != State::Starting);
        self.report.heartbeat.healthy_agents = healthy.len();
        self.report.heartbeat.unhealthy_agents = unhealthy.len();
        self.report.unhealthy = unhealthy
            .iter()
            .map(|agent| format!("{} {}", agent.address, agent.state().as_predicate()))
            .collect();
        let noted = timeline::note(self.context, &agents);
        if let Ok(table) = observer.process_tree() {
            descendants::remember_below(&self.context.town, table, agents.iter().map(|agent| &agent.record));
        }
        self.scan = Some((observer, agents));
        let soonest = next_checks.values().filter_map(|next| next.due).min();
        self.report.next_check_in_ms = soonest.map(|wait| wait.as_millis() as u64 + 1);
        watched.and(tasks_advanced).and(noted)
    }

    fn check_guards(&mut self) -> Result<()> {
        let begun = self.patrol.threads.begin_round(self.context, self.patrol.is_by_hand);
        begun
            .and(self.on_each_rig(RigTask::Guard))
            .and(status::forget_removed(self.context))
            .and(refinery::patrol::forget_removed(self.context))
    }

    fn advance_workers(&mut self) -> Result<()> {
        self.on_each_rig(RigTask::SettleMerge)
            .and(self.on_each_rig(RigTask::Workers))
            .and(self.patrol.threads.pass_on_news(self.context))
            .and(stuck::report_stuck_and_failed(self.context))
            .and(witness::wake_all(self.context))
    }

    fn on_each_rig(&mut self, task: RigTask) -> Result<()> {
        self.patrol.threads.run(self.context, task)
    }

    fn measure_agents(&mut self) -> Result<()> {
        let observe_now = || {
            let observer = Observer::new(self.context);
            observer.all_with_screens().map(|agents| (observer, agents))
        };
        let (observer, agents) = self.scan.take().map_or_else(observe_now, Ok)?;
        memory::measure(self.context, &observer, &agents)
    }

    fn back_up(&mut self) -> Result<()> {
        let Context { town, store, .. } = self.context;
        let made = store.back_up_if_due(town);
        let advice = |error| {
            format!(
                "{error:#}\nThe usual cause is a full disk, or damage to gt.db. gt retries in every cycle."
            )
        };
        let problem =
            made.as_ref().err().map(|error| ("the database cannot be backed up".into(), advice(error)));
        notify::track(self.context, "backup-fails", problem)?;
        made?.map_or(Ok(()), |backup| store.record("backup.made", None, &backup.name()))
    }

    /// Rotates the agents' logs and deletes old rows. The daemon does both too, but there may be no daemon.
    fn maintain_logs(&mut self) -> Result<()> {
        let Context { town, store, config, .. } = self.context;
        town.direct().rotate_logs().and(store.prune(&config.settings.retention)).map(drop)
    }

    /// Raises an alert if the daemon is dead or hung. Nothing else watches the daemon.
    fn check_daemon(&mut self) -> Result<()> {
        let dead_since = &mut self.patrol.daemon_dead_since;
        let town = &self.context.town;
        let tick = self.context.config.settings.daemon.tick;
        let is_hung = town.daemon_state().is_some_and(|daemon| daemon.is_overdue(tick, clock::now()));
        *dead_since = (is_hung || town.daemon_died()).then(|| dead_since.unwrap_or_else(Instant::now));
        let problem = match dead_since {
            Some(since) if since.elapsed() < DAEMON_GRACE => return Ok(()),
            Some(_) => Some((
                "the daemon has died or hangs".into(),
                "No agent is being restarted. Run `gt daemon stop`, then `gt up`.".into(),
            )),
            None => None,
        };
        notify::track(self.context, "daemon-died", problem)
    }

    /// Asks the daemon to start the overdue agents.
    fn ask_for_spawns(&mut self) -> Result<()> {
        for address in &self.overdue {
            // If another process has the agent's lock, that process is handling the agent.
            let Some(_locked) = lock::try_acquire(self.context, address, Duration::ZERO)? else { continue };
            // The agent is checked again inside the transaction, since a request that is no longer needed would start
            // an agent that has finished.
            self.context.store.atomically(|| {
                let agent = Observer::new(self.context).without_tmux().at(address)?;
                if is_overdue(&agent)
                    && matches!(agent.step, LifecycleStep::Start(..))
                    && agent.record.request.is_none()
                {
                    requests::file(self.context, address, RequestKind::Spawn, OVERDUE_START, None)?;
                }
                Ok(())
            })?;
        }
        if !self.overdue.is_empty() {
            self.context.town.daemon_pipe().wake();
        }
        Ok(())
    }
}

/// Moves every agent's tasks on, and brings an agent's entry in `next_checks` forward if its tasks need that.
fn advance_tasks(
    context: &Context,
    agents: &[AgentSnapshot],
    next_checks: &mut BTreeMap<String, NextCheck>,
) -> Result<()> {
    let with_tasks = context.store.agents_with_open_tasks()?;
    let mut outcome = task::patrol::cancel_orphans(context);
    for agent in agents.iter().filter(|agent| with_tasks.contains(&agent.address) && !agent.is_unreadable) {
        match task::patrol::advance(context, agent) {
            Ok(due) => {
                let next = next_checks.entry(agent.address.clone()).or_default();
                next.follow_up = next.follow_up.into_iter().chain(due).min();
            }
            Err(error) => outcome = outcome.and(Err(error.context(agent.address.clone()))),
        }
    }
    outcome
}

/// Whether the daemon should have started the agent, recorded its exit or ended it by now.
fn is_overdue(agent: &AgentSnapshot) -> bool {
    let is_being_started = matches!(agent.record.phase, Phase::Launching(_));
    !is_being_started
        && matches!(agent.step, LifecycleStep::Start(..) | LifecycleStep::RecordExit | LifecycleStep::End(..))
}
