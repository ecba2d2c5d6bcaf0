//! The stage for a night with real agent CLIs: the town, its network namespace, the fake GitHub and the faults.
//! `tests/lab/night` plays the episodes and judges them. `scripts/night` runs it for an hour, and docs/night.md describes it.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use fastrand::Rng;
use serde_json::json;

use super::faults::FAULTS;
use super::town::ChaosTown;
use super::{LONG_ONE_IN, StopOnDrop, number_from_env};
use crate::clis::cli::install_clis;
use crate::harness::*;
use crate::rigs::workers::rig_table;

const REPOSITORY: &str = env!("CARGO_MANIFEST_DIR");
/// The options of the night that the long tier plays.
const SHORT_NIGHT: &str = "--minutes 3";
/// The shortest and the longest pause between two faults, in seconds.
const PAUSE: Range<u64> = 4..20;
/// How many times as often the faults come in a storm.
const STORM: usize = 5;
/// The tmux server is killed in one round of this many, since that cuts every agent's episode short.
const SERVER_DIES_ONE_ROUND_IN: usize = 4;
/// The longest that tmux is missing. After more, gt would run the CLIs headless, and the episodes need a terminal.
const TMUX_MISSING_MS: u64 = 3000;

mod long {
    use super::*;

    #[test]
    fn the_referee_finds_nothing() {
        let seed = number_from_env("NIGHT_SEED", 1);
        let records = PathBuf::from(format!("{REPOSITORY}/target/night/{seed}"));
        let _ = fs::remove_dir_all(&records);
        fs::create_dir_all(&records).unwrap();
        println!("seed {seed}");
        // Codex runs without its helper programs when its home is under /tmp.
        let mut town = Town::in_folder(tempfile::tempdir_in("/var/tmp").unwrap(), "town", Mode::Tmux);
        town.ok(&["init"]);
        town.variables.push(("CHAOS_PROGRAM".into(), "gt".into()));
        let mut town = ChaosTown::around(town);
        let (api_url, _relay) = enter_namespace(&mut town);
        let town = &town;
        let mut script =
            Spawned(script(town, &api_url, seed, &records).stdout(Stdio::piped()).spawn().unwrap());
        let [is_over, is_calm] = &[false; 2].map(AtomicBool::new);
        let mut issues = Vec::new();
        std::thread::scope(|scope| {
            let _stop_on_drop = [is_over, is_calm].map(StopOnDrop);
            for line in BufReader::new(script.0.stdout.take().unwrap()).lines() {
                match line.unwrap().as_str() {
                    "#start" => drop(scope.spawn(|| town.keep_daemon(is_over))),
                    "#faults" => drop(scope.spawn(|| keep_injecting(town, seed, 1, &records, is_calm))),
                    "#storm" => drop(scope.spawn(|| keep_injecting(town, seed, STORM, &records, is_calm))),
                    "#calm" => is_calm.store(true, Ordering::Relaxed),
                    "#issue" => issues.push(town.file_issue()),
                    report => println!("{report}"),
                }
            }
        });
        fs::write(records.join("daemon.log"), town.read_so_far("daemon/daemon.log")).unwrap();
        town.referee.check();
        let merged =
            issues.iter().filter(|issue| town.file_on_main(&format!("work-{issue}")).is_some()).count();
        println!("The work of {merged} of {} issues is on the base, and no merge was unsafe.", issues.len());
        let is_clean = script.0.wait().unwrap().success();
        town.ok(&["down", "--force"]);
        assert!(is_clean && merged == issues.len(), "the night went wrong; see {}", records.display());
    }
}

/// Moves the town into a network namespace that has only loopback. Returns the fake GitHub's URL in it, and the relay
/// that serves that URL and holds the namespace.
fn enter_namespace(town: &mut ChaosTown) -> (String, Spawned) {
    let system_path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
    let found = |name| which::which_in(name, Some(&system_path), "/").unwrap().display().to_string();
    let is_root = nix::unistd::geteuid().is_root();
    let mut relay = Command::new(found("unshare"));
    relay.args(["--map-current-user", "--keep-caps"].iter().filter(|_| !is_root));
    relay.args(["--net", "sh", "-c", r#""$0" link set lo up && exec "$@""#, &found("ip"), &PYTHON]);
    relay.arg(format!("{REPOSITORY}/tests/lab/relay.py")).arg(&town.github.socket);
    let mut relay = Spawned(relay.stdout(Stdio::piped()).spawn().unwrap());
    let url = BufReader::new(relay.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let wrapper = &mut town.shop.town.wrapper;
    *wrapper = vec![found("nsenter"), format!("--target={}", relay.pid()), "--net".into()];
    wrapper.extend(["--user", "--preserve-credentials"].map(String::from).into_iter().filter(|_| !is_root));
    (url, relay)
}

/// Builds the command that runs `tests/lab/night`.
fn script(town: &ChaosTown, api_url: &str, seed: u64, records: &Path) -> Command {
    let mut script = town.program(&*PYTHON);
    script.env("PYTHONPATH", format!("{REPOSITORY}/tests/lab:{REPOSITORY}/stub"));
    script.args(["-B", "-m", "night", "--seed", &seed.to_string(), "--clis", &install_clis(&["all"])]);
    script.args(["--rig", &rig_table(api_url), "--system-path", &std::env::var("PATH").unwrap()]);
    script.arg("--town").arg(&town.root).arg("--records").arg(records);
    script.args(std::env::var("NIGHT_OPTIONS").unwrap_or(SHORT_NIGHT.into()).split_whitespace());
    script
}

/// Injects the chaos test's faults one at a time, and logs each for the referee. The script crashes the agents itself.
/// `rate` multiplies how often the faults come, except for the death of the tmux server.
fn keep_injecting(town: &ChaosTown, seed: u64, rate: usize, records: &Path, is_calm: &AtomicBool) {
    let mut random = Rng::with_seed(seed);
    let mut log = fs::File::create(records.join("faults.jsonl")).unwrap();
    for round in 1.. {
        let is_left_out = |name| match name {
            "tmux killed" => round % (SERVER_DIES_ONE_ROUND_IN * rate) != 0,
            _ => ["agent killed", "sender killed"].contains(&name),
        };
        let mut faults = Vec::from_iter(FAULTS.iter().filter(|fault| !is_left_out(fault.name)));
        random.shuffle(&mut faults);
        for fault in faults {
            let next = Instant::now() + Duration::from_secs(random.u64(PAUSE)) / rate as u32;
            while Instant::now() < next {
                if is_calm.load(Ordering::Relaxed) {
                    return;
                }
                std::thread::sleep(Duration::from_millis(200));
            }
            let is_long = random.u32(..LONG_ONE_IN) == 0;
            let long_ms = if fault.name == "tmux missing" { TMUX_MISSING_MS } else { fault.long_ms };
            let length = Duration::from_millis(if is_long { long_ms } else { random.u64(50..1200) });
            let time = chrono::Utc::now().timestamp_millis() as f64 / 1e3;
            let Some(active) = (fault.inject)(town, &mut random.fork()) else { continue };
            let entry = json!({ "time": time, "fault": fault.name, "what": active.what, "seconds": length.as_secs_f64() });
            writeln!(log, "{entry}").unwrap();
            std::thread::sleep(length);
            active.undo.into_iter().for_each(|undo| undo());
            // Some CLIs cannot be given the simulated clock, so it must not stay apart from theirs.
            town.machine.reset_clock();
        }
    }
}
