//! Running git in one folder, with a deadline and with nobody to answer a question.

pub mod diff;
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
/// These would send git to the repository of whoever started the town.
const NOT_INHERITED: [&str; 5] =
    ["GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_COMMON_DIR", "GIT_OBJECT_DIRECTORY"];
/// The password comes over a pipe, so it is in no argument and in no hook's environment.
const HELPER: &str =
    r#"!f() { [ "$1" = get ] && read -r it <&3 && echo username=x-access-token && echo "password=$it"; }; f"#;
/// git and its extensions may each ask.
const TIMES_ASKED: usize = 4;

#[derive(Clone)]
pub struct Git {
    /// The top of a clone or a worktree.
    pub dir: PathBuf,
}

/// For a site that the user's own credential helpers have nothing for.
#[derive(Clone)]
pub struct Login {
    /// Like `https://github.com`.
    pub site: String,
    pub password: String,
}

impl Git {
    /// Returns what it printed.
    pub fn run(&self, args: &[&str]) -> Result<String> {
        printed(args, self.output(args)?)
    }

    /// For a command that answers by its exit status.
    pub fn test(&self, args: &[&str]) -> Result<bool> {
        self.lookup(args).map(|found| found.is_some())
    }

    pub fn output(&self, args: &[&str]) -> Result<CommandOutput> {
        self.finish(Command::new("git"), args, b"")
    }

    /// Returns all that it printed, however long and in whatever encoding.
    pub fn bytes(&self, args: &[&str], input: &[u8]) -> Result<Vec<u8>> {
        let file = tempfile::NamedTempFile::new()?;
        let mut git = Command::new("sh");
        git.args(["-c", r#"exec git "$@" > "$0""#]).arg(file.path());
        printed(args, self.finish(git, args, input)?)?;
        Ok(std::fs::read(file.path())?)
    }

    /// Runs a command that lists paths, and was given `-z`.
    pub fn paths(&self, args: &[&str]) -> Result<Vec<PathBuf>> {
        Ok(fields(&self.bytes(args, b"")?).map(path_of).collect())
    }

    /// Runs `git update-index` with `flags` on each of `paths`, which are never taken for patterns.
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
        printed(&args, self.finish(Command::new("git"), &args, &input)?).map(drop)
    }

    /// Writes a line to the file `mark` if the command succeeds, even when this process has ended by then.
    pub fn run_and_mark(&self, args: &[&str], mark: &Path) -> Result<()> {
        let mut git = Command::new("sh");
        git.args(["-c", r#"git "$@" && echo done > "$0""#]).arg(mark);
        printed(args, self.finish(git, args, b"")?).map(drop)
    }

    /// For a command that makes a commit, which a user with no identity could not.
    pub fn output_as_author(&self, args: &[&str]) -> Result<CommandOutput> {
        let mut git = Command::new("git");
        if self
            .run(&["var", "GIT_COMMITTER_IDENT"])
            .and_then(|_| self.run(&["var", "GIT_AUTHOR_IDENT"]))
            .is_err()
        {
            git.args(["-c", "user.name=gt", "-c", "user.email=gt@localhost"]);
        }
        self.finish(git, args, b"")
    }

    pub fn run_online(&self, args: &[&str], login: Option<&Login>) -> Result<String> {
        let Some(Login { site, password }) = login else { return self.run(args) };
        let mut git = Command::new("sh");
        git.args([
            "-c",
            r#"exec git "$@" 3<&0 < /dev/null"#,
            "git",
            "-c",
            &format!("credential.{site}.helper={HELPER}"),
        ]);
        printed(args, self.finish(git, args, format!("{password}\n").repeat(TIMES_ASKED).as_bytes())?)
    }

    /// `None` if there is no such commit.
    pub fn commit_at(&self, name: &str) -> Result<Option<String>> {
        self.lookup(&["rev-parse", "--verify", "--quiet", "--end-of-options", &format!("{name}^{{commit}}")])
    }

    pub fn head(&self) -> Result<String> {
        self.run(&["rev-parse", "--verify", "HEAD"])
    }

    pub fn contains(&self, commit: &str, ancestor: &str) -> Result<bool> {
        self.test(&["merge-base", "--is-ancestor", ancestor, commit])
    }

    /// The latest commit that both contain. `None` if their histories are unrelated.
    pub fn merge_base(&self, one: &str, other: &str) -> Result<Option<String>> {
        self.lookup(&["merge-base", "--end-of-options", one, other])
    }

    /// The place of a file in this worktree's own part of `.git`.
    pub fn private_file(&self, name: &str) -> Result<PathBuf> {
        Ok(self.dir.join(self.run(&["rev-parse", "--git-path", name])?))
    }

    /// Returns what the command printed, or `None` if it answered "no" with the status 1.
    fn lookup(&self, args: &[&str]) -> Result<Option<String>> {
        match self.output(args)? {
            CommandOutput { exit: Exit::Status(1), .. } => Ok(None),
            output => printed(args, output).map(Some),
        }
    }

    fn finish(&self, mut git: Command, args: &[&str], input: &[u8]) -> Result<CommandOutput> {
        ensure!(self.dir.is_dir(), "the folder {} does not exist", self.dir.display());
        NOT_INHERITED.iter().fold(environment::without_token(&mut git), |git, name| git.env_remove(name));
        git.envs([("GIT_TERMINAL_PROMPT", "0"), ("GIT_EDITOR", "true"), ("GCM_INTERACTIVE", "never")]);
        git.envs([("SSH_ASKPASS", "false"), ("SSH_ASKPASS_REQUIRE", "force")]);
        // A damaged worktree must not pass for a part of some repository above it.
        git.envs(self.dir.parent().map(|parent| ("GIT_CEILING_DIRECTORIES", parent)));
        git.args(args).current_dir(&self.dir);
        let outcome = exec::run_and_tell(git, input, DEADLINE, recorder::note_start);
        recorder::note_end();
        outcome.map_err(|error| anyhow!("git {} {error}", subcommand(args)))
    }
}

/// The first argument that is neither an option of git itself nor a setting.
fn subcommand<'a>(args: &[&'a str]) -> &'a str {
    args.iter().find(|word| !word.starts_with('-') && !word.contains('=')).unwrap_or(&"")
}

/// The fields of output that `-z` has separated.
fn fields(output: &[u8]) -> impl Iterator<Item = &[u8]> {
    output.split(|byte| *byte == 0).filter(|field| !field.is_empty())
}

/// git lists a folder with a slash at its end, which is dropped here.
fn path_of(field: &[u8]) -> PathBuf {
    OsStr::from_bytes(field.strip_suffix(b"/").unwrap_or(field)).into()
}

pub fn printed(args: &[&str], output: CommandOutput) -> Result<String> {
    let complaint =
        output.stderr.lines().filter(|line| !line.starts_with("hint:") && !line.trim().is_empty());
    let complaint = text::shorten(&text::one_line(&Vec::from_iter(complaint).join(" ")), 500);
    ensure!(output.succeeded(), "git {} {}: {complaint}", subcommand(args), output.exit);
    Ok(output.stdout.trim_end().into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_password_goes_to_its_site_alone() {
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
