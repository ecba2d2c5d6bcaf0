//! Tests of the messages that the daemon sends to systemd, on a real notify socket.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use nix::sys::ptrace;
use nix::sys::signal::Signal;

use crate::harness::*;

/// Starts a daemon with a notify socket, and returns both.
fn daemon_with_notify_socket(town: &Town) -> (UnixDatagram, Spawned) {
    let path = town.home.join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let mut daemon = town.command(&["daemon", "run"]);
    daemon.env("NOTIFY_SOCKET", path).env("WATCHDOG_USEC", "150000");
    (socket, town.spawn(daemon))
}

fn next(socket: &UnixDatagram) -> std::io::Result<String> {
    let mut message = [0; 512];
    socket.recv(&mut message).map(|length| String::from_utf8_lossy(&message[..length]).into_owned())
}

#[track_caller]
fn await_message(town: &Town, socket: &UnixDatagram, words: &str) {
    town.wait_until(words, || (0..20).any(|_| next(socket).unwrap().contains(words)));
}

#[test]
fn it_reports_ready_and_pings_only_while_its_loop_turns() {
    let town = Town::new(Mode::Tmux, &agent("a", "env > seen; exec sleep 600"));
    let (socket, daemon) = daemon_with_notify_socket(&town);
    await_message(&town, &socket, "READY=1");
    assert_eq!(town.json(&["daemon", "status"])["ticks"], 1);
    (0..3).for_each(|_| await_message(&town, &socket, "WATCHDOG=1"));
    town.wait_for_text("agents/a/seen", "GT_ROOT=");
    assert!(
        !town.read("agents/a/seen").contains("NOTIFY_SOCKET")
            && !town.read("agents/a/seen").contains("WATCHDOG")
    );

    // This stops the loop's thread alone, where SIGSTOP would stop them all.
    let pid = nix::unistd::Pid::from_raw(daemon.pid());
    ptrace::seize(pid, ptrace::Options::empty()).unwrap();
    ptrace::interrupt(pid).unwrap();
    nix::sys::wait::waitpid(pid, None).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    let after_the_hang = std::iter::from_fn(|| next(&socket).ok()).take(600).count();
    assert!(after_the_hang < 600, "it pings from another thread");
    ptrace::detach(pid, None).unwrap();

    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    await_message(&town, &socket, "WATCHDOG=1");
    signal(daemon.pid(), Signal::SIGTERM);
    await_message(&town, &socket, "STOPPING=1");
    assert!(is_alive(town.pid("a")));
}

#[test]
fn a_full_notify_socket_does_not_block_the_daemon() {
    let town = Town::new(Mode::Degraded, &format!("[daemon]\ntick = '200ms'\n{}", agent("a", IDLE)));
    let (socket, _daemon) = daemon_with_notify_socket(&town);
    let filler = UnixDatagram::unbound().unwrap();
    filler.set_nonblocking(true).unwrap();
    while filler.send_to_addr(b"full", &socket.local_addr().unwrap()).is_ok() {}
    let pid = town.pid("a");
    town.wait_for_ticks(10);
    signal(pid, Signal::SIGKILL);
    town.successor("a", pid);
}
