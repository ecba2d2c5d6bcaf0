//! The helpers that all end-to-end tests share: a temporary town that cleans up after itself, ways to run `gt` in it,
//! and waits that fail with a description of what never happened.

mod process;
pub mod receiver;
mod terminal;
mod wait;

use std::collections::HashSet;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use sysinfo::ProcessesToUpdate;
use tempfile::TempDir;

use self::process::process_table;
pub use self::process::{CommandOutput, Spawned, is_alive, run, signal};
pub use self::terminal::USERS_SOCKET;

/// The path of the binary under test.
pub const GT: &str = env!("CARGO_BIN_EXE_gt");
/// The file, within a town, in which Boot records the result of its last run.
pub const BOOT_STATUS: &str = "deacon/dogs/boot/.boot-status.json";
/// The variable that makes `gt` on Linux list processes in the way that it does on macOS.
pub const PORTABLE_PROCESSES: &str = "GT_PORTABLE_PROCESSES";
/// The default of `Town::wait_timeout`.
const WAIT_TIMEOUT: Duration = Duration::from_secs(60);
/// A CA file with one certificate, whose key was thrown away. It replaces the system's hundreds of certificates, which
/// `gt` would otherwise read for each burst of requests to the fake GitHub.
const SINGLE_CA_FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/one-authority.pem");

/// An agent's script that appends its pid to the file `starts`, and then sleeps.
pub const IDLE: &str = "echo $$ >> starts; exec sleep 600";
/// An agent's script that appends its pid to `starts`, and then prints whatever is typed to it and appends that to the
/// file `heard`.
pub const LISTENER: &str = "echo $$ >> starts; exec tee -a heard";

/// The path of the Python interpreter itself. A version manager's shim takes longer than the scripts that it would run.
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

/// How a town runs its agents: in tmux, or in degraded mode without it.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Tmux,
    Degraded,
}

impl Mode {
    /// Returns the argument that belongs to this mode.
    pub fn pick<T>(self, with_tmux: T, degraded: T) -> T {
        if self == Mode::Tmux { with_tmux } else { degraded }
    }
}

/// A town in a temporary folder. Dropping it ends all its processes, and prints its events and the daemon's log if the
/// test has failed.
///
/// The methods take paths relative to `root`, so `../name` is a file in `home`.
pub struct Town {
    /// The town's folder, which is inside `home`.
    pub root: PathBuf,
    /// The `gt` that the test runs.
    pub binary: PathBuf,
    pub mode: Mode,
    /// The temporary `HOME`. Its `bin` folder comes first on `PATH`.
    pub home: PathBuf,
    /// A command, such as `nsenter`, that is put in front of every program that the test runs.
    pub wrapper: Vec<String>,
    /// Extra environment variables for every program that the test runs.
    pub variables: Vec<(String, String)>,
    /// How long a wait lasts before the test fails.
    pub wait_timeout: Duration,
    _folder: TempDir,
}

impl Town {
    /// Creates a town with this `town.toml`, and does not start it.
    pub fn new(mode: Mode, config: &str) -> Town {
        Town::named("town", mode, config)
    }

    /// Like `new`, but with this name for the town's folder.
    pub fn named(name: &str, mode: Mode, config: &str) -> Town {
        let town = Town::uninitialized(name, mode);
        town.ok(&["init"]);
        town.configure(config);
        town
    }

    /// Creates only the home. `gt init` has not run, so the town's folder does not exist yet.
    pub fn uninitialized(name: &str, mode: Mode) -> Town {
        Town::in_folder(tempfile::tempdir().unwrap(), name, mode)
    }

    /// Like `uninitialized`, but with `folder` as the home. Desktop notifications are written to the file `desktop`
    /// there, and the pid and arguments of each hold on the machine's sleep to the file `inhibitors`.
    pub fn in_folder(folder: TempDir, name: &str, mode: Mode) -> Town {
        let home = folder.path().canonicalize().unwrap();
        let town = Town {
            root: home.join(name),
            binary: GT.into(),
            mode,
            home,
            wrapper: Vec::new(),
            variables: Vec::new(),
            wait_timeout: WAIT_TIMEOUT,
            _folder: folder,
        };
        for notifier in ["notify-send", "osascript"] {
            town.install(notifier, r#"printf '%s\n' "$*" >> "$HOME/desktop""#);
        }
        for inhibitor in ["systemd-inhibit", "caffeinate"] {
            town.install(inhibitor, r#"echo $$ "$@" >> "$HOME/inhibitors"; exec cat"#);
        }
        town
    }

    /// Creates a town and runs `gt up`.
    pub fn up(mode: Mode, config: &str) -> Town {
        let town = Town::new(mode, config);
        town.ok(&["up"]);
        town
    }

    /// Replaces `town.toml`.
    pub fn configure(&self, config: &str) {
        self.write("town.toml", config);
    }

    /// Replaces text in `town.toml`. Fails if the file does not contain `old`.
    #[track_caller]
    pub fn edit_config(&self, old: &str, new: &str) {
        let config = self.read("town.toml");
        assert_has(&config, old);
        self.configure(&config.replace(old, new));
    }

    /// Writes a file atomically, and creates its folder if necessary.
    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        let path = self.root.join(path);
        let staged = self.home.join("staged");
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&staged, content).unwrap();
        fs::rename(staged, path).unwrap();
    }

    /// Returns whether a file exists.
    pub fn has(&self, path: &str) -> bool {
        fs::exists(self.root.join(path)).unwrap()
    }

    /// Reads a file that must exist, so that an assertion about its text cannot pass just because the file is missing.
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

    /// Reads a file, or returns "" if it does not exist yet. Use this in a wait, or for a log that the same test shows
    /// to be written.
    pub fn read_so_far(&self, path: &str) -> String {
        match fs::read(self.root.join(path)) {
            Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
            Err(error) => panic!("cannot read {path}: {error}"),
        }
    }

    /// Reads a JSON file in a wait. Returns null while the file is missing or half written.
    pub fn json_so_far(&self, path: &str) -> Value {
        serde_json::from_str(&self.read_so_far(path)).unwrap_or_default()
    }

    /// Installs a shell script as the program `name`, first on `PATH`.
    ///
    /// A child process writes the file. If this process had it open while another thread forked, running the script
    /// could fail with "Text file busy".
    pub fn install(&self, name: &str, script: &str) {
        let mut writer = self.program("sh");
        writer.args(["-c", r#"mkdir -p bin && cat > new && chmod +x new && mv new "bin/$0""#, name]);
        assert_eq!(run(writer, format!("#!/bin/sh\n{script}\n").as_bytes()).code, Some(0));
    }

    /// Builds a command that runs any program in a clean environment. All its descendants inherit `GT_TEST_HOME`, by
    /// which `processes` finds them.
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
        command.env("SSL_CERT_FILE", SINGLE_CA_FILE);
        command.env("GT_TEST_HOME", &self.home).current_dir(&self.home);
        command.envs((self.mode == Mode::Degraded).then_some(("GT_DEGRADED", "true")));
        command.envs(std::env::var_os(PORTABLE_PROCESSES).map(|value| (PORTABLE_PROCESSES, value)));
        command.envs(self.variables.iter().cloned());
        command
    }

    /// Builds an `unshare` command that may make namespaces, whether or not the test runs as root.
    pub fn unshare(&self) -> Command {
        let mut unshare = self.program("unshare");
        if !nix::unistd::geteuid().is_root() {
            unshare.args(["--map-current-user", "--keep-caps"]);
        }
        unshare
    }

    /// Builds a `gt` command for this town.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = self.program(&self.binary);
        command.arg("--town").arg(&self.root).args(args);
        command
    }

    /// Runs `gt`, whether or not it succeeds.
    pub fn gt(&self, args: &[&str]) -> CommandOutput {
        run(self.command(args), b"")
    }

    /// Runs `gt` as the agent with the address `role` would.
    pub fn gt_as(&self, role: &str, args: &[&str]) -> CommandOutput {
        let mut command = self.command(args);
        command.env("GT_ROLE", role);
        run(command, b"")
    }

    /// Runs `gt`, which must succeed, and returns its stdout.
    #[track_caller]
    pub fn ok(&self, args: &[&str]) -> String {
        self.gt(args).expect_success()
    }

    /// Runs `gt`, which must exit with status 1, and returns its stderr.
    #[track_caller]
    pub fn fails(&self, args: &[&str]) -> String {
        self.gt(args).expect_failure()
    }

    /// Runs `gt` with `--json`, which must succeed, and parses its output.
    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.ok(&[args, &["--json"]].concat())).unwrap()
    }

    /// Starts a command in the background, and discards its output.
    pub fn spawn(&self, mut command: Command) -> Spawned {
        Spawned(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap())
    }

    /// Starts a process that does not belong to the town, and that `gt` must never signal.
    pub fn bystander(&self) -> Spawned {
        let mut sleep = self.program("sleep");
        sleep.arg("600");
        self.spawn(sleep)
    }

    /// Returns the agent's entry in `gt status --json`, or null if the town has no such agent.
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

    /// Waits until the agent is running, and returns its pid.
    #[track_caller]
    pub fn pid(&self, address: &str) -> i32 {
        self.successor(address, 0)
    }

    /// Waits until the agent is running with a pid other than `before`, and returns that pid.
    #[track_caller]
    pub fn successor(&self, address: &str, before: i32) -> i32 {
        let pid = || self.agent(address)["pid"].as_i64().map(|pid| pid as i32).filter(|pid| *pid != before);
        self.wait_for(&format!("a new run of {address}"), pid)
    }

    pub fn daemon_pid(&self) -> i32 {
        self.json(&["daemon", "status"])["pid"].as_i64().unwrap() as i32
    }

    /// Returns the pid of the town's tmux server.
    pub fn server_pid(&self) -> i32 {
        self.json(&["status"])["tmux"]["pid"].as_i64().unwrap() as i32
    }

    /// Returns the pids that the agent's own script has appended to its file `starts`, one for each run.
    pub fn starts(&self, address: &str) -> Vec<i32> {
        self.read_so_far(&format!("agents/{address}/starts"))
            .lines()
            .map(|pid| pid.parse().unwrap())
            .collect()
    }

    /// Returns the events of one kind. If there are none, the kind must appear in gt's source. A test that expects no
    /// such event would otherwise go on passing after the kind was renamed.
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

    /// Waits for an event of this kind, and returns the first one.
    #[track_caller]
    pub fn event(&self, kind: &str) -> Value {
        self.wait_for(&format!("a {kind} event"), || self.events_so_far(kind).into_iter().next())
    }

    pub fn inbox(&self, address: &str) -> Vec<Value> {
        self.json(&["mail", "inbox", address]).as_array().unwrap().clone()
    }

    /// Counts the mails to the overseer whose subject contains `about`.
    pub fn alerts(&self, about: &str) -> usize {
        self.inbox("overseer").iter().filter(|mail| text(&mail["subject"]).contains(about)).count()
    }

    /// Returns the path of the town's tmux socket.
    pub fn socket(&self) -> String {
        text(&self.json(&["status"])["tmux"]["socket_path"]).to_owned()
    }

    /// Runs a tmux command, which must succeed, on the town's server.
    #[track_caller]
    pub fn tmux(&self, args: &[&str]) -> String {
        let mut command = self.program("tmux");
        command.args(["-f", "/dev/null", "-S", &self.socket()]).args(args);
        run(command, b"").expect_success()
    }

    /// Asserts that nothing has been typed into a pane whose program copies its input to `path`. The test types a line
    /// of its own, which would arrive after anything else, and which proves that the copying works.
    #[track_caller]
    pub fn assert_nothing_was_typed(&self, pane: &str, path: &str) {
        self.tmux(&["send-keys", "-t", pane, "by the test", "Enter"]);
        self.wait_for_text(path, "\n");
        assert_eq!(self.read(path), "by the test\n");
    }

    /// Returns the pid and command line of every living process that descends from this test's commands.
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
        // One round is not enough, since a daemon that is still alive may start tmux again meanwhile.
        let rounds = std::iter::repeat_with(|| self.processes()).take_while(|left| !left.is_empty());
        for (pid, _) in rounds.take(100).flatten() {
            let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
        }
    }
}

/// Chooses how big a test is: `usual` by default, and `long` when `scripts/test --long` has set `GT_TEST_LONG`.
pub fn size<T>(usual: T, long: T) -> T {
    if std::env::var_os("GT_TEST_LONG").is_some() { long } else { usual }
}

/// Writes a certificate authority's `ca.pem` to the town's home, with `NAME.pem` and `NAME.key` for a server on loopback.
pub fn make_certificates(town: &Town, name: &str) {
    let new_key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2";
    let certify = format!(
        "openssl req -x509 {new_key} -subj /CN=ca -keyout ca.key -out ca.pem && \
         openssl req -x509 {new_key} -subj /CN={name} -CA ca.pem -CAkey ca.key -keyout {name}.key -out {name}.pem \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false"
    );
    let mut shell = town.program("sh");
    shell.args(["-c", &certify]);
    run(shell, b"").expect_success();
}

/// Returns the regular files in a folder, at any depth. A file that is deleted meanwhile may be left out.
pub fn files_below(folder: &Path) -> Vec<PathBuf> {
    let pattern = format!("{}/**/*", glob::Pattern::escape(folder.to_str().unwrap()));
    let has_vanished =
        |entry: &glob::GlobResult| entry.as_ref().is_err_and(|it| it.error().kind() == ErrorKind::NotFound);
    let entries = glob::glob(&pattern).unwrap().filter(|entry| !has_vanished(entry));
    entries.map(Result::unwrap).filter(|path| path.is_file()).collect()
}

/// Returns a `command = [...]` line for `town.toml` that runs a shell script.
pub fn sh(script: &str) -> String {
    format!("command = {}\n", serde_json::json!(["sh", "-c", script]))
}

/// Returns an `[agents.NAME]` table for an agent that runs a shell script.
pub fn agent(name: &str, script: &str) -> String {
    format!("[agents.{name}]\n{}", sh(script))
}

/// Returns the string in a JSON value. Fails if the value is not a string.
#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// Parses the timestamp in a JSON value.
#[track_caller]
pub fn time(value: &Value) -> chrono::DateTime<chrono::Utc> {
    text(value).parse().unwrap()
}

/// Asserts that `found` contains `expected`.
#[track_caller]
pub fn assert_has(found: impl AsRef<str>, expected: &str) {
    assert!(found.as_ref().contains(expected), "expected {expected:?} in:\n{}", found.as_ref());
}
