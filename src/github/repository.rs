//! GitHub's routes for the repository's settings, its branches and files, and comparing two commits.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;

use super::client::segment;
use super::protection::StatusChecks;
use super::{GitHub, Result};
use crate::town::config::MergeMethod;

/// A repository's settings. GitHub shows the `allow_` settings only to a token that may push.
#[derive(Deserialize)]
pub struct Repository {
    /// The repository's current `owner/name`, which differs from the one that was asked for after a rename.
    pub full_name: Option<String>,
    pub default_branch: String,
    #[serde(default)]
    pub archived: bool,
    /// What the token's user may do. GitHub does not show this to every kind of token.
    pub permissions: Option<Permissions>,
    allow_merge_commit: Option<bool>,
    allow_squash_merge: Option<bool>,
    allow_rebase_merge: Option<bool>,
}

/// A user's rights on a repository.
#[derive(Deserialize)]
pub struct Permissions {
    pub pull: bool,
    pub push: bool,
}

impl Repository {
    /// Whether the settings allow a merge method. A setting that the token cannot see counts as allowing it.
    pub fn allows(&self, method: MergeMethod) -> bool {
        let setting = match method {
            MergeMethod::Merge => self.allow_merge_commit,
            MergeMethod::Squash => self.allow_squash_merge,
            MergeMethod::Rebase => self.allow_rebase_merge,
        };
        setting != Some(false)
    }
}

/// A branch and its newest commit.
#[derive(Deserialize)]
pub struct Branch {
    pub name: String,
    pub commit: Commit,
    protection: Option<ProtectionSummary>,
}

/// A commit, of which only the SHA is needed.
#[derive(Deserialize)]
pub struct Commit {
    pub sha: String,
}

#[derive(Deserialize)]
struct ProtectionSummary {
    required_status_checks: Option<StatusChecks>,
}

impl Branch {
    /// Returns the checks that classic protection requires. GitHub shows them here even to a token that may not read
    /// the rest of the protection.
    pub fn status_checks(&self) -> Option<&StatusChecks> {
        self.protection.as_ref()?.required_status_checks.as_ref()
    }
}

impl GitHub<'_> {
    pub fn repository(&self) -> Result<Repository> {
        self.get("")
    }

    pub fn branch(&self, name: &str) -> Result<Branch> {
        self.get(&format!("/branches/{}", segment(name)))
    }

    /// Returns the text of a file at a commit, or `None` if the reply has no text.
    pub fn file_text(&self, path: &str, sha: &str) -> Result<Option<String>> {
        #[derive(Deserialize)]
        struct File {
            content: String,
        }
        let File { content } = self.get(&format!("/contents/{}?ref={}", segment(path), segment(sha)))?;
        Ok(BASE64_STANDARD
            .decode(content.replace('\n', ""))
            .ok()
            .and_then(|bytes| String::from_utf8(bytes).ok()))
    }

    /// Counts the commits of `base` that are not in `head`.
    pub fn commits_behind(&self, base: &str, head: &str) -> Result<u64> {
        #[derive(Deserialize)]
        struct Comparison {
            behind_by: u64,
        }
        let route = format!("/compare/{}...{}?per_page=1", segment(base), segment(head));
        Ok(self.get::<Comparison>(&route)?.behind_by)
    }
}
