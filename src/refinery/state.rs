//! What is stored about a rig's refinery, and the lock under which it changes.

use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::os::git::recorder::GitRecorder;
use crate::rig::Rig;
use crate::rig::fault::Trouble;
use crate::store::{Document, Store};
use crate::town::Town;
use crate::town::lock::Lock;

/// The state of a rig's refinery. It is stored under the rig's name.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct RefineryState {
    /// The repair in progress, while the base is red.
    pub repair: Option<Repair>,
    /// The fault that keeps the patrol from making the worktree or publishing a proposal.
    pub trouble: Option<Trouble>,
}

impl Document for RefineryState {
    const KIND: &'static str = "refinery";
}

/// The work on one red spell of the base.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Repair {
    /// The repository; see `Rig::repo_key`.
    pub repo_key: String,
    pub base: String,
    /// The base's newest commit when it was last fetched for this repair.
    pub base_tip: String,
    /// The branch that the refinery works on.
    pub branch: String,
    /// The failing checks and the commits since green, as the refinery was told them.
    pub brief: String,
    /// The id of the latest mail to the refinery about this repair.
    pub mail: Option<i64>,
    /// How the refinery's silence since that mail has been followed up.
    pub follow_up: FollowUp,
    /// The id of the newest escalation when the repair began.
    pub escalation_before: i64,
    /// The proposal that waits for the patrol.
    pub proposal: Option<Proposal>,
    /// The commits that have been pushed to the branch, the oldest first.
    pub published: Vec<String>,
    pub pr: Option<u32>,
    /// The pushed commit whose failed checks have been dealt with.
    pub failed_head: Option<String>,
    /// How many times a proposal has been sent back to the refinery.
    pub attempts: u32,
    /// Why no further proposal is taken, for example because a person has closed the pull request.
    pub closed_because: Option<String>,
}

impl Repair {
    /// The commit that was last pushed to the branch.
    pub fn pushed(&self) -> Option<&String> {
        self.published.last()
    }

    /// The newest commit that is on GitHub, or may be. A waiting proposal is there already if the patrol was killed just
    /// after its push.
    pub fn handed_in(&self) -> Option<&String> {
        self.proposal.as_ref().map(|it| &it.commit).or(self.pushed())
    }

    /// The id of the latest mail about this repair, if the refinery has not read it.
    pub fn unread_mail(&self, store: &Store) -> Result<Option<i64>> {
        let message = self.mail.map(|id| store.message(id)).transpose()?.flatten();
        Ok(message.filter(|it| !it.read).map(|it| it.id))
    }

    /// Whether the next step is the refinery's: it has made no proposal yet, or its last one was sent back.
    pub fn awaits_refinery(&self) -> bool {
        self.proposal.is_none() && self.pushed() == self.failed_head.as_ref() && self.closed_because.is_none()
    }
}

/// What has been done about a refinery that rests although a repair awaits it.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FollowUp {
    #[default]
    None,
    Reminded,
    Alerted,
}

/// A commit that has passed the rig's checks, and the refinery's words for the pull request.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Proposal {
    pub commit: String,
    pub title: String,
    pub note: String,
    /// Whether the commit is `gt`'s own merge of the base, which is no news to anybody.
    pub is_update: bool,
}

/// Stores the rig's repair, or that it has none. The caller holds the refinery's lock.
pub fn save_repair(context: &Context, rig: Rig, repair: Option<&Repair>) -> Result<()> {
    let state = RefineryState { repair: repair.cloned(), ..context.store.get_or_default(rig.name)? };
    context.store.put(rig.name, &state)
}

/// The right to change a refinery's state and its worktree.
pub struct RefineryLock {
    _recorder: GitRecorder,
    _lock: Lock,
}

/// Takes the lock of a rig's refinery, or returns `None` if it is still busy after `patience`.
pub fn lock(town: &Town, rig: &str, patience: Duration) -> Result<Option<RefineryLock>> {
    let Some(_lock) = town.try_lock(&format!("refinery.{rig}"), patience)? else { return Ok(None) };
    let recorder = GitRecorder::take_over(town.lock_file(&format!("refinery.{rig}.git")), patience);
    Ok(recorder.map(|_recorder| RefineryLock { _recorder, _lock }))
}

/// The condition of the alert that hands a rig's repair to a person.
pub fn repair_condition(rig: &str) -> String {
    format!("repair:{rig}")
}
