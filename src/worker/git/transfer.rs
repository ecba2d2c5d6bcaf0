//! Getting a worktree's state ready to travel between the town and its hosts, and the refs that hold what has travelled.
//!
//! The refs are under `refs/gt/issue-N/` in the local clone. The first release kept them on the rig's remote, where some
//! may still be after an upgrade.

use anyhow::{Context as _, Result};

use super::clone::RigClone;
use super::commit::message::UNFINISHED;
use super::commit::{self, set_aside};
use super::stale_locks;
use crate::os::git::{self, Git};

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
    /// Makes sure that the clone has `commit`, which the first release may have left in a ref on the remote.
    pub fn require_transferred(&self, issue: u32, commit: &str) -> Result<()> {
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
        self.git.commit_at(commit)?.map(drop).with_context(|| format!("the commit {commit} cannot be found"))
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

    /// Deletes the issue's transfer refs on the remote, if the first release has left any there.
    pub fn delete_remote_transfers(&self, issue: u32) -> Result<()> {
        let prefix = ref_prefix(issue) + "/";
        let list = ["ls-remote", "--", &self.remote, &format!("{prefix}*")];
        let listed = self.git.run_online(&list, self.login.as_ref())?;
        let names =
            listed.lines().filter_map(|line| line.split('\t').nth(1)).filter(|it| it.starts_with(&prefix));
        let deletions = Vec::from_iter(names.map(|name| format!(":{name}")));
        if deletions.is_empty() { Ok(()) } else { self.push_refs(&[], &deletions) }
    }
}

/// Returns a commit that has the worktree's state, conflicts included, so that it can be sent to another machine.
/// Unpublished files stay out. The work is staged, but the branch does not move.
pub fn snapshot(git: &Git) -> Result<String> {
    stale_locks::remove(git)?;
    set_aside::put_back(git)?;
    commit::stage_all(git)?;
    let merging = git.commit_at("MERGE_HEAD")?;
    if merging.is_none() && git.staged_changes("HEAD")?.is_empty() {
        return git.head();
    }
    let tree = git.run(&["write-tree"])?;
    let mut args = vec!["commit-tree", "--no-gpg-sign", "-m", UNFINISHED, &tree, "-p", "HEAD"];
    args.extend(merging.iter().flat_map(|commit| ["-p", commit]));
    git::stdout_or_error(&args, git.output_as_author(&args)?)
}

/// Moves the branch to a `snapshot` of its worktree.
pub fn pack(git: &Git) -> Result<()> {
    git.run(&["update-ref", "HEAD", &snapshot(git)?])?;
    git.run(&["merge", "--quit"]).map(drop)
}

/// Turns a `snapshot` back into uncommitted work, so that neither its commit nor a conflict's markers get into the history.
pub fn unpack(git: &Git) -> Result<()> {
    while git.run(&["log", "-1", "--no-show-signature", "--format=%s"])? == UNFINISHED
        && git.commit_at("MERGE_HEAD")?.is_none()
    {
        let merging = git.commit_at("HEAD^2")?;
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
    }
    Ok(())
}
