//! Moving a worktree's untracked files away during a verification, so that it tests only what will be pushed.
//!
//! Ignored files stay, since they are the dependencies and caches that a build needs. So does whatever the
//! worktree's setup has provided.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use super::left_out::{LeftOut, exists};
use super::stray_edits;
use crate::os::disk;
use crate::os::git::Git;

/// The folder that the files are moved to. It is beside the worktree, so a rename can reach it. While it exists, files
/// may be set aside.
fn folder_of(git: &Git) -> PathBuf {
    git.dir.with_file_name("set-aside")
}

/// Moves the untracked files out of the worktree, until `put_back` is called.
pub fn move_untracked_files(git: &Git) -> Result<()> {
    let aside = folder_of(git);
    let left_out = LeftOut::load(git)?;
    let mut files = git.untracked_files()?;
    if files.iter().any(|file| left_out.is_provided(file)) {
        files.retain(|file| !left_out.is_provided(file));
    } else {
        // Whole folders are moved, which is quicker and leaves no empty ones behind.
        files = git.paths(&[
            "ls-files",
            "-z",
            "--others",
            "--exclude-standard",
            "--directory",
            "--no-empty-directory",
        ])?;
    }
    disk::make_folder(&aside)?;
    for file in files {
        let full_path = git.dir.join(&file);
        let kept_at = aside.join(&file);
        let is_link_to_folder = full_path.is_symlink() && full_path.is_dir();
        disk::make_parent(&kept_at)?;
        fs::rename(&full_path, &kept_at)
            .with_context(|| format!("cannot set {} aside", full_path.display()))?;
        // `node_modules/` in .gitignore does not match a link of that name. Such a link still leads to ignored files,
        // so it stays.
        if is_link_to_folder
            && git.test(&["check-ignore", "--quiet", "--", &format!("./{}/", file.display())])?
        {
            fs::rename(&kept_at, &full_path)?;
        }
    }
    Ok(())
}

/// Undoes `move_untracked_files`, also after a crash, and records the files that the verification has created. The
/// edits of a command that was killed are undone too.
pub fn put_back(git: &Git) -> Result<()> {
    let aside = folder_of(git);
    if !git.dir.exists() {
        return Ok(());
    }
    stray_edits::undo(git)?;
    if !aside.exists() {
        return Ok(());
    }
    let mut left_out = LeftOut::load(git)?;
    left_out.add_by_products(&git.untracked_files()?);
    left_out.add_provided(git, []);
    left_out.save()?;
    move_back(&aside, &git.dir, Path::new(""), &left_out)
        .with_context(|| format!("cannot put back the files in {}", aside.display()))
}

/// Moves `path` back into the worktree. If the verification has created a file of the same name, the agent's file wins.
/// If verifications created both files, the newer one wins.
fn move_back(aside: &Path, worktree: &Path, path: &Path, left_out: &LeftOut) -> std::io::Result<()> {
    let from = aside.join(path);
    let to = worktree.join(path);
    let is_folder = |path: &Path| path.is_dir() && !path.is_symlink();
    let remove = |path: &Path| if is_folder(path) { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    if is_folder(&from) && is_folder(&to) {
        for entry in fs::read_dir(&from)? {
            move_back(aside, worktree, &path.join(entry?.file_name()), left_out)?;
        }
        return fs::remove_dir(&from);
    }
    match exists(&to) {
        true if left_out.is_by_product(path) => remove(&from),
        true => remove(&to).and_then(|()| fs::rename(&from, &to)),
        false => fs::rename(&from, &to),
    }
}
