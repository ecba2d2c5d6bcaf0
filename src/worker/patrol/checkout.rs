//! Creating a worker's worktree in the town, or finding the one that it has.

use std::fs;

use anyhow::Result;

use super::rig_workers::RigWorkers;
use crate::os::disk;
use crate::os::git::Git;
use crate::text;
use crate::worker::git::clone::RigClone;
use crate::worker::git::stale_locks;
use crate::worker::git::worktree::Worktree;
use crate::worker::model::job::Job;

/// Opens the worker's worktree, and creates it if it is missing. A new one starts from the worker's local branch, else
/// from its branch on GitHub, else from the base.
pub fn open(workers: &RigWorkers, job: &Job) -> Result<Worktree> {
    let clone = workers.open_clone()?;
    let branch = job.branch();
    let places = job.file_paths(&workers.context.town);
    // A partial checkout would be committed as deletions, so this marker file stays empty until the checkout is
    // complete.
    let marker = places.folder.join("checkout-unfinished");
    if marker.metadata().is_ok_and(|file| file.len() == 0) || !places.tree.exists() {
        disk::write_durably(&marker, b"")?;
        clone.discard_worktree(&places.tree)?;
        if clone.git.commit_at(&format!("refs/heads/{branch}"))?.is_none() {
            let start = pushed_work(&clone, job)?.map_or_else(|| clone.base_tip(&workers.base), Ok)?;
            clone.git.run(&["branch", "--no-track", &branch, &start])?;
        }
        clone.git.run_and_mark(
            &["worktree", "add", "--quiet", &places.tree.to_string_lossy(), &branch],
            &marker,
        )?;
    }
    if marker.exists() {
        fs::remove_file(&marker)?;
        fs::File::open(&places.folder)?.sync_all()?;
    }
    let git = Git { dir: places.tree };
    clone.check_owns(&git)?;
    stale_locks::remove(&git)?;
    Ok(Worktree { git, clone, branch })
}

/// Renames a local branch that has a new worker's name and commits that were never pushed. They are somebody else's, and
/// the worker would publish them. A branch that is checked out somewhere is left alone.
pub fn move_foreign_branch(workers: &RigWorkers, clone: &RigClone, job: &Job) -> Result<()> {
    let git = &clone.git;
    let own = format!("refs/heads/{}", job.branch());
    let Some(tip) = git.commit_at(&own)? else { return Ok(()) };
    let is_checked_out = !git.run(&["for-each-ref", "--format=%(worktreepath)", &own])?.is_empty();
    if is_checked_out || !git.has_commits(&[&tip, "--not", "--remotes"])? {
        return Ok(());
    }
    let kept = kept_branch(job, &tip);
    git.run(&["branch", "-M", &job.branch(), &kept])?;
    let line =
        format!("the clone had a branch {} with unpushed commits, which is now called {kept}", job.branch());
    workers.context.store.record("worker.branch_renamed", Some(&job.address()), &line)
}

/// The name of a local branch that keeps `commit`, which the worker does not publish.
pub fn kept_branch(job: &Job, commit: &str) -> String {
    format!("gt/kept-{}-{}", job.worker.issue, text::short_sha(commit))
}

/// The branch's tip on GitHub, unless that has been merged already.
pub fn pushed_work(clone: &RigClone, job: &Job) -> Result<Option<String>> {
    Ok(clone.tip_of(&job.branch())?.filter(|tip| Some(tip) != job.work.merged_head.as_ref()))
}
