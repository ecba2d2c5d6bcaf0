//! Tests of workers, with real git and the fake GitHub. Their agent is a shell script, and a test supplies what it does
//! in each step.

mod checks;
mod claims;
mod comments;
mod consent;
mod crashes;
mod people;
mod real_git;
mod retries;
mod setup;
mod side_trips;
mod straight;
mod strays;
mod teams;

use std::path::PathBuf;

use serde_json::Value;

use super::fake_github::{Job, REPO, Repo, Rules};
use super::origin::{BY_A_PERSON, Origin, git_in};
use super::server::{Server, TOKEN};
use crate::harness::*;

/// The label that asks for a worker.
pub const LABEL: &str = "gt:ready";
/// Settings that shorten the delays. An even shorter cycle makes the tests slower, since the patrols then take CPU time
/// from the steps.
const QUICK: &str = "[deacon]\ncycle = '500ms'\n[restart]\nbackoff = '50ms'\n";
/// The script of the workers' agent. It logs the step, and runs the test's script for that step. If there is none, the
/// step ends at once.
const AGENT: &str = r#"echo "$GT_ISSUE $GT_STEP" >> "$HOME/steps"
if command -v "on-$GT_STEP" > /dev/null; then exec "on-$GT_STEP"; fi"#;
/// The default script of the implement step, which adds one file.
const IMPLEMENT: &str = r#"echo done > "work-$GT_ISSUE""#;
/// A piece of script that waits until the test calls `Workshop::proceed`.
const AWAIT_GO: &str = r#"touch "$HOME/waiting"; until [ -e "$HOME/go" ]; do sleep 0.1; done"#;

/// A town whose rig `shop` has a clone and workers, with its fake GitHub. The fake CI fails any commit that has the
/// file `broken`.
pub struct Workshop<T: AsRef<Town> = Town> {
    pub town: T,
    pub github: Server,
}

impl AsRef<Town> for Town {
    fn as_ref(&self) -> &Town {
        self
    }
}

impl<T: AsRef<Town>> std::ops::Deref for Workshop<T> {
    type Target = Town;

    fn deref(&self) -> &Town {
        self.town.as_ref()
    }
}

impl Workshop {
    /// Creates the town, and does not start it. `more` is appended to the rig's table.
    pub fn new(mode: Mode, more: &str) -> Workshop {
        let mut town = Town::new(mode, "");
        town.variables.push(("GITHUB_TOKEN".into(), TOKEN.into()));
        let shop = Workshop::from_town(town);
        shop.on_step("implement", IMPLEMENT);
        shop.configure_rig(more);
        shop
    }

    /// Rewrites `town.toml`, with `more` appended to the rig's table.
    pub fn configure_rig(&self, more: &str) {
        let rig = rig_table(&self.github.url);
        self.configure(&format!("{QUICK}{rig}{more}\n[rigs.shop.worker]\n{}", sh(AGENT)));
    }

    /// Opens one labelled issue and starts the town. Returns the issue's number.
    pub fn start(&self) -> u32 {
        let issue = self.file_issue();
        self.ok(&["up"]);
        issue
    }
}

/// Returns the `[rigs.shop]` table for a GitHub at this URL.
pub fn rig_table(api_url: &str) -> String {
    format!("[rigs.shop]\nrepo = '{REPO}'\napi_url = '{api_url}'\npath = '~/clone'\n")
}

impl<T: AsRef<Town>> Workshop<T> {
    /// Adds the fake GitHub, its CI and the clones to a town, which must already have the token in its variables.
    pub fn from_town(town: T) -> Workshop<T> {
        let shop = Workshop { town, github: Server::start() };
        let origin = shop.github.origin.clone();
        for name in ["clone", "person"] {
            git_in(&shop.home, &["clone", "--quiet", origin.path.to_str().unwrap(), name]).unwrap();
        }
        shop.github.before_each_request(move |repo| run_ci(repo, &origin));
        shop
    }

    /// Sets the script that the agent runs in this step.
    pub fn on_step(&self, step: &str, script: &str) {
        self.install(&format!("on-{step}"), script);
    }

    /// Runs a script in the home folder, and returns its output.
    #[track_caller]
    fn shell(&self, script: &str) -> String {
        let mut shell = self.program("sh");
        shell.args(["-ec", script]);
        run(shell, b"").expect_success()
    }

    /// Gives the rig's clone a git hook.
    pub fn hook(&self, name: &str, script: &str) {
        self.install(name, script);
        let _ = std::os::unix::fs::symlink(
            self.home.join("bin").join(name),
            self.home.join("clone/.git/hooks").join(name),
        );
    }

    /// Waits for an alert whose title contains `words`, and returns its text.
    #[track_caller]
    fn await_alert(&self, words: &str) -> String {
        let find = || self.inbox("overseer").into_iter().find(|mail| text(&mail["subject"]).contains(words));
        text(&self.wait_for(&format!("the alert {words:?}"), find)["body"]).into()
    }

    /// Opens a labelled issue, and returns its number.
    pub fn file_issue(&self) -> u32 {
        self.github.with(|repo| repo.open_issue("Round the tax", "It is a cent short.", &[LABEL]))
    }

    /// Reports another result of the check `test` on the base's latest commit.
    pub fn report_base_check(&self, result: &'static str) {
        self.github.with(|repo| repo.report(&repo.tip("main"), Job::named("test"), result));
    }

    /// Returns the issue's entry in `gt worker list`, or null before the issue is claimed.
    pub fn worker(&self, issue: u32) -> Value {
        let all = self.json(&["worker", "list"]);
        all.as_array().unwrap().iter().find(|worker| worker["issue"] == issue).cloned().unwrap_or_default()
    }

    /// Waits until the worker has this status, and returns its entry. Fails at once if the worker has ended with
    /// another status.
    #[track_caller]
    pub fn await_status(&self, issue: u32, status: &str) -> Value {
        let is_there = |worker: &Value| {
            let has_ended = ["merged", "failed", "cancelled"].iter().any(|end| worker["status"] == *end);
            assert!(!has_ended || worker["status"] == status, "{worker}");
            worker["status"] == status
        };
        // Each change of status on the way gets the whole wait timeout.
        let mut worker = self.worker(issue);
        while !is_there(&worker) {
            let next = || {
                std::thread::sleep(std::time::Duration::from_millis(100));
                Some(self.worker(issue)).filter(|now| now["since"] != worker["since"])
            };
            worker = self.wait_for(&format!("{issue} to go on from {} to {status}", worker["status"]), next);
        }
        worker
    }

    /// Waits until the worker's reason for waiting contains `words`, and returns its entry.
    #[track_caller]
    pub fn await_waiting_for(&self, issue: u32, words: &str) -> Value {
        let waits = |worker: &Value| worker["waits_for"].as_str().is_some_and(|why| why.contains(words));
        self.wait_for(&format!("{issue} to wait for {words:?}"), || Some(self.worker(issue)).filter(waits))
    }

    /// Returns the statuses that the worker has had, separated by spaces.
    pub fn status_history(&self, issue: u32) -> String {
        let events = self.events("worker.status");
        Vec::from_iter(events.iter().filter(|it| it["issue"] == issue).map(|it| text(&it["to"]))).join(" ")
    }

    /// Returns the steps for which the worker's agent has been run, separated by spaces.
    pub fn steps_run(&self, issue: u32) -> String {
        let all = self.read_so_far("../steps");
        let prefix = format!("{issue} ");
        Vec::from_iter(all.lines().filter_map(|line| line.strip_prefix(&prefix))).join(" ")
    }

    pub fn worktree(&self, issue: u32) -> PathBuf {
        self.root.join(format!("workers/shop/{issue}/tree"))
    }

    /// Returns a file's content on GitHub's `main`, or `None` if it is not there.
    pub fn file_on_main(&self, path: &str) -> Option<String> {
        self.github.origin.file("main", path)
    }

    /// Returns the comments on an issue or a pull request.
    pub fn comments_on(&self, number: u32) -> Vec<String> {
        self.github.with(|repo| {
            repo.comments.iter().filter(|it| it.on == number).map(|it| it.body.clone()).collect()
        })
    }

    /// Pushes a commit that writes one file, as a person would. Returns the commit's id.
    pub fn push(&self, branch: &str, path: &str, content: &str) -> String {
        let folder = self.home.join("person");
        let git = |args: &[&str]| git_in(&folder, args).unwrap();
        git(&["fetch", "--quiet"]);
        git(&["checkout", "--quiet", "--detach", &format!("origin/{branch}")]);
        std::fs::write(folder.join(path), format!("{content}\n")).unwrap();
        git(&["add", "--all"]);
        git(&["commit", "--quiet", "-m", BY_A_PERSON]);
        git(&["push", "--quiet", "origin", &format!("HEAD:refs/heads/{branch}")]);
        git(&["rev-parse", "HEAD"])
    }

    /// Waits until a script has reached `AWAIT_GO`.
    #[track_caller]
    fn await_agent(&self) {
        self.wait_until("the agent to wait", || self.home.join("waiting").exists());
    }

    /// Lets the scripts continue past `AWAIT_GO`.
    fn proceed(&self) {
        self.write("../go", "");
    }

    /// Waits until the issues are merged. Asserts that each has one branch, one pull request and one merge, of a head
    /// that passed CI and contained its base. No merge may have undone a person's change to the base.
    #[track_caller]
    pub fn assert_merged_once(&self, issues: &[u32]) {
        issues.iter().for_each(|issue| drop(self.await_status(*issue, "merged")));
        let git = |args: &[&str]| self.github.origin.git(args);
        let mut expected = Vec::from_iter(issues.iter().map(|issue| format!("gt/issue-{issue}")));
        let mut pulled =
            self.github.with(|repo| Vec::from_iter(repo.pulls.iter().map(|it| it.branch.clone())));
        pulled.sort();
        assert_eq!(pulled, expected);
        expected.push("main".into());
        assert_eq!(git(&["branch", "--format=%(refname:short)"]).unwrap(), expected.join("\n"));
        assert_eq!(self.github.requests("PUT").iter().filter(|it| it.status == 200).count(), issues.len());
        self.github.with(|repo| {
            for (head, merge) in repo.pulls.iter().map(|pull| pull.merged.as_ref().unwrap()) {
                assert_eq!(repo.runs.iter().rfind(|run| run.sha == *head).unwrap().result, "success");
                assert!(git(&["merge-base", "--is-ancestor", &format!("{merge}^1"), head]).is_some());
                assert_eq!(self.github.origin.undone_by(head, &format!("{merge}^1")), [""; 0]);
            }
            assert!(issues.iter().all(|issue| repo.issue(*issue).unwrap()["state"] == "closed"));
        });
    }
}

/// Reports the check `test` on every branch's latest commit that has no result yet.
fn run_ci(repo: &mut Repo, origin: &Origin) {
    for tip in &origin.tips() {
        if !repo.runs.iter().any(|run| run.sha == *tip) {
            repo.report(tip, Job::named("test"), origin.file(tip, "broken").map_or("success", |_| "failure"));
        }
    }
}
