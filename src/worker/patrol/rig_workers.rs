//! What the patrol needs in order to move one rig's workers on.

use anyhow::Result;

use crate::context::Context;
use crate::github::GitHub;
use crate::github::token::Token;
use crate::os::git::Login;
use crate::rig::Rig;
use crate::rig::status::RigStatus;
use crate::worker::git::clone::RigClone;
use crate::worker::model::job::{self, Job};

/// What the patrol has at hand for the workers of a rig whose guard holds.
pub struct RigWorkers<'a> {
    pub context: &'a Context,
    pub rig: Rig<'a>,
    pub github: &'a GitHub<'a>,
    pub rig_status: RigStatus<'a>,
    pub base: String,
    pub login: Option<Login>,
}

impl<'a> RigWorkers<'a> {
    /// `None` while the rig may do nothing.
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
