//! Tests in which the Deacon, the daemon or the whole town dies while a worker is active.

use std::collections::BTreeSet;
use std::os::unix::fs::symlink;
use std::sync::mpsc;

use nix::sys::signal::Signal;
use rusqlite::Connection;

use super::*;
use crate::rigs::server::Fault;

/// How many different statuses the worker goes through before `merged`.
const STATUSES_BEFORE_MERGED: usize = 12;

in_both_modes!(usually with_tmux: the_deacon_is_killed_in_each_status);
in_both_modes!(usually degraded: the_daemon_is_killed_in_each_status);

fn the_deacon_is_killed_in_each_status(mode: Mode) {
    crash_in_each_status(mode, |shop| {
        let deacon = shop.pid("deacon");
        signal(deacon, Signal::SIGKILL);
        // GitHub must carry out a held write now, and not after the next Deacon has checked for it.
        shop.wait_until("it to die", || !is_alive(deacon));
        shop.github.release_held();
        shop.successor("deacon", deacon);
        shop.ok(&["daemon", "clear-backoff", "deacon"]);
    });
}

fn the_daemon_is_killed_in_each_status(mode: Mode) {
    crash_in_each_status(mode, |shop| {
        let daemon = shop.daemon_pid();
        signal(daemon, Signal::SIGKILL);
        shop.wait_until("it to die", || !is_alive(daemon));
        shop.ok(&["up"]);
    });
}

/// Takes one issue through a conflict, a CI failure and a review that asks for changes, and calls `crash` once in each
/// status. It also calls `crash` during each kind of write to GitHub and during the first push. Those all take effect,
/// but a sender that was killed never gets the reply.
fn crash_in_each_status(mode: Mode, crash: fn(&Workshop)) {
    let shop = Workshop::new(mode, "");
    shop.on_step("implement", &format!("echo ours > price; touch broken; {AWAIT_GO}"));
    shop.on_step("resolve", "echo both > price");
    shop.on_step("fix", "rm broken");
    shop.on_step("review", "test -e mended || gt done --request-changes -m 'No test.'");
    shop.on_step("address", "touch mended");
    let [pushed, crashed] = ["pushed", "struck"].map(|name| shop.home.join(name));
    let hook = format!(
        "grep -q gt/issue || exit 0; touch {0}; until [ -e {1} ] || [ ! -e {0} ]; do sleep 0.1; done",
        pushed.display(),
        crashed.display()
    );
    shop.install("hook", &hook);
    symlink(shop.home.join("bin/hook"), shop.github.origin.path.join("hooks/post-receive")).unwrap();

    let database = Connection::open(shop.root.join("gt.db")).unwrap();
    let (holds, held) = mpsc::channel();
    database.busy_timeout(std::time::Duration::from_secs(30)).unwrap();
    let mut seen = BTreeSet::from(["merged".to_owned()]);
    shop.github.intercept(move |_, line| {
        let point = match line {
            _ if !line.starts_with("GET") => line.into(),
            _ => database.query_row("SELECT status FROM workers", [], |row| row.get::<_, String>(0)).ok()?,
        };
        seen.insert(point.clone()).then(|| holds.send(point)).map(|_| Fault::Held)
    });
    let issue = shop.start();
    let mut points = Vec::new();
    let has_ended = || ["merged", "failed"].iter().any(|end| shop.worker(issue)["status"] == *end);
    while let Some(point) = shop.wait_for("the next point", || {
        let push = || (pushed.exists() && !crashed.exists()).then(|| "PUSH".to_owned());
        held.try_recv().ok().or_else(push).map(Some).or(has_ended().then_some(None))
    }) {
        crash(&shop);
        if point == "implementing" {
            shop.push("main", "price", "theirs");
            shop.proceed();
        } else if point == "PUSH" {
            shop.write("../struck", "");
        }
        shop.github.release_held();
        points.push(point);
    }
    shop.assert_merged_once(&[issue]);
    let (statuses, writes): (Vec<_>, Vec<_>) = points.iter().partition(|point| !point.starts_with('P'));
    assert_eq!((statuses.len(), writes.len()), (STATUSES_BEFORE_MERGED, 4), "{points:?}");
    assert_eq!(shop.steps_run(issue), "implement resolve fix review address review");
    assert_eq!((shop.file_on_main("price").unwrap().as_str(), shop.comments_on(1).len()), ("both", 1));
}

/// The worker stands in for a Codex that has not got as far as reporting its session.
#[test]
fn a_step_begins_again_if_its_cli_was_still_loading_when_tmux_died() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.install("codex", "echo >> ~/starts; exec sleep 600");
    shop.configure(&format!("{QUICK}{}[rigs.shop.worker]\nruntime = 'codex'\n", rig_table(&shop.github.url)));
    let issue = shop.start();
    shop.wait_until("the first start", || shop.has("../starts"));
    signal(shop.server_pid(), Signal::SIGKILL);
    shop.wait_until("the second start", || shop.read("../starts").lines().count() == 2);
    shop.await_status(issue, "implementing");
}

#[test]
fn after_the_town_was_down_a_step_with_no_conversation_fails_and_the_others_go_on() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step("implement", &format!("{IMPLEMENT}; [ $GT_ISSUE = 1001 ] || {{ {AWAIT_GO}; }}"));
    shop.on_step("review", &format!("touch ~/reviewing; {AWAIT_GO}"));
    let [implementing, reviewing] = [shop.file_issue(), shop.start()];
    shop.wait_until("the review", || shop.home.join("reviewing").exists());
    shop.wait_until("the work", || shop.worktree(implementing).join("work-1000").exists());
    signal(shop.daemon_pid(), Signal::SIGKILL);
    // This imitates a reboot, which leaves no process and no exit status.
    signal(shop.server_pid(), Signal::SIGKILL);
    shop.wait_until("everything to end", || {
        let left = shop.processes();
        left.iter().for_each(|(pid, _)| {
            let _ = nix::sys::signal::kill(nix::unistd::Pid::from_raw(*pid), Signal::SIGKILL);
        });
        left.is_empty()
    });
    shop.proceed();
    shop.ok(&["up"]);
    assert_has(text(&shop.await_status(implementing, "failed")["reason"]), "no stored session to resume");
    shop.await_status(reviewing, "merged");

    shop.on_step("implement", "");
    shop.ok(&["worker", "retry", &implementing.to_string()]);
    shop.assert_merged_once(&[implementing, reviewing]);
    assert_eq!(shop.file_on_main("work-1000").unwrap(), "done");
}

#[test]
fn down_ends_a_workers_verification_and_up_runs_it_again() {
    let shop = Workshop::new(Mode::Tmux, "verify = ['on-verify']");
    shop.on_step("verify", &format!("[ $GT_ISSUE = 0 ] || {{ {AWAIT_GO}; }}"));
    let issue = shop.start();
    shop.await_agent();
    shop.ok(&["down"]);
    assert_eq!(shop.processes(), []);
    shop.proceed();
    shop.ok(&["up"]);
    shop.assert_merged_once(&[issue]);
    assert_eq!(shop.steps_run(issue), "implement review");
}

#[test]
fn a_restore_does_not_revive_a_finished_step() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on_step("implement", &format!("{IMPLEMENT}; {AWAIT_GO}"));
    let issue = shop.start();
    shop.await_agent();
    let backup = shop.json(&["backup", "now"])["name"].take();
    shop.proceed();
    shop.assert_merged_once(&[issue]);
    shop.ok(&["down"]);
    shop.ok(&["backup", "restore", text(&backup)]);
    shop.ok(&["up"]);
    shop.wait_for_cycles(5);
    assert_eq!((shop.steps_run(issue).as_str(), shop.agent("shop/1000")), ("implement review", Value::Null));
    assert_eq!(shop.worker(issue)["status"], "merged");
}
