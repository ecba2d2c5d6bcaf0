//! Tests of the workers' git code on real repositories, with no agent, daemon or GitHub.

mod bundles;
mod commits;
mod histories;
mod setups;
mod undoing;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::git::commit::{left_out, submodules};
use super::git::doubtful_files::DoubtfulFiles;
use super::git::history;
use super::git::worktree::Worktree;
use super::model::job::Job;
use super::model::machine::WorkerEvent;
use super::model::progress::Progress;
use super::model::work::Work;
use super::patrol::approval::PushedChange;
use super::patrol::checkout;
use super::patrol::publish::{self, Publication};
use super::patrol::rig_workers::RigWorkers;
use super::step::verification;
use crate::agent::model::assignment::StepOutcome;
use crate::context::Context;
use crate::github::{ApiReply, ApiRequest, GitHub, Transport};
use crate::os::clock;
use crate::rig::Rig;
use crate::rig::status::RigStatus;
use crate::store::Store;
use crate::store::workers::{Worker, WorkerStatus};
use crate::town::Town;
use crate::town::config::Config;

const BRANCH: &str = "gt/issue-1";
/// A script that creates the remote and two clones. The code under test inherits this machine's git config, so the
/// rig's clone overrides the settings that would change a result.
const SETUP: &str = "git init -q --bare -b main origin.git; git clone -q origin.git person; cd person
git commit -q --allow-empty -m Start; eval \"$START\"; git add -A; git commit -q --allow-empty -m Files; git push -q origin HEAD:main
git clone -q ../origin.git ../clone; cd ../clone
git config commit.gpgSign false; git config core.hooksPath .git/hooks; git config core.excludesFile /dev/null
git config core.autocrlf false; git config rerere.enabled false; git config gc.auto 0; git config maintenance.auto false";

struct NoGitHub;

impl Transport for NoGitHub {
    fn send(&self, request: &ApiRequest) -> Result<ApiReply, String> {
        panic!("GitHub was asked for {}", request.path)
    }

    fn account(&self) -> &str {
        ""
    }
}

/// One worker whose pull request is open, its remote, and a person's clone.
struct TestRepos {
    context: Context,
    job: Job,
    folder: TempDir,
}

/// Returns the script's output, or `None` if one of its commands fails.
fn try_shell(dir: &Path, script: &str, variables: &[(&str, &str)]) -> Option<String> {
    let mut shell = Command::new("sh");
    shell.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).envs(variables.iter().copied());
    shell.envs([("GIT_CONFIG_NOSYSTEM", "1"), ("GIT_EDITOR", "true"), ("GIT_ALLOW_PROTOCOL", "file")]);
    for role in ["AUTHOR", "COMMITTER"] {
        shell.env(format!("GIT_{role}_NAME"), "ann").env(format!("GIT_{role}_EMAIL"), "ann@example.test");
    }
    let output = shell.args(["-ec", script]).current_dir(dir).output().unwrap();
    eprint!("$ {}\n{}", crate::text::shorten(script, 500), String::from_utf8_lossy(&output.stderr));
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().into())
}

impl TestRepos {
    /// Creates the repositories. `start` is a script that makes the first files, and `keys` go in the rig's table.
    fn new(start: &str, keys: &str) -> TestRepos {
        let folder = tempfile::tempdir().unwrap();
        try_shell(folder.path(), SETUP, &[("START", start)]).unwrap();
        let town = Town::create(&folder.path().join("town")).unwrap().town;
        let table = format!("[rigs.shop]\nrepo = 'o/n'\npath = '{}/clone'\n{keys}", folder.path().display());
        std::fs::write(town.config_file(), table).unwrap();
        let config = Arc::new(Config::read(&town).unwrap());
        let rig = "shop".into();
        let status = WorkerStatus::Verifying;
        let since = clock::now();
        let worker = Worker { rig, issue: 1, status, since, pr: Some(1), reason: None, last_alert: None };
        let job = Job { worker, work: Work { base: "main".into(), ..Work::default() } };
        let mut repos = TestRepos { context: Context::of(town, config, Store::in_memory()), job, folder };
        repos.with_workers(|workers, job| {
            let tree = checkout::open(workers, job).unwrap();
            history::record_base(&tree, &tree.clone.base_tip("main").unwrap(), &mut job.work).unwrap();
        });
        repos
    }

    fn with_workers<T>(&mut self, action: impl FnOnce(&RigWorkers, &mut Job) -> T) -> T {
        let context = &self.context;
        let rig = Rig::find(&self.context.config, "shop").unwrap();
        let github = &GitHub::new(Box::new(NoGitHub), &context.store, "o/n");
        let rig_status = RigStatus::of(context, rig).unwrap();
        action(
            &RigWorkers { context, rig, github, rig_status, base: "main".into(), login: None },
            &mut self.job,
        )
    }

    fn worktree(&self) -> PathBuf {
        self.job.file_paths(&self.context.town).tree
    }

    /// Runs a step of the agent. Returns the files that it would be asked about.
    fn agent(&mut self, script: &str) -> Vec<PathBuf> {
        let tree: Worktree = self.with_workers(|workers, job| checkout::open(workers, job).unwrap());
        submodules::update_checkouts(&tree.git).unwrap();
        left_out::record_step_start(&tree.git).unwrap();
        try_shell(&tree.git.dir, script, &[]).unwrap();
        DoubtfulFiles::take(&tree, "main").unwrap().files()
    }

    /// A person changes `branch` with `script`, and pushes.
    fn person_pushes(&self, branch: &str, script: &str) {
        let checkout = format!("git fetch -q; git checkout -q --detach origin/{branch}");
        let push =
            format!("git commit -q --allow-empty -m Theirs; git push -qf origin HEAD:refs/heads/{branch}");
        self.shell("person", &format!("{checkout}\n{script}\ngit add -A; {push}"));
    }

    fn shell(&self, folder: impl AsRef<Path>, script: &str) -> String {
        try_shell(&self.folder.path().join(folder), script, &[]).unwrap()
    }

    /// Verifies and publishes, as often as a merge makes that necessary. The error is the output of a failed
    /// verification.
    fn verify_and_publish(&mut self) -> Result<WorkerEvent, String> {
        loop {
            let verified = match verification::run(&self.context, &self.job, |_| {}).unwrap() {
                StepOutcome::Done(commit) => commit,
                StepOutcome::Objected(output) => return Err(output),
                other => panic!("{other:?}"),
            };
            if let Publication::Settled(event) =
                self.with_workers(|workers, job| publish::publish(workers, job, &verified).unwrap())
            {
                return Ok(event);
            }
        }
    }

    #[track_caller]
    fn publish(&mut self, script: &str) {
        self.agent(script);
        assert_eq!(self.verify_and_publish(), Ok(WorkerEvent::Published));
    }

    /// Merges the base into the branch. Returns `None` if the branch is up to date.
    fn update(&mut self) -> Option<WorkerEvent> {
        match self.with_workers(|workers, job| publish::update(workers, job).unwrap()) {
            Progress::Event(event) => Some(event),
            Progress::Wait(_) => None,
        }
    }

    /// Why the pushed change would wait for a person, or an empty string if it would not.
    fn concerns(&self) -> String {
        let rig = Rig::find(&self.context.config, "shop").unwrap();
        let pushed = PushedChange::of(&self.context, rig, &self.job).unwrap().unwrap();
        pushed.concerns(rig, &self.job).unwrap().join("; ")
    }

    fn pushed_files(&self) -> String {
        self.shell("origin.git", &format!("git ls-tree -r --name-only {BRANCH}")).replace('\n', " ")
    }
}
