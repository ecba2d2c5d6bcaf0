//! One worker's worktree and branch. Nothing here forces a push.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::Crew;
use super::clone::RigClone;
use super::commit::left_out;
use super::job::Job;
use crate::host::disk;
use crate::host::git::{self, Git};

pub struct Tree {
    pub git: Git,
    pub clone: RigClone,
    pub branch: String,
}

pub enum Merge {
    Clean,
    /// The merge is left under way, with these files to resolve.
    Conflict(Vec<String>),
}

impl Crew<'_> {
    /// Makes it unless it is there: from the worker's own branch, else from that on GitHub, else from the base.
    pub(super) fn tree_of(&self, job: &Job) -> Result<Tree> {
        let (clone, branch, places) = (self.open_clone()?, job.branch(), job.places(&self.context.town));
        // Half a checkout would be committed as deletions. This file is empty until the checkout is whole.
        let mark = places.folder.join("checkout-unfinished");
        if mark.metadata().is_ok_and(|file| file.len() == 0) || !places.tree.exists() {
            disk::write_durably(&mark, b"")?;
            clone.discard_worktree(&places.tree)?;
            if clone.git.commit_at(&format!("refs/heads/{branch}"))?.is_none() {
                let start = pushed_work(&clone, job)?.map_or_else(|| clone.base_tip(&self.base), Ok)?;
                clone.git.run(&["branch", "--no-track", &branch, &start])?;
            }
            clone.git.run_and_mark(
                &["worktree", "add", "--quiet", &places.tree.to_string_lossy(), &branch],
                &mark,
            )?;
        }
        if mark.exists() {
            fs::remove_file(&mark)?;
            fs::File::open(&places.folder)?.sync_all()?;
        }
        let git = Git { dir: places.tree };
        let repository = |git: &Git| -> Result<_> {
            Ok(git.dir.join(git.run(&["rev-parse", "--git-common-dir"])?).canonicalize()?)
        };
        ensure!(
            repository(&git).ok() == Some(repository(&clone.git)?),
            "{} is not a worktree of the rig's clone; move it away",
            git.dir.display()
        );
        Ok(Tree { git, clone, branch })
    }
}

/// The branch's tip on GitHub, unless that has been merged already.
pub(super) fn pushed_work(clone: &RigClone, job: &Job) -> Result<Option<String>> {
    Ok(clone.tip_of(&job.branch())?.filter(|tip| Some(tip) != job.work.merged_head.as_ref()))
}

pub fn is_on_branch(git: &Git, branch: &str) -> Result<bool> {
    Ok(git.output(&["symbolic-ref", "--quiet", "HEAD"])?.stdout.trim_end() == format!("refs/heads/{branch}"))
}

/// Untracked files count, whatever the user's config hides.
pub fn has_uncommitted_changes(git: &Git) -> Result<bool> {
    let changes =
        git.run(&["status", "--porcelain", "--untracked-files=normal", "--ignore-submodules=none"])?;
    Ok(!changes.is_empty() || git.commit_at("MERGE_HEAD")?.is_some())
}

pub fn unmerged_files(git: &Git) -> Result<Vec<PathBuf>> {
    git.paths(&["diff", "--name-only", "--diff-filter=U", "--ignore-submodules=none", "-z"])
}

impl Tree {
    /// A worktree with no branch, at the same commit.
    pub fn copy_to(&self, path: PathBuf) -> Result<PathBuf> {
        self.clone.discard_worktree(&path)?;
        self.git.run(&["worktree", "add", "--quiet", "--detach", &path.to_string_lossy(), "HEAD"])?;
        Ok(path)
    }

    pub fn check_on_branch(&self) -> Result<()> {
        ensure!(
            is_on_branch(&self.git, &self.branch)?,
            "its worktree is no longer on the branch {}",
            self.branch
        );
        Ok(())
    }

    pub fn merge(&self, commit: &str, what: &str) -> Result<Merge> {
        left_out::make_way_for(&self.git, commit)?;
        self.merge_with("--strategy=ort", commit, what)
    }

    /// Makes `commit` an ancestor, and changes no file. Whatever only that commit has is dropped.
    pub fn supersede(&self, commit: &str, what: &str) -> Result<Merge> {
        self.merge_with("--strategy=ours", commit, what)
    }

    fn merge_with(&self, strategy: &str, commit: &str, what: &str) -> Result<Merge> {
        // A merge may have stopped at a conflict just before a crash.
        if self.git.commit_at("MERGE_HEAD")?.is_none() {
            let message = format!("Merge {what} into {}", self.branch);
            // The user's config could ask for a merge that drops one side.
            let no_options = format!("branch.{}.mergeOptions=", self.branch);
            let flags = ["--quiet", "--ff", "--commit", "--no-squash", "--no-verify", strategy];
            let args = [&["-c", &no_options, "merge"][..], &flags, &["-m", &message, commit]].concat();
            let output = self.git.output_as_author(&args)?;
            if self.git.commit_at("MERGE_HEAD")?.is_none() {
                return git::printed(&args, output).map(|_| Merge::Clean);
            }
        }
        let files = unmerged_files(&self.git)?;
        Ok(Merge::Conflict(files.iter().map(|file| file.to_string_lossy().into()).collect()))
    }

    pub fn push(&self, commit: &str) -> Result<()> {
        if self.clone.tip_of(&self.branch)?.as_deref() != Some(commit) {
            let target = format!("{commit}:refs/heads/{}", self.branch);
            let args = ["push", "--quiet", "--no-follow-tags", "--", &self.clone.remote, &target];
            self.git.run_online(&args, self.clone.login.as_ref())?;
        }
        Ok(())
    }
}
