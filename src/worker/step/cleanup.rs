//! Cleaning up after a step or a worker. A worktree is removed only if nothing would be lost with it.

use std::fs;

use anyhow::Result;

use crate::agent::lifecycle::{leftovers, stop};
use crate::agent::model::record::EndCause;
use crate::agent::model::{conversation, lock};
use crate::agent::rules::plan::STEP_IS_OVER;
use crate::context::Context;
use crate::os::git::Git;
use crate::rig::Rig;
use crate::store::workers::WorkerStatus;
use crate::text;
use crate::worker::git::clone::RigClone;
use crate::worker::git::commit::left_out::{self, LeftOut};
use crate::worker::git::commit::{set_aside, submodules};
use crate::worker::git::{stale_locks, status};
use crate::worker::model::job::{Job, WorkerPaths};

/// Ends the run of a worker's agent, so that nothing is left of it. The worker must have no step in progress.
pub fn end_run(context: &Context, address: &str) -> Result<()> {
    let locked = lock::acquire(context, address)?;
    stop::end_run(&locked, EndCause::Asked, STEP_IS_OVER, leftovers::GRACE)?;
    stop::forget_agent(&locked)
}

/// Cleans up after a worker in a final status: ends its agent, and removes its worktree or reports why that is kept.
pub fn clean_up(context: &Context, job: &mut Job) -> Result<()> {
    let address = job.address();
    let places = job.file_paths(&context.town);
    end_run(context, &address)?;
    conversation::forget(context, &address, &format!("the worker is {}", job.worker.status))?;
    let _ = fs::remove_file(&places.bundle_file);
    let kept_because = match remove_worktree(context, job, &places) {
        Ok(WorktreeRemoval::Gone) => None,
        Ok(WorktreeRemoval::Kept(why)) => Some(why),
        Err(error) => places.tree.exists().then(|| format!("{error:#}")),
    };
    if let Some(why) = &kept_because {
        let line = format!("{} is kept: {why}", places.tree.display());
        context.store.record("worker.worktree_kept", Some(&address), &line)?;
        // A failed worker has its own alert, which names the worktree.
        if job.worker.status != WorkerStatus::Failed {
            let title = format!("the worktree of {} is kept", job.name());
            job.alert(
                context,
                None,
                title,
                format!(
                    "{line}.\nCopy out what you need, then delete it with `git worktree remove --force`."
                ),
            )?;
        }
    } else if job.worker.status != WorkerStatus::Failed {
        let _ = fs::remove_file(&places.issue_file).and(fs::remove_file(&places.feedback_file));
        let _ = fs::remove_dir(&places.folder);
    }
    job.work.in_status.is_cleaned_up = true;
    job.work.in_status.kept_because = kept_because;
    job.save(context)
}

/// The result of `remove_worktree`.
enum WorktreeRemoval {
    /// The worktree was removed, or did not exist.
    Gone,
    /// The worktree is kept, for this reason.
    Kept(String),
}

/// Removes the worker's worktree and its local branch, unless they hold work that exists nowhere else.
fn remove_worktree(context: &Context, job: &Job, places: &WorkerPaths) -> Result<WorktreeRemoval> {
    let clone = RigClone::open(context, Rig::find(&context.config, &job.worker.rig)?, None)?;
    for copy in [&places.review, &places.scratch] {
        clone.discard_worktree(copy)?;
    }
    if !places.tree.exists() {
        return Ok(WorktreeRemoval::Gone);
    }
    let git = Git { dir: places.tree.clone() };
    let branch = job.branch();
    stale_locks::remove(&git)?;
    set_aside::put_back(&git)?;
    if let Some(names) = status::stash_names(&git, &branch)? {
        return Ok(WorktreeRemoval::Kept(format!("its agent left work in {names}")));
    }
    submodules::update_checkouts(&git)?;
    let mut record = LeftOut::load(&git)?;
    record.claim_edited(&git)?;
    record.save()?;
    let unpublished = left_out::present(&git)?;
    if !unpublished.is_empty() {
        return Ok(WorktreeRemoval::Kept(format!(
            "it has new files that were not published: {}",
            text::paths(&unpublished)
        )));
    }
    if status::has_uncommitted_edits(&git)? || git.untracked_files()?.iter().any(|file| !record.has(file)) {
        return Ok(WorktreeRemoval::Kept("it has uncommitted changes".into()));
    }
    if submodules::have_unpushed_commits(&git)? {
        return Ok(WorktreeRemoval::Kept("a submodule in it has commits that were not pushed".into()));
    }
    let own = format!("refs/heads/{branch}");
    let remotes = format!("--remotes={}", clone.remote);
    let mut unpushed = vec!["HEAD", &own, "--not", &remotes];
    // GitHub keeps a pull request's commits when its branch is deleted.
    unpushed.extend(job.work.head.as_deref().filter(|_| job.worker.pr.is_some()));
    if git.has_commits(&[&unpushed[..], &["--"]].concat())? {
        return Ok(WorktreeRemoval::Kept("it has commits that were not pushed".into()));
    }
    // Without `--force`, git refuses any worktree that has a submodule.
    clone.git.run(&["worktree", "remove", "--force", &places.tree.to_string_lossy()])?;
    clone.git.run(&["branch", "--quiet", "-D", &branch]).map(|_| WorktreeRemoval::Gone)
}
