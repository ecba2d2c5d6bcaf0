//! Workers: each takes one labelled issue to a merged pull request, or to a reason why not.

mod advance;
pub mod approval;
mod claim;
pub mod clone;
mod commit;
mod consent;
mod content;
mod decide;
mod duty;
pub mod errand;
mod feedback;
#[cfg(test)]
mod git_tests;
mod history;
pub mod job;
mod machine;
pub mod manual;
mod publish;
mod pull;
mod remarks;
mod remote;
mod steps;
pub mod stint;
mod tidy;
pub mod time_limit;
pub mod transfer;
mod tree;
pub mod verification;
mod weight;
pub mod work;

use anyhow::Result;

pub use self::claim::{Intake, check_programs, check_room, forget_intake};
use self::clone::RigClone;
use self::job::Job;
use self::machine::Event;
use self::work::Wait;
use super::Rig;
use super::standing::Standing;
use crate::agent::address::DEACON;
use crate::agent::record::{Intent, Record};
use crate::context::Context;
use crate::github::GitHub;
use crate::github::token::Token;
use crate::host::git::Login;
use crate::town::pause::Scope;

/// What the patrol has at hand for the workers of a rig whose guard holds.
pub struct Crew<'a> {
    context: &'a Context,
    rig: Rig<'a>,
    github: &'a GitHub<'a>,
    standing: Standing<'a>,
    base: String,
    login: Option<Login>,
}

/// What came of one look at a worker.
enum Progress {
    Event(Event),
    Wait(Option<Wait>),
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

    fn jobs(&self) -> Result<Vec<Job>> {
        jobs_of(self.context, self.rig)
    }

    fn open_clone(&self) -> Result<RigClone> {
        RigClone::open(&self.context.town, self.rig, self.login.clone())
    }
}

/// Asked before every step, since a pass over the workers can take minutes.
fn is_halted(Context { town, store, .. }: &Context) -> Result<bool> {
    let is_down = store.get_or_default::<Record>(DEACON)?.intent == Intent::Down;
    Ok(is_down || town.is_paused(Scope::Town) || town.is_paused(Scope::Deacon))
}

fn jobs_of(context: &Context, rig: Rig) -> Result<Vec<Job>> {
    Job::all_where(context, |worker| worker.rig == rig.name)
}

pub fn has_unfinished(context: &Context, rig: Rig) -> Result<bool> {
    Ok(!jobs_of(context, rig)?.iter().all(Job::is_settled))
}
