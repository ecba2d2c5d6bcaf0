//! The changes that wait for a person: those that undo somebody's work, and those that weaken the checks.

use super::*;

const SENT_BACK: Result<WorkerEvent, String> = Ok(WorkerEvent::VerificationFailed { has_pull: true });

#[test]
fn a_reset_over_a_merge_of_the_base_loses_nothing() {
    let mut bench = TestRepos::new("", "");
    bench.publish("echo 1 > work");
    bench.person("main", "echo 1 > billing");
    assert_eq!(bench.update(), Some(WorkerEvent::Updated));
    bench.publish("git reset -q --hard HEAD~1; git mv work mended; git commit -q --amend -m Mend");
    assert_eq!((bench.pushed_files().as_str(), bench.concerns().as_str()), ("billing mended", ""));
}

#[test]
fn a_squash_onto_a_newer_base_goes_back_once_and_then_waits() {
    let mut bench = TestRepos::new("seq 30 > list", "");
    bench.person("main", "sed -i 's/^25$/theirs/' list");
    bench.agent(
        "sed -i 's/^5$/ours/' list; git fetch -q; git reset -q --soft origin/main; git commit -qam Squash",
    );
    assert_eq!(bench.hand_in(), SENT_BACK);
    assert_eq!(bench.hand_in(), Ok(WorkerEvent::Published));
    assert_eq!(bench.concerns(), "undoes somebody else's change (list)");
    bench.publish("sed -i 's/^25$/theirs and more/' list");
    assert_eq!(bench.concerns(), "");
}

#[test]
fn reverting_what_is_older_than_the_worker_or_building_on_a_new_file_is_no_concern() {
    let mut bench = TestRepos::new("echo 1 > mistake", "");
    bench.publish("git revert --no-edit HEAD");
    bench.person("main", "echo 1 > new");
    assert_eq!(bench.update(), Some(WorkerEvent::Updated));
    bench.publish("echo 2 >> new");
    assert_eq!(bench.concerns(), "");
}

#[test]
fn a_push_by_somebody_else_is_verified_and_the_agent_may_not_drop_it() {
    let mut bench = TestRepos::new("", "");
    bench.publish("echo 1 > work");
    bench.job.work.has_passed_review = true;
    bench.person(BRANCH, "");
    assert_eq!((bench.update(), bench.hand_in()), (Some(WorkerEvent::PushedTo), Ok(WorkerEvent::Published)));
    assert!(bench.job.work.has_passed_review, "an empty commit changes nothing");
    bench.person(BRANCH, "echo 1 > note");
    assert_eq!((bench.update(), bench.hand_in()), (Some(WorkerEvent::PushedTo), Ok(WorkerEvent::Published)));
    assert!(!bench.job.work.has_passed_review);
    bench.agent("rm note");
    assert_eq!((bench.hand_in(), bench.hand_in()), (SENT_BACK, Ok(WorkerEvent::Published)));

    // A later push is no consent to the undoing, and a change that a person reverts is no concern.
    for change in ["echo 1 > draft", "rm draft"] {
        bench.person(BRANCH, change);
        assert_eq!(
            (bench.update(), bench.hand_in()),
            (Some(WorkerEvent::PushedTo), Ok(WorkerEvent::Published))
        );
        assert_eq!(bench.concerns(), "undoes somebody else's change (note)");
    }
}

#[test]
fn an_agents_own_force_push_does_not_pass_for_a_persons() {
    let mut bench = TestRepos::new("", "");
    bench.publish("echo 1 > work");
    bench.person(BRANCH, "echo 1 > note");
    assert_eq!((bench.update(), bench.hand_in()), (Some(WorkerEvent::PushedTo), Ok(WorkerEvent::Published)));
    bench.agent(
        "git reset -q --hard HEAD~1; echo 2 > work; git commit -qa --amend -m Mend; git push -qf origin HEAD",
    );
    assert_eq!(bench.hand_in(), SENT_BACK);
}

#[test]
fn a_persons_force_push_back_to_a_commit_of_the_agents_does_not_pass_for_the_agents() {
    let mut bench = TestRepos::new("", "");
    bench.publish("echo 1 > work");
    bench.publish("echo 1 > mistake");
    bench.shell("origin.git", &format!("git update-ref refs/heads/{BRANCH} {BRANCH}~1"));
    bench.agent("echo 2 > work");
    assert!(matches!(bench.hand_in(), Ok(WorkerEvent::Failure(why)) if why.contains("force-pushed")));
}

#[test]
fn the_users_merge_settings_drop_no_side() {
    let mut bench = TestRepos::new("echo 0 > price", "");
    bench.shell(
        "clone",
        &format!("git config pull.twohead ours; git config branch.{BRANCH}.mergeOptions -Xours"),
    );
    bench.publish("echo ours > price");
    bench.person("main", "echo theirs > price");
    assert_eq!(bench.update(), Some(WorkerEvent::Conflicted));
}

#[test]
fn what_a_force_push_took_out_of_the_base_is_not_brought_back() {
    let mut bench = TestRepos::new("echo 1 > leaked", "");
    bench.publish("echo 1 > work");
    bench.person("main", "git reset -q --hard HEAD~1");
    let Some(WorkerEvent::Failure(why)) = bench.update() else { panic!("it went on") };
    assert!(bench.concerns().contains("which was taken out of the base"));

    let advice = why.split('`').nth(1).unwrap();
    bench.shell(bench.worktree(), &format!("{advice}; git push -qf origin HEAD"));
    bench.publish("");
    assert_eq!((bench.pushed_files().as_str(), bench.concerns().as_str()), ("work", ""));
}

#[test]
fn a_protected_path_and_a_removed_test_wait_for_a_person() {
    let files = "mkdir -p tests .github/workflows; for it in a b c d; do echo $it > tests/$it.sh; done
        echo 1 > .github/workflows/ci.yml; echo 1 > Makefile";
    let change = "echo 2 | tee .github/workflows/ci.yml Makefile; cd tests; rm a.sh; : > b.sh; mv c.sh e.sh; mv d.sh d.off";
    for (keys, protected) in
        [("", ".github/workflows/ci.yml"), ("protected_paths = ['Makefile']", "Makefile")]
    {
        let mut bench = TestRepos::new(files, keys);
        bench.publish(change);
        let tests = "removes a test (tests/a.sh, tests/b.sh, tests/d.sh)";
        assert_eq!(bench.concerns(), format!("changes a protected path ({protected}); {tests}"));
    }
}
