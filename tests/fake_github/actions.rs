//! The fake GitHub's Actions: workflow runs, their jobs, and running them again.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{ACTIONS, Repo, Run};

/// A workflow run's id is this much greater than its check suite's.
const RUN_ID_OFFSET: usize = 1000;

impl Run {
    /// The run's `status` and `conclusion`.
    pub(super) fn state(&self) -> (&'static str, Option<&'static str>) {
        if ["queued", "waiting"].contains(&self.result) {
            (self.result, None)
        } else {
            ("completed", Some(self.result))
        }
    }
}

impl Repo {
    pub(super) fn workflow_runs_json(&self, sha: &str) -> Vec<Value> {
        let runs = self.latest_runs(sha);
        let of_actions = runs.iter().filter(|(_, run)| run.app == ACTIONS);
        let suites = BTreeMap::from_iter(of_actions.map(|(_, run)| (run.suite, run.workflow)));
        let to_json = |(suite, workflow)| {
            let is_running = runs.iter().any(|(_, run)| run.suite == suite && run.state().1.is_none());
            let known = self.workflows.get(&workflow);
            json!({
                "id": RUN_ID_OFFSET + suite, "check_suite_id": suite, "workflow_id": workflow, "head_sha": sha,
                "event": known.map_or("push", |it| it.event), "head_branch": known.map_or("any", |it| &it.branch),
                "path": known.map(|_| format!("workflow-{workflow}.yml")).unwrap_or_default(),
                "status": if is_running { "in_progress" } else { "completed" },
            })
        };
        let unparsable = self.unparsable_workflow.map(|name| {
            json!({ "id": 1, "check_suite_id": 0, "name": name, "event": "push", "status": "completed", "conclusion": "startup_failure" })
        });
        suites.into_iter().rev().map(to_json).chain(unparsable).collect()
    }

    /// Returns the runs that `event` has started, on any commit.
    pub(super) fn workflow_runs_for(&self, event: &str) -> Vec<Value> {
        let all = self.runs.iter().rev().flat_map(|run| self.workflow_runs_json(&run.sha));
        all.filter(|run| run["event"] == event).collect()
    }

    /// Returns the latest attempt of each job of a workflow run, with its id.
    fn jobs_of(&self, run: usize) -> Vec<(usize, &Run)> {
        let is_its = |it: &Run| it.suite + RUN_ID_OFFSET == run && it.app == ACTIONS;
        let sha = self.runs.iter().find(|it| is_its(it)).map_or("", |it| &it.sha);
        self.latest_runs(sha).into_iter().filter(|(_, it)| is_its(it)).collect()
    }

    pub(super) fn jobs_json(&self, run: usize) -> Vec<Value> {
        let to_json = |(id, job): (usize, &Run)| json!({ "id": id, "name": job.name, "status": job.state().0, "conclusion": job.state().1 });
        self.jobs_of(run).into_iter().map(to_json).collect()
    }

    /// Starts the jobs of a workflow run that have not passed again. They end at once, with `rerun_result`.
    pub(super) fn rerun_failed_jobs(&mut self, run: usize) {
        let failed = self.jobs_of(run).into_iter().map(|(_, job)| job).filter(|job| job.result != "success");
        let again = |job: &Run| Run {
            sha: job.sha.clone(),
            name: job.name.clone(),
            result: self.rerun_result,
            ..*job
        };
        let again = Vec::from_iter(failed.map(again));
        self.runs.extend(again);
    }
}
