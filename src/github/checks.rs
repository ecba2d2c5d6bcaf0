//! What CI has said of a commit. States stay text, since GitHub adds new ones.

use std::collections::HashSet;

use serde::Deserialize;

use super::client::{Page, segment};
use super::{Error, GitHub, Result};

#[derive(Clone, Debug, Deserialize)]
pub struct CheckRun {
    pub id: i64,
    pub name: String,
    pub status: String,
    pub conclusion: Option<String>,
    pub app: Option<Id>,
    pub check_suite: Option<Id>,
    pub html_url: Option<String>,
    #[serde(default)]
    pub output: CheckOutput,
}

#[derive(Clone, Debug, Default, Deserialize)]
pub struct CheckOutput {
    pub title: Option<String>,
    pub summary: Option<String>,
    pub text: Option<String>,
}

#[derive(Deserialize)]
pub struct Annotation {
    pub path: String,
    pub start_line: u32,
    pub message: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub struct Id {
    pub id: i64,
}

#[derive(Clone, Debug, Deserialize)]
pub struct CommitStatus {
    pub context: String,
    pub state: String,
    pub description: Option<String>,
    pub target_url: Option<String>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct WorkflowRun {
    pub id: i64,
    pub workflow_id: i64,
    pub name: Option<String>,
    pub check_suite_id: Option<i64>,
    pub event: String,
    pub head_branch: Option<String>,
    pub status: Option<String>,
}

#[derive(Deserialize)]
struct Counted<T> {
    total_count: Option<usize>,
    #[serde(rename = "check_runs", alias = "statuses")]
    items: Vec<T>,
}

impl<T: serde::de::DeserializeOwned> Page for Counted<T> {
    type Item = T;

    fn open(self) -> (Vec<T>, Option<usize>) {
        (self.items, self.total_count)
    }
}

/// Its count is of no use: it lists the newest 1,000, and a schedule can put more on one commit.
#[derive(Deserialize)]
struct WorkflowRuns {
    workflow_runs: Vec<WorkflowRun>,
}

impl Page for WorkflowRuns {
    type Item = WorkflowRun;

    fn open(self) -> (Vec<WorkflowRun>, Option<usize>) {
        (self.workflow_runs, None)
    }
}

impl GitHub<'_> {
    pub fn check_runs(&self, sha: &str) -> Result<Vec<CheckRun>> {
        let runs = self
            .get_all::<Counted<CheckRun>>(&format!("/commits/{}/check-runs?filter=latest", segment(sha)))?;
        // A re-run moves an entry to another page, and one that is read twice stands for one that was missed.
        if HashSet::<(i64, &str)>::from_iter(runs.iter().map(|run| (run.id, run.name.as_str()))).len()
            < runs.len()
        {
            return Err(Error::Unclear("sent a list of checks that changed as it was read".into()));
        }
        Ok(runs)
    }

    /// The latest of each context. The summary is of no use: with no statuses it says "pending".
    pub fn commit_statuses(&self, sha: &str) -> Result<Vec<CommitStatus>> {
        self.get_all::<Counted<CommitStatus>>(&format!("/commits/{}/status", segment(sha)))
    }

    /// The first page of them.
    pub fn annotations(&self, check_run: i64) -> Result<Vec<Annotation>> {
        self.get(&format!("/check-runs/{check_run}/annotations"))
    }

    /// A job of GitHub Actions has the id of its check run.
    pub fn job_log(&self, check_run: i64) -> Result<String> {
        self.get_text(&format!("/actions/jobs/{check_run}/logs"))
    }

    pub fn workflow_runs(&self, sha: &str) -> Result<Vec<WorkflowRun>> {
        self.get_all::<WorkflowRuns>(&format!("/actions/runs?head_sha={}", segment(sha)))
    }
}
