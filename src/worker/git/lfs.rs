//! Git LFS in a worker's worktree. Without it, a large file would be committed whole instead of as a pointer.

use anyhow::Result;

use super::remote_failure;
use crate::os::git::{Git, Login};
use crate::rig::fault::Fault;

/// Whether a `.gitattributes` file stores something in LFS, at `commit` or else in the worktree.
pub fn is_used(git: &Git, commit: Option<&str>) -> Result<bool> {
    let search = ["grep", "--quiet", "--no-recurse-submodules", "-G", "-e", "^[^#]*filter=lfs"];
    git.test(&[&search[..], &[commit.unwrap_or("--untracked"), "--", ":(glob)**/.gitattributes"]].concat())
}

/// Makes sure that LFS works if the repository uses it, and returns whether it does. `commit` is as for `is_used`.
pub fn require(git: &Git, commit: Option<&str>) -> Result<bool> {
    if !is_used(git, commit)? {
        return Ok(false);
    }
    if !git.output(&["lfs", "version"])?.succeeded() {
        let why = "the repository uses Git LFS, and git-lfs is not on the PATH; install it, and start the town again \
                   if it is in a new folder";
        return Err(Fault::Setup(why.into()).into());
    }
    if !git.test(&["config", "--get-regexp", r"^filter\.lfs\.(clean|process)$"])? {
        git.run(&["lfs", "install", "--local", "--skip-repo"])?;
    }
    Ok(true)
}

/// Replaces the worktree's pointers with their files.
pub fn download(git: &Git, remote: &str, login: Option<&Login>) -> Result<()> {
    git.run_online(&["lfs", "pull", remote], login).map(drop).map_err(remote_failure::classify)
}

/// Uploads the files that `commit` points to, as git-lfs's pre-push hook would.
pub fn upload(git: &Git, remote: &str, commit: &str, login: Option<&Login>) -> Result<()> {
    if require(git, Some(commit))? {
        git.run_online(&["lfs", "push", remote, commit], login).map_err(remote_failure::classify)?;
    }
    Ok(())
}
