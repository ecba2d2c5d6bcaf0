//! Starts and stops the daemon, or the whole town, from another process.

use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use nix::sys::signal::Signal;

use super::event_loop::FINISH_WITHIN;
use crate::agent::lifecycle::{leftovers, manual};
use crate::agent::observe::timeline;
use crate::context::Context;
use crate::github::token::{self, Token};
use crate::os::{clock, environment, exec, exit_watch, logfile};
use crate::service::Service;
use crate::text;
use crate::town::Town;
use crate::town::config::Config;
use crate::town::daemon_state::DaemonState;

/// How long a new daemon may take to reach its first tick.
const STARTS_WITHIN: Duration = Duration::from_secs(30);
/// How long to wait for a daemon to show that it is there or gone. A running daemon repairs its files every second.
const REPORTS_WITHIN: Duration = Duration::from_secs(5);

/// A callback that reports a problem which did not keep the work from being done.
pub type Warn = fn(&str);

/// The error for an attempt to start a second daemon.
pub fn already_running(town: &Town) -> anyhow::Error {
    let pid = town.daemon_state().map(|state| format!(" (pid {})", state.process.pid)).unwrap_or_default();
    anyhow!("a daemon is already running in this town{pid}; `gt daemon stop` stops it")
}

/// Whether a daemon is running. This may wait briefly: the lock of a daemon that was killed outlives it by a moment, in
/// its threads or in a child that has not yet run its program.
pub fn is_running(town: &Town) -> bool {
    clock::wait_until(REPORTS_WITHIN, || !town.daemon_runs() || town.daemon_state().is_some());
    town.daemon_runs()
}

/// Starts a daemon in the background, as the service if there is one, and returns once it has ticked.
pub fn start(town: &Town, warn: Warn) -> Result<DaemonState> {
    town.clear_taken_down()?;
    let token = Token::from_environment();
    if let Some(service) = Service::installed(town) {
        match start_service(town, &service, token.as_ref())
            .and_then(|state| state.context(not_reported_message(&service)))
        {
            Ok(state) => {
                service
                    .missing_variables()
                    .inspect(|(missing, remedy)| warn(&format!("{missing}. {remedy}")));
                return Ok(state);
            }
            Err(error) => warn(&format!("{error:#}; a daemon is started without the service")),
        }
    }
    spawn(town, token.as_ref())
}

/// The message for a service that was started, but whose daemon has not reported a tick.
pub fn not_reported_message(service: &Service) -> String {
    format!("the service's daemon has not reported that it is running (see `{}`)", service.log_command())
}

/// Starts the service, passes `token` to its daemon, and waits for the first tick. Returns `None` if the service
/// manager accepted the start, but no daemon has reported yet.
fn start_service(town: &Town, service: &Service, token: Option<&Token>) -> Result<Option<DaemonState>> {
    service
        .start()
        .with_context(|| format!("the service did not start (see `{}`)", service.log_command()))?;
    let mut is_token_passed = token.is_none();
    let mut check = || {
        // The token is passed as early as possible, so that the patrol's first cycle has it.
        is_token_passed =
            is_token_passed || (town.daemon_runs() && token::exchange_with_daemon(town, token).is_ok());
        town.daemon_state().filter(|state| state.ticks > 0 && is_token_passed)
    };
    let has_begun = clock::wait_until(REPORTS_WITHIN, || check().is_some() || town.daemon_runs());
    Ok(has_begun.then(|| clock::wait_for(STARTS_WITHIN, check)).flatten())
}

/// Replaces any running daemon with the service's, and passes on the GitHub token of this shell or of the old daemon.
///
/// Returns `None` if the service's daemon has not reported. In that case, or if the service fails to start, a town that
/// had a daemon gets one again without the service.
pub fn hand_over(town: &Town, service: &Service, warn: Warn) -> Result<Option<DaemonState>> {
    let _no_down_meanwhile = town.lock("up-down")?;
    let token = Token::from_environment().or_else(|| token::exchange_with_daemon(town, None).ok()?);
    let had_daemon = stop(town, false, warn)?.is_some();
    town.clear_taken_down()?;
    let started = start_service(town, service, token.as_ref());
    if had_daemon && !matches!(started, Ok(Some(_))) {
        spawn(town, token.as_ref())?;
    }
    started
}

/// Starts a detached daemon without a service, and waits for its first tick.
fn spawn(town: &Town, token: Option<&Token>) -> Result<DaemonState> {
    let log_path = town.daemon_log();
    let log = logfile::open(&log_path).with_context(|| format!("cannot open {}", log_path.display()))?;
    let log_offset = logfile::size(&log_path);
    let mut command = exec::command(&town.gt_command());
    environment::remove_caller_variables(&mut command).args(["daemon", "run", "--detached"]).current_dir("/");
    environment::with_nats_credentials(&mut command);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(log)
        .spawn()
        .context("cannot run the daemon")?;
    if let (Some(mut stdin), Some(token)) = (child.stdin.take(), token) {
        // The write fails if the daemon has exited already. The reason is then read from its log, below.
        let _ = stdin.write_all(token.reveal().as_bytes());
    }

    // Another daemon may win the lock, which is just as good.
    let has_ticked = || town.daemon_state().filter(|state| state.ticks > 0);
    clock::wait_until(STARTS_WITHIN, || {
        has_ticked().is_some() || (!matches!(child.try_wait(), Ok(None)) && !town.daemon_runs())
    });
    has_ticked().ok_or_else(|| {
        let logged = logfile::tail(&log_path, log_offset).unwrap_or_default();
        anyhow!(
            "the daemon did not start: {} (see {})",
            text::last_lines(&logged, 1).concat(),
            log_path.display()
        )
    })
}

/// Stops the daemon, and returns its pid if one was running. Unless `at_once` is set, its jobs may finish first.
pub fn stop(town: &Town, at_once: bool, warn: Warn) -> Result<Option<i32>> {
    let Some(service) = Service::installed(town) else { return end_process(town, at_once) };
    let pid =
        if at_once { end_process(town, true)? } else { town.daemon_state().map(|state| state.process.pid) };
    if let Err(error) = service.stop() {
        warn(&format!("the service could not be stopped: {error:#}"));
    }
    // The running daemon may not have been the service's.
    Ok(end_process(town, at_once)?.or(pid))
}

/// Ends the daemon with signals, and returns its pid if one was running.
fn end_process(town: &Town, at_once: bool) -> Result<Option<i32>> {
    let is_locked = is_running(town);
    let Some(DaemonState { process, .. }) = town.daemon_state() else {
        if is_locked && town.daemon_runs() {
            bail!(
                "a process holds a lock on {}, but has not recorded its pid, so it was not stopped",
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
    ensure!(!process.still_has_pid(), "the daemon (pid {}) cannot be signalled from here", process.pid);
    Ok(Some(process.pid))
}

/// Ends every process of the town, and returns how many belonged to agents. The processes are ended even if the config
/// or the database is broken, and that error is returned afterwards.
pub fn shut_down(town: &Town, at_once: bool, warn: Warn) -> Result<usize> {
    let _no_up_meanwhile = town.lock("up-down")?;
    // This note is written first, so that a service which cannot be reached now, or which starts at the next boot,
    // leaves the town down.
    if let Err(error) = town.record_taken_down() {
        warn(&format!("{error:#}; a service would start the town again at the next boot"));
    }
    stop(town, at_once, warn)?;
    let config = Config::read_or_last_good(town).unwrap_or_default();
    let marked = Context::with_config(town.clone(), config.into())
        .and_then(|context| Ok((manual::mark_down(&context)?, leftovers::spared(&context)?, context)));
    let (mut runs, spared) =
        marked.as_ref().map(|(runs, spared, _)| (runs.clone(), spared.clone())).unwrap_or_default();
    let in_place = runs.iter().try_for_each(|run| run.check_not_left_behind(town));
    runs.retain(|run| run.id.is_of(town));

    let known = runs.iter().map(|run| run.location.process).chain(spared).collect();
    let ended =
        leftovers::end_everything(town, known, if at_once { Duration::ZERO } else { leftovers::GRACE });
    town.tmux().shut_down()?;
    for keeper in runs.iter().filter(|run| run.kept).filter_map(|run| run.location.parent) {
        exit_watch::exits_within(keeper, REPORTS_WITHIN);
    }
    Config::forget_last_good(town);
    let _ = std::fs::remove_file(town.token_socket());
    let _ = std::fs::remove_file(town.probe_socket());
    let _ = std::fs::remove_dir_all(town.agent_tmux_folders());
    let ended = in_place.and(ended)?;
    let (_, _, context) =
        marked.context("the town's processes have been stopped, but its records could not be updated")?;
    manual::forget_runs(&context)?;
    timeline::end_all_spans(&context)?;
    Ok(ended)
}
