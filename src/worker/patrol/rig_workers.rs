//! What the patrol needs in order to move one rig's workers on.

use anyhow::Result;

use crate::context::Context;
use crate::github::GitHub;
use crate::github::token::Token;
use crate::os::git::Login;
use crate::rig::Rig;
use crate::rig::status::Standing;
use crate::worker::git::clone::RigClone;
use crate::worker::model::job::{self, Job};

/// What the patrol has at hand for the workers of a rig whose guard holds.
pub struct Crew<'a> {
    pub context: &'a Context,
    pub rig: Rig<'a>,
    pub github: &'a GitHub<'a>,
    pub standing: Standing<'a>,
    pub base: String,
    pub login: Option<Login>,
}

impl<'a> Crew<'a> {
    /// `None` while the rig may do nothing.
    pub fn muster(
        context: &'a Context,
        rig: Rig<'a>,
        github: &'a GitHub<'a>,
        token: Option<&Token>,
    ) -> Result<Option<Crew<'a>>> {
        let standing = Standing::of(context, rig)?;
        let base = standing.guard.base.clone().filter(|_| standing.may_advance());
        let login = token.map(|token| Login { site: rig.site(), password: token.reveal().into() });
        Ok(base.map(|base| Crew { context, rig, github, standing, base, login }))
    }

    pub fn jobs(&self) -> Result<Vec<Job>> {
        job::jobs_of(self.context, self.rig)
    }

    pub fn open_clone(&self) -> Result<RigClone> {
        RigClone::open(&self.context.town, self.rig, self.login.clone())
    }
}
