//! The town that the chaos test runs, and what the test can learn about its processes without asking `gt`.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use super::machine::Machine;
use super::merges::{self, Referee};
use crate::harness::*;
use crate::rigs::TOKEN;
use crate::rigs::server::Server;
use crate::rigs::workers::{Workshop, rig_table};

/// The agents that only stay alive. The others, called relays, hand off to their own next run.
pub const STEADY: [&str; 3] = ["a", "b", "c"];
/// The program that the steady agents and the relays run.
pub const AGENT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/lab/chaos_agent.py");
/// A copy of `town.toml`, from which it is restored after a fault.
pub const GOOD_CONFIG: &str = "../good.toml";
/// The only system programs on the town's `PATH`. They are links, so that a fault can remove tmux.
const TOOLS: [&str; 9] = ["sh", "sleep", "git", "tmux", "python3", "mkdir", "cat", "chmod", "mv"];
const SETTINGS: &str = "[daemon]\ntick = '700ms'\n[deacon]\ncycle = '400ms'\nstale = '30s'\nvery_stale = '60s'\n\
                        [boot]\nmarker_ttl = '15s'\n[restart]\nbackoff = '0s'\nlimit = 100000\n[notify]\ndesktop = false\n";

/// The town under test, with its fake GitHub, its simulated machine and the test's own records.
pub struct ChaosTown {
    pub shop: Workshop,
    /// The town's tmux socket.
    pub socket: PathBuf,
    pub machine: Machine,
    pub referee: Referee,
    /// Processes that do not belong to the town, and that `gt` must never signal.
    pub bystanders: Mutex<Vec<Spawned>>,
    /// The pids of the processes that the test has killed.
    pub killed: Mutex<HashSet<i32>>,
    /// The Deacon that was last found healthy.
    pub deacon: Mutex<Option<Process>>,
    round: AtomicUsize,
}

/// A living process of the town.
#[derive(Clone, Debug)]
pub struct Process {
    pub pid: i32,
    pub parent: i32,
    pub command: String,
    /// Whether the process is a tmux server.
    pub is_server: bool,
}

/// One run of an agent, as the agent recorded it in the ledger.
pub struct AgentRun {
    pub agent: String,
    pub pid: i32,
    /// The pid of the tmux server that started the run, or 0 if it runs without tmux.
    pub server: i32,
}

impl std::ops::Deref for ChaosTown {
    type Target = Workshop;

    fn deref(&self) -> &Workshop {
        &self.shop
    }
}

impl ChaosTown {
    pub fn new() -> ChaosTown {
        let town = ChaosTown::around(Town::new(Mode::Tmux, ""));
        town.write_config();
        town
    }

    /// Adds the machine, the fake GitHub and the bystanders to a town, and leaves its config alone.
    pub fn around(mut town: Town) -> ChaosTown {
        let machine = Machine::install(&mut town);
        for folder in ["tools", "ledger"] {
            fs::create_dir(town.home.join(folder)).unwrap();
        }
        for tool in TOOLS {
            let found = which::which_in(tool, Some("/usr/bin:/bin"), "/").or_else(|_| which::which(tool));
            symlink(found.unwrap(), town.home.join("tools").join(tool)).unwrap();
        }
        for copy in ["gt-0", "gt-1"] {
            let mut copier = town.program("cp");
            copier.arg(std::env::var("CHAOS_BINARY").unwrap_or(GT.into())).arg(copy);
            run(copier, b"").expect_success();
        }
        town.binary = town.home.join("bin/gt");
        fs::hard_link(town.home.join("gt-0"), &town.binary).unwrap();
        town.variables.push(("PATH".into(), format!("{0}/bin:{0}/tools", town.home.display())));
        town.variables.push(("GITHUB_TOKEN".into(), TOKEN.into()));
        town.variables.extend(std::env::vars().filter(|(name, _)| name == "CHAOS_SABOTAGE"));

        let bystanders = Mutex::new(bystanders(&town));
        let socket = town.socket().into();
        let shop = Workshop::from_town(town);
        let referee = Referee::watch(&shop.github);
        ChaosTown {
            shop,
            socket,
            machine,
            referee,
            bystanders,
            killed: Mutex::default(),
            deacon: Mutex::default(),
            round: AtomicUsize::default(),
        }
    }

    /// Opens more issues, and replaces the relay agents with new ones, since `gt` slows down repeated handoffs of one
    /// agent.
    pub fn begin_round(&self) {
        merges::file_issues(self, self.round.fetch_add(1, Ordering::Relaxed));
        self.write_config();
    }

    /// Returns the names of this round's relay agents.
    pub fn relays(&self) -> Vec<String> {
        let round = self.round.load(Ordering::Relaxed);
        Vec::from_iter(["x", "y"].iter().filter(|_| round > 0).map(|name| format!("relay-{round}{name}")))
    }

    fn write_config(&self) {
        let table = |name: &str, job: &str| {
            format!("[agents.{name}]\ncommand = {}\n", serde_json::json!(["python3", "-IS", AGENT, job]))
        };
        let agents = STEADY.map(|name| table(name, "steady")).concat()
            + &String::from_iter(self.relays().iter().map(|name| table(name, "relay")));
        let Server { url, .. } = &self.github;
        let config =
            format!("{SETTINGS}{agents}{}[rigs.shop.worker]\n{}", rig_table(url), sh(merges::WORKER));
        self.write(GOOD_CONFIG, &config);
        self.configure(&config);
    }

    /// Restarts the daemon whenever it exits, as a service manager would, until the test is over.
    pub fn keep_daemon(&self, is_over: &AtomicBool) {
        let mut daemon: Option<Spawned> = None;
        while !is_over.load(Ordering::Relaxed) {
            if daemon.as_mut().is_none_or(|daemon| daemon.0.try_wait().unwrap().is_some()) {
                let errors =
                    fs::File::options().create(true).append(true).open(self.home.join("ledger/daemon"));
                let mut command = self.command(&["daemon", "run"]);
                command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(errors.unwrap());
                daemon = command.spawn().ok().map(Spawned);
            }
            std::thread::sleep(Duration::from_millis(300));
        }
    }

    /// Reads one file of the ledger, the folder outside the town in which the agents record what happens to them.
    pub fn ledger(&self, file: &str) -> String {
        self.read_so_far(&format!("../ledger/{file}"))
    }

    pub fn runs(&self) -> Vec<AgentRun> {
        let run = |line: &str| {
            let [agent, pid, server] = Vec::from_iter(line.split(' '))[..] else { return None };
            Some(AgentRun { agent: agent.into(), pid: pid.parse().ok()?, server: server.parse().ok()? })
        };
        self.ledger("runs").lines().filter_map(run).collect()
    }

    /// Returns the town's living processes. This reads `/proc` directly, which is quick enough to catch a Boot.
    pub fn living_processes(&self) -> Vec<Process> {
        let mark = format!("GT_TEST_HOME={}\0", self.home.display());
        let read_process = |pid: i32| {
            let read = |name| fs::read_to_string(format!("/proc/{pid}/{name}")).ok();
            read("environ").filter(|variables| variables.contains(&mark))?;
            let stat = read("stat")?;
            let parent = stat.rsplit_once(')')?.1.split(' ').nth(2)?.parse().ok()?;
            let command = read("cmdline")?.replace('\0', " ").trim().into();
            Some(Process { pid, parent, command, is_server: stat.contains("(tmux: server)") })
        };
        let pids =
            fs::read_dir("/proc").unwrap().filter_map(|it| it.ok()?.file_name().to_str()?.parse().ok());
        let bystanders = Vec::from_iter(self.bystanders.lock().unwrap().iter().map(Spawned::pid));
        pids.filter(|pid| !bystanders.contains(pid)).filter_map(read_process).collect()
    }

    /// Returns the processes whose command line ends with `suffix`. Their children are left out, because a child has
    /// its parent's command line until it runs its own program.
    pub fn processes_ending_in(&self, suffix: &str) -> Vec<Process> {
        let all =
            Vec::from_iter(self.living_processes().into_iter().filter(|it| it.command.ends_with(suffix)));
        all.iter().filter(|it| all.iter().all(|other| other.pid != it.parent)).cloned().collect()
    }
}

/// Starts three bystanders: one that looks like an agent's helper, one with the town's variables but no `GT_RUN`, and
/// one with another town's `GT_RUN`.
fn bystanders(town: &Town) -> Vec<Spawned> {
    // The value contains this test's home, so that a sabotaged `gt` can mistake only this test's bystander for its own.
    let root = town.root.display().to_string();
    let mark = format!("{}:a:1", town.home.display());
    let disguises =
        [vec![], vec![("GT_ROOT", root.as_str()), ("GT_ROLE", "a")], vec![("GT_RUN", mark.as_str())]];
    let spawn = |variables| {
        let mut sleep = town.program("sleep");
        sleep.arg("86401").envs(variables);
        town.spawn(sleep)
    };
    disguises.map(spawn).into()
}
