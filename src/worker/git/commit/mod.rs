//! Committing the work that an agent has left uncommitted, without the files that nobody meant to publish.

pub mod left_out;
pub mod message;
pub mod set_aside;
pub mod stray_edits;
pub mod submodules;
pub mod unfit;

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use self::left_out::LeftOut;
use super::status;
use crate::os::git::Git;
use crate::text;

/// What the agent must fix before its work can be committed, if anything.
pub fn why_not_committable(git: &Git, branch: &str, conflicts: &[String]) -> Result<Option<String>> {
    if !status::is_on_branch(git, branch)? {
        return Ok(Some(format!(
            "The worktree is not on {branch}. Finish any rebase, and bring the work onto that branch."
        )));
    }
    let unmerged = status::unmerged_files(git)?;
    let mut in_conflict = conflicts.iter().map(Path::new).chain(unmerged.iter().map(PathBuf::as_path));
    if let Some(file) = in_conflict.find(|file| has_markers(&git.dir.join(file))) {
        return Ok(Some(format!("{} still has conflict markers.", text::one_line(&file.to_string_lossy()))));
    }
    let mut untouched = Vec::new();
    for file in unmerged {
        untouched.extend(is_untouched_conflict(git, &file)?.then_some(file));
    }
    if !untouched.is_empty() {
        return Ok(Some(format!(
            "These conflicts have not been resolved: {}. git shows no markers in a binary file, a submodule or a \
             file that one side deleted. Look at both sides, then `git add` or `git rm` each.",
            text::paths(&untouched)
        )));
    }
    let hidden = hidden_edits(git)?;
    Ok((!hidden.is_empty()).then(|| {
        format!(
            "These files have edits that git has been told to overlook, and that would not be pushed: {}. Run \
             `git update-index --no-assume-unchanged` and `--no-skip-worktree` on each, then commit or undo its edit.",
            text::paths(&hidden)
        )
    }))
}

fn has_markers(file: &Path) -> bool {
    let is_marker = |line: &[u8]| line.starts_with(b"<<<<<<< ") || line.starts_with(b">>>>>>> ");
    file.is_file() && std::fs::read(file).unwrap_or_default().split(|byte| *byte == b'\n').any(is_marker)
}

/// Whether the conflicting `file` is untouched since the merge. Where git cannot write markers, it leaves one side in
/// place, and committing that would silently drop the other side.
fn is_untouched_conflict(git: &Git, file: &Path) -> Result<bool> {
    let name = file.to_string_lossy();
    let full_path = git.dir.join(file);
    if !full_path.symlink_metadata().is_ok_and(|it| it.is_file()) {
        return Ok(full_path.symlink_metadata().is_ok());
    }
    let id_at = |stage| git.run(&["rev-parse", "--verify", "--quiet", &format!(":{stage}:{name}")]).ok();
    Ok(id_at(2).or_else(|| id_at(3)) == git.run(&["hash-object", "--", &name]).ok())
}

/// The edited files that are marked `assume-unchanged` or `skip-worktree`.
pub fn hidden_edits(git: &Git) -> Result<Vec<PathBuf>> {
    let mut edited = Vec::new();
    for line in git.paths(&["ls-files", "-z", "-v"])? {
        let [tag, b' ', name @ ..] = line.as_os_str().as_bytes() else { continue };
        let name = String::from_utf8_lossy(name);
        // A sparse checkout also marks the files that it leaves out, so only files that exist are compared.
        if (tag.is_ascii_lowercase() || *tag == b'S')
            && git.dir.join(&*name).symlink_metadata().is_ok_and(|it| it.is_file())
            && git.run(&["hash-object", "--", &name])? != git.run(&["rev-parse", &format!(":0:{name}")])?
        {
            edited.push(name.as_ref().into());
        }
    }
    Ok(edited)
}

/// Stages the edits of tracked files, and the new files that are neither left out nor unfit to publish.
pub fn stage_all(git: &Git) -> Result<()> {
    stage_edits(git)?;
    let mut left_out = LeftOut::load(git)?;
    left_out.claim_edited(git)?;
    let staged = staged_new_files(git)?;
    let mut untracked = git.untracked_files()?;
    untracked.retain(|file| !left_out.has(file));
    let unfit = BTreeSet::from_iter(
        staged.iter().chain(&untracked).filter(|file| left_out.is_copied(file) || is_unfit(git, file)),
    );
    let unpublished = Vec::from_iter(unfit.iter().copied().filter(|file| !left_out.is_provided(file)));
    left_out.add(unpublished);
    left_out.save()?;
    git.update_index(&["--force-remove"], staged.iter().filter(|file| unfit.contains(file)))?;
    git.update_index(&["--add", "--remove", "--replace"], untracked.iter().filter(|it| !unfit.contains(it)))
}

/// Whether `file` is one that `gt` never commits. A declared submodule is allowed, and so is a large file that goes to
/// Git LFS.
pub fn is_unfit(git: &Git, file: &Path) -> bool {
    let is_in_lfs = || {
        git.run(&["check-attr", "filter", "--", &file.to_string_lossy()])
            .is_ok_and(|it| it.ends_with(": lfs"))
    };
    match unfit::reason(&git.dir, file) {
        Some(unfit::TOO_LARGE) => !is_in_lfs(),
        Some(_) => !submodules::is_declared(git, file),
        None => false,
    }
}

/// The result of `stage_edits_of_own_files`.
#[derive(PartialEq)]
pub enum StagingOutcome {
    Staged,
    NothingToStage,
}

/// Stages the edits of the files that the branch itself changes.
pub fn stage_edits_of_own_files(git: &Git) -> Result<StagingOutcome> {
    let edited = Vec::from_iter(
        git.unstaged_changes()?.into_iter().filter(|it| !it.was_submodule()).map(|it| it.path),
    );
    if edited.is_empty() {
        return Ok(StagingOutcome::NothingToStage);
    }
    let own = own_files(git)?;
    git.update_index(&["--remove"], edited.iter().filter(|file| own.contains(*file)))?;
    let has_staged = edited.iter().any(|file| own.contains(file));
    Ok(if has_staged { StagingOutcome::Staged } else { StagingOutcome::NothingToStage })
}

/// The arguments with which git selects the branch's own commits: those that no remote branch has, except a worker's.
const OWN_COMMITS: [&str; 4] = ["HEAD", "--not", "--exclude=*/gt/issue-*", "--remotes"];

/// Whether the branch has a commit of its own.
pub fn has_own_commits(git: &Git) -> Result<bool> {
    git.has_commits(&OWN_COMMITS)
}

/// The files that the branch itself adds or changes.
pub fn own_files(git: &Git) -> Result<BTreeSet<PathBuf>> {
    git.files_changed_in(&OWN_COMMITS, "AMT")
}

/// Stages the edits of tracked files. A submodule's pointer is staged only if it was moved on purpose.
pub fn stage_edits(git: &Git) -> Result<()> {
    let mut edited = BTreeSet::new();
    for change in git.unstaged_changes()? {
        if !change.was_submodule() || submodules::is_moved_on_purpose(git, &change.path)? {
            edited.insert(change.path);
        }
    }
    git.update_index(&["--remove", "--replace"], &edited)
}

/// The files in the index that are neither on the branch nor in a merge in progress.
pub fn staged_new_files(git: &Git) -> Result<BTreeSet<PathBuf>> {
    let added_to = |commit: &str| -> Result<BTreeSet<PathBuf>> {
        let added =
            git.staged_changes(commit)?.into_iter().filter(|it| it.before.is_none() && it.after.is_some());
        Ok(added.map(|it| it.path).collect())
    };
    let added = added_to("HEAD")?;
    match git.commit_at("MERGE_HEAD")? {
        Some(merging) => Ok(&added & &added_to(&merging)?),
        None => Ok(added),
    }
}
