//! Running a repository's hooks. Every other git command of `gt` runs without them, since a hook can take any time.

use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use nix::unistd::{AccessFlags, access};

use super::{Git, stdout_or_error};
use crate::os::exec::CommandOutput;

const LOOKUP_DEADLINE: Duration = Duration::from_secs(60);

impl Git {
    pub fn has_hook(&self, name: &str) -> Result<bool> {
        Ok(self.hook_file(name)?.is_some() || self.has_configured_hook(name)?)
    }

    /// Runs a hook as git would, and returns `None` if there is none.
    pub fn run_hook(
        &self,
        name: &str,
        args: &[&str],
        input: &str,
        limit: Duration,
    ) -> Result<Option<CommandOutput>> {
        let mut shell = Command::new("sh");
        // git-lfs's own hook would upload the files of a commit that is not yet verified.
        shell.env("GIT_LFS_SKIP_PUSH", "1");
        if self.has_configured_hook(name)? {
            shell.args(["-c", r#"exec git hook run --to-stdin=/dev/stdin "$0" -- "$@""#, name]);
        } else if let Some(file) = self.hook_file(name)? {
            // The shell runs a script that lacks a `#!` line, as git does. `git hook run` is too new to rely on.
            shell.args(["-c", r#""$0" "$@""#]).arg(file);
        } else {
            return Ok(None);
        }
        shell.args(args);
        self.execute_within(shell, &format!("the {name} hook"), input.as_bytes(), limit).map(Some)
    }

    /// Runs `git commit` with the repository's hooks.
    pub fn commit_with_hooks(&self, flags: &[&str], limit: Duration) -> Result<CommandOutput> {
        let mut git = self.git_with_identity();
        git.args(["commit", "--quiet"]).args(flags);
        self.execute_within(git, "git commit", b"", limit)
    }

    /// The folder in which git looks for hooks. A relative one starts at the top of the worktree.
    pub fn hooks_folder(&self) -> Result<PathBuf> {
        let args = ["rev-parse", "--git-path", "hooks"];
        let mut git = Command::new("git");
        git.args(args);
        Ok(stdout_or_error(&args, self.execute_within(git, "git", b"", LOOKUP_DEADLINE)?)?.into())
    }

    fn hook_file(&self, name: &str) -> Result<Option<PathBuf>> {
        let file = self.dir.join(self.hooks_folder()?).join(name);
        Ok((file.is_file() && access(&file, AccessFlags::X_OK).is_ok()).then_some(file))
    }

    /// Whether git's config defines a hook for this event, as newer versions of git allow.
    fn has_configured_hook(&self, name: &str) -> Result<bool> {
        self.test(&["config", "--get-regexp", r"^hook\..*\.event$", &format!("^{name}$")])
    }
}
