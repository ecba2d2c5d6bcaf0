//! Tests of a fleet: a town and its hosts, each with its own home, connected to a real NATS server and the fake GitHub.

mod access;
mod bad_hosts;
mod checks;
mod dispatch;
mod ephemeral;
mod faults;
mod long;
pub mod nats;
mod steps;
mod views;
mod work;

use std::fs::File;
use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::Value;

use self::nats::{Nats, Relay};
use crate::harness::*;
use crate::rigs::fake_github::REPO;
use crate::rigs::workers::{Workshop, rig_table};

/// Fleet settings for a test in which no host should be evicted.
const SLOW_EVICTION: &str = "heartbeat = '500ms'\nhost_timeout = '60s'\n";
/// Fleet settings for a test in which a silent host should soon be evicted.
const FAST_EVICTION: &str = "heartbeat = '500ms'\nhost_timeout = '6s'\n";
/// The script of a host's agent. It logs the step, and runs the test's script for that step if there is one. `$SHOP` is
/// the town's home, where the test puts those scripts.
const AGENT: &str = r#"echo "$HOST $GT_ISSUE $GT_STEP" >> "$SHOP/steps"
if [ -x "$SHOP/bin/on-$GT_STEP" ]; then exec "$SHOP/bin/on-$GT_STEP"; fi"#;
/// A piece of script that waits until the test calls `Host::proceed`.
const AWAIT_GO: &str = r#"echo $$ > "$HOME/waiting"; until [ -e "$HOME/go" ]; do sleep 0.1; done"#;

/// A town with a rig and a NATS server.
struct Fleet {
    shop: Workshop,
    nats: Nats,
    /// The relay through which the town reaches NATS.
    relay: Relay,
}

/// A fleet's host, which is a town of its own on the same machine.
struct Host {
    /// The `gt fleet join` process, while it runs.
    join: Option<Spawned>,
    town: Town,
    name: &'static str,
    /// The relay through which this host reaches NATS.
    relay: Relay,
}

impl std::ops::Deref for Fleet {
    type Target = Workshop;

    fn deref(&self) -> &Workshop {
        &self.shop
    }
}

impl std::ops::Deref for Host {
    type Target = Town;

    fn deref(&self) -> &Town {
        &self.town
    }
}

impl Fleet {
    /// Creates a fleet, and starts neither NATS nor the town. The arguments are appended to the rig's table and to
    /// `[fleet]`.
    fn unstarted(rig: &str, fleet: &str) -> Fleet {
        let shop = Workshop::new(Mode::Degraded, "");
        let nats = Nats::prepare(&shop);
        let it = Fleet { relay: nats.relay(), nats, shop };
        it.configure_town(rig, fleet);
        it
    }

    fn up(rig: &str, fleet: &str) -> Fleet {
        let it = Fleet::unstarted(rig, fleet);
        it.nats.start(&it);
        it.ok(&["up"]);
        it
    }

    /// Writes the town's config. Its worker's program does not exist, so a merge proves that a host did the work.
    fn configure_town(&self, rig: &str, fleet: &str) {
        let table = rig_table(&self.github.url);
        let url = &self.relay.url;
        let worker = "[rigs.shop.worker]\ncommand = ['not-on-the-town']";
        self.configure(&format!(
            "[deacon]\ncycle = '400ms'\n{table}{rig}\n{worker}\n[fleet]\nurl = '{url}'\n{fleet}"
        ));
    }

    /// Creates a host that has not joined yet. It has no clone, so it finds the repository by the rig's address.
    fn host(&self, name: &'static str, mode: Mode, rig: &str) -> Host {
        let mut town = Town::new(mode, "");
        town.variables
            .extend([("HOST".into(), name.into()), ("SHOP".into(), self.home.display().to_string())]);
        let origin = self.github.origin.path.display();
        let site = &self.github.url;
        town.write("../.gitconfig", format!("[url \"{origin}\"]\ninsteadOf = {site}/{REPO}.git\n"));
        let host = Host { join: None, town, name, relay: self.nats.relay() };
        self.configure_host(&host, rig);
        host
    }

    /// Writes a host's config. `rig` is appended to the rig's table.
    fn configure_host(&self, host: &Host, rig: &str) {
        host.configure(&format!(
            "[rigs.shop]\nrepo = '{REPO}'\napi_url = '{}'\n{rig}\n[rigs.shop.worker]\n{}",
            self.github.url,
            sh(AGENT)
        ));
    }

    /// Creates a host, and starts `gt fleet join` on it.
    fn joined(&self, name: &'static str, flags: &[&str]) -> Host {
        let mut host = self.host(name, Mode::Degraded, "");
        host.join(flags);
        host
    }

    fn status(&self) -> Value {
        self.json(&["fleet", "status"])
    }

    /// Returns the host's entry in `gt fleet status`, or null while the town does not know the host.
    fn host_status(&self, host: &Host) -> Value {
        self.status()["hosts"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["name"] == host.name)
            .cloned()
            .unwrap_or_default()
    }

    #[track_caller]
    fn await_state(&self, host: &Host, state: &str) {
        self.wait_until(&format!("{} to be {state}", host.name), || self.host_status(host)["state"] == state);
    }

    /// Waits until the host has passed its trial of the rig. It shows as `ready` earlier too, while it knows of no rig.
    #[track_caller]
    fn await_taking_jobs(&self, host: &Host) {
        self.wait_until("it to take jobs", || self.host_status(host)["takes"] == serde_json::json!(["shop"]));
    }

    /// Waits until the town shows that the host declines the rig's jobs, for a reason that contains `why`.
    #[track_caller]
    fn await_declining(&self, host: &Host, why: &str) {
        self.wait_until(why, || {
            self.host_status(host)["declines"]["shop"].as_str().is_some_and(|it| it.contains(why))
        });
    }

    /// Returns the names of the hosts that ran this step of the issue, in order.
    fn hosts_of(&self, issue: u32, step: &str) -> Vec<String> {
        let suffix = format!(" {issue} {step}");
        self.read("../steps")
            .lines()
            .filter_map(|line| line.strip_suffix(&suffix))
            .map(String::from)
            .collect()
    }

    /// Runs git in the town's clone.
    fn in_clone(&self, args: &[&str]) -> String {
        let mut git = self.program("git");
        git.args(["-C", "clone"]).args(args);
        run(git, b"").expect_success().trim_end().into()
    }

    /// Waits until a host has handed in work on the issue, and returns one file of the latest.
    #[track_caller]
    fn await_handed_in(&self, issue: u32, file: &str) -> String {
        let name =
            self.wait_for("a handover", || self.worker(issue)["handed_in"]["ref"].as_str().map(String::from));
        self.in_clone(&["show", &format!("{name}:{file}")])
    }
}

impl Host {
    /// Waits until the host has ended a job, and has only the report left to send.
    #[track_caller]
    fn await_unsent_report(&self) {
        self.wait_until("the job to end", || {
            self.has("bundles") && self.json(&["worker", "list"]) == serde_json::json!([])
        });
    }

    fn join(&mut self, flags: &[&str]) {
        let relay_url = ["--url", &self.relay.url];
        let url = if flags.contains(&"--url") { &[][..] } else { &relay_url };
        let mut command = self.command(&[&["fleet", "join", "--name", self.name], url, flags].concat());
        let log = File::options().create(true).append(true).open(self.home.join("said")).unwrap();
        command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        self.join = Some(Spawned(command.spawn().unwrap()));
    }

    /// Waits until `gt fleet join` has printed `words`.
    #[track_caller]
    fn await_output(&self, words: &str) {
        self.wait_for_text("../said", words);
    }

    /// Waits until the host's agent has reached `AWAIT_GO`, and returns its pid.
    #[track_caller]
    fn await_agent(&self) -> i32 {
        self.wait_for(&format!("the agent on {} to wait", self.name), || {
            self.read_so_far("../waiting").trim().parse().ok()
        })
    }

    /// Lets the host's agent continue past `AWAIT_GO`.
    fn proceed(&self) {
        self.write("../go", "");
    }

    fn terminate(&self) {
        signal(self.join.as_ref().unwrap().pid(), Signal::SIGTERM);
    }

    /// Waits for `gt fleet join` to exit. It must succeed, and leave nothing running.
    #[track_caller]
    fn await_exit(&mut self) {
        assert_eq!(self.await_exit_code(), Some(0));
    }

    /// Waits for `gt fleet join` to exit and leave nothing running, and returns its exit code.
    #[track_caller]
    fn await_exit_code(&mut self) -> Option<i32> {
        let mut join = self.join.take().unwrap();
        let status = self.wait_for("the host to exit", || join.0.try_wait().unwrap());
        self.wait_until("its processes to end", || self.processes().is_empty());
        status.code()
    }

    /// Kills every process of the host, as a power cut would.
    fn kill(&mut self) {
        self.join = None;
        self.wait_until("the host to be dead", || {
            let living = self.processes();
            living.iter().for_each(|(pid, _)| {
                _ = nix::sys::signal::kill(nix::unistd::Pid::from_raw(*pid), Signal::SIGKILL)
            });
            living.is_empty()
        });
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the host {}\n{}", self.name, self.read_so_far("../said"));
        }
    }
}
