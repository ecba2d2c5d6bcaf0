//! Reads from GitHub, fresh for each attempt, everything that the gate's rules need.

use anyhow::Result;

use super::blocking;
use super::reason::Reason;
use crate::context::Context;
use crate::github::protection::RequiredCheck;
use crate::github::pulls::{Pull, Review};
use crate::github::repository::{Branch, Repository};
use crate::github::{self, Error, GitHub};
use crate::rig::Rig;
use crate::rig::checks::{self, ChecksAndWorkflows, CiCheck};
use crate::rig::health::{CiHealth, Sample};
use crate::rig::protection::Protection;
use crate::town::config::MergeMethod;

/// The state of a pull request and its base, as the gate has just read it.
pub struct Facts<'a> {
    pub rig: Rig<'a>,
    pub repository: Repository,
    pub base: Branch,
    pub protection: Protection,
    /// The base's stored CI health, plus one new sample. That sample is not stored, because trying to merge twice must
    /// not freeze the rig.
    pub health: CiHealth,
    pub pull: Pull,
    /// The facts that only an open pull request has, or `None` if it is not open.
    pub details: Option<Details>,
}

/// The checks, reviews and position of an open pull request.
pub struct Details {
    /// The number of the base's commits that the pull request lacks.
    pub commits_behind: u64,
    /// The checks on the head commit.
    pub on_head: Vec<CiCheck>,
    /// The checks on GitHub's test merge of the pull request into the base.
    pub on_test_merge: Vec<CiCheck>,
    /// The workflows that are still running on the head commit and have no pending check to show it.
    pub unfinished_workflows: Vec<String>,
    /// Whether the token may see only some of the checks; see `ChecksAndWorkflows`.
    pub is_partial: bool,
    /// The reviews, without the objections of outsiders.
    pub reviews: Vec<Review>,
    /// Which of GitHub's rules is not met, if GitHub blocks the merge.
    pub why_blocked: String,
}

/// The way in which a pull request gets into the base.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MergeRoute {
    Direct(MergeMethod),
    /// The base has a merge queue, which has its own method.
    Queue,
}

/// The result of reading the facts.
pub enum FactsReading<'a> {
    Complete(Box<Facts<'a>>),
    /// The reading stopped at the first fact that could not be read, or at a base that was renamed.
    Stopped(Reason),
}

/// The facts as they come from GitHub, before `health` is filled in from the database and `base_checks`.
struct GitHubFacts<'a> {
    facts: Facts<'a>,
    base_checks: Vec<CiCheck>,
}

/// Returns a function that turns a failed request for `what` into a reason to refuse.
fn cannot_read(what: &str) -> impl FnOnce(Error) -> Reason {
    move |error| Reason::Unread(what.into(), error)
}

impl<'a> Facts<'a> {
    /// Reads the facts about pull request `number`. An `Err` comes from the database, and never from GitHub.
    pub fn read(context: &Context, rig: Rig<'a>, github: &GitHub, number: u32) -> Result<FactsReading<'a>> {
        let GitHubFacts { mut facts, base_checks } = match Facts::from_github(rig, github, number) {
            Ok(found) => found,
            Err(reason) => return Ok(FactsReading::Stopped(reason)),
        };
        let stored = CiHealth::stored(context, rig, &facts.base.name)?;
        let sha = facts.base.commit.sha.clone();
        let sample =
            Sample { sha, checks: base_checks, required: facts.required_checks(), ..Sample::default() };
        facts.health = stored.with_sample(&sample, rig.settings);
        Ok(FactsReading::Complete(Box::new(facts)))
    }

    fn from_github(rig: Rig<'a>, github: &GitHub, number: u32) -> Result<GitHubFacts<'a>, Reason> {
        let repository =
            github.repository().map_err(cannot_read(&format!("the repository {}", rig.repo())))?;
        let pull = github.pull(number).map_err(cannot_read(&format!("pull request {number}")))?;
        let name = rig.settings.base.as_ref().unwrap_or(&repository.default_branch);
        let base = github.branch(name).map_err(cannot_read(&format!("the branch {name}")))?;
        // GitHub answers with the new branch when it is asked for one that was renamed.
        if base.name != *name {
            return Err(Reason::Renamed { from: name.clone(), to: base.name });
        }
        let protection = Protection::read(github, name);
        let base_checks =
            checks::read(github, &base.commit.sha).map_err(cannot_read(&format!("the checks of {name}")))?;
        let details = (pull.state == "open")
            .then(|| Details::read(github, number, &pull, &base, &protection))
            .transpose()?;
        let facts = Facts { rig, repository, base, protection, health: CiHealth::default(), pull, details };
        Ok(GitHubFacts { facts, base_checks })
    }

    /// Returns the checks that the base's protection or the rig's config requires.
    pub fn required_checks(&self) -> Vec<RequiredCheck> {
        self.rig.required_checks(self.protection.required_checks(), &self.base)
    }

    /// Returns the merge queue if there is one, and otherwise the configured method or the first allowed one. Returns
    /// `None` if the repository and its rules do not allow that method.
    pub fn route(&self) -> Option<MergeRoute> {
        if self.protection.has_merge_queue() {
            return Some(MergeRoute::Queue);
        }
        let is_wanted = |method| self.rig.settings.merge_method.is_none_or(|wanted| wanted == method);
        let methods = [MergeMethod::Merge, MergeMethod::Squash, MergeMethod::Rebase];
        methods
            .into_iter()
            .find(|it| is_wanted(*it) && self.repository.allows(*it) && self.protection.allows(*it))
            .map(MergeRoute::Direct)
    }

    /// Reads the pull request and the base again. Returns a reason to refuse if either has changed since these facts
    /// were read, or cannot be read.
    pub fn change_since(&self, github: &GitHub, number: u32) -> Option<Reason> {
        let is_unchanged = || -> github::Result<bool> {
            let now = github.pull(number)?;
            let then = &self.pull;
            let is_same_pull = (&now.state, now.draft, &now.head.sha, &now.base.branch, &now.mergeable_state)
                == (&then.state, then.draft, &then.head.sha, &then.base.branch, &then.mergeable_state);
            Ok(is_same_pull && github.branch(&self.base.name)?.commit.sha == self.base.commit.sha)
        };
        match is_unchanged() {
            Ok(is_same) => (!is_same).then_some(Reason::Changed),
            Err(error) => Some(Reason::Unread(
                "the base and the pull request, in the final check before merging,".into(),
                error,
            )),
        }
    }
}

impl Details {
    fn read(
        github: &GitHub,
        number: u32,
        pull: &Pull,
        base: &Branch,
        protection: &Protection,
    ) -> Result<Details, Reason> {
        let head = &pull.head.sha;
        let on_test_merge = match pull.merge_commit_sha.as_ref().map(|sha| checks::read(github, sha)) {
            // GitHub replaces a test merge whenever the head or the base moves, so this one may be gone.
            None | Some(Err(Error::Refused { status: 404 | 422, .. })) => Vec::new(),
            Some(checks) => checks.map_err(cannot_read("the checks of the pull request's test merge"))?,
        };
        let commits_behind = github
            .commits_behind(&base.commit.sha, head)
            .map_err(cannot_read("the pull request's distance from the base"))?;
        let ChecksAndWorkflows { checks: on_head, unfinished_workflows, is_partial } =
            checks::read_with_workflows(github, head).map_err(cannot_read("the pull request's checks"))?;
        let reviews = read_reviews(github, number).map_err(cannot_read("the pull request's reviews"))?;
        let why_blocked = match pull.mergeable_state.as_str() {
            "blocked" => blocking::explain(github, number, &protection.conditions(), &reviews),
            _ => "one of its rules is not met".into(),
        };
        Ok(Details {
            commits_behind,
            on_head,
            unfinished_workflows,
            on_test_merge,
            is_partial,
            reviews,
            why_blocked,
        })
    }
}

/// Reads the reviews, and leaves out the objections of people who are known to have no write access. Anybody can review
/// a public repository. An App's objection stays, because an administrator has installed it.
fn read_reviews(github: &GitHub, number: u32) -> github::Result<Vec<Review>> {
    let mut reviews = Vec::new();
    for review in github.reviews(number)? {
        let objector =
            review.comment.user.as_ref().filter(|it| review.state == "CHANGES_REQUESTED" && !it.is_bot());
        match objector.map(|user| github.may_write(Some(user), &review.comment.author_association)) {
            Some(Ok(false)) => {}
            Some(Err(error)) if error.is_transient() => return Err(error),
            Some(Ok(true) | Err(_)) | None => reviews.push(review),
        }
    }
    Ok(reviews)
}
