//! Listing the files that differ between commits, the index and the worktree, with their object ids.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Context as _, Result};

use super::{Git, fields, path_of};

/// The options for raw diff output. They override whatever the user's git config says about diffs.
const RAW_DIFF_OPTIONS: [&str; 5] = ["--raw", "-z", "--no-abbrev", "--no-renames", "--no-ext-diff"];

/// One version of a file, link or submodule.
#[derive(Clone, Debug, PartialEq)]
pub struct FileVersion {
    /// git's file mode in octal, like `100644`.
    pub mode: String,
    /// The object id, which is all zeros for a version that exists only in the worktree.
    pub id: String,
}

impl FileVersion {
    pub fn is_file(&self) -> bool {
        self.mode.starts_with("100")
    }

    pub fn is_submodule(&self) -> bool {
        self.mode == "160000"
    }
}

/// A path that differs between the two sides of a diff.
#[derive(Clone, Debug, PartialEq)]
pub struct FileChange {
    pub path: PathBuf,
    /// The old version, or `None` if the path was added.
    pub before: Option<FileVersion>,
    /// The new version, or `None` if the path was deleted.
    pub after: Option<FileVersion>,
}

impl FileChange {
    pub fn was_submodule(&self) -> bool {
        self.before.as_ref().is_some_and(FileVersion::is_submodule)
    }
}

impl Git {
    /// The changes from commit `from` to commit `to`.
    pub fn changes(&self, from: &str, to: &str) -> Result<Vec<FileChange>> {
        self.raw_diff(&["diff-tree", "-r", "--ignore-submodules=none", from, to], b"")
    }

    /// The changes of each commit on the first-parent line from `from` to `to`, one after another.
    pub fn changes_by_commit(&self, from: &str, to: &str) -> Result<Vec<FileChange>> {
        let commits = self.run(&["rev-list", "--first-parent", "--parents", to, "--not", from, "--"])?;
        let with_first_parent = |line: &str| Vec::from_iter(line.split(' ').take(2)).join(" ") + "\n";
        let input = String::from_iter(commits.lines().map(with_first_parent));
        let args = ["diff-tree", "-r", "--ignore-submodules=none", "--stdin", "--no-commit-id"];
        self.raw_diff(&args, input.as_bytes())
    }

    /// The changes from `commit` to the index.
    pub fn staged_changes(&self, commit: &str) -> Result<Vec<FileChange>> {
        self.raw_diff(&["diff-index", "--cached", "--ignore-submodules=none", commit], b"")
    }

    /// The changes from the index to the worktree. A submodule counts only if another commit is checked out in it.
    pub fn unstaged_changes(&self) -> Result<Vec<FileChange>> {
        self.run(&["update-index", "-q", "--unmerged", "--refresh"])?;
        self.raw_diff(&["diff-files", "--ignore-submodules=dirty"], b"")
    }

    /// The files that git neither tracks nor ignores. A repository inside the worktree is listed as a single path.
    pub fn untracked_files(&self) -> Result<Vec<PathBuf>> {
        self.paths(&["ls-files", "-z", "--others", "--exclude-standard"])
    }

    /// The files that the commits in `range` changed, leaving out merges. `filter` is a value for `--diff-filter`.
    pub fn files_changed_in(&self, range: &[&str], filter: &str) -> Result<BTreeSet<PathBuf>> {
        let commits =
            self.run(&[&["rev-list", "--no-merges", "--ignore-missing"], range, &["--"]].concat())? + "\n";
        let args = ["diff-tree", "-r", "--stdin", "--no-commit-id", &format!("--diff-filter={filter}")];
        Ok(self.raw_diff(&args, commits.trim_start().as_bytes())?.into_iter().map(|it| it.path).collect())
    }

    /// The old and the new path of each file that was moved.
    pub fn renames(&self, from: &str, to: &str) -> Result<Vec<(PathBuf, PathBuf)>> {
        let listed =
            self.paths(&["diff-tree", "-r", "-z", "-M", "--diff-filter=R", "--name-status", from, to])?;
        Ok(listed.chunks_exact(3).map(|rename| (rename[1].clone(), rename[2].clone())).collect())
    }

    pub fn content(&self, file: &FileVersion) -> Result<Vec<u8>> {
        self.bytes(&["cat-file", "blob", &file.id], b"")
    }

    fn raw_diff(&self, args: &[&str], input: &[u8]) -> Result<Vec<FileChange>> {
        let output = self.bytes(&[&args[..1], &RAW_DIFF_OPTIONS, &args[1..], &["--"]].concat(), input)?;
        let fields = Vec::from_iter(fields(&output));
        fields.chunks(2).map(|entry| parse(entry).context("git printed a diff that cannot be read")).collect()
    }
}

/// Parses one entry of a raw diff, which is the field `:MODE MODE ID ID STATUS` followed by a path.
fn parse(entry: &[&[u8]]) -> Option<FileChange> {
    let [head, path] = entry else { return None };
    let words = Vec::from_iter(str::from_utf8(head).ok()?.strip_prefix(':')?.split(' '));
    let [old_mode, new_mode, old_id, new_id, _status] = words[..] else { return None };
    let version =
        |mode: &str, id: &str| (mode != "000000").then(|| FileVersion { mode: mode.into(), id: id.into() });
    Some(FileChange {
        path: path_of(path),
        before: version(old_mode, old_id),
        after: version(new_mode, new_id),
    })
}
