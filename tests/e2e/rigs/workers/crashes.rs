//! The Deacon, the daemon or the whole town dies under a worker.

use std::collections::BTreeSet;
use std::os::unix::fs::symlink;
use std::sync::mpsc;

use nix::sys::signal::Signal;
use rusqlite::Connection;

use super::*;
use crate::rigs::server::Fault;

const PASSING_STATUSES: usize = 12;

in_both_modes!(usually with_tmux: the_deacon_is_killed_in_each_status);
in_both_modes!(usually degraded: the_daemon_is_killed_in_each_status);

fn the_deacon_is_killed_in_each_status(mode: Mode) {
    strike_in_each_status(mode, |shop| {
        let deacon = shop.pid("deacon");
        signal(deacon, Signal::SIGKILL);
        // GitHub carries out a write at once, and not after the next Deacon has looked for it.
        shop.wait_until("it to die", || !is_alive(deacon));
        shop.github.let_go();
        shop.successor("deacon", deacon);
        shop.ok(&["daemon", "clear-backoff", "deacon"]);
    });
}

fn the_daemon_is_killed_in_each_status(mode: Mode) {
    strike_in_each_status(mode, |shop| {
        let daemon = shop.daemon_pid();
        signal(daemon, Signal::SIGKILL);
        shop.wait_until("it to die", || !is_alive(daemon));
        shop.ok(&["up"]);
    });
}

/// One issue takes every side trip. Each status is struck once, and so is each kind of write to GitHub and
/// the first push, all of which go through without their sender hearing of it.
fn strike_in_each_status(mode: Mode, strike: fn(&Workshop)) {
    let shop = Workshop::new(mode, "");
    shop.on("implement", &format!("echo ours > price; touch broken; {AWAIT_GO}"));
    shop.on("resolve", "echo both > price");
    shop.on("fix", "rm broken");
    shop.on("review", "test -e mended || gt done --request-changes -m 'No test.'");
    shop.on("address", "touch mended");
    let [pushed, struck] = ["pushed", "struck"].map(|name| shop.home.join(name));
    let hook = format!(
        "grep -q gt/issue || exit 0; touch {0}; until [ -e {1} ] || [ ! -e {0} ]; do sleep 0.1; done",
        pushed.display(),
        struck.display()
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
        let push = || (pushed.exists() && !struck.exists()).then(|| "PUSH".to_owned());
        held.try_recv().ok().or_else(push).map(Some).or(has_ended().then_some(None))
    }) {
        strike(&shop);
        if point == "implementing" {
            shop.push("main", "price", "theirs");
            shop.proceed();
        } else if point == "PUSH" {
            shop.write("../struck", "");
        }
        shop.github.let_go();
        points.push(point);
    }
    shop.assert_merged_once(&[issue]);
    let (statuses, writes): (Vec<_>, Vec<_>) = points.iter().partition(|point| !point.starts_with('P'));
    assert_eq!((statuses.len(), writes.len()), (PASSING_STATUSES, 4), "{points:?}");
    assert_eq!(shop.steps(issue), "implement resolve fix review address review");
    assert_eq!((shop.on_main("price").unwrap().as_str(), shop.said_on(1).len()), ("both", 1));
}

#[test]
fn after_the_town_was_down_a_step_with_no_conversation_fails_and_the_others_go_on() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on("implement", &format!("{IMPLEMENT}; [ $GT_ISSUE = 1001 ] || {{ {AWAIT_GO}; }}"));
    shop.on("review", &format!("touch ~/reviewing; {AWAIT_GO}"));
    let [implementing, reviewing] = [shop.file_issue(), shop.start()];
    shop.wait_until("the review", || shop.home.join("reviewing").exists());
    shop.wait_until("the work", || shop.tree(implementing).join("work-1000").exists());
    signal(shop.daemon_pid(), Signal::SIGKILL);
    // As a reboot leaves it: no process, and no exit status.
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

    shop.on("implement", "");
    shop.ok(&["worker", "retry", &implementing.to_string()]);
    shop.assert_merged_once(&[implementing, reviewing]);
    assert_eq!(shop.on_main("work-1000").unwrap(), "done");
}

#[test]
fn down_ends_a_workers_verification_and_up_runs_it_again() {
    let shop = Workshop::new(Mode::Tmux, "verify = ['on-verify']");
    shop.on("verify", AWAIT_GO);
    let issue = shop.start();
    shop.await_agent();
    shop.ok(&["down"]);
    assert_eq!(shop.processes(), []);
    shop.proceed();
    shop.ok(&["up"]);
    shop.assert_merged_once(&[issue]);
    assert_eq!(shop.steps(issue), "implement review");
}

#[test]
fn a_restore_does_not_revive_a_finished_step() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.on("implement", &format!("{IMPLEMENT}; {AWAIT_GO}"));
    let issue = shop.start();
    shop.await_agent();
    let backup = shop.json(&["backup", "now"])["name"].take();
    shop.proceed();
    shop.assert_merged_once(&[issue]);
    shop.ok(&["down"]);
    shop.ok(&["backup", "restore", text(&backup)]);
    shop.ok(&["up"]);
    shop.wait_for_cycles(5);
    assert_eq!((shop.steps(issue).as_str(), shop.agent("shop/1000")), ("implement review", Value::Null));
    assert_eq!(shop.worker(issue)["status"], "merged");
}
