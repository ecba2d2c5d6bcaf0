//! Keeps the board running at `board.listen`. The board is a child process because it talks to browsers, and the daemon
//! must never hang.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};

use crate::context::Context;
use crate::notify;
use crate::os::process::{Exit, ProcessId};
use crate::os::{clock, environment, exec, exit_watch};
use crate::town::Town;

const CONDITION: &str = "board-fails";
const NOTICE_SHUTDOWN_WITHIN: Duration = Duration::from_millis(250);
const RESTART_AFTER: Duration = Duration::from_millis(200);
const RETRY_AFTER_FAILURE: Duration = Duration::from_secs(3);
/// How long a board must run to count as started.
const STARTS_WITHIN: Duration = Duration::from_secs(2);
/// How long a running daemon gets to start the board after an edit of town.toml.
const DAEMON_STARTS_IT_WITHIN: Duration = Duration::from_secs(5);
const PROBE_EVERY: Duration = Duration::from_secs(30);
/// How long a board may take to answer before it counts as hung.
const ANSWERS_WITHIN: Duration = Duration::from_secs(10);

/// Runs the board until it ends, which it does when its settings change. Kills it if it hangs or the daemon stops.
/// Returns how soon to run it again, or `None` if no board is wanted.
pub fn run(context: &Context, stopping: &AtomicBool) -> Result<Option<Duration>> {
    let Some(address) = context.config.settings.board.listen() else {
        return notify::resolve(context, CONDITION).map(|()| None);
    };
    if let Err(error) = TcpListener::bind(address) {
        // A person's own `gt board` may be serving this town there.
        let is_served = context.town.try_lock("board", Duration::ZERO)?.is_none();
        let why = format!("It cannot listen on {address}: {error}. Choose another port in board.listen.");
        return if is_served { Ok(Some(RETRY_AFTER_FAILURE)) } else { report_failure(context, why) };
    }
    let mut command = exec::command(&context.town.gt_command());
    environment::as_person(&mut command).args(["board", "--for-daemon"]);
    // The board exits when its standard input closes, and therefore with this process, however that ends.
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
    let mut board = command.spawn().context("cannot run the board")?;
    let process = ProcessId::of(board.id() as i32);
    let mut probe_at = Instant::now() + STARTS_WITHIN;
    while process.is_some_and(|process| !exit_watch::exits_within(process, NOTICE_SHUTDOWN_WITHIN)) {
        let is_due = Instant::now() >= probe_at;
        if stopping.load(Ordering::Relaxed) || (is_due && is_hung(address)) {
            board.kill()?;
        } else if is_due {
            probe_at = Instant::now() + PROBE_EVERY;
            // The board must not be lost to a failed write.
            let _ = notify::resolve(context, CONDITION);
        }
    }
    let output = board.wait_with_output()?;
    match Exit::from(output.status) {
        Exit::Status(1..) => report_failure(context, String::from_utf8_lossy(&output.stderr).trim().into()),
        Exit::Status(_) | Exit::Signal(_) | Exit::Unknown => Ok(Some(RESTART_AFTER)),
    }
}

/// Whether another process serves this town's board at `address`.
pub fn is_served(town: &Town, address: SocketAddr) -> bool {
    let patience = if town.daemon_runs() { DAEMON_STARTS_IT_WITHIN } else { Duration::ZERO };
    // The lock is tried only once something listens, so that a board that is starting never finds it taken.
    let is_listening = || TcpStream::connect_timeout(&address, Duration::from_secs(1)).is_ok();
    clock::wait_until(patience, is_listening)
        && town.try_lock("board", Duration::ZERO).is_ok_and(|it| it.is_none())
}

fn report_failure(context: &Context, why: String) -> Result<Option<Duration>> {
    notify::track(context, CONDITION, Some(("the board cannot start".into(), why)))?;
    Ok(Some(RETRY_AFTER_FAILURE))
}

/// Whether the board listens, but gives no answer. Any answer will do, even a refusal.
fn is_hung(address: SocketAddr) -> bool {
    let ask = || {
        let mut stream = TcpStream::connect_timeout(&address, ANSWERS_WITHIN)?;
        stream.set_read_timeout(Some(ANSWERS_WITHIN))?;
        stream.write_all(b"HEAD / HTTP/1.0\r\n\r\n")?;
        stream.read(&mut [0])
    };
    ask().is_err_and(|error| error.kind() != std::io::ErrorKind::ConnectionRefused)
}
