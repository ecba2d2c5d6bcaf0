//! The worktree and branch that `gt agent add --worktree` makes for one agent. They are removed with the agent only if
//! they hold no work of any kind.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail, ensure};

use super::lfs;
use crate::os::disk;
use crate::os::git::Git;
use crate::os::process_list;
use crate::text;
use crate::town::Town;

/// The entries of a worktree's own part of `.git` that never hold work. Any other may, as a rebase's autostash does.
const PLAIN_GIT_FILES: [&str; 12] = [
    "AUTO_MERGE",
    "COMMIT_EDITMSG",
    "FETCH_HEAD",
    "HEAD",
    "MERGE_RR",
    "ORIG_HEAD",
    "commondir",
    "gitdir",
    "index",
    "logs",
    "refs",
    "reftable",
];
/// The mode with which git lists a submodule.
const SUBMODULE_MODE: &str = "160000";

/// The place of one agent's worktree, which need not exist.
pub struct AgentWorktree {
    git: Git,
    pub branch: String,
}

/// A folder within a git repository.
pub struct RepositoryFolder {
    git: Git,
    /// The folder's path from the top of the repository.
    pub below_top: PathBuf,
}

impl RepositoryFolder {
    /// Fails unless `dir` is in a repository that has a commit.
    pub fn find(dir: &Path) -> Result<RepositoryFolder> {
        let dir = dir.canonicalize()?;
        let top = dir.ancestors().find(|folder| folder.join(".git").exists());
        let top = top.with_context(|| {
            format!(
                "--worktree needs a git repository, and {} is in none; name one with --dir",
                dir.display()
            )
        })?;
        let git = Git { dir: top.into() };
        ensure!(git.commit_at("HEAD")?.is_some(), "{} has no commit to begin a worktree from", top.display());
        let below_top = dir.strip_prefix(top)?.to_owned();
        ensure!(
            dir == top
                || git.output(&["cat-file", "-e", &format!("HEAD:{}", below_top.display())])?.succeeded(),
            "{} is not committed, so a worktree would not have it",
            dir.display()
        );
        Ok(RepositoryFolder { git, below_top })
    }

    /// Whether the repository has changes that a new worktree will lack.
    pub fn has_uncommitted_changes(&self) -> bool {
        self.git
            .run(&["--no-optional-locks", "status", "--porcelain"])
            .is_ok_and(|changes| !changes.is_empty())
    }
}

impl AgentWorktree {
    pub fn of(town: &Town, agent: &str) -> AgentWorktree {
        AgentWorktree { git: Git { dir: town.agent_worktree(agent) }, branch: format!("gt/agent-{agent}") }
    }

    pub fn path(&self) -> &Path {
        &self.git.dir
    }

    /// Makes the worktree from what `source` has checked out. A worktree or a branch that an earlier agent of this name
    /// has left is used as it is. Returns whether there was one.
    pub fn create(&self, source: &RepositoryFolder) -> Result<bool> {
        let path = self.path().to_string_lossy();
        if self.path().exists() {
            let is_same = self.git.common_dir().ok() == Some(source.git.common_dir()?);
            ensure!(
                is_same,
                "{path} exists, and is no worktree of {}; move it, or choose another name",
                source.git.dir.display()
            );
            return Ok(true);
        }
        disk::make_parent(self.path())?;
        // git still lists a worktree whose folder was deleted by hand, and would refuse to make it again.
        let _ = source.git.run(&["worktree", "remove", &path]);
        let has_branch = source.git.commit_at(&self.branch_ref())?.is_some();
        let (flags, start) = if has_branch {
            (vec![], self.branch.as_str())
        } else {
            (vec!["--no-track", "-b", &self.branch], "HEAD")
        };
        let added = source.git.run(&[&["worktree", "add", "--quiet"], &flags[..], &[&path, start]].concat());
        added.with_context(|| format!("cannot check out {}, which is named after the agent", self.branch))?;
        lfs::fill_in_local_files(&self.git).map(|()| has_branch)
    }

    /// Removes the worktree and its branch. The error says why they were kept.
    pub fn remove_unless_it_has_work(&self) -> Result<()> {
        let repository = Git { dir: self.git.common_dir()? };
        if let Some(user) = process_list::list_all()?.iter().find(|process| process.works_in(self.path())) {
            bail!("{} (pid {}) runs in it", user.name, user.pid);
        }
        self.check_git_state()?;
        self.check_files()?;
        self.check_commits()?;
        repository.run(&["--git-dir=.", "worktree", "remove", &self.path().to_string_lossy()])?;
        // This fails if the branch is checked out elsewhere, or is gone already.
        let _ = repository.run(&["--git-dir=.", "branch", "-D", &self.branch]);
        Ok(())
    }

    /// Fails if git keeps anything for this worktree alone, such as an unfinished merge or a ref.
    fn check_git_state(&self) -> Result<()> {
        let entries = self
            .git
            .git_dir_file("HEAD")?
            .with_file_name("")
            .read_dir()?
            .collect::<std::io::Result<Vec<_>>>()?;
        let mut others =
            Vec::from_iter(entries.iter().map(|it| it.file_name().to_string_lossy().into_owned()));
        others.retain(|name| !PLAIN_GIT_FILES.contains(&name.as_str()));
        others.extend(
            self.git
                .run(&["for-each-ref", "--format=%(refname)", "refs/worktree", "refs/bisect"])?
                .lines()
                .map(String::from),
        );
        ensure!(others.is_empty(), "git has unfinished work or other state there ({})", text::paths(others));
        Ok(())
    }

    /// Fails if any file is not exactly as it was committed. An ignored file counts, since it may be a `.env` or a note.
    fn check_files(&self) -> Result<()> {
        let status =
            ["status", "--porcelain", "--ignored", "--untracked-files=normal", "--ignore-submodules=none"];
        let changes = self.git.run(&status)?;
        let changed = Vec::from_iter(changes.lines().filter_map(|line| line.get(3..)));
        ensure!(changed.is_empty(), "it has files that are not committed: {}", text::paths(changed));
        // git looks neither at a file that is marked `assume-unchanged` or `skip-worktree`, nor into the folder of a
        // submodule that has not been fetched.
        for entry in self.git.paths(&["ls-files", "-z", "-v", "--stage"])? {
            let entry = entry.as_os_str().as_bytes();
            let (details, file) =
                entry.split_at(entry.iter().position(|byte| *byte == b'\t').map_or(0, |tab| tab + 1));
            let file = Path::new(OsStr::from_bytes(file));
            let path = self.path().join(file);
            let is_unwatched =
                if details.get(2..).is_some_and(|mode| mode.starts_with(SUBMODULE_MODE.as_bytes())) {
                    path.read_dir().is_ok_and(|mut files| files.next().is_some())
                } else {
                    !details.starts_with(b"H") && path.symlink_metadata().is_ok()
                };
            ensure!(!is_unwatched, "git does not report changes to {}", file.display());
        }
        Ok(())
    }

    /// Fails if the branch has, or the worktree has ever been at, a commit that no other branch or tag has.
    fn check_commits(&self) -> Result<()> {
        let visited = self.git.run(&["reflog", "show", "--format=%H", "HEAD", "--"])?;
        let own =
            [self.git.commit_at("HEAD")?, self.git.commit_at(&self.branch_ref())?].into_iter().flatten();
        let commits =
            String::from_iter(visited.lines().map(String::from).chain(own).map(|commit| commit + "\n"));
        let exclude = format!("--exclude={}", self.branch);
        let only_here = ["rev-list", "--stdin", "--not", &exclude, "--branches", "--tags", "--remotes"];
        let count = String::from_utf8_lossy(&self.git.bytes(&only_here, commits.as_bytes())?).lines().count();
        ensure!(count == 0, "it has {} that no other branch has", text::count(count, "commit"));
        Ok(())
    }

    fn branch_ref(&self) -> String {
        format!("refs/heads/{}", self.branch)
    }
}
