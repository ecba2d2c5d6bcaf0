//! The repository, its branches and their history.

use serde::Deserialize;

use super::client::segment;
use super::protection::StatusChecks;
use super::{GitHub, Result};
use crate::town::config::MergeMethod;

#[derive(Deserialize)]
pub struct Repository {
    pub default_branch: String,
    // A token that may not push is not shown these.
    allow_merge_commit: Option<bool>,
    allow_squash_merge: Option<bool>,
    allow_rebase_merge: Option<bool>,
}

impl Repository {
    pub fn allows(&self, method: MergeMethod) -> bool {
        let setting = match method {
            MergeMethod::Merge => self.allow_merge_commit,
            MergeMethod::Squash => self.allow_squash_merge,
            MergeMethod::Rebase => self.allow_rebase_merge,
        };
        setting != Some(false)
    }
}

#[derive(Deserialize)]
pub struct Branch {
    pub name: String,
    pub commit: Commit,
    protection: Option<ProtectionSummary>,
}

#[derive(Deserialize)]
pub struct Commit {
    pub sha: String,
}

#[derive(Deserialize)]
struct ProtectionSummary {
    required_status_checks: Option<StatusChecks>,
}

impl Branch {
    /// Of classic protection, the checks are shown even to a token that may not read the rest.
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

    /// How many commits of `base` are not in `head`.
    pub fn commits_behind(&self, base: &str, head: &str) -> Result<u64> {
        #[derive(Deserialize)]
        struct Comparison {
            behind_by: u64,
        }
        let route = format!("/compare/{}...{}?per_page=1", segment(base), segment(head));
        Ok(self.get::<Comparison>(&route)?.behind_by)
    }
}
