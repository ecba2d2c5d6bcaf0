//! Tests of the daemon: starting, stopping, being killed, and leaving nothing behind.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;

use crate::harness::*;

in_both_modes!(
    up_makes_a_town_and_starts_the_chain,
    a_killed_daemon_adopts_its_agents,
    down_leaves_no_process_behind,
    killing_the_daemon_at_any_moment_doubles_no_agent,
    a_pause_stops_every_automatic_start,
);

fn up_makes_a_town_and_starts_the_chain(mode: Mode) {
    let town = Town::uninitialized("gt", mode);
    let mut up = town.program(GT);
    up.arg("up");
    assert_has(run(up, b"").expect_success(), "Made a town");
    assert_eq!(fs::metadata(&town.root).unwrap().permissions().mode() & 0o777, 0o700);

    let status = town.json(&["status"]);
    assert_eq!(
        (&status["mode"], &status["paused"]),
        (&mode.pick("normal", "degraded").into(), &false.into())
    );
    assert_eq!(town.read("daemon/daemon.pid").lines().next().unwrap(), status["daemon"]["pid"].to_string());
    assert_eq!(
        (&status["agents"][0]["session"], &status["agents"][0]["state"]),
        (&"hq-deacon".into(), &"running".into())
    );
    town.wait_for_text("deacon/heartbeat.json", "unhealthy_agents");
    town.wait_for_text(BOOT_STATUS, "last_action");

    let pids = (town.daemon_pid(), town.pid("deacon"));
    assert_eq!(town.json(&["up"])["success"], true);
    assert_eq!((town.daemon_pid(), town.pid("deacon")), pids);
}

fn a_killed_daemon_adopts_its_agents(mode: Mode) {
    let town = Town::up(mode, &[agent("a", IDLE), agent("b", IDLE)].concat());
    let pids = || ["deacon", "a", "b"].map(|address| town.pid(address));
    let before = pids();
    let daemon = town.daemon_pid();

    signal(daemon, Signal::SIGKILL);
    town.wait_until("the daemon to die", || town.json(&["status"])["daemon"]["running"] == false);
    town.ok(&["up"]);
    assert_eq!((pids(), town.events("agent.adopted").len()), (before, 3));

    // The next tick is minutes away, so only a watch on the process can notice this.
    signal(before[1], Signal::SIGKILL);
    town.successor("a", before[1]);
}

fn down_leaves_no_process_behind(mode: Mode) {
    let stubborn = "trap '' TERM HUP; (perl -MPOSIX -e 'setsid; exec qw(sleep 601)' &); sleep 602 & env -u GT_RUN sleep 603 & wait";
    let town = Town::up(mode, &format!("{}restart = 'never'", agent("stubborn", stubborn)));
    let neighbour = Town::up(mode, &agent("stubborn", IDLE));
    let socket = town.socket();
    let neighbours_agent = neighbour.pid("stubborn");
    town.wait_until("its children", || {
        town.processes().iter().filter(|(_, line)| line.starts_with("sleep 60")).count() == 3
    });

    assert_has(town.ok(&["down", "--dry-run"]), "Would stop stubborn");
    town.ok(&["down"]);
    assert_eq!(town.processes(), []);
    assert!(!fs::exists(socket).unwrap() && is_alive(neighbours_agent));
    assert_has(town.ok(&["down"]), "nothing was running");

    town.ok(&["up"]);
    assert_eq!(
        (&town.agent("stubborn")["running"], &town.agent("stubborn")["restarts"]),
        (&true.into(), &0.into())
    );
}

fn killing_the_daemon_at_any_moment_doubles_no_agent(mode: Mode) {
    let names = ["a", "b", "c", "d", "e", "f"];
    let town = Town::new(mode, &names.map(|name| agent(name, IDLE)).concat());
    for round in 0..25 {
        let daemon = town.spawn(town.command(&["daemon", "run"]));
        // This sleep waits for nothing. It makes each round kill the daemon at a later point of its start-up.
        std::thread::sleep(std::time::Duration::from_millis(round * 4));
        drop(daemon);
    }
    town.ok(&["up"]);
    for name in names {
        let pid = town.pid(name);
        town.wait_until("the agent to note its start", || town.starts(name).contains(&pid));
        assert_eq!(town.starts(name), [pid]);
    }
}

fn a_pause_stops_every_automatic_start(mode: Mode) {
    let town = Town::up(
        mode,
        &format!(
            "[daemon]\ntick = '100ms'\n{}",
            agent("a", "trap '' HUP; env -u GT_RUN sleep 600 & echo $! > child; wait")
        ),
    );
    let pid = town.pid("a");
    let child = town.wait_for("its child", || town.read_so_far("agents/a/child").trim().parse().ok());
    town.ok(&["pause", "--reason", "looking"]);
    signal(pid, Signal::SIGKILL);
    town.event("agent.exited");
    town.wait_for_ticks(4);
    assert_eq!(
        (&town.json(&["status"])["paused"], &town.agent("a")["state"]),
        (&true.into(), &"exited".into())
    );
    assert!(is_alive(child));

    town.ok(&["resume"]);
    town.successor("a", pid);
    town.wait_until("the leftover to end", || !is_alive(child));
}

#[test]
fn a_second_daemon_is_refused_even_with_the_state_files_gone() {
    let town = Town::up(Mode::Tmux, "");
    let pid = town.daemon_pid();
    assert_has(town.fails(&["daemon", "start"]), &format!("already running in this town (pid {pid})"));

    for file in ["daemon/daemon.pid", "daemon/state.json", ".runtime/daemon.bell"] {
        fs::remove_file(town.root.join(file)).unwrap();
    }
    assert_has(town.fails(&["daemon", "run"]), "already running");
    town.wait_for_text("daemon/daemon.pid", &pid.to_string());
    let deacon = town.pid("deacon");
    town.ok(&["handoff", "deacon"]);
    town.successor("deacon", deacon);
}

#[test]
fn a_stale_pid_file_neither_blocks_nor_misleads() {
    let town = Town::new(Mode::Tmux, "");
    let bystander = town.bystander();
    let plant = || town.write("daemon/daemon.pid", format!("{}\n", bystander.pid()));

    plant();
    assert_eq!(town.json(&["status"])["daemon"]["running"], false);
    assert_has(town.fails(&["daemon", "stop"]), "not running");
    plant();
    town.ok(&["daemon", "start"]);
    plant();
    town.ok(&["down"]);
    assert!(is_alive(bystander.pid()));
}

#[test]
fn sigterm_finishes_the_action_under_way_and_leaves_the_agents() {
    let slow_to_go = "trap 'echo > stopping; while [ ! -e go ]; do sleep 0.05; done; exit' TERM; echo > ready; while :; do sleep 0.05; done";
    let town = Town::new(Mode::Tmux, &[agent("slow", slow_to_go), agent("idle", IDLE)].concat());
    let mut daemon = town.spawn(town.command(&["daemon", "run"]));
    let slow = town.pid("slow");
    let idle = town.pid("idle");
    town.wait_for_text("agents/slow/ready", "\n");

    town.ok(&["handoff", "slow"]);
    town.wait_for_text("agents/slow/stopping", "\n");
    signal(daemon.pid(), Signal::SIGTERM);
    town.write("agents/slow/go", "");
    assert!(daemon.0.wait().unwrap().success());
    assert!(town.agent("slow")["pid"].as_i64().is_some_and(|pid| pid != i64::from(slow)));
    assert!(is_alive(idle) && !town.root.join("daemon/daemon.pid").exists());
    assert_has(town.ok(&["daemon", "logs"]), "daemon.stopped");
}

#[test]
fn a_rigs_witness_and_refinery_are_kept_running() {
    let town = Town::up(
        Mode::Tmux,
        &format!("[rigs.shop]\nrepo = 'o/n'\n[rigs.shop.witness]\n{0}[rigs.shop.refinery]\n{0}", sh(IDLE)),
    );
    assert_eq!(town.agent("shop/refinery")["session"], "gt-shop-refinery");
    let witness = town.pid("shop/witness");
    signal(witness, Signal::SIGKILL);
    town.successor("shop/witness", witness);
    assert_eq!(town.json(&["status"])["rigs"][0]["guard"]["enabled"], false);
}

#[test]
fn the_chain_outlives_its_binary_being_replaced() {
    let town = Town::new(
        Mode::Tmux,
        &format!(
            "[daemon]\ntick = '100ms'\n{}",
            agent("a", "readlink $(command -v gt) > which; exec sleep 600")
        ),
    );
    let install = || {
        let mut copy = town.program("sh");
        copy.args(["-c", r#"mkdir -p opt && cp "$0" opt/new && mv opt/new opt/gt"#, GT]);
        run(copy, b"").expect_success();
    };
    install();
    town.install("gt", "echo another program; exit 1");
    let mut up = town.program(town.home.join("opt/gt"));
    up.arg("up").env("GT_ROOT", &town.root);
    run(up, b"").expect_success();
    town.wait_for_text("agents/a/which", "/opt/gt");

    install();
    for address in ["a", "deacon"] {
        let pid = town.pid(address);
        signal(pid, Signal::SIGKILL);
        town.successor(address, pid);
    }
    town.wait_for_ticks(3);
    assert_eq!(town.events("boot.failed").len() + town.events("agent.launch_failed").len(), 0);
}

#[test]
fn a_copy_of_a_running_town_owns_none_of_its_processes() {
    let original = Town::up(Mode::Tmux, &agent("a", IDLE));
    let pid = original.pid("a");
    let server = original.server_pid();
    original.ok(&["daemon", "stop"]);
    original.ok(&["deacon", "stop"]);
    let copy = Town::uninitialized("copy", Mode::Tmux);
    let mut cp = copy.program("cp");
    cp.arg("-R").args([&original.root, &copy.root]);
    run(cp, b"").expect_success();

    copy.ok(&["up"]);
    assert_ne!(copy.pid("a"), pid);
    copy.ok(&["down"]);
    assert!(is_alive(pid) && is_alive(server));
}

#[test]
fn a_town_that_was_moved_while_it_ran_does_not_double_its_agents() {
    let mut town = Town::up(Mode::Tmux, &agent("a", IDLE));
    let pid = town.pid("a");
    town.ok(&["daemon", "stop"]);
    town.ok(&["deacon", "stop"]);
    let old = town.root.clone();
    let new = town.home.join("moved");
    fs::rename(&old, &new).unwrap();
    town.root = new;
    let refusals = [&["up"][..], &["session", "start", "a"], &["down"]].map(|command| town.gt(command));

    fs::rename(&town.root, &old).unwrap();
    town.root = old;
    for refusal in refusals {
        assert_has(refusal.expect_failure(), "was moved from");
    }
    town.ok(&["up"]);
    assert_eq!(town.pid("a"), pid);
}

#[test]
fn up_waits_for_a_lock_that_a_killed_daemon_has_not_yet_released() {
    let town = Town::new(Mode::Degraded, "");
    let lock = std::fs::File::open(&town.root).unwrap();
    lock.lock().unwrap();
    std::thread::scope(|scope| {
        let up = scope.spawn(|| town.gt(&["up"]));
        town.wait_until("up to begin", || town.root.join(".runtime/locks/up-down").exists());
        std::thread::sleep(std::time::Duration::from_millis(500));
        lock.unlock().unwrap();
        up.join().unwrap().expect_success();
    });
}
