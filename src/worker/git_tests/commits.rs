//! What is committed for an agent, and what a verification sees.

use super::*;
use crate::worker::git::commit::set_aside;
use crate::worker::git::transfer;
use crate::worker::step::cleanup;

/// A script that creates one file of each kind that is unfit to publish.
const STRAYS: &str = "echo KEY=1 > .env.test; ln -s /usr node_modules; truncate -s 11M dump.sql
git worktree add -q --detach nested";
/// A script that adds the submodule `lib`, at the first of its two commits.
const WITH_SUBMODULE: &str =
    "git init -q ../lib; for n in 1 2; do git -C ../lib commit -q --allow-empty -m $n; done
git submodule add -q \"$PWD/../lib\" lib; git -C lib checkout -q HEAD~1; echo 0 > price";

#[test]
fn if_the_agent_made_no_commit_everything_is_committed_except_unfit_files_even_staged_ones() {
    for staging in ["", "git add -A"] {
        let mut repos = TestRepos::new("echo 1 > old; echo 1 > gone", "");
        repos.shell(
            "clone/.git",
            "mkdir -p hooks; echo 'git add -A' > hooks/pre-commit; chmod +x hooks/pre-commit",
        );
        let work =
            "echo 2 > old; rm gone; echo 1 > ':(new) *'; ln -s old link; echo 1 > \"$(printf 'caf\\351')\"";
        assert_eq!(repos.agent(&format!("{work}; {STRAYS}; {staging}")), [] as [PathBuf; 0]);
        assert_eq!(repos.verify_and_publish(), Ok(WorkerEvent::Published));
        assert_eq!(repos.pushed_files(), r#":(new) * "caf\351" link old"#);
        assert_eq!(repos.job.work.unpublished.as_deref(), Some(".env.test, dump.sql, nested, node_modules"));
    }
}

#[test]
fn what_the_agent_left_out_of_its_commits_is_asked_about_once_and_stays_out() {
    let mut repos = TestRepos::new("", "");
    let asked = repos.agent("echo 1 | tee work notes forgotten; git add work; git commit -qm Work");
    assert_eq!(asked, ["forgotten", "notes"].map(PathBuf::from));
    assert_eq!(repos.agent("git add forgotten"), [] as [PathBuf; 0]);
    assert_eq!(repos.verify_and_publish(), Ok(WorkerEvent::Published));
    repos.publish("echo 1 > later");
    assert_eq!(repos.pushed_files(), "forgotten later work");

    repos.person_pushes("main", "echo theirs > notes");
    assert_eq!(repos.update(), Some(WorkerEvent::Updated));
    assert_eq!(repos.shell(repos.worktree(), "cat notes notes.unpublished-1"), "theirs\n1");
}

#[test]
fn what_looks_unfit_in_the_agents_own_commits_is_asked_about_once() {
    let mut repos = TestRepos::new("", "");
    let asked = repos.agent(
        "touch work .env test.pem; git add -A; git commit -qm All; git rm -q .env; git commit -qm Oops",
    );
    assert_eq!(asked, [".env", "test.pem"].map(PathBuf::from));
    assert_eq!(repos.agent("git reset -q --soft origin/main; git commit -qm Work"), [] as [PathBuf; 0]);
    assert_eq!(
        (repos.verify_and_publish(), repos.pushed_files().as_str()),
        (Ok(WorkerEvent::Published), "test.pem work")
    );
}

#[test]
fn what_verify_fixes_in_the_change_is_pushed_and_what_else_it_touches_is_not() {
    let mut repos =
        TestRepos::new("echo 1 > lock", "verify = ['sh', '-c', 'echo tidy > work; echo 2 >> lock']");
    repos.publish("echo untidy > work");
    assert_eq!(repos.shell("origin.git", &format!("git show {BRANCH}:work {BRANCH}:lock")), "tidy\n1");
}

#[test]
fn verify_sees_the_commit_and_ignored_files_and_its_own_files_are_never_committed() {
    let verify = "verify = ['sh', '-c', 'touch report; test ! -e work || { test -d node_modules -a -e cache && cat src/helper; }']";
    let mut repos = TestRepos::new("printf 'node_modules/\\ncache\\n' > .gitignore", verify);
    repos.agent(
        "mkdir src; touch work src/helper cache; ln -s /usr node_modules; git add work; git commit -qm Work",
    );
    let output = repos.verify_and_publish().unwrap_err();
    assert!(output.contains("- src/helper\n") && output.contains("cat: src/helper"), "{output}");
    repos.publish("git add src/helper");
    repos.publish("touch more");
    assert_eq!(repos.pushed_files(), ".gitignore more src/helper work");
    assert_eq!(repos.job.work.unpublished.as_deref(), Some("node_modules"));
}

#[test]
fn files_that_a_killed_verification_had_set_aside_come_back() {
    let mut repos = TestRepos::new("", "");
    repos.agent("mkdir notes; echo mine > notes/a; git commit -q --allow-empty -m Work");
    let git = crate::os::git::Git { dir: repos.worktree() };
    set_aside::move_untracked_files(&git).unwrap();
    repos.shell(&git.dir, "mkdir notes; echo litter | tee notes/a notes/b");
    transfer::pack(&git).unwrap();
    assert_eq!(repos.shell(&git.dir, "cat notes/a; git ls-files"), "mine");
}

#[test]
fn unfinished_work_is_transferred_without_secrets_and_arrives_untracked() {
    let mut repos = TestRepos::new("", "");
    repos.agent(&format!("echo 1 > draft; {STRAYS}"));
    let git = crate::os::git::Git { dir: repos.worktree() };
    transfer::pack(&git).unwrap();
    assert_eq!(repos.shell(&git.dir, "git ls-tree --name-only HEAD"), "draft");
    transfer::unpack(&git).unwrap();
    assert_eq!(repos.shell(&git.dir, "git status --porcelain draft"), "?? draft");
}

#[test]
fn an_edit_that_git_overlooks_and_a_conflict_with_no_markers_go_back_to_the_agent() {
    let mut repos = TestRepos::new("echo 1 | tee config old; printf '\\0a' > logo", "");
    repos.agent("git update-index --assume-unchanged config; echo 2 > config");
    assert!(
        repos.verify_and_publish().unwrap_err().contains("overlook, and that would not be pushed: config.")
    );
    repos.publish("git update-index --no-assume-unchanged config; printf '\\0b' > logo; echo 2 > old");
    repos.person_pushes("main", "printf '\\0c' > logo; rm old");
    assert_eq!(repos.update(), Some(WorkerEvent::Conflicted));
    assert!(repos.verify_and_publish().unwrap_err().contains("have not been resolved: logo, old."));
    repos.publish("printf '\\0bc' > logo; rm old");
    assert_eq!(repos.pushed_files(), "config logo");
}

#[test]
fn a_teammates_submodule_update_outlasts_a_merge_and_the_agents_own_is_committed() {
    let pointer =
        |repos: &TestRepos, branch| repos.shell("origin.git", &format!("git rev-parse {branch}:lib"));
    let mut repos = TestRepos::new(WITH_SUBMODULE, "");
    repos.publish("git submodule update -q --init; echo ours > price");
    repos.person_pushes("main", "git -C lib checkout -q origin/HEAD; echo theirs > price");
    assert_eq!(repos.update(), Some(WorkerEvent::Conflicted));
    // The checkout is still at the old commit here, as when it cannot be updated.
    repos.shell(repos.worktree(), "echo both > price");
    assert_eq!(repos.verify_and_publish(), Ok(WorkerEvent::Published));
    assert_eq!(pointer(&repos, BRANCH), pointer(&repos, "main"));
    repos.publish("echo more > price; git commit -qam Careless");
    assert_eq!(pointer(&repos, BRANCH), pointer(&repos, "main"));

    let newer = repos.shell("lib", "git commit -q --allow-empty -m 3; git rev-parse HEAD");
    repos.publish("git -C lib fetch -q; git -C lib checkout -q origin/HEAD");
    assert_eq!(pointer(&repos, BRANCH), newer);
    repos.publish("git -C lib commit -q --allow-empty -m Unpushed; touch more");
    assert_eq!(pointer(&repos, BRANCH), newer);
    assert!(submodules::have_unpushed_commits(&crate::os::git::Git { dir: repos.worktree() }).unwrap());
}

#[test]
fn a_worktree_with_a_submodule_that_a_merge_left_behind_is_removed() {
    let mut repos = TestRepos::new(WITH_SUBMODULE, "");
    repos.publish("git submodule update -q --init; echo ours > price");
    repos.person_pushes("main", "git -C lib checkout -q origin/HEAD");
    assert_eq!(repos.update(), Some(WorkerEvent::Updated));
    repos.job.worker.status = WorkerStatus::Merged;
    cleanup::clean_up(&repos.context, &mut repos.job).unwrap();
    assert_eq!((repos.worktree().exists(), repos.job.work.in_status.kept_because), (false, None));
}
