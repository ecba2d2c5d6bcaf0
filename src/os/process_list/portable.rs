//! Listing processes through the sysinfo crate, on systems that have no /proc.
//!
//! sysinfo reports no errors. It leaves out a process that it cannot read, and on macOS it lists nothing at all if the
//! table grows while it is being read. A missing entry therefore proves nothing by itself.

use std::io;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context as _, Result};
use nix::errno::Errno;
use sysinfo::{Pid, Process, ProcessRefreshKind, ProcessStatus, ProcessesToUpdate, UpdateKind};

use super::{MARK_VARIABLE, ProcessInfo, SHARED_VARIABLE, Usage, find_variable, read};

/// How many times a reading is tried before it counts as failed.
const TRIES: usize = 3;
/// The start time that sysinfo gives for a process whose details it may not read.
const UNREADABLE_START: u64 = 0;

/// Lists every running process, leaving out zombies.
pub fn list_all() -> Result<Vec<ProcessInfo>> {
    let details = ProcessRefreshKind::nothing().with_cmd(UpdateKind::Always).with_environ(UpdateKind::Always);
    first_believable_list(|| {
        let system = read(ProcessesToUpdate::All, details.with_memory().with_cpu().with_disk_usage())?;
        Ok(system.processes().values().filter(|process| !is_zombie(process)).map(info_of).collect())
    })
}

/// Calls `list` until its result has this very process in it.
fn first_believable_list(list: impl FnMut() -> Result<Vec<ProcessInfo>>) -> Result<Vec<ProcessInfo>> {
    let has_this_process = |all: &Vec<ProcessInfo>| all.iter().any(|it| it.pid as u32 == std::process::id());
    let found =
        std::iter::repeat_with(list).take(TRIES).find(|all| all.as_ref().map_or(true, has_this_process));
    found.context("cannot read the process table: the system's list is incomplete")?
}

fn info_of(process: &Process) -> ProcessInfo {
    let pairs = process.environ().iter().map(|pair| pair.as_encoded_bytes());
    let disk = process.disk_usage();
    let info = ProcessInfo {
        pid: process.pid().as_u32() as i32,
        start: process.start_time(),
        parent: process.parent().map_or(0, Pid::as_u32) as i32,
        session: process.session_id().map(|session| session.as_u32() as i32),
        mark: find_variable(pairs.clone(), MARK_VARIABLE),
        shared_servers_hint: find_variable(pairs, SHARED_VARIABLE),
        name: process.name().to_string_lossy().into(),
        is_suspended: process.status() == ProcessStatus::Stop,
        rss: process.memory(),
        words: words_of(process).into(),
        usage: Usage {
            cpu_ms: process.accumulated_cpu_time(),
            read: disk.total_read_bytes,
            written: disk.total_written_bytes,
        },
    };
    #[cfg(target_os = "macos")]
    let info = super::macos::with_full_usage(info);
    info
}

/// The process's command line, or an empty list if that cannot be read.
pub fn words(pid: i32) -> Vec<String> {
    query(pid, ProcessRefreshKind::nothing().with_cmd(UpdateKind::Always), words_of).unwrap_or_default()
}

/// The process's usage as it was listed.
pub fn usage(process: &ProcessInfo) -> Usage {
    process.usage
}

/// Returns how long ago, at the least, a process with this start time was started.
pub fn age(start: u64) -> Duration {
    (UNIX_EPOCH + Duration::from_secs(start + 1)).elapsed().unwrap_or_default()
}

/// The process's start time in seconds since the Unix epoch, or `None` if it has ended.
pub fn start_time(pid: i32) -> io::Result<Option<u64>> {
    let look_up =
        || query(pid, ProcessRefreshKind::nothing(), |it| (!is_zombie(it)).then(|| it.start_time()));
    // On macOS, sysinfo omits a zombie and `kill` finds it. `getsid` finds only a process that still runs.
    let is_pid_free = || nix::unistd::getsid(Some(nix::unistd::Pid::from_raw(pid))) == Err(Errno::ESRCH);
    proven_start_time(look_up, is_pid_free)
}

/// Decides what `start_time` returns. `look_up` gives `None` for a process that is not listed, and `Some(None)` for a
/// zombie. Only the kernel's own word makes an unlisted process an ended one.
fn proven_start_time(
    mut look_up: impl FnMut() -> Option<Option<u64>>,
    is_pid_free: impl Fn() -> bool,
) -> io::Result<Option<u64>> {
    for _ in 0..TRIES {
        match look_up() {
            None | Some(Some(UNREADABLE_START)) if is_pid_free() => return Ok(None),
            None | Some(Some(UNREADABLE_START)) => {}
            Some(start) => return Ok(start),
        }
    }
    Err(io::Error::other("the process exists, but cannot be read"))
}

/// Reads one property of a process, or returns `None` if the process is not listed.
fn query<T>(pid: i32, details: ProcessRefreshKind, property: fn(&Process) -> T) -> Option<T> {
    let pid = Pid::from_u32(pid as u32);
    read(ProcessesToUpdate::Some(&[pid]), details).ok()?.process(pid).map(property)
}

fn words_of(process: &Process) -> Vec<String> {
    process.cmd().iter().map(|word| word.to_string_lossy().into()).collect()
}

fn is_zombie(process: &Process) -> bool {
    process.status() == ProcessStatus::Zombie
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_has_ended_only_if_it_is_a_zombie_or_its_pid_is_free() {
        let (omitted, zombie, unreadable) = (None, Some(None), Some(Some(UNREADABLE_START)));
        let cases = [
            (vec![Some(Some(7))], false, Some(Some(7))),
            (vec![zombie], false, Some(None)),
            (vec![omitted], true, Some(None)),
            (vec![omitted, Some(Some(7))], false, Some(Some(7))),
            (vec![omitted; TRIES], false, None),
            (vec![unreadable; TRIES], false, None),
        ];
        for (looks, is_pid_free, expected) in cases {
            let mut remaining = looks.iter().copied();
            let found = proven_start_time(|| remaining.next().unwrap(), || is_pid_free);
            assert_eq!(found.ok(), expected, "{looks:?}");
        }
    }

    #[test]
    fn an_empty_list_is_read_again_and_is_never_believed() {
        let mut lists = vec![list_all(), Ok(Vec::new())];
        assert!(!first_believable_list(|| lists.pop().unwrap()).unwrap().is_empty());
        assert!(first_believable_list(|| Ok(Vec::new())).is_err());
    }
}
