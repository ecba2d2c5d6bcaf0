//! Listing commits with the lines that they change, for reports. Nothing here writes to a repository or takes its locks.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::Git;

/// The start of every command that reads a log. It bounds the entries, and overrides settings that change the output.
const LOG: [&str; 4] = ["log", "--max-count=2000", "--no-show-signature", "--encoding=UTF-8"];
/// The format of what identifies a commit after it has been rebased: its author's time and address, and its subject.
const IDENTITY: &str = "%at %ae%x1f%s";
/// The starts of the reflog's messages for the commands that make a commit.
const MAKES_A_COMMIT: [&str; 4] = ["commit", "cherry-pick", "revert", "am:"];

/// One commit, and how many lines it changes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CommitSummary {
    pub sha: String,
    pub subject: String,
    #[serde(flatten)]
    pub lines: ChangedLines,
}

/// The numbers of lines that a change adds and removes. A binary file has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ChangedLines {
    pub added: u64,
    pub removed: u64,
}

/// What a worktree has that is in no commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct UncommittedWork {
    /// The number of changed and new files.
    pub files: usize,
    /// The changed lines of the files that git tracks.
    #[serde(flatten)]
    pub lines: ChangedLines,
}

/// One move of a worktree's `HEAD`.
struct ReflogEntry {
    /// When it moved, in seconds since 1970.
    time: i64,
    /// The reflog's message, which starts with the command.
    action: String,
    /// The commit that it moved to, and that commit's `IDENTITY`.
    sha: String,
    identity: String,
}

impl ReflogEntry {
    fn makes_a_commit(&self) -> bool {
        MAKES_A_COMMIT.iter().any(|start| self.action.starts_with(start))
    }
}

impl std::iter::Sum for ChangedLines {
    fn sum<I: Iterator<Item = ChangedLines>>(changes: I) -> ChangedLines {
        changes.fold(ChangedLines::default(), |sum, it| ChangedLines {
            added: sum.added + it.added,
            removed: sum.removed + it.removed,
        })
    }
}

impl Git {
    /// The commits other than merges that `range` selects, the newest first.
    pub fn commits_in(&self, range: &[&str]) -> Result<Vec<CommitSummary>> {
        Ok(self.identified_commits(range)?.into_iter().map(|(_, commit)| commit).collect())
    }

    /// The commits that were made in this worktree since `since`, the newest first. The reflog tells them from those
    /// that were pulled. One that was amended, rebased or picked counts once, and one that was thrown away not at all.
    /// Without a reflog, all of the period's commits on the current branch count.
    pub fn commits_made_since(&self, since: DateTime<Utc>) -> Result<Vec<CommitSummary>> {
        if self.commit_at("HEAD")?.is_none() {
            return Ok(Vec::new());
        }
        let period = format!("--max-age={}", since.timestamp());
        let reflog = self.reflog()?;
        if reflog.is_empty() {
            return self.commits_in(&[&period, "HEAD"]);
        }
        let recent = reflog.iter().take_while(|entry| entry.time >= since.timestamp()).count();
        let mut made = HashMap::<&str, usize>::new();
        for entry in reflog[..recent].iter().rev().filter(|entry| entry.makes_a_commit()) {
            let count = made.entry(&entry.identity).or_default();
            *count = if entry.action.starts_with("cherry-pick") { 1.max(*count) } else { *count + 1 };
        }
        if made.is_empty() {
            return Ok(Vec::new());
        }
        let mut commits = Vec::new();
        for (identity, mut commit) in self.identified_commits(&[&period, "--branches", "HEAD"])? {
            let Some(left @ 1..) = made.get_mut(identity.as_str()) else { continue };
            *left -= 1;
            if let Some(lines) = self.lines_of_amendments(&reflog, recent, &identity)? {
                commit.lines = lines;
            }
            commits.push(commit);
        }
        Ok(commits)
    }

    /// The other worktrees of this repository that are inside this one's folder, where a CLI may keep its own.
    pub fn inner_worktrees(&self) -> Result<Vec<Git>> {
        let listed = self.run(&["worktree", "list", "--porcelain"])?;
        let folders = listed.lines().filter_map(|line| line.strip_prefix("worktree ")).map(PathBuf::from);
        let inner = folders.filter(|dir| *dir != self.dir && dir.starts_with(&self.dir) && dir.is_dir());
        Ok(inner.map(|dir| Git { dir }).collect())
    }

    pub fn uncommitted_work(&self) -> Result<UncommittedWork> {
        let empty_tree = || self.run(&["hash-object", "-t", "tree", "--stdin"]);
        let base = self.commit_at("HEAD")?.map_or_else(empty_tree, Ok)?;
        // Unlike `git diff`, this never rewrites the index, which would get in the way of the agent's own git.
        let changed = self.run(&["diff-index", "--numstat", "--no-textconv", &base, "--"])?;
        let files = changed.lines().count() + self.untracked_files()?.len();
        Ok(UncommittedWork { files, lines: changed_lines(&changed) })
    }

    /// The entries of this worktree's reflog, the newest first.
    fn reflog(&self) -> Result<Vec<ReflogEntry>> {
        let format = format!("--format=%gd%x1f%gs%x1f%H%x1f{IDENTITY}");
        let log = self.run(&[&LOG[..], &["-g", "--date=unix", &format, "HEAD", "--"]].concat())?;
        let parse = |line: &str| {
            let [selector, action, sha, identity] = line.splitn(4, '\x1f').collect::<Vec<_>>()[..] else {
                return None;
            };
            let time = selector.trim_end_matches('}').rsplit('{').next()?.parse().ok()?;
            Some(ReflogEntry { time, action: action.into(), sha: sha.into(), identity: identity.into() })
        };
        Ok(log.lines().filter_map(parse).collect())
    }

    /// Returns the lines that the `recent` first entries of `reflog` have changed in the commit with this `identity`, if
    /// they have only amended it. Its other lines are then older work.
    fn lines_of_amendments(
        &self,
        reflog: &[ReflogEntry],
        recent: usize,
        identity: &str,
    ) -> Result<Option<ChangedLines>> {
        // An amendment may change the subject, and keeps the rest of the identity.
        let authorship = identity.split('\x1f').next();
        let is_its = |entry: &ReflogEntry| entry.identity.split('\x1f').next() == authorship;
        let is_amendment = |entry: &ReflogEntry| entry.action.starts_with("commit (amend)");
        if reflog[..recent]
            .iter()
            .any(|entry| is_its(entry) && entry.makes_a_commit() && !is_amendment(entry))
        {
            return Ok(None);
        }
        let amendments =
            reflog.windows(2).take(recent).filter(|pair| is_its(&pair[0]) && is_amendment(&pair[0]));
        let lines_of = |pair: &[ReflogEntry]| {
            Ok(changed_lines(&self.run(&["diff-tree", "-r", "--numstat", &pair[1].sha, &pair[0].sha])?))
        };
        amendments.map(lines_of).sum::<Result<_>>().map(Some)
    }

    /// Lists commits as `commits_in` does, each with its `IDENTITY`.
    fn identified_commits(&self, range: &[&str]) -> Result<Vec<(String, CommitSummary)>> {
        let format = format!("--format=%x1e%H {IDENTITY}");
        let options = ["--no-merges", "--no-textconv", "--numstat", "--root", &format];
        let log = self.run(&[&LOG[..], &options, range, &["--"]].concat())?;
        let parse = |entry: &str| {
            let (header, numstat) = entry.split_once('\n').unwrap_or((entry, ""));
            let (sha, identity) = header.split_once(' ')?;
            let subject = identity.split_once('\x1f')?.1.into();
            Some((identity.into(), CommitSummary { sha: sha.into(), subject, lines: changed_lines(numstat) }))
        };
        Ok(log.split('\x1e').filter_map(parse).collect())
    }
}

/// Adds up the output of `--numstat`.
fn changed_lines(numstat: &str) -> ChangedLines {
    let of_file = |line: &str| {
        let mut numbers = line.split('\t').map(str::parse);
        Some(ChangedLines { added: numbers.next()?.ok()?, removed: numbers.next()?.ok()? })
    };
    numstat.lines().filter_map(of_file).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a shell script in a new folder, and returns the repository `ours` that it makes there.
    fn made_by(script: &str) -> (tempfile::TempDir, Git) {
        let folder = tempfile::tempdir().unwrap();
        let start = "
            export GIT_CONFIG_GLOBAL=/dev/null GIT_AUTHOR_NAME=a GIT_AUTHOR_EMAIL=a@a GIT_COMMITTER_NAME=a GIT_COMMITTER_EMAIL=a@a
            add() { seq $2 >> $1; git add $1; git commit -qm $1; }
            add_long_ago() { (export GIT_AUTHOR_DATE='2001-01-01 00:00' GIT_COMMITTER_DATE='2001-01-01 00:00'; add $1 $2); }
            ";
        let mut shell = std::process::Command::new("sh");
        assert!(
            shell.args(["-ec", &format!("{start}{script}")]).current_dir(&folder).status().unwrap().success()
        );
        let git = Git { dir: folder.path().canonicalize().unwrap().join("ours") };
        (folder, git)
    }

    /// Lists the last hour's commits by their subjects and added lines.
    fn last_hour(git: &Git) -> String {
        let commits = git.commits_made_since(Utc::now() - chrono::TimeDelta::hours(1)).unwrap();
        Vec::from_iter(commits.iter().map(|it| format!("{} +{}", it.subject, it.lines.added))).join(", ")
    }

    #[test]
    fn only_the_commits_that_were_made_here_and_kept_are_listed() {
        let (_folder, git) = made_by(
            "git init -qb main theirs; cd theirs; add first 1; cd ..; git clone -q theirs ours; cd ours
            add_long_ago old 1
            add twice 2; add twice 3
            add amended 1; seq 4 > amended; git commit -qa --amend -m reworded
            add dropped 9; git reset -q --hard HEAD~
            (cd ../theirs; add pulled 50); git pull -q --rebase
            : > first; touch new old",
        );
        assert_eq!(last_hour(&git), "reworded +4, twice +3, twice +2");
        let lines = ChangedLines { added: 0, removed: 1 };
        assert_eq!(git.uncommitted_work().unwrap(), UncommittedWork { files: 2, lines });
    }

    #[test]
    fn work_is_counted_once_whatever_the_settings_and_the_history() {
        let cases = [
            ("git config i18n.logOutputEncoding UTF-16; add a 2", "a +2"),
            ("git config core.logAllRefUpdates false; add_long_ago old 5; add a 2", "a +2"),
            ("add_long_ago old 500; seq 2 >> old; git commit -qa --amend -m new", "new +2"),
            (
                "add_long_ago old 1; git branch b; add a 2; git checkout -q b; git cherry-pick -x main > /dev/null",
                "a +2",
            ),
            ("seq 3 > a; git add a", ""),
        ];
        for (script, expected) in cases {
            let (_folder, git) = made_by(&format!("git init -qb main ours; cd ours; {script}"));
            assert_eq!(last_hour(&git), expected, "{script}");
            assert_eq!(git.uncommitted_work().unwrap().lines.added, if expected.is_empty() { 3 } else { 0 });
        }
    }

    #[test]
    fn a_worktree_inside_the_folder_is_found() {
        let (_folder, git) = made_by(
            "git init -qb main ours; cd ours; add_long_ago old 1
            git worktree add -q ../outside; git worktree add -q .cli/inside; cd .cli/inside; add a 2",
        );
        assert_eq!(Vec::from_iter(git.inner_worktrees().unwrap().iter().map(last_hour)), ["a +2"]);
    }
}
