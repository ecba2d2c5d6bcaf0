//! GitHub's routes for a commit's CI results: check runs and commit statuses.
//!
//! States are kept as strings, because GitHub adds new ones.

use std::collections::HashSet;

use serde::Deserialize;

use super::client::{Page, PageContents, segment};
use super::{Error, GitHub, Result};

/// One run of one CI job, as the Checks API reports it.
#[derive(Clone, Debug, Deserialize)]
pub struct CheckRun {
    pub id: i64,
    pub name: String,
    /// The run's progress, such as `queued` or `completed`.
    pub status: String,
    /// The result of a completed run, such as `success` or `failure`.
    pub conclusion: Option<String>,
    /// The GitHub app that reported the run.
    pub app: Option<ObjectId>,
    /// The group that the run belongs to. GitHub Actions makes one suite for each workflow run.
    pub check_suite: Option<ObjectId>,
    pub html_url: Option<String>,
    #[serde(default)]
    pub output: CheckOutput,
}

/// The text that a check run shows about its result.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct CheckOutput {
    pub title: Option<String>,
    pub summary: Option<String>,
    pub text: Option<String>,
}

/// A check run's message about a line of a file.
#[derive(Deserialize)]
pub struct Annotation {
    pub path: String,
    pub start_line: u32,
    pub message: Option<String>,
}

/// A nested GitHub object of which only the id is needed.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub struct ObjectId {
    pub id: i64,
}

/// A CI result from the Commit Status API, which is older than the Checks API.
#[derive(Clone, Debug, Deserialize)]
pub struct CommitStatus {
    /// The name of the check.
    pub context: String,
    /// The result, such as `success`, `pending` or `failure`.
    pub state: String,
    pub description: Option<String>,
    pub target_url: Option<String>,
}

/// A page of check runs or commit statuses, with the length of the whole list.
#[derive(Deserialize)]
struct CountedPage<T> {
    total_count: Option<usize>,
    #[serde(rename = "check_runs", alias = "statuses")]
    items: Vec<T>,
}

impl<T: serde::de::DeserializeOwned> Page for CountedPage<T> {
    type Item = T;

    fn into_contents(self) -> PageContents<T> {
        PageContents { items: self.items, total: self.total_count }
    }
}

impl GitHub<'_> {
    /// Lists the check runs on a commit. Of a check that was re-run, GitHub lists only the latest attempt.
    pub fn check_runs(&self, sha: &str) -> Result<Vec<CheckRun>> {
        let runs = self.get_all::<CountedPage<CheckRun>>(&format!(
            "/commits/{}/check-runs?filter=latest",
            segment(sha)
        ))?;
        // A re-run moves an entry to another page, so an entry that was read twice means that another was missed.
        if HashSet::<(i64, &str)>::from_iter(runs.iter().map(|run| (run.id, run.name.as_str()))).len()
            < runs.len()
        {
            return Err(Error::Unclear("sent a list of checks that changed as it was read".into()));
        }
        Ok(runs)
    }

    /// Lists the latest status of each context on a commit. GitHub's combined state is ignored, because it is "pending"
    /// for a commit with no statuses.
    pub fn commit_statuses(&self, sha: &str) -> Result<Vec<CommitStatus>> {
        self.get_all::<CountedPage<CommitStatus>>(&format!("/commits/{}/status", segment(sha)))
    }

    /// Returns the first page of a check run's annotations.
    pub fn annotations(&self, check_run: i64) -> Result<Vec<Annotation>> {
        self.get(&format!("/check-runs/{check_run}/annotations"))
    }
}
