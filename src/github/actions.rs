//! GitHub's routes for Actions: workflow runs, their jobs and logs, and running them again.

use http::Method;
use serde::Deserialize;
use serde_json::json;

use super::checks::{CheckOutput, CheckRun, ObjectId};
use super::client::{Page, PageContents, segment};
use super::{GitHub, Result};

/// The id of the GitHub Actions app on github.com.
pub const ACTIONS_APP: i64 = 15368;

/// One run of a GitHub Actions workflow.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct WorkflowRun {
    pub id: i64,
    pub workflow_id: i64,
    pub name: Option<String>,
    /// The workflow's file in the repository.
    pub path: Option<String>,
    /// The check suite that holds the check runs of this workflow run.
    pub check_suite_id: Option<i64>,
    /// The event that triggered the run, such as `push` or `pull_request`.
    pub event: String,
    pub head_branch: Option<String>,
    pub head_sha: Option<String>,
    pub status: Option<String>,
    pub conclusion: Option<String>,
}

impl WorkflowRun {
    pub fn is_completed(&self) -> bool {
        self.status.as_deref() == Some("completed")
    }

    /// Whether a new commit started the run, and not a schedule, a person or one of GitHub's own services.
    pub fn is_for_each_commit(&self) -> bool {
        ["push", "pull_request", "pull_request_target", "merge_group", "workflow_run"].contains(&&*self.event)
    }

    pub fn display_name(&self) -> String {
        self.name.clone().or(self.path.clone()).unwrap_or_else(|| format!("workflow {}", self.workflow_id))
    }
}

/// A page of workflow runs. Its `total_count` is ignored, because GitHub lists only the newest 1,000 runs, and a
/// scheduled workflow can put more than that on one commit.
#[derive(Deserialize)]
struct WorkflowRuns {
    workflow_runs: Vec<WorkflowRun>,
}

impl Page for WorkflowRuns {
    type Item = WorkflowRun;

    fn into_contents(self) -> PageContents<WorkflowRun> {
        PageContents { items: self.workflow_runs, total: None }
    }
}

/// One job of a workflow run. It has the same id as its check run.
#[derive(Deserialize)]
struct WorkflowJob {
    id: i64,
    name: String,
    status: String,
    conclusion: Option<String>,
    html_url: Option<String>,
}

#[derive(Deserialize)]
struct WorkflowJobs {
    total_count: Option<usize>,
    jobs: Vec<WorkflowJob>,
}

impl Page for WorkflowJobs {
    type Item = WorkflowJob;

    fn into_contents(self) -> PageContents<WorkflowJob> {
        PageContents { items: self.jobs, total: self.total_count }
    }
}

impl GitHub<'_> {
    pub fn workflow_runs(&self, sha: &str) -> Result<Vec<WorkflowRun>> {
        self.get_all::<WorkflowRuns>(&format!("/actions/runs?head_sha={}", segment(sha)))
    }

    /// Returns the commit on which the merge queue last tested a pull request, if that is among the newest runs.
    pub fn merge_group_commit(&self, pull: u32) -> Result<Option<String>> {
        let WorkflowRuns { workflow_runs } = self.get("/actions/runs?event=merge_group&per_page=100")?;
        let is_its = |branch: &String| branch.contains(&format!("/pr-{pull}-"));
        Ok(workflow_runs
            .into_iter()
            .find(|it| it.head_branch.as_ref().is_some_and(is_its))
            .and_then(|it| it.head_sha))
    }

    /// Lists the latest jobs of a workflow run, in the form that the Checks API gives them.
    pub fn jobs_as_check_runs(&self, run: &WorkflowRun) -> Result<Vec<CheckRun>> {
        let jobs = self.get_all::<WorkflowJobs>(&format!("/actions/runs/{}/jobs?filter=latest", run.id))?;
        let as_check_run = |WorkflowJob { id, name, status, conclusion, html_url }| CheckRun {
            id,
            name,
            status,
            conclusion,
            app: Some(ObjectId { id: ACTIONS_APP }),
            check_suite: run.check_suite_id.map(|id| ObjectId { id }),
            html_url,
            output: CheckOutput::default(),
        };
        Ok(jobs.into_iter().map(as_check_run).collect())
    }

    /// Downloads the log of a job.
    pub fn job_log(&self, check_run: i64) -> Result<String> {
        self.get_text(&format!("/actions/jobs/{check_run}/logs"))
    }

    /// Starts the failed and cancelled jobs of a completed workflow run again.
    pub fn rerun_failed_jobs(&self, run: i64) -> Result<()> {
        self.write_and_ignore_reply(
            Method::POST,
            &format!("/actions/runs/{run}/rerun-failed-jobs"),
            &json!({}),
        )
    }
}
