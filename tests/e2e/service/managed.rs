//! Tests of gt's commands under a service manager, which restarts the daemon unless it was told to stop it.

use std::fs;
use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::*;
use crate::rigs::{Shop, TOKEN};

fn managed(mode: Mode, config: &str) -> Town {
    let town = Town::new(mode, config);
    town.install_fake_service_managers();
    town
}

/// Returns the pid of the daemon that the fake manager started last, or 0 if there is none.
fn service_pid(town: &Town) -> i32 {
    town.read_so_far("../manager/main-pid").parse().unwrap_or(0)
}

#[test]
fn the_commands_cooperate_with_systemd() {
    let town = use_service_from_install_to_uninstall(Mode::Tmux, "systemd");
    assert_has(town.read("../manager/calls"), "--user daemon-reload\n--user enable gt-town-");
    assert!(!town.home.join("manager/enabled").exists());
}

#[test]
fn the_commands_cooperate_with_launchd() {
    let calls = use_service_from_install_to_uninstall(Mode::Degraded, "launchd").read("../manager/calls");
    let domain = format!("gui/{}", nix::unistd::getuid());
    assert_has(&calls, &format!("bootstrap {domain} /"));
    assert_has(&calls, &format!("bootout {domain}/local.gt.town-"));
}

/// Installs a service, runs the usual commands under it, and uninstalls it.
fn use_service_from_install_to_uninstall(mode: Mode, format: &str) -> Town {
    let town = managed(mode, &agent("a", IDLE));
    town.ok(&["up"]);
    let first = town.daemon_pid();
    let pid = town.pid("a");
    assert_has(town.ok(&["service", "install", "--yes", "--format", format]), "The daemon runs as");
    assert_eq!((is_alive(first), town.daemon_pid(), town.pid("a")), (false, service_pid(&town), pid));
    let status = town.json(&["service", "status"]);
    assert_eq!([&status["installed"], &status["enabled"], &status["active"]], [true; 3]);

    signal(town.daemon_pid(), Signal::SIGKILL);
    town.wait_until("the next daemon", || town.events("daemon.started").len() == 3);
    assert_has(town.ok(&["events", "--since", "1h"]), "): 1 outage of the daemon.");
    town.ok(&["daemon", "stop"]);
    assert_eq!(town.json(&["service", "status"])["active"], false);
    town.ok(&["up"]);
    assert_eq!((town.daemon_pid(), town.starts("a")), (service_pid(&town), vec![pid]));

    town.ok(&["down"]);
    assert_eq!(town.processes(), []);
    town.ok(&["daemon", "start"]);
    let pid = town.successor("a", pid);
    assert_eq!(town.daemon_pid(), service_pid(&town));

    assert_has(town.ok(&["service", "uninstall"]), "The agents run on, unwatched");
    assert!(!Path::new(text(&status["path"])).exists() && is_alive(pid));
    assert_eq!(town.json(&["daemon", "status"])["running"], false);
    assert_has(town.ok(&["service", "uninstall"]), "nothing was changed");
    town
}

#[test]
fn install_shows_the_file_and_asks_and_a_refusal_leaves_nothing() {
    let mut town = managed(Mode::Degraded, "");
    town.variables.push(("OPENAI_API_KEY".into(), "dummy".into()));
    let answer = |answer: &str| run(town.command(&["service", "install"]), answer.as_bytes());
    for no in ["", "n\n"] {
        let asked = answer(no);
        assert_has(&asked.out, "Type=notify");
        assert_has(asked.expect_failure(), "nothing was changed");
    }
    town.write("../manager/unreachable", "");
    assert_has(answer("y\n").expect_failure(), "nothing was installed: `systemctl --user daemon-reload`");
    assert_eq!(town.json(&["service", "status"])["installed"], false);

    fs::remove_file(town.home.join("manager/unreachable")).unwrap();
    let said = answer("y\n").expect_success();
    assert_has(&said, "`loginctl enable-linger`");
    assert_has(&said, "do not get this shell's OPENAI_API_KEY");
    town.write("../linger", "");
    assert!(!town.ok(&["service", "status"]).contains("Lingering"));

    let warnings_of_up = || {
        town.ok(&["down"]);
        let up = town.gt(&["up"]);
        assert_eq!(up.code, Some(0), "{}", up.err);
        up.err
    };
    assert_has(warnings_of_up(), "do not get this shell's OPENAI_API_KEY");
    town.write("../.config/gt/service.env", "OPENAI_API_KEY=dummy\n");
    assert_eq!(warnings_of_up(), "");
}

#[test]
fn a_service_that_does_not_start_is_an_error_and_the_town_keeps_a_daemon() {
    let town = Town::up(Mode::Degraded, "");
    town.install("systemctl", r#"[ "$2" != start ] || { echo 'Job failed' >&2; exit 1; }"#);
    assert_has(
        town.fails(&["service", "install", "--yes"]),
        "did not start (see `journalctl --user -u gt-town-",
    );
    assert_eq!(town.json(&["daemon", "status"])["running"], true);
}

#[test]
fn a_reboot_brings_back_all_but_what_a_person_stopped() {
    let town = managed(Mode::Tmux, &[agent("a", IDLE), agent("stopped", IDLE)].concat());
    town.ok(&["service", "install", "--yes"]);
    let pid = town.pid("a");
    let _ = town.pid("stopped");
    town.wait_for_text("agents/stopped/starts", "\n");
    town.ok(&["session", "stop", "stopped"]);
    town.reboot();
    let pid = town.successor("a", pid);
    town.pid("deacon");
    assert_eq!((town.agent("stopped")["state"].take(), town.starts("stopped").len()), (json!("stopped"), 1));
    assert_eq!((town.agent("a")["restarts"].take(), town.inbox("overseer").len()), (json!(0), 0));

    town.ok(&["down"]);
    town.reboot();
    assert_stands_by(&town);
    town.ok(&["up"]);
    assert_eq!(town.daemon_pid(), service_pid(&town));
    town.successor("a", pid);
}

/// Asserts that the service's process is alive but starts nothing. Two seconds are many times what a daemon takes to
/// start its agents.
fn assert_stands_by(town: &Town) {
    town.wait_until("the service's daemon", || is_alive(service_pid(town)));
    let pid = service_pid(town);
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert_eq!((town.agent("a")["state"].take(), service_pid(town)), (json!("stopped"), pid));
    assert_eq!(town.json(&["daemon", "status"])["running"], false);
}

#[test]
fn a_manager_that_cannot_be_reached_neither_undoes_down_nor_prevents_up() {
    let town = managed(Mode::Degraded, &agent("a", IDLE));
    town.ok(&["service", "install", "--yes"]);
    let daemon = town.daemon_pid();
    town.write("../manager/unreachable", "");
    assert_has(town.gt(&["down"]).err, "the service could not be stopped");
    town.wait_until("the manager's restart", || service_pid(&town) != daemon);
    assert_stands_by(&town);

    let up = town.gt(&["up"]);
    assert_has(&up.err, "a daemon is started without the service");
    up.expect_success();
    town.pid("a");
    fs::remove_file(town.home.join("manager/unreachable")).unwrap();
}

#[test]
fn the_token_comes_from_up_and_after_a_reboot_from_the_environment_file() {
    let shop = Shop::in_mode(
        Mode::Degraded,
        &format!("[deacon]\ncycle = '200ms'\n{}", agent("a", "env > seen; exec sleep 600")),
    );
    let town = &shop.town;
    let await_request_with = |token: &str| {
        let has_it = || shop.github.requests("GET").iter().any(|it| it.token.as_deref() == Some(token));
        town.wait_until("a request with the token", has_it);
    };
    town.install_fake_service_managers();
    town.ok(&["service", "install", "--yes"]);
    await_request_with(TOKEN);

    town.wait_for_text("agents/a/seen", "GT_ROOT=");
    town.install_fake_clis();
    town.install("gh", "exit 1");
    assert_has(town.gt(&["doctor"]).out, "a reboot stops claims and merges");
    town.write("../.config/gt/service.env", "GITHUB_TOKEN=from-the-file\nANTHROPIC_API_KEY=dummy\n");
    let findings = town.gt(&["doctor"]).out;
    assert!(findings.contains("other users may read") && !findings.contains("a reboot stops"), "{findings}");
    town.reboot();
    await_request_with("from-the-file");
    town.wait_for_text("agents/a/seen", "ANTHROPIC_API_KEY=dummy");
    assert!(["from-the-file", "GT_SERVICE"].iter().all(|it| !town.read("agents/a/seen").contains(it)));
}
