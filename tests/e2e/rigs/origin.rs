//! The bare repository behind the fake GitHub.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex};

use super::fake_github::History;

/// The message of the commits that a test makes as a teammate.
pub const BY_A_PERSON: &str = "By a person";

/// A bare git repository, which the fake GitHub and the town's clones share.
#[derive(Clone)]
pub struct Origin {
    pub path: PathBuf,
    /// Cached results of git commands. A new process for each query would take most of the tests' time.
    cache: Arc<Mutex<HashMap<String, Option<String>>>>,
}

/// Runs git in a folder. Returns its trimmed output, or `None` if it fails.
pub fn git_in(folder: &Path, args: &[&str]) -> Option<String> {
    // Giving the full path avoids a fork of this large process, as in `Town::program`.
    let mut git = Command::new(which::which("git").unwrap());
    git.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("GIT_CONFIG_NOSYSTEM", "1");
    git.args(["-c", "user.name=fake", "-c", "user.email=fake@github.test"]).args(args);
    let output = git.current_dir(folder).output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap().trim().to_owned())
}

impl Origin {
    pub fn make(path: PathBuf) -> Origin {
        std::fs::create_dir(&path).unwrap();
        let origin = Origin { path, cache: Arc::default() };
        origin.git(&["init", "--bare", "--quiet", "--initial-branch=main"]).unwrap();
        // Garbage collection would pack the refs, which `tip` and `tips` read as files.
        origin.git(&["config", "gc.auto", "0"]).unwrap();
        origin
    }

    pub fn git(&self, args: &[&str]) -> Option<String> {
        git_in(&self.path, args)
    }

    /// Returns a file's content, or `None` if the commit has no such file. The commit itself must exist.
    #[track_caller]
    pub fn file(&self, commit: &str, path: &str) -> Option<String> {
        let entry = self.git(&["ls-tree", commit, "--", path]).expect("there is no such commit");
        entry.split_whitespace().nth(2).map(|blob| self.git(&["cat-file", "blob", blob]).unwrap())
    }

    /// Returns the files that a person has changed on `base`, and that `head` has as they were before that change.
    pub fn undone_by(&self, head: &str, base: &str) -> Vec<String> {
        let changed = self.git(&["diff", "--name-only", "--no-renames", base, head]).unwrap();
        let is_undone = |path: &&str| {
            let last =
                self.git(&["log", "-1", "--format=%H", "--grep", BY_A_PERSON, base, "--", path]).unwrap();
            !last.is_empty() && self.file(head, path) == self.file(&format!("{last}^"), path)
        };
        changed.lines().filter(is_undone).map(String::from).collect()
    }

    /// Returns the latest commit of every branch.
    pub fn tips(&self) -> Vec<String> {
        let files = glob::glob(&format!("{}/refs/heads/**/*", self.path.display())).unwrap().flatten();
        let refs = files.filter(|file| file.extension().is_none_or(|it| it != "lock"));
        refs.filter_map(|file| Some(std::fs::read_to_string(file).ok()?.trim().into())).collect()
    }

    /// Runs git and caches the result. Use this only for a query about commits, whose answer never changes.
    fn cached_git(&self, args: &[&str]) -> Option<String> {
        self.cache.lock().unwrap().entry(args.join(" ")).or_insert_with(|| self.git(args)).clone()
    }

    /// Returns the tree that merging two commits gives, or `None` if they conflict.
    fn merged_tree(&self, one: &str, other: &str) -> Option<String> {
        self.cached_git(&["merge-tree", "--write-tree", "--allow-unrelated-histories", one, other])
    }
}

impl History for Origin {
    fn tip(&self, branch: &str) -> Option<String> {
        Some(std::fs::read_to_string(self.path.join("refs/heads").join(branch)).ok()?.trim().into())
    }

    fn commit(&mut self, branch: &str, others: &[String]) -> String {
        let parents = Vec::from_iter(self.tip(branch).into_iter().chain(others.iter().cloned()));
        let tree = match &parents[..] {
            [] => self.git(&["mktree"]).unwrap(),
            [only] => format!("{only}^{{tree}}"),
            [one, other, ..] => self.merged_tree(one, other).unwrap(),
        };
        let mut words = vec!["commit-tree", &tree, "-m", branch];
        words.extend(parents.iter().flat_map(|parent| ["-p", parent]));
        let sha = self.git(&words).unwrap();
        self.git(&["update-ref", &format!("refs/heads/{branch}"), &sha]).unwrap();
        sha
    }

    fn distance(&self, from: &str, to: &str) -> Option<usize> {
        self.cached_git(&["rev-list", "--count", &format!("{to}..{from}")])?.parse().ok()
    }

    fn conflict(&self, one: &str, other: &str) -> bool {
        self.merged_tree(one, other).is_none()
    }
}
