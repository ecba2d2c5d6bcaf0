//! The faults. Each touches only the test's own town, processes and fake GitHub.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use fastrand::Rng;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::merges::Weather;
use super::stage::Stage;
use crate::harness::*;

pub type Mend<'a> = Box<dyn FnOnce() + 'a>;

#[derive(Clone, Copy)]
pub struct Fault {
    pub name: &'static str,
    /// `None` if it found no target.
    pub strike: for<'a> fn(&'a Stage, &mut Rng) -> Option<Struck<'a>>,
    pub long_ms: u64,
}

pub struct Struck<'a> {
    pub what: String,
    pub mend: Option<Mend<'a>>,
}

pub const FAULTS: [Fault; 18] = [
    Fault { name: "daemon killed", strike: |stage, _| kill_one(stage, "daemon run"), long_ms: 0 },
    Fault { name: "Boot killed", strike: |stage, _| kill_one(stage, "boot triage"), long_ms: 0 },
    Fault { name: "Deacon killed", strike: |stage, _| kill_one(stage, "deacon patrol"), long_ms: 0 },
    Fault { name: "agent killed", strike: kill_agent, long_ms: 0 },
    Fault { name: "sender killed", strike: |stage, _| kill_one(stage, "-m from a sender"), long_ms: 0 },
    Fault { name: "tmux killed", strike: kill_server, long_ms: 0 },
    Fault { name: "tmux hangs", strike: hang_server, long_ms: 11_000 },
    Fault { name: "tmux missing", strike: hide_tmux, long_ms: 3000 },
    Fault { name: "file torn", strike: tear_file, long_ms: 0 },
    Fault { name: "file deleted", strike: delete_file, long_ms: 0 },
    Fault { name: "disk full", strike: fill_disk, long_ms: 7000 },
    Fault { name: "database locked", strike: lock_database, long_ms: 12_000 },
    Fault { name: "bad config", strike: spoil_config, long_ms: 4000 },
    Fault { name: "binary replaced", strike: replace_binary, long_ms: 2000 },
    Fault { name: "clock stepped", strike: step_clock, long_ms: 0 },
    Fault { name: "sleep", strike: sleep, long_ms: 0 },
    Fault { name: "GitHub fails", strike: upset_github, long_ms: 5000 },
    Fault { name: "base red", strike: redden_base, long_ms: 6000 },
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

fn once<'a>(what: impl ToString) -> Option<Struck<'a>> {
    Some(Struck { what: what.to_string(), mend: None })
}

fn lasting<'a>(what: impl ToString, mend: impl FnOnce() + 'a) -> Option<Struck<'a>> {
    Some(Struck { what: what.to_string(), mend: Some(Box::new(mend)) })
}

fn send(pid: i32, signal: Signal) -> Option<i32> {
    kill(Pid::from_raw(pid), signal).ok().map(|()| pid)
}

fn soon(mut find: impl FnMut() -> Option<i32>) -> Option<i32> {
    let started = Instant::now();
    let tries = std::iter::repeat_with(|| find().ok_or_else(|| std::thread::sleep(Duration::from_millis(5))));
    tries.take_while(|_| started.elapsed() < TARGET_APPEARS_WITHIN).find_map(Result::ok)
}

fn end<'a>(stage: &Stage, pid: i32) -> Option<Struck<'a>> {
    stage.killed.lock().unwrap().insert(pid);
    once(send(pid, Signal::SIGKILL)?)
}

fn kill_one<'a>(stage: &Stage, last_words: &str) -> Option<Struck<'a>> {
    end(stage, soon(|| Some(stage.ending_in(last_words).first()?.pid))?)
}

fn kill_agent<'a>(stage: &Stage, random: &mut Rng) -> Option<Struck<'a>> {
    let find = || {
        let runs = stage.runs();
        let living = stage.living();
        let is_agent = |pid: &i32| runs.iter().any(|run| run.pid == *pid);
        random.choice(Vec::from_iter(living.iter().map(|it| it.pid).filter(is_agent)))
    };
    end(stage, soon(find)?)
}

fn server(stage: &Stage) -> Option<i32> {
    soon(|| {
        let servers = Vec::from_iter(stage.living().into_iter().filter(|it| it.is_server));
        Some(servers.iter().find(|it| servers.iter().all(|other| other.pid != it.parent))?.pid)
    })
}

fn kill_server<'a>(stage: &Stage, _: &mut Rng) -> Option<Struck<'a>> {
    end(stage, server(stage)?)
}

fn hang_server<'a>(stage: &'a Stage, _: &mut Rng) -> Option<Struck<'a>> {
    let pid = send(server(stage)?, Signal::SIGSTOP)?;
    lasting(pid, move || {
        let _ = stage.living().iter().find(|it| it.pid == pid).map(|it| send(it.pid, Signal::SIGCONT));
    })
}

fn hide_tmux<'a>(stage: &Stage, _: &mut Rng) -> Option<Struck<'a>> {
    let link = stage.home.join("tools/tmux");
    let hidden = stage.home.join("hidden-tmux");
    fs::rename(&link, &hidden).unwrap();
    lasting("", move || fs::rename(hidden, link).unwrap())
}

fn tear_file<'a>(stage: &Stage, random: &mut Rng) -> Option<Struck<'a>> {
    let name = random.choice(STATE_FILES)?;
    let path = stage.root.join(name);
    let bystander = stage.bystanders.lock().unwrap()[0].pid();
    let whole = fs::read(&path).unwrap_or_default();
    let (how, content) = match random.u8(..4) {
        0 => ("cut short", whole[..(random.f64() * whole.len() as f64) as usize].to_vec()),
        1 => ("emptied", Vec::new()),
        2 => ("garbled", Vec::from_iter((0..200).map(|_| random.u8(..)))),
        _ => ("names a bystander", format!("{bystander}\n").into_bytes()),
    };
    fs::write(path, content).ok().and(once(format!("{name} {how}")))
}

fn delete_file<'a>(stage: &Stage, random: &mut Rng) -> Option<Struck<'a>> {
    let others =
        [".runtime/daemon.bell", ".runtime/deacon.bell", ".runtime/locks/gt-a", ".runtime/locks/hq-deacon"];
    let mut paths = Vec::from_iter(STATE_FILES.iter().chain(&others).map(|name| stage.root.join(name)));
    paths.push(stage.socket.clone());
    random.shuffle(&mut paths);
    once(paths.iter().find(|path| fs::remove_file(path).is_ok())?.file_name()?.display())
}

fn fill_disk<'a>(stage: &'a Stage, _: &mut Rng) -> Option<Struck<'a>> {
    stage.machine.fill_disk(true);
    lasting("", || stage.machine.fill_disk(false))
}

fn lock_database<'a>(stage: &Stage, _: &mut Rng) -> Option<Struck<'a>> {
    let database = rusqlite::Connection::open(stage.root.join("gt.db")).ok()?;
    database.execute_batch("BEGIN EXCLUSIVE").ok()?;
    lasting("", move || drop(database))
}

fn spoil_config<'a>(stage: &'a Stage, random: &mut Rng) -> Option<Struck<'a>> {
    let good = stage.config();
    let spoilt = [
        ("a misspelt key", Some(good.replace("tick =", "tik =").into_bytes())),
        ("a table left open", Some(format!("{good}[agents.").into_bytes())),
        ("not text", Some(b"\xff\x00\xfe".to_vec())),
        ("deleted", None),
    ];
    let (how, content) = random.choice(spoilt)?;
    match content {
        Some(content) => stage.write("town.toml", content),
        None => fs::remove_file(stage.root.join("town.toml")).unwrap(),
    }
    lasting(how, move || stage.configure(&good))
}

/// By a rename, as `cargo install` does it, or with a gap, as `rm` and `cp` do.
fn replace_binary<'a>(stage: &'a Stage, random: &mut Rng) -> Option<Struck<'a>> {
    let is_installed = |name| fs::metadata(stage.home.join(name)).is_ok_and(|file| file.nlink() > 1);
    let other = if is_installed("gt-0") { "gt-1" } else { "gt-0" };
    let staged = stage.home.join("gt-new");
    fs::hard_link(stage.home.join(other), &staged).unwrap();
    let install = move || fs::rename(staged, &stage.binary).unwrap();
    if random.bool() {
        install();
        return once("at once");
    }
    fs::remove_file(&stage.binary).unwrap();
    lasting("after a gap", install)
}

fn step_clock<'a>(stage: &Stage, random: &mut Rng) -> Option<Struck<'a>> {
    let seconds = random.i64(-2 * 86_400..2 * 86_400);
    stage.machine.step_clock(seconds);
    once(format!("{seconds} s"))
}

/// Everything stands still, and goes on with hours on the wall clock that it was not awake for.
fn sleep<'a>(stage: &Stage, random: &mut Rng) -> Option<Struck<'a>> {
    let is_stopped =
        |pid: &i32| fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|it| it.contains(") T "));
    let mut awake = Vec::from_iter(stage.living());
    // tmux would wake its panes if they stopped before it.
    awake.sort_by_key(|it| !it.is_server);
    let awake = awake.iter().map(|it| it.pid).filter(|pid| !is_stopped(pid));
    let asleep = Vec::from_iter(awake.filter_map(|pid| send(pid, Signal::SIGSTOP)));
    let hours = random.i64(1..12);
    stage.machine.step_clock(hours * 3600);
    std::thread::sleep(Duration::from_millis(100));
    for pid in asleep.into_iter().rev() {
        send(pid, Signal::SIGCONT);
    }
    once(format!("{hours} h"))
}

fn upset_github<'a>(stage: &'a Stage, random: &mut Rng) -> Option<Struck<'a>> {
    let weather = random.choice([Weather::Refusing, Weather::LosingReplies, Weather::Stalling])?;
    stage.referee.set(weather);
    lasting(format!("{weather:?}"), || {
        stage.referee.set(Weather::Fine);
        stage.github.let_go();
    })
}

fn redden_base<'a>(stage: &'a Stage, _: &mut Rng) -> Option<Struck<'a>> {
    stage.base_reports("failure");
    lasting("", || stage.base_reports("success"))
}
