//! Running git in one folder, with a time limit, and with hooks and all interactive prompts turned off.

pub mod diff;
mod hooks;
pub mod log;
pub mod recorder;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};

use super::environment;
use super::exec::{self, CommandOutput};
use super::process::Exit;
use crate::text;

const DEADLINE: Duration = Duration::from_secs(10 * 60);
/// The variables that are removed, since they would point git at the repository of whoever started the town.
const NOT_INHERITED: [&str; 5] =
    ["GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_COMMON_DIR", "GIT_OBJECT_DIRECTORY"];
/// A git credential helper that reads the password from a pipe on descriptor 3. This keeps the password out of every
/// argument list and every hook's environment.
const CREDENTIAL_HELPER: &str =
    r#"!f() { [ "$1" = get ] && read -r it <&3 && echo username=x-access-token && echo "password=$it"; }; f"#;
/// How many copies of the password go into the pipe, since git and its extensions may each ask for it, once for
/// each submodule.
const PASSWORD_COPIES: usize = 100;

/// A clone or worktree in which git commands can be run.
#[derive(Clone)]
pub struct Git {
    /// The top folder of the clone or worktree.
    pub dir: PathBuf,
}

/// Credentials for a site, which git uses if the user's own credential helpers have none.
#[derive(Clone)]
pub struct Login {
    /// The site's address, like `https://github.com`.
    pub site: String,
    pub password: String,
}

/// A git command that has failed.
#[derive(Debug, thiserror::Error)]
#[error("{summary}")]
pub struct GitError {
    /// One line that names the command and quotes its error.
    summary: String,
    /// Everything that the command printed.
    pub output: String,
}

impl Git {
    /// Runs git and returns its stdout. Any exit status but 0 is an error.
    pub fn run(&self, args: &[&str]) -> Result<String> {
        stdout_or_error(args, self.output(args)?)
    }

    /// Runs a command that answers with its exit status: 0 is true, 1 is false, and anything else is an error.
    pub fn test(&self, args: &[&str]) -> Result<bool> {
        self.lookup(args).map(|found| found.is_some())
    }

    /// Runs git and returns its output, whatever its exit status.
    pub fn output(&self, args: &[&str]) -> Result<CommandOutput> {
        self.execute(Command::new("git"), args, b"")
    }

    /// Runs git and returns all of its stdout, however long and in whatever encoding.
    pub fn bytes(&self, args: &[&str], input: &[u8]) -> Result<Vec<u8>> {
        let file = tempfile::NamedTempFile::new()?;
        let mut git = Command::new("sh");
        git.args(["-c", r#"exec git "$@" > "$0""#]).arg(file.path());
        stdout_or_error(args, self.execute(git, args, input)?)?;
        Ok(std::fs::read(file.path())?)
    }

    /// Runs a command that lists paths, and returns them. `args` must include `-z`.
    pub fn paths(&self, args: &[&str]) -> Result<Vec<PathBuf>> {
        Ok(fields(&self.bytes(args, b"")?).map(path_of).collect())
    }

    /// Runs `git update-index` with `flags` on each of `paths`. The paths are never treated as patterns.
    pub fn update_index<'a>(
        &self,
        flags: &[&str],
        paths: impl IntoIterator<Item = &'a PathBuf>,
    ) -> Result<()> {
        let input =
            Vec::from_iter(paths.into_iter().flat_map(|it| [it.as_os_str().as_bytes(), b"\0"].concat()));
        if input.is_empty() {
            return Ok(());
        }
        let args = [&["update-index"], flags, &["-z", "--stdin"]].concat();
        stdout_or_error(&args, self.execute(Command::new("git"), &args, &input)?).map(drop)
    }

    /// Runs git and, if it succeeds, writes a line to the file `mark`. A shell writes the line, so that it appears even
    /// if this process has ended by then.
    pub fn run_and_mark(&self, args: &[&str], mark: &Path) -> Result<()> {
        let mut git = Command::new("sh");
        git.args(["-c", r#"git "$@" && echo done > "$0""#]).arg(mark);
        stdout_or_error(args, self.execute(git, args, b"")?).map(drop)
    }

    /// Like `run`, for a command that makes a commit.
    pub fn run_as_author(&self, args: &[&str]) -> Result<String> {
        stdout_or_error(args, self.output_as_author(args)?)
    }

    /// Like `output`, for a command that makes a commit. Supplies an author and a committer if the user has configured
    /// none, since git would otherwise refuse.
    pub fn output_as_author(&self, args: &[&str]) -> Result<CommandOutput> {
        self.output_as_author_within(args, DEADLINE)
    }

    pub fn output_as_author_within(&self, args: &[&str], limit: Duration) -> Result<CommandOutput> {
        self.execute_without_hooks(self.git_with_identity(), args, b"", limit)
    }

    fn git_with_identity(&self) -> Command {
        let mut git = Command::new("git");
        if self
            .run(&["var", "GIT_COMMITTER_IDENT"])
            .and_then(|_| self.run(&["var", "GIT_AUTHOR_IDENT"]))
            .is_err()
        {
            git.args(["-c", "user.name=gt", "-c", "user.email=gt@localhost"]);
        }
        git
    }

    /// Like `run`, for a command that contacts a remote. Offers `login` to git if it asks for credentials.
    pub fn run_online(&self, args: &[&str], login: Option<&Login>) -> Result<String> {
        let Some(Login { site, password }) = login else { return self.run(args) };
        let mut git = Command::new("sh");
        git.args([
            "-c",
            r#"exec git "$@" 3<&0 < /dev/null"#,
            "git",
            "-c",
            &format!("credential.{site}.helper={CREDENTIAL_HELPER}"),
        ]);
        stdout_or_error(
            args,
            self.execute(git, args, format!("{password}\n").repeat(PASSWORD_COPIES).as_bytes())?,
        )
    }

    /// The id of the commit that `name` refers to, or `None` if there is no such commit.
    pub fn commit_at(&self, name: &str) -> Result<Option<String>> {
        self.lookup(&["rev-parse", "--verify", "--quiet", "--end-of-options", &format!("{name}^{{commit}}")])
    }

    /// The id of the commit that is checked out.
    pub fn head(&self) -> Result<String> {
        self.run(&["rev-parse", "--verify", "HEAD"])
    }

    /// Whether `ancestor` is `commit` or one of its ancestors.
    pub fn contains(&self, commit: &str, ancestor: &str) -> Result<bool> {
        self.test(&["merge-base", "--is-ancestor", ancestor, commit])
    }

    /// Whether the arguments of `git rev-list` in `range` select any commit.
    pub fn has_commits(&self, range: &[&str]) -> Result<bool> {
        Ok(!self.run(&[&["rev-list", "--max-count=1"], range].concat())?.is_empty())
    }

    /// The latest commit that both contain, or `None` if their histories are unrelated.
    pub fn merge_base(&self, one: &str, other: &str) -> Result<Option<String>> {
        self.lookup(&["merge-base", "--end-of-options", one, other])
    }

    /// The path of the file `name` in this worktree's own part of `.git`.
    pub fn git_dir_file(&self, name: &str) -> Result<PathBuf> {
        Ok(self.dir.join(self.run(&["rev-parse", "--git-path", name])?))
    }

    /// The `.git` folder that all worktrees of the repository share.
    pub fn common_dir(&self) -> Result<PathBuf> {
        Ok(self.dir.join(self.run(&["rev-parse", "--git-common-dir"])?).canonicalize()?)
    }

    /// Runs git and returns its stdout, or `None` if it answered "no" by exiting with status 1.
    fn lookup(&self, args: &[&str]) -> Result<Option<String>> {
        match self.output(args)? {
            CommandOutput { exit: Exit::Status(1), .. } => Ok(None),
            output => stdout_or_error(args, output).map(Some),
        }
    }

    /// Runs `git`, which is git itself or a shell that wraps it, with `args` and a cleaned environment.
    fn execute(&self, git: Command, args: &[&str], input: &[u8]) -> Result<CommandOutput> {
        self.execute_without_hooks(git, args, input, DEADLINE)
    }

    fn execute_without_hooks(
        &self,
        mut git: Command,
        args: &[&str],
        input: &[u8],
        limit: Duration,
    ) -> Result<CommandOutput> {
        // A checkout does not download LFS files either. A worktree's setup does that.
        git.env("GIT_LFS_SKIP_SMUDGE", "1").args(["-c", "core.hooksPath=/dev/null"]).args(args);
        self.execute_within(git, &format!("git {}", subcommand(args)), input, limit)
    }

    /// Runs git or one of its hooks. `name` stands for it in an error.
    fn execute_within(
        &self,
        mut git: Command,
        name: &str,
        input: &[u8],
        limit: Duration,
    ) -> Result<CommandOutput> {
        ensure!(self.dir.is_dir(), "the folder {} does not exist", self.dir.display());
        NOT_INHERITED.iter().fold(environment::without_token(&mut git), |git, name| git.env_remove(name));
        git.envs([("GIT_TERMINAL_PROMPT", "0"), ("GIT_EDITOR", "true"), ("GCM_INTERACTIVE", "never")]);
        git.envs([("SSH_ASKPASS", "false"), ("SSH_ASKPASS_REQUIRE", "force")]);
        // git must not mistake a damaged worktree for a part of some repository above it.
        git.envs(self.dir.parent().map(|parent| ("GIT_CEILING_DIRECTORIES", parent)));
        // Some of git's messages are read to find out whose fault a failure is.
        git.env("LANGUAGE", "en").current_dir(&self.dir);
        let outcome = exec::run_reporting_pid(git, input, limit, recorder::record_start);
        recorder::clear_record();
        outcome.map_err(|error| anyhow!("{name} {error}"))
    }
}

/// The first argument that is neither an option of git itself nor a setting.
fn subcommand<'a>(args: &[&'a str]) -> &'a str {
    args.iter().find(|word| !word.starts_with('-') && !word.contains('=')).unwrap_or(&"")
}

/// Splits the output of a command that was given `-z` into its fields.
fn fields(output: &[u8]) -> impl Iterator<Item = &[u8]> {
    output.split(|byte| *byte == 0).filter(|field| !field.is_empty())
}

/// Converts a field to a path, dropping the trailing slash with which git lists a folder.
fn path_of(field: &[u8]) -> PathBuf {
    OsStr::from_bytes(field.strip_suffix(b"/").unwrap_or(field)).into()
}

/// Returns the stdout of a git command that succeeded, or else a `GitError` that quotes what it printed.
pub fn stdout_or_error(args: &[&str], output: CommandOutput) -> Result<String> {
    if output.succeeded() {
        return Ok(output.stdout.trim_end().into());
    }
    let printed = format!("{}\n{}", output.stdout, output.stderr).trim().to_owned();
    let lines = printed.lines().filter(|line| !line.starts_with("hint:") && !line.trim().is_empty());
    let message = text::single_spaced(&text::one_line(&Vec::from_iter(lines).join(" ")));
    // git prints the cause last.
    let summary = format!("git {} {}: {}", subcommand(args), output.exit, text::tail(&message, 700));
    Err(GitError { summary, output: printed }.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_password_is_given_only_to_its_own_site() {
        let folder = tempfile::tempdir().unwrap();
        let git = Git { dir: folder.path().into() };
        let login = Login { site: "https://github.test".into(), password: "a $ecret".into() };
        let ask = |host: &str| {
            let alias = format!("alias.ask=!printf 'protocol=https\\nhost={host}\\n' | git credential fill");
            git.run_online(&["-c", &alias, "ask"], Some(&login))
        };
        assert!(ask("github.test").unwrap().contains("password=a $ecret"));
        assert!(ask("other.test").is_err());
    }
}
