//! Helpers that run commands, and that signal and inspect processes.

use std::io::Write;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sysinfo::{ProcessRefreshKind, ProcessStatus, ProcessesToUpdate, System, UpdateKind};

/// The result of a command that has finished.
pub struct CommandOutput {
    /// The exit code, or `None` if a signal ended the command.
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

/// A process that the test started itself. Dropping it kills the process.
pub struct Spawned(pub Child);

impl Drop for Spawned {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Spawned {
    pub fn pid(&self) -> i32 {
        self.0.id() as i32
    }
}

impl CommandOutput {
    /// Asserts that the exit code was 0, and returns stdout.
    #[track_caller]
    pub fn expect_success(self) -> String {
        assert_eq!(self.code, Some(0), "stdout: {}\nstderr: {}", self.out, self.err);
        self.out
    }

    /// Asserts that the exit code was 1, and returns stderr.
    #[track_caller]
    pub fn expect_failure(self) -> String {
        assert_eq!(self.code, Some(1), "stdout: {}\nstderr: {}", self.out, self.err);
        self.err
    }
}

/// Runs a command to its end, with `input` on its stdin.
pub fn run(mut command: Command, input: &[u8]) -> CommandOutput {
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // The command may exit before it has read all the input.
    let _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    CommandOutput { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
}

#[track_caller]
pub fn signal(pid: i32, signal: Signal) {
    assert!(pid > 1);
    kill(Pid::from_raw(pid), signal).unwrap();
}

/// Returns whether the process exists and is not a zombie.
pub fn is_alive(pid: i32) -> bool {
    let system = process_table(ProcessesToUpdate::Some(&[sysinfo::Pid::from_u32(pid as u32)]));
    system.processes().values().any(|process| process.status() != ProcessStatus::Zombie)
}

pub(super) fn process_table(which: ProcessesToUpdate) -> System {
    let details = ProcessRefreshKind::nothing().with_environ(UpdateKind::Always).with_cmd(UpdateKind::Always);
    let mut system = System::new().unwrap();
    system.refresh_processes_specifics(which, true, details.without_tasks());
    system
}
