//! One worker's worktree and branch.

use anyhow::{Result, ensure};

use super::clone::RigClone;
use super::commit::left_out;
use super::{signing, status};
use crate::os::git::{self, Git};

/// A worker's git worktree, with the clone that it belongs to and the branch that it should be on.
pub struct Worktree {
    pub git: Git,
    pub clone: RigClone,
    pub branch: String,
}

/// The result of a merge in a worktree.
pub enum MergeOutcome {
    Clean,
    /// The merge is left in progress, with these files to resolve.
    Conflict(Vec<String>),
}

impl Worktree {
    pub fn check_on_branch(&self) -> Result<()> {
        ensure!(
            status::is_on_branch(&self.git, &self.branch)?,
            "its worktree is no longer on the branch {}",
            self.branch
        );
        Ok(())
    }

    /// Merges `commit` into the branch. `what` names it in the message of the merge commit.
    pub fn merge(&self, commit: &str, what: &str) -> Result<MergeOutcome> {
        left_out::make_way_for(&self.git, commit)?;
        self.merge_with("--strategy=ort", commit, what)
    }

    /// Makes `commit` an ancestor, and changes no file. Whatever only that commit has is dropped.
    pub fn supersede(&self, commit: &str, what: &str) -> Result<MergeOutcome> {
        self.merge_with("--strategy=ours", commit, what)
    }

    fn merge_with(&self, strategy: &str, commit: &str, what: &str) -> Result<MergeOutcome> {
        // A merge may have stopped at a conflict just before a crash.
        if self.git.commit_at("MERGE_HEAD")?.is_none() {
            // A merge that cannot be signed stays in progress, and would look like a conflict.
            if !self.git.contains("HEAD", commit)? {
                signing::check(&self.git)?;
            }
            let message = format!("Merge {what} into {}", self.branch);
            // The user's config could ask for a merge that drops one side.
            let no_options = format!("branch.{}.mergeOptions=", self.branch);
            let flags = ["--quiet", "--ff", "--commit", "--no-squash", "--no-verify", strategy];
            let args = [&["-c", &no_options, "merge"][..], &flags, &["-m", &message, commit]].concat();
            let output = self.git.output_as_author(&args)?;
            if self.git.commit_at("MERGE_HEAD")?.is_none() {
                return git::stdout_or_error(&args, output).map(|_| MergeOutcome::Clean);
            }
        }
        let files = status::unmerged_files(&self.git)?;
        Ok(MergeOutcome::Conflict(files.iter().map(|file| file.to_string_lossy().into()).collect()))
    }

    /// Pushes `commit` as the branch's tip, unless the last fetch found it there already.
    pub fn push(&self, commit: &str) -> Result<()> {
        if self.clone.tip_of(&self.branch)?.as_deref() != Some(commit) {
            self.clone.push(commit, &format!("refs/heads/{}", self.branch), &[])?;
        }
        Ok(())
    }

    /// Replaces the branch's tip `old` on GitHub with `commit`. This fails if anybody has pushed since `old`.
    pub fn replace_pushed(&self, old: &str, commit: &str) -> Result<()> {
        let target = format!("refs/heads/{}", self.branch);
        self.clone.push(commit, &target, &[&format!("--force-with-lease={target}:{old}")])
    }
}
