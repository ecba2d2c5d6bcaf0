//! Tests of a rig's set-up: `setup`, `copy`, the trial of the base, `gt rig check`, and the faults that stop claims.

use serde_json::json;

use super::*;

/// Settings under which `verify` needs a copied file and a file that `setup` makes.
const NEEDS_FILES: &str = "verify = ['cat', '.env', 'deps/lib']\ncopy = ['.env']\n\
                           setup = ['sh', '-c', 'mkdir -p deps; echo $GT_ISSUE | tee deps/lib >> ~/setups']";

/// Returns the names of the checks that fail, and all that the checks say.
fn failed_checks(shop: &Workshop) -> (Vec<String>, String) {
    let output = shop.gt(&["rig", "check", "shop", "--json"]);
    let all: Vec<Value> = serde_json::from_str(&output.out).unwrap();
    let failed =
        Vec::from_iter(all.iter().filter(|it| it["ok"] == false).map(|it| text(&it["name"]).to_owned()));
    assert_eq!(output.code, Some(i32::from(!failed.is_empty())));
    (failed, output.out)
}

#[test]
fn a_verify_that_fails_on_the_base_stops_claims_until_the_worktree_has_what_it_needs() {
    let shop = Workshop::new(Mode::Tmux, "verify = ['cat', '.env', 'deps/lib']");
    shop.push("main", ".gitignore", ".env");
    shop.write("../clone/.env", "KEY=dummy");
    for step in ["implement", "review"] {
        shop.on_step(step, &format!("cat .env deps/lib && {IMPLEMENT}"));
    }
    let issue = shop.start();
    assert_has(shop.await_alert("cannot claim issues"), "cat: .env: No such file");
    shop.wait_for_cycles(3);
    assert_eq!(shop.worker(issue), Value::Null);

    shop.configure_rig(NEEDS_FILES);
    shop.assert_merged_once(&[issue]);
    assert_eq!(
        (shop.steps_run(issue).as_str(), shop.read("../setups").matches("1000").count()),
        ("implement review", 2)
    );
    assert_eq!(shop.github.origin.git(&["ls-tree", "--name-only", "main"]).unwrap(), ".gitignore\nwork-1000");
    shop.wait_until("the worktree to go", || !shop.worktree(issue).exists());
    assert_eq!((shop.alerts(""), shop.json(&["escalate", "list"])), (1, json!([])));
}

#[test]
fn a_service_that_stops_in_the_night_costs_no_attempt_and_stops_claims() {
    let shop = Workshop::new(Mode::Tmux, "verify = ['run-tests']");
    // The database comes back at the worst moment: after a run on the change, and before the run on the base.
    let comes_back = "if [ -e ~/mended ] && [ $GT_ISSUE != 0 ]; then rm ~/down; fi";
    shop.install("run-tests", &format!("if [ -e ~/down ]; then echo no database; {comes_back}; exit 1; fi"));
    shop.on_step("implement", &format!("{IMPLEMENT}; [ $GT_ISSUE = 1001 ] || touch ~/down"));
    let first = shop.start();
    assert_has(shop.await_alert("cannot claim issues"), "no database");
    let second = shop.file_issue();
    shop.wait_for_cycles(4);
    assert_eq!((&shop.worker(first)["attempts"], shop.worker(second)), (&json!({}), Value::Null));
    shop.write("../mended", "");
    shop.assert_merged_once(&[first, second]);
    assert_eq!((shop.steps_run(first).as_str(), shop.alerts("")), ("implement review", 1));
}

#[test]
fn a_worker_that_gets_no_worktree_gives_its_issue_back_until_that_is_mended() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.install("git-lfs", "exit 127");
    shop.push("main", ".gitattributes", "*.bin filter=lfs -text");
    let issues = [shop.file_issue(), shop.start()];
    assert_has(shop.await_alert("cannot claim issues"), "git-lfs is not on the PATH");
    assert_has(text(&shop.worker(issues[0])["reason"]), "git-lfs");
    shop.push("main", ".gitattributes", "# *.bin filter=lfs");
    shop.wait_until("new claims", || issues.iter().all(|issue| shop.worker(*issue)["status"] != "failed"));
    shop.assert_merged_once(&issues);
    assert_eq!((shop.alerts(""), shop.comments_on(issues[0]).len()), (1, 0));
}

#[test]
fn rig_check_names_each_fault_and_leaves_nothing_behind() {
    let shop = Workshop::new(Mode::Tmux, NEEDS_FILES);
    shop.github.with(|repo| {
        (repo.classic, repo.blocking_rules) = (None, vec![json!({ "type": "required_signatures" })])
    });
    shop.install("refuse", "echo 'Permission to acme/shop.git denied to ann.'; exit 1");
    let server_hook = shop.github.origin.path.join("hooks/pre-receive");
    std::fs::copy(shop.home.join("bin/refuse"), &server_hook).unwrap();
    let (failed, said) = failed_checks(&shop);
    assert_eq!(failed, ["label", "guard", "signing", "push", "worktree"]);
    for words in ["gh label create gt:ready", "--enable", "commit.gpgSign", "denied to ann", "copy names"] {
        assert_has(&said, words);
    }

    shop.github.with(|repo| {
        (repo.classic, repo.blocking_rules) = (Some(Rules::strict_with("test")), Vec::new());
        repo.labels.push(LABEL.into());
    });
    std::fs::remove_file(server_hook).unwrap();
    shop.write("../clone/.env", "KEY=dummy");
    shop.hook("pre-push", "no-such-linter");
    let (failed, said) = failed_checks(&shop);
    assert_eq!(failed, ["hooks"]);
    assert_has(said, "no-such-linter");
    shop.hook("pre-push", "true");
    assert_has(shop.ok(&["rig", "check", "shop"]), "Workers can work on shop.");
    assert_eq!(shop.github.origin.git(&["for-each-ref", "--format=%(refname)"]).unwrap(), "refs/heads/main");
    assert_eq!(git_in(&shop.home.join("clone"), &["worktree", "list"]).unwrap().lines().count(), 1);
}

#[test]
fn rig_add_creates_the_label_once_and_offers_the_check() {
    let shop = Workshop::new(Mode::Tmux, "");
    let add = |name| shop.ok(&["rig", "add", name, REPO, "--api-url", &shop.github.url, "--path", "clone"]);
    let said = add("one");
    assert!(said.contains("Created the label gt:ready") && said.contains("`gt rig check one`"), "{said}");
    assert!(!add("two").contains("label"));
    assert_eq!(shop.github.with(|repo| repo.labels.clone()), [LABEL]);
}

#[test]
fn a_worker_with_a_home_of_its_own_still_finds_the_clone_in_the_users() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.write("../other-home/steps", "");
    shop.configure(&format!("{}env.HOME = '{}/other-home'\n", shop.read("town.toml"), shop.home.display()));
    let issue = shop.start();
    shop.assert_merged_once(&[issue]);
    assert_has(shop.read("../other-home/steps"), "implement");
}
