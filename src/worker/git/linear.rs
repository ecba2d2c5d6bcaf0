//! Makes a branch fit for a repository that merges only by rebasing.
//!
//! Such a merge replays the branch's commits and drops its merge commits, with whatever was resolved in them. The replay
//! may then fail, or land other content than was tested.

use std::path::Path;

use anyhow::{Context as _, Result};

use super::signing;
use super::worktree::Worktree;
use crate::os::git::Git;

/// A worker's pushed commits, and the latest commit of the base that they contain.
pub struct Commits<'a> {
    tree: &'a Worktree,
    head: &'a str,
    merge_base: String,
}

impl<'a> Commits<'a> {
    pub fn of(tree: &'a Worktree, head: &'a str, base_tip: &str) -> Result<Commits<'a>> {
        let merge_base =
            tree.git.merge_base(head, base_tip)?.context("its branch is unrelated to the base")?;
        Ok(Commits { tree, head, merge_base })
    }

    pub fn has_merges(&self) -> Result<bool> {
        Ok(!self.list("--merges")?.is_empty())
    }

    /// Whether replaying the commits gives exactly the branch's files. `scratch` is a place for a temporary worktree.
    pub fn survive_a_replay(&self, scratch: &Path) -> Result<bool> {
        let clone = &self.tree.clone;
        let git = clone.check_out_copy(scratch, &self.merge_base)?;
        let commits = self.list("--no-merges")?;
        let pick = ["-c", "rerere.enabled=false", "cherry-pick", "--keep-redundant-commits", "--no-gpg-sign"];
        let tree_of = |git: &Git, commit: &str| git.run(&["rev-parse", &format!("{commit}^{{tree}}")]);
        let is_same =
            git.output_as_author(&[&pick[..], &Vec::from_iter(commits.lines())].concat())?.succeeded()
                && tree_of(&git, "HEAD")? == tree_of(&git, self.head)?;
        clone.discard_worktree(scratch).map(|()| is_same)
    }

    /// Makes one commit on top of the base that has the branch's files and all of its messages.
    pub fn squash(&self) -> Result<String> {
        let git = &self.tree.git;
        signing::check(git)?;
        let log = ["log", "--no-show-signature", "--no-merges", "--reverse", "--format=%B"];
        let message = git.run(&[&log[..], &[self.head, "--not", &self.merge_base, "--"]].concat())?;
        let file = git.git_dir_file("gt-squash-message")?;
        std::fs::write(&file, message + "\n")?;
        let sign = if signing::is_on(git)? { "--gpg-sign" } else { "--no-gpg-sign" };
        let tree = format!("{}^{{tree}}", self.head);
        let args = ["commit-tree", sign, "-p", &self.merge_base, "-F", &file.to_string_lossy(), &tree];
        git.run_as_author(&args)
    }

    fn list(&self, kind: &str) -> Result<String> {
        self.tree.git.run(&[
            "rev-list",
            "--reverse",
            "--topo-order",
            kind,
            self.head,
            "--not",
            &self.merge_base,
            "--",
        ])
    }
}
