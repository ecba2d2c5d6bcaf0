//! Everything that is stored about a worker besides its row, so that any step can be repeated after a crash.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::machine::Attempts;
use super::remote_step::StepHistory;
use crate::agent::model::assignment::StepOutcome;
use crate::os::moment::Moment;
use crate::rig::fault::Trouble;
use crate::store::Document;

/// The state of a worker's branch, reviews and attempts. It is stored under the worker's address.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Work {
    /// The repository that the issue belongs to. A rig's name can be given to another repository, where the issue's
    /// number means something else.
    pub repo_key: String,
    /// The issue's title.
    pub title: String,
    /// The label by which the issue was claimed. The config may have changed since.
    pub label: String,
    /// The base that the branch was cut from. The config may have changed since.
    pub base: String,
    /// The agent's note on its work, for the pull request.
    pub summary: String,
    pub attempts: Attempts,
    /// The branch's tip on GitHub, as last pushed or fetched.
    pub head: Option<String>,
    /// The commits that carry the change that was last verified. Only one of these may be merged, and a review of any
    /// of them is valid for all.
    pub heads: Vec<String>,
    /// Whether somebody else has ever pushed to the branch.
    pub has_others_commits: bool,
    /// The pushes that other people have made to the branch, oldest first.
    pub others_pushes: Vec<Push>,
    /// The commits of the base that the branch has contained, starting with the one that it was cut from.
    pub base_commits: Vec<String>,
    /// The files in which the agent has been told that it undoes somebody's change.
    #[serde(rename = "told_as_undone")]
    pub reported_as_undone: BTreeSet<String>,
    /// The commit that a person approved with `gt worker approve` or `/gt approve`.
    pub approved: Option<String>,
    /// The new files that were left out of the last push, as they are named to a person.
    pub unpublished: Option<String>,
    /// The last commit on which CI failed.
    pub failed_head: Option<String>,
    /// The last time that `gt` had CI run again.
    pub rerun: Option<Rerun>,
    /// The pull request's place in the merge queue. If the worker is not `merging`, it has to be taken out.
    pub queue_entry: Option<QueueEntry>,
    /// Why the pull request stays out of the merge queue until somebody approves it again.
    pub queue_hold: Option<String>,
    /// The last commit that the merge queue took out.
    pub dequeued_head: Option<String>,
    /// The last check that a rebase merge would land the branch as it is.
    pub replay_check: Option<ReplayCheck>,
    /// The keys of the comments whose `/gt` commands have been dealt with.
    pub commands_done: BTreeSet<String>,
    /// Whether the work that is pushed next answers people's comments. That counts as an attempt if it changes the code.
    pub answers_people: bool,
    /// Whether the worker has given its issue back once, because no worktree could be made.
    pub was_returned: bool,
    /// The commit that was merged before the issue was reopened.
    pub merged_head: Option<String>,
    /// Whether an automatic review of the current change has found no problem.
    pub has_passed_review: bool,
    /// The findings of an automatic review, until they have been addressed.
    pub findings: Option<String>,
    /// The keys of the comments that have been dealt with.
    pub addressed: BTreeSet<String>,
    /// The keys of the open comments, which the agent or a person is now to deal with.
    pub being_addressed: BTreeSet<String>,
    /// The text that the agent is given in its next step: failure output, conflicts or comments.
    pub feedback: Option<String>,
    /// The files whose conflicts the agent must resolve.
    pub conflicts: Vec<String>,
    /// Whether the last push failed CI only in checks that also failed on the base.
    pub blamed_base: bool,
    /// The result of a host's verification of the work that it has just reported.
    pub verification: Option<StepOutcome>,
    /// Whether a step has been sent to the fleet. If so, the clone may have refs from the transfers.
    #[serde(rename = "has_travelled")]
    pub has_used_fleet: bool,
    /// Whether the worker's steps are meant for an ephemeral host.
    pub is_heavy: bool,
    /// The answer of the fleet's judge: `None` if it has not been asked, and false if it gave no answer.
    pub was_judged_heavy: Option<bool>,
    /// The comments that have yet to be posted on GitHub.
    pub unposted: Vec<OutgoingComment>,
    pub in_status: StatusData,
}

impl Document for Work {
    const KIND: &'static str = "work";
}

impl Work {
    /// The state with which a retry starts. It keeps everything that describes the branch and the worktree.
    pub fn for_retry(self) -> Work {
        Work {
            summary: String::new(),
            heads: Vec::new(),
            being_addressed: BTreeSet::new(),
            has_passed_review: false,
            findings: None,
            feedback: None,
            verification: None,
            blamed_base: false,
            rerun: None,
            queue_hold: None,
            dequeued_head: None,
            answers_people: false,
            ..self
        }
    }

    /// Whether the branch's tip has been verified. This is false after somebody else's push, until that is verified
    /// too.
    pub fn is_head_verified(&self) -> bool {
        self.head.as_ref().is_some_and(|head| self.heads.contains(head))
    }

    /// The commit that a person approved, unless the change has been altered since.
    pub fn approval(&self) -> Option<&String> {
        self.approved.as_ref().filter(|commit| self.heads.contains(commit))
    }

    /// The state with which a worker starts again when its merged issue is reopened.
    pub fn for_reopening(self) -> Work {
        let Work { repo_key, title, label, head, unposted, commands_done, .. } = self;
        Work {
            repo_key,
            title,
            label,
            merged_head: head.clone(),
            head,
            unposted,
            commands_done,
            ..Work::default()
        }
    }
}

/// One push to the worker's branch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Push {
    /// The branch's tip before the push.
    pub from: String,
    /// The branch's tip after the push.
    pub to: String,
}

/// A second run of CI on an unchanged commit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rerun {
    pub head: String,
    /// The check runs that were to be repeated. GitHub goes on listing them for a moment.
    pub runs: Vec<i64>,
    pub at: Moment,
    /// Whether a check had failed. Otherwise it had been cancelled.
    pub is_of_failure: bool,
    /// Whether the agent has been given a failure of the second run too.
    pub was_passed_on: bool,
}

/// A pull request that is in the merge queue, or is about to be put there.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct QueueEntry {
    /// How many times the pull request had left the queue before.
    pub earlier_removals: usize,
    /// Whether GitHub has accepted the request to add it.
    pub is_accepted: bool,
    /// The id of that request, until GitHub has carried it out.
    pub request: Option<String>,
    /// How many polls have found that the pull request has left the queue.
    pub removed_polls: u32,
    /// How many requests to take it out have failed.
    pub failed_dequeues: u32,
}

/// Whether a rebase merge of one commit would land exactly its files.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReplayCheck {
    pub head: String,
    /// Why a person must rebase the branch, if one must.
    pub problem: Option<String>,
}

/// The part of a worker's state that is reset whenever its status changes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StatusData {
    /// What the worker is waiting for.
    pub wait: Option<Wait>,
    pub errors_in_a_row: u32,
    /// The outage or the fault of the set-up that keeps the worker from going on.
    pub trouble: Option<Trouble>,
    /// Whether the worker waits for a check that only a person can start. It then does not count towards `max_workers`.
    pub is_parked: bool,
    /// Whether the worktree's setup has run for this status's step.
    pub is_set_up: bool,
    /// The output of that setup, if the worker's change has broken it.
    pub setup_failure: Option<String>,
    /// Whether a host has verified the work, so that only this machine's git hooks have yet to run.
    pub needs_only_hooks: bool,
    /// What has happened to the fleet's earlier attempts at this status's step.
    pub step_history: StepHistory,
    /// How much of the step's time limit is used up.
    pub spent: Duration,
    /// When the step was started, or `spent` was last brought up to date.
    #[serde(rename = "looked_at")]
    pub polled_at: Option<Moment>,
    /// How many times the idle agent has been reminded to end its step.
    pub reminders: u32,
    pub reminded_at: Option<Moment>,
    /// The agent's note on its step, while it is being asked about the files that it left out.
    pub first_note: Option<String>,
    /// How many times a host's verification has had to be repeated.
    pub reverifications: u32,
    /// Whether this worker is next to merge. It is waiting for CI after an update from the base, and no other branch is
    /// updated meanwhile.
    pub is_next: bool,
    /// How many polls have found that GitHub blocks the merge. This is stored because GitHub stops saying so once the
    /// branch is behind.
    #[serde(rename = "blocked_looks")]
    pub blocked_polls: u32,
    /// In a final status: whether the clean-up of the agent and the worktree has run.
    #[serde(rename = "is_tidied")]
    pub is_cleaned_up: bool,
    /// In a final status: why the worktree was not removed.
    pub kept_because: Option<String>,
    /// In a final status: whether `gt` has yet to make sure that the merged issue is closed.
    pub must_close_issue: bool,
    /// In a final status: whether the issue has been seen closed or without the label. If it is then open with the
    /// label again, that is a new request.
    pub is_released: bool,
    /// In the status `failed`: whether the worker has given its issue back, and starts again when the rig is mended.
    pub is_returned: bool,
}

/// The reason why a worker stays in its status.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wait {
    pub why: String,
    /// Whether only a person can end the wait.
    pub needs_person: bool,
}

impl Wait {
    /// A wait that needs no person.
    pub fn on(why: impl Into<String>) -> Wait {
        Wait { why: why.into(), needs_person: false }
    }

    pub fn for_person(why: impl Into<String>) -> Wait {
        Wait { why: why.into(), needs_person: true }
    }
}

/// A comment that `gt` is to post on GitHub.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OutgoingComment {
    /// The number of the issue or pull request.
    pub on: u32,
    /// The comment's text. The first line is unique, so finding it on GitHub shows that the comment has been posted.
    pub text: String,
}
