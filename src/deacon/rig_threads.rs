//! Each rig's dealings with GitHub run in order on a thread of its own. The cycle waits for them
//! only briefly, so a slow GitHub holds up neither the heartbeat, the agents nor another rig.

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
use crate::rig::guard::Guard;
use crate::rig::protection::{Assessment, GuardStatus};
use crate::rig::{Rig, ci, gate, reports};
use crate::store::Document;
use crate::town::Town;
use crate::town::config::Config;
use crate::worker::model::job;
use crate::worker::patrol::rig_workers::RigWorkers;
use crate::worker::patrol::{advance, claim};
use crate::worker::step::time_limit;

const LONGEST_WAIT_IN_A_CYCLE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq)]
pub enum RigTask {
    Guard,
    CiHealth,
    Claim,
    SettleMerge,
    Workers,
    /// Between rounds, only those whose step has ended.
    WorkersWithNews,
    FileReports,
}

/// When a rig's last round began. Nudges bring cycles forward, and two samples a moment apart are one.
#[derive(Serialize, Deserialize)]
pub struct Round(Moment);

impl Document for Round {
    const KIND: &'static str = "rig_round";
    const IS_REBUILT: bool = true;
}

#[derive(Default)]
pub struct RigThreads {
    threads: BTreeMap<String, RigThread>,
    patience: Duration,
}

struct RigThread {
    orders: Sender<(RigTask, Arc<Config>)>,
    outcomes: Receiver<Result<()>>,
    unfinished: usize,
    is_in_round: bool,
}

impl RigThreads {
    /// A rig takes part if it has finished its last round, and that began a cycle ago or `is_forced`.
    pub fn begin_round(&mut self, context: &Context, is_forced: bool) -> Result<()> {
        let store = &context.store;
        let cycle = context.config.settings.deacon.cycle;
        let now = clock::now();
        // A fleet's host has its town's rigs in its config, and must neither claim nor merge.
        let is_ours = |name: &str| Rig::named(&context.config, name).is_some() && !context.town.is_host();
        self.threads.retain(|name, _| is_ours(name));
        self.threads.values_mut().for_each(|thread_of_rig| thread_of_rig.is_in_round = false);
        let from_last_round = self.wait(Duration::ZERO);
        self.patience = cycle.min(LONGEST_WAIT_IN_A_CYCLE);
        for rig in Rig::all(&context.config).filter(|rig| is_ours(rig.name)) {
            let thread_of_rig = self
                .threads
                .entry(rig.name.into())
                .or_insert_with(|| RigThread::open(&context.town, rig.name));
            let is_due = is_forced
                || store.get::<Round>(rig.name)?.is_none_or(|last| now.since(last.0) >= cycle)
                || Guard::stored(context, rig)?.checked_at.is_none();
            thread_of_rig.is_in_round = is_due && thread_of_rig.unfinished == 0;
            if thread_of_rig.is_in_round {
                store.put(rig.name, &Round(now))?;
            }
        }
        from_last_round
    }

    pub fn run(&mut self, context: &Context, task: RigTask) -> Result<()> {
        for thread_of_rig in self.threads.values_mut().filter(|thread_of_rig| thread_of_rig.is_in_round) {
            thread_of_rig.order(task, context);
        }
        let started = Instant::now();
        let outcome = self.wait_for(self.patience, |thread_of_rig| thread_of_rig.is_in_round);
        self.patience = self.patience.saturating_sub(started.elapsed());
        outcome
    }

    /// For the rigs that are not in this round. One that is busy rings the bell when it has done.
    pub fn pass_on_news(&mut self, context: &Context) -> Result<()> {
        for rig in context.store.all::<WorkerNews>()?.keys() {
            if let Some(thread_of_rig) = self
                .threads
                .get_mut(rig)
                .filter(|thread_of_rig| !thread_of_rig.is_in_round && thread_of_rig.unfinished == 0)
            {
                thread_of_rig.order(RigTask::WorkersWithNews, context);
            }
        }
        Ok(())
    }

    /// Waits up to `limit` for what is under way. Returns the first failure.
    pub fn wait(&mut self, limit: Duration) -> Result<()> {
        self.wait_for(limit, |_| true)
    }

    fn wait_for(&mut self, limit: Duration, is_awaited: fn(&RigThread) -> bool) -> Result<()> {
        let deadline = Instant::now() + limit;
        let mut first_failure = None;
        self.threads.retain(|name, thread_of_rig| {
            while thread_of_rig.unfinished > 0 && is_awaited(thread_of_rig) {
                let (outcome, lives) = match thread_of_rig
                    .outcomes
                    .recv_timeout(deadline.saturating_duration_since(Instant::now()))
                {
                    Ok(outcome) => (outcome, true),
                    Err(RecvTimeoutError::Timeout) => break,
                    Err(RecvTimeoutError::Disconnected) => (Err(anyhow!("its thread has died")), false),
                };
                thread_of_rig.unfinished -= 1;
                first_failure = first_failure.take().or(outcome.context(format!("rig {name}")).err());
                if !lives {
                    return false;
                }
            }
            true
        });
        first_failure.map_or(Ok(()), Err)
    }
}

impl RigThread {
    fn open(town: &Town, name: &str) -> RigThread {
        let (orders, inbox) = mpsc::channel();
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
        RigThread { orders, outcomes, unfinished: 0, is_in_round: false }
    }

    fn order(&mut self, task: RigTask, context: &Context) {
        // A lane that has died says so when it is waited for.
        let _ = self.orders.send((task, context.config.clone()));
        self.unfinished += 1;
    }
}

fn perform(context: &Context, rig: Rig, task: RigTask, keyring: &mut Keyring) -> Result<()> {
    let guard = Guard::stored(context, rig)?;
    let is_needed = match task {
        RigTask::Guard => guard.is_worth_reading_again(),
        RigTask::CiHealth => guard.base.is_some(),
        RigTask::Claim => rig.settings.worker().is_some(),
        RigTask::Workers | RigTask::WorkersWithNews => {
            context.store.delete::<WorkerNews>(rig.name)?;
            job::has_unfinished(context, rig)?
        }
        RigTask::SettleMerge => gate::is_unsettled(context, rig)?,
        RigTask::FileReports => !reports::waiting(context, rig)?.is_empty(),
    };
    if !is_needed {
        return Ok(());
    }
    let token = rig.token(context, keyring);
    let github = match token.clone() {
        // It allows 60 requests an hour without a token, and counts a 304 among them.
        None if rig.is_on_public_github() => {
            Err(Assessment { status: GuardStatus::NoToken, ..Assessment::default() })
        }
        token => rig.connect(context, token).map_err(|error| Assessment {
            status: GuardStatus::Unreachable,
            error: Some(format!("{error:#}")),
            ..Assessment::default()
        }),
    };
    match (task, github) {
        (RigTask::Guard, Ok(github)) => Guard::read(rig, &github).store_and_alert(context, rig),
        (RigTask::Guard, Err(assessment)) => {
            Guard::of(rig, guard.base, assessment).store_and_alert(context, rig)
        }
        (RigTask::CiHealth, Ok(github)) => ci::sample(context, rig, &github, &guard.base.unwrap_or_default()),
        (RigTask::SettleMerge, Ok(github)) => gate::settle(context, rig, &github),
        (RigTask::Claim | RigTask::Workers | RigTask::WorkersWithNews, Ok(github)) => {
            match (RigWorkers::new(context, rig, &github, token.as_ref())?, task) {
                (Some(workers), RigTask::Claim) => claim::claim(&workers),
                (Some(workers), _) => advance::advance(&workers, task == RigTask::WorkersWithNews),
                (None, RigTask::Claim) => Ok(()),
                (None, _) => time_limit::keep_all(context, rig),
            }
        }
        (RigTask::Workers, Err(_)) => time_limit::keep_all(context, rig),
        (RigTask::FileReports, Ok(github)) => reports::file(context, rig, &github),
        // The guard has said why.
        (_, Err(_)) => Ok(()),
    }
}
