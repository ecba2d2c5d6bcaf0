//! Judging a branch by what it changes, and not by which commits it descends from.

pub mod undone;
pub mod weakening;

use anyhow::{Context as _, Result};

use crate::os::git::Git;
use crate::os::git::diff::FileChange;

/// What merging a commit into the base would change.
pub struct BranchChange {
    /// The commit that would be merged.
    pub head: String,
    /// The latest commit of the base that `head` contains.
    pub merge_base: String,
    pub files: Vec<FileChange>,
}

impl BranchChange {
    /// Finds what `head` changes since it last shared a commit with `base_tip`.
    pub fn of(git: &Git, head: &str, base_tip: &str) -> Result<BranchChange> {
        let merge_base =
            git.merge_base(head, base_tip)?.context("its branch has no history in common with the base")?;
        Ok(BranchChange { files: git.changes(&merge_base, head)?, head: head.into(), merge_base })
    }

    /// Whether `commit` changes the same files from the same content to the same content.
    pub fn is_same_as(&self, git: &Git, commit: &str, base_tip: &str) -> Result<bool> {
        Ok(commit == self.head
            || (git.commit_at(commit)?.is_some()
                && BranchChange::of(git, commit, base_tip)?.files == self.files))
    }
}
