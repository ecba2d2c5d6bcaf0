//! Finding the changes of other people that a branch would undo.
//!
//! A reset, a squash onto a newer base or a careless resolution leaves a commit in the history and drops what it
//! changed. Only what the base gained since the worker began is looked for: an issue may ask for an older change to
//! be reverted.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::BranchChange;
use crate::os::git::Git;
use crate::os::git::diff::{FileChange, FileVersion};
use crate::worker::model::work::Work;

/// The files in which `branch` undoes a change of the base, or one that somebody pushed to the branch.
pub fn files(git: &Git, branch: &BranchChange, base_tip: &str, work: &Work) -> Result<BTreeSet<PathBuf>> {
    let first_base =
        work.base_commits.iter().find(|commit| exist(git, &[commit])).unwrap_or(&branch.merge_base);
    let mut undone =
        undone_among(git, &git.changes_by_commit(first_base, &branch.merge_base)?, &branch.files)?;
    let mut pushed_later = Vec::new();
    for push in work.others_pushes.iter().rev().filter(|push| exist(git, &[&push.from, &push.to])) {
        let pushed = git.changes(&push.from, &push.to)?;
        let theirs = BranchChange::of(git, &push.to, base_tip)?;
        // People may revert each other's changes.
        let reverted = undone_among(git, &pushed, &pushed_later)?;
        // If neither commit changes a file, any difference in it comes from the base.
        let changed = BTreeSet::from_iter(theirs.files.iter().chain(&branch.files).map(|file| &file.path));
        let mut since = git.changes(&push.to, &branch.head)?;
        since.retain(|file| changed.contains(&file.path) && !reverted.contains(&file.path));
        undone.extend(undone_among(git, &pushed, &since)?);
        pushed_later.extend(pushed);
    }
    Ok(undone)
}

/// Whether the clone has all of `commits`. A clone that was recreated or pruned may lack a commit that is no longer on
/// any branch.
fn exist(git: &Git, commits: &[&str]) -> bool {
    commits.iter().all(|commit| !matches!(git.commit_at(commit), Ok(None)))
}

/// The files in which one of `theirs` is in effect before one of `ours`, and no longer after it.
fn undone_among(git: &Git, theirs: &[FileChange], ours: &[FileChange]) -> Result<BTreeSet<PathBuf>> {
    let mut by_path = BTreeMap::<_, Vec<_>>::new();
    ours.iter().for_each(|file| by_path.entry(&file.path).or_default().push(file));
    let mut undone = BTreeSet::new();
    for change in theirs {
        for file in by_path.get(&change.path).into_iter().flatten() {
            if !undone.contains(&file.path)
                && lacks(git, &file.after, change)?
                && !lacks(git, &file.before, change)?
            {
                undone.insert(file.path.clone());
            }
        }
    }
    Ok(undone)
}

/// Whether some part of `change` is missing from `version`, and could be applied to it with no conflict.
/// Lines that have been rewritten since are a conflict, so building on a change does not count as undoing it.
fn lacks(git: &Git, version: &Option<FileVersion>, change: &FileChange) -> Result<bool> {
    match (version, &change.before, &change.after) {
        _ if *version == change.after => Ok(false),
        _ if *version == change.before => Ok(true),
        (Some(now), Some(before), Some(after)) if [now, before, after].iter().all(|it| it.is_file()) => {
            let [now, before, after] = [now, before, after].map(|file| git.content(file));
            would_alter(git, &now?, &before?, &after?)
        }
        _ => Ok(false),
    }
}

/// Whether applying the change from `before` to `after` would alter `now`, leaving aside the parts that conflict.
fn would_alter(git: &Git, now: &[u8], before: &[u8], after: &[u8]) -> Result<bool> {
    // git cannot merge a binary file.
    if [now, before, after].iter().any(|content| content.contains(&0)) {
        return Ok(false);
    }
    let folder = tempfile::tempdir()?;
    let files = ["now", "before", "after"].map(|name| folder.path().join(name));
    for (file, content) in files.iter().zip([now, before, after]) {
        std::fs::write(file, content)?;
    }
    let [ours, base, theirs] = files.each_ref().map(|file| Path::to_string_lossy(file));
    Ok(git.bytes(&["merge-file", "--stdout", "--ours", &ours, &base, &theirs], b"")? != now)
}
