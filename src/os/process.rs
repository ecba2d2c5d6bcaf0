//! Identifying a process in a way that is safe from pid reuse, and describing how it exited.

use std::fmt;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use super::clock;
use super::process_list::{ProcessInfo, start_time};

/// The identity of one process. A later process that gets the same pid has a different `ProcessId`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ProcessId {
    pub pid: i32,
    /// The process's start time, in the kernel's own unit. The value is only ever compared for equality.
    pub start: u64,
    /// The id of the boot in which the process ran, from `clock::boot_id`.
    pub boot: u32,
}

impl ProcessId {
    /// The running process with this pid. A zombie does not count as running.
    pub fn of(pid: i32) -> Option<ProcessId> {
        let start = start_time(pid).ok()??;
        Some(ProcessId { pid, start, boot: clock::boot_id() })
    }

    /// The identity of the current process.
    pub fn own() -> anyhow::Result<ProcessId> {
        let own = ProcessId::of(Pid::this().as_raw());
        own.ok_or_else(|| anyhow::anyhow!("cannot read the process table; is /proc mounted?"))
    }

    /// Like `==`, but allows for either value having been made while the boot id could not be read.
    pub fn is_same(self, other: ProcessId) -> bool {
        self.pid == other.pid
            && self.start == other.start
            && !clock::are_different_boots(self.boot, other.boot)
    }

    /// Whether the process is known to have ended. Returns false if the check itself fails.
    pub fn is_gone(self) -> bool {
        clock::are_different_boots(self.boot, clock::boot_id())
            || start_time(self.pid).is_ok_and(|start| start != Some(self.start))
    }

    /// Whether the pid is known to still belong to this process. Returns false if the check itself fails.
    pub fn still_has_pid(self) -> bool {
        ProcessId::of(self.pid).is_some_and(|now| now.is_same(self))
    }

    /// Signals the process if the pid still belongs to it, and returns whether the signal was sent.
    pub fn signal(self, signal: Signal) -> bool {
        self.pid > 1 && self.still_has_pid() && kill(Pid::from_raw(self.pid), signal).is_ok()
    }
}

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Exit {
    /// The process exited with this status.
    Status(i32),
    /// The signal with this number killed the process.
    Signal(i32),
    /// The exit status could not be learned.
    Unknown,
}

impl From<std::process::ExitStatus> for Exit {
    fn from(status: std::process::ExitStatus) -> Exit {
        let by_signal = status.signal().map_or(Exit::Unknown, Exit::Signal);
        status.code().map_or(by_signal, Exit::Status)
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Exit::Status(code) => write!(f, "exited with status {code}"),
            Exit::Signal(number) => match Signal::try_from(number) {
                Ok(signal) => write!(f, "was killed by signal {number} ({signal})"),
                Err(_) => write!(f, "was killed by signal {number}"),
            },
            Exit::Unknown => write!(f, "ended with an unknown exit status"),
        }
    }
}

impl ProcessInfo {
    /// The identity of the listed process. A later lookup by pid could find another process that has reused the pid.
    pub fn id(&self) -> ProcessId {
        ProcessId { pid: self.pid, start: self.start, boot: clock::boot_id() }
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_recycled_pid_is_gone_and_is_never_signalled() {
        let mut child = Command::new("sleep").arg("60").spawn().unwrap();
        let real = ProcessId::of(child.id() as i32).unwrap();
        let earlier_owner = ProcessId { start: real.start - 1, ..real };
        let before_reboot = ProcessId { boot: real.boot ^ 1, ..real };
        let gone_and_signalled =
            [earlier_owner, before_reboot].map(|id| (id.is_gone(), id.signal(Signal::SIGKILL)));
        let real_was_gone = real.is_gone();

        real.signal(Signal::SIGTERM);
        let zombie_is_gone = clock::wait_until(Duration::from_secs(30), || real.is_gone());
        assert_eq!(Exit::from(child.wait().unwrap()), Exit::Signal(15));
        assert_eq!(gone_and_signalled, [(true, false); 2]);
        assert!(!real_was_gone && zombie_is_gone);
    }
}
