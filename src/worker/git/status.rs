//! Questions about the state of a worktree.

use std::path::PathBuf;

use anyhow::Result;

use crate::os::git::Git;
use crate::text;

pub fn is_on_branch(git: &Git, branch: &str) -> Result<bool> {
    Ok(git.output(&["symbolic-ref", "--quiet", "HEAD"])?.stdout.trim_end() == format!("refs/heads/{branch}"))
}

/// Whether the worktree has edits of tracked files, or a merge in progress.
pub fn has_uncommitted_edits(git: &Git) -> Result<bool> {
    let changes = git.run(&["status", "--porcelain", "--untracked-files=no", "--ignore-submodules=none"])?;
    Ok(!changes.is_empty() || git.commit_at("MERGE_HEAD")?.is_some())
}

/// The rules by which git ignores files on this machine alone: those of the user's own file, and of `.git/info/exclude`.
pub fn local_ignore_rules(git: &Git) -> Result<String> {
    let config_folder =
        std::env::var("XDG_CONFIG_HOME").ok().filter(|it| !it.is_empty()).unwrap_or("~/.config".into());
    let default = format!("--default={config_folder}/git/ignore");
    let users = git.dir.join(git.run(&["config", "--type=path", &default, "--get", "core.excludesFile"])?);
    let read = |file| String::from_utf8_lossy(&std::fs::read(file).unwrap_or_default()).into_owned();
    Ok([users, git.git_dir_file("info/exclude")?].map(read).join("\n"))
}

/// The files that have unresolved conflicts.
pub fn unmerged_files(git: &Git) -> Result<Vec<PathBuf>> {
    git.paths(&["diff", "--name-only", "--diff-filter=U", "--ignore-submodules=none", "-z"])
}

/// A stash, which git keeps for the whole clone and not for one worktree.
pub struct Stash {
    pub commit: String,
    /// The name by which `git stash` knows it now, like `stash@{0}`.
    pub name: String,
}

/// The stashes that were made on `branch`.
pub fn stashes_of(git: &Git, branch: &str) -> Result<Vec<Stash>> {
    let stash = |line: &str| {
        let [commit, name, subject] = Vec::from_iter(line.splitn(3, ' '))[..] else { return None };
        (branch_of_stash(subject)? == branch).then(|| Stash { commit: commit.into(), name: name.into() })
    };
    let listed = git.run(&["-c", "log.date=default", "stash", "list", "--format=%H %gd %gs"])?;
    Ok(listed.lines().filter_map(stash).collect())
}

/// The branch on which a stash was made, read from its subject.
pub fn branch_of_stash(subject: &str) -> Option<&str> {
    subject.strip_prefix("WIP on ").or(subject.strip_prefix("On "))?.split(':').next()
}

/// Names the branch's stashes for a person, or returns `None` if it has none.
pub fn stash_names(git: &Git, branch: &str) -> Result<Option<String>> {
    let names = stashes_of(git, branch)?
        .into_iter()
        .map(|it| format!("{} ({})", it.name, text::short_sha(&it.commit)));
    Ok(Some(Vec::from_iter(names).join(", ")).filter(|names| !names.is_empty()))
}
