//! Getting a worktree's state ready to travel between the town and its hosts, and the refs that hold what has travelled.
//!
//! The refs are under `refs/gt/issue-N/` in the local clone. The first release kept them on the rig's remote, where some
//! may still be after an upgrade.

use std::path::PathBuf;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::clone::RigClone;
use super::commit::message::UNFINISHED;
use super::commit::{self, set_aside};
use super::{lfs, remote_failure, stale_locks};
use crate::os::git::Git;

/// The prefix of the refs that hold the work on `issue` that has travelled.
fn ref_prefix(issue: u32) -> String {
    format!("refs/gt/issue-{issue}")
}

/// The ref of the work that the attempt with this fence has handed in.
pub fn handover_ref(issue: u32, fence: u64) -> String {
    format!("{}/{fence}", ref_prefix(issue))
}

/// The ref of the envelope of the last bundle that this machine has sent.
pub fn sent_ref(issue: u32) -> String {
    format!("{}/sent", ref_prefix(issue))
}

impl RigClone {
    /// Returns whether the clone has `commit`, after fetching it if the first release has left it in a ref on the remote.
    pub fn find_transferred(&self, issue: u32, commit: &str) -> Result<bool> {
        if self.git.commit_at(commit)?.is_none() {
            let refs = format!("+{0}/*:{0}/*", ref_prefix(issue));
            self.run_online(&[
                "fetch",
                "--quiet",
                "--no-tags",
                "--no-write-fetch-head",
                "--",
                &self.remote,
                &refs,
            ])?;
        }
        Ok(self.git.commit_at(commit)?.is_some())
    }

    /// Pushes `commit` to a ref that is no branch, and deletes that again. Unlike a dry run, this meets the remote's
    /// own hooks.
    pub fn push_on_trial(&self, commit: &str) -> Result<()> {
        let target = format!("refs/gt/check-{:08x}", fastrand::u32(..));
        self.push_refs(&[], &[format!("{commit}:{target}")])?;
        self.push_refs(&[], &[format!(":{target}")])
    }

    /// Deletes the issue's transfer refs in this clone.
    pub fn forget_transfers(&self, issue: u32) -> Result<()> {
        let listed = self.git.run(&["for-each-ref", "--format=%(refname)", &ref_prefix(issue)])?;
        listed.lines().try_for_each(|name| self.git.run(&["update-ref", "-d", name]).map(drop))
    }

    /// Lists the issue's transfer refs that the first release has left on the remote, as each one's commit and name.
    fn remote_transfers(&self, issue: u32) -> Result<Vec<(String, String)>> {
        let prefix = ref_prefix(issue) + "/";
        let list = ["ls-remote", "--", &self.remote, &format!("{prefix}*")];
        let listed = self.git.run_online(&list, self.login.as_ref()).map_err(remote_failure::classify)?;
        let refs = listed
            .lines()
            .filter_map(|line| line.split_once('\t'))
            .filter(|(_, name)| name.starts_with(&prefix));
        Ok(refs.map(|(commit, name)| (commit.into(), name.into())).collect())
    }

    /// Fetches the latest work that a host of the first release has pushed, and returns its fence and its commit.
    pub fn latest_remote_transfer(&self, issue: u32) -> Result<Option<(u64, String)>> {
        let with_fence =
            |(commit, name): (String, String)| Some((name.rsplit('/').next()?.parse().ok()?, commit));
        let Some((fence, commit)) = self.remote_transfers(issue)?.into_iter().filter_map(with_fence).max()
        else {
            return Ok(None);
        };
        Ok(self.find_transferred(issue, &commit)?.then_some((fence, commit)))
    }

    pub fn delete_remote_transfers(&self, issue: u32) -> Result<()> {
        let deletions =
            Vec::from_iter(self.remote_transfers(issue)?.iter().map(|(_, name)| format!(":{name}")));
        if deletions.is_empty() { Ok(()) } else { self.push_refs(&[], &deletions) }
    }
}

/// The states of the index that a commit cannot hold, and for which a verification would send the work back. A snapshot
/// has them as JSON in its message.
#[derive(Default, Serialize, Deserialize)]
struct IndexMarks {
    /// The lines of `git ls-files --unmerged`.
    unmerged: Vec<String>,
    /// The edited files that git has been told to overlook.
    hidden: Vec<PathBuf>,
}

impl IndexMarks {
    fn read(git: &Git) -> Result<IndexMarks> {
        let unmerged = git.run(&["-c", "core.quotePath=true", "ls-files", "--unmerged"])?;
        Ok(IndexMarks {
            unmerged: unmerged.lines().map(String::from).collect(),
            hidden: commit::hidden_edits(git)?,
        })
    }

    /// Sets the marks on an index in which everything is staged.
    fn apply(&self, git: &Git) -> Result<()> {
        let removal = |line: &String| {
            let (entry, path) = line.split_once('\t')?;
            Some(format!("0 {}\t{path}", "0".repeat(entry.split(' ').nth(1)?.len())))
        };
        let lines = self.unmerged.iter().filter_map(removal).chain(self.unmerged.iter().cloned());
        if !self.unmerged.is_empty() {
            git.bytes(
                &["update-index", "--index-info"],
                String::from_iter(lines.map(|line| line + "\n")).as_bytes(),
            )?;
        }
        for file in &self.hidden {
            git.run(&["--literal-pathspecs", "reset", "--quiet", "--", &file.to_string_lossy()])?;
        }
        let tracked = self
            .hidden
            .iter()
            .filter(|file| git.run(&["rev-parse", &format!(":0:{}", file.display())]).is_ok());
        git.update_index(&["--assume-unchanged"], tracked)
    }
}

/// Returns a commit that has the worktree's state, conflicts included, so that it can be sent to another machine.
/// Unpublished files stay out. The work is staged, but the branch does not move.
pub fn snapshot(git: &Git) -> Result<String> {
    stale_locks::remove(git)?;
    set_aside::put_back(git)?;
    let marks = IndexMarks::read(git)?;
    // The entries are replaced, since an edit that git has overlooked may leave their size and time as they were.
    for flag in ["--force-remove", "--add"] {
        git.update_index(&[flag], &marks.hidden)?;
    }
    let tree = commit::stage_all(git).and_then(|()| git.run(&["write-tree"]));
    marks.apply(git)?;
    let tree = tree?;
    let merging = git.commit_at("MERGE_HEAD")?;
    if merging.is_none() && marks.unmerged.is_empty() && tree == git.run(&["rev-parse", "HEAD^{tree}"])? {
        return git.head();
    }
    let message = git.git_dir_file("gt-snapshot-message")?;
    std::fs::write(&message, format!("{UNFINISHED}\n\n{}\n", serde_json::to_string(&marks)?))?;
    let message = message.to_string_lossy();
    let mut args = vec!["commit-tree", "--no-gpg-sign", "-F", &message, &tree, "-p", "HEAD"];
    args.extend(merging.iter().flat_map(|commit| ["-p", commit]));
    git.run_as_author(&args)
}

/// Moves the branch to a `snapshot` of its worktree.
pub fn pack(git: &Git) -> Result<()> {
    git.run(&["reset", "--quiet", "--mixed", &snapshot(git)?]).map(drop)
}

/// Turns a `snapshot` back into uncommitted work, so that neither its commit nor a conflict's markers get into the history.
pub fn unpack(git: &Git) -> Result<()> {
    while git.run(&["log", "-1", "--no-show-signature", "--format=%s"])? == UNFINISHED
        && git.commit_at("MERGE_HEAD")?.is_none()
    {
        let merging = git.commit_at("HEAD^2")?;
        let marks = git.run(&["log", "-1", "--no-show-signature", "--format=%b"])?;
        // git-lfs fills in only the files that are committed.
        lfs::fill_in_local_files(git)?;
        git.run(&["reset", "--quiet", "--soft", "HEAD^"])?;
        for (file, line) in
            merging.iter().flat_map(|it| [("MERGE_MSG", format!("Merge {it}")), ("MERGE_HEAD", it.clone())])
        {
            std::fs::write(git.git_dir_file(file)?, line + "\n")?;
        }
        // The new files are unstaged, because a staged file would count as one that the agent chose to publish.
        let mut new_files = commit::staged_new_files(git)?;
        new_files.retain(|file| !git.dir.join(file).is_dir());
        git.update_index(&["--force-remove"], &new_files)?;
        serde_json::from_str::<IndexMarks>(&marks).unwrap_or_default().apply(git)?;
    }
    Ok(())
}
