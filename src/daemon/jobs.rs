//! The daemon's jobs. All of them block, so they run on other threads and never in the main loop.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;

use super::keep_awake::{self, SharedHold};
use super::live_config::{self, ConfigStamp};
use super::{board_keeper, boot_run, disk_watch, housekeeping, join_watch, link_keeper, records, stand_in};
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
use crate::deacon::chain_health::ChainHealth;
use crate::mail::reminders;
use crate::notify::{self, Alert, heartbeat, sender};
use crate::os::backlog::Backlog;
use crate::os::process::ProcessId;
use crate::os::{direct, free_space, heap, logfile};
use crate::store::{Store, Unreadable};
use crate::town::Town;
use crate::town::config::Config;
use crate::town::pause::PauseScope;

/// How soon to try again when another process has an agent's lock.
const RETRY_WHEN_LOCKED: Duration = Duration::from_millis(100);
/// How soon a job runs again when it has left work undone, such as a flooded log or a backlog of old rows.
const RETRY_WITH_BACKLOG: Duration = Duration::from_millis(200);
/// How often the logs' sizes are checked, in a town that has run an agent without tmux.
pub const ROTATE_LOGS_EVERY: Duration = Duration::from_secs(5);
/// How soon the first heartbeat is tried again while the chain is still starting.
const RETRY_HEARTBEAT: Duration = Duration::from_secs(2);
/// How many agents that were removed from the config are ended in parallel.
const ORPHANS_AT_ONCE: usize = 64;

/// A piece of the daemon's work. Two equal jobs never run at the same time. The log names a job by its `Debug` text.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum DaemonJob {
    /// Ends what was left running with no daemon and cannot be taken over.
    ReapOrphans,
    /// Finds out whether tmux works. Each tick begins with this job.
    FindMode,
    /// Starts Boot and waits for it.
    Boot,
    /// Checks every agent, to find those that need action.
    Survey,
    /// Starts, replaces or stops the agent with this address, as needed.
    Supervise(String),
    /// Runs a patrol cycle for a Deacon that is an agent CLI and is not patrolling.
    StandIn,
    /// Ends the processes that ended runs have left behind.
    Sweep,
    /// Starts the tmux clients that the next restart of an agent will use.
    PrepareRestart,
    /// Posts the reminders that are due.
    Remind,
    /// Sends the alerts that are due on the channel with this name.
    Notify(String),
    /// Fetches `notify.heartbeat_url`, if the chain is healthy.
    Heartbeat,
    /// Records that town.toml was reloaded, or reports that it is invalid.
    AcceptConfig,
    /// Saves the config as the last valid one.
    KeepConfig,
    RotateLogs,
    /// Removes old rows and files, and checks the stored records.
    KeepHouse,
    /// Runs the link to the fleet until it ends.
    KeepLink,
    /// On a fleet's host, ends the steps of a `gt fleet join` that was killed.
    WatchJoin,
    /// Runs the board until it ends.
    KeepBoard,
    /// Keeps the machine awake if the town has work, and lets it sleep if not.
    KeepAwake,
    /// Checks whether the town's disk is full, and if so reports that and waits for room.
    WatchDisk,
    /// Raises an alert that a job keeps failing with this error.
    CallForHelp(String),
}

/// What a finished job tells the main loop.
pub enum JobResult {
    Mode {
        /// Why the town must run without tmux, if it must.
        degraded_because: Option<String>,
    },
    Boot {
        /// The number of Boots that have failed in a row.
        failures: u32,
    },
    Survey(Survey),
    /// The agent's address, and what to wait for before checking it again.
    Supervised(String, NextCheck),
    /// How soon the same job should run again, if at all.
    Again(Option<Duration>),
    StoodIn {
        /// How soon the next stand-in cycle is due.
        next_in: Duration,
    },
    Nothing,
}

impl JobResult {
    /// The result that has the job run again soon if it has left work undone.
    fn after(backlog: Backlog) -> JobResult {
        JobResult::Again((backlog == Backlog::Remains).then_some(RETRY_WITH_BACKLOG))
    }
}

/// What one check of all the agents found.
pub struct Survey {
    /// The addresses of the agents that need action, in the order of a tick's steps.
    pub due: Vec<String>,
    /// The addresses of the other agents, each with what to wait for before checking it again.
    pub not_due: Vec<(String, NextCheck)>,
    /// Whether the town is paused.
    pub paused: bool,
    pub deacon_runs_as_cli: bool,
    pub next_reminder_in: Option<Duration>,
    /// The names of the channels that have alerts to send, each with how soon.
    pub unsent_alerts: Vec<(String, Duration)>,
}

/// A database connection that is kept open, with its statements prepared, for the next restart of an agent.
pub type SpareStore = Arc<Mutex<Option<Store>>>;

/// What a job knows of the daemon's state, as of the job's start.
pub struct JobContext {
    pub town: Town,
    pub config: Arc<Config>,
    /// The version of town.toml that the loop last read.
    pub config_stamp: ConfigStamp,
    /// Why the town runs without tmux, if it does.
    pub degraded_because: Option<String>,
    /// Whether no survey has finished yet, which means that the daemon is still starting.
    pub is_first_survey: bool,
    /// The number of Boots that have failed in a row.
    pub boot_failures: u32,
    /// The processes whose exits were seen as they happened. Only a `Sweep` job is given any.
    pub just_exited: Vec<ProcessId>,
    /// Set when the daemon begins to stop.
    pub stopping: Arc<AtomicBool>,
    pub spare_store: SpareStore,
    pub sleep_hold: SharedHold,
}

impl DaemonJob {
    /// Does the job, blocking until it is finished.
    pub fn run(&self, job_context: &JobContext) -> Result<JobResult> {
        match self {
            DaemonJob::FindMode => return Ok(JobResult::Mode { degraded_because: find_mode(job_context) }),
            DaemonJob::Boot => {
                let failures =
                    boot_run::run(&job_context.context()?, job_context.boot_failures, &job_context.stopping);
                return Ok(JobResult::Boot { failures });
            }
            DaemonJob::Survey => {
                return survey(&job_context.context()?, job_context.is_first_survey).map(JobResult::Survey);
            }
            DaemonJob::Supervise(address) => {
                return Ok(JobResult::Supervised(address.clone(), supervise(job_context, address)?));
            }
            DaemonJob::Remind => return Ok(JobResult::Again(remind(&job_context.context()?)?)),
            DaemonJob::StandIn => {
                return Ok(JobResult::StoodIn { next_in: stand_in::run(&job_context.context()?)? });
            }
            DaemonJob::Notify(channel) => {
                return Ok(JobResult::Again(sender::send_due(&job_context.context()?, channel)?));
            }
            DaemonJob::Heartbeat => return Ok(JobResult::Again(send_heartbeat(&job_context.context()?)?)),
            DaemonJob::Sweep => leftovers::sweep(&job_context.context()?, &job_context.just_exited)?,
            DaemonJob::PrepareRestart => job_context.town.tmux().keep_clients_waiting(),
            DaemonJob::ReapOrphans => reap_orphans(job_context)?,
            DaemonJob::AcceptConfig => accept_config(&job_context.context()?, job_context.is_first_survey)?,
            DaemonJob::RotateLogs => {
                heap::return_free_pages();
                let own = logfile::rotate_if_large(&job_context.town.daemon_log());
                let agents = job_context.town.direct().rotate_logs();
                let has_logs = job_context.town.direct().log_folder.exists();
                return Ok(match own?.max(agents?) {
                    Backlog::Clear => JobResult::Again(has_logs.then_some(ROTATE_LOGS_EVERY)),
                    backlog => JobResult::after(backlog),
                });
            }
            DaemonJob::KeepLink => {
                return Ok(JobResult::Again(link_keeper::run(
                    &job_context.context()?,
                    &job_context.stopping,
                )?));
            }
            DaemonJob::WatchJoin => join_watch::run(&job_context.context()?, &job_context.stopping)?,
            DaemonJob::KeepBoard => {
                return Ok(JobResult::Again(board_keeper::run(
                    &job_context.context()?,
                    &job_context.stopping,
                )?));
            }
            DaemonJob::KeepAwake => {
                return Ok(JobResult::Again(keep_awake::run(
                    &job_context.context()?,
                    &job_context.sleep_hold,
                )?));
            }
            DaemonJob::WatchDisk => {
                disk_watch::run(&job_context.town, &job_context.config, &job_context.stopping)?
            }
            DaemonJob::KeepConfig => job_context.config.keep_as_last_good(&job_context.town)?,
            DaemonJob::KeepHouse => {
                return Ok(JobResult::after(housekeeping::run(&job_context.context()?)?));
            }
            DaemonJob::CallForHelp(why) => report_failing_job(job_context, why),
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

/// Returns why the town must run without tmux, if it must, and records an event if the mode has changed.
fn find_mode(job_context: &JobContext) -> Option<String> {
    let town = &job_context.town;
    if job_context.degraded_because.is_none() {
        town.tmux().await_program();
    }
    let because =
        context::probe_degradation(town).or_else(|| Some(town.tmux().ensure_server().err()?.to_string()));
    if because.is_some() != job_context.degraded_because.is_some() {
        let reason =
            because.as_ref().map_or("normal: tmux works again".into(), |why| format!("degraded: {why}"));
        if let Err(error) =
            job_context.context().and_then(|context| context.store.record("town.mode_changed", None, &reason))
        {
            tracing::error!("{error:#}");
        }
    }
    because
}

/// Ends and forgets what kept running with no daemon and cannot be taken over: agents that were removed from the
/// config, and the leftovers of ended runs. This happens before anything is started.
fn reap_orphans(job_context: &JobContext) -> Result<()> {
    let context = job_context.context()?;
    let agents = Observer::new(&context).without_tmux().everyone()?;
    let removed = Vec::from_iter(
        agents.iter().filter(|it| it.definition.is_none() && !it.is_unreadable).map(|it| &it.address),
    );
    let end_agent =
        |address: &str| supervise::now(&lock::acquire(&job_context.context()?, address)?).map(drop);
    let mut outcomes = Vec::new();
    // The agents are ended in parallel, since each may take its whole grace period.
    for batch in removed.chunks(ORPHANS_AT_ONCE) {
        std::thread::scope(|scope| {
            let threads = Vec::from_iter(batch.iter().map(|address| scope.spawn(|| end_agent(address))));
            outcomes.extend(threads.into_iter().filter_map(|thread| thread.join().ok()));
        });
    }
    leftovers::sweep(&context, &[]).and(outcomes.into_iter().collect())
}

/// Finds the agents that must be started, spawned, replaced or stopped. These are steps 3 to 5 of a tick in
/// docs/architecture.md.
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
    // One failed tmux call is not worth an alert, so a second call must fail too.
    let fault = observer.tmux_fault().and_then(|_| context.town.tmux().list().err());
    let advice = "gt leaves the agents in this tmux server alone, but cannot see, nudge or restart them. \
                  To replace the server, run `gt down` and then `gt up`.";
    notify::track(context, "tmux-fails", fault.map(|fault| (fault.to_string(), advice.into())))?;

    let deacon_runs_as_cli = agents.first().is_some_and(|deacon| deacon.kind() == Some(AgentKind::Cli));
    let (not_due, mut due): (Vec<_>, Vec<_>) = agents
        .into_iter()
        .partition(|agent| matches!(agent.step, LifecycleStep::Nothing | LifecycleStep::WaitFor(_)));
    due.sort_by_key(|agent| {
        agent.record.request.as_ref().map(|request| request.request_kind != RequestKind::Spawn)
    });
    let paused = context.town.is_paused(PauseScope::Town);
    Ok(Survey {
        due: due.into_iter().map(|agent| agent.address).collect(),
        not_due: not_due.iter().map(|agent| (agent.address.clone(), NextCheck::of(agent))).collect(),
        paused,
        deacon_runs_as_cli,
        next_reminder_in: if paused { None } else { reminders::next_due_in(context)? },
        unsent_alerts: sender::waiting(context)?,
    })
}

/// Records an event for each agent that this daemon found already running.
fn record_adoptions(context: &Context, agents: &[AgentSnapshot]) -> Result<()> {
    context.store.atomically(|| {
        for (agent, run) in agents.iter().filter_map(|agent| Some((agent, agent.living_run()?))) {
            let reason = format!("it was already running, as pid {}", run.location.process.pid);
            context.store.record("agent.adopted", Some(&agent.address), &reason)?;
        }
        Ok(())
    })
}

/// Supervises one agent, reusing the spare database connection if it is available.
fn supervise(job_context: &JobContext, address: &str) -> Result<NextCheck> {
    direct::reap(&session_of(address));
    let slot = || job_context.spare_store.lock().unwrap_or_else(PoisonError::into_inner);
    let spare = slot().take().filter(|store| !store.is_replaced(&job_context.town));
    let context = job_context.context_on(spare.map_or_else(|| Store::open(&job_context.town), Ok)?);
    let next_check = supervise_unless_busy(job_context, &context, address)?;
    *slot() = Some(context.store);
    Ok(next_check)
}

fn supervise_unless_busy(job_context: &JobContext, context: &Context, address: &str) -> Result<NextCheck> {
    let Some(locked) = lock::try_acquire(context, address, Duration::ZERO)? else {
        return Ok(NextCheck::retry_in(RETRY_WHEN_LOCKED));
    };
    // A command may have acted on an edit of town.toml that the loop has not read yet. Acting on the old config would
    // undo that command's work.
    if ConfigStamp::of(&job_context.town) != job_context.config_stamp {
        return Ok(NextCheck::retry_in(live_config::SETTLE));
    }
    match supervise::now(&locked) {
        // A retry would not help. A survey picks the agent up again once its record can be read.
        Err(error) if error.is::<Unreadable>() => {
            records::report_unreadable(context).map(|()| NextCheck::default())
        }
        next_check => next_check,
    }
}

/// Posts the reminders that are due, and returns how soon the next one is. A reminder wakes its agent, so none is
/// posted while the town is paused.
fn remind(context: &Context) -> Result<Option<Duration>> {
    if context.town.is_paused(PauseScope::Town) {
        return Ok(None);
    }
    for reminder in reminders::post_due(context)? {
        delivery::announce(context, &reminder.from, &reminder.to, &format!("Reminder: {}", reminder.text));
    }
    reminders::next_due_in(context)
}

/// Fetches the heartbeat's URL if the chain is healthy. Returns how soon to try again, which is only in the first tick,
/// when the Deacon may not have started yet.
fn send_heartbeat(context: &Context) -> Result<Option<Duration>> {
    if ChainHealth::read(context)?.is_up {
        return heartbeat::send(context).map(|()| None);
    }
    Ok(context.town.daemon_state().is_some_and(|daemon| daemon.ticks == 1).then_some(RETRY_HEARTBEAT))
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

/// Raises an alert that a job keeps failing, unless the cause is a full disk, which has an alert of its own. The
/// database may be broken, so an alert that cannot be stored is sent directly on every channel.
fn report_failing_job(job_context: &JobContext, why: &str) {
    if free_space::is_full(job_context.town.root()) {
        return;
    }
    let alert = || Alert {
        condition: None,
        agent: None,
        title: "the daemon cannot do its work".into(),
        advice: format!("{why}\nThe daemon keeps trying. Run `gt daemon logs` for details."),
    };
    if job_context.context().and_then(|context| notify::alert(&context, alert())).is_err() {
        sender::send_unstored(&job_context.town, &job_context.config.settings, alert().into_draft());
    }
}
