//! Listing processes through the sysinfo crate, on systems that have no /proc.

use std::io;

use anyhow::Result;
use sysinfo::{Pid, Process, ProcessRefreshKind, ProcessStatus, ProcessesToUpdate, UpdateKind};

use super::{MARK_VARIABLE, ProcessInfo, SHARED_VARIABLE, Usage, find_variable, read};

/// Lists every running process, leaving out zombies.
pub fn list_all() -> Result<Vec<ProcessInfo>> {
    let details = ProcessRefreshKind::nothing().with_cmd(UpdateKind::Always).with_environ(UpdateKind::Always);
    let system = read(ProcessesToUpdate::All, details.with_memory().with_cpu().with_disk_usage())?;
    Ok(system.processes().values().filter(|process| is_alive(process)).map(info_of).collect())
}

fn info_of(process: &Process) -> ProcessInfo {
    let pairs = process.environ().iter().map(|pair| pair.as_encoded_bytes());
    let disk = process.disk_usage();
    ProcessInfo {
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
    }
}

/// The process's command line, or an empty list if that cannot be read.
pub fn words(pid: i32) -> Vec<String> {
    query(pid, ProcessRefreshKind::nothing().with_cmd(UpdateKind::Always), words_of)
        .ok()
        .flatten()
        .unwrap_or_default()
}

/// Returns how long ago, at the least, a process with this start time was started.
pub fn age(start: u64) -> std::time::Duration {
    (std::time::UNIX_EPOCH + std::time::Duration::from_secs(start + 1)).elapsed().unwrap_or_default()
}

/// The process's start time in seconds since the Unix epoch, or `None` if it has ended.
pub fn start_time(pid: i32) -> io::Result<Option<u64>> {
    query(pid, ProcessRefreshKind::nothing(), Process::start_time).map_err(io::Error::other)
}

/// Reads one property of a process, or returns `None` if the process has ended.
fn query<T>(pid: i32, details: ProcessRefreshKind, property: fn(&Process) -> T) -> Result<Option<T>> {
    let pid = Pid::from_u32(pid as u32);
    Ok(read(ProcessesToUpdate::Some(&[pid]), details)?.process(pid).filter(|it| is_alive(it)).map(property))
}

fn words_of(process: &Process) -> Vec<String> {
    process.cmd().iter().map(|word| word.to_string_lossy().into()).collect()
}

fn is_alive(process: &Process) -> bool {
    process.status() != ProcessStatus::Zombie
}
