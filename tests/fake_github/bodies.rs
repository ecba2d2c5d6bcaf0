//! The JSON in which the fake GitHub presents its rules, check runs and pull requests.

use serde_json::{Value, json};

use super::{Pull, REPO, Repo, Rules, Ruleset, Run};

impl Rules {
    /// Returns the rules as the `required_status_checks` of a classic branch protection.
    pub(super) fn as_classic(&self) -> Value {
        let checks = self.checks.iter().map(|(context, app)| json!({ "context": context, "app_id": app }));
        let contexts = self.checks.iter().map(|(context, _)| context);
        json!({ "strict": self.strict, "checks": Vec::from_iter(checks), "contexts": Vec::from_iter(contexts) })
    }
}

impl Ruleset {
    pub(super) fn as_rules(&self) -> Vec<Value> {
        let checks = self.rules.checks.iter().map(|(context, app)| match app {
            Some(app) => json!({ "context": context, "integration_id": app }),
            None => json!({ "context": context }),
        });
        let parameters = json!({
            "strict_required_status_checks_policy": self.rules.strict,
            "required_status_checks": Vec::from_iter(checks),
        });
        let rules = [
            json!({ "type": "deletion" }),
            json!({ "type": "required_status_checks", "parameters": parameters }),
        ];
        rules.into_iter().chain(self.merge_queue.then(|| json!({ "type": "merge_queue" }))).collect()
    }
}

impl Repo {
    /// Returns a commit's check runs with their ids, the newest first. A re-run replaces an earlier run only within its
    /// suite.
    pub(super) fn latest_runs(&self, sha: &str) -> Vec<(usize, &Run)> {
        let mut latest: Vec<(usize, &Run)> = Vec::new();
        for (index, run) in self.runs.iter().enumerate().rev().filter(|(_, run)| run.sha == sha) {
            let job = |run: &Run| (run.suite, run.name.clone(), run.is_twin);
            if !latest.iter().any(|(_, newer)| job(newer) == job(run)) {
                latest.push((index + 1, run));
            }
        }
        latest
    }

    pub(super) fn check_runs_json(&self, sha: &str) -> Vec<Value> {
        let to_json = |(id, run): (usize, &Run)| {
            let (status, conclusion) = run.state();
            json!({
                "id": id, "name": run.name, "status": status,
                "conclusion": conclusion, "app": { "id": run.app }, "check_suite": { "id": run.suite },
                "html_url": format!("https://github.test/{REPO}/runs/{id}"),
                "output": { "summary": format!("{} says {}", run.name, run.result) },
            })
        };
        self.latest_runs(sha).into_iter().map(to_json).collect()
    }

    /// Returns a pull request as a list shows it: its number, title, head and base.
    pub(super) fn pull_summary_json(&self, pull: &Pull) -> Value {
        let head = pull.merged.as_ref().map_or_else(|| self.tip(&pull.branch), |(head, _)| head.clone());
        let number = self.pulls.iter().position(|it| std::ptr::eq(it, pull)).unwrap() + 1;
        json!({ "number": number, "title": pull.title, "head": { "ref": pull.branch, "sha": head }, "base": { "ref": pull.base, "sha": self.tip(&pull.base) } })
    }

    pub(super) fn pull_json(&self, pull: &Pull) -> Value {
        let mut json = self.pull_summary_json(pull);
        let state = self.mergeable_state(pull);
        json["state"] = json!(if pull.is_closed { "closed" } else { "open" });
        json["node_id"] = json!(format!("PR_{}", json["number"]));
        json["body"] = json!(pull.body);
        json["draft"] = json!(pull.is_draft);
        json["merged"] = json!(pull.merged.is_some());
        json["mergeable"] = json!((state != "unknown").then_some(state != "dirty"));
        json["mergeable_state"] = json!(state);
        json["merge_commit_sha"] =
            json!(pull.merged.as_ref().map(|(_, commit)| commit).or(pull.test_merge.as_ref()));
        if pull.is_stacked {
            json["stack"] = json!({ "size": 2 });
        }
        json
    }

    fn has_failed_run_of_another_app(&self, sha: &str) -> bool {
        self.bypasses_rules
            && self
                .latest_runs(sha)
                .iter()
                .any(|(_, run)| run.app != super::ACTIONS && run.result == "failure")
    }

    pub(super) fn mergeable_state(&self, pull: &Pull) -> &'static str {
        let head = self.tip(&pull.branch);
        let rules = self.rules();
        let has_passed = |name: &String| {
            let run =
                self.runs.iter().rfind(|run| run.sha == head && run.name == *name).map(|run| run.result);
            let status =
                self.statuses.iter().find(|it| it.sha == head && it.context == *name).map(|it| it.state);
            run.or(status).is_some_and(|result| ["success", "neutral", "skipped"].contains(&result))
        };
        let is_behind = || self.history.distance(&self.tip(&pull.base), &head) != Some(0);
        match pull {
            Pull { is_closed: true, .. } | Pull { computing_for: 1.., .. } => "unknown",
            Pull { has_conflict: true, .. } => "dirty",
            _ if self.history.conflict(&self.tip(&pull.base), &head) => "dirty",
            _ if !self.blocking_rules.is_empty() => "blocked",
            _ if self.has_failed_run_of_another_app(&head) => "unstable",
            _ if self.bypasses_rules => "clean",
            _ if rules.iter().any(|rules| rules.strict) && !self.has_merge_queue() && is_behind() => "behind",
            _ if !rules.iter().flat_map(|rules| &rules.checks).all(|(name, _)| has_passed(name)) => "blocked",
            _ => "clean",
        }
    }
}
