//! Keeps one `gt fleet link` process running. The link is a child process because it talks to NATS, an outside service,
//! and the daemon must never hang.

use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};

use crate::context::Context;
use crate::fleet::roster::{LINK_IS_SILENT_AFTER, Roster};
use crate::os::process::{Exit, ProcessId};
use crate::os::{clock, environment, exec, exit_watch, logfile};

const NOTICE_SHUTDOWN_WITHIN: Duration = Duration::from_millis(250);
const RESTART_AFTER: Duration = Duration::from_secs(1);

/// Runs the link until it ends, and kills it if it goes silent or the daemon stops. Returns how soon to run it again,
/// or `None` if no link is needed. A link that failed is an error, which the daemon reports.
pub fn run(context: &Context, stopping: &AtomicBool) -> Result<Option<Duration>> {
    if !context.config.runs_workers_on_hosts(&context.town) {
        return Ok(None);
    }
    let mut command = exec::command(&context.town.gt_command());
    environment::with_nats_credentials(environment::remove_caller_variables(&mut command))
        .args(["fleet", "link"]);
    // The link exits when its standard input closes, and therefore with this process, however that ends.
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(logfile::open(&context.town.daemon_log())?);
    let mut link = command.spawn().context("cannot run the link to the fleet")?;
    let process = ProcessId::of(link.id() as i32);
    let mut checked = Instant::now();
    while process.is_some_and(|process| !exit_watch::exits_within(process, NOTICE_SHUTDOWN_WITHIN)) {
        let is_due = checked.elapsed() >= LINK_IS_SILENT_AFTER;
        if is_due {
            checked = Instant::now();
        }
        if stopping.load(Ordering::Relaxed) || (is_due && is_silent(context)) {
            link.kill()?;
        }
    }
    let exit = Exit::from(link.wait()?);
    anyhow::ensure!(
        exit == Exit::Status(0) || stopping.load(Ordering::Relaxed),
        "the link to the fleet {exit}"
    );
    Ok(Some(RESTART_AFTER))
}

/// Whether the link has stopped updating the stored roster of hosts.
fn is_silent(context: &Context) -> bool {
    Roster::read(&context.store)
        .is_ok_and(|roster| roster.written.is_none_or(|at| clock::now().since(at) > LINK_IS_SILENT_AFTER))
}
