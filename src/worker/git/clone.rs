//! The clone of a rig's repository. Workers' worktrees share its objects, its remote and its credentials.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};

use super::{lfs, remote_failure};
use crate::context::Context;
use crate::os::disk;
use crate::os::exec::CommandOutput;
use crate::os::git::{Git, Login};
use crate::rig::Rig;
use crate::rig::fault::Fault;
use crate::rig::rename::Rename;
use crate::town::config::repo_address::RepoAddress;

/// A fetch that changes nothing but the refs that it is given.
const FETCH: [&str; 5] =
    ["fetch", "--quiet", "--no-tags", "--no-write-fetch-head", "--no-recurse-submodules"];

/// A local clone of a rig's repository: the user's in a town, or `gt`'s own on a fleet's host and for
/// the refinery of a rig that has no `path`.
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
    /// Every error is a fault of the set-up.
    pub fn open(context: &Context, rig: Rig, login: Option<Login>) -> Result<RigClone> {
        let fix = |error| Fault::Setup(format!("{error:#}; check path under [rigs.{}]", rig.name)).into();
        RigClone::find_remote(context, rig, login).map_err(fix)
    }

    /// Opens the clone that this machine's worktrees belong to, with no login.
    pub fn here(context: &Context, rig: Rig) -> Result<RigClone> {
        let has_only_a_refinery = rig.settings.path.is_none() && rig.settings.refinery.is_some();
        if !context.town.is_host() && !has_only_a_refinery {
            return RigClone::open(context, rig, None);
        }
        Ok(RigClone {
            git: Git { dir: context.town.clone_folder(rig.name) },
            remote: "origin".into(),
            login: None,
        })
    }

    fn find_remote(context: &Context, rig: Rig, login: Option<Login>) -> Result<RigClone> {
        let git =
            Git { dir: context.town.expand(rig.settings.path.as_ref().context("its rig has no path")?) };
        let mut remotes = remotes(&git)?;
        remotes.sort_by_key(|remote| remote.name != "origin");
        let names = Rename::stored(context, rig).map_or(vec![rig.repo().into()], |it| vec![it.from, it.to]);
        let is_the_rigs = |remote: &&Remote| {
            names.iter().any(|name| RepoAddress::of(&remote.url).repo.eq_ignore_ascii_case(name))
        };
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

    /// Opens `gt`'s own clone, and creates it if necessary. The user's clone is read only to find the repository's
    /// URL, because a branch can be checked out only once in a clone, and the town or another host may be using that
    /// one.
    pub fn open_own(context: &Context, rig: Rig, login: Option<Login>) -> Result<RigClone> {
        let town = &context.town;
        let git = Git { dir: town.clone_folder(rig.name) };
        let users_path = rig.settings.path.as_ref().map(|path| town.expand(path));
        let url = match users_path.filter(|path| *path != git.dir && path.exists()) {
            Some(_) => {
                let users_clone = RigClone::open(context, rig, None)?;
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
        self.run_online(&[&FETCH[..], &["--prune", "--", &self.remote, &base, &ours]].concat())
    }

    /// Fetches more of the base's history, if the clone is shallow and has no more than `count` of its commits.
    pub fn deepen(&self, base: &str, count: usize) -> Result<()> {
        if self.git.run(&["rev-parse", "--is-shallow-repository"])? != "true" {
            return Ok(());
        }
        let present =
            self.git.run(&["rev-list", "--count", "--first-parent", &self.tracking_ref(base), "--"])?;
        if present.parse::<usize>()? > count {
            return Ok(());
        }
        let (depth, refs) =
            (format!("--deepen={count}"), format!("+refs/heads/{base}:{}", self.tracking_ref(base)));
        self.run_online(&[&FETCH[..], &[&depth, "--", &self.remote, &refs]].concat())
    }

    /// Runs a command that contacts the remote. Its error says whose fault it is, where git shows that.
    pub fn run_online(&self, args: &[&str]) -> Result<()> {
        self.git.run_online(args, self.login.as_ref()).map(drop).map_err(remote_failure::classify)
    }

    /// Pushes `commit` to the ref `target`, with its LFS files. No hook runs.
    pub fn push(&self, commit: &str, target: &str, flags: &[&str]) -> Result<()> {
        lfs::upload(&self.git, &self.remote, commit, self.login.as_ref())?;
        self.push_refs(flags, &[format!("{commit}:{target}")])
    }

    pub fn push_refs(&self, flags: &[&str], refs: &[String]) -> Result<()> {
        let mut args =
            [&["push", "--quiet", "--no-verify", "--no-follow-tags"], flags, &["--", &self.remote]].concat();
        args.extend(refs.iter().map(String::as_str));
        self.run_online(&args)
    }

    /// Runs the pre-push hook in `worktree`, as git would before it pushed `commit` to `branch`.
    pub fn run_pre_push_hook(
        &self,
        worktree: &Git,
        branch: &str,
        commit: &str,
        limit: Duration,
    ) -> Result<Option<CommandOutput>> {
        let url = self.git.run(&["remote", "get-url", "--push", "--", &self.remote])?;
        let pushed = self.tip_of(branch)?.unwrap_or_else(|| "0".repeat(commit.len()));
        let line = format!("refs/heads/{branch} {commit} refs/heads/{branch} {pushed}\n");
        worktree.run_hook("pre-push", &[&self.remote, &url], &line, limit)
    }

    /// Creates a detached worktree of `commit` at `path`. Anything that was at `path` is deleted.
    pub fn check_out_copy(&self, path: &Path, commit: &str) -> Result<Git> {
        self.discard_worktree(path)?;
        disk::make_parent(path)?;
        self.git.run(&["worktree", "add", "--quiet", "--detach", &path.to_string_lossy(), commit])?;
        Ok(Git { dir: path.into() })
    }

    /// Fails unless `worktree` is one of this clone's.
    pub fn check_owns(&self, worktree: &Git) -> Result<()> {
        ensure!(
            worktree.common_dir().ok() == Some(self.git.common_dir()?),
            "{} is not a worktree of the rig's clone; move it away",
            worktree.dir.display()
        );
        Ok(())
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
