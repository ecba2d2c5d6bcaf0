//! A temporary town that cleans up after itself, and waits that name what never happened.

use std::collections::HashSet;
use std::fs;
use std::io::{ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use sysinfo::{ProcessRefreshKind, ProcessStatus, ProcessesToUpdate, System, UpdateKind};
use tempfile::TempDir;

pub const GT: &str = env!("CARGO_BIN_EXE_gt");
pub const BOOT_STATUS: &str = "deacon/dogs/boot/.boot-status.json";
const PATIENCE: Duration = Duration::from_secs(60);
/// A certificate whose key was thrown away. It stands in for the system's hundreds, which gt would otherwise read
/// for each burst of requests to the fake GitHub.
const ONE_AUTHORITY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/one-authority.pem");

/// Adds its pid to `starts`, then idles.
pub const IDLE: &str = "echo $$ >> starts; exec sleep 600";
/// As `IDLE`, but keeps what is typed to it in `heard`, and prints it too.
pub const LISTENER: &str = "echo $$ >> starts; exec tee -a heard";

/// The path of the interpreter itself, since a version manager's shim takes longer than what it runs.
pub static PYTHON: LazyLock<String> = LazyLock::new(|| {
    let mut python = Command::new("python3");
    python.args(["-c", "import sys; print(sys.executable)"]);
    run(python, b"").expect_success().trim().to_owned()
});

/// Every string in gt's source that has the form of an event's kind.
static EVENT_KINDS: LazyLock<HashSet<String>> = LazyLock::new(|| {
    let kind = regex_lite::Regex::new(r#""([a-z_]+\.[a-z_]+)""#).unwrap();
    let mut kinds = HashSet::new();
    for file in files_below(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src")) {
        let bytes = fs::read(file).unwrap();
        let code = String::from_utf8_lossy(&bytes);
        kinds.extend(kind.captures_iter(&code).map(|found| found[1].to_owned()));
    }
    kinds
});

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Tmux,
    Degraded,
}

impl Mode {
    pub fn pick<T>(self, with_tmux: T, degraded: T) -> T {
        if self == Mode::Tmux { with_tmux } else { degraded }
    }
}

pub struct Town {
    pub root: PathBuf,
    pub binary: PathBuf,
    pub mode: Mode,
    /// HOME. Its `bin` comes first on PATH.
    pub home: PathBuf,
    /// The words before every program, and the variables that it gets besides the usual ones.
    pub wrapper: Vec<String>,
    pub variables: Vec<(String, String)>,
    /// How long a wait lasts before the test fails.
    pub patience: Duration,
    _folder: TempDir,
}

pub struct Ran {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

/// A process that the test started itself.
pub struct Spawned(pub Child);

impl Town {
    pub fn new(mode: Mode, config: &str) -> Town {
        Town::named("town", mode, config)
    }

    pub fn named(name: &str, mode: Mode, config: &str) -> Town {
        let town = Town::unmade(name, mode);
        town.ok(&["init"]);
        town.configure(config);
        town
    }

    pub fn unmade(name: &str, mode: Mode) -> Town {
        Town::within(tempfile::tempdir().unwrap(), name, mode)
    }

    pub fn within(folder: TempDir, name: &str, mode: Mode) -> Town {
        let home = folder.path().canonicalize().unwrap();
        let town = Town {
            root: home.join(name),
            binary: GT.into(),
            mode,
            home,
            wrapper: Vec::new(),
            variables: Vec::new(),
            patience: PATIENCE,
            _folder: folder,
        };
        for notifier in ["notify-send", "osascript"] {
            town.install(notifier, r#"printf '%s\n' "$*" >> "$HOME/desktop""#);
        }
        town
    }

    pub fn up(mode: Mode, config: &str) -> Town {
        let town = Town::new(mode, config);
        town.ok(&["up"]);
        town
    }

    pub fn configure(&self, config: &str) {
        self.write("town.toml", config);
    }

    /// Replaces text in town.toml, which must have it.
    #[track_caller]
    pub fn edit_config(&self, old: &str, new: &str) {
        let config = self.read("town.toml");
        assert_has(&config, old);
        self.configure(&config.replace(old, new));
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        let path = self.root.join(path);
        let staged = self.home.join("staged");
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&staged, content).unwrap();
        fs::rename(staged, path).unwrap();
    }

    pub fn has(&self, path: &str) -> bool {
        fs::exists(self.root.join(path)).unwrap()
    }

    /// Reads a file that must exist, so that no assertion about its text can hold for want of the file.
    #[track_caller]
    pub fn read(&self, path: &str) -> String {
        match fs::read_to_string(self.root.join(path)) {
            Ok(content) => content,
            Err(error) => panic!("cannot read {path}: {error}"),
        }
    }

    #[track_caller]
    pub fn read_json(&self, path: &str) -> Value {
        match serde_json::from_str(&self.read(path)) {
            Ok(value) => value,
            Err(error) => panic!("{path} is not JSON: {error}"),
        }
    }

    /// Reads a file that has perhaps not been made yet, and gives "" until then. It is for waits, and for
    /// logs that the same test shows to fill.
    pub fn read_so_far(&self, path: &str) -> String {
        match fs::read(self.root.join(path)) {
            Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            Err(error) => panic!("cannot read {path}: {error}"),
        }
    }

    /// Reads JSON for a wait, and gives null while the file is missing or half written.
    pub fn json_so_far(&self, path: &str) -> Value {
        serde_json::from_str(&self.read_so_far(path)).unwrap_or_default()
    }

    /// Puts a shell script first on PATH. Another process writes it: a file that this one had
    /// open while another thread forked could be too busy to run.
    pub fn install(&self, name: &str, script: &str) {
        let mut writer = self.program("sh");
        writer.args(["-c", r#"mkdir -p bin && cat > new && chmod +x new && mv new "bin/$0""#, name]);
        assert_eq!(run(writer, format!("#!/bin/sh\n{script}\n").as_bytes()).code, Some(0));
    }

    /// An environment built from nothing. Every descendant has the test's mark.
    pub fn program(&self, program: impl AsRef<Path>) -> Command {
        let mut words = self.wrapper.iter().map(Path::new).chain([program.as_ref()]);
        let name = words.next().unwrap();
        let path = match self.variables.iter().rfind(|(variable, _)| variable == "PATH") {
            Some((_, path)) => path.clone(),
            None => format!("{}/bin:{}", self.home.display(), std::env::var("PATH").unwrap()),
        };
        // Given only a name and a new PATH, the standard library would fork this large process to look for it.
        let mut command = Command::new(which::which_in(name, Some(&path), &self.home).unwrap_or(name.into()));
        command.arg0(name).args(words);
        command.env_clear().env("PATH", path).env("HOME", &self.home).env("TERM", "xterm");
        command.env("SSL_CERT_FILE", ONE_AUTHORITY);
        command.env("GT_TEST_HOME", &self.home).current_dir(&self.home);
        command.envs((self.mode == Mode::Degraded).then_some(("GT_DEGRADED", "true")));
        command.envs(self.variables.iter().cloned());
        command
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = self.program(&self.binary);
        command.arg("--town").arg(&self.root).args(args);
        command
    }

    pub fn gt(&self, args: &[&str]) -> Ran {
        run(self.command(args), b"")
    }

    pub fn gt_as(&self, role: &str, args: &[&str]) -> Ran {
        let mut command = self.command(args);
        command.env("GT_ROLE", role);
        run(command, b"")
    }

    #[track_caller]
    pub fn ok(&self, args: &[&str]) -> String {
        self.gt(args).expect_success()
    }

    /// Returns the error message.
    #[track_caller]
    pub fn fails(&self, args: &[&str]) -> String {
        self.gt(args).expect_failure()
    }

    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.ok(&[args, &["--json"]].concat())).unwrap()
    }

    pub fn spawn(&self, mut command: Command) -> Spawned {
        Spawned(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    }

    /// A process that is not the town's, and must never be signalled by it.
    pub fn bystander(&self) -> Spawned {
        let mut sleep = self.program("sleep");
        sleep.arg("600");
        self.spawn(sleep)
    }

    /// Null if the town has no such agent.
    pub fn agent(&self, address: &str) -> Value {
        let agents = self.json(&["status"])["agents"].take();
        agents
            .as_array()
            .unwrap()
            .iter()
            .find(|agent| agent["address"] == address)
            .cloned()
            .unwrap_or_default()
    }

    /// Waits for it to run.
    #[track_caller]
    pub fn pid(&self, address: &str) -> i32 {
        self.successor(address, 0)
    }

    #[track_caller]
    pub fn successor(&self, address: &str, before: i32) -> i32 {
        let pid = || self.agent(address)["pid"].as_i64().map(|pid| pid as i32).filter(|pid| *pid != before);
        self.wait_for(&format!("a new run of {address}"), pid)
    }

    pub fn daemon_pid(&self) -> i32 {
        self.json(&["daemon", "status"])["pid"].as_i64().unwrap() as i32
    }

    pub fn server_pid(&self) -> i32 {
        self.json(&["status"])["tmux"]["pid"].as_i64().unwrap() as i32
    }

    /// The pids that the agent itself has noted.
    pub fn starts(&self, address: &str) -> Vec<i32> {
        self.read_so_far(&format!("agents/{address}/starts"))
            .lines()
            .map(|pid| pid.parse().unwrap())
            .collect()
    }

    /// The events of one kind. The kind must be spelt out in gt's source, since a test that expects no such
    /// event would otherwise go on passing after a rename.
    #[track_caller]
    pub fn events(&self, kind: &str) -> Vec<Value> {
        let events = self.events_so_far(kind);
        assert!(!events.is_empty() || EVENT_KINDS.contains(kind), "gt's source has no event {kind:?}");
        events
    }

    fn events_so_far(&self, kind: &str) -> Vec<Value> {
        let lines = self.ok(&["events", "--json"]);
        let events = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        events.filter(|event| event["kind"] == kind).collect()
    }

    /// Waits for the first of its kind.
    #[track_caller]
    pub fn event(&self, kind: &str) -> Value {
        self.wait_for(&format!("a {kind} event"), || self.events_so_far(kind).into_iter().next())
    }

    pub fn inbox(&self, address: &str) -> Vec<Value> {
        self.json(&["mail", "inbox", address]).as_array().unwrap().clone()
    }

    pub fn alerts(&self, about: &str) -> usize {
        self.inbox("overseer").iter().filter(|mail| text(&mail["subject"]).contains(about)).count()
    }

    pub fn socket(&self) -> String {
        text(&self.json(&["status"])["tmux"]["socket_path"]).to_owned()
    }

    #[track_caller]
    pub fn tmux(&self, args: &[&str]) -> String {
        let mut command = self.program("tmux");
        command.args(["-f", "/dev/null", "-S", &self.socket()]).args(args);
        run(command, b"").expect_success()
    }

    /// Shows that nothing has been typed into a pane whose program copies its input to `path`. The test types a
    /// line of its own, which would come after anything else, and which proves that the copying works.
    #[track_caller]
    pub fn assert_nothing_was_typed(&self, pane: &str, path: &str) {
        self.tmux(&["send-keys", "-t", pane, "by the test", "Enter"]);
        self.wait_for_text(path, "\n");
        assert_eq!(self.read(path), "by the test\n");
    }

    /// Gives the daemon every chance to do what a test then shows that it did not.
    #[track_caller]
    pub fn wait_for_ticks(&self, count: u64) {
        let ticks = || self.json(&["daemon", "status"])["ticks"].as_u64().unwrap_or(0);
        let goal = ticks() + count;
        self.wait_until("more ticks", || ticks() >= goal);
    }

    /// As `wait_for_ticks`, for the patrol.
    #[track_caller]
    pub fn wait_for_cycles(&self, count: u64) {
        let cycle = || self.json_so_far("deacon/heartbeat.json")["cycle"].as_u64().unwrap_or(0);
        let goal = cycle() + count;
        self.wait_until("more cycles", || cycle() >= goal);
    }

    #[track_caller]
    pub fn wait_until(&self, awaited: &str, mut condition: impl FnMut() -> bool) {
        self.wait_for(awaited, || condition().then_some(()));
    }

    #[track_caller]
    pub fn wait_for_text(&self, path: &str, awaited: &str) {
        self.wait_until(&format!("{awaited:?} in {path}"), || self.read_so_far(path).contains(awaited));
    }

    #[track_caller]
    pub fn wait_for<T>(&self, awaited: &str, mut probe: impl FnMut() -> Option<T>) -> T {
        let started = Instant::now();
        loop {
            let probed = Instant::now();
            if let Some(found) = probe() {
                return found;
            }
            assert!(started.elapsed() < self.patience, "waited in vain for {awaited}");
            // Most probes start a process, so slow ones and those of a long wait are spaced out. They would otherwise
            // take the cores from what they wait for.
            let pause = (started.elapsed() / 4).max(probed.elapsed() * 3);
            std::thread::sleep(pause.clamp(Duration::from_millis(40), Duration::from_millis(500)));
        }
    }

    /// Every living process that descends from this test's commands, with its command line.
    pub fn processes(&self) -> Vec<(i32, String)> {
        let mark = format!("GT_TEST_HOME={}", self.home.display());
        let system = process_table(ProcessesToUpdate::All);
        let ours =
            system.processes().values().filter(|process| process.environ().iter().any(|pair| *pair == *mark));
        ours.map(|process| {
            (process.pid().as_u32() as i32, process.cmd().join(" ".as_ref()).to_string_lossy().into())
        })
        .collect()
    }
}

impl Drop for Town {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "--- events\n{}--- daemon log\n{}",
                self.gt(&["events"]).out,
                self.read_so_far("daemon/daemon.log")
            );
        }
        let _ = fs::remove_file(self.home.join("bin/tmux"));
        self.gt(&["down", "--force"]);
        for (pid, _) in self.processes() {
            let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
        }
    }
}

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

impl Ran {
    #[track_caller]
    pub fn expect_success(self) -> String {
        assert_eq!(self.code, Some(0), "stdout: {}\nstderr: {}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn expect_failure(self) -> String {
        assert_eq!(self.code, Some(1), "stdout: {}\nstderr: {}", self.out, self.err);
        self.err
    }
}

/// Chooses how big a test is: `usual` by default, and `long` when `scripts/test --long` has set `GT_TEST_LONG`.
pub fn size<T>(usual: T, long: T) -> T {
    if std::env::var_os("GT_TEST_LONG").is_some() { long } else { usual }
}

pub fn run(mut command: Command, input: &[u8]) -> Ran {
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    // It may refuse the input before it has read it all.
    let _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { code: output.status.code(), out: text(output.stdout), err: text(output.stderr) }
}

/// The regular files in a folder, at any depth. One that vanishes meanwhile may be left out.
pub fn files_below(folder: &Path) -> Vec<PathBuf> {
    let pattern = format!("{}/**/*", glob::Pattern::escape(folder.to_str().unwrap()));
    let has_vanished =
        |entry: &glob::GlobResult| entry.as_ref().is_err_and(|it| it.error().kind() == ErrorKind::NotFound);
    let entries = glob::glob(&pattern).unwrap().filter(|entry| !has_vanished(entry));
    entries.map(Result::unwrap).filter(|path| path.is_file()).collect()
}

/// A `command` line of TOML that runs a shell script.
pub fn sh(script: &str) -> String {
    format!("command = {}\n", serde_json::json!(["sh", "-c", script]))
}

pub fn agent(name: &str, script: &str) -> String {
    format!("[agents.{name}]\n{}", sh(script))
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

#[track_caller]
pub fn time(value: &Value) -> chrono::DateTime<chrono::Utc> {
    text(value).parse().unwrap()
}

#[track_caller]
pub fn assert_has(found: impl AsRef<str>, expected: &str) {
    assert!(found.as_ref().contains(expected), "expected {expected:?} in:\n{}", found.as_ref());
}

#[track_caller]
pub fn signal(pid: i32, signal: Signal) {
    assert!(pid > 1);
    kill(Pid::from_raw(pid), signal).unwrap();
}

pub fn is_alive(pid: i32) -> bool {
    let system = process_table(ProcessesToUpdate::Some(&[sysinfo::Pid::from_u32(pid as u32)]));
    system.processes().values().any(|process| process.status() != ProcessStatus::Zombie)
}

fn process_table(which: ProcessesToUpdate) -> System {
    let details = ProcessRefreshKind::nothing().with_environ(UpdateKind::Always).with_cmd(UpdateKind::Always);
    let mut system = System::new().unwrap();
    system.refresh_processes_specifics(which, true, details.without_tasks());
    system
}
