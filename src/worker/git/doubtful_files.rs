//! The new files that an agent is asked about if it makes its own commits, and the stashes that it leaves.

use std::path::PathBuf;

use anyhow::Result;

use super::commit::left_out::LeftOut;
use super::commit::{self, message, submodules, unfit};
use super::status;
use super::worktree::Worktree;
use crate::os::git::Git;
use crate::text;

const FILES_LISTED: usize = 50;

/// The new files that the agent is asked about once, before anything is pushed.
#[derive(Debug, Default)]
pub struct DoubtfulFiles {
    /// The files that the agent has not added although it makes its own commits. `gt` must not commit them.
    pub uncommitted: Vec<PathBuf>,
    /// The files that the agent has committed, perhaps by `git add --all`, and that look unfit to publish.
    pub committed: Vec<PathBuf>,
    /// The submodules in which the agent has left edits, which no push of this repository includes.
    pub submodules: Vec<PathBuf>,
    /// The names of the stashes that the agent has left.
    pub stashes: Vec<String>,
}

impl DoubtfulFiles {
    /// Finds the doubtful files that are new since the last call, and marks the uncommitted ones as left out.
    pub fn take(tree: &Worktree, base: &str) -> Result<DoubtfulFiles> {
        let git = &tree.git;
        let mut left_out = LeftOut::load(&tree.git)?;
        let [base, pushed] = [base, &tree.branch].map(|it| tree.clone.tracking_ref(it));
        let stashes = status::stashes_of(git, &tree.branch)?.into_iter();
        let stashes =
            Vec::from_iter(stashes.filter(|it| left_out.queried.insert(it.commit.clone())).map(|it| it.name));
        let mut doubtful =
            DoubtfulFiles { stashes, uncommitted: left_out.claim_edited(git)?, ..DoubtfulFiles::default() };
        doubtful.submodules = submodules::with_edits(git)?;
        doubtful.submodules.retain(|path| left_out.queried.insert(path.to_string_lossy().into()));
        if has_own_commits(git, &base, &pushed, left_out.step_began_at.as_deref())? {
            doubtful
                .uncommitted
                .extend(git.untracked_files()?.into_iter().filter(|file| !left_out.has(file)));
            left_out.add(&doubtful.uncommitted);
            doubtful.committed.extend(git.files_changed_in(&["HEAD", "--not", &base, &pushed], "A")?);
            doubtful.committed.retain(|file| {
                (left_out.is_provided(file) || commit::is_unfit(git, file))
                    && left_out.queried.insert(file.to_string_lossy().into())
            });
        }
        left_out.save().map(|()| doubtful)
    }

    /// The files, and the names of the stashes.
    pub fn files(&self) -> Vec<PathBuf> {
        self.committed
            .iter()
            .chain(&self.uncommitted)
            .chain(&self.submodules)
            .cloned()
            .chain(self.stashes.iter().map(PathBuf::from))
            .collect()
    }

    /// The text that asks the agent about the files.
    pub fn as_feedback(&self, git: &Git) -> String {
        let committed = "Files in your commits that should probably not be published";
        let take_out = "Nothing of this has been pushed yet. Unless a file is meant to be in the repository, take it out of \
                        every commit that has it, with `git rm --cached` and `git commit --amend` or a rebase. Deleting \
                        it in a later commit would still publish it.";
        let uncommitted = "New files that are in no commit";
        let add = "They will not be pushed, and the checks run without them. Commit those that belong to the change, \
                   by name. Delete the others that you made, or leave them. Never commit a secret, or a link to \
                   something outside the repository.";
        let in_submodule =
            "Edits inside a submodule will not be pushed. If the change needs them, give up and say so.";
        let stashed = |name| {
            format!(
                "# Work in a stash\n\nYou left {name}, which will not be pushed. If it belongs to the change, apply it. \
                 Other worktrees share the list of stashes, so find yours by its branch in `git stash list`, and touch no \
                 other.\n\n"
            )
        };
        section(git, committed, &self.committed, take_out)
            + &section(git, uncommitted, &self.uncommitted, add)
            + &section(git, "Submodules with edits", &self.submodules, in_submodule)
            + &String::from_iter(self.stashes.iter().map(stashed))
    }
}

/// One section of the feedback, which is empty if there are no files.
fn section(git: &Git, heading: &str, files: &[PathBuf], advice: &str) -> String {
    if files.is_empty() {
        return String::new();
    }
    let line = |file: &PathBuf| {
        let warning = unfit::reason(&git.dir, file).map(|why| format!(" ({why})")).unwrap_or_default();
        format!("- {}{warning}\n", text::one_line(&file.to_string_lossy()))
    };
    let more = if files.len() > FILES_LISTED {
        format!("- and {} more\n", files.len() - FILES_LISTED)
    } else {
        String::new()
    };
    format!(
        "# {heading}\n\n{}{more}\n{advice}\n\n",
        String::from_iter(files.iter().take(FILES_LISTED).map(line))
    )
}

/// Whether the agent has committed in this step, or has commits from an earlier step that are not pushed yet.
fn has_own_commits(git: &Git, base: &str, pushed: &str, step_began_at: Option<&str>) -> Result<bool> {
    let subjects = |args: &[&str]| {
        let list = ["log", "--no-show-signature", "--format=%s.", "--ignore-missing", "HEAD"];
        git.run(&[&list[..], args, &["--"]].concat())
    };
    if let Some(start) = step_began_at
        && !subjects(&["--max-count=1", "--not", start, base])?.is_empty()
    {
        return Ok(true);
    }
    let unpushed = subjects(&["--no-merges", "--not", base, pushed])?;
    Ok(unpushed.lines().any(|subject| !message::is_own_subject(subject.trim_end_matches('.'))))
}
