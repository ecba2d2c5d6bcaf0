//! The daemon's work. All of it blocks, so it runs beside the loop and never in it.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;

use super::live_config::{self, Stamp};
use super::{boot_run, housekeeping, link_keeper, records, stand_in};
use crate::address::session_of;
use crate::agent::delivery;
use crate::agent::lifecycle::leftovers;
use crate::agent::lifecycle::supervise::{self, NextCheck};
use crate::agent::model::launched_as::AgentKind;
use crate::agent::model::lock;
use crate::agent::model::record::RequestKind;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::plan::LifecycleStep;
use crate::context::{self, Context};
use crate::mail::reminders;
use crate::notify::channels::Channel;
use crate::notify::{self, Alert, sender};
use crate::os::backlog::Backlog;
use crate::os::process::ProcessId;
use crate::os::{direct, heap, logfile};
use crate::store::escalations::Escalation;
use crate::store::{Store, Unreadable};
use crate::town::Town;
use crate::town::config::Config;
use crate::town::pause::PauseScope;

const RETRY_WHEN_LOCKED: Duration = Duration::from_millis(100);
/// For a log that is being flooded, and for a backlog of old rows.
const WHILE_THERE_IS_MORE: Duration = Duration::from_millis(200);
const ORPHANS_AT_ONCE: usize = 64;

/// At most one job of each kind runs at a time.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum DaemonJob {
    ReapOrphans,
    FindMode,
    Boot,
    Survey,
    Supervise(String),
    StandIn,
    Sweep,
    Remind,
    Notify(Channel),
    AcceptConfig,
    KeepConfig,
    RotateLogs,
    KeepHouse,
    KeepLink,
    CallForHelp(String),
}

pub enum JobResult {
    Mode(Option<String>),
    Boot {
        failures: u32,
    },
    Survey(Survey),
    Supervised(String, NextCheck),
    /// How soon the same job is wanted again, if it is.
    Again(Option<Duration>),
    StoodIn {
        next_in: Duration,
    },
    Nothing,
}

impl JobResult {
    /// Has the job run again soon if it has left work undone.
    fn after(backlog: Backlog) -> JobResult {
        JobResult::Again((backlog == Backlog::Remains).then_some(WHILE_THERE_IS_MORE))
    }
}

pub struct Survey {
    /// The agents that need something done, in the order of a tick's steps.
    pub due: Vec<String>,
    pub at_ease: Vec<(String, NextCheck)>,
    pub paused: bool,
    pub deacon_runs_as_cli: bool,
    pub next_reminder_in: Option<Duration>,
    pub unsent_alerts: Vec<(Channel, Duration)>,
}

/// A connection that is kept open for the next restart, with its statements prepared.
pub type SpareStore = Arc<Mutex<Option<Store>>>;

/// What a job knows of the daemon, as of its start.
pub struct JobContext {
    pub town: Town,
    pub config: Arc<Config>,
    pub config_stamp: Stamp,
    pub degraded_because: Option<String>,
    pub is_first_survey: bool,
    pub boot_failures: u32,
    pub just_exited: Vec<ProcessId>,
    pub stopping: Arc<AtomicBool>,
    pub spare_store: SpareStore,
}

impl DaemonJob {
    pub fn run(&self, brief: &JobContext) -> Result<JobResult> {
        match self {
            DaemonJob::FindMode => return Ok(JobResult::Mode(find_mode(brief))),
            DaemonJob::Boot => {
                let failures = boot_run::run(&brief.context()?, brief.boot_failures, &brief.stopping);
                return Ok(JobResult::Boot { failures });
            }
            DaemonJob::Survey => {
                return survey(&brief.context()?, brief.is_first_survey).map(JobResult::Survey);
            }
            DaemonJob::Supervise(address) => {
                return Ok(JobResult::Supervised(address.clone(), supervise(brief, address)?));
            }
            DaemonJob::Remind => return Ok(JobResult::Again(remind(&brief.context()?)?)),
            DaemonJob::StandIn => {
                return Ok(JobResult::StoodIn { next_in: stand_in::run(&brief.context()?)? });
            }
            DaemonJob::Notify(channel) => {
                return Ok(JobResult::Again(sender::send_due(&brief.context()?, *channel)?));
            }
            DaemonJob::Sweep => leftovers::sweep(&brief.context()?, &brief.just_exited)?,
            DaemonJob::ReapOrphans => reap_orphans(brief)?,
            DaemonJob::AcceptConfig => accept_config(&brief.context()?, brief.is_first_survey)?,
            DaemonJob::RotateLogs => {
                heap::return_free_pages();
                let own = logfile::rotate_if_large(&brief.town.daemon_log());
                let agents = brief.town.direct().rotate_logs();
                return Ok(JobResult::after(own?.max(agents?)));
            }
            DaemonJob::KeepLink => {
                return Ok(JobResult::Again(link_keeper::run(&brief.context()?, &brief.stopping)?));
            }
            DaemonJob::KeepConfig => brief.config.keep_as_last_good(&brief.town)?,
            DaemonJob::KeepHouse => {
                return Ok(JobResult::after(housekeeping::run(&brief.context()?)?));
            }
            DaemonJob::CallForHelp(why) => call_for_help(brief, why),
        }
        Ok(JobResult::Nothing)
    }
}

impl JobContext {
    fn context(&self) -> Result<Context> {
        Ok(self.context_on(Store::open(&self.town)?))
    }

    fn context_on(&self, store: Store) -> Context {
        let context = Context::of(self.town.clone(), self.config.clone(), store);
        context.with_degradation(self.degraded_because.clone()).for_daemon()
    }
}

fn find_mode(brief: &JobContext) -> Option<String> {
    let town = &brief.town;
    let because =
        context::probe_degradation(town).or_else(|| Some(town.tmux().ensure_server().err()?.to_string()));
    if because.is_some() != brief.degraded_because.is_some() {
        let reason =
            because.as_ref().map_or("normal: tmux works again".into(), |why| format!("degraded: {why}"));
        if let Err(error) =
            brief.context().and_then(|context| context.store.record("town.mode_changed", None, &reason))
        {
            tracing::error!("{error:#}");
        }
    }
    because
}

/// Before anything is started: ends and forgets what ran on with no daemon, and cannot be adopted.
fn reap_orphans(brief: &JobContext) -> Result<()> {
    let context = brief.context()?;
    let agents = Observer::new(&context).without_tmux().everyone()?;
    let removed = Vec::from_iter(
        agents.iter().filter(|it| it.definition.is_none() && !it.is_unreadable).map(|it| &it.address),
    );
    let wind_up = |address: &str| supervise::now(&lock::acquire(&brief.context()?, address)?).map(drop);
    let mut outcomes = Vec::new();
    // Side by side, since each may take the whole of its grace.
    for some in removed.chunks(ORPHANS_AT_ONCE) {
        std::thread::scope(|scope| {
            let threads = Vec::from_iter(some.iter().map(|address| scope.spawn(|| wind_up(address))));
            outcomes.extend(threads.into_iter().filter_map(|thread| thread.join().ok()));
        });
    }
    leftovers::sweep(&context, &[]).and(outcomes.into_iter().collect())
}

/// Steps 3 to 5 of a tick: finds who must be started, spawned, replaced or stopped.
fn survey(context: &Context, is_first: bool) -> Result<Survey> {
    direct::reap_all();
    let observer = Observer::new(context);
    let agents = observer.everyone()?;
    if is_first {
        record_adoptions(context, &agents)?;
    }
    if is_first || agents.iter().any(|agent| agent.is_unreadable) {
        records::report_unreadable(context)?;
    }
    // One failed call is no news.
    let fault = observer.tmux_fault().and_then(|_| context.town.tmux().list().err());
    let advice = "Its agents are left alone, but none can be seen, typed to or restarted in it. `gt down` and `gt up` replace it.";
    notify::track(context, "tmux-fails", fault.map(|fault| (fault.to_string(), advice.into())))?;

    let deacon_runs_as_cli = agents.first().is_some_and(|deacon| deacon.kind() == Some(AgentKind::Cli));
    let (at_ease, mut due): (Vec<_>, Vec<_>) = agents
        .into_iter()
        .partition(|agent| matches!(agent.step, LifecycleStep::Nothing | LifecycleStep::WaitFor(_)));
    due.sort_by_key(|agent| {
        agent.record.request.as_ref().map(|request| request.request_kind != RequestKind::Spawn)
    });
    let paused = context.town.is_paused(PauseScope::Town);
    Ok(Survey {
        due: due.into_iter().map(|agent| agent.address).collect(),
        at_ease: at_ease.iter().map(|agent| (agent.address.clone(), NextCheck::of(agent))).collect(),
        paused,
        deacon_runs_as_cli,
        next_reminder_in: if paused { None } else { reminders::next_due_in(context)? },
        unsent_alerts: sender::waiting(context)?,
    })
}

fn record_adoptions(context: &Context, agents: &[AgentSnapshot]) -> Result<()> {
    context.store.atomically(|| {
        for (agent, run) in agents.iter().filter_map(|agent| Some((agent, agent.living_run()?))) {
            let reason = format!("it was already running, as pid {}", run.location.process.pid);
            context.store.record("agent.adopted", Some(&agent.address), &reason)?;
        }
        Ok(())
    })
}

fn supervise(brief: &JobContext, address: &str) -> Result<NextCheck> {
    direct::reap(&session_of(address));
    let slot = || brief.spare_store.lock().unwrap_or_else(PoisonError::into_inner);
    let spare = slot().take().filter(|store| !store.is_replaced(&brief.town));
    let context = brief.context_on(spare.map_or_else(|| Store::open(&brief.town), Ok)?);
    let next_check = supervise_unless_busy(brief, &context, address)?;
    *slot() = Some(context.store);
    Ok(next_check)
}

fn supervise_unless_busy(brief: &JobContext, context: &Context, address: &str) -> Result<NextCheck> {
    let Some(locked) = lock::try_acquire(context, address, Duration::ZERO)? else {
        return Ok(NextCheck::retry_in(RETRY_WHEN_LOCKED));
    };
    // A command may have acted on an edit that the loop has yet to see; do not undo its work.
    if Stamp::of(&brief.town) != brief.config_stamp {
        return Ok(NextCheck::retry_in(live_config::SETTLE));
    }
    match supervise::now(&locked) {
        // Trying again would not help. A survey takes the agent up when its record can be read.
        Err(error) if error.is::<Unreadable>() => {
            records::report_unreadable(context).map(|()| NextCheck::default())
        }
        next_check => next_check,
    }
}

/// A reminder is a wake, so it waits for the end of a pause.
fn remind(context: &Context) -> Result<Option<Duration>> {
    if context.town.is_paused(PauseScope::Town) {
        return Ok(None);
    }
    for reminder in reminders::post_due(context)? {
        delivery::announce(context, &reminder.from, &reminder.to, &format!("Reminder: {}", reminder.text));
    }
    reminders::next_due_in(context)
}

fn accept_config(context: &Context, is_at_start: bool) -> Result<()> {
    let config = &context.config;
    match &config.problem {
        Some(problem) => context.store.record("config.invalid", None, problem)?,
        None => {
            if !is_at_start {
                context.store.record("config.reloaded", None, "town.toml was edited")?;
                context.town.deacon_pipe().wake();
            }
        }
    }
    let title = "town.toml is invalid, so the last good settings stay in use";
    notify::track(context, "config-invalid", config.problem.clone().map(|problem| (title.into(), problem)))
}

/// The usual cause is a full disk or a broken database, so the alert may have to go out unstored.
fn call_for_help(brief: &JobContext, why: &str) {
    let alert = || Alert {
        condition: None,
        agent: None,
        title: "the daemon cannot do its work".into(),
        advice: format!("{why}\nIt keeps trying; `gt daemon logs` has more."),
    };
    if brief.context().and_then(|context| notify::alert(&context, alert())).is_err() {
        let time = chrono::Utc::now();
        let concern = alert().into_concern();
        let unstored = Escalation { id: 0, time, status: "open".into(), close_reason: None, concern };
        for channel in Channel::ALL {
            if let Err(why) = channel.send(&brief.town, &brief.config.settings.notify, &unstored) {
                tracing::error!("notify.{} {why}", channel.name());
            }
        }
    }
}
