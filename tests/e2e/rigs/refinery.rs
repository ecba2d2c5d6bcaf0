//! Tests of a rig's refinery, with real git and the fake GitHub. The test plays the refinery, and runs each patrol.

use std::fs;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::origin::git_in;
use super::workers::Workshop;
use crate::harness::*;

const REFINERY: &str = "shop/refinery";
const VERIFY: &str = "verify = ['sh', '-c', 'if [ -e broken ]; then echo the tax is wrong; exit 1; fi']";

/// A rig with a refinery.
struct Refinery(Workshop);

impl std::ops::Deref for Refinery {
    type Target = Workshop;

    fn deref(&self) -> &Workshop {
        &self.0
    }
}

impl Refinery {
    /// Creates the town, and patrols once while the base is green. `more` is appended to the rig's table.
    fn new(more: &str) -> Refinery {
        let settings = format!("red_samples = 1\n{more}\n[rigs.shop.refinery]\n{}", sh(IDLE));
        let shop = Refinery(Workshop::new(Mode::Degraded, &settings));
        shop.push("main", "tax", "rounded");
        shop.patrol();
        shop
    }

    #[track_caller]
    fn patrol(&self) {
        assert_eq!(self.json(&["deacon", "patrol", "--once"])["failed_steps"], json!([]));
    }

    /// Pushes a commit that turns the base red, and patrols. Returns the commit.
    fn break_base(&self) -> String {
        let commit = self.push("main", "broken", "oops");
        self.patrol();
        commit
    }

    fn folder(&self) -> PathBuf {
        self.root.join("agents").join(REFINERY)
    }

    fn edit(&self, path: &str, content: &str) {
        fs::write(self.folder().join(path), content).unwrap();
    }

    /// Runs a subcommand of `gt refinery` as the refinery.
    fn run(&self, args: &[&str]) -> CommandOutput {
        self.gt_as(REFINERY, &[&["refinery"], args].concat())
    }

    fn propose(&self, flags: &[&str]) -> CommandOutput {
        self.run(&[&["propose", "-s", "Repair main", "-m", "## Cause\n\nFixes #7, @ann"], flags].concat())
    }

    #[track_caller]
    fn propose_revert(&self, commit: &str) {
        self.run(&["revert", commit]).expect_success();
        self.propose(&[]).expect_success();
    }

    fn repair(&self) -> Value {
        self.json(&["refinery", "show"])["repair"].take()
    }

    /// Returns the files of the first pull request's branch, separated by spaces.
    fn proposed_files(&self) -> String {
        let head = self.github.with(|repo| repo.head(1));
        self.github.origin.git(&["ls-tree", "-r", "--name-only", &head]).unwrap().replace('\n', " ")
    }
}

#[test]
fn a_red_base_wakes_the_refinery_once_and_its_revert_waits_for_a_person() {
    let shop = Refinery::new(VERIFY);
    assert_eq!((shop.inbox(REFINERY).len(), shop.read("agents/shop/refinery/tax")), (0, "rounded\n".into()));
    assert_has(shop.propose(&[]).expect_failure(), "no repair is in progress");
    let green = shop.github.with(|repo| repo.tip("main"));
    let culprit = shop.push("main", "broken", "oops");
    let innocent = shop.push("main", "docs", "more");
    shop.patrol();
    shop.patrol();
    let [mail] = &shop.inbox(REFINERY)[..] else { panic!("{:?}", shop.inbox(REFINERY)) };
    let since = format!("The commits since {}, which was green", &green[..7]);
    for expected in ["> test", &since, &culprit[..7], &innocent[..7], "test says failure"] {
        assert_has(text(&mail["body"]), expected);
    }
    assert_has(shop.run(&["show", &culprit]).expect_success(), "+oops");
    assert_has(shop.run(&["verify"]).out, "the tax is wrong");
    assert_has(
        shop.gt_as("shop/witness", &["refinery", "revert", &culprit]).expect_failure(),
        "only a person",
    );

    shop.run(&["revert", &innocent]).expect_success();
    assert_has(shop.propose(&[]).out, "Nothing was proposed");
    assert_has(shop.run(&["discard"]).expect_success(), "gt/kept-refinery-");
    shop.run(&["revert", &culprit[..7]]).expect_success();
    assert_has(shop.propose(&[]).expect_success(), "with changes to broken.");
    shop.patrol();
    shop.patrol();
    assert_eq!(shop.proposed_files(), "docs tax");
    let body = shop.github.with(|repo| repo.pull(1).body.clone());
    assert!(body.contains("Cause") && !body.contains("Fixes #7") && !body.contains(" @ann"), "{body}");
    assert_eq!(shop.alerts("a repair of shop's main waits for you"), 1);

    let moved = shop.push("main", "later", "change");
    shop.patrol();
    shop.patrol();
    let head = shop.github.with(|repo| repo.head(1));
    assert!(shop.github.origin.git(&["merge-base", "--is-ancestor", &moved, &head]).is_some());
    assert_eq!((shop.proposed_files(), shop.events("refinery.proposed").len()), ("docs later tax".into(), 1));

    assert_has(shop.gt_as("deacon", &["merge", "shop", "1"]).out, "only a person may merge it");
    assert_eq!((shop.github.requests("PUT").len(), shop.inbox(REFINERY).len()), (0, 1));
    shop.github.with(|repo| repo.land(0, true));
    shop.patrol();
    assert_eq!((shop.repair(), shop.json(&["escalate", "list"])), (json!(null), json!([])));
    assert_eq!(shop.events("refinery.woken").len(), 1);
}

#[test]
fn a_proposal_whose_checks_fail_comes_back_until_the_attempts_are_used() {
    let shop = Refinery::new("max_attempts = 1");
    shop.break_base();
    shop.edit("tax", "truncated\n");
    shop.edit("helper", "new\n");
    shop.edit("scratch", "notes\n");
    git_in(&shop.folder(), &["add", "--all"]).unwrap();
    assert_has(shop.propose(&[]).expect_failure(), "helper, scratch");
    shop.propose(&["--add", "helper"]).expect_success();
    shop.patrol();
    shop.patrol();
    assert_eq!(shop.proposed_files(), "broken helper tax");
    assert_has(json!(shop.inbox(REFINERY)).to_string(), "The checks have failed on your pull request 1");
    let first = shop.github.with(|repo| repo.head(1));

    shop.edit("tax", "floored\n");
    shop.propose(&[]).expect_success();
    shop.patrol();
    shop.patrol();
    let second = shop.github.with(|repo| repo.head(1));
    assert_eq!(shop.github.origin.git(&["rev-parse", &format!("{second}^")]), Some(first));
    assert_eq!((shop.alerts("the refinery could not repair"), shop.inbox(REFINERY).len()), (1, 2));
    assert_has(shop.propose(&[]).expect_failure(), "this repair is over");
}

#[test]
fn a_base_that_is_mended_meanwhile_ends_the_repair_and_loses_no_work() {
    let shop = Refinery::new("");
    shop.break_base();
    shop.report_base_check("success");
    shop.patrol();
    assert_eq!((shop.repair(), shop.inbox(REFINERY).len()), (json!(null), 0));

    shop.report_base_check("failure");
    shop.patrol();
    assert_has(shop.gt_as(REFINERY, &["mail", "read", "1"]).expect_success(), "This commit was green before");
    shop.edit("tax", "half done\n");
    shop.report_base_check("success");
    shop.patrol();
    assert_has(text(&shop.inbox(REFINERY)[0]["body"]), "Stop the repair");

    shop.push("main", "tax", "changed by a person");
    shop.patrol();
    assert_eq!(shop.read("agents/shop/refinery/tax"), "changed by a person\n");
    let kept =
        git_in(&shop.folder(), &["branch", "--list", "--format=%(refname:short)", "gt/kept-*"]).unwrap();
    assert_eq!(git_in(&shop.folder(), &["show", &format!("{kept}:tax")]).unwrap(), "half done");
}

mod long {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    #[test]
    fn a_secret_that_a_careless_refinery_has_committed_is_not_published() {
        let shop = Refinery::new("");
        let culprit = shop.break_base();
        shop.edit(".env", "TOKEN=hunter2\n");
        git_in(&shop.folder(), &["add", "--all"]).unwrap();
        git_in(&shop.folder(), &["commit", "--quiet", "-m", "wip"]).unwrap();
        shop.run(&["revert", &culprit]).expect_success();
        assert_has(shop.propose(&["--add", ".env"]).expect_failure(), "never published");
        let token = format!("ghp_hunter2{}", "a".repeat(29));
        shop.edit("tax", &token);
        assert_has(shop.propose(&[]).expect_failure(), "adds a key or a token to tax");
        shop.edit("tax", "rounded\n");
        shop.run(&["propose", "-s", &token, "-m", &token]).expect_success();
        shop.patrol();
        let pull = shop.github.with(|repo| format!("{}{}", repo.pull(1).title.clone(), repo.pull(1).body));
        let history = shop.github.origin.git(&["log", "--all", "--patch"]).unwrap();
        assert!(!(history + &pull).contains("hunter2"));
        assert_eq!(shop.proposed_files(), "tax");
    }

    #[test]
    fn a_revert_that_conflicts_is_not_proposed_until_it_is_resolved() {
        let shop = Refinery::new("");
        let culprit = shop.break_base();
        shop.push("main", "broken", "still");
        shop.patrol();
        assert_has(shop.run(&["revert", "no-such"]).expect_failure(), "is not a commit of main");
        assert_has(shop.run(&["revert", &culprit]).out, "left conflicts in broken");
        fs::remove_file(shop.folder().join("broken")).unwrap();
        shop.propose(&[]).expect_success();
        shop.patrol();
        assert_eq!(shop.proposed_files(), "tax");
    }

    #[test]
    fn a_proposal_is_not_pushed_onto_a_base_that_was_rewritten() {
        let shop = Refinery::new("");
        shop.propose_revert(&shop.break_base());
        shop.github.origin.git(&["update-ref", "refs/heads/main", "main^"]).unwrap();
        shop.push("main", "broken", "without the secret");
        shop.patrol();
        shop.patrol();
        assert_eq!(shop.github.origin.git(&["branch", "--format=%(refname:short)"]).unwrap(), "main");
        assert_eq!(shop.read("agents/shop/refinery/broken"), "without the secret\n");
    }

    #[test]
    fn a_pull_request_that_comes_to_conflict_is_replaced_by_a_new_repair() {
        let shop = Refinery::new("");
        shop.propose_revert(&shop.break_base());
        shop.patrol();
        shop.push("main", "broken", "differently");
        shop.patrol();
        shop.patrol();
        assert_has(shop.comments_on(1).concat(), "now conflicts with this repair");
        assert_eq!((shop.events("refinery.woken").len(), shop.repair()["pr"].take()), (2, json!(null)));
        assert_eq!(shop.read("agents/shop/refinery/broken"), "differently\n");
    }

    #[test]
    fn a_shallow_clone_that_replaces_the_rigs_clone_gets_the_history_that_a_revert_needs() {
        let shop = Refinery::new("");
        let culprit = shop.break_base();
        shop.edit("tax", "half done\n");
        let url = format!("file://{}", shop.github.origin.path.display());
        git_in(&shop.home, &["clone", "--quiet", "--depth=1", &url, "shallow"]).unwrap();
        shop.edit_config("~/clone", "~/shallow");
        shop.patrol();
        assert_has(git_in(&shop.home.join("clone"), &["log", "--all", "--patch"]).unwrap(), "half done");
        let root = shop.github.origin.git(&["rev-list", "--max-parents=0", "main"]).unwrap();
        assert_has(shop.run(&["revert", &root]).expect_failure(), "would delete every file");
        shop.propose_revert(&culprit);
        shop.patrol();
        assert_eq!(shop.proposed_files(), "tax");
    }

    #[test]
    fn a_new_file_whose_name_is_not_utf_8_can_be_added() {
        let shop = Refinery::new("");
        shop.break_base();
        fs::create_dir(shop.folder().join("data")).unwrap();
        fs::write(shop.folder().join(OsStr::from_bytes(b"data/caf\xe9")), "x").unwrap();
        assert_has(shop.propose(&["--add", "data"]).expect_success(), "data/caf");
    }

    #[test]
    fn a_person_who_pushes_to_the_pull_request_takes_it_over() {
        let shop = Refinery::new("");
        shop.propose_revert(&shop.break_base());
        shop.patrol();
        let theirs = shop.push(text(&shop.repair()["branch"]), "broken", "again");
        shop.patrol();
        shop.edit("tax", "other\n");
        assert_has(shop.propose(&[]).expect_failure(), "taken it over");
        assert_eq!((shop.github.with(|repo| repo.head(1)), shop.inbox(REFINERY).len()), (theirs, 1));
    }

    #[test]
    fn a_worktree_that_was_deleted_is_made_again_and_keeps_the_files_that_were_in_its_way() {
        let shop = Refinery::new("");
        let culprit = shop.break_base();
        fs::remove_dir_all(shop.folder()).unwrap();
        shop.write("agents/shop/refinery/tax", "my notes\n");
        shop.patrol();
        assert_eq!(shop.read("agents/shop/refinery/tax"), "rounded\n");
        assert_eq!(shop.read("agents/shop/refinery/tax.unpublished-1"), "my notes\n");
        shop.propose_revert(&culprit);
        shop.patrol();
        assert_eq!(shop.proposed_files(), "tax");
    }
}
