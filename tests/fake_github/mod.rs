//! A stateful GitHub with one repository. Its replies hold only the fields that it models; the
//! end-to-end server fills in the rest from GitHub's own description, and checks them against it.

mod bodies;
mod issues;
mod routes;

use serde_json::Value;

pub const REPO: &str = "acme/shop";
pub const ACTIONS: i64 = 15368;
/// Whose the token is.
pub const OURSELVES: &str = "maintainer";

/// The commits behind the repository.
pub trait History: Send {
    fn tip(&self, branch: &str) -> Option<String>;
    /// Adds a commit to `branch`, with these further parents.
    fn commit(&mut self, branch: &str, others: &[String]) -> String;
    /// How many commits `from` has that `to` lacks.
    fn distance(&self, from: &str, to: &str) -> Option<usize>;
    fn conflict(&self, _one: &str, _other: &str) -> bool {
        false
    }
}

pub struct Repo {
    pub history: Box<dyn History>,
    pub default_branch: String,
    pub classic: Option<Rules>,
    pub rulesets: Vec<Ruleset>,
    pub is_on_free_plan: bool,
    pub allows_merge_commit: bool,
    /// What the token may do.
    pub may_administer: bool,
    pub may_read_checks: bool,
    pub may_read_actions: bool,
    /// GitHub then objects to nothing but a conflict, so the gate is all there is.
    pub bypasses_rules: bool,
    pub runs: Vec<Run>,
    pub statuses: Vec<Status>,
    /// Numbered from 1.
    pub pulls: Vec<Pull>,
    /// Numbered from 1000.
    pub issues: Vec<Value>,
    /// What has been done to the issues, the oldest first.
    pub issue_events: Vec<IssueEvent>,
    pub comments: Vec<Comment>,
    /// Anyone else may only read.
    pub writers: Vec<&'static str>,
    pub has_issues: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rules {
    pub strict: bool,
    /// Each with the app that it is pinned to.
    pub checks: Vec<(String, Option<i64>)>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ruleset {
    pub name: String,
    pub branch: String,
    pub rules: Rules,
    pub merge_queue: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job<'a> {
    pub workflow: i64,
    pub name: &'a str,
    pub app: i64,
    /// A second job of the name in the same workflow.
    pub is_twin: bool,
}

pub struct Run {
    pub sha: String,
    pub suite: usize,
    pub workflow: i64,
    pub name: String,
    pub app: i64,
    pub is_twin: bool,
    /// A conclusion, or `queued`.
    pub result: &'static str,
}

pub struct Status {
    pub sha: String,
    pub context: String,
    pub state: &'static str,
}

#[derive(Clone, Debug, Default)]
pub struct Pull {
    pub branch: String,
    pub base: String,
    pub title: String,
    pub body: String,
    pub is_closed: bool,
    pub is_draft: bool,
    pub is_stacked: bool,
    pub has_conflict: bool,
    /// How many more reads find `mergeable` not yet worked out.
    pub computing_for: u32,
    pub test_merge: Option<String>,
    /// By login, the oldest first.
    pub reviews: Vec<(&'static str, &'static str)>,
    /// The head that was merged, and the commit that it made.
    pub merged: Option<(String, String)>,
}

pub struct IssueEvent {
    pub issue: u32,
    pub by: &'static str,
    /// `labeled`, `renamed`, or `edited` for an edit of the body.
    pub what: &'static str,
    pub label: Option<String>,
}

pub struct Comment {
    /// The issue or pull request.
    pub on: u32,
    pub by: &'static str,
    pub body: String,
    /// For one on a line of the change.
    pub path: Option<&'static str>,
    /// For a review: its state, and the commit that it is of.
    pub review: Option<(&'static str, String)>,
}

pub struct Answer {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: Value,
}

impl Job<'_> {
    pub fn named(name: &str) -> Job<'_> {
        Job { workflow: 1, name, app: ACTIONS, is_twin: false }
    }
}

impl Rules {
    pub fn strict_with(check: &str) -> Rules {
        Rules { strict: true, checks: vec![(check.into(), None)] }
    }
}

impl Repo {
    /// `main` has one commit, and classic protection that requires the check `test`.
    pub fn new(mut history: Box<dyn History>) -> Repo {
        history.commit("main", &[]);
        Repo {
            history,
            default_branch: "main".into(),
            classic: Some(Rules::strict_with("test")),
            rulesets: Vec::new(),
            is_on_free_plan: false,
            allows_merge_commit: true,
            may_administer: true,
            may_read_checks: true,
            may_read_actions: true,
            bypasses_rules: true,
            runs: Vec::new(),
            statuses: Vec::new(),
            pulls: Vec::new(),
            issues: Vec::new(),
            issue_events: Vec::new(),
            comments: Vec::new(),
            writers: vec!["ann", OURSELVES],
            has_issues: true,
        }
    }

    pub fn tip(&self, branch: &str) -> String {
        self.history.tip(branch).unwrap()
    }

    pub fn pull(&mut self, number: u32) -> &mut Pull {
        &mut self.pulls[number as usize - 1]
    }

    pub fn head(&self, number: u32) -> String {
        self.tip(&self.pulls[number as usize - 1].branch)
    }

    pub fn open_pull(&mut self) -> u32 {
        let number = self.pulls.len() as u32 + 1;
        let base = self.default_branch.clone();
        self.pulls.push(Pull { branch: format!("work-{number}"), base, ..Pull::default() });
        self.update_branch(number);
        number
    }

    pub fn update_branch(&mut self, number: u32) {
        let Pull { branch, base, .. } = self.pull(number).clone();
        let base = self.tip(&base);
        self.history.commit(&branch, &[base]);
    }

    /// In the workflow's latest suite, as a first result or a re-run is.
    pub fn report(&mut self, sha: &str, job: Job, result: &'static str) {
        let latest = self
            .runs
            .iter()
            .rfind(|run| run.sha == sha && (run.workflow, run.app) == (job.workflow, job.app));
        let suite = latest.map_or(self.runs.len() + 1, |run| run.suite);
        self.runs.push(Run {
            sha: sha.into(),
            suite,
            workflow: job.workflow,
            name: job.name.into(),
            app: job.app,
            is_twin: job.is_twin,
            result,
        });
    }

    /// A new trigger: the workflow's jobs are queued in a new suite, and the old results stay listed.
    pub fn trigger_again(&mut self, sha: &str, workflow: i64) {
        let earlier = self.runs.iter().filter(|run| run.sha == sha && run.workflow == workflow);
        let suite = self.runs.len() + 1;
        let again =
            |run: &Run| Run { sha: sha.into(), suite, name: run.name.clone(), result: "queued", ..*run };
        self.runs.extend(Vec::from_iter(earlier.map(again)));
    }

    pub fn set_status(&mut self, sha: &str, context: &str, state: &'static str) {
        self.statuses.retain(|status| status.sha != sha || status.context != context);
        self.statuses.push(Status { sha: sha.into(), context: context.into(), state });
    }

    /// All that is enforced on the default branch.
    pub fn rules(&self) -> Vec<&Rules> {
        let of_rulesets =
            self.rulesets.iter().filter(|it| it.branch == self.default_branch).map(|it| &it.rules);
        self.classic.iter().chain(of_rulesets).filter(|_| !self.is_on_free_plan).collect()
    }
}
