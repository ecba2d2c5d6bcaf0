//! Tests of `gt service`: the service's files, its notify socket, and gt's commands under a fake service manager.

mod files;
mod managed;
#[cfg(target_os = "linux")]
mod watchdog;

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::*;

impl Town {
    /// Installs fakes of `systemctl`, `launchctl` and `loginctl`, so that no test reaches the machine's own service
    /// manager.
    pub fn install_fake_service_managers(&self) {
        let manager = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/lab/service_manager.py");
        let command = shlex::try_join([&PYTHON, "-IS", manager]).unwrap();
        for name in ["systemctl", "launchctl"] {
            self.install(name, &format!("exec {command} \"$@\""));
        }
        self.install("loginctl", r#"[ -e "$HOME/linger" ] && echo Linger=yes || echo Linger=no"#);
    }

    /// Simulates a power cut and the next boot. Every process dies, the stored records get another boot id, and the
    /// manager starts the service.
    pub fn reboot(&self) {
        let signal_all = |signal| {
            let processes = self.processes();
            processes.iter().for_each(|(pid, _)| _ = kill(Pid::from_raw(*pid), signal));
            processes
        };
        // All the processes are stopped first, so that none sees another die.
        let mut frozen = Vec::new();
        self.wait_until("all to freeze", || {
            let before = std::mem::replace(&mut frozen, signal_all(Signal::SIGSTOP));
            frozen.iter().all(|process| before.contains(process))
        });
        self.wait_until("all to die", || signal_all(Signal::SIGKILL).is_empty());
        let _ = fs::remove_file(self.socket());

        let database = rusqlite::Connection::open(self.root.join("gt.db")).unwrap();
        let stored = "SELECT json ->> '$.phase.running.started.boot' FROM documents WHERE kind = 'agent' AND key = 'deacon'";
        if let Some(boot) = database.query_one(stored, [], |row| row.get::<_, Option<u32>>(0)).unwrap() {
            let age = "UPDATE documents SET json = replace(json, ?1, '\"boot\":1')";
            database.execute(age, [format!("\"boot\":{boot}")]).unwrap();
        }
        let mut systemctl = self.program("systemctl");
        systemctl.args(["--user", "start"]);
        run(systemctl, b"").expect_success();
    }
}
