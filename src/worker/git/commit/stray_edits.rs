//! Undoing what a setup, a hook or `verify` does to tracked files, such as rewriting a lockfile. Those edits are nobody's
//! work, and would get into a commit or in the way of a merge.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::Result;

use super::left_out::LeftOut;
use crate::os::git::Git;

/// Notes that a command is about to run, whose edits are to be undone except in `kept`. The note is stored, so that
/// `undo` also works after a crash.
pub fn expect(git: &Git, kept: BTreeSet<PathBuf>) -> Result<()> {
    let kept = kept.iter().map(|path| path.to_string_lossy().into()).collect();
    LeftOut::update(git, |it| it.undo_edits_except = Some(kept))
}

/// Like `expect`, keeping the files that have edits now.
pub fn expect_more(git: &Git) -> Result<()> {
    expect(git, git.unstaged_changes()?.into_iter().map(|it| it.path).collect())
}

/// Undoes the unstaged edits that `expect` has announced. They are first saved in the worktree's part of `.git`.
pub fn undo(git: &Git) -> Result<()> {
    let Some(kept) = LeftOut::load(git)?.undo_edits_except else { return Ok(()) };
    let mut edited = git.unstaged_changes()?;
    edited.retain(|it| !it.was_submodule() && !kept.contains(&*it.path.to_string_lossy()));
    if !edited.is_empty() {
        let names =
            Vec::from_iter(edited.iter().flat_map(|it| [it.path.as_os_str().as_bytes(), b"\0"].concat()));
        let patch = git.bytes(&["diff-files", "--patch", "--binary"], b"")?;
        std::fs::write(git.git_dir_file("gt-undone-edits.patch")?, patch)?;
        git.bytes(&["checkout-index", "--force", "--index", "-z", "--stdin"], &names)?;
    }
    LeftOut::update(git, |it| it.undo_edits_except = None)
}
