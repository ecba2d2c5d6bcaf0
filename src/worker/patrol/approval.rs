//! The changes that need a person's approval before they are merged, and the check for that approval.

use std::path::PathBuf;

use anyhow::Result;

use super::feedback;
use crate::context::Context;
use crate::github::GitHub;
use crate::rig::Rig;
use crate::rig::gate::Reason;
use crate::text;
use crate::worker::git::clone::RigClone;
use crate::worker::git::content::{BranchChange, undone, weakening};
use crate::worker::git::history;
use crate::worker::model::job::Job;

/// The change that a worker has pushed, as the rig's clone has it.
pub struct PushedChange {
    clone: RigClone,
    base_tip: String,
    pub change: BranchChange,
}

impl PushedChange {
    /// Reads the worker's pushed change. Returns `None` if the worker has not pushed yet.
    pub fn of(context: &Context, rig: Rig, job: &Job) -> Result<Option<PushedChange>> {
        let Some(head) = &job.work.head else { return Ok(None) };
        let clone = RigClone::open(context, rig, None)?;
        let base_tip = clone.base_tip(&job.work.base)?;
        Ok(Some(PushedChange { change: BranchChange::of(&clone.git, head, &base_tip)?, clone, base_tip }))
    }

    /// Why the change needs a person's approval. Each entry completes a sentence that begins with "it".
    pub fn concerns(&self, rig: Rig, job: &Job) -> Result<Vec<String>> {
        let git = &self.clone.git;
        let change = &self.change;
        let undone = Vec::from_iter(undone::files(git, change, &self.base_tip, &job.work)?);
        let found: [(&str, Vec<PathBuf>); 3] = [
            ("changes a protected path", weakening::protected_files(change, &rig.settings.protected_paths)),
            ("removes a test", weakening::removed_tests(git, change)?),
            ("undoes somebody else's change", undone),
        ];
        let found = found.iter().filter(|(_, files)| !files.is_empty());
        let dropped = history::dropped_from_base(git, &change.head, &self.base_tip, &job.work)?;
        let dropped =
            dropped.map(|it| format!("brings back {}, which was taken out of the base", text::short_sha(it)));
        Ok(found.map(|(what, files)| format!("{what} ({})", text::paths(files))).chain(dropped).collect())
    }

    /// Whether one of the `approved` commits makes this same change. An approval is for one commit, and outlasts an
    /// update from the base only if the change stays the same.
    fn is_approved_by<'a>(&self, approved: impl IntoIterator<Item = &'a String>) -> Result<bool> {
        for commit in approved {
            if self.change.is_same_as(&self.clone.git, commit, &self.base_tip)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Why the worker's pull request must not be merged without a person, or `None` if it may be.
pub fn hold(context: &Context, rig: Rig, github: &GitHub, job: &Job, pull: u32) -> Result<Option<Reason>> {
    let pushed = PushedChange::of(context, rig, job)?.filter(|_| job.work.is_head_verified());
    let Some(pushed) = pushed else {
        return Ok(Some(Reason::Held("its worker has yet to verify its latest commit".into())));
    };
    let unfit = job.work.replay_check.as_ref().filter(|it| it.head == pushed.change.head);
    if let Some(problem) = unfit.and_then(|it| it.problem.clone()) {
        return Ok(Some(Reason::Held(problem)));
    }
    let how_to_approve = format!(
        "comment `/gt approve {commit}` on it, or run `gt worker approve {} {} --commit {commit}`",
        job.worker.rig,
        job.worker.issue,
        commit = text::short_sha(&pushed.change.head)
    );
    if let Some(why) = &job.work.queue_hold {
        return Ok(Some(Reason::Held(format!("{why}. To put it back, {how_to_approve}"))));
    }
    let concerns = pushed.concerns(rig, job)?;
    if concerns.is_empty()
        || pushed.is_approved_by(job.work.approval())?
        || pushed.is_approved_by(&feedback::approved_commits(github, pull, &job.work)?)?
    {
        return Ok(None);
    }
    Ok(Some(Reason::Held(format!(
        "it {}. Read the pull request, then {how_to_approve}",
        concerns.join(", and ")
    ))))
}
