//! Tests of the machine around a town: its sleep, a container, and a sandbox.

use std::os::unix::process::CommandExt;

use nix::sys::signal::Signal;

use crate::harness::*;
use crate::workers::put_worker;

/// The id of the user `nobody`.
const NOBODY: u32 = 65534;

/// The pids of the holds on the machine's sleep that are in place.
fn holds(town: &Town) -> Vec<i32> {
    let taken = town.read_so_far("../inhibitors");
    taken
        .lines()
        .map(|line| line.split(' ').next().unwrap().parse().unwrap())
        .filter(|pid| is_alive(*pid))
        .collect()
}

#[track_caller]
fn wait_for_holds(town: &Town, count: usize) -> Vec<i32> {
    town.wait_for(&format!("{count} holds on sleep"), || {
        Some(holds(town)).filter(|holds| holds.len() == count)
    })
}

#[test]
fn the_machine_is_kept_awake_only_while_an_agent_works() {
    let town = Town::up(
        Mode::Degraded,
        &format!("[daemon]\nkeep_awake = true\n[deacon]\ncycle = '200ms'\n{}", agent("a", IDLE)),
    );
    let first = wait_for_holds(&town, 1)[0];
    signal(first, Signal::SIGKILL);
    town.wait_until("another hold", || holds(&town).iter().any(|pid| *pid != first));

    town.ok(&["stop", "a"]);
    wait_for_holds(&town, 0);
    town.ok(&["start", "a"]);
    wait_for_holds(&town, 1);
    signal(town.daemon_pid(), Signal::SIGKILL);
    wait_for_holds(&town, 0);

    town.ok(&["up"]);
    wait_for_holds(&town, 1);
    town.edit_config("= true", "= false");
    wait_for_holds(&town, 0);
}

#[test]
fn an_open_worker_keeps_the_machine_awake() {
    let town = Town::up(Mode::Degraded, "[deacon]\ncycle = '200ms'\n[rigs.shop]\nrepo = 'acme/shop'\n");
    put_worker(&town, 1, "waiting_ci", 0);
    town.wait_for_cycles(10);
    wait_for_holds(&town, 1);
    put_worker(&town, 1, "merged", 0);
    wait_for_holds(&town, 0);
}

#[test]
fn a_command_that_may_not_signal_its_own_cli_is_in_a_sandbox() {
    // The command runs as a user who may not signal pid 1, and so it needs a binary that any user can reach.
    let town = Town::uninitialized("town", Mode::Degraded);
    let mut copy = town.program("sh");
    copy.args(["-c", r#"chmod 755 . && cp "$0" gt && chmod 755 gt"#, GT]);
    run(copy, b"").expect_success();
    let status_under = |pid: &str| {
        let mut status = town.program("sh");
        status.args(["-c", &format!("GT_RUNTIME=claude GT_RUN_PID={pid} exec ./gt status")]);
        if nix::unistd::geteuid().is_root() {
            status.uid(NOBODY);
        }
        run(status, b"").expect_failure()
    };
    assert_has(status_under("1"), "running in a sandbox");
    assert_has(status_under("$$"), "there is no town");
}

#[cfg(target_os = "linux")]
mod on_linux {
    use super::*;

    #[test]
    fn a_refused_hold_on_sleep_falls_back_on_one_on_idleness() {
        let town = Town::new(Mode::Degraded, &format!("[deacon]\ncycle = '200ms'\n{}", agent("a", IDLE)));
        town.install(
            "systemd-inhibit",
            r#"case $1 in *sleep) exit 1 ;; esac; echo $$ "$1" >> "$HOME/inhibitors"; exec cat"#,
        );
        town.ok(&["up"]);
        town.wait_for_text("../inhibitors", "--what=idle\n");
    }

    fn children(pid: i32) -> Vec<i32> {
        let listed = std::fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
        listed.split_whitespace().map(|pid| pid.parse().unwrap()).collect()
    }

    /// Runs `gt daemon run` as the first process of a pid namespace, and makes the town's commands run in there. Returns
    /// the container, and the first process's pid as it is seen from outside.
    fn start_container(town: &mut Town) -> (Spawned, i32) {
        town.wrapper.clear();
        let mut command = town.unshare();
        command
            .args(["--pid", "--fork", "--kill-child", "--mount-proc", GT, "--town"])
            .arg(&town.root)
            .args(["daemon", "run"]);
        let container = town.spawn(command);
        let first = town.wait_for("the first process", || children(container.pid()).pop());
        town.wait_until("the daemon", || !children(first).is_empty());
        town.wrapper = ["nsenter", &format!("--target={first}"), "--pid", "--mount"].map(String::from).into();
        town.wrapper.extend(
            ["--user", "--preserve-credentials"]
                .map(String::from)
                .into_iter()
                .filter(|_| !nix::unistd::geteuid().is_root()),
        );
        (container, first)
    }

    #[test]
    fn as_a_containers_first_process_the_daemon_reaps_survives_a_crash_and_ends_in_order() {
        let script = "trap 'echo asked >> terms; exit' TERM; (sleep 0.1 &); echo $$ >> starts; while :; do sleep 600 & wait; done";
        let mut town = Town::new(Mode::Degraded, &agent("a", script));
        let (mut container, first) = start_container(&mut town);
        let (pid, daemon) = (town.pid("a"), town.daemon_pid());
        let mut kill = town.program("sh");
        kill.args(["-c", &format!("kill -9 {daemon}")]);
        run(kill, b"").expect_success();
        town.event("daemon.died");
        town.wait_until("no zombie", || children(first).into_iter().all(is_alive));
        assert_eq!(town.pid("a"), pid);

        signal(first, Signal::SIGTERM);
        assert!(container.0.wait().unwrap().success());
        assert_eq!(town.read("agents/a/terms"), "asked\n");

        let (mut container, _) = start_container(&mut town);
        town.wait_until("the agent's next run", || town.starts("a").len() == 2);
        assert_has(town.ok(&["down"]), "The town is down: stopped");
        assert!(container.0.wait().unwrap().success());
        town.wrapper.clear();
        assert_eq!(town.read("agents/a/terms"), "asked\nasked\n");
    }

    #[test]
    fn the_two_readers_of_processes_are_never_mixed_in_one_town() {
        let town = Town::new(Mode::Degraded, &agent("a", IDLE));
        let mut up = town.command(&["up"]);
        up.env(PORTABLE_PROCESSES, "1");
        run(up, b"").expect_success();
        let mut restart = town.command(&["restart", "a"]);
        restart.env_remove(PORTABLE_PROCESSES);
        assert_has(run(restart, b"").expect_failure(), "cannot be seen from here");
    }
}
