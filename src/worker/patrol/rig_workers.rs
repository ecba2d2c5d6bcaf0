//! What the patrol needs in order to advance one rig's workers.

use std::time::Duration;

use anyhow::{Context as _, Result};

use crate::context::Context;
use crate::github::GitHub;
use crate::github::token::Token;
use crate::os::git::Login;
use crate::rig::Rig;
use crate::rig::rename::Rename;
use crate::rig::status::RigStatus;
use crate::town::lock::DEFAULT_LOCK_TIMEOUT;
use crate::worker::git::clone::RigClone;
use crate::worker::model::job::{self, Job};

const CYCLES_FOR_A_CHECK: u32 = 10;

/// What the patrol needs in order to advance the workers of a rig.
pub struct RigWorkers<'a> {
    pub context: &'a Context,
    pub rig: Rig<'a>,
    pub github: &'a GitHub<'a>,
    pub rig_status: RigStatus<'a>,
    /// The name of the base branch.
    pub base: String,
    /// The GitHub token, in the form that git uses.
    pub login: Option<Login>,
}

impl<'a> RigWorkers<'a> {
    /// Returns `None` while the guard keeps the rig's workers from advancing.
    pub fn new(
        context: &'a Context,
        rig: Rig<'a>,
        github: &'a GitHub<'a>,
        token: Option<&Token>,
    ) -> Result<Option<RigWorkers<'a>>> {
        let rig_status = RigStatus::of(context, rig)?;
        let base = rig_status.guard.base.clone().filter(|_| rig_status.may_advance());
        let login = rig.login(token);
        Ok(base.map(|base| RigWorkers { context, rig, github, rig_status, base, login }))
    }

    pub fn jobs(&self) -> Result<Vec<Job>> {
        job::jobs_of(self.context, self.rig)
    }

    /// How long a check may take to show up on GitHub, after which it is taken never to come.
    pub fn patience_for_a_check(&self) -> Duration {
        let settings = &self.context.config.settings;
        settings.deacon.cycle.saturating_mul(CYCLES_FOR_A_CHECK).min(settings.stuck.waiting_ci.0)
    }

    /// Moves the workers over to the repository's new name, once the config has that. They would otherwise count as
    /// workers of another repository.
    pub fn follow_rename(&self) -> Result<()> {
        let Some(rename) = Rename::stored(self.context, self.rig) else { return Ok(()) };
        let keys = [rename.from, rename.to].map(|name| self.rig.key_of(&name));
        let is_behind =
            |job: &&Job| keys.contains(&job.work.repo_key) && job.work.repo_key != self.rig.repo_key();
        for listed in self.jobs()?.iter().filter(is_behind) {
            let issue = listed.worker.issue;
            let lock = Job::lock(&self.context.town, self.rig.name, issue, DEFAULT_LOCK_TIMEOUT)?;
            let _lock = lock.with_context(|| format!("{} is busy", listed.name()))?;
            if let Some(mut job) = Job::load(self.context, self.rig.name, issue)? {
                job.work.repo_key = self.rig.repo_key();
                job.save(self.context)?;
            }
        }
        Ok(())
    }

    pub fn open_clone(&self) -> Result<RigClone> {
        RigClone::open(self.context, self.rig, self.login.clone())
    }
}
