//! The reasons for which the gate may refuse a merge.

use serde::{Serialize, Serializer};

use crate::github::Error;
use crate::github::protection::RequiredCheck;
use crate::text;

/// One reason to refuse a merge. It is serialised as its message.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Reason {
    #[error("the town is paused; run `gt resume` to continue")]
    Paused,
    /// Another merge holds the repository's merge lock.
    #[error("another merge into this repository is under way; try again")]
    Busy,
    /// The merge of this other pull request was sent, and may still land.
    #[error("it is not yet known whether the merge of pull request {0} went through; try again in a minute")]
    Unsettled(u32),
    /// A fact could not be read from GitHub. The text names the fact.
    #[error("{0} cannot be read: {1}")]
    Unread(String, Error),
    /// The base branch was renamed.
    #[error("the branch {from} is now called {to}; put that in town.toml")]
    Renamed { from: String, to: String },
    #[error("the guard does not hold: {why}. {remedy}")]
    Guard { why: String, remedy: String },
    #[error("the base has a merge queue, which gt does not use; add the pull request to the queue on GitHub")]
    MergeQueue,
    /// CI is failing on the base. The text is `CiHealth::summary`.
    #[error("the base branch {0}")]
    RedBase(String),
    /// The merge method is not allowed.
    #[error("the repository and its rules do not allow {0}")]
    Method(String),
    #[error("the pull request is {0}")]
    NotOpen(String),
    #[error("the pull request is a draft")]
    Draft,
    #[error("the pull request is aimed at {aim}, and the rig's base is {base}")]
    OtherBase { aim: String, base: String },
    #[error("the pull request is part of a stack, which gt does not merge")]
    Stacked,
    /// The pull request lacks this many of the base's commits.
    #[error("the pull request is not up to date: it is {} behind the base", text::count(*.0 as usize, "commit"))]
    Behind(u64),
    #[error("the pull request is not mergeable: it has a conflict with the base")]
    Conflict,
    #[error("GitHub has yet to work out whether the pull request is mergeable")]
    Computing,
    /// GitHub's own rules block the merge. The text is its `mergeable_state`.
    #[error("GitHub calls the pull request {0:?}, so one of its rules, such as a review, is not met")]
    GitHubObjects(String),
    /// A check has failed, is pending or is missing. `state` says which, in words.
    #[error("the {}check {check} {state}", if *.is_required { "required " } else { "" })]
    Check { check: RequiredCheck, is_required: bool, state: String, has_failed: bool },
    /// The caller has an objection of its own, for example that the change waits for a person's approval.
    #[error("{0}")]
    Held(String),
    #[error("{0} has requested changes")]
    ChangesRequested(String),
    /// A review has a state that `gt` does not know.
    #[error("a review by {by} has the state {state:?}, which gt does not know")]
    OddReview { by: String, state: String },
    #[error("the base or the pull request changed while it was being checked; try again")]
    Changed,
    /// The gate allowed the merge, but the request was refused or rate-limited.
    #[error("GitHub did not merge it: {0}")]
    Declined(Error),
    /// The merge request was sent, and its outcome is unknown.
    #[error(
        "{0}, and the pull request does not show as merged; it may still be merged, so check on GitHub \
         before you try again"
    )]
    Unclear(Error),
}

impl Serialize for Reason {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
