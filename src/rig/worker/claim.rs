//! Taking on the issues that carry the rig's label.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use bytesize::ByteSize;
use serde::{Deserialize, Serialize};

use super::Crew;
use super::job::Job;
use super::machine::Event;
use super::work::Work;
use crate::agent::address;
use crate::agent::definition::Definition;
use crate::agent::runtime::Runtime;
use crate::agent::start;
use crate::context::Context;
use crate::github::issues::Issue;
use crate::host::{clock, environment, headroom};
use crate::rig::Rig;
use crate::store::workers::{Status, Worker};
use crate::store::{Document, Unreadable};
use crate::town::Town;
use crate::{notify, text};

const FAILURES_IN_A_RUN: usize = 3;
const REST_AFTER_A_RUN: Duration = Duration::from_secs(3600);

/// As of the last look at a rig's issues.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Intake {
    /// Labelled issues that have no worker.
    pub queued: usize,
    /// Why none of them is claimed, though there is room.
    pub obstacle: Option<String>,
}

impl Document for Intake {
    const KIND: &'static str = "intake";
    const IS_REBUILT: bool = true;
}

fn condition(rig: &str) -> String {
    format!("claims:{rig}")
}

pub fn forget_intake(context: &Context, rig: &str) -> Result<()> {
    notify::resolve(context, &condition(rig))?;
    context.store.delete::<Intake>(rig).map(drop)
}

impl Crew<'_> {
    pub fn claim(&self) -> Result<()> {
        let Crew { context, rig, github, .. } = self;
        let lock = context.town.try_lock(&format!("claim-{}", rig.repo_key()), Duration::ZERO)?;
        let Some(_one_at_a_time) = lock else { return Ok(()) };
        let (queued, outcome) = match github.labelled_issues(rig.settings.label()) {
            Ok(labelled) => {
                if self.standing.freeze().is_some() || super::is_halted(context)? {
                    return Ok(());
                }
                self.claim_from(labelled)?
            }
            Err(error) if error.may_pass() => return Ok(()),
            Err(error) => (0, Err(error).context("its issues cannot be read")),
        };
        let intake = Intake { queued, obstacle: outcome.err().map(|error| format!("{error:#}")) };
        let title = || format!("{} cannot claim issues", rig.name);
        let trouble =
            intake.obstacle.as_ref().map(|why| (title(), format!("{why}.\nIt is tried again every cycle.")));
        notify::track(context, &condition(rig.name), trouble)?;
        context.store.put(rig.name, &intake)
    }

    /// Returns how many are left in the queue, and what was in the way.
    fn claim_from(&self, mut labelled: Vec<Issue>) -> Result<(usize, Result<()>)> {
        let repo_key = self.rig.repo_key();
        self.release_unlabelled(&labelled)?;
        // Another rig may be on the same repository.
        let mut taken = Job::all(self.context)?;
        let busy = taken
            .iter()
            .filter(|job| job.worker.rig == self.rig.name && !job.worker.status.is_final())
            .count();
        taken.retain(|job| match job.work.repo_key == repo_key {
            true => !job.work.in_status.is_released,
            false => job.worker.rig == self.rig.name && !job.is_settled(),
        });
        labelled.retain(|issue| !taken.iter().any(|job| job.worker.issue == issue.number));
        // A worker whose records cannot be read is not listed, and still has its issue.
        labelled.retain(|issue| {
            !Job::load(self.context, self.rig.name, issue.number).is_err_and(|error| error.is::<Unreadable>())
        });
        let count = self.rig.settings.max_workers().saturating_sub(busy).min(labelled.len());
        // Otherwise one fault of the machine would fail every issue in turn.
        if count > 0
            && let Err(obstacle) = self.check_ready()
        {
            return Ok((labelled.len(), Err(obstacle)));
        }
        labelled[..count].iter().try_for_each(|issue| self.take_on(issue))?;
        Ok((labelled.len() - count, Ok(())))
    }

    /// Once an ended worker's issue has left the list, its coming back is a new request.
    fn release_unlabelled(&self, labelled: &[Issue]) -> Result<()> {
        let is_due = |job: &Job| {
            job.worker.status.is_final()
                && job.work.repo_key == self.rig.repo_key()
                && !job.work.in_status.is_released
                && !labelled.iter().any(|issue| issue.number == job.worker.issue)
        };
        for listed in self.jobs()?.iter().filter(|job| is_due(job)) {
            let Some((_lock, mut job)) = Job::try_hold(self.context, self.rig.name, listed.worker.issue)?
                .filter(|(_, job)| is_due(job))
            else {
                continue;
            };
            // The list also changes with the rig's label, and lags.
            match self.github.issue(job.worker.issue) {
                Ok(issue) if issue.is_open_with(&job.work.label) => continue,
                Err(error) if error.may_pass() => continue,
                Ok(_) | Err(_) => {}
            }
            let unmerged = job.worker.pr.filter(|_| job.worker.status != Status::Merged);
            match unmerged.map(|number| self.github.pull(number)) {
                Some(Ok(pull)) if pull.merged => job.apply(self.context, &Event::Landed)?,
                Some(Err(error)) if error.may_pass() => {}
                Some(Ok(_) | Err(_)) | None => {
                    job.work.in_status.is_released = true;
                    job.save(self.context)?;
                }
            }
        }
        Ok(())
    }

    fn check_ready(&self) -> Result<()> {
        self.check_no_run_of_failures()?;
        check_room(&self.context.town, self.rig)?;
        let clone = self.open_clone()?;
        // A fleet's hosts answer for their own programs.
        if self.context.config.settings.fleet.is_none() {
            check_programs(self.context, self.rig, &clone.git.dir)?;
        }
        clone.fetch(&self.base)
    }

    /// A broken `verify` or login would spend the whole queue.
    fn check_no_run_of_failures(&self) -> Result<()> {
        let mut ended = Vec::from_iter(self.jobs()?.into_iter().map(|job| job.worker));
        ended.retain(|worker| worker.status.is_final());
        ended.sort_by_key(|worker| std::cmp::Reverse(worker.since.wall));
        let Some(run @ [last, ..]) = ended.get(..FAILURES_IN_A_RUN) else { return Ok(()) };
        let is_alike = |worker: &Worker| worker.status == Status::Failed && worker.reason == last.reason;
        ensure!(
            !run.iter().all(is_alike) || clock::now().since(last.since) >= REST_AFTER_A_RUN,
            "its last {FAILURES_IN_A_RUN} workers failed alike ({}); it rests for {}, or until one is retried or cancelled",
            last.reason.as_deref().unwrap_or_default(),
            text::span(REST_AFTER_A_RUN)
        );
        Ok(())
    }

    fn take_on(&self, issue: &Issue) -> Result<()> {
        let (context, repo_key, label) = (self.context, self.rig.repo_key(), self.rig.settings.label());
        let Some(_lock) = Job::lock(&context.town, self.rig.name, issue.number, Duration::ZERO)? else {
            return Ok(());
        };
        match Job::load(context, self.rig.name, issue.number)?.filter(|job| job.work.repo_key == repo_key) {
            _ if super::is_halted(self.context)? => Ok(()),
            Some(mut job) if job.work.in_status.is_released => {
                // The list may be an old one.
                if !self.github.issue(issue.number).is_ok_and(|it| it.is_open_with(label)) {
                    return Ok(());
                }
                job.work.label = label.into();
                let event =
                    if job.worker.status == Status::Merged { Event::Reopened } else { Event::Retried };
                job.apply(context, &event)
            }
            Some(_) => Ok(()),
            None => {
                let (rig, status, since) = (self.rig.name.into(), Status::Claimed, clock::now());
                let worker =
                    Worker { rig, issue: issue.number, status, since, pr: None, reason: None, told: None };
                let title = text::shorten(&text::one_line(&issue.title), 200);
                let job =
                    Job { worker, work: Work { repo_key, title, label: label.into(), ..Work::default() } };
                context
                    .store
                    .durably(|| job.save(context).and_then(|()| job.record(context, None, &job.work.title)))
            }
        }
    }
}

pub fn check_room(town: &Town, Rig { settings, .. }: Rig) -> Result<()> {
    let room = [
        ("memory", headroom::free_memory()?, settings.min_free_memory()),
        ("disk", headroom::free_disk(town.root())?, settings.min_free_disk()),
    ];
    for (what, free, needed) in room {
        ensure!(
            free >= needed,
            "the machine has {} of {what} free, and a worker needs {}",
            ByteSize(free),
            ByteSize(needed)
        );
    }
    Ok(())
}

/// The agent's and the verification's.
pub fn check_programs(Context { town, config, .. }: &Context, rig: Rig, clone: &Path) -> Result<()> {
    let worker =
        Definition::find(town, config, &address::of_worker(rig.name, 1)).context("it has no worker table")?;
    let command = match worker.driven().filter(|_| worker.command.is_empty()) {
        Some(cli) => vec![Runtime::load_or_embedded(town, &cli.runtime)?.program],
        None => worker.command.clone(),
    };
    let path = environment::path_with_own_folder(worker.env.get("PATH").map(String::as_str));
    for command in
        [Some(&command), rig.settings.verify.as_ref().map(|verify| &verify.0)].into_iter().flatten()
    {
        // One in the repository may be newer than the clone's own checkout.
        if !command.first().is_some_and(|program| program.contains('/') && !program.starts_with(['/', '~'])) {
            start::find_program(command, clone, &path)?;
        }
    }
    Ok(())
}
