//! Runs each rig's GitHub work in order on a thread of its own. A cycle waits for the threads only briefly, so a slow
//! GitHub delays neither the heartbeat, the agents' checks nor another rig.
//!
//! A *round* is one pass through a rig's tasks. It may outlast the cycle that began it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow};
use serde::{Deserialize, Serialize};

use crate::agent::model::assignment::WorkerNews;
use crate::context::Context;
use crate::github::token::Keyring;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::refinery;
use crate::rig::fault::Fault;
use crate::rig::guard::Guard;
use crate::rig::protection::{Assessment, GuardStatus};
use crate::rig::{Rig, ci, gate, rename, reports};
use crate::store::Document;
use crate::town::Town;
use crate::town::config::Config;
use crate::worker::model::job;
use crate::worker::patrol::rig_workers::RigWorkers;
use crate::worker::patrol::{advance, base_trial, claim};
use crate::worker::step::time_limit;

/// The most time that one cycle spends waiting for the threads.
const LONGEST_WAIT_IN_A_CYCLE: Duration = Duration::from_secs(3);

/// A piece of work for a rig's thread.
#[derive(Clone, Copy, PartialEq)]
pub enum RigTask {
    /// Checks that the base branch is protected.
    Guard,
    /// Reads the base branch's CI results.
    CiHealth,
    /// Wakes the refinery if the base is red, and publishes what it has proposed.
    Refinery,
    /// Claims labelled issues.
    Claim,
    /// Finds out what became of a merge whose sender got no clear reply, or died.
    SettleMerge,
    /// Advances every worker.
    Workers,
    /// Advances only the workers whose step has ended. This task runs between rounds.
    WorkersWithNews,
    /// Files the waiting memory reports as issues.
    FileReports,
}

/// When a rig's last round began. Nudges bring cycles forward, but must not bring rounds forward: two samples taken a
/// moment apart are worth no more than one.
#[derive(Serialize, Deserialize)]
pub struct Round(Moment);

impl Document for Round {
    const KIND: &'static str = "rig_round";
    const IS_REBUILT: bool = true;
}

/// The threads of all the rigs.
#[derive(Default)]
pub struct RigThreads {
    /// Each rig's thread, by the rig's name.
    threads: BTreeMap<String, RigThread>,
    /// How much longer the current cycle may wait for the threads.
    wait_budget: Duration,
}

/// The patrol's handle on one rig's thread.
struct RigThread {
    tasks: Sender<(RigTask, Arc<Config>)>,
    outcomes: Receiver<Result<()>>,
    /// The number of tasks sent whose outcome has not been received.
    unfinished: usize,
    /// Whether the rig takes part in the round that the current cycle began.
    is_in_round: bool,
}

impl RigThreads {
    /// Chooses the rigs that take part in this cycle's round, and returns the first error left from earlier tasks.
    ///
    /// A rig takes part if it has finished its last round and a new one is due: the last began at least a cycle ago,
    /// the rig's guard has never been checked, or `is_forced` is set.
    pub fn begin_round(&mut self, context: &Context, is_forced: bool) -> Result<()> {
        let store = &context.store;
        let cycle = context.config.settings.deacon.cycle;
        let now = clock::now();
        // A fleet's host has its town's rigs in its config, and must neither claim nor merge.
        let is_ours = |name: &str| Rig::named(&context.config, name).is_some() && !context.town.is_host();
        self.threads.retain(|name, _| is_ours(name));
        self.threads.values_mut().for_each(|thread| thread.is_in_round = false);
        let last_round_result = self.wait(Duration::ZERO);
        self.wait_budget = cycle.min(LONGEST_WAIT_IN_A_CYCLE);
        for rig in Rig::all(&context.config).filter(|rig| is_ours(rig.name)) {
            let thread = self
                .threads
                .entry(rig.name.into())
                .or_insert_with(|| RigThread::spawn(&context.town, rig.name));
            let is_due = is_forced
                || store.get::<Round>(rig.name)?.is_none_or(|last| now.since(last.0) >= cycle)
                || Guard::stored(context, rig)?.checked_at.is_none();
            thread.is_in_round = is_due && thread.unfinished == 0;
            if thread.is_in_round {
                store.put(rig.name, &Round(now))?;
            }
        }
        last_round_result
    }

    /// Sends `task` to every rig in the round, and waits for as long as the cycle still may.
    pub fn run(&mut self, context: &Context, task: RigTask) -> Result<()> {
        for thread in self.threads.values_mut().filter(|thread| thread.is_in_round) {
            thread.send(task, context);
        }
        let started = Instant::now();
        let outcome = self.wait_for(self.wait_budget, |thread| thread.is_in_round);
        self.wait_budget = self.wait_budget.saturating_sub(started.elapsed());
        outcome
    }

    /// Advances the workers whose step has ended, in the idle rigs that are not in this round. A busy rig's thread
    /// wakes the Deacon when it has finished.
    pub fn pass_on_news(&mut self, context: &Context) -> Result<()> {
        for rig in context.store.all::<WorkerNews>()?.keys() {
            if let Some(thread) =
                self.threads.get_mut(rig).filter(|thread| !thread.is_in_round && thread.unfinished == 0)
            {
                thread.send(RigTask::WorkersWithNews, context);
            }
        }
        Ok(())
    }

    /// Waits up to `limit` for all unfinished tasks. Returns the first failure.
    pub fn wait(&mut self, limit: Duration) -> Result<()> {
        self.wait_for(limit, |_| true)
    }

    /// Waits up to `limit` for the threads that `is_awaited` selects, and forgets any of them that has died.
    fn wait_for(&mut self, limit: Duration, is_awaited: fn(&RigThread) -> bool) -> Result<()> {
        let deadline = Instant::now() + limit;
        let mut first_failure = None;
        self.threads.retain(|name, thread| {
            while thread.unfinished > 0 && is_awaited(thread) {
                let (outcome, is_alive) =
                    match thread.outcomes.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                        Ok(outcome) => (outcome, true),
                        Err(RecvTimeoutError::Timeout) => break,
                        Err(RecvTimeoutError::Disconnected) => (Err(anyhow!("its thread has died")), false),
                    };
                thread.unfinished -= 1;
                first_failure = first_failure.take().or(outcome.context(format!("rig {name}")).err());
                if !is_alive {
                    return false;
                }
            }
            true
        });
        first_failure.map_or(Ok(()), Err)
    }
}

impl RigThread {
    fn spawn(town: &Town, name: &str) -> RigThread {
        let (tasks, inbox) = mpsc::channel();
        let (outbox, outcomes) = mpsc::channel();
        let town = town.clone();
        let name = name.to_owned();
        std::thread::spawn(move || {
            let mut keyring = Keyring::new(true);
            for (task, config) in inbox {
                let mut has_news = false;
                let outcome = Context::with_config(town.clone(), config).and_then(|context| {
                    perform(&context, Rig::find(&context.config, &name)?, task, &mut keyring)?;
                    has_news = context.store.get::<WorkerNews>(&name)?.is_some();
                    Ok(())
                });
                if outbox.send(outcome).is_err() {
                    return;
                }
                if has_news {
                    town.deacon_pipe().wake();
                }
            }
        });
        RigThread { tasks, outcomes, unfinished: 0, is_in_round: false }
    }

    fn send(&mut self, task: RigTask, context: &Context) {
        // A send fails if the thread has died, which `wait_for` reports.
        let _ = self.tasks.send((task, context.config.clone()));
        self.unfinished += 1;
    }
}

/// Does one task for one rig, connecting to GitHub only if there is something to do.
fn perform(context: &Context, rig: Rig, task: RigTask, keyring: &mut Keyring) -> Result<()> {
    let guard = Guard::stored(context, rig)?;
    let is_needed = match task {
        RigTask::Guard => true,
        RigTask::CiHealth => guard.base.is_some(),
        RigTask::Refinery => guard.base.is_some() && rig.settings.refinery.is_some(),
        RigTask::Claim => rig.settings.worker().is_some(),
        RigTask::Workers | RigTask::WorkersWithNews => {
            context.store.delete::<WorkerNews>(rig.name)?;
            job::has_unfinished(context, rig)? || base_trial::has_news(context, rig)?
        }
        RigTask::SettleMerge => gate::is_unsettled(context, rig)?,
        RigTask::FileReports => !reports::waiting(context, rig)?.is_empty(),
    };
    if !is_needed {
        return Ok(());
    }
    let unusable = |status, error: anyhow::Error| Assessment {
        status,
        error: Some(format!("{error:#}")),
        ..Assessment::default()
    };
    let token = rig.token(context, keyring).map_err(|error| match Fault::of_rig(&error) {
        Fault::Outage(_) => unusable(GuardStatus::Unreachable, error),
        Fault::Setup(_) => unusable(GuardStatus::NoToken, error),
    });
    let github = token.clone().and_then(|token| match token {
        // Without a token, GitHub allows only 60 requests an hour, and counts a 304 reply among them.
        None if rig.is_on_public_github() => {
            Err(Assessment { status: GuardStatus::NoToken, ..Assessment::default() })
        }
        token => rig.connect(context, token).map_err(|error| unusable(GuardStatus::Unreachable, error)),
    });
    match (task, github) {
        (RigTask::Guard, Ok(github)) => {
            let guard = guard.poll(rig, &github);
            if guard.lets_workers_advance(rig) {
                rename::check(context, rig, &github)?;
            }
            guard.store_and_alert(context, rig)
        }
        (RigTask::Guard, Err(assessment)) => {
            Guard::of(rig, guard.base, assessment).store_and_alert(context, rig)
        }
        (RigTask::CiHealth, Ok(github)) => ci::sample(context, rig, &github, &guard.base.unwrap_or_default()),
        (RigTask::Refinery, Ok(github)) => {
            let login = rig.login(token.ok().flatten().as_ref());
            refinery::patrol::advance(context, rig, &github, &guard.base.unwrap_or_default(), login)
        }
        (RigTask::SettleMerge, Ok(github)) => gate::settle(context, rig, &github),
        (RigTask::Claim | RigTask::Workers | RigTask::WorkersWithNews, Ok(github)) => {
            match (RigWorkers::new(context, rig, &github, token.ok().flatten().as_ref())?, task) {
                (Some(workers), _) => perform_for_workers(&workers, task),
                (None, RigTask::Claim) => Ok(()),
                (None, _) => time_limit::enforce_all(context, rig),
            }
        }
        (RigTask::Workers, Err(_)) => time_limit::enforce_all(context, rig),
        (RigTask::FileReports, Ok(github)) => reports::file(context, rig, &github),
        // The guard task has already reported why GitHub cannot be used.
        (_, Err(_)) => Ok(()),
    }
}

fn perform_for_workers(workers: &RigWorkers, task: RigTask) -> Result<()> {
    let RigWorkers { context, rig, .. } = *workers;
    workers.follow_rename()?;
    if task == RigTask::Claim {
        return claim::claim(workers);
    }
    // The claims that have waited for a trial of the base are made as soon as it ends.
    if rig.settings.worker().is_some() && base_trial::has_news(context, rig)? {
        claim::claim(workers)?;
    }
    advance::advance(workers, task == RigTask::WorkersWithNews)
}
