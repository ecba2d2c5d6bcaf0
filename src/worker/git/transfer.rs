//! How commits travel between the town and its hosts: through refs under `refs/gt/issue-N/` on the rig's remote.
//!
//! Each attempt has a ref of its own, and only the town pushes a worker's branch, so no host can overwrite anything.
//! The refs are not branches, so they start no CI.

use anyhow::Result;

use super::clone::RigClone;
use super::commit::message::UNFINISHED;
use super::commit::{self, set_aside};
use super::stale_locks;
use crate::os::git::{self, Git};

/// The prefix of the refs through which the commits for `issue` are transferred.
pub fn ref_prefix(issue: u32) -> String {
    format!("refs/gt/issue-{issue}")
}

impl RigClone {
    pub fn fetch_transfers(&self, issue: u32) -> Result<()> {
        let refs = format!("+{0}/*:{0}/*", ref_prefix(issue));
        let args =
            ["fetch", "--quiet", "--prune", "--no-tags", "--no-write-fetch-head", "--", &self.remote, &refs];
        self.run_online(&args)
    }

    /// Pushes `commit` to the issue's transfer ref `name`.
    pub fn push_transfer(&self, issue: u32, name: &str, commit: &str) -> Result<()> {
        self.push(commit, &format!("{}/{name}", ref_prefix(issue)), &[])
    }

    /// Asks the remote whether it would accept a push, and changes nothing.
    pub fn check_may_push(&self) -> Result<()> {
        self.push_refs(&["--dry-run"], &[":refs/gt/probe".into()])
    }

    /// Pushes `commit` to a ref that is no branch, and deletes that again. Unlike a dry run, this meets the remote's
    /// own hooks.
    pub fn push_on_trial(&self, commit: &str) -> Result<()> {
        let target = format!("refs/gt/check-{:08x}", fastrand::u32(..));
        self.push_refs(&[], &[format!("{commit}:{target}")])?;
        self.push_refs(&[], &[format!(":{target}")])
    }

    /// Deletes the issue's transfer refs, on the remote and in this clone.
    pub fn delete_transfers(&self, issue: u32) -> Result<()> {
        self.fetch_transfers(issue)?;
        let deletions = Vec::from_iter(self.fetched_transfers(issue)?.iter().map(|name| format!(":{name}")));
        if !deletions.is_empty() {
            self.push_refs(&[], &deletions)?;
        }
        self.forget_transfers(issue)
    }

    /// Deletes the issue's transfer refs in this clone only.
    pub fn forget_transfers(&self, issue: u32) -> Result<()> {
        self.fetched_transfers(issue)?
            .iter()
            .try_for_each(|name| self.git.run(&["update-ref", "-d", name]).map(drop))
    }

    fn fetched_transfers(&self, issue: u32) -> Result<Vec<String>> {
        let listed = self.git.run(&["for-each-ref", "--format=%(refname)", &ref_prefix(issue)])?;
        Ok(listed.lines().map(String::from).collect())
    }
}

/// Commits whatever is uncommitted, conflicts included, so that it can be sent to another machine. Unpublished files
/// stay out.
pub fn pack(git: &Git) -> Result<()> {
    stale_locks::remove(git)?;
    set_aside::put_back(git)?;
    commit::stage_all(git)?;
    if git.commit_at("MERGE_HEAD")?.is_none() && git.staged_changes("HEAD")?.is_empty() {
        return Ok(());
    }
    let args =
        ["commit", "--quiet", "--no-verify", "--no-gpg-sign", "--allow-empty", "--message", UNFINISHED];
    git::stdout_or_error(&args, git.output_as_author(&args)?).map(drop)
}

/// Undoes `pack`, so that neither its commit nor a conflict's markers get into the history.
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
