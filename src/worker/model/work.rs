//! All that is stored about a worker besides its row, so that any step can be repeated after a crash.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::machine::Attempts;
use crate::agent::model::assignment::StepOutcome;
use crate::os::moment::Moment;
use crate::store::Document;

/// Stored under the worker's address.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Work {
    /// A rig's name can be given to another repository, where the issue's number means something else.
    pub repo_key: String,
    pub title: String,
    /// The label that it was claimed by, and the base that its branch was cut from. The config may change.
    pub label: String,
    pub base: String,
    /// The agent's note on its work, for the pull request.
    pub summary: String,
    pub attempts: Attempts,
    /// The branch's tip on GitHub, as last pushed or fetched.
    pub head: Option<String>,
    /// The heads that carry the change that was last verified. Only one of these is merged, and a review of any
    /// of them holds for all.
    pub heads: Vec<String>,
    pub has_others_commits: bool,
    pub others_pushes: Vec<Push>,
    /// The commits of the base that the branch has held, starting with the one that it was cut from.
    pub base_commits: Vec<String>,
    /// The files in which the agent has been told that it undoes somebody's change.
    pub told_as_undone: BTreeSet<String>,
    /// The commit that a person approved with `gt worker approve`.
    pub approved: Option<String>,
    /// The new files that were left out of the last push, as they are named to a person.
    pub unpublished: Option<String>,
    /// The last on which CI failed, and the one that was merged before the issue was reopened.
    pub failed_head: Option<String>,
    pub merged_head: Option<String>,
    pub has_passed_review: bool,
    /// An automatic review's, until they have been addressed.
    pub findings: Option<String>,
    /// The comments that have been dealt with, and those that the agent has been given.
    pub addressed: BTreeSet<String>,
    pub being_addressed: BTreeSet<String>,
    /// What the agent is to be sent, and the files that it is to resolve.
    pub feedback: Option<String>,
    pub conflicts: Vec<String>,
    pub blamed_base: bool,
    /// A host's verification of the work that it has just handed in.
    pub verification: Option<StepOutcome>,
    /// The fleet has had a step of it, so GitHub may have refs of its transfers.
    pub has_travelled: bool,
    pub is_heavy: bool,
    /// What the fleet's judge made of it; false where there was no answer.
    pub was_judged_heavy: Option<bool>,
    pub unposted: Vec<OutgoingComment>,
    pub in_status: StatusData,
}

impl Document for Work {
    const KIND: &'static str = "work";
}

impl Work {
    /// What a retry keeps: all that describes the branch and the worktree.
    pub fn for_retry(self) -> Work {
        let (summary, heads, being_addressed) = Default::default();
        Work {
            summary,
            heads,
            being_addressed,
            has_passed_review: false,
            findings: None,
            feedback: None,
            verification: None,
            blamed_base: false,
            ..self
        }
    }

    /// False while the branch's tip is somebody else's push that has yet to be verified.
    pub fn is_head_verified(&self) -> bool {
        self.head.as_ref().is_some_and(|head| self.heads.contains(head))
    }

    /// The commit that a person approved, unless the change has been altered since.
    pub fn approval(&self) -> Option<&String> {
        self.approved.as_ref().filter(|commit| self.heads.contains(commit))
    }

    pub fn for_reopening(self) -> Work {
        let Work { repo_key, title, label, head, unposted, .. } = self;
        Work { repo_key, title, label, merged_head: head.clone(), head, unposted, ..Work::default() }
    }
}

/// One push to the worker's branch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Push {
    pub from: String,
    pub to: String,
}

/// What starts afresh with each status.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StatusData {
    pub wait: Option<Wait>,
    pub errors_in_a_row: u32,
    /// Of the step's time limit.
    pub spent: Duration,
    pub looked_at: Option<Moment>,
    pub reminders: u32,
    pub reminded_at: Option<Moment>,
    /// The agent's note on its step, while it is being asked about the files that it left out.
    pub first_note: Option<String>,
    /// How often a host's verification has had to be repeated.
    pub reverifications: u32,
    /// It waits for CI on an update, and no other branch is updated meanwhile.
    pub is_next: bool,
    /// How many looks have found GitHub objecting, which it stops saying once the branch is behind.
    pub blocked_looks: u32,
    /// The rest are for a final status.
    pub is_tidied: bool,
    /// Why its worktree was not removed.
    pub kept_because: Option<String>,
    pub must_close_issue: bool,
    /// Its issue has been seen without the label, so the label would be a new request.
    pub is_released: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wait {
    pub why: String,
    pub needs_person: bool,
}

impl Wait {
    pub fn on(why: impl Into<String>) -> Wait {
        Wait { why: why.into(), needs_person: false }
    }
}

/// A comment of ours.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OutgoingComment {
    /// The issue or pull request.
    pub on: u32,
    /// Its first line is unique, and shows that it has been posted.
    pub text: String,
}
