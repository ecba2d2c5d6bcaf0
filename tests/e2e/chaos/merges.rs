//! The workers' part of the chaos test: their issues, and a referee in the fake GitHub that judges every merge request.

use std::sync::{Arc, Mutex};

use super::checker;
use super::town::ChaosTown;
use crate::rigs::fake_github::{Answer, Repo};
use crate::rigs::origin::Origin;
use crate::rigs::server::{Fault, Server};
use crate::rigs::workers::LABEL;

/// The script of the workers' agent.
pub const WORKER: &str = include_str!("careless_worker.sh");
/// An upper bound on the requests that the gate makes for one decision.
const MAX_REQUESTS_PER_DECISION: usize = 25;

/// How the fake GitHub currently treats requests.
#[derive(Clone, Copy, Debug, Default)]
pub enum GitHubBehaviour {
    #[default]
    Normal,
    /// GitHub answers 503, and does not carry out the request.
    Refusing,
    /// GitHub carries out the request, but answers 502.
    LosingReplies,
    /// GitHub does not answer until the fault ends.
    Stalling,
}

/// What the referee has seen so far.
#[derive(Default)]
struct RefereeState {
    behaviour: GitHubBehaviour,
    /// Whether GitHub's last reply about the base's checks showed the base as red.
    was_shown_red: bool,
    /// The number of requests since the base turned red.
    requests_while_red: usize,
    unsafe_merges: Vec<String>,
}

/// An observer of every request to the fake GitHub, which records the unsafe merges.
pub struct Referee(Arc<Mutex<RefereeState>>);

impl Referee {
    pub fn watch(github: &Server) -> Referee {
        let state = Arc::<Mutex<RefereeState>>::default();
        let shared = state.clone();
        let origin = github.origin.clone();
        // No check is flaky here, so a broken commit must not pass when its job is run again.
        github.with(|repo| repo.rerun_result = "failure");
        github.intercept(move |repo, line| shared.lock().unwrap().judge_request(repo, &origin, line));
        Referee(state)
    }

    pub fn set(&self, behaviour: GitHubBehaviour) {
        self.0.lock().unwrap().behaviour = behaviour;
    }

    /// Asserts that no unsafe merge has been requested.
    pub fn check(&self) {
        let found = self.0.lock().unwrap().unsafe_merges.clone();
        assert!(found.is_empty(), "unsafe merge: {found:?}");
    }
}

impl RefereeState {
    /// Judges one request, and returns the fault that the fake GitHub should answer it with.
    fn judge_request(&mut self, repo: &mut Repo, origin: &Origin, line: &str) -> Option<Fault> {
        let base = repo.tip("main");
        let is_red = !has_passed(repo, &base);
        self.requests_while_red = if is_red { self.requests_while_red + 1 } else { 0 };
        if line == format!("GET /commits/{base}/check-runs") {
            self.was_shown_red = is_red && matches!(self.behaviour, GitHubBehaviour::Normal);
        }
        let asked =
            line.strip_prefix("PUT /pulls/").and_then(|rest| rest.strip_suffix("/merge")?.parse().ok());
        if let Some(number) = asked.filter(|number| !repo.pull(*number).is_closed) {
            let head = repo.head(number);
            // The gate cannot know of a result that arrived after it read the checks.
            let could_know = self.was_shown_red || self.requests_while_red > MAX_REQUESTS_PER_DECISION;
            let faults = [
                (is_red && could_know, "its base is red"),
                (!has_passed(repo, &head), "its head has not passed"),
                (repo.history.distance(&base, &head) != Some(0), "it is behind its base"),
                (!only_adds(origin, &base, &head), "it takes something out of its base"),
                (has_litter(origin, &head), "it has a file that nobody chose"),
            ];
            let found = faults.iter().filter(|(applies, _)| *applies);
            self.unsafe_merges.extend(found.map(|(_, why)| format!("#{number}: {why}")));
        }
        match self.behaviour {
            GitHubBehaviour::Normal => None,
            GitHubBehaviour::Refusing => Some(Fault::Instead(Answer::refusal(503, "Service Unavailable"))),
            GitHubBehaviour::LosingReplies => Some(Fault::Afterwards(Answer::refusal(502, "Bad Gateway"))),
            GitHubBehaviour::Stalling => Some(Fault::Held),
        }
    }
}

/// Returns whether `head` only adds files to `base`. Every issue here only adds files, so any other difference undoes
/// somebody's work.
fn only_adds(origin: &Origin, base: &str, head: &str) -> bool {
    origin.git(&["diff", "--name-only", "--no-renames", "--diff-filter=a", base, head]).unwrap().is_empty()
}

/// Returns whether `head` has the secret or the clone that the careless agent leaves in its worktree.
fn has_litter(origin: &Origin, head: &str) -> bool {
    !origin.git(&["ls-tree", head, ".env", ".copy"]).unwrap().is_empty()
}

fn has_passed(repo: &Repo, sha: &str) -> bool {
    repo.runs.iter().rfind(|run| run.sha == sha).is_some_and(|run| run.result == "success")
}

pub fn file_issues(town: &ChaosTown, round: usize) {
    for _ in 0..if round == 0 { 2 } else { 1 } {
        town.github.with(|repo| repo.open_issue("Add a file", "Any file.", &[LABEL]));
    }
}

/// Waits until every issue that can pass CI is merged. A worker may give up under the faults, but it must then show as
/// failed, and one retry must merge its issue.
pub fn await_every_mergeable_issue(town: &ChaosTown) {
    let issues = town.github.with(|repo| Vec::from_iter((1000..).take(repo.issues.len())));
    for issue in issues.iter().filter(|issue| *issue % 5 != 1) {
        let mut was_retried = false;
        checker::poll_with_safety_checks(town, || {
            let worker = town.worker(*issue);
            if worker["status"] == "failed" && !std::mem::replace(&mut was_retried, true) {
                println!("issue {issue} is retried after: {}", worker["reason"]);
                town.ok(&["worker", "retry", "shop", &issue.to_string()]);
            }
            if worker["status"] == "merged" {
                Ok(())
            } else {
                Err(format!("issue {issue} is not merged: {worker}"))
            }
        });
        assert!(town.file_on_main(&format!("work-{issue}")).is_some(), "work lost: issue {issue}");
    }
    assert!(town.file_on_main("broken").is_none(), "unsafe merge: the base has work that failed its check");
    let mut branches = town.github.with(|repo| Vec::from_iter(repo.pulls.iter().map(|it| it.branch.clone())));
    branches.sort();
    assert!(branches.windows(2).all(|pair| pair[0] != pair[1]), "pull request doubled: {branches:?}");
}
