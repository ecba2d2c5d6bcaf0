//! What `gt daemon run` does as a container's first process.
//!
//! That process inherits every orphan, and the container ends with it. It therefore only reaps, and runs the daemon as
//! its child. A crash of the daemon then costs no agent its life.

use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

use super::control::{self, Warn};
use crate::os::{clock, exec, process_list};
use crate::town::Town;

/// The wait before a daemon that has crashed is started again.
const RESTART_AFTER: Duration = Duration::from_secs(1);
/// How often to check for `gt down` while the daemon is not a child of this process, as after `gt daemon stop`.
const CHECK_EVERY: Duration = Duration::from_millis(250);
/// How long the `gt down` that ends the container gets to print its result.
const DOWN_EXITS_WITHIN: Duration = Duration::from_secs(2);

/// Whether this process is the first of its pid namespace.
pub fn is_first_process() -> bool {
    std::process::id() == 1
}

/// Runs the daemon until the town is taken down, by `gt down` or by a signal to this process.
pub fn run(town: &Town, warn: Warn) -> Result<()> {
    let mut signals = Signals::new([SIGCHLD, SIGTERM, SIGINT, SIGHUP, SIGUSR1])?;
    let mut daemon = Some(start_daemon(town)?);
    while daemon.is_some() || !town.was_taken_down() {
        let arrived = if daemon.is_some() {
            Vec::from_iter(signals.wait())
        } else {
            std::thread::sleep(CHECK_EVERY);
            Vec::from_iter(signals.pending())
        };
        if arrived.iter().any(|signal| [SIGTERM, SIGINT].contains(signal)) {
            return control::shut_down(town, false, warn).map(drop);
        }
        if let Some(pid) = daemon.filter(|_| arrived.iter().any(|signal| *signal != SIGCHLD)) {
            let _ = kill(pid, Signal::SIGHUP);
        }
        if let Some(ending) = reap_all().into_iter().find(|ending| ending.pid() == daemon) {
            daemon = replace_daemon(town, ending)?;
        }
    }
    wait_for_down(town)
}

fn start_daemon(town: &Town) -> Result<Pid> {
    let child = exec::command(&town.gt_command()).args(["daemon", "run"]).spawn();
    Ok(Pid::from_raw(child.context("cannot run the daemon")?.id() as i32))
}

/// Starts another daemon if the last one has crashed. Fails if it has refused to start, since it would do so again.
fn replace_daemon(town: &Town, ending: WaitStatus) -> Result<Option<Pid>> {
    if matches!(ending, WaitStatus::Exited(_, 0)) {
        ensure!(town.root().exists(), "the town's folder is gone");
        return Ok(None);
    }
    if matches!(ending, WaitStatus::Exited(_, 1)) {
        // A `gt up` in this container may have started a daemon first.
        ensure!(town.daemon_state().is_some() && town.check_namespace().is_ok(), "the daemon did not start");
        return Ok(None);
    }
    std::thread::sleep(RESTART_AFTER);
    (!town.was_taken_down()).then(|| start_daemon(town)).transpose()
}

/// Reaps every child that has ended, and returns how each did.
fn reap_all() -> Vec<WaitStatus> {
    let next = || waitpid(None, Some(WaitPidFlag::WNOHANG)).ok().filter(|it| *it != WaitStatus::StillAlive);
    std::iter::from_fn(next).collect()
}

/// Waits until `gt down` has ended the agents and has exited. The container's end would kill it halfway.
fn wait_for_down(town: &Town) -> Result<()> {
    let _has_finished = town.lock("up-down")?;
    let is_down_command = |it: &process_list::ProcessInfo| it.words().iter().any(|word| word == "down");
    clock::wait_until(DOWN_EXITS_WITHIN, || {
        process_list::list_all().is_ok_and(|all| !all.iter().any(is_down_command))
    });
    Ok(())
}
