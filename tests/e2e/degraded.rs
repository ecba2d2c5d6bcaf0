//! Tests of running without tmux, and of changing between the two modes.

use std::fs;
use std::os::unix::fs::symlink;

use nix::sys::signal::Signal;
use nix::unistd::{Pid, getsid};

use crate::harness::*;

#[test]
fn without_tmux_agents_get_their_own_session_a_log_and_mail() {
    let town = Town::new(Mode::Tmux, &agent("a", "echo to stdout; echo to stderr >&2; exec cat"));
    let bin = town.home.join("bin");
    for program in ["sh", "cat"] {
        symlink(which::which(program).unwrap(), bin.join(program)).unwrap();
    }
    let mut up = town.command(&["up"]);
    up.env("PATH", &bin);
    assert_has(run(up, b"").expect_success(), "degraded (tmux is not installed)");

    // This command does have tmux on its PATH, but it uses the daemon's mode all the same.
    assert_eq!(town.json(&["status"])["mode"], "degraded");
    let pid = town.pid("a");
    assert_eq!(getsid(Some(Pid::from_raw(pid))).unwrap().as_raw(), pid);
    town.wait_until("its output", || town.ok(&["peek", "a"]) == "to stdout\nto stderr\n");
    for _ in 0..2 {
        assert_has(town.ok(&["nudge", "a", "hello"]), "fell back to mail");
    }
    assert_eq!((town.inbox("a").len(), &town.inbox("a")[0]["body"]), (1, &"hello".into()));
    assert_has(town.fails(&["attach", "a"]), "gt peek a");
    assert_eq!(town.agent("a")["restarts"], 0);
}

#[test]
fn a_tmux_that_is_old_or_broken_means_degraded_until_it_works() {
    let cannot_start = "case $* in -V) echo tmux 3.4 ;; *start-server*) echo 'no pty' >&2; exit 1 ;; *) echo 'no server running' >&2; exit 1 ;; esac";
    for (script, reason) in [("echo tmux 2.9a", "older than 3.2"), (cannot_start, "no pty")] {
        let town = Town::new(Mode::Tmux, "[daemon]\ntick = '100ms'");
        town.install("tmux", script);
        assert_has(town.ok(&["up"]), reason);
        let deacon = town.pid("deacon");

        fs::remove_file(town.home.join("bin/tmux")).unwrap();
        town.wait_until("normal mode", || town.json(&["status"])["mode"] == "normal");
        assert_eq!(town.pid("deacon"), deacon);
    }
}

#[test]
fn a_tmux_that_is_missing_for_a_moment_changes_no_mode() {
    let mut town = Town::new(Mode::Tmux, "[daemon]\ntick = '100ms'\n[deacon]\ncycle = '100ms'\n");
    let bin = town.home.join("bin");
    for tool in ["sh", "sleep", "tmux"] {
        symlink(which::which(tool).unwrap(), bin.join(tool)).unwrap();
    }
    town.variables.push(("PATH".into(), bin.display().to_string()));
    town.ok(&["up"]);
    let (link, hidden) = (bin.join("tmux"), bin.join("hidden-tmux"));
    fs::rename(&link, &hidden).unwrap();
    town.edit_config("[deacon]", &format!("{}[deacon]", agent("a", IDLE)));
    town.wait_for_cycles(4);
    fs::rename(&hidden, &link).unwrap();
    town.pid("a");
    assert_eq!(
        (town.agent("a")["mode"].take(), town.events("town.mode_changed").len()),
        ("normal".into(), 0)
    );

    fs::rename(&link, &hidden).unwrap();
    assert_has(text(&town.event("town.mode_changed")["reason"]), "is not installed");
    fs::rename(&hidden, &link).unwrap();
}

#[test]
fn a_change_of_mode_starts_no_second_copy() {
    for (first, second) in [(Mode::Tmux, Mode::Degraded), (Mode::Degraded, Mode::Tmux)] {
        let mut town = Town::up(first, &format!("[daemon]\ntick = '100ms'\n{}", agent("a", IDLE)));
        let a = town.pid("a");
        let deacon = town.pid("deacon");
        town.ok(&["daemon", "stop"]);
        town.mode = second;
        town.ok(&["up"]);
        town.wait_for_ticks(3);
        assert_eq!((town.pid("a"), town.pid("deacon"), town.starts("a")), (a, deacon, vec![a]));

        signal(a, Signal::SIGKILL);
        town.successor("a", a);
        assert_eq!(town.agent("a")["mode"], second.pick("normal", "degraded"));
        town.ok(&["down"]);
        assert_eq!(town.processes(), []);
    }
}

#[test]
fn a_large_log_is_rotated_while_its_agent_runs() {
    let town =
        Town::up(Mode::Degraded, &agent("a", "yes flood | head -n 2000000; echo the end; exec sleep 600"));
    let size = |file: &str| fs::metadata(town.root.join(file)).map_or(0, |file| file.len());
    town.wait_until("the rotation", || size("logs/gt-a.log.1") > 0 && size("logs/gt-a.log") < 5 << 20);
    assert_eq!(town.ok(&["peek", "a", "-n", "3"]).lines().count(), 3);
    assert_eq!(town.agent("a")["restarts"], 0);
}
