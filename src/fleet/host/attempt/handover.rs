//! Making the bundle in which a host hands its work to the town, and keeping what does not fit in one.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;

use super::checkout;
use super::record::HostAttempt;
use crate::agent::model::assignment::StepOutcome;
use crate::context::Context;
use crate::os::disk;
use crate::os::git::Git;
use crate::text;
use crate::worker::git::bundle::{self, BundleContents, TooLarge};
use crate::worker::git::commit::{left_out, set_aside, submodules};
use crate::worker::git::worktree::Worktree;
use crate::worker::git::{status, transfer};
use crate::worker::model::attempt_report::{AttemptEnding, AttemptReport};
use crate::worker::model::job::Job;
use crate::worker::model::step_kind::StepKind;

/// Whether the job's worktree may hold work. A review leaves none, and a partial checkout would look like deletions.
fn may_have_work(context: &Context, job: &Job, attempt: &HostAttempt) -> bool {
    attempt.task.step_kind != StepKind::Review && checkout::is_complete(context, job)
}

/// Writes a bundle of the job's work, if it has any, and names that in `report`. Uncommitted changes are included, unless
/// the work has been verified, in which case they are only the verification's leftovers.
pub fn add_work(
    context: &Context,
    job: &Job,
    attempt: &HostAttempt,
    report: &mut AttemptReport,
) -> Result<()> {
    let task = &attempt.task;
    if !may_have_work(context, job, attempt) {
        return Ok(());
    }
    let Worktree { git, clone, branch } = checkout::tree(context, job);
    let mut head = match report.ending {
        AttemptEnding::Finished { verification: Some(StepOutcome::Done(_)), .. } => {
            set_aside::put_back(&git).and_then(|()| git.head())?
        }
        _ => transfer::snapshot(&git)?,
    };
    let mut other_commits =
        Vec::from_iter(status::stashes_of(&git, &branch)?.into_iter().map(|it| it.commit));
    // The agent may have left the branch, as in the middle of a rebase. The next step then starts from the branch, so that
    // it lacks none of its commits.
    if let Some(tip) = git.commit_at(&format!("refs/heads/{branch}"))?
        && !git.contains(&head, &tip)?
    {
        other_commits.push(std::mem::replace(&mut head, tip));
    }
    other_commits.extend(side_branches(&git, &head)?);
    let limit = attempt.terms.max_bundle;
    let left_out = bundle::left_out_that_fit(&git, limit)?;
    if head == task.start && other_commits.is_empty() && left_out.is_empty() {
        return Ok(());
    }
    let known = task.merging.iter().chain([&task.start]).cloned().collect();
    let file = job.file_paths(&context.town).bundle_file;
    let mut contents = BundleContents { head: &head, other_commits, known, left_out };
    let name = transfer::sent_ref(task.issue);
    let envelope = match contents.write(&git, &name, &file, limit) {
        // The agent may have merged a newer base. That is left out only if it must be, since the town then has to fetch it.
        Err(error) if error.is::<TooLarge>() => {
            contents.known.push(clone.tracking_ref(&task.base));
            contents.write(&git, &name, &file, limit)?
        }
        written => written?,
    };
    let outgoing = context.town.bundle_file(&envelope);
    disk::make_parent(&outgoing).and_then(|()| fs::rename(&file, &outgoing))?;
    report.commit = Some(head);
    report.bundle = Some(envelope);
    Ok(())
}

/// The tips of the other branches on which the agent has committed, and that hold something that `head` does not.
fn side_branches(git: &Git, head: &str) -> Result<Vec<String>> {
    // Each worktree has its own log of where its HEAD has been.
    let visited = git.run(&["rev-list", "--walk-reflogs", "HEAD", "--"])?;
    let mut tips = Vec::new();
    for tip in git.run(&["for-each-ref", "--format=%(objectname)", "refs/heads"])?.lines() {
        if visited.contains(tip) && git.has_commits(&[tip, "--not", head, "--remotes"])? {
            tips.push(tip.to_owned());
        }
    }
    Ok(tips)
}

/// Names the work in the job's worktree that no bundle can carry, or returns `None` if there is none.
pub fn left_behind(context: &Context, job: &Job, attempt: &HostAttempt) -> Result<Option<String>> {
    if !may_have_work(context, job, attempt) {
        return Ok(None);
    }
    let git = checkout::tree(context, job).git;
    let sent = bundle::left_out_that_fit(&git, attempt.terms.max_bundle)?;
    let mut paths = left_out::present(&git)?;
    paths.retain(|path| !sent.contains(path));
    paths.extend(submodules::with_edits(&git)?);
    if paths.is_empty() {
        return Ok(submodules::have_unpushed_commits(&git)?
            .then(|| "a submodule has commits that were not pushed".into()));
    }
    Ok(Some(format!("these unpublished files do not fit in a bundle: {}", text::paths(&paths))))
}

/// Moves the whole worktree to a folder under `kept/`, and returns that folder. This makes room for the worker's next
/// step.
pub fn keep_worktree(context: &Context, job: &Job, fence: u64) -> Result<PathBuf> {
    let Worktree { git, clone, .. } = checkout::tree(context, job);
    let kept = context.town.kept_folder().join(format!("{}-{}-{fence}", job.worker.rig, job.worker.issue));
    // The worktree is missing if a crash came just after an earlier call.
    if !git.dir.exists() {
        return Ok(kept);
    }
    if let Ok(head) = git.head() {
        clone.git.run(&["update-ref", &format!("refs/gt/kept/{}-{fence}", job.worker.issue), &head])?;
    }
    disk::make_parent(&kept)?;
    fs::rename(&git.dir, &kept)?;
    // The `.git` file points to a worktree that git is about to forget.
    let _ = fs::remove_file(kept.join(".git"));
    Ok(kept)
}
