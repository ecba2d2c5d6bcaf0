//! The files of a rig's `copy`, such as `.env`: putting them into a worktree, and keeping them out of every push.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};

use super::commit::left_out::exists;
use crate::os::git::Git;
use crate::os::{disk, exec};
use crate::rig::Rig;
use crate::text;
use crate::town::Town;

const COPY_DEADLINE: Duration = Duration::from_secs(10 * 60);

/// The untracked files and folders of the user's clone that the rig's `copy` names.
pub struct CopiedFiles {
    source: PathBuf,
    /// The paths from the top of the clone.
    pub paths: BTreeSet<PathBuf>,
    /// The entries of `copy` that name no such file.
    unmatched: Vec<String>,
}

impl CopiedFiles {
    pub fn of(town: &Town, rig: Rig) -> Result<CopiedFiles> {
        let source = Git { dir: town.expand(rig.settings.path.as_deref().unwrap_or_default()) };
        let mut copied =
            CopiedFiles { source: source.dir.clone(), paths: BTreeSet::new(), unmatched: Vec::new() };
        for entry in &rig.settings.copy {
            let mut has_match = false;
            for path in entry.find_in(&source.dir) {
                if !is_tracked(&source, &path)? {
                    has_match = true;
                    copied.paths.insert(path);
                }
            }
            copied.unmatched.extend((!has_match).then(|| entry.as_str().to_owned()));
        }
        Ok(copied)
    }

    /// A text that changes when one of the files does. A folder's content is not looked at.
    pub fn version(&self) -> String {
        let stamp = |path: &PathBuf| {
            let file = self.source.join(path).metadata().ok().filter(|it| it.is_file());
            format!("{path:?} {:?}", file.map(|it| (it.len(), it.modified().ok())))
        };
        format!("{:?} {:?}", Vec::from_iter(self.paths.iter().map(stamp)), self.unmatched)
    }

    /// Copies the files into `worktree`. A file that is there is replaced, and a folder is copied only once.
    pub fn copy_into(&self, worktree: &Git) -> Result<()> {
        ensure!(
            self.unmatched.is_empty(),
            "copy names {:?}, but {} has no such file or folder that is wholly untracked; create it, or correct copy in \
             town.toml",
            self.unmatched.join(", "),
            self.source.display()
        );
        for path in &self.paths {
            let (from, to) = (self.source.join(path), worktree.dir.join(path));
            if !((from.is_dir() && exists(&to)) || is_tracked(worktree, path)?) {
                copy(&from, &to, worktree).with_context(|| format!("cannot copy {}", from.display()))?;
            }
        }
        Ok(())
    }

    /// The paths at which the commits in `range` hold a copied file, under its own name or another.
    pub fn find_in_commits(&self, git: &Git, range: &[&str]) -> Result<BTreeSet<PathBuf>> {
        if self.paths.is_empty() {
            return Ok(BTreeSet::new());
        }
        let is_copied = |path: &Path| path.ancestors().any(|it| self.paths.contains(it));
        let mut contents = BTreeSet::new();
        for file in self.paths.iter().map(|path| self.source.join(path)) {
            if file.metadata().is_ok_and(|it| it.is_file() && it.len() > 0) {
                contents.insert(git.run(&["hash-object", "--no-filters", "--", &file.to_string_lossy()])?);
            }
        }
        let objects =
            git.bytes(&[&["rev-list", "--objects", "--ignore-missing"], range, &["--"]].concat(), b"")?;
        let objects = String::from_utf8_lossy(&objects);
        let named = objects.lines().filter_map(|line| line.split_once(' '));
        let found = named.filter(|(id, path)| contents.contains(*id) || is_copied(path.as_ref()));
        let added = git.files_changed_in(range, "A")?.into_iter().filter(|path| is_copied(path));
        Ok(found.map(|(_, path)| path.into()).chain(added).collect())
    }

    /// Says what the agent must do if the commits in `range` hold a copied file.
    pub fn why_not_publishable(&self, git: &Git, range: &[&str]) -> Result<Option<String>> {
        let found = self.find_in_commits(git, range)?;
        Ok((!found.is_empty()).then(|| {
            format!(
                "The commits hold private files that were copied into the worktree, and that are never published: {}. \
                 Take them out of every commit, with `git rm --cached` and `git commit --amend` or a rebase. Deleting \
                 them in a later commit is not enough.",
                text::paths(&found)
            )
        }))
    }
}

/// Whether git tracks `path`, or a file inside it.
fn is_tracked(git: &Git, path: &Path) -> Result<bool> {
    Ok(!git.bytes(&["--literal-pathspecs", "ls-files", "--", &path.to_string_lossy()], b"")?.is_empty())
}

/// Copies a file or a folder by way of a temporary name, so that `to` is never half there.
fn copy(from: &Path, to: &Path, worktree: &Git) -> Result<()> {
    let existing_parent = to.ancestors().skip(1).find(|it| it.exists()).context("it has no folder")?;
    ensure!(
        existing_parent.canonicalize()?.starts_with(worktree.dir.canonicalize()?),
        "a link leads its place out of the worktree"
    );
    disk::make_parent(to)?;
    let staging = tempfile::tempdir_in(worktree.dir.parent().context("the worktree has no folder")?)?;
    let staged = staging.path().join("copy");
    let mut cp = Command::new("cp");
    cp.arg("-RHp").arg(from).arg(&staged);
    exec::run_checked(cp, b"", COPY_DEADLINE).map_err(|why| anyhow!("cp {why}"))?;
    Ok(std::fs::rename(staged, to)?)
}
