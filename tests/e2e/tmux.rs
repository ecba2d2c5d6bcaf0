//! Tests of what can go wrong with tmux, and of what people do in it.

use std::fs;

use nix::sys::signal::Signal;

use crate::harness::*;

const SURVIVES_HANG_UP: &str = "trap '' HUP; echo $$ >> starts; exec sleep 600";

#[test]
fn a_killed_server_brings_everything_back_once() {
    let town = Town::up(Mode::Tmux, &[agent("a", IDLE), agent("survivor", SURVIVES_HANG_UP)].concat());
    town.wait_for_text("agents/survivor/starts", "\n");
    let before = ["deacon", "a", "survivor"].map(|address| (address, town.pid(address)));

    signal(town.server_pid(), Signal::SIGKILL);
    for (address, pid) in before {
        town.successor(address, pid);
        assert!(!is_alive(pid));
    }
    assert_eq!(town.tmux(&["list-sessions", "-F", "#S"]), "gt-a\ngt-survivor\nhq-deacon\n");
}

#[test]
fn a_process_whose_session_was_killed_is_replaced() {
    let town = Town::up(Mode::Tmux, &format!("[deacon]\ncycle = '100ms'\n{}", agent("a", SURVIVES_HANG_UP)));
    town.wait_for_text("agents/a/starts", "\n");
    let pid = town.pid("a");
    town.tmux(&["kill-session", "-t", "=gt-a"]);
    town.successor("a", pid);
    assert!(!is_alive(pid));
}

#[test]
fn a_session_with_the_agents_name_or_a_longer_one_is_not_taken_for_the_agent() {
    let town = Town::up(Mode::Tmux, &agent("a", IDLE));
    town.ok(&["daemon", "stop"]);
    town.tmux(&["kill-session", "-t", "=gt-a"]);
    for impostor in ["gt-a", "gt-ab"] {
        town.tmux(&["new-session", "-d", "-s", impostor, "sleep", "600"]);
    }
    town.wait_until("the agent to be gone", || town.agent("a")["running"] == false);

    town.ok(&["up"]);
    let pid = town.pid("a");
    assert_eq!(town.tmux(&["display", "-p", "-t", "=gt-a:", "#{pane_pid}"]).trim(), pid.to_string());
    town.ok(&["session", "stop", "a"]);
    assert_eq!(town.tmux(&["list-panes", "-a", "-F", "#S"]), "gt-a\ngt-ab\nhq-deacon\n");
}

#[test]
fn a_split_window_is_neither_typed_to_nor_killed() {
    let town = Town::up(Mode::Tmux, &agent("a", LISTENER));
    let pid = town.pid("a");
    let split = town.tmux(&[
        "split-window",
        "-P",
        "-F",
        "#{pane_pid} #{pane_id}",
        "-t",
        "=gt-a:",
        "tee",
        &format!("{}/split", town.root.display()),
    ]);
    town.tmux(&["set", "-w", "-t", "=gt-a:", "synchronize-panes", "on"]);
    town.ok(&["nudge", "a", "for the agent"]);
    town.wait_for_text("agents/a/heard", "for the agent\n");

    signal(pid, Signal::SIGKILL);
    town.successor("a", pid);
    town.ok(&["deacon", "force-kill", "a"]);
    let (split_pid, split_pane) = split.trim().split_once(' ').unwrap();
    assert!(is_alive(split_pid.parse().unwrap()));
    town.assert_nothing_was_typed(split_pane, "split");
}

#[test]
fn a_deleted_socket_costs_no_agent_its_life() {
    let town = Town::up(Mode::Tmux, &format!("[daemon]\ntick = '100ms'\n{}", agent("a", LISTENER)));
    let pids = || (town.pid("a"), town.pid("deacon"), town.server_pid());
    let before = pids();
    fs::remove_file(town.socket()).unwrap();
    town.wait_for_ticks(4);
    assert_has(town.ok(&["nudge", "a", "still there?"]), "delivered");
    assert_eq!(pids(), before);
}

#[test]
fn a_server_is_found_again_after_its_record_and_its_socket_are_deleted() {
    let town = Town::up(Mode::Tmux, &agent("a", LISTENER));
    let pid = town.pid("a");
    let server = town.server_pid();
    let socket = town.socket();
    town.ok(&["daemon", "stop"]);
    fs::remove_file(town.root.join(".runtime/tmux-server.json")).unwrap();
    fs::remove_file(socket).unwrap();
    town.ok(&["up"]);
    assert_has(town.ok(&["nudge", "a", "still there?"]), "delivered");
    assert_eq!((town.pid("a"), town.server_pid()), (pid, server));
}

#[test]
fn an_agent_that_dies_just_before_a_paste_does_not_take_the_server_with_it() {
    let town = Town::up(Mode::Tmux, &[agent("a", LISTENER), agent("b", IDLE)].concat());
    let a = town.pid("a");
    let b = town.pid("b");
    let socket = town.socket();
    let real = which::which("tmux").unwrap().display().to_string();
    let is_dead = format!("[ $({real} -S {socket} display -p -t =gt-a: '#{{pane_dead}}') = 1 ]");
    let dies = format!("kill -9 {a}; until {is_dead}; do sleep 0.05; done");
    town.install("tmux", &format!(r#"case "$*" in *paste-buffer*) {dies} ;; esac; exec {real} "$@""#));
    assert_has(town.ok(&["nudge", "a", "too late"]), "no longer has that process");
    town.successor("a", a);
    assert_eq!((town.pid("b"), town.inbox("a").len(), town.tmux(&["list-buffers"])), (b, 1, String::new()));
}

#[test]
fn a_hung_server_kills_nothing_is_reported_once_and_does_not_stop_down() {
    let town = Town::up(
        Mode::Tmux,
        &format!("[daemon]\ntick = '200ms'\n{}", [agent("a", IDLE), agent("b", IDLE)].concat()),
    );
    let a = town.pid("a");
    let b = town.pid("b");
    let server = town.server_pid();
    town.wait_for_text("agents/b/starts", "\n");
    signal(server, Signal::SIGSTOP);
    signal(b, Signal::SIGKILL);
    town.wait_until("the alert", || town.alerts("does not answer") == 1);

    signal(server, Signal::SIGCONT);
    let new_b = town.successor("b", b);
    town.wait_for_text("agents/b/starts", &new_b.to_string());
    town.wait_until("the alert to close", || !town.ok(&["escalate", "list"]).contains("does not answer"));
    assert_eq!((town.pid("a"), town.starts("b").pop(), town.starts("b").len()), (a, Some(new_b), 2));
    assert_eq!((&town.agent("b")["mode"], town.inbox("overseer").len()), (&"normal".into(), 1));

    signal(server, Signal::SIGSTOP);
    town.ok(&["down", "--force"]);
    assert!(!is_alive(server) && !is_alive(a));
}

/// Waits until the daemon has two tmux clients ready for the next restart, and returns their pids.
fn await_waiting_clients(town: &Town) -> [i32; 2] {
    town.wait_for("the waiting clients", || {
        let waiting = town.processes().into_iter().filter(|(_, line)| line.ends_with(" source-file -"));
        Vec::from_iter(waiting.map(|(pid, _)| pid)).try_into().ok()
    })
}

#[test]
fn a_restart_uses_the_waiting_clients_and_does_without_hung_or_dead_ones() {
    let config = format!("[restart]\nbackoff = '0s'\n{}", agent("a", IDLE));
    let town = Town::named("it's; $a #{town}", Mode::Tmux, &config);
    town.ok(&["up"]);
    let mut pid = town.pid("a");
    town.wait_until("Boot's first run", || town.has(BOOT_STATUS));
    town.tmux(&["resize-window", "-t", "=gt-a:", "-x", "100", "-y", "30"]);
    for fault in [None, Some(Signal::SIGSTOP), Some(Signal::SIGKILL)] {
        let clients = await_waiting_clients(&town);
        assert_eq!(
            town.tmux(&["list-clients", ";", "display", "-p", "-t", "=gt-a:", "#{session_attached}"]),
            "0\n"
        );
        fault.into_iter().for_each(|fault| clients.into_iter().for_each(|client| signal(client, fault)));
        signal(pid, Signal::SIGKILL);
        pid = town.successor("a", pid);
        town.wait_until("the clients to be used up", || !clients.into_iter().any(is_alive));
    }
    let exits = town.events("agent.exited");
    assert_eq!(Vec::from_iter(exits.iter().map(|exit| exit["signal"].as_i64())), [Some(9); 3]);
    assert_eq!((town.events("agent.launch_failed").len(), pane_size(&town, "a").as_str()), (0, "100x30\n"));
    assert_eq!(town.tmux(&["list-panes", "-s", "-t", "=gt-a:"]).lines().count(), 1);

    let clients = await_waiting_clients(&town);
    signal(town.daemon_pid(), Signal::SIGKILL);
    town.wait_until("the clients to end with the daemon", || !clients.into_iter().any(is_alive));
}

#[test]
fn the_users_tmux_conf_cannot_break_us() {
    let town = Town::new(Mode::Tmux, &agent("a", "until rm crash 2> /dev/null; do sleep 0.05; done; exit 4"));
    let hostile = "set -g destroy-unattached on\nset -g exit-unattached on\nset -g default-command 'exit 1'\nset -g base-index 5\nnonsense\n";
    fs::write(town.home.join(".tmux.conf"), hostile).unwrap();
    town.ok(&["up"]);
    let pid = town.pid("a");
    town.write("agents/a/crash", "");
    town.successor("a", pid);
    assert_eq!(
        (&town.event("agent.exited")["exit_status"], town.events("agent.exited").len()),
        (&4.into(), 1)
    );
}

#[test]
fn attach_works_from_inside_another_tmux_and_from_our_own() {
    let town =
        Town::up(Mode::Tmux, &[agent("a", "echo agent a here; exec sleep 600"), agent("b", IDLE)].concat());
    assert_has(town.fails(&["attach", "a"]), "needs a terminal");
    let outer = |args: &[&str]| town.users_tmux(args);
    let root = town.root.to_str().unwrap();
    outer(&["new-session", "-d", GT, "--town", root, "attach", "gt-a"]);
    town.wait_until("the agent's screen", || outer(&["capture-pane", "-p"]).contains("agent a here"));

    town.tmux(&["split-window", "-t", "=gt-a:", GT, "--town", root, "attach", "b"]);
    town.wait_until("the client to switch", || town.tmux(&["list-clients", "-F", "#S"]) == "gt-b\n");
}

/// Attaches to the agent `a` with tmux itself, and returns the client's pid once the window has its width.
fn attach_plainly(town: &Town, columns: &str) -> i32 {
    let client = town.in_terminal(columns, &["tmux", "-S", &town.socket(), "attach", "-t", "=gt-a"]);
    wait_for_size(town, "a", &format!("{columns}x"));
    client
}

/// The size of the agent's first pane, like `160x50`.
fn pane_size(town: &Town, name: &str) -> String {
    town.tmux(&["display", "-p", "-t", &format!("=gt-{name}:.0"), "#{pane_width}x#{pane_height}"])
}

#[track_caller]
fn wait_for_size(town: &Town, name: &str, size: &str) {
    town.wait_until(&format!("{name} to be {size}"), || pane_size(town, name).starts_with(size));
}

#[test]
fn a_window_gets_its_size_back_however_the_last_client_leaves() {
    let town = Town::up(Mode::Tmux, &[agent("a", IDLE), agent("b", IDLE)].concat());
    town.pid("a");
    town.pid("b");
    attach_plainly(&town, "40");
    town.tmux(&["detach-client", "-s", "=gt-a"]);
    wait_for_size(&town, "a", "160x50");

    let first = attach_plainly(&town, "41");
    signal(attach_plainly(&town, "42"), Signal::SIGKILL);
    wait_for_size(&town, "a", "41x");
    town.tmux(&["switch-client", "-t", "=gt-b"]);
    wait_for_size(&town, "a", "160x50");
    wait_for_size(&town, "b", "41x");
    signal(first, Signal::SIGKILL);
    wait_for_size(&town, "b", "160x50");
}

#[test]
fn an_agents_pane_is_readable_after_a_split_and_a_zoom() {
    let town = Town::up(Mode::Tmux, &agent("a", IDLE));
    town.pid("a");
    let client = attach_plainly(&town, "40");
    town.tmux(&["split-window", "-h", "-l", "36", "-t", "=gt-a:", "sleep", "600"]);
    town.tmux(&["split-window", "-f", "-Z", "-l", "8", "-t", "=gt-a:", "sleep", "600"]);
    signal(client, Signal::SIGHUP);
    wait_for_size(&town, "a", "80x24");
    assert_eq!(town.tmux(&["list-panes", "-t", "=gt-a:"]).lines().count(), 3);
}

#[test]
fn a_server_without_the_size_hooks_gets_them_from_a_restart_or_an_attach() {
    let town = Town::up(Mode::Tmux, &agent("a", IDLE));
    town.pid("a");
    town.pid("deacon");
    town.ok(&["daemon", "stop"]);
    let remove_hooks = || {
        town.tmux(&["set-hook", "-gu", "client-detached", ";", "set-hook", "-gu", "client-session-changed"])
    };
    remove_hooks();
    signal(attach_plainly(&town, "40"), Signal::SIGKILL);
    town.wait_until("the client to leave", || town.tmux(&["list-clients"]).is_empty());
    assert_has(pane_size(&town, "a"), "40x");
    town.ok(&["session", "restart", "a"]);
    wait_for_size(&town, "a", "160x50");

    remove_hooks();
    let client = town.in_terminal("41", &[GT, "--town", town.root.to_str().unwrap(), "attach", "a"]);
    wait_for_size(&town, "a", "41x");
    signal(client, Signal::SIGKILL);
    wait_for_size(&town, "a", "160x50");
}
