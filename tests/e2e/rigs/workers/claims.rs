//! Tests of which issues are claimed, and of when none is.

use super::*;

#[test]
fn the_oldest_issues_are_claimed_up_to_the_limit() {
    let shop = Workshop::new(Mode::Tmux, "max_workers = 2");
    shop.on_step("implement", "exec sleep 600");
    let [first, second, third] = [shop.file_issue(), shop.file_issue(), shop.start()];
    shop.await_status(second, "implementing");
    shop.wait_for_cycles(3);
    assert_eq!((&shop.worker(first)["status"], shop.worker(third)), (&"implementing".into(), Value::Null));
    assert_eq!(shop.json(&["rig", "status", "shop"])["claims"]["queued"], 1);
    assert_has(shop.fails(&["agent", "remove", &format!("shop/{first}")]), "gt worker cancel");
    assert_has(shop.fails(&["worker", "list", "--rig", "shpo"]), "shpo");
    shop.ok(&["worker", "cancel", &format!("shop/{first}")]);
    shop.await_status(third, "implementing");
}

#[test]
fn nothing_is_claimed_without_room_a_guard_or_a_program_or_while_paused() {
    let shop = Workshop::new(Mode::Tmux, "");
    let issue = shop.file_issue();
    let why_not_claimed = || {
        shop.ok(&["deacon", "patrol", "--once"]);
        assert_eq!(shop.worker(issue), Value::Null);
        shop.json(&["rig", "status", "shop"])["claims"]["obstacle"].take()
    };
    let cases = [
        ("min_free_memory = '900TiB'", "of memory free"),
        ("min_free_disk = '900TiB'", "of disk free"),
        ("verify = ['no-such-program']", "no-such-program"),
    ];
    for (setting, words) in cases {
        shop.configure_rig(setting);
        assert_has(text(&why_not_claimed()), words);
    }
    assert_eq!(shop.alerts("cannot claim issues"), 1);
    shop.configure_rig("");
    let rules = shop.github.with(|repo| repo.classic.take());
    why_not_claimed();
    shop.ok(&["pause"]);
    shop.github.with(|repo| repo.classic = rules);
    why_not_claimed();
    shop.ok(&["resume"]);
    shop.ok(&["up"]);
    shop.assert_merged_once(&[issue]);
    assert!(!shop.ok(&["escalate", "list"]).contains("cannot claim"));
}

#[test]
fn a_pause_holds_a_worker_where_it_is() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step("implement", &format!("{IMPLEMENT}; {AWAIT_GO}"));
    let issue = shop.start();
    shop.await_agent();
    shop.ok(&["pause"]);
    shop.proceed();
    shop.event("agent.exited");
    shop.wait_for_cycles(5);
    assert_eq!(shop.status_history(issue), "claimed implementing");
    shop.ok(&["resume"]);
    shop.assert_merged_once(&[issue]);
    assert_eq!(shop.steps_run(issue), "implement review");
}

#[test]
fn rig_add_finds_the_repository_from_a_clone() {
    let town = Town::new(Mode::Tmux, "");
    git_in(&town.home, &["init", "--quiet", "shop"]).unwrap();
    let clone = town.home.join("shop");
    std::fs::create_dir(clone.join("src")).unwrap();
    let add = |args: &[&str]| {
        let mut command = town.command(&[&["rig", "add"], args].concat());
        command.current_dir(clone.join("src"));
        run(command, b"")
    };
    assert_has(add(&[]).expect_failure(), "cannot tell which remote");
    git_in(&clone, &["remote", "add", "origin", "https://me:secret@github.com/acme/shop.git"]).unwrap();
    assert_has(add(&["--runtime", "claude"]).expect_success(), "Added shop for acme/shop");
    git_in(&clone, &["remote", "set-url", "origin", "git@github.com:acme/till.git"]).unwrap();
    assert_has(add(&["till"]).expect_success(), "claims no issue until");
    let config = town.read("town.toml");
    assert!(config.contains(clone.to_str().unwrap()) && config.contains("[rigs.shop.worker]"), "{config}");
    assert!(config.contains("acme/till") && !config.contains("secret"), "{config}");
    assert_has(town.fails(&["rig", "add", "other"]), "not in a git clone");
}
