//! The refinery's worktree, which is its own folder in the town. Nothing that is in it is ever thrown away.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use crate::address;
use crate::os::disk;
use crate::os::git::Git;
use crate::rig::REPAIR_BRANCH_PREFIX;
use crate::text;
use crate::town::Town;
use crate::worker::git::clone::RigClone;
use crate::worker::git::commit::left_out::{self, LeftOut};
use crate::worker::git::commit::{self, set_aside};
use crate::worker::git::{stale_locks, status};

/// The file in the worktree's part of `.git` that shows that its first checkout is complete.
const CHECKED_OUT_MARK: &str = "gt-checked-out";

pub fn of(town: &Town, rig: &str) -> Git {
    Git { dir: town.agent_folder(&address::of_refinery(rig)) }
}

/// Whether the worktree has been made. This runs no git, since the patrol asks in every round.
pub fn exists(git: &Git) -> bool {
    admin_folder(git).is_some_and(|folder| folder.join(CHECKED_OUT_MARK).exists())
}

/// The worktree's part of the clone's `.git`, which its own `.git` file names.
fn admin_folder(git: &Git) -> Option<PathBuf> {
    let link = fs::read_to_string(git.dir.join(".git")).ok()?;
    Some(git.dir.join(link.strip_prefix("gitdir: ")?.trim_end())).filter(|folder| folder.is_dir())
}

/// Makes the refinery's folder a worktree of `commit`. The refinery may be running in the folder and have files there,
/// so the worktree is made beside it, and then only its `.git` file is moved.
pub fn make(clone: &RigClone, git: &Git, commit: &str) -> Result<()> {
    let link = git.dir.join(".git");
    if admin_folder(git).is_none() && !link.is_dir() {
        let staging = git.dir.with_added_extension("new");
        disk::make_folder(&git.dir)?;
        clone.discard_worktree(&staging)?;
        let add =
            ["worktree", "add", "--quiet", "--detach", "--no-checkout", &staging.to_string_lossy(), commit];
        clone.git.run(&add)?;
        fs::rename(staging.join(".git"), &link)?;
        fs::remove_dir_all(&staging)?;
    }
    clone.check_owns(git)?;
    let admin = admin_folder(git).context("the refinery's folder is a clone, and must be moved away")?;
    forget_earlier_worktrees(&admin, &link)?;
    disk::write_durably(&admin.join("gitdir"), format!("{}\n", link.display()).as_bytes())?;
    stale_locks::remove(git)?;
    git.run(&["read-tree", "HEAD"])?;
    let mut left_out = LeftOut::load(git)?;
    for change in git.unstaged_changes()?.iter().filter(|it| !it.was_submodule()) {
        let is_in_the_way = |path: &&Path| {
            let found = git.dir.join(path).symlink_metadata();
            found.is_ok_and(|it| *path == change.path || !it.is_dir()) && !path.as_os_str().is_empty()
        };
        change
            .path
            .ancestors()
            .filter(is_in_the_way)
            .last()
            .map_or(Ok(()), |it| left_out.move_aside(git, it))?;
    }
    git.run(&["checkout-index", "--all", "--force", "--index"])?;
    Ok(disk::write_durably(&admin.join(CHECKED_OUT_MARK), b"")?)
}

/// Deletes git's records of the worktrees that were at `link` before the one in `admin`, since they keep their branches
/// from being checked out. `git worktree prune` would also forget the user's own worktrees on unmounted disks.
fn forget_earlier_worktrees(admin: &Path, link: &Path) -> Result<()> {
    for entry in fs::read_dir(admin.with_file_name(""))? {
        let folder = entry?.path();
        let place = fs::read_to_string(folder.join("gitdir")).unwrap_or_default();
        if folder != admin && Path::new(place.trim_end()) == link {
            fs::remove_dir_all(&folder)?;
        }
    }
    Ok(())
}

/// Undoes what a killed command has left half done.
pub fn recover(git: &Git) -> Result<()> {
    stale_locks::remove(git)?;
    set_aside::put_back(git)
}

/// Puts the worktree on `branch` at `commit`. Returns the name of the local branch that keeps the work which this takes
/// out of the worktree, if there was any that GitHub lacks. Untracked files stay where they are.
pub fn start_over(git: &Git, branch: &str, commit: &str) -> Result<Option<String>> {
    recover(git)?;
    let kept = keep_work(git)?;
    let previous = git.output(&["symbolic-ref", "--quiet", "--short", "HEAD"])?.stdout.trim().to_owned();
    left_out::make_way_for(git, commit)?;
    // The agent may have begun a rebase or a revert of its own. Each command fails if none is in progress.
    for operation in ["rebase", "revert"] {
        git.output(&[operation, "--quit"])?;
    }
    git.run(&["checkout", "--quiet", "--force", "--no-track", "-B", branch, commit])?;
    if previous.starts_with(REPAIR_BRANCH_PREFIX) && previous != branch {
        git.run(&["branch", "--quiet", "-D", &previous])?;
    }
    let untracked = git.untracked_files()?;
    LeftOut::update(git, |it| {
        it.add(Vec::from_iter(untracked.iter().filter(|file| !it.has(file))));
        it.chosen.clear();
    })?;
    Ok(kept)
}

/// Takes the new files that must never be committed out of the index, and returns them.
pub fn unstage_unfit_files(git: &Git) -> Result<BTreeSet<PathBuf>> {
    let left_out = LeftOut::load(git)?;
    let mut unfit = commit::staged_new_files(git)?;
    unfit.retain(|file| left_out.is_copied(file) || commit::is_unfit(git, file));
    git.update_index(&["--force-remove"], &unfit).map(|()| unfit)
}

/// Whether the worktree is on `branch` at `commit`, with no edit.
pub fn is_untouched(git: &Git, branch: &str, commit: &str) -> Result<bool> {
    Ok(status::is_on_branch(git, branch)? && git.head()? == commit && !status::has_uncommitted_edits(git)?)
}

/// Makes the folder an ordinary one, after saving its work in the clone that it has belonged to. Its files stay.
pub fn release(git: &Git) -> Result<()> {
    recover(git)?;
    keep_work(git)?;
    Ok(fs::remove_file(git.dir.join(".git"))?)
}

/// Saves the worktree's edits and unpushed commits on a new local branch, and returns its name.
fn keep_work(git: &Git) -> Result<Option<String>> {
    commit::stage_edits(git)?;
    unstage_unfit_files(git)?;
    let mut tip = git.head()?;
    if !git.staged_changes("HEAD")?.is_empty() {
        let tree = git.run(&["write-tree"])?;
        tip = git.run_as_author(&[
            "commit-tree",
            "--no-gpg-sign",
            "-m",
            "The refinery's unfinished work",
            "-p",
            "HEAD",
            &tree,
        ])?;
    }
    if !git.has_commits(&[&tip, "--not", "--remotes"])? {
        return Ok(None);
    }
    let name = format!("gt/kept-refinery-{}", text::short_sha(&tip));
    git.run(&["branch", "--force", &name, &tip]).map(|_| Some(name))
}
