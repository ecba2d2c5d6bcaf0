//! The files of a rig's `copy`, such as `.env`: putting them into a worktree, and keeping them out of every push.

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};

use super::commit::left_out::{LeftOut, exists};
use crate::os::git::Git;
use crate::os::{disk, exec};
use crate::rig::Rig;
use crate::text;
use crate::town::Town;

const COPY_DEADLINE: Duration = Duration::from_secs(10 * 60);
/// The size in bytes from which a copied file's text is looked for inside new files. A shorter one turns up by chance.
const SHORTEST_SOUGHT: usize = 16;
const LARGEST_SEARCHED: u64 = 1 << 20;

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

    /// A text that changes when one of the files does. A folder's content is not looked at. This runs no git, since a host
    /// asks for it every second, on the thread that talks to NATS.
    pub fn version(town: &Town, rig: Rig) -> String {
        let source = town.expand(rig.settings.path.as_deref().unwrap_or_default());
        let stamp = |path: PathBuf| {
            let file = source.join(&path).metadata().ok().filter(|it| it.is_file());
            format!("{path:?} {:?}", file.map(|it| (it.len(), it.modified().ok())))
        };
        let entries = rig.settings.copy.iter();
        format!(
            "{:?}",
            Vec::from_iter(
                entries
                    .map(|it| (it.as_str(), BTreeSet::from_iter(it.find_in(&source).into_iter().map(stamp))))
            )
        )
    }

    /// Copies the files into `worktree`. A file that is there is replaced unless the agent has edited it, and a folder is
    /// copied only once.
    pub fn copy_into(&self, worktree: &Git) -> Result<()> {
        ensure!(
            self.unmatched.is_empty(),
            "copy names {:?}, but {} has no such file or folder that is wholly untracked; create it, or correct copy in \
             town.toml",
            self.unmatched.join(", "),
            self.source.display()
        );
        let mut record = LeftOut::load(worktree)?;
        record.add_copied(&self.paths);
        record.copied_contents.extend(self.contents(worktree)?);
        record.save()?;
        for path in &self.paths {
            let (from, to) = (self.source.join(path), worktree.dir.join(path));
            let stays = exists(&to) && (from.is_dir() || record.is_left_out(path));
            if !stays && !is_tracked(worktree, path)? {
                copy(&from, &to, worktree).with_context(|| format!("cannot copy {}", from.display()))?;
            }
        }
        Ok(())
    }

    /// Copies the folder of the clone's hooks into `worktree`, if it lacks that. Husky, for one, keeps them in an ignored
    /// folder, and a new worktree would otherwise silently run none.
    pub fn copy_hooks_into(&self, worktree: &Git) -> Result<()> {
        let Some(folder) = self.missing_hooks(worktree)? else { return Ok(()) };
        copy(&self.source.join(&folder), &worktree.dir.join(&folder), worktree)
    }

    /// The folder in which git looks for the worktree's hooks, if only the clone has it.
    pub fn missing_hooks(&self, worktree: &Git) -> Result<Option<PathBuf>> {
        let is_inside = |it: &PathBuf| {
            it.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
        };
        let is_missing = |it: &PathBuf| {
            !it.starts_with(".git") && self.source.join(it).is_dir() && !exists(&worktree.dir.join(it))
        };
        Ok(Some(worktree.hooks_folder()?).filter(is_inside).filter(is_missing))
    }

    /// The files that are not empty, as they are in the clone.
    fn files(&self) -> impl Iterator<Item = PathBuf> {
        let has_content = |file: &PathBuf| file.metadata().is_ok_and(|it| it.is_file() && it.len() > 0);
        self.paths.iter().map(|path| self.source.join(path)).filter(has_content)
    }

    /// The object ids of those files.
    fn contents(&self, git: &Git) -> Result<BTreeSet<String>> {
        self.files().map(|file| object_id(git, &file)).collect()
    }

    /// The paths at which the commits in `range` hold a copied file, under its own name or another.
    pub fn find_in_commits(&self, git: &Git, range: &[&str]) -> Result<BTreeSet<PathBuf>> {
        let record = LeftOut::load(git)?;
        if self.paths.is_empty() && record.copied_contents.is_empty() {
            return Ok(BTreeSet::new());
        }
        let is_copied = |path: &Path| path.ancestors().any(|it| self.paths.contains(it));
        let contents = &self.contents(git)? | &record.copied_contents;
        let objects =
            git.bytes(&[&["rev-list", "--objects", "--ignore-missing"], range, &["--"]].concat(), b"")?;
        let objects = String::from_utf8_lossy(&objects);
        let named = objects.lines().filter_map(|line| line.split_once(' '));
        let mut found = BTreeSet::from_iter(
            named
                .filter(|(id, path)| contents.contains(*id) || is_copied(path.as_ref()))
                .map(|(_, path)| path.into()),
        );
        // A new file is also compared as it is in the worktree, since git may store it with other line ends or in LFS.
        let texts = Vec::from_iter(
            self.files().filter_map(|file| short_text(&file)).filter(|it| it.len() >= SHORTEST_SOUGHT),
        );
        let sizes = BTreeSet::from_iter(
            self.files().chain(self.paths.iter().map(|it| git.dir.join(it))).filter_map(size_of),
        );
        for path in git.files_changed_in(range, "A")? {
            let file = git.dir.join(&path);
            if is_copied(&path)
                || short_text(&file).is_some_and(|text| texts.iter().any(|it| text.contains(it)))
                || (size_of(&file).is_some_and(|size| sizes.contains(&size))
                    && contents.contains(&object_id(git, &file)?))
            {
                found.insert(path);
            }
        }
        Ok(found)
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

fn object_id(git: &Git, file: &Path) -> Result<String> {
    git.run(&["hash-object", "--no-filters", "--", &file.to_string_lossy()])
}

fn size_of(file: impl AsRef<Path>) -> Option<u64> {
    file.as_ref().metadata().ok().filter(|it| it.is_file()).map(|it| it.len())
}

/// The text of a file that is small enough to be searched.
fn short_text(file: &Path) -> Option<String> {
    size_of(file).filter(|size| *size <= LARGEST_SEARCHED).and_then(|_| std::fs::read_to_string(file).ok())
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
