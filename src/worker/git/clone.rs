//! The clone of a rig's repository. Workers' worktrees share its objects, its remote and its credentials.

use std::path::Path;

use anyhow::{Context as _, Result, bail};

use crate::os::disk;
use crate::os::git::{Git, Login};
use crate::rig::Rig;
use crate::town::Town;
use crate::town::config::repo_address::RepoAddress;

/// A local clone of a rig's repository: the user's in a town, or `gt`'s own on a fleet's host.
pub struct RigClone {
    pub git: Git,
    /// The name of the remote for the rig's repository, like `origin`.
    pub remote: String,
    /// The GitHub token for git to use. It is set only for an HTTP or HTTPS remote.
    pub login: Option<Login>,
}

/// A git remote.
pub struct Remote {
    pub name: String,
    pub url: String,
}

/// The clone's remotes, with their URLs as configured, before any `insteadOf` rewriting.
pub fn remotes(git: &Git) -> Result<Vec<Remote>> {
    git.run(&["rev-parse", "--git-dir"])
        .with_context(|| format!("{} is not the top of a git clone", git.dir.display()))?;
    let listed = git.output(&["config", "--get-regexp", r"^remote\..*\.url$"])?.stdout;
    let remote = |line: &str| {
        let (name, url) = line.strip_prefix("remote.")?.split_once(".url ")?;
        Some(Remote { name: name.into(), url: url.into() })
    };
    Ok(listed.lines().filter_map(remote).collect())
}

impl RigClone {
    /// Opens the user's clone at the rig's `path`, and finds its remote for the rig's repository.
    pub fn open(town: &Town, rig: Rig, login: Option<Login>) -> Result<RigClone> {
        let git = Git { dir: town.expand(rig.settings.path.as_ref().context("its rig has no path")?) };
        let mut remotes = remotes(&git)?;
        remotes.sort_by_key(|remote| remote.name != "origin");
        let is_the_rigs =
            |remote: &&Remote| RepoAddress::of(&remote.url).repo.eq_ignore_ascii_case(rig.repo());
        // The URL of a mirror or a local path does not show which repository it is, so it may be the rig's. A different
        // repository on the rig's own site is ruled out.
        let may_be_the_rigs = |remote: &&Remote| {
            let host = RepoAddress::of(&remote.url).host;
            (remote.name == "origin" || remotes.len() == 1)
                && !host.is_some_and(|it| rig.site().ends_with(&format!("/{it}")))
        };
        let Some(remote) = remotes.iter().find(is_the_rigs).or(remotes.iter().find(may_be_the_rigs)) else {
            bail!(
                "the clone {} has no remote for {}; add one with `git remote add`",
                git.dir.display(),
                rig.repo()
            );
        };
        let login = login.filter(|_| remote.url.starts_with("http"));
        Ok(RigClone { remote: remote.name.clone(), git, login })
    }

    /// Opens a host's own clone, and creates it if necessary. The user's clone is read only to find the repository's
    /// URL, because a branch can be checked out only once in a clone, and the town or another host may be using that
    /// one.
    pub fn of_host(town: &Town, rig: Rig, login: Option<Login>) -> Result<RigClone> {
        let git = Git { dir: town.clone_folder(rig.name) };
        let users_path = rig.settings.path.as_ref().map(|path| town.expand(path));
        let url = match users_path.filter(|path| *path != git.dir && path.exists()) {
            Some(_) => {
                let users_clone = RigClone::open(town, rig, None)?;
                let url = users_clone.git.run(&["remote", "get-url", "--", &users_clone.remote])?;
                let local_path = users_clone.git.dir.join(&url);
                if local_path.exists() { local_path.to_string_lossy().into() } else { url }
            }
            None => format!("{}.git", rig.page()),
        };
        disk::make_folder(&git.dir).with_context(|| format!("cannot make {}", git.dir.display()))?;
        git.run(&["init", "--quiet"])?;
        git.run(&["config", "remote.origin.url", &url])?;
        Ok(RigClone { git, remote: "origin".into(), login: login.filter(|_| url.starts_with("http")) })
    }

    /// The short name of the remote-tracking branch, like `origin/main`.
    pub fn tracking_name(&self, branch: &str) -> String {
        format!("{}/{branch}", self.remote)
    }

    /// The full name of the ref, like `refs/remotes/origin/main`.
    pub fn tracking_ref(&self, branch: &str) -> String {
        format!("refs/remotes/{}", self.tracking_name(branch))
    }

    /// The commit that `branch` was at on GitHub at the last fetch.
    pub fn tip_of(&self, branch: &str) -> Result<Option<String>> {
        self.git.commit_at(&self.tracking_ref(branch))
    }

    pub fn base_tip(&self, base: &str) -> Result<String> {
        self.tip_of(base)?.context("the base has not been fetched")
    }

    /// Fetches the base and every worker's branch.
    pub fn fetch(&self, base: &str) -> Result<()> {
        let [base, ours] =
            [base, "gt/issue-*"].map(|it| format!("+refs/heads/{it}:{}", self.tracking_ref(it)));
        let args = [
            "fetch",
            "--quiet",
            "--prune",
            "--no-tags",
            "--no-write-fetch-head",
            "--",
            &self.remote,
            &base,
            &ours,
        ];
        self.git.run_online(&args, self.login.as_ref()).map(drop)
    }

    /// Deletes a worktree with everything in it. Use this only for a copy, or for a checkout that never finished.
    pub fn discard_worktree(&self, path: &Path) -> Result<()> {
        if path.exists() {
            std::fs::remove_dir_all(path).with_context(|| format!("cannot remove {}", path.display()))?;
        }
        // This command fails for a worktree that git does not know, so its status is ignored. `git worktree prune`
        // would also forget the user's own worktrees on unmounted disks.
        self.git.output(&["worktree", "remove", "--force", "--force", &path.to_string_lossy()]).map(drop)
    }
}
