//! The identity of one process, which a recycled pid cannot inherit.

use std::fmt;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use super::clock;
use super::process_list::{ProcessInfo, start_time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ProcessId {
    pub pid: i32,
    /// In the kernel's own unit; only ever compared for equality.
    pub start: u64,
    pub boot: u32,
}

impl ProcessId {
    /// The living process with this pid. A zombie is not living.
    pub fn of(pid: i32) -> Option<ProcessId> {
        let start = start_time(pid).ok()??;
        Some(ProcessId { pid, start, boot: clock::boot_id() })
    }

    pub fn own() -> anyhow::Result<ProcessId> {
        let own = ProcessId::of(Pid::this().as_raw());
        own.ok_or_else(|| anyhow::anyhow!("cannot read the process table; is /proc mounted?"))
    }

    /// As `==`, but either may have been taken while the boot id could not be read.
    pub fn is_same(self, other: ProcessId) -> bool {
        self.pid == other.pid
            && self.start == other.start
            && !clock::are_different_boots(self.boot, other.boot)
    }

    /// True only on proof: a look that fails says nothing.
    pub fn is_gone(self) -> bool {
        clock::are_different_boots(self.boot, clock::boot_id())
            || start_time(self.pid).is_ok_and(|start| start != Some(self.start))
    }

    /// Whether a look shows that the pid is still this process's. A look that fails gives false.
    pub fn still_has_pid(self) -> bool {
        ProcessId::of(self.pid).is_some_and(|now| now.is_same(self))
    }

    /// Signals the process if its pid is still its own, and says whether it did.
    pub fn signal(self, signal: Signal) -> bool {
        self.pid > 1 && self.still_has_pid() && kill(Pid::from_raw(self.pid), signal).is_ok()
    }
}

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Exit {
    Status(i32),
    Signal(i32),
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
            Exit::Unknown => write!(f, "ended with no exit status to be found"),
        }
    }
}

impl ProcessInfo {
    /// The process that was listed. Asking by its pid later could name another that has taken the pid since.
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
        let seen = [earlier_owner, before_reboot].map(|id| (id.is_gone(), id.signal(Signal::SIGKILL)));
        let real_was_gone = real.is_gone();

        real.signal(Signal::SIGTERM);
        let zombie_is_gone = clock::wait_until(Duration::from_secs(30), || real.is_gone());
        assert_eq!(Exit::from(child.wait().unwrap()), Exit::Signal(15));
        assert_eq!(seen, [(true, false); 2]);
        assert!(!real_was_gone && zombie_is_gone);
    }
}
