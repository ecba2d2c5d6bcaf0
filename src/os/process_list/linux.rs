//! Listing processes on Linux, straight from /proc.
//!
//! The sysinfo crate is not used here. It reads more files and keeps every environment, and its start times are whole
//! seconds that move when the system clock is changed. It also leaves out the CPU time of finished children, which is
//! most of a build's.

use std::cell::OnceCell;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::time::{ClockId, clock_gettime};

use super::{MARK_VARIABLE, ProcessInfo, SHARED_VARIABLE, Usage, find_variable};

const MS_PER_TICK: u64 = 10;
/// The bit in the `FLAGS` field that marks a kernel thread.
const KERNEL_THREAD: u64 = 0x0020_0000;
// The positions of the fields in /proc/PID/stat, as proc(5) numbers them.
const STATE: usize = 3;
const PARENT: usize = 4;
const SESSION: usize = 6;
const FLAGS: usize = 9;
const CPU_TIMES: std::ops::Range<usize> = 14..18;
const THREADS: usize = 20;
const START: usize = 22;
const RSS: usize = 24;

/// The parsed line of /proc/PID/stat.
struct Stat<'a> {
    name: &'a [u8],
    fields: [&'a str; RSS + 1],
}

impl Stat<'_> {
    fn parse(line: &[u8]) -> Option<Stat<'_>> {
        // The name in brackets may itself hold brackets and spaces.
        let open = line.iter().position(|it| *it == b'(')?;
        let close = line.iter().rposition(|it| *it == b')')?;
        let mut words = str::from_utf8(&line[close + 1..]).ok()?.split_ascii_whitespace();
        let mut fields = [""; RSS + 1];
        for field in &mut fields[STATE..] {
            *field = words.next()?;
        }
        Some(Stat { name: line.get(open + 1..close)?, fields })
    }

    fn number(&self, position: usize) -> u64 {
        self.fields[position].parse().unwrap_or(0)
    }

    /// Whether all of the process has ended. One whose first thread has ended shows as a zombie while its other threads
    /// still run.
    fn has_ended(&self) -> bool {
        matches!(self.fields[STATE], "Z" | "X") && self.number(THREADS) <= 1
    }
}

/// Returns how long ago a process with this start time was started.
pub fn age(start: u64) -> Duration {
    let since_boot = clock_gettime(ClockId::CLOCK_BOOTTIME).map(Duration::from).unwrap_or_default();
    since_boot.saturating_sub(Duration::from_millis((start + 1) * MS_PER_TICK))
}

/// Lists every running process, leaving out zombies and kernel threads.
pub fn list_all() -> Result<Vec<ProcessInfo>> {
    let mut processes = Vec::new();
    let mut bytes = Vec::new();
    let page = rustix::param::page_size() as u64;
    for entry in fs::read_dir("/proc").context("cannot read the process table")?.flatten() {
        let Some(pid) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else { continue };
        let stat = match read(pid, "stat", &mut bytes) {
            Ok(line) => Stat::parse(line),
            // With the mount option `hidepid`, other users' processes cannot be read.
            Err(error) if means_ended(&error) || error.kind() == ErrorKind::PermissionDenied => None,
            Err(error) => return Err(error).context("cannot read the process table"),
        };
        let Some(stat) = stat.filter(|it| !it.has_ended() && it.number(FLAGS) & KERNEL_THREAD == 0) else {
            continue;
        };
        let mut process = ProcessInfo {
            pid,
            start: stat.number(START),
            parent: stat.number(PARENT) as i32,
            session: Some(stat.number(SESSION) as i32),
            mark: None,
            shared_servers_hint: None,
            name: String::from_utf8_lossy(stat.name).into(),
            is_suspended: stat.fields[STATE] == "T",
            rss: stat.number(RSS) * page,
            words: OnceCell::new(),
            usage: Usage {
                cpu_ms: CPU_TIMES.map(|it| stat.number(it)).sum::<u64>() * MS_PER_TICK,
                ..Usage::default()
            },
        };
        let pairs = read(pid, "environ", &mut bytes).unwrap_or_default().split(|byte| *byte == 0);
        process.mark = find_variable(pairs.clone(), MARK_VARIABLE);
        process.shared_servers_hint = find_variable(pairs, SHARED_VARIABLE);
        processes.push(process);
    }
    Ok(processes)
}

/// The process's command line, or an empty list if that cannot be read.
pub fn words(pid: i32) -> Vec<String> {
    let line =
        String::from_utf8_lossy(read(pid, "cmdline", &mut Vec::new()).unwrap_or_default()).into_owned();
    line.split('\0').map(str::trim).filter(|word| !word.is_empty()).map(String::from).collect()
}

/// The process's start time in clock ticks since boot, or `None` if it has ended.
pub fn start_time(pid: i32) -> io::Result<Option<u64>> {
    match read(pid, "stat", &mut Vec::new()) {
        Ok(line) => {
            let stat = Stat::parse(line).ok_or(ErrorKind::InvalidData)?;
            Ok((!stat.has_ended()).then(|| stat.number(START)))
        }
        Err(error) if means_ended(&error) => Ok(None),
        Err(error) => Err(error),
    }
}

/// The CPU time as it was listed, with the I/O counters as they are now.
pub fn usage(process: &ProcessInfo) -> Usage {
    let Ok(io) = fs::read_to_string(format!("/proc/{}/io", process.pid)) else { return process.usage };
    let count = |name: &str| io.lines().find_map(|line| line.strip_prefix(name)?.parse().ok()).unwrap_or(0);
    Usage { read: count("rchar: "), written: count("wchar: "), ..process.usage }
}

fn means_ended(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound || error.raw_os_error() == Some(nix::libc::ESRCH)
}

/// Reads /proc/PID/NAME into `buffer`. These files fill a buffer if they can, so a short read means the end.
fn read<'a>(pid: i32, name: &str, buffer: &'a mut Vec<u8>) -> io::Result<&'a [u8]> {
    let mut file = File::open(format!("/proc/{pid}/{name}"))?;
    let mut length = 0;
    loop {
        buffer.resize(buffer.len().max(2 * length).max(1024), 0);
        length += file.read(&mut buffer[length..])?;
        if length < buffer.len() {
            return Ok(&buffer[..length]);
        }
    }
}
