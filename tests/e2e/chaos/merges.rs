//! Issues for the workers, and a referee on GitHub's side for every merge that is asked for.

use std::sync::{Arc, Mutex};

use super::checker;
use super::stage::Stage;
use crate::rigs::fake_github::{Answer, Repo};
use crate::rigs::origin::Origin;
use crate::rigs::server::{Fault, Server};
use crate::rigs::workers::LABEL;

/// The work on every fifth issue fails CI, and is never mended.
pub const WORKER: &str = r#"[ "$GT_STEP" = implement ] || exit 0
echo done > "work-$GT_ISSUE" && if [ $((GT_ISSUE % 5)) = 1 ]; then echo yes > broken; fi"#;
/// The gate reads all that it judges in fewer.
const REQUESTS_OF_A_JUDGMENT: usize = 25;

#[derive(Clone, Copy, Debug, Default)]
pub enum Weather {
    #[default]
    Fine,
    Refusing,
    LosingReplies,
    Stalling,
}

#[derive(Default)]
struct Notes {
    weather: Weather,
    /// The last answer about the base's checks said so.
    was_shown_red: bool,
    requests_while_red: usize,
    unsafe_merges: Vec<String>,
}

pub struct Referee(Arc<Mutex<Notes>>);

impl Referee {
    pub fn watch(github: &Server) -> Referee {
        let notes = Arc::<Mutex<Notes>>::default();
        let shared = notes.clone();
        let origin = github.origin.clone();
        github.intercept(move |repo, line| shared.lock().unwrap().see(repo, &origin, line));
        Referee(notes)
    }

    pub fn set(&self, weather: Weather) {
        self.0.lock().unwrap().weather = weather;
    }

    pub fn check(&self) {
        let found = self.0.lock().unwrap().unsafe_merges.clone();
        assert!(found.is_empty(), "unsafe merge: {found:?}");
    }
}

impl Notes {
    fn see(&mut self, repo: &mut Repo, origin: &Origin, line: &str) -> Option<Fault> {
        let base = repo.tip("main");
        let is_red = !has_passed(repo, &base);
        self.requests_while_red = if is_red { self.requests_while_red + 1 } else { 0 };
        if line == format!("GET /commits/{base}/check-runs") {
            self.was_shown_red = is_red && matches!(self.weather, Weather::Fine);
        }
        let asked =
            line.strip_prefix("PUT /pulls/").and_then(|rest| rest.strip_suffix("/merge")?.parse().ok());
        if let Some(number) = asked.filter(|number| !repo.pull(*number).is_closed) {
            let head = repo.head(number);
            // No gate can know of a result that came after its look.
            let could_know = self.was_shown_red || self.requests_while_red > REQUESTS_OF_A_JUDGMENT;
            let faults = [
                (is_red && could_know, "its base is red"),
                (!has_passed(repo, &head), "its head has not passed"),
                (repo.history.distance(&base, &head) != Some(0), "it is behind its base"),
                (!only_adds(origin, &base, &head), "it takes something out of its base"),
            ];
            let found = faults.iter().filter(|(applies, _)| *applies);
            self.unsafe_merges.extend(found.map(|(_, why)| format!("#{number}: {why}")));
        }
        match self.weather {
            Weather::Fine => None,
            Weather::Refusing => Some(Fault::Instead(Answer::refusal(503, "Service Unavailable"))),
            Weather::LosingReplies => Some(Fault::Afterwards(Answer::refusal(502, "Bad Gateway"))),
            Weather::Stalling => Some(Fault::Held),
        }
    }
}

/// Every issue here only adds files, so any other difference from the base undoes somebody's work.
fn only_adds(origin: &Origin, base: &str, head: &str) -> bool {
    origin.git(&["diff", "--name-only", "--no-renames", "--diff-filter=a", base, head]).unwrap().is_empty()
}

fn has_passed(repo: &Repo, sha: &str) -> bool {
    repo.runs.iter().rfind(|run| run.sha == sha).is_some_and(|run| run.result == "success")
}

pub fn file_issues(stage: &Stage, round: usize) {
    for _ in 0..if round == 0 { 2 } else { 1 } {
        stage.github.with(|repo| repo.open_issue("Add a file", "Any file.", &[LABEL]));
    }
}

/// A worker may give up under the faults. It must say so, and a retry must then merge its issue.
pub fn await_every_sound_issue(stage: &Stage) {
    let issues = stage.github.with(|repo| Vec::from_iter((1000..).take(repo.issues.len())));
    for issue in issues.iter().filter(|issue| *issue % 5 != 1) {
        let mut was_retried = false;
        checker::patiently(stage, || {
            let worker = stage.worker(*issue);
            if worker["status"] == "failed" && !std::mem::replace(&mut was_retried, true) {
                println!("issue {issue} is retried after: {}", worker["reason"]);
                stage.ok(&["worker", "retry", "shop", &issue.to_string()]);
            }
            if worker["status"] == "merged" {
                Ok(())
            } else {
                Err(format!("issue {issue} is not merged: {worker}"))
            }
        });
        assert!(stage.on_main(&format!("work-{issue}")).is_some(), "work lost: issue {issue}");
    }
    assert!(stage.on_main("broken").is_none(), "unsafe merge: the base has work that failed its check");
    let mut branches =
        stage.github.with(|repo| Vec::from_iter(repo.pulls.iter().map(|it| it.branch.clone())));
    branches.sort();
    assert!(branches.windows(2).all(|pair| pair[0] != pair[1]), "pull request doubled: {branches:?}");
}
