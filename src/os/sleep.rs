//! Keeping the machine from falling asleep for lack of a person's input, and what else may put it to sleep.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::process::{Exit, ProcessId};
use super::{environment, exec, exit_watch};

/// The program that keeps the machine awake for as long as a command runs.
pub const INHIBITOR: &str = if cfg!(target_os = "macos") { "caffeinate" } else { "systemd-inhibit" };
/// The time within which that program exits if it is refused.
const REFUSED_WITHIN: Duration = Duration::from_secs(1);
const PMSET_DEADLINE: Duration = Duration::from_secs(5);

/// A hold on the machine's idle sleep. It ends when it is dropped, or with this process, however that ends.
pub struct SleepInhibitor(Child);

impl SleepInhibitor {
    /// Takes the hold. The error is a sentence that says why there is none.
    pub fn take() -> Result<SleepInhibitor, String> {
        which::which(INHIBITOR).map_err(|_| format!("{INHIBITOR} is not installed"))?;
        if cfg!(target_os = "macos") {
            return SleepInhibitor::run(&["-i"]);
        }
        let hold =
            |what| SleepInhibitor::run(&[what, "--mode=block", "--who=gt", "--why=Agents are at work"]);
        // A desktop suspends the machine by itself, which only a hold on `sleep` stops. polkit may refuse that one to a
        // service, and allows the other to anybody.
        hold("--what=idle:sleep").or_else(|_| hold("--what=idle"))
    }

    /// Runs the program around `cat`, which exits when this process's end of the pipe is closed.
    fn run(args: &[&str]) -> Result<SleepInhibitor, String> {
        let mut command = Command::new(INHIBITOR);
        environment::remove_caller_variables(&mut command).args(args).arg("cat").process_group(0);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
        let child = command.spawn().map_err(|error| format!("{INHIBITOR} cannot be run: {error}"))?;
        if ProcessId::of(child.id() as i32).is_some_and(|it| !exit_watch::exits_within(it, REFUSED_WITHIN)) {
            return Ok(SleepInhibitor(child));
        }
        let output = child.wait_with_output().map_err(|error| format!("{INHIBITOR} has ended: {error}"))?;
        let stderr = String::from_utf8_lossy(&output.stderr).into();
        let output = exec::CommandOutput { exit: Exit::from(output.status), stdout: String::new(), stderr };
        Err(format!("{INHIBITOR} {}", output.failure()))
    }

    /// Whether the hold is still in place. Somebody may have killed its program.
    pub fn is_held(&self) -> bool {
        ProcessId::of(self.0.id() as i32).is_some()
    }
}

impl Drop for SleepInhibitor {
    fn drop(&mut self) {
        // Killing the group is safe: until the child is reaped, no other process group can have its id.
        let _ = killpg(Pid::from_raw(self.0.id() as i32), Signal::SIGKILL);
        let _ = self.0.wait();
    }
}

/// What powers the machine.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PowerSource {
    /// The machine has no battery, or does not say.
    Mains,
    /// The machine has a battery, and is plugged in.
    PluggedIn,
    Battery,
}

impl PowerSource {
    pub fn read() -> PowerSource {
        if !cfg!(target_os = "macos") {
            return PowerSource::from_sysfs(Path::new("/sys/class/power_supply"));
        }
        let mut pmset = Command::new("pmset");
        pmset.args(["-g", "batt"]);
        PowerSource::from_pmset(
            &exec::run(pmset, b"", PMSET_DEADLINE).map(|it| it.stdout).unwrap_or_default(),
        )
    }

    fn from_pmset(output: &str) -> PowerSource {
        PowerSource::of(output.contains("InternalBattery"), output.contains("'Battery Power'"))
    }

    fn from_sysfs(folder: &Path) -> PowerSource {
        let says = |supply: &Path, file, word| {
            fs::read_to_string(supply.join(file)).is_ok_and(|it| it.trim() == word)
        };
        let supplies = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        // The battery of a mouse or a keyboard has the scope `Device`.
        let batteries =
            Vec::from_iter(supplies.filter(|it| says(it, "type", "Battery") && !says(it, "scope", "Device")));
        PowerSource::of(!batteries.is_empty(), batteries.iter().any(|it| says(it, "status", "Discharging")))
    }

    fn of(has_battery: bool, is_discharging: bool) -> PowerSource {
        match (has_battery, is_discharging) {
            (false, _) => PowerSource::Mains,
            (true, false) => PowerSource::PluggedIn,
            (true, true) => PowerSource::Battery,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_machines_own_battery_counts() {
        let folder = tempfile::tempdir().unwrap();
        let supply = |name: &str, scope, status| {
            for (file, text) in [("type", "Battery"), ("scope", scope), ("status", status)] {
                crate::os::disk::write_by_rename(&folder.path().join(name).join(file), text.as_bytes())
                    .unwrap();
            }
            PowerSource::from_sysfs(folder.path())
        };
        assert_eq!(supply("mouse", "Device", "Discharging"), PowerSource::Mains);
        assert_eq!(supply("BAT0", "System", "Charging\n"), PowerSource::PluggedIn);
        assert_eq!(supply("BAT0", "System", "Discharging\n"), PowerSource::Battery);
    }

    #[test]
    fn a_macs_power_source_is_read_from_pmset() {
        let battery = " -InternalBattery-0 (id=4653155)\t54%; discharging; 3:10 remaining present: true\n";
        let from =
            |source, rest| PowerSource::from_pmset(&format!("Now drawing from '{source} Power'\n{rest}"));
        assert_eq!(from("AC", ""), PowerSource::Mains);
        assert_eq!(from("AC", battery), PowerSource::PluggedIn);
        assert_eq!(from("Battery", battery), PowerSource::Battery);
    }
}
