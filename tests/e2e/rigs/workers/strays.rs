//! Tests of new files that an agent leaves out of its commits, and of a git process that a patrol leaves running.

use nix::sys::signal::Signal;

use super::*;

#[test]
fn left_out_files_go_back_once_with_no_attempt_used_and_are_then_named_and_kept() {
    let shop = Workshop::new(Mode::Tmux, "max_attempts = 0");
    let commit = "git -c user.name=a -c user.email=a@b commit -qm";
    shop.on_step(
        "implement",
        &format!("touch work helper notes; git add work; {commit} Work; gt done -m 'Did it.'"),
    );
    shop.on_step("fix", &format!("gt worker brief > ~/told; git add helper; {commit} Helper; touch scratch"));
    let issue = shop.start();
    shop.assert_merged_once(&[issue]);
    assert_has(shop.read("../told"), "- helper\n- notes\n");
    assert_eq!(shop.steps_run(issue), "implement fix review");
    assert_eq!(shop.github.origin.git(&["ls-tree", "--name-only", "main"]).unwrap(), "helper\nwork");
    let body = shop.github.with(|repo| repo.pull(1).body.clone());
    assert!(body.contains("> Did it.") && body.contains("> notes, scratch"), "{body}");
    shop.wait_until("the alert", || shop.alerts("is kept") == 1);
    assert_has(text(&shop.worker(issue)["kept_because"]), "not published: notes, scratch");
    assert!(shop.worktree(issue).join("notes").exists());
}

#[test]
fn a_checkout_that_outlives_its_patrol_is_waited_for_and_not_deleted() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.push("main", ".gitattributes", "slow filter=slow");
    shop.push("main", "slow", "file");
    shop.install("slow-filter", &format!("echo >> ~/checkouts; {AWAIT_GO}; cat"));
    git_in(&shop.home.join("clone"), &["config", "filter.slow.smudge", "slow-filter"]).unwrap();
    shop.configure_rig("auto_review = false");
    let issue = shop.start();
    shop.await_agent();
    // The daemon ends what a dead Deacon leaves behind, so only a patrol that a person started can abandon a git
    // process.
    shop.ok(&["session", "stop", "deacon"]);
    std::fs::remove_file(shop.home.join("waiting")).unwrap();
    let patrol = shop.spawn(shop.command(&["deacon", "patrol", "--once"]));
    shop.await_agent();
    signal(patrol.pid(), Signal::SIGKILL);
    shop.ok(&["session", "start", "deacon"]);
    shop.wait_for_cycles(5);
    assert_eq!((shop.read("../checkouts").len(), &shop.worker(issue)["status"]), (2, &"claimed".into()));
    shop.proceed();
    shop.await_status(issue, "waiting_review");
    assert_eq!(shop.read("../checkouts").len(), 2);
}
