//! Worktrees as people have them: with a setup, copied files, hooks, stashes and stale locks.

use super::*;
use crate::os::git::Git;
use crate::rig::fault::Fault;
use crate::worker::git::commit::stray_edits;
use crate::worker::model::machine::RetryLoop;
use crate::worker::patrol::rebasing;
use crate::worker::step::cleanup;
use crate::worker::step::setup::Setup;

impl TestRepos {
    fn set_up(&self) {
        let rig = Rig::find(&self.context.config, "shop").unwrap();
        let setup = Setup { context: &self.context, rig, git: &Git { dir: self.worktree() } };
        assert!(setup.is_due(&self.job).unwrap() && setup.run_for(&self.job).unwrap().is_ok());
        assert!(!setup.is_due(&self.job).unwrap());
    }

    /// Writes a hook into the `.git` or the bare repository at `folder`.
    fn hook(&self, folder: &str, name: &str, script: &str) {
        let write = format!(
            "mkdir -p hooks; cat > hooks/{name} <<'END'\n#!/bin/sh\n{script}\nEND\nchmod +x hooks/{name}"
        );
        self.shell(folder, &format!("{write}; git config core.hooksPath \"$PWD/hooks\""));
    }

    fn kept_because(&mut self) -> Option<String> {
        self.job.worker.status = WorkerStatus::Merged;
        cleanup::clean_up(&self.context, &mut self.job).unwrap();
        self.job.work.in_status.kept_because.clone()
    }

    fn verification_fault(&self) -> Option<Fault> {
        Fault::of(&verification::run(&self.context, &self.job, |_| {}).unwrap_err())
    }
}

#[test]
fn what_setup_and_verify_leave_behind_is_neither_pushed_nor_in_the_way() {
    let keys = "setup = ['sh', '-c', 'mkdir -p deps; cp lock deps/lib; echo noise >> lock']\n\
                verify = ['sh', '-c', 'cmp lock deps/lib && echo noise >> lock']";
    let mut repos = TestRepos::new("echo 1 > lock", keys);
    repos.set_up();
    repos.publish("touch work deps/mine");
    repos.person_pushes("main", "echo 2 > lock");
    assert_eq!(repos.update(), Some(WorkerEvent::Updated));
    repos.publish("touch more");
    assert_eq!(repos.pushed_files(), "deps/mine lock more work");
    assert_eq!(
        (repos.shell("origin.git", &format!("git show {BRANCH}:lock")).as_str(), repos.kept_because()),
        ("2", None)
    );
}

#[test]
fn a_copied_file_is_never_published_under_any_name() {
    let mut repos =
        TestRepos::new("echo local.cfg > .gitignore; touch local.example", "copy = ['local.*', 'certs']");
    repos.shell(
        "clone",
        "printf 'PASSWORD=dummy\\r\\nUSER=ann\\r\\n' > local.cfg; mkdir certs; echo also > certs/a",
    );
    repos.set_up();
    repos.publish("cat local.cfg certs/a; touch work; git add -f local.cfg certs");
    let attempts = [
        "git add -f local.cfg; git commit -qm A; git rm -q --cached local.cfg; git commit -qm B",
        "cp local.cfg settings",
        "echo '* text=auto' > .gitattributes; cp local.cfg settings",
        "(cat local.cfg; echo more) > backup",
        "echo rotated > ../../../../../clone/local.cfg; cp local.cfg settings",
        "echo edited > certs/a; git add certs; git commit -qm C",
    ];
    for attempt in attempts {
        repos.agent(&format!("git reset -q --hard origin/{BRANCH}; {attempt}"));
        assert!(repos.verify_and_publish().unwrap_err().contains("never published"), "{attempt}");
    }
    assert_eq!(repos.pushed_files(), ".gitignore local.example work");
}

#[test]
fn the_agents_work_among_provided_files_is_asked_about_and_kept() {
    let mut repos = TestRepos::new("", "copy = ['fixtures']\nsetup = ['touch', 'stub', 'cache']");
    repos.shell("clone", "mkdir fixtures; touch fixtures/old");
    repos.set_up();
    assert_eq!(
        repos.agent("touch work fixtures/new; echo real > stub"),
        ["fixtures/new", "stub"].map(PathBuf::from)
    );
    repos.publish("");
    assert_eq!(repos.pushed_files(), "work");
    assert!(repos.kept_because().unwrap().ends_with("not published: fixtures/new, stub"));
}

#[test]
fn a_new_dependency_is_installed_and_a_killed_commands_edits_are_undone() {
    let keys = "setup = ['cp', 'manifest', 'installed']\nverify = ['cmp', 'manifest', 'installed']";
    let mut repos = TestRepos::new("echo installed > .gitignore; echo 1 | tee manifest lock", keys);
    repos.set_up();
    repos.agent("echo 2 > manifest");
    stray_edits::expect_more(&Git { dir: repos.worktree() }).unwrap();
    repos.shell(repos.worktree(), "echo junk >> lock");
    assert_eq!(repos.verify_and_publish(), Ok(WorkerEvent::Published));
    assert_eq!(repos.shell("origin.git", &format!("git diff --name-only main {BRANCH}")), "manifest");
}

#[test]
fn an_ignored_hooks_folder_is_copied_and_a_hook_that_nothing_satisfies_is_a_fault() {
    let mut repos = TestRepos::new("echo hooks > .gitignore", "");
    repos.hook("clone", "pre-push", "git symbolic-ref HEAD && echo no docker; exit 1");
    repos.shell("clone", "git config core.hooksPath hooks");
    repos.agent("touch work");
    assert!(repos.verify_and_publish().unwrap_err().contains("no docker"));
    repos.job.work.attempts.insert(RetryLoop::Verification, 1);
    assert!(
        matches!(repos.verification_fault(), Some(Fault::Setup(why)) if why.contains("no docker) with no change"))
    );
    assert_eq!(repos.shell("clone", "git branch --format='%(refname:short)'"), "gt/issue-1\nmain");
}

#[test]
fn a_persons_branch_with_a_new_workers_name_is_moved_aside() {
    let mut repos = TestRepos::new("", "");
    repos.shell("clone", "git branch gt/issue-2 $(git commit-tree -p HEAD -m Mine HEAD^{tree})");
    repos.job.worker.issue = 2;
    repos.with_workers(|workers, job| {
        checkout::move_foreign_branch(workers, &workers.open_clone().unwrap(), job).unwrap()
    });
    assert_eq!(
        repos.shell(
            "clone",
            "git branch --list 'gt/*-2*' --format='%(refname:short) %(subject)' | cut -c-10,18-"
        ),
        "gt/kept-2- Mine"
    );
}

#[test]
fn a_failure_goes_to_the_agent_only_if_the_base_passes() {
    let verdict = |verify: &str| {
        let mut repos =
            TestRepos::new("echo .env > .gitignore", &format!("verify = ['sh', '-c', '{verify}']"));
        repos.agent("touch work");
        verification::run(&repos.context, &repos.job, |_| {})
            .is_ok_and(|it| matches!(it, StepOutcome::Objected(_)))
    };
    assert_eq!(["! ls work", "test -f notes.md"].map(verdict), [true; 2]);
    assert_eq!(["false", "cat notes.md", "test -f .env", "test -e /no/such/socket"].map(verdict), [false; 4]);
}

#[test]
fn hooks_are_part_of_verification_and_a_missing_program_is_not_the_agents_fault() {
    let mut repos = TestRepos::new("", "");
    repos.hook("clone/.git", "commit-msg", "grep -qE '^(fix|feat): ' \"$1\" || ! echo needs a type");
    repos.hook("clone/.git", "pre-push", "echo $1 $(cut -d' ' -f3) >> ../pushes; ! grep -r TODO work");
    repos.agent("echo TODO > work");
    assert!(
        repos
            .verify_and_publish()
            .unwrap_err()
            .contains("pre-push hook exited with status 1. The end of its output:\n\nTODO")
    );
    repos.agent("echo done > work; git commit -qnam Careless");
    assert!(repos.verify_and_publish().unwrap_err().contains("needs a type"));
    repos.publish("git commit -q --amend -m 'feat: careful'");
    assert_eq!(
        repos.shell("origin.git", &format!("git log --format=%s main..{BRANCH}")),
        "feat: careful\nfix: work on issue 1"
    );
    assert_eq!(repos.shell(repos.worktree(), "uniq -c ../pushes"), "2 origin refs/heads/gt/issue-1");

    repos.hook("clone/.git", "pre-commit", "no-such-linter");
    repos.agent("touch more");
    assert!(matches!(repos.verification_fault(), Some(Fault::Setup(why)) if why.contains("no-such-linter")));
}

#[test]
fn a_push_that_the_remote_refuses_for_its_content_goes_back_to_the_agent() {
    let mut repos = TestRepos::new("", "");
    repos.hook("origin.git", "pre-receive", "echo 'error: GH001: Large files detected.'; exit 1");
    repos.agent("touch work");
    assert_eq!(repos.verify_and_publish(), Ok(WorkerEvent::VerificationFailed { has_pull: true }));
    assert!(repos.job.work.feedback.unwrap().contains("Large files detected"));
}

#[test]
fn a_stash_is_asked_about_once_and_keeps_the_worktree() {
    let mut repos = TestRepos::new("echo 1 > old", "");
    repos.shell("clone", "echo theirs > old; git stash -q");
    assert_eq!(repos.agent("echo 2 > old; git stash -q; touch work"), [PathBuf::from("stash@{0}")]);
    assert_eq!(repos.agent(""), [] as [PathBuf; 0]);
    repos.publish("");
    assert!(repos.job.work.unpublished.as_ref().unwrap().starts_with("the stash "));
    let kept = repos.kept_because().unwrap();
    assert!(kept.contains("stash@{0}") && !kept.contains("stash@{1}"), "{kept}");
}

#[test]
fn a_lock_is_removed_only_once_no_git_runs_in_the_worktree() {
    let mut repos = TestRepos::new("", "");
    let lock = Git { dir: repos.worktree() }.git_dir_file("index.lock").unwrap();
    let mut git = Command::new("git");
    git.args(["cat-file", "--batch"]).current_dir(repos.worktree()).stdin(std::process::Stdio::piped());
    let mut running = git.spawn().unwrap();
    std::fs::write(&lock, "").unwrap();
    let refusal = repos.with_workers(|workers, job| checkout::open(workers, job).err());
    drop(running.stdin.take());
    running.wait().unwrap();
    assert!(refusal.as_ref().and_then(Fault::of).is_some_and(|it| it.is_outage()) && lock.exists());
    repos.publish("touch work");
}

#[test]
fn a_branch_is_squashed_only_if_a_replay_would_differ_and_nobody_else_has_pushed() {
    let make_rebaseable = |repos: &mut TestRepos| {
        let event =
            repos.with_workers(|workers, job| rebasing::make_rebaseable(workers, job, false).unwrap());
        (event.is_some(), repos.job.work.replay_check.as_ref().is_some_and(|it| it.problem.is_some()))
    };
    for has_others_push in [false, true] {
        let mut repos = TestRepos::new("", "");
        repos.publish("touch work");
        repos.person_pushes("main", "touch theirs");
        repos.update();
        assert_eq!(make_rebaseable(&mut repos), (false, false));
        // The replay of this merge has no conflict, and would silently lose the file.
        repos.person_pushes("main", "touch second");
        repos.publish("git fetch -q; git merge -q --no-commit origin/main; touch slipped-in");
        if has_others_push {
            repos.person_pushes(BRANCH, "touch note");
            repos.publish("");
        }
        let files = repos.pushed_files();
        assert_eq!(make_rebaseable(&mut repos), (!has_others_push, has_others_push));
        let count = repos.shell("origin.git", &format!("git rev-list --count main..{BRANCH}"));
        assert_eq!((repos.pushed_files(), count == "1"), (files, !has_others_push));
    }
}
