//! The reasons for which the gate may refuse a merge.

use serde::{Serialize, Serializer};

use crate::github::Error;
use crate::github::protection::RequiredCheck;
use crate::rig::checks::CheckOutcome;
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
    #[error("the pull request is the refinery's, and only a person may merge it")]
    FromRefinery,
    /// The pull request lacks this many of the base's commits.
    #[error("the pull request is not up to date: it is {} behind the base", text::count(*.0 as usize, "commit"))]
    Behind(u64),
    #[error("the pull request is not mergeable: it has a conflict with the base")]
    Conflict,
    #[error("GitHub has yet to work out whether the pull request is mergeable")]
    Computing,
    #[error("the pull request must be merged by a rebase, and its commits cannot be replayed on the base")]
    NotRebaseable,
    /// GitHub's own rules block the merge. `state` is its `mergeable_state`.
    #[error("GitHub calls the pull request {state:?}, because {cause}")]
    GitHubObjects { state: String, cause: String },
    /// A check has not passed. `outcome` is `None` if it has not reported.
    #[error("the {}check {check} {}", if *.is_required { "required " } else { "" }, state_of(.outcome, *.is_required))]
    Check { check: RequiredCheck, is_required: bool, outcome: Option<CheckOutcome> },
    /// GitHub counts a check against the pull request that is not among those that the token can see.
    #[error("a check that this token cannot see has not passed; a classic token or a GitHub App can see it")]
    HiddenCheck,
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
    #[error("the merge queue did not take it: {0}")]
    QueueRefused(String),
    /// The merge request was sent, and its outcome is unknown.
    #[error(
        "{0}, and the pull request does not show as merged; it may still be merged, so check on GitHub \
         before you try again"
    )]
    Unclear(Error),
}

/// Describes a check's outcome, as text that follows the check's name.
fn state_of(outcome: &Option<CheckOutcome>, is_required: bool) -> String {
    let advice = if is_required { "" } else { "; add it to ignore_checks if it should not count" };
    match outcome {
        None => "is missing: it has not reported on the head commit".into(),
        Some(CheckOutcome::Passed) => "has passed".into(),
        Some(CheckOutcome::AwaitsApproval) => format!("awaits a person's approval on GitHub{advice}"),
        Some(CheckOutcome::Cancelled) => format!("was cancelled, and must be run again{advice}"),
        Some(CheckOutcome::Pending) => format!("is still pending{advice}"),
        Some(CheckOutcome::Failed(word)) => format!("has failed ({word})"),
    }
}

impl Serialize for Reason {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
