//! What must hold, by the process table and by the ledger that the agents keep.

use std::time::{Duration, Instant};

use super::setting;
use super::stage::{AGENT, STEADY, Stage};
use crate::harness::*;

const HANDOFFS_OF_A_RELAY: usize = 2;
/// Longer than the minute for which a merge with no clear reply holds up the next.
const PATIENCE_S: u64 = 120;

/// Waits for what must come true in time, and meanwhile checks what must be true always.
pub fn patiently(stage: &Stage, mut look: impl FnMut() -> Result<(), String>) {
    let deadline = Instant::now() + Duration::from_secs(setting("CHAOS_PATIENCE", PATIENCE_S));
    loop {
        let outcome = look();
        check_safety(stage);
        let Err(trouble) = outcome else { return };
        assert!(Instant::now() < deadline, "not healthy again: {trouble}");
        std::thread::sleep(Duration::from_millis(250));
    }
}

fn check_safety(stage: &Stage) {
    let twice = stage.ledger("twice");
    assert!(twice.is_empty(), "agent running twice: {twice}");
    for bystander in stage.bystanders.lock().unwrap().iter_mut() {
        let ended = bystander.0.try_wait().unwrap();
        assert!(ended.is_none(), "bystander signalled: pid {}, {ended:?}", bystander.pid());
    }
    // The ledger before the table, so that every run in it has begun.
    let runs = stage.runs();
    let living = stage.living();
    let killed = stage.killed.lock().unwrap().clone();
    let steady = runs.iter().filter(|run| STEADY.contains(&run.agent.as_str()));
    let steady = steady.map(|run| (run.agent.as_str(), run.pid, run.server));
    let deacon = stage.deacon.lock().unwrap().clone().map(|it| ("the Deacon", it.pid, it.parent));
    for (name, pid, server) in steady.chain(deacon) {
        let is_accounted_for = killed.contains(&pid) || killed.contains(&server);
        assert!(
            is_accounted_for || living.iter().any(|it| it.pid == pid),
            "healthy agent killed: {name}, pid {pid}"
        );
    }
    stage.referee.check();
    assert!(!stage.ledger("daemon").contains("panicked"), "the daemon panicked:\n{}", stage.ledger("daemon"));
}

pub fn await_health(stage: &Stage) {
    let progress = || {
        let beat = stage.json_so_far("deacon/heartbeat.json");
        let boot = stage.json_so_far(BOOT_STATUS);
        [beat["timestamp"].clone(), boot["pid"].clone()]
    };
    let before = progress();
    patiently(stage, || {
        let has_moved = progress().iter().zip(&before).all(|(now, then)| now != then && !now.is_null());
        need(has_moved, || "the Deacon does not beat, or Boot does not run".into())?;
        relays_have_finished(stage)?;
        everyone_runs_once(stage)?;
        status_agrees(stage)
    });
}

fn need(holds: bool, trouble: impl FnOnce() -> String) -> Result<(), String> {
    if holds { Ok(()) } else { Err(trouble()) }
}

/// The ids of those that were acknowledged to this relay.
fn handoffs_of(stage: &Stage, relay: &str) -> Vec<String> {
    let id = |line: &str| Some(line.strip_prefix("Saved the handoff")?.split(['(', ')']).nth(1)?.to_owned());
    stage.ledger(&format!("{relay}.said")).lines().filter_map(id).collect()
}

pub fn handoffs(stage: &Stage) -> Vec<String> {
    let agents = std::collections::BTreeSet::from_iter(stage.runs().into_iter().map(|run| run.agent));
    agents.iter().flat_map(|agent| handoffs_of(stage, agent)).collect()
}

fn relays_have_finished(stage: &Stage) -> Result<(), String> {
    for relay in stage.relays() {
        let saved = handoffs_of(stage, &relay);
        let said = stage.ledger(&format!("{relay}.said"));
        need(saved.len() >= HANDOFFS_OF_A_RELAY, || format!("{relay} has not handed off"))?;
        for id in saved {
            need(said.contains(&format!("left you this ({id})")), || {
                format!("handoff lost: {id} of {relay}")
            })?;
        }
        let mut subjects = Vec::from_iter(stage.inbox(&relay).iter().map(|mail| mail["subject"].to_string()));
        subjects.sort();
        assert!(subjects.windows(2).all(|pair| pair[0] != pair[1]), "mail doubled: {subjects:?}");
    }
    Ok(())
}

fn everyone_runs_once(stage: &Stage) -> Result<(), String> {
    let runs = stage.runs();
    let living = stage.living();
    let alive = Vec::from_iter(runs.iter().filter(|run| living.iter().any(|it| it.pid == run.pid)));
    let wanted = [STEADY.map(String::from).to_vec(), stage.relays()].concat();
    for agent in &wanted {
        need(alive.iter().any(|run| run.agent == *agent), || format!("{agent} does not run"))?;
    }
    for process in &living {
        let is_wanted = |pid| alive.iter().any(|run| run.pid == pid && wanted.contains(&run.agent));
        let is_an_agents = process.command.contains(AGENT) || process.command == "sleep 86401";
        let has_owner = is_wanted(process.pid) || is_wanted(process.parent);
        need(!is_an_agents || has_owner, || format!("process leaked: {process:?}"))?;
    }
    let daemons = stage.ending_in("daemon run");
    let deacons = stage.ending_in("deacon patrol");
    let servers = Vec::from_iter(living.iter().filter(|it| it.is_server));
    let is_one_of_each = [daemons.len(), deacons.len(), servers.len()] == [1; 3];
    need(is_one_of_each, || format!("not one of each: {daemons:?} {deacons:?} {servers:?}"))?;
    // One that the daemon spawned outlives it, so its parent's death is no excuse.
    let server = deacons[0].parent * i32::from(deacons[0].parent == servers[0].pid);
    check_safety(stage);
    *stage.deacon.lock().unwrap() = Some(super::stage::Process { parent: server, ..deacons[0].clone() });
    Ok(())
}

fn status_agrees(stage: &Stage) -> Result<(), String> {
    let status = stage.json(&["status"]);
    let agents =
        status["agents"].as_array().unwrap().iter().filter(|it| !text(&it["address"]).starts_with("shop/"));
    let is_well = status["mode"] == "normal"
        && status["daemon"]["running"] == true
        && agents.clone().all(|agent| agent["state"] == "running");
    need(is_well, || format!("gt status says:\n{}", stage.ok(&["status"])))
}

pub fn take_down(stage: &Stage) {
    check_safety(stage);
    stage.ok(&["down"]);
    stage.wait_until("no process leaked past `gt down`", || stage.living().is_empty());
    let database = rusqlite::Connection::open(stage.root.join("gt.db")).unwrap();
    assert_eq!(
        database.query_one("PRAGMA integrity_check", [], |row| row.get::<_, String>(0)).unwrap(),
        "ok"
    );
    assert!(
        stage.bystanders.lock().unwrap().iter().all(|it| is_alive(it.pid())),
        "bystander signalled by `gt down`"
    );
}
