//! One fresh reading of all that the gate judges.

use anyhow::Result;

use super::reason::Reason;
use crate::context::Context;
use crate::github::protection::RequiredCheck;
use crate::github::pulls::{Pull, Review};
use crate::github::repository::{Branch, Repository};
use crate::github::{self, Error, GitHub};
use crate::rig::Rig;
use crate::rig::checks::{self, CiCheck};
use crate::rig::ci::CiHealth;
use crate::rig::protection::Protection;
use crate::town::config::MergeMethod;

pub struct Facts<'a> {
    pub rig: Rig<'a>,
    pub repository: Repository,
    pub base: Branch,
    pub protection: Protection,
    /// The stored health with one more sample, which is not stored: trying twice must not freeze the rig.
    pub health: CiHealth,
    pub pull: Pull,
    /// `None` for a pull request that is not open.
    pub details: Option<Details>,
}

pub struct Details {
    pub commits_behind: u64,
    pub on_head: Vec<CiCheck>,
    pub on_test_merge: Vec<CiCheck>,
    pub unfinished_workflows: Vec<String>,
    pub reviews: Vec<Review>,
}

fn unread(what: &str) -> impl FnOnce(Error) -> Reason {
    move |error| Reason::Unread(what.into(), error)
}

impl<'a> Facts<'a> {
    /// The inner error is the first thing that could not be read.
    pub fn read(
        context: &Context,
        rig: Rig<'a>,
        github: &GitHub,
        number: u32,
    ) -> Result<Result<Facts<'a>, Reason>> {
        let (mut facts, on_base) = match Facts::from_github(rig, github, number) {
            Ok(found) => found,
            Err(reason) => return Ok(Err(reason)),
        };
        let stored = CiHealth::stored(context, rig, &facts.base.name)?;
        facts.health = stored.after(&on_base, &facts.required_checks(), rig.settings);
        Ok(Ok(facts))
    }

    fn from_github(rig: Rig<'a>, github: &GitHub, number: u32) -> Result<(Facts<'a>, Vec<CiCheck>), Reason> {
        let repository = github.repository().map_err(unread(&format!("the repository {}", rig.repo())))?;
        let pull = github.pull(number).map_err(unread(&format!("pull request {number}")))?;
        let name = rig.settings.base.as_ref().unwrap_or(&repository.default_branch);
        let base = github.branch(name).map_err(unread(&format!("the branch {name}")))?;
        // GitHub follows a branch that was renamed.
        if base.name != *name {
            return Err(Reason::Renamed { from: name.clone(), to: base.name });
        }
        let protection = Protection::read(github, name);
        let on_base =
            checks::read(github, &base.commit.sha).map_err(unread(&format!("the checks of {name}")))?;
        let details =
            (pull.state == "open").then(|| Details::read(github, number, &pull, &base)).transpose()?;
        Ok((Facts { rig, repository, base, protection, health: CiHealth::default(), pull, details }, on_base))
    }

    pub fn required_checks(&self) -> Vec<RequiredCheck> {
        self.rig.required_checks(self.protection.required_checks(), &self.base)
    }

    /// The configured one, else the first that is allowed.
    pub fn method(&self) -> Option<MergeMethod> {
        let is_wanted = |method| self.rig.settings.merge_method.is_none_or(|wanted| wanted == method);
        let methods = [MergeMethod::Merge, MergeMethod::Squash, MergeMethod::Rebase];
        methods
            .into_iter()
            .find(|it| is_wanted(*it) && self.repository.allows(*it) && self.protection.allows(*it))
    }

    /// Whether the base or the pull request is no longer the one that was judged.
    pub fn change_since(&self, github: &GitHub, number: u32) -> Option<Reason> {
        let look = || -> github::Result<bool> {
            let now = github.pull(number)?;
            let then = &self.pull;
            let is_same_pull = (&now.state, now.draft, &now.head.sha, &now.base.branch, &now.mergeable_state)
                == (&then.state, then.draft, &then.head.sha, &then.base.branch, &then.mergeable_state);
            Ok(is_same_pull && github.branch(&self.base.name)?.commit.sha == self.base.commit.sha)
        };
        match look() {
            Ok(is_same) => (!is_same).then_some(Reason::Changed),
            Err(error) => {
                Some(Reason::Unread("the base and the pull request, at the last look,".into(), error))
            }
        }
    }
}

impl Details {
    fn read(github: &GitHub, number: u32, pull: &Pull, base: &Branch) -> Result<Details, Reason> {
        let head = &pull.head.sha;
        let on_test_merge = match pull.merge_commit_sha.as_ref().map(|sha| checks::read(github, sha)) {
            // GitHub replaces a test merge whenever either side moves.
            None | Some(Err(Error::Refused { status: 404 | 422, .. })) => Vec::new(),
            Some(checks) => checks.map_err(unread("the checks of its test merge"))?,
        };
        let commits_behind =
            github.commits_behind(&base.commit.sha, head).map_err(unread("its distance from the base"))?;
        let (on_head, unfinished_workflows) =
            checks::read_with_workflows(github, head).map_err(unread("its checks"))?;
        Ok(Details {
            commits_behind,
            on_head,
            unfinished_workflows,
            on_test_merge,
            reviews: github.reviews(number).map_err(unread("its reviews"))?,
        })
    }
}
