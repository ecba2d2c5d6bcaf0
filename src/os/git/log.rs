//! Listing commits with the lines that they change, for reports. Nothing here writes to a repository or takes its locks.

use std::collections::HashMap;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::Git;

/// The most entries of a log or a reflog that are read.
const MAX_COUNT: &str = "--max-count=2000";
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
    /// that were pulled. One that was amended or rebased counts once, and one that was thrown away not at all.
    pub fn commits_made_since(&self, since: DateTime<Utc>) -> Result<Vec<CommitSummary>> {
        let format = format!("--format=%gd%x1f%gs%x1f{IDENTITY}");
        let reflog =
            self.run(&["log", "-g", "--no-show-signature", "--date=unix", MAX_COUNT, &format, "HEAD", "--"])?;
        let mut made = HashMap::<&str, usize>::new();
        for entry in reflog.lines() {
            let [selector, action, identity] = entry.splitn(3, '\x1f').collect::<Vec<_>>()[..] else {
                continue;
            };
            let time =
                selector.trim_end_matches('}').rsplit('{').next().and_then(|time| time.parse::<i64>().ok());
            if time >= Some(since.timestamp()) && MAKES_A_COMMIT.iter().any(|start| action.starts_with(start))
            {
                *made.entry(identity).or_default() += 1;
            }
        }
        if made.is_empty() {
            return Ok(Vec::new());
        }
        let mut commits =
            self.identified_commits(&[&format!("--max-age={}", since.timestamp()), "--branches", "HEAD"])?;
        commits.retain(|(identity, _)| {
            made.get_mut(identity.as_str()).filter(|left| **left > 0).map(|left| *left -= 1).is_some()
        });
        Ok(commits.into_iter().map(|(_, commit)| commit).collect())
    }

    pub fn uncommitted_work(&self) -> Result<UncommittedWork> {
        // Unlike `git diff`, this never rewrites the index, which would get in the way of the agent's own git.
        let changed = self.run(&["diff-index", "--numstat", "--no-textconv", "HEAD", "--"])?;
        let files = changed.lines().count() + self.untracked_files()?.len();
        Ok(UncommittedWork { files, lines: changed_lines(&changed) })
    }

    /// Lists commits as `commits_in` does, each with its `IDENTITY`.
    fn identified_commits(&self, range: &[&str]) -> Result<Vec<(String, CommitSummary)>> {
        let format = format!("--format=%x1e%H {IDENTITY}");
        let options = [
            "log",
            "--no-merges",
            "--no-show-signature",
            "--no-textconv",
            "--numstat",
            "--root",
            MAX_COUNT,
            &format,
        ];
        let log = self.run(&[&options[..], range, &["--"]].concat())?;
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

    #[test]
    fn only_the_commits_that_were_made_here_and_kept_are_listed() {
        let folder = tempfile::tempdir().unwrap();
        let script = "
            export GIT_CONFIG_GLOBAL=/dev/null GIT_AUTHOR_NAME=a GIT_AUTHOR_EMAIL=a@a GIT_COMMITTER_NAME=a GIT_COMMITTER_EMAIL=a@a
            add() { seq $2 >> $1; git add $1; git commit -qm $1; }
            git init -qb main theirs; cd theirs; add first 1; cd ..; git clone -q theirs ours; cd ours
            GIT_COMMITTER_DATE='2001-01-01 00:00' add old 1
            add twice 2; add twice 3
            add amended 1; seq 4 > amended; git commit -qa --amend -m reworded
            add dropped 9; git reset -q --hard HEAD~
            (cd ../theirs; add pulled 50); git pull -q --rebase
            : > first; touch new old";
        assert!(
            std::process::Command::new("sh")
                .args(["-ec", script])
                .current_dir(&folder)
                .status()
                .unwrap()
                .success()
        );
        let git = Git { dir: folder.path().join("ours") };
        let commits = git.commits_made_since(Utc::now() - chrono::TimeDelta::hours(1)).unwrap();
        let listed = Vec::from_iter(commits.iter().map(|it| (it.subject.as_str(), it.lines.added)));
        assert_eq!(listed, [("reworded", 4), ("twice", 3), ("twice", 2)]);
        let lines = ChangedLines { added: 0, removed: 1 };
        assert_eq!(git.uncommitted_work().unwrap(), UncommittedWork { files: 2, lines });
    }
}
