//! The chaos test's checks. They use the process table and the ledger, a folder of files in which the agents record
//! what happens to them.

use std::time::{Duration, Instant};

use super::number_from_env;
use super::town::{AGENT, ChaosTown, STEADY};
use crate::harness::*;

/// How many handoffs each relay agent makes. `HANDOFFS` in `chaos_agent.py` has the same value.
const HANDOFFS_PER_RELAY: usize = 2;
/// How many seconds the town gets to become healthy. This is longer than the minute for which a merge with an unclear
/// reply blocks the next one.
const RECOVERY_SECONDS: u64 = 120;

/// Polls until `check` succeeds, and runs the safety checks after every poll.
pub fn poll_with_safety_checks(town: &ChaosTown, mut check: impl FnMut() -> Result<(), String>) {
    let deadline = Instant::now() + Duration::from_secs(number_from_env("CHAOS_PATIENCE", RECOVERY_SECONDS));
    loop {
        let outcome = check();
        check_safety(town);
        let Err(problem) = outcome else { return };
        assert!(Instant::now() < deadline, "not healthy again: {problem}");
        std::thread::sleep(Duration::from_millis(250));
    }
}

/// Asserts the properties that must be true at every moment, even during a fault.
fn check_safety(town: &ChaosTown) {
    let twice = town.ledger("twice");
    assert!(twice.is_empty(), "agent running twice: {twice}");
    for bystander in town.bystanders.lock().unwrap().iter_mut() {
        let ended = bystander.0.try_wait().unwrap();
        assert!(ended.is_none(), "bystander signalled: pid {}, {ended:?}", bystander.pid());
    }
    // The ledger is read before the process table, so that every run in the ledger has already begun.
    let runs = town.runs();
    let living = town.living_processes();
    let killed = town.killed.lock().unwrap().clone();
    let steady = runs.iter().filter(|run| STEADY.contains(&run.agent.as_str()));
    let steady = steady.map(|run| (run.agent.as_str(), run.pid, run.server));
    let deacon = town.deacon.lock().unwrap().clone().map(|it| ("the Deacon", it.pid, it.parent));
    for (name, pid, server) in steady.chain(deacon) {
        let is_accounted_for = killed.contains(&pid) || killed.contains(&server);
        assert!(
            is_accounted_for || living.iter().any(|it| it.pid == pid),
            "healthy agent killed: {name}, pid {pid}"
        );
    }
    town.referee.check();
    assert!(!town.ledger("daemon").contains("panicked"), "the daemon panicked:\n{}", town.ledger("daemon"));
}

/// Waits until the town has recovered: the heartbeat and Boot advance, every handoff has arrived, and everything runs
/// exactly once.
pub fn await_health(town: &ChaosTown) {
    let progress = || {
        let heartbeat = town.json_so_far("deacon/heartbeat.json");
        let boot = town.json_so_far(BOOT_STATUS);
        [heartbeat["timestamp"].clone(), boot["pid"].clone()]
    };
    let before = progress();
    poll_with_safety_checks(town, || {
        let has_moved = progress().iter().zip(&before).all(|(now, then)| now != then && !now.is_null());
        require(has_moved, || "the Deacon does not beat, or Boot does not run".into())?;
        relays_have_finished(town)?;
        everyone_runs_once(town)?;
        status_agrees(town)
    });
}

fn require(holds: bool, problem: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(problem()) }
}

/// Returns the ids of the handoffs that `gt` acknowledged to this relay agent.
fn handoffs_of(town: &ChaosTown, relay: &str) -> Vec<String> {
    let id = |line: &str| Some(line.strip_prefix("Saved the handoff")?.split(['(', ')']).nth(1)?.to_owned());
    town.ledger(&format!("{relay}.said")).lines().filter_map(id).collect()
}

/// Returns the ids of all acknowledged handoffs.
pub fn handoffs(town: &ChaosTown) -> Vec<String> {
    let agents = std::collections::BTreeSet::from_iter(town.runs().into_iter().map(|run| run.agent));
    agents.iter().flat_map(|agent| handoffs_of(town, agent)).collect()
}

fn relays_have_finished(town: &ChaosTown) -> Result<(), String> {
    for relay in town.relays() {
        let saved = handoffs_of(town, &relay);
        let output = town.ledger(&format!("{relay}.said"));
        require(saved.len() >= HANDOFFS_PER_RELAY, || format!("{relay} has not handed off"))?;
        for id in saved {
            require(output.contains(&format!("left you this ({id})")), || {
                format!("handoff lost: {id} of {relay}")
            })?;
        }
        let mut subjects = Vec::from_iter(town.inbox(&relay).iter().map(|mail| mail["subject"].to_string()));
        subjects.sort();
        assert!(subjects.windows(2).all(|pair| pair[0] != pair[1]), "mail doubled: {subjects:?}");
    }
    Ok(())
}

fn everyone_runs_once(town: &ChaosTown) -> Result<(), String> {
    let runs = town.runs();
    let living = town.living_processes();
    let alive = Vec::from_iter(runs.iter().filter(|run| living.iter().any(|it| it.pid == run.pid)));
    let wanted = [STEADY.map(String::from).to_vec(), town.relays()].concat();
    for agent in &wanted {
        require(alive.iter().any(|run| run.agent == *agent), || format!("{agent} does not run"))?;
    }
    for process in &living {
        let is_wanted = |pid| alive.iter().any(|run| run.pid == pid && wanted.contains(&run.agent));
        let is_an_agents = process.command.contains(AGENT) || process.command == "sleep 86401";
        let has_owner = is_wanted(process.pid) || is_wanted(process.parent);
        require(!is_an_agents || has_owner, || format!("process leaked: {process:?}"))?;
    }
    let daemons = town.processes_ending_in("daemon run");
    let deacons = town.processes_ending_in("deacon patrol");
    let servers = Vec::from_iter(living.iter().filter(|it| it.is_server));
    let is_one_of_each = [daemons.len(), deacons.len(), servers.len()] == [1; 3];
    require(is_one_of_each, || format!("not one of each: {daemons:?} {deacons:?} {servers:?}"))?;
    // A Deacon that the daemon spawned directly outlives the daemon. The death of its parent explains its own death
    // only if that parent is the tmux server.
    let server = deacons[0].parent * i32::from(deacons[0].parent == servers[0].pid);
    check_safety(town);
    *town.deacon.lock().unwrap() = Some(super::town::Process { parent: server, ..deacons[0].clone() });
    Ok(())
}

fn status_agrees(town: &ChaosTown) -> Result<(), String> {
    let status = town.json(&["status"]);
    let agents =
        status["agents"].as_array().unwrap().iter().filter(|it| !text(&it["address"]).starts_with("shop/"));
    let is_healthy = status["mode"] == "normal"
        && status["daemon"]["running"] == true
        && agents.clone().all(|agent| agent["state"] == "running");
    require(is_healthy, || format!("gt status says:\n{}", town.ok(&["status"])))
}

/// Runs `gt down`, and checks that no process is left, the database is intact and the bystanders are alive.
pub fn take_down(town: &ChaosTown) {
    check_safety(town);
    town.ok(&["down"]);
    town.wait_until("no process leaked past `gt down`", || town.living_processes().is_empty());
    let database = rusqlite::Connection::open(town.root.join("gt.db")).unwrap();
    assert_eq!(
        database.query_one("PRAGMA integrity_check", [], |row| row.get::<_, String>(0)).unwrap(),
        "ok"
    );
    assert!(
        town.bystanders.lock().unwrap().iter().all(|it| is_alive(it.pid())),
        "bystander signalled by `gt down`"
    );
}
