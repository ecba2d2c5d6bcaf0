//! Submodules in a worker's worktree.
//!
//! A merge moves a submodule's pointer and leaves its checkout behind. git then shows the old commit as an edit, and
//! committing that would revert the base's update.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::os::git::{Git, Login};

pub fn has_any(git: &Git) -> bool {
    git.dir.join(".gitmodules").exists()
}

/// Whether `.gitmodules` names the repository at `path`, which makes it a submodule and not a stray clone.
pub fn is_declared(git: &Git, path: &Path) -> bool {
    let name = path.to_string_lossy();
    let args = ["config", "--file", ".gitmodules", "--fixed-value", "--get-regexp", r"\.path$", &name];
    has_any(git) && git.test(&args).unwrap_or(false)
}

/// Checks out each submodule that has no checkout yet, or that a merge has left behind. This may download them.
pub fn check_out_all(git: &Git, login: Option<&Login>) -> Result<()> {
    if !has_any(git) {
        return Ok(());
    }
    let moved = Vec::from_iter(git.unstaged_changes()?.into_iter().map(|it| it.path));
    for entry in git.paths(&["ls-files", "-z", "--stage"])? {
        let entry = entry.to_string_lossy();
        let Some((_, name)) = entry.split_once('\t').filter(|_| entry.starts_with("160000")) else {
            continue;
        };
        let path = Path::new(name);
        let is_due = !git.dir.join(path).join(".git").exists()
            || (moved.iter().any(|it| it == path) && is_left_behind(git, path)?);
        if is_due && is_declared(git, path) {
            git.run_online(
                &["--literal-pathspecs", "submodule", "update", "--init", "--recursive", "--", name],
                login,
            )?;
        }
    }
    Ok(())
}

/// Checks out the recorded commit in each submodule that a merge or a reset has left behind.
pub fn update_checkouts(git: &Git) -> Result<()> {
    if !has_any(git) {
        return Ok(());
    }
    for change in git.unstaged_changes()?.iter().filter(|it| it.was_submodule() && it.after.is_some()) {
        if is_left_behind(git, &change.path)? {
            let path = change.path.to_string_lossy();
            // If this fails, the submodule stays behind, and its pointer is still not committed.
            git.output(&[
                "--literal-pathspecs",
                "submodule",
                "update",
                "--checkout",
                "--recursive",
                "--",
                &path,
            ])?;
        }
    }
    Ok(())
}

/// Whether the submodule is at a commit that is new to this repository, and that others can fetch.
pub fn is_moved_on_purpose(git: &Git, path: &Path) -> Result<bool> {
    let submodule = Git { dir: git.dir.join(path) };
    Ok(submodule.dir.join(".git").exists()
        && !is_left_behind(git, path)?
        && !submodule.has_commits(&["HEAD", "--not", "--remotes", "--tags"])?)
}

/// Whether the submodule is at a commit that the history of some branch has already recorded for it.
fn is_left_behind(git: &Git, path: &Path) -> Result<bool> {
    let Ok(commit) = (Git { dir: git.dir.join(path) }).head() else { return Ok(false) };
    let search = format!("--find-object={commit}");
    let path = path.to_string_lossy();
    let log = ["--literal-pathspecs", "log", "--no-show-signature", "--format=%H", "--max-count=1", "-m"];
    let args = [&log[..], &["--ignore-submodules=none", &search, "HEAD", "--remotes", "--", &path]].concat();
    Ok(!git.run(&args)?.is_empty())
}

/// The submodules whose tracked files have uncommitted edits.
pub fn with_edits(git: &Git) -> Result<Vec<PathBuf>> {
    let edited = r#"git diff --quiet --ignore-submodules=all HEAD || echo "$displaypath""#;
    let listed = if has_any(git) {
        git.run(&["submodule", "--quiet", "foreach", "--recursive", edited])?
    } else {
        String::new()
    };
    Ok(listed.lines().map(PathBuf::from).collect())
}

/// Whether a submodule holds commits that exist nowhere else. They would be deleted with the worktree.
pub fn have_unpushed_commits(git: &Git) -> Result<bool> {
    let unpushed = "git rev-list --max-count=1 HEAD --branches --not --remotes --tags";
    Ok(has_any(git) && !git.run(&["submodule", "--quiet", "foreach", "--recursive", unpushed])?.is_empty())
}
