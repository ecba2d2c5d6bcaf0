//! The faults that the chaos test injects. Each touches only the test's own town, processes and fake GitHub.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use fastrand::Rng;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::merges::GitHubBehaviour;
use super::town::{ChaosTown, GOOD_CONFIG};
use crate::harness::*;

/// A function that ends a lasting fault.
pub type Undo<'a> = Box<dyn FnOnce() + 'a>;

/// One kind of fault.
#[derive(Clone, Copy)]
pub struct FaultKind {
    pub name: &'static str,
    /// Injects the fault. Returns `None` if it found no target.
    pub inject: for<'a> fn(&'a ChaosTown, &mut Rng) -> Option<ActiveFault<'a>>,
    /// How long the fault lasts when it is chosen to be a long one. This is 0 for a fault that has no duration.
    pub long_ms: u64,
}

/// A fault that has been injected.
pub struct ActiveFault<'a> {
    /// A description of the target or the variant, for the log.
    pub what: String,
    /// The function that ends the fault, if it is a lasting one.
    pub undo: Option<Undo<'a>>,
}

pub const FAULTS: [FaultKind; 18] = [
    FaultKind { name: "daemon killed", inject: |town, _| kill_one(town, "daemon run"), long_ms: 0 },
    FaultKind { name: "Boot killed", inject: |town, _| kill_one(town, "boot triage"), long_ms: 0 },
    FaultKind { name: "Deacon killed", inject: |town, _| kill_one(town, "deacon patrol"), long_ms: 0 },
    FaultKind { name: "agent killed", inject: kill_agent, long_ms: 0 },
    FaultKind { name: "sender killed", inject: |town, _| kill_one(town, "-m from a sender"), long_ms: 0 },
    FaultKind { name: "tmux killed", inject: kill_server, long_ms: 0 },
    FaultKind { name: "tmux hangs", inject: hang_server, long_ms: 11_000 },
    FaultKind { name: "tmux missing", inject: hide_tmux, long_ms: 7000 },
    FaultKind { name: "file torn", inject: corrupt_file, long_ms: 0 },
    FaultKind { name: "file deleted", inject: delete_file, long_ms: 0 },
    FaultKind { name: "disk full", inject: fill_disk, long_ms: 7000 },
    FaultKind { name: "database locked", inject: lock_database, long_ms: 12_000 },
    FaultKind { name: "bad config", inject: break_config, long_ms: 4000 },
    FaultKind { name: "binary replaced", inject: replace_binary, long_ms: 2000 },
    FaultKind { name: "clock stepped", inject: step_clock, long_ms: 0 },
    FaultKind { name: "sleep", inject: sleep, long_ms: 0 },
    FaultKind { name: "GitHub fails", inject: break_github, long_ms: 5000 },
    FaultKind { name: "base red", inject: make_base_red, long_ms: 6000 },
];

const STATE_FILES: [&str; 8] = [
    "daemon/daemon.pid",
    "daemon/state.json",
    "daemon/daemon.log",
    "deacon/heartbeat.json",
    "deacon/dogs/boot/.boot-running",
    BOOT_STATUS,
    ".runtime/tmux-server.json",
    ".runtime/last-good.toml",
];
const TARGET_APPEARS_WITHIN: Duration = Duration::from_millis(1500);

/// Describes a fault that is over as soon as it has been injected.
fn once<'a>(what: impl ToString) -> Option<ActiveFault<'a>> {
    Some(ActiveFault { what: what.to_string(), undo: None })
}

/// Describes a fault that lasts until `undo` is called.
fn lasting<'a>(what: impl ToString, undo: impl FnOnce() + 'a) -> Option<ActiveFault<'a>> {
    Some(ActiveFault { what: what.to_string(), undo: Some(Box::new(undo)) })
}

/// Signals a process, and returns its pid if that worked.
fn send(pid: i32, signal: Signal) -> Option<i32> {
    kill(Pid::from_raw(pid), signal).ok().map(|()| pid)
}

/// Polls briefly for a pid, since a target such as Boot exists only now and then.
fn find_soon(mut find: impl FnMut() -> Option<i32>) -> Option<i32> {
    let started = Instant::now();
    let tries = std::iter::repeat_with(|| find().ok_or_else(|| std::thread::sleep(Duration::from_millis(5))));
    tries.take_while(|_| started.elapsed() < TARGET_APPEARS_WITHIN).find_map(Result::ok)
}

/// Kills a process, and records that the test did so.
fn kill_and_record<'a>(town: &ChaosTown, pid: i32) -> Option<ActiveFault<'a>> {
    town.killed.lock().unwrap().insert(pid);
    once(send(pid, Signal::SIGKILL)?)
}

/// Kills a process whose command line ends with `command_suffix`.
fn kill_one<'a>(town: &ChaosTown, command_suffix: &str) -> Option<ActiveFault<'a>> {
    kill_and_record(town, find_soon(|| Some(town.processes_ending_in(command_suffix).first()?.pid))?)
}

fn kill_agent<'a>(town: &ChaosTown, random: &mut Rng) -> Option<ActiveFault<'a>> {
    let find = || {
        let runs = town.runs();
        let living = town.living_processes();
        let is_agent = |pid: &i32| runs.iter().any(|run| run.pid == *pid);
        random.choice(Vec::from_iter(living.iter().map(|it| it.pid).filter(is_agent)))
    };
    kill_and_record(town, find_soon(find)?)
}

/// Finds the pid of the town's tmux server.
fn server(town: &ChaosTown) -> Option<i32> {
    find_soon(|| {
        let servers = Vec::from_iter(town.living_processes().into_iter().filter(|it| it.is_server));
        Some(servers.iter().find(|it| servers.iter().all(|other| other.pid != it.parent))?.pid)
    })
}

fn kill_server<'a>(town: &ChaosTown, _: &mut Rng) -> Option<ActiveFault<'a>> {
    kill_and_record(town, server(town)?)
}

fn hang_server<'a>(town: &'a ChaosTown, _: &mut Rng) -> Option<ActiveFault<'a>> {
    let pid = send(server(town)?, Signal::SIGSTOP)?;
    lasting(pid, move || {
        let _ =
            town.living_processes().iter().find(|it| it.pid == pid).map(|it| send(it.pid, Signal::SIGCONT));
    })
}

fn hide_tmux<'a>(town: &ChaosTown, _: &mut Rng) -> Option<ActiveFault<'a>> {
    let link = town.home.join("tools/tmux");
    let hidden = town.home.join("hidden-tmux");
    fs::rename(&link, &hidden).unwrap();
    lasting("", move || fs::rename(hidden, link).unwrap())
}

fn corrupt_file<'a>(town: &ChaosTown, random: &mut Rng) -> Option<ActiveFault<'a>> {
    let name = random.choice(STATE_FILES)?;
    let path = town.root.join(name);
    let bystander = town.bystanders.lock().unwrap()[0].pid();
    let whole = fs::read(&path).unwrap_or_default();
    let (how, content) = match random.u8(..4) {
        0 => ("cut short", whole[..(random.f64() * whole.len() as f64) as usize].to_vec()),
        1 => ("emptied", Vec::new()),
        2 => ("garbled", Vec::from_iter((0..200).map(|_| random.u8(..)))),
        _ => ("names a bystander", format!("{bystander}\n").into_bytes()),
    };
    fs::write(path, content).ok().and(once(format!("{name} {how}")))
}

fn delete_file<'a>(town: &ChaosTown, random: &mut Rng) -> Option<ActiveFault<'a>> {
    let others =
        [".runtime/daemon.bell", ".runtime/deacon.bell", ".runtime/locks/gt-a", ".runtime/locks/hq-deacon"];
    let mut paths = Vec::from_iter(STATE_FILES.iter().chain(&others).map(|name| town.root.join(name)));
    paths.push(town.socket.clone());
    random.shuffle(&mut paths);
    once(paths.iter().find(|path| fs::remove_file(path).is_ok())?.file_name()?.display())
}

fn fill_disk<'a>(town: &'a ChaosTown, _: &mut Rng) -> Option<ActiveFault<'a>> {
    town.machine.fill_disk(true);
    lasting("", || town.machine.fill_disk(false))
}

fn lock_database<'a>(town: &ChaosTown, _: &mut Rng) -> Option<ActiveFault<'a>> {
    let database = rusqlite::Connection::open(town.root.join("gt.db")).ok()?;
    database.execute_batch("BEGIN EXCLUSIVE").ok()?;
    lasting("", move || drop(database))
}

fn break_config<'a>(town: &'a ChaosTown, random: &mut Rng) -> Option<ActiveFault<'a>> {
    let good = town.read(GOOD_CONFIG);
    let broken = [
        ("a misspelt key", Some(good.replace("tick =", "tik =").into_bytes())),
        ("a table left open", Some(format!("{good}[agents.").into_bytes())),
        ("not text", Some(b"\xff\x00\xfe".to_vec())),
        ("deleted", None),
    ];
    let (how, content) = random.choice(broken)?;
    match content {
        Some(content) => town.write("town.toml", content),
        None => fs::remove_file(town.root.join("town.toml")).unwrap(),
    }
    lasting(how, || town.configure(&town.read(GOOD_CONFIG)))
}

/// Replaces the `gt` binary, either by a rename as `cargo install` does, or with a gap as `rm` and `cp` do.
fn replace_binary<'a>(town: &'a ChaosTown, random: &mut Rng) -> Option<ActiveFault<'a>> {
    let is_installed = |name| fs::metadata(town.home.join(name)).is_ok_and(|file| file.nlink() > 1);
    let other = if is_installed("gt-0") { "gt-1" } else { "gt-0" };
    let staged = town.home.join("gt-new");
    fs::hard_link(town.home.join(other), &staged).unwrap();
    let install = move || fs::rename(staged, &town.binary).unwrap();
    if random.bool() {
        install();
        return once("at once");
    }
    fs::remove_file(&town.binary).unwrap();
    lasting("after a gap", install)
}

fn step_clock<'a>(town: &ChaosTown, random: &mut Rng) -> Option<ActiveFault<'a>> {
    let seconds = random.i64(-2 * 86_400..2 * 86_400);
    town.machine.step_clock(seconds);
    once(format!("{seconds} s"))
}

/// Simulates a machine that sleeps: stops every process, moves the wall clock hours ahead, and continues them.
fn sleep<'a>(town: &ChaosTown, random: &mut Rng) -> Option<ActiveFault<'a>> {
    let is_stopped =
        |pid: &i32| fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|it| it.contains(") T "));
    let mut awake = Vec::from_iter(town.living_processes());
    // The server is stopped first, because tmux would continue any pane that stopped before it.
    awake.sort_by_key(|it| !it.is_server);
    let awake = awake.iter().map(|it| it.pid).filter(|pid| !is_stopped(pid));
    let asleep = Vec::from_iter(awake.filter_map(|pid| send(pid, Signal::SIGSTOP)));
    let hours = random.i64(1..12);
    town.machine.step_clock(hours * 3600);
    std::thread::sleep(Duration::from_millis(100));
    for pid in asleep.into_iter().rev() {
        send(pid, Signal::SIGCONT);
    }
    once(format!("{hours} h"))
}

fn break_github<'a>(town: &'a ChaosTown, random: &mut Rng) -> Option<ActiveFault<'a>> {
    let behaviour = random.choice([
        GitHubBehaviour::Refusing,
        GitHubBehaviour::LosingReplies,
        GitHubBehaviour::Stalling,
    ])?;
    town.referee.set(behaviour);
    lasting(format!("{behaviour:?}"), || {
        town.referee.set(GitHubBehaviour::Normal);
        town.github.release_held();
    })
}

fn make_base_red<'a>(town: &'a ChaosTown, _: &mut Rng) -> Option<ActiveFault<'a>> {
    town.report_base_check("failure");
    lasting("", || town.report_base_check("success"))
}
