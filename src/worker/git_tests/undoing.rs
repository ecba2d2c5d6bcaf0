//! The changes that wait for a person: those that undo somebody's work, and those that weaken the checks.

use super::*;

const SENT_BACK: Result<WorkerEvent, String> = Ok(WorkerEvent::VerificationFailed { has_pull: true });

#[test]
fn a_reset_over_a_merge_of_the_base_loses_nothing() {
    let mut repos = TestRepos::new("", "");
    repos.publish("echo 1 > work");
    repos.person_pushes("main", "echo 1 > billing");
    assert_eq!(repos.update(), Some(WorkerEvent::Updated));
    repos.publish("git reset -q --hard HEAD~1; git mv work fixed; git commit -q --amend -m Fix");
    assert_eq!((repos.pushed_files().as_str(), repos.concerns().as_str()), ("billing fixed", ""));
}

#[test]
fn a_squash_onto_a_newer_base_goes_back_once_and_then_waits() {
    let mut repos = TestRepos::new("seq 30 > list", "");
    repos.person_pushes("main", "sed -i 's/^25$/theirs/' list");
    repos.agent(
        "sed -i 's/^5$/ours/' list; git fetch -q; git reset -q --soft origin/main; git commit -qam Squash",
    );
    assert_eq!(repos.verify_and_publish(), SENT_BACK);
    assert_eq!(repos.verify_and_publish(), Ok(WorkerEvent::Published));
    assert_eq!(repos.concerns(), "undoes somebody else's change (list)");
    repos.publish("sed -i 's/^25$/theirs and more/' list");
    assert_eq!(repos.concerns(), "");
}

#[test]
fn reverting_what_is_older_than_the_worker_or_building_on_a_new_file_is_no_concern() {
    let mut repos = TestRepos::new("echo 1 > mistake", "");
    repos.publish("git revert --no-edit HEAD");
    repos.person_pushes("main", "echo 1 > new");
    assert_eq!(repos.update(), Some(WorkerEvent::Updated));
    repos.publish("echo 2 >> new");
    assert_eq!(repos.concerns(), "");
}

#[test]
fn a_push_by_somebody_else_is_verified_and_the_agent_may_not_drop_it() {
    let mut repos = TestRepos::new("", "");
    repos.publish("echo 1 > work");
    repos.job.work.has_passed_review = true;
    repos.person_pushes(BRANCH, "");
    assert_eq!(
        (repos.update(), repos.verify_and_publish()),
        (Some(WorkerEvent::PushedTo), Ok(WorkerEvent::Published))
    );
    assert!(repos.job.work.has_passed_review, "an empty commit changes nothing");
    repos.person_pushes(BRANCH, "echo 1 > note");
    assert_eq!(
        (repos.update(), repos.verify_and_publish()),
        (Some(WorkerEvent::PushedTo), Ok(WorkerEvent::Published))
    );
    assert!(!repos.job.work.has_passed_review);
    repos.agent("rm note");
    assert_eq!(
        (repos.verify_and_publish(), repos.verify_and_publish()),
        (SENT_BACK, Ok(WorkerEvent::Published))
    );

    // A later push is no consent to the undoing, and a change that a person reverts is no concern.
    for change in ["echo 1 > draft", "rm draft"] {
        repos.person_pushes(BRANCH, change);
        assert_eq!(
            (repos.update(), repos.verify_and_publish()),
            (Some(WorkerEvent::PushedTo), Ok(WorkerEvent::Published))
        );
        assert_eq!(repos.concerns(), "undoes somebody else's change (note)");
    }
}

#[test]
fn an_agents_own_force_push_is_not_mistaken_for_a_persons() {
    let mut repos = TestRepos::new("", "");
    repos.publish("echo 1 > work");
    repos.person_pushes(BRANCH, "echo 1 > note");
    assert_eq!(
        (repos.update(), repos.verify_and_publish()),
        (Some(WorkerEvent::PushedTo), Ok(WorkerEvent::Published))
    );
    repos.agent(
        "git reset -q --hard HEAD~1; echo 2 > work; git commit -qa --amend -m Fix; git push -qf origin HEAD",
    );
    assert_eq!(repos.verify_and_publish(), SENT_BACK);
}

#[test]
fn a_persons_force_push_back_to_an_agents_commit_is_not_mistaken_for_the_agents() {
    let mut repos = TestRepos::new("", "");
    repos.publish("echo 1 > work");
    repos.publish("echo 1 > mistake");
    repos.shell("origin.git", &format!("git update-ref refs/heads/{BRANCH} {BRANCH}~1"));
    repos.agent("echo 2 > work");
    assert!(
        matches!(repos.verify_and_publish(), Ok(WorkerEvent::Failure(why)) if why.contains("force-pushed"))
    );
}

#[test]
fn the_users_merge_settings_drop_no_side() {
    let mut repos = TestRepos::new("echo 0 > price", "");
    repos.shell(
        "clone",
        &format!("git config pull.twohead ours; git config branch.{BRANCH}.mergeOptions -Xours"),
    );
    repos.publish("echo ours > price");
    repos.person_pushes("main", "echo theirs > price");
    assert_eq!(repos.update(), Some(WorkerEvent::Conflicted));
}

#[test]
fn what_a_force_push_took_out_of_the_base_is_not_brought_back() {
    let mut repos = TestRepos::new("echo 1 > leaked", "");
    repos.publish("echo 1 > work");
    repos.person_pushes("main", "git reset -q --hard HEAD~1");
    let Some(WorkerEvent::Failure(why)) = repos.update() else { panic!("it went on") };
    assert!(repos.concerns().contains("which was taken out of the base"));

    let advice = why.split('`').nth(1).unwrap();
    repos.shell(repos.worktree(), &format!("{advice}; git push -qf origin HEAD"));
    repos.publish("");
    assert_eq!((repos.pushed_files().as_str(), repos.concerns().as_str()), ("work", ""));
}

#[test]
fn a_protected_path_and_a_removed_test_wait_for_a_person() {
    let files = "mkdir -p tests .github/workflows; for it in a b c d; do echo $it > tests/$it.sh; done
        echo 1 > .github/workflows/ci.yml; echo 1 > Makefile";
    let change = "echo 2 | tee .github/workflows/ci.yml Makefile; cd tests; rm a.sh; : > b.sh; mv c.sh e.sh; mv d.sh d.off";
    for (keys, protected) in
        [("", ".github/workflows/ci.yml"), ("protected_paths = ['Makefile']", "Makefile")]
    {
        let mut repos = TestRepos::new(files, keys);
        repos.publish(change);
        let tests = "removes a test (tests/a.sh, tests/b.sh, tests/d.sh)";
        assert_eq!(repos.concerns(), format!("changes a protected path ({protected}); {tests}"));
    }
}
