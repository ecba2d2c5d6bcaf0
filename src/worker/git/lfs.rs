//! Git LFS in a worker's worktree. Without it, a large file would be committed whole instead of as a pointer.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context as _, Result};
use sha2::{Digest, Sha256};

use super::remote_failure;
use crate::os::disk;
use crate::os::git::{Git, Login};
use crate::rig::fault::Fault;
use crate::text;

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

/// Replaces the worktree's pointers with those of their files that this machine has. A missing git-lfs is left for the
/// worktree's setup to report.
pub fn fill_in_local_files(git: &Git) -> Result<()> {
    if require(git, None).unwrap_or(false) {
        git.run(&["lfs", "checkout"])?;
    }
    Ok(())
}

/// Uploads the files that `commit` points to, as git-lfs's pre-push hook would.
pub fn upload(git: &Git, remote: &str, commit: &str, login: Option<&Login>) -> Result<()> {
    if require(git, Some(commit))? {
        git.run_online(&["lfs", "push", remote, commit], login).map_err(remote_failure::classify)?;
    }
    Ok(())
}

/// The LFS objects that the commits in `range` add and that this machine has, as their files by their ids.
pub fn local_objects(git: &Git, range: &[&str]) -> Result<BTreeMap<String, PathBuf>> {
    if !is_used(git, None)? {
        return Ok(BTreeMap::new());
    }
    // A pointer is always smaller than this limit.
    let list = ["rev-list", "--objects", "--no-object-names", "--filter=blob:limit=1024", "--ignore-missing"];
    let small_objects = git.bytes(&[&list[..], range, &["--"]].concat(), b"")?;
    let contents = git.bytes(&["cat-file", "--batch"], &small_objects)?;
    let contents = String::from_utf8_lossy(&contents);
    let ids = contents.lines().filter_map(|line| line.strip_prefix("oid sha256:"));
    let folder = object_folder(git)?;
    let objects = ids
        .filter(|id| id.len() == 64 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
        .map(|id| (id.to_owned(), folder.join(object_path(id))));
    Ok(objects.filter(|(_, path)| path.is_file()).collect())
}

/// Stores an LFS object that has come from another machine.
pub fn store_object(git: &Git, content: &[u8]) -> Result<()> {
    let path = object_folder(git)?.join(object_path(&text::hex(&Sha256::digest(content))));
    disk::write_durably(&path, content).with_context(|| format!("cannot write {}", path.display()))
}

/// The folder in which git-lfs keeps the repository's objects.
fn object_folder(git: &Git) -> Result<PathBuf> {
    let storage = git.run(&["config", "--default=lfs", "--get", "lfs.storage"])?;
    Ok(git.common_dir()?.join(storage).join("objects"))
}

fn object_path(id: &str) -> PathBuf {
    [&id[..2], &id[2..4], id].iter().collect()
}
