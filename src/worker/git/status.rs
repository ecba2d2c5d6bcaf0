//! Questions about the state of a worktree.

use std::path::PathBuf;

use anyhow::Result;

use crate::os::git::Git;

pub fn is_on_branch(git: &Git, branch: &str) -> Result<bool> {
    Ok(git.output(&["symbolic-ref", "--quiet", "HEAD"])?.stdout.trim_end() == format!("refs/heads/{branch}"))
}

/// Whether the worktree has changes or a merge in progress. Untracked files count, even if the user's config hides
/// them.
pub fn has_uncommitted_changes(git: &Git) -> Result<bool> {
    let changes =
        git.run(&["status", "--porcelain", "--untracked-files=normal", "--ignore-submodules=none"])?;
    Ok(!changes.is_empty() || git.commit_at("MERGE_HEAD")?.is_some())
}

/// The files that have unresolved conflicts.
pub fn unmerged_files(git: &Git) -> Result<Vec<PathBuf>> {
    git.paths(&["diff", "--name-only", "--diff-filter=U", "--ignore-submodules=none", "-z"])
}
