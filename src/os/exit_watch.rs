//! Waiting for any process to exit, child or not, without polling.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use tokio::net::unix::pipe::Receiver;

use super::clock;
use super::process::ProcessId;

/// How often to check on a process when the kernel cannot notify us of its exit.
const FALLBACK_POLL_INTERVAL: Duration = Duration::from_millis(250);

/// Completes once `process` has exited.
pub async fn exited(process: ProcessId) {
    // The handle is never read. A pipe receiver is just tokio's safe way to await any file descriptor.
    let handle = exit_handle(process.pid).and_then(Receiver::from_owned_fd_unchecked);
    // Check the process after opening the handle, so that the handle cannot belong to a later owner of the pid.
    if let Ok(handle) = handle
        && !process.is_gone()
    {
        let _ = handle.readable().await;
    }
    while !process.is_gone() {
        tokio::time::sleep(FALLBACK_POLL_INTERVAL).await;
    }
}

/// Blocks until `process` has exited, for at most `limit`, and returns whether it has.
pub fn exits_within(process: ProcessId, limit: Duration) -> bool {
    match exit_handle(process.pid) {
        _ if process.is_gone() => {}
        Ok(handle) => {
            let timeout = PollTimeout::try_from(limit).unwrap_or(PollTimeout::MAX);
            let _ = poll(&mut [PollFd::new(handle.as_fd(), PollFlags::POLLIN)], timeout);
        }
        Err(_) => return clock::wait_until(limit, || process.is_gone()),
    }
    process.is_gone()
}

/// Opens a pidfd, which becomes readable when the process exits.
#[cfg(target_os = "linux")]
fn exit_handle(pid: i32) -> io::Result<OwnedFd> {
    use rustix::process::{Pid, PidfdFlags, pidfd_open};

    let pid = Pid::from_raw(pid.max(0)).ok_or(io::ErrorKind::InvalidInput)?;
    Ok(pidfd_open(pid, PidfdFlags::empty())?)
}

/// Opens a kqueue that becomes readable when the process exits.
#[cfg(target_os = "macos")]
fn exit_handle(pid: i32) -> io::Result<OwnedFd> {
    use nix::sys::event::{EvFlags, EventFilter, FilterFlag, KEvent, Kqueue};

    let queue = Kqueue::new()?;
    let filter = EventFilter::EVFILT_PROC;
    let on_exit = KEvent::new(pid as usize, filter, EvFlags::EV_ADD, FilterFlag::NOTE_EXIT, 0, 0);
    queue.kevent(&[on_exit], &mut [], None)?;
    Ok(queue.into())
}
