//! Tests of git as people have it: hooks, LFS, signing keys, outages, rebase merges and renamed repositories.

use serde_json::json;

use super::*;

#[test]
fn a_slow_hook_holds_up_only_its_own_worker_and_cancel_ends_it() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.hook("pre-push", "! grep -q issue-1000 || { touch ~/waiting; exec sleep 601; }");
    let [slow, other] = [shop.file_issue(), shop.start()];
    shop.await_agent();
    shop.await_status(other, "merged");
    assert_has(shop.ok(&["worker", "cancel", &slow.to_string()]), "it has commits that were not pushed");
    assert!(!shop.processes().iter().any(|(_, command)| command == "sleep 601"));
}

#[test]
fn a_worktree_gets_its_submodules_and_lfs_files_and_a_large_file_is_pushed_as_a_pointer() {
    let shop = Workshop::new(Mode::Tmux, "");
    let lfs = concat!(env!("CARGO_MANIFEST_DIR"), "/target/git-lfs/git-lfs");
    assert!(std::fs::exists(lfs).unwrap(), "there is no {lfs}; scripts/install-test-tools installs it");
    std::os::unix::fs::symlink(lfs, shop.home.join("bin/git-lfs")).unwrap();
    shop.write(
        "../.gitconfig",
        "[user]\nname = ann\nemail = ann@example.test\n[protocol \"file\"]\nallow = always\n",
    );
    shop.shell(
        "git init -q lib; echo 1 > lib/version; git -C lib add .; git -C lib commit -qm First
         cd person; git submodule add -q ~/lib lib; git lfs install --local; git lfs track '*.bin'; echo old > old.bin
         git add -A; git commit -qm Files; git push -q origin HEAD:main",
    );
    shop.on_step("implement", "cat lib/version old.bin > new.bin");
    let issue = shop.start();
    shop.assert_merged_once(&[issue]);
    assert_has(shop.file_on_main("new.bin").unwrap(), "version https://git-lfs");
    assert_eq!(shop.shell("cd person; git pull -q origin main; cat new.bin"), "1\nold\n");
    shop.wait_until("the worktree to go", || !shop.worktree(issue).exists());
}

#[test]
fn a_locked_key_and_then_an_outage_of_git_cost_nothing() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.shell(
        "ssh-keygen -qt ed25519 -N '' -f key; cd clone
         git config gpg.format ssh; git config user.signingKey ~/key; git config commit.gpgSign true",
    );
    shop.on_step("review", AWAIT_GO);
    let issue = shop.start();
    shop.await_agent();
    let rename = |from: &str, to: &str| std::fs::rename(shop.home.join(from), shop.home.join(to)).unwrap();
    rename("key", "locked");
    shop.push("main", "other", "change");
    shop.proceed();
    assert_has(shop.await_alert("cannot claim issues"), "git cannot sign commits");

    let clone = |args: &[&str]| git_in(&shop.home.join("clone"), args).unwrap();
    shop.install("down", "echo 'ssh: connect to host github.test port 22: Connection timed out' >&2; exit 1");
    clone(&["config", "remote.origin.uploadpack", "down"]);
    rename("locked", "key");
    shop.await_waiting_for(issue, "Connection timed out");
    shop.wait_for_cycles(12);
    clone(&["config", "--unset", "remote.origin.uploadpack"]);
    shop.assert_merged_once(&[issue]);
    assert_eq!((shop.steps_run(issue).as_str(), shop.alerts("")), ("implement review", 1));
}

#[test]
fn a_resolved_conflict_is_squashed_for_a_repository_that_only_rebases() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.github.with(|repo| (repo.allows_merge_commit, repo.allows_squash_merge) = (false, false));
    shop.on_step("implement", &format!("echo ours > price; {AWAIT_GO}"));
    shop.on_step("resolve", "echo both > price");
    let issue = shop.start();
    shop.await_agent();
    let theirs = shop.push("main", "price", "theirs");
    shop.proceed();
    shop.assert_merged_once(&[issue]);
    assert_eq!(shop.github.origin.git(&["rev-parse", &format!("gt/issue-{issue}^@")]).unwrap(), theirs);
    assert_eq!(
        (shop.file_on_main("price").unwrap().as_str(), shop.steps_run(issue).as_str()),
        ("both", "implement resolve review")
    );
}

#[test]
fn a_worker_follows_a_transfer_of_the_repository_and_the_edit_of_the_config() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step("implement", &format!("{IMPLEMENT}; {AWAIT_GO}"));
    shop.on_step("review", "until [ -e ~/edited ]; do sleep 0.1; done");
    let issue = shop.start();
    shop.await_agent();
    shop.github.with(|repo| repo.name = "corp/store");
    shop.proceed();
    shop.await_status(issue, "in_review");
    shop.edit_config(REPO, "corp/store");
    shop.wait_for_cycles(3);
    shop.write("../edited", "");
    shop.assert_merged_once(&[issue]);
    assert_eq!((shop.events("repo.renamed").len(), shop.json(&["escalate", "list"])), (1, json!([])));
}
