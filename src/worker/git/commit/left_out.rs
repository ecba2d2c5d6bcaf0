//! The new files of a worktree that stay out of its commits.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use crate::os::disk;
use crate::os::git::Git;

/// The record of which new files stay uncommitted. It is kept in the worktree's own part of `.git`, so that it lasts
/// exactly as long as the files that it describes.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct LeftOut {
    #[serde(skip)]
    stored_at: PathBuf,
    /// The files that the agent left out of its commits, or that are unfit to publish.
    files: BTreeSet<String>,
    /// The files that a verification created. They are nobody's work, so nobody is asked or told about them.
    by_products: BTreeSet<String>,
    /// The files that the worktree's setup created, each with its `stamp`. Unless they are edited, they are nobody's work
    /// either. A verification needs them.
    provided: BTreeMap<String, String>,
    /// The files and folders that were copied from the user's clone.
    copied: BTreeSet<String>,
    /// The object ids that the copied files had when they were copied.
    pub copied_contents: BTreeSet<String>,
    /// While a command runs whose edits are to be undone: the files whose edits stay.
    pub undo_edits_except: Option<BTreeSet<String>>,
    /// The untracked files at the start of a setup that has not ended.
    pub untracked_before_setup: Option<BTreeSet<String>>,
    /// A fingerprint of what the last successful setup was run for.
    pub set_up_for: Option<String>,
    /// The stashes, and the unfit files in the agent's own commits, that it has been asked about.
    pub queried: BTreeSet<String>,
    /// The new files that a refinery has added by name, or brought back with a revert.
    pub chosen: BTreeSet<String>,
    /// The commit at which the agent's latest step began.
    pub step_began_at: Option<String>,
}

impl LeftOut {
    pub fn load(git: &Git) -> Result<LeftOut> {
        let stored_at = git.git_dir_file("gt-left-out.json")?;
        let stored = match std::fs::read(&stored_at) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => LeftOut::default(),
            json => serde_json::from_slice(&json?)
                .with_context(|| format!("cannot read {}", stored_at.display()))?,
        };
        Ok(LeftOut { stored_at, ..stored })
    }

    /// Loads the record, changes it and saves it.
    pub fn update(git: &Git, change: impl FnOnce(&mut LeftOut)) -> Result<()> {
        let mut left_out = LeftOut::load(git)?;
        change(&mut left_out);
        left_out.save()
    }

    pub fn save(&self) -> Result<()> {
        Ok(disk::write_durably(&self.stored_at, &serde_json::to_vec(self)?)?)
    }

    /// Whether `file` is left out, or is nobody's work.
    pub fn has(&self, file: &Path) -> bool {
        self.files.contains(&*file.to_string_lossy()) || self.is_by_product(file) || self.is_provided(file)
    }

    /// Whether the setup put `file` there.
    pub fn is_provided(&self, file: &Path) -> bool {
        self.provided.contains_key(&*file.to_string_lossy()) || self.is_copied(file)
    }

    /// Adds `files` to those that the setup has provided, and takes the present state of all of those as unedited.
    pub fn add_provided(&mut self, git: &Git, files: impl IntoIterator<Item = String>) {
        self.provided.extend(files.into_iter().map(|name| (name, String::new())));
        self.provided.iter_mut().for_each(|(name, it)| *it = stamp(&git.dir.join(name)));
    }

    /// Finds the provided files that somebody has edited, and the new files in a copied folder. They are work, so they
    /// are marked as left out, which keeps them from being deleted. Returns those that were not marked yet.
    pub fn claim_edited(&mut self, git: &Git) -> Result<Vec<PathBuf>> {
        if self.untracked_before_setup.is_some() || (self.provided.is_empty() && self.copied.is_empty()) {
            return Ok(Vec::new());
        }
        let mut edited = git.untracked_files()?;
        edited.retain(|file| {
            let name = file.to_string_lossy().into_owned();
            let is_edited = match self.provided.get(&name) {
                Some(provided) => *provided != stamp(&git.dir.join(file)),
                None => self.is_copied(file) && !self.is_by_product(file),
            };
            is_edited && self.files.insert(name)
        });
        Ok(edited)
    }

    pub fn is_left_out(&self, file: &Path) -> bool {
        self.files.contains(&*file.to_string_lossy())
    }

    pub fn is_copied(&self, file: &Path) -> bool {
        file.ancestors().any(|it| self.copied.contains(&*it.to_string_lossy()))
    }

    pub fn add_copied(&mut self, paths: &BTreeSet<PathBuf>) {
        self.copied.extend(paths.iter().map(|path| path.to_string_lossy().into()));
    }

    pub fn is_by_product(&self, file: &Path) -> bool {
        self.by_products.contains(&*file.to_string_lossy())
    }

    pub fn add<'a>(&mut self, files: impl IntoIterator<Item = &'a PathBuf>) {
        self.files.extend(files.into_iter().map(|file| file.to_string_lossy().into()));
    }

    /// Renames `file` to `NAME.unpublished-N`, and leaves it out under that name.
    pub fn move_aside(&mut self, git: &Git, file: &Path) -> Result<()> {
        let mut names = (1..).map(|number| file.with_added_extension(format!("unpublished-{number}")));
        let free_name = names.find(|name| !exists(&git.dir.join(name))).context("there is no free name")?;
        self.add([&free_name]);
        self.save()?;
        Ok(std::fs::rename(git.dir.join(file), git.dir.join(free_name))?)
    }

    pub fn add_by_products(&mut self, files: &[PathBuf]) {
        let names = files.iter().map(|file| file.to_string_lossy().into_owned());
        self.by_products.extend(names.filter(|name| !self.files.contains(name)));
    }
}

/// A text that changes when the file at `path` does.
fn stamp(path: &Path) -> String {
    format!("{:?}", path.symlink_metadata().ok().map(|it| (it.len(), it.modified().ok())))
}

/// Records the commit at which a step begins, so that the agent's own commits can be recognised later.
pub fn record_step_start(git: &Git) -> Result<()> {
    LeftOut { step_began_at: git.commit_at("HEAD")?, ..LeftOut::load(git)? }.save()
}

/// The files that are left out and still exist in the worktree.
pub fn present(git: &Git) -> Result<Vec<PathBuf>> {
    let left_out = LeftOut::load(git)?;
    if left_out.files.is_empty() {
        return Ok(Vec::new());
    }
    let mut files = git.untracked_files()?;
    files.retain(|file| left_out.files.contains(&*file.to_string_lossy()));
    Ok(files)
}

/// Renames each untracked file that merging `commit` would overwrite to `NAME.unpublished-N`. git would otherwise
/// refuse the merge.
pub fn make_way_for(git: &Git, commit: &str) -> Result<()> {
    let untracked = BTreeSet::from_iter(git.untracked_files()?);
    if untracked.is_empty() {
        return Ok(());
    }
    let mut left_out = LeftOut::load(git)?;
    for incoming in git.changes("HEAD", commit)?.iter().filter(|it| it.after.is_some()) {
        let in_the_way =
            incoming.path.ancestors().find(|it| untracked.contains(*it) && exists(&git.dir.join(it)));
        let Some(file) = in_the_way else { continue };
        left_out.move_aside(git, file)?;
    }
    Ok(())
}

/// Whether anything is at `path`. Unlike `Path::exists`, this is true of a broken link.
pub fn exists(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
}
