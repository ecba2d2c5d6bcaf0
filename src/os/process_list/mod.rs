//! The system's list of running processes.
//!
//! Linux has a reader of its own, and macOS uses the portable one. With `GT_PORTABLE_PROCESSES` set, Linux uses the
//! portable one too, so that the tests can run its logic.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(target_os = "macos")]
mod macos;
mod portable;

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};
use sysinfo::{Pid, ProcessRefreshKind, ProcessesToUpdate, System, UpdateKind};

/// Calls a function of the reader that is in use.
macro_rules! of_system {
    ($function:ident($($argument:expr),*)) => {
        match is_portable() {
            #[cfg(target_os = "linux")]
            false => linux::$function($($argument),*),
            _ => portable::$function($($argument),*),
        }
    };
}

/// The environment variable that names the town and the run that a process belongs to.
pub const MARK_VARIABLE: &str = "GT_RUN";
/// The environment variable that says how to recognise the servers that a run may share with the user's own sessions.
pub const SHARED_VARIABLE: &str = "GT_SHARED";

/// Whether the portable reader is in use. It cannot be relied on to read a process's environment.
pub fn is_portable() -> bool {
    static IS_PORTABLE: LazyLock<bool> =
        LazyLock::new(|| !cfg!(target_os = "linux") || std::env::var_os("GT_PORTABLE_PROCESSES").is_some());
    *IS_PORTABLE
}

/// Lists every running process, leaving out zombies.
pub fn list_all() -> Result<Vec<ProcessInfo>> {
    of_system!(list_all())
}

/// The process's start time in the reader's own unit, or `None` if it is known to have ended.
pub(super) fn start_time(pid: i32) -> std::io::Result<Option<u64>> {
    of_system!(start_time(pid))
}

/// The path of the file that a process runs.
pub fn executable_of(pid: i32) -> Option<PathBuf> {
    let pid = Pid::from_u32(pid as u32);
    let wanted = ProcessRefreshKind::nothing().with_exe(UpdateKind::Always);
    Some(read(ProcessesToUpdate::Some(&[pid]), wanted).ok()?.process(pid)?.exe()?.into())
}

/// One entry in the process list. Threads are not listed, so nothing is counted twice.
pub struct ProcessInfo {
    pub pid: i32,
    /// The start time, as in `ProcessId::start`.
    pub(super) start: u64,
    /// The parent's pid.
    pub parent: i32,
    /// The id of the process session, which is its leader's pid.
    pub session: Option<i32>,
    /// The value of `MARK_VARIABLE` in the process's environment.
    pub mark: Option<String>,
    /// The value of `SHARED_VARIABLE` in the process's environment.
    pub shared_servers_hint: Option<String>,
    pub name: String,
    /// Whether the process has been stopped by Ctrl-Z or SIGSTOP.
    pub is_suspended: bool,
    /// The resident memory in bytes, which on macOS includes what the system has compressed.
    pub rss: u64,
    /// The command line. On Linux it is read on first use.
    words: OnceCell<Vec<String>>,
    usage: Usage,
}

/// A process's total CPU time and I/O since it started. The CPU time includes the children that it has waited for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub cpu_ms: u64,
    /// The number of bytes read.
    pub read: u64,
    /// The number of bytes written.
    pub written: u64,
}

impl ProcessInfo {
    /// The process's command line.
    pub fn words(&self) -> &[String] {
        self.words.get_or_init(|| of_system!(words(self.pid)))
    }

    /// The path of the file that the process runs, which its command line need not name.
    pub fn executable(&self) -> Option<String> {
        Some(executable_of(self.pid)?.to_string_lossy().into())
    }

    /// Whether the process's working folder is `folder`, or is inside it.
    pub fn works_in(&self, folder: &Path) -> bool {
        ProcessStart::of(self.pid).and_then(|it| it.dir).is_some_and(|dir| dir.starts_with(folder))
    }

    /// Whether the process is `program`, or an interpreter that runs a script of that name.
    pub fn runs(&self, program: &str) -> bool {
        let is_named = |word: &String| Path::new(word).file_stem().is_some_and(|name| name == program);
        let is_interpreter =
            |word: &str| ["node", "bun", "deno", "python"].iter().any(|name| word.contains(name));
        let Some((first, rest)) = self.words().split_first() else { return false };
        let script = rest.iter().find(|word| !word.starts_with('-'));
        is_named(first)
            || (first.rsplit('/').next().is_some_and(is_interpreter) && script.is_some_and(is_named))
    }

    /// The CPU time as it was listed, with the I/O counters as they are now where /proc has them.
    pub fn usage(&self) -> Usage {
        of_system!(usage(self))
    }

    /// How long the process has been running, rounded down to what the system can tell.
    pub fn age(&self) -> Duration {
        of_system!(age(self.start))
    }

    pub fn cpu_ms(&self) -> u64 {
        self.usage.cpu_ms
    }
}

/// When a process was started, with which environment, and in which folder it runs.
#[derive(Default)]
pub struct ProcessStart {
    pub environment: BTreeMap<String, String>,
    /// The start time, in seconds since the Unix epoch.
    pub started: u64,
    pub dir: Option<PathBuf>,
}

impl ProcessStart {
    pub fn of(pid: i32) -> Option<ProcessStart> {
        let pid = Pid::from_u32(pid as u32);
        let details = ProcessRefreshKind::nothing().with_cwd(UpdateKind::Always);
        let system = read(ProcessesToUpdate::Some(&[pid]), details.with_environ(UpdateKind::Always)).ok()?;
        let process = system.process(pid)?;
        let pairs = process.environ().iter().filter_map(|pair| pair.to_str()?.split_once('='));
        let environment = pairs.map(|(name, value)| (name.into(), value.into())).collect();
        Some(ProcessStart {
            environment,
            started: process.start_time(),
            dir: process.cwd().map(PathBuf::from),
        })
    }
}

fn read(which: ProcessesToUpdate, details: ProcessRefreshKind) -> Result<System> {
    let mut system = System::new().map_err(|error| anyhow!("cannot read the process table: {error}"))?;
    system.refresh_processes_specifics(which, true, details.without_tasks());
    Ok(system)
}

/// Finds the value of `name` among `NAME=VALUE` pairs.
fn find_variable<'a>(mut pairs: impl Iterator<Item = &'a [u8]>, name: &str) -> Option<String> {
    let value = pairs.find_map(|pair| pair.strip_prefix(name.as_bytes())?.strip_prefix(b"="))?;
    Some(str::from_utf8(value).ok()?.into())
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io::Read;
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn proc_and_sysinfo_agree() {
        let folder = tempfile::tempdir().unwrap();
        let program = folder.path().join("a) R (é");
        std::os::unix::fs::symlink("/bin/sh", &program).unwrap();
        let mut shell = Command::new(program);
        shell.args(["-c", "echo; read line"]).env("LONG", "x".repeat(50_000)).env(SHARED_VARIABLE, "a=b");
        let mut child =
            shell.env(MARK_VARIABLE, "m").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        let pid = child.id() as i32;
        let facts = |all: Vec<ProcessInfo>| {
            let it = all.into_iter().find(|process| process.pid == pid).unwrap();
            assert!((100_000..100_000_000).contains(&it.rss), "{}", it.rss);
            (it.words().to_vec(), it.parent, it.session, it.name, it.mark, it.shared_servers_hint)
        };
        let ours = facts(linux::list_all().unwrap());
        let theirs = facts(portable::list_all().unwrap());
        let words = portable::words(pid);
        let start = portable::start_time(pid).unwrap();
        let ages = [linux::age(linux::start_time(pid).unwrap().unwrap()), portable::age(start.unwrap())];
        child.wait().unwrap();

        assert_eq!(ours, theirs);
        assert!(ages[0].abs_diff(ages[1]) < Duration::from_secs(5), "{ages:?}");
        assert_eq!(
            (words, &*ours.3, ours.4.as_deref(), ours.5.as_deref()),
            (ours.0, "a) R (é", Some("m"), Some("a=b"))
        );
        assert!(start.is_some() && portable::start_time(pid).unwrap().is_none());
    }
}
