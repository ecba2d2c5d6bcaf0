//! A stateful fake of GitHub with one repository, which the end-to-end tests and the gate's unit tests share.
//!
//! Its replies hold only the fields that it models. The end-to-end server fills in the rest from GitHub's OpenAPI
//! description, and checks the replies against that.

mod actions;
mod bodies;
mod issues;
mod queue;
mod routes;

use std::collections::BTreeMap;

use serde_json::Value;

pub const REPO: &str = "acme/shop";
/// The app id of GitHub Actions.
pub const ACTIONS: i64 = 15368;
/// The login of the user who owns the token.
pub const TOKEN_OWNER: &str = "maintainer";

/// The commits behind the repository.
pub trait History: Send {
    /// Returns the latest commit of a branch.
    fn tip(&self, branch: &str) -> Option<String>;
    /// Adds a commit to `branch`, with `others` as further parents, and returns its id.
    fn commit(&mut self, branch: &str, others: &[String]) -> String;
    /// Counts the commits that `from` has and `to` lacks.
    fn distance(&self, from: &str, to: &str) -> Option<usize>;
    /// Returns whether merging the two commits would conflict.
    fn conflict(&self, _one: &str, _other: &str) -> bool {
        false
    }
}

/// The state of the fake repository. Tests change its fields directly.
pub struct Repo {
    pub history: Box<dyn History>,
    /// The repository's current name. Once that is not `REPO`, requests for `REPO` are redirected.
    pub name: &'static str,
    pub default_branch: String,
    /// The classic branch protection of the default branch.
    pub classic: Option<Rules>,
    pub rulesets: Vec<Ruleset>,
    /// Whether the repository is on a plan that offers neither branch protection nor rulesets.
    pub is_on_free_plan: bool,
    pub allows_merge_commit: bool,
    pub allows_squash_merge: bool,
    /// The base's rules besides those of `rulesets`, as GitHub lists them. While there are any, merges are blocked.
    pub blocking_rules: Vec<Value>,
    /// Whether the token may read branch protection and create rulesets.
    pub may_administer: bool,
    /// Whether the token may read check runs.
    pub may_read_checks: bool,
    /// Whether the token may read workflow runs.
    pub may_read_actions: bool,
    /// Whether the token bypasses the branch's rules. GitHub then merges despite them unless there is a conflict, so
    /// only the gate enforces them.
    pub bypasses_rules: bool,
    pub runs: Vec<Run>,
    /// The workflows, by their ids, that are not simply started by each push.
    pub workflows: BTreeMap<i64, Workflow>,
    /// The name of a workflow that fails to start on every commit.
    pub unparsable_workflow: Option<&'static str>,
    /// The result of a job that is run again.
    pub rerun_result: &'static str,
    pub statuses: Vec<Status>,
    pub labels: Vec<String>,
    /// The pull requests, which are numbered from 1.
    pub pulls: Vec<Pull>,
    /// The issues, which are numbered from 1000.
    pub issues: Vec<Value>,
    /// What has been done to the issues, the oldest first.
    pub issue_events: Vec<IssueEvent>,
    pub comments: Vec<Comment>,
    /// The logins with write access. Anyone else may only read.
    pub writers: Vec<&'static str>,
    pub has_issues: bool,
}

/// The required status checks of a branch protection or a ruleset.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rules {
    /// Whether a branch must be up to date with its base.
    pub strict: bool,
    /// The name of each required check, with the app that it is pinned to.
    pub checks: Vec<(String, Option<i64>)>,
}

/// A ruleset that applies to one branch.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Ruleset {
    pub name: String,
    pub branch: String,
    pub rules: Rules,
    pub merge_queue: bool,
}

/// The CI job that a result is reported for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job<'a> {
    pub workflow: i64,
    pub name: &'a str,
    pub app: i64,
    /// Whether this is a second job with the same name in the same workflow.
    pub is_twin: bool,
}

/// A check run: one result of one job on one commit.
pub struct Run {
    pub sha: String,
    pub suite: usize,
    pub workflow: i64,
    pub name: String,
    pub app: i64,
    /// The value of `Job::is_twin` for the run's job.
    pub is_twin: bool,
    /// The run's conclusion, or `queued` or `waiting`.
    pub result: &'static str,
}

/// A workflow of GitHub Actions.
#[derive(Default)]
pub struct Workflow {
    /// The event that has started its runs.
    pub event: &'static str,
    /// The branch of its runs.
    pub branch: String,
    /// The text of its file.
    pub file: &'static str,
}

/// A commit status.
pub struct Status {
    pub sha: String,
    pub context: String,
    pub state: &'static str,
}

/// A pull request.
#[derive(Clone, Debug, Default)]
pub struct Pull {
    pub branch: String,
    pub base: String,
    pub title: String,
    pub body: String,
    pub is_closed: bool,
    pub is_draft: bool,
    /// Whether the pull request is part of a stack.
    pub is_stacked: bool,
    pub has_conflict: bool,
    /// How many more reads will find that GitHub has not yet computed `mergeable`.
    pub computing_for: u32,
    /// The commit that GitHub made to test the merge.
    pub test_merge: Option<String>,
    /// The login and the state of each review, the oldest first.
    pub reviews: Vec<(&'static str, &'static str)>,
    pub is_queued: bool,
    /// The kind and the actor of each event that concerns the merge queue.
    pub timeline: Vec<(&'static str, &'static str)>,
    /// The head that was merged, and the commit that the merge made.
    pub merged: Option<(String, String)>,
}

/// Something that a user did to an issue.
pub struct IssueEvent {
    pub issue: u32,
    pub by: &'static str,
    /// The kind of event: `labeled`, `renamed`, or `edited` for an edit of the body.
    pub what: &'static str,
    pub label: Option<String>,
}

/// A comment or a review.
pub struct Comment {
    /// The number of the issue or pull request.
    pub on: u32,
    pub by: &'static str,
    pub body: String,
    /// The file, if the comment is on a line of the change.
    pub path: Option<&'static str>,
    /// The id of the comment on a line that this one replies to. The comments are numbered from 1.
    pub answers: Option<usize>,
    /// The state and the reviewed commit, if the comment is a review.
    pub review: Option<(&'static str, String)>,
}

/// An HTTP response.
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
    /// Creates a repository whose `main` has one commit, and classic protection that requires the check `test`.
    pub fn new(mut history: Box<dyn History>) -> Repo {
        history.commit("main", &[]);
        Repo {
            history,
            name: REPO,
            default_branch: "main".into(),
            allows_squash_merge: true,
            blocking_rules: Vec::new(),
            workflows: BTreeMap::new(),
            unparsable_workflow: None,
            rerun_result: "success",
            labels: Vec::new(),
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
            writers: vec!["ann", TOKEN_OWNER],
            has_issues: true,
        }
    }

    pub fn tip(&self, branch: &str) -> String {
        self.history.tip(branch).unwrap()
    }

    pub fn pull(&mut self, number: u32) -> &mut Pull {
        &mut self.pulls[number as usize - 1]
    }

    /// Returns the latest commit of a pull request.
    pub fn head(&self, number: u32) -> String {
        self.tip(&self.pulls[number as usize - 1].branch)
    }

    /// Opens a pull request that is up to date with the default branch, and returns its number.
    pub fn open_pull(&mut self) -> u32 {
        let number = self.pulls.len() as u32 + 1;
        let base = self.default_branch.clone();
        self.pulls.push(Pull { branch: format!("work-{number}"), base, ..Pull::default() });
        self.update_branch(number);
        number
    }

    /// Adds a commit to a pull request that brings it up to date with its base.
    pub fn update_branch(&mut self, number: u32) {
        let Pull { branch, base, .. } = self.pull(number).clone();
        let base = self.tip(&base);
        self.history.commit(&branch, &[base]);
    }

    /// Adds a check run to the workflow's latest suite, as a first result or a re-run does.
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

    /// Triggers a workflow again. Its jobs are queued in a new suite, and the old results stay listed.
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

    /// Returns all the rules that are enforced on the default branch.
    pub fn rules(&self) -> Vec<&Rules> {
        let of_rulesets =
            self.rulesets.iter().filter(|it| it.branch == self.default_branch).map(|it| &it.rules);
        self.classic.iter().chain(of_rulesets).filter(|_| !self.is_on_free_plan).collect()
    }
}
