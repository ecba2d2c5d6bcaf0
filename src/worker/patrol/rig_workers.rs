//! What the patrol needs in order to advance one rig's workers.

use anyhow::Result;

use crate::context::Context;
use crate::github::GitHub;
use crate::github::token::Token;
use crate::os::git::Login;
use crate::rig::Rig;
use crate::rig::status::RigStatus;
use crate::worker::git::clone::RigClone;
use crate::worker::model::job::{self, Job};

/// What the patrol needs in order to advance the workers of a rig whose base is protected.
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
    /// Returns `None` while the guard does not confirm that the base is protected, since no worker may advance then.
    pub fn new(
        context: &'a Context,
        rig: Rig<'a>,
        github: &'a GitHub<'a>,
        token: Option<&Token>,
    ) -> Result<Option<RigWorkers<'a>>> {
        let rig_status = RigStatus::of(context, rig)?;
        let base = rig_status.guard.base.clone().filter(|_| rig_status.may_advance());
        let login = token.map(|token| Login { site: rig.site(), password: token.reveal().into() });
        Ok(base.map(|base| RigWorkers { context, rig, github, rig_status, base, login }))
    }

    pub fn jobs(&self) -> Result<Vec<Job>> {
        job::jobs_of(self.context, self.rig)
    }

    pub fn open_clone(&self) -> Result<RigClone> {
        RigClone::open(&self.context.town, self.rig, self.login.clone())
    }
}
