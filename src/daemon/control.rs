//! Starting and stopping the daemon, and the whole town, from another process.

use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use nix::sys::signal::Signal;

use super::event_loop::FINISH_WITHIN;
use crate::agent::definition::own_command;
use crate::agent::{leftovers, manual};
use crate::context::Context;
use crate::github::token::Token;
use crate::host::{clock, environment, exec, exit_watch, logfile};
use crate::text;
use crate::town::Town;
use crate::town::config::Config;
use crate::town::daemon_state::DaemonState;

const STARTS_WITHIN: Duration = Duration::from_secs(30);
/// Its files are mended every second.
const REPORTS_WITHIN: Duration = Duration::from_secs(5);

pub fn already_running(town: &Town) -> anyhow::Error {
    let pid = town.daemon_state().map(|state| format!(" (pid {})", state.process.pid)).unwrap_or_default();
    anyhow!("a daemon is already running in this town{pid}; `gt daemon stop` stops it")
}

/// The lock of a daemon that was killed outlives it by a moment, in its threads or in a child not yet launched.
pub fn is_running(town: &Town) -> bool {
    clock::wait_until(REPORTS_WITHIN, || !town.daemon_runs() || town.daemon_state().is_some());
    town.daemon_runs()
}

/// Starts a daemon in the background and returns once it has ticked.
pub fn start(town: &Town) -> Result<DaemonState> {
    let log_path = town.daemon_log();
    let log = logfile::open(&log_path).with_context(|| format!("cannot open {}", log_path.display()))?;
    let log_offset = logfile::size(&log_path);
    let mut command = exec::command(&own_command(town));
    environment::forget_caller(&mut command).args(["daemon", "run", "--detached"]).current_dir("/");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(log)
        .spawn()
        .context("cannot run the daemon")?;
    if let (Some(mut stdin), Some(token)) = (child.stdin.take(), Token::from_environment()) {
        // A daemon that has failed already says why below.
        let _ = stdin.write_all(token.reveal().as_bytes());
    }

    // Another daemon may win the lock, which serves as well.
    let has_ticked = || town.daemon_state().filter(|state| state.ticks > 0);
    clock::wait_until(STARTS_WITHIN, || {
        has_ticked().is_some() || (!matches!(child.try_wait(), Ok(None)) && !town.daemon_runs())
    });
    has_ticked().ok_or_else(|| {
        let said = logfile::tail(&log_path, log_offset).unwrap_or_default();
        anyhow!(
            "the daemon did not start: {} (see {})",
            text::last_lines(&said, 1).concat(),
            log_path.display()
        )
    })
}

/// Lets the daemon finish what it is doing, unless `at_once`. Returns its pid, if there was one.
pub fn stop(town: &Town, at_once: bool) -> Result<Option<i32>> {
    let is_locked = is_running(town);
    let Some(DaemonState { process, .. }) = town.daemon_state() else {
        if is_locked && town.daemon_runs() {
            bail!(
                "a process holds a lock on {}, but has not said who it is; nothing was signalled",
                town.root().display()
            );
        }
        town.withdraw_daemon_state();
        return Ok(None);
    };
    if !at_once {
        process.signal(Signal::SIGTERM);
        process.signal(Signal::SIGCONT);
        clock::wait_until(FINISH_WITHIN + REPORTS_WITHIN, || process.is_gone());
    }
    if process.signal(Signal::SIGKILL) {
        ensure!(
            exit_watch::exits_within(process, REPORTS_WITHIN),
            "the daemon (pid {}) outlived SIGKILL",
            process.pid
        );
        town.withdraw_daemon_state();
    }
    Ok(Some(process.pid))
}

/// Ends every process of the town, and returns how many belonged to agents. The processes go
/// even if the config or the database is broken; that error comes afterwards.
pub fn shut_down(town: &Town, at_once: bool) -> Result<usize> {
    let _no_up_meanwhile = town.lock("up-down")?;
    stop(town, at_once)?;
    let config = Config::read_or_last_good(town).unwrap_or_default();
    let marked = Context::with_config(town.clone(), config.into())
        .and_then(|context| Ok((manual::mark_down(&context)?, leftovers::spared(&context)?, context)));
    let (mut runs, spared) =
        marked.as_ref().map(|(runs, spared, _)| (runs.clone(), spared.clone())).unwrap_or_default();
    let in_place = runs.iter().try_for_each(|run| run.check_not_left_behind(town));
    runs.retain(|run| run.id.is_of(town));

    let known = runs.iter().map(|run| run.seat.process).chain(spared).collect();
    let ended =
        leftovers::end_everything(town, known, if at_once { Duration::ZERO } else { leftovers::GRACE });
    town.tmux().shut_down()?;
    for keeper in runs.iter().filter(|run| run.kept).filter_map(|run| run.seat.parent) {
        exit_watch::exits_within(keeper, REPORTS_WITHIN);
    }
    Config::forget_last_good(town);
    let _ = std::fs::remove_file(town.token_socket());
    let ended = in_place.and(ended)?;
    let (_, _, context) =
        marked.context("the town's processes have been stopped, but its records could not be updated")?;
    manual::forget_runs(&context)?;
    Ok(ended)
}
