//! Tests of the monitoring of each agent's memory and CPU.

use serde_json::Value;

use crate::harness::*;

in_both_modes!(the_whole_process_tree_counts_and_passing_the_limit_is_reported_once);

const MIB: u64 = 1 << 20;

/// A command that allocates 40 MiB and starts eight idle threads.
const HOG: &str = r#"python3 -c 'import threading, time
held = b"x" * (40 << 20)
for _ in range(8): threading.Thread(target=time.sleep, args=[600]).start()
print(file=open("ready", "a"), flush=True); time.sleep(600)'"#;

fn config(memory: &str, script: &str) -> String {
    format!("[deacon]\ncycle = '50ms'\n[memory]\n{memory}\n{}", agent("a", script))
}

fn samples(town: &Town) -> Vec<Value> {
    town.json(&["inspect", "a"])["samples"].as_array().unwrap().clone()
}

fn the_whole_process_tree_counts_and_passing_the_limit_is_reported_once(mode: Mode) {
    // One hog is the agent's child, and the other has left both its parent and its session.
    let script = format!("(setsid {HOG} &); {HOG}; exit");
    let town = Town::up(mode, &config("", &script));
    town.wait_for_text("agents/a/ready", "\n\n");
    town.wait_for_cycles(2);
    let rss = town.agent("a")["rss_bytes"].as_u64().unwrap();
    assert!((80 * MIB..160 * MIB).contains(&rss), "{rss}");
    assert_eq!(town.events("agent.memory_warning").len(), 0);

    town.configure(&config("limit = '70MiB'", &script));
    let report = town.read(text(&town.event("agent.memory_warning")["report"]));
    assert_eq!((report.matches("`python").count(), report.matches("time.sleep").count()), (2, 0), "{report}");
    let pid = town.pid("a");
    town.ok(&["deacon", "restart"]);
    town.wait_for_cycles(5);
    assert_eq!(
        (town.events("agent.memory_warning").len(), town.alerts("over its limit"), town.pid("a")),
        (1, 1, pid)
    );
}

#[test]
fn the_last_60_samples_are_kept_until_the_run_ends_but_the_peak_stays() {
    let town = Town::up(Mode::Tmux, &config("", "while :; do sleep 0.01; done").replace("50ms", "10ms"));
    town.wait_for_cycles(65);
    let history = samples(&town);
    assert_eq!(history.len(), 60);
    assert!(history.iter().any(|sample| sample["cpu_percent"].as_f64() > Some(0.0)), "{history:?}");

    town.ok(&["session", "stop", "a"]);
    town.wait_for_cycles(2);
    let agent = town.agent("a");
    assert_eq!((samples(&town).len(), &agent["rss_bytes"]), (0, &Value::Null));
    assert!(
        agent["peak_rss_bytes"].as_u64()
            >= history.iter().map(|sample| sample["rss_bytes"].as_u64()).max().unwrap()
    );
}

#[test]
fn the_action_is_read_each_cycle_and_a_stop_obeys_a_pause_and_spares_the_deacon() {
    let config = |action| {
        config(&format!("limit = '1KiB'\naction = '{action}'"), IDLE)
            + &agent("roomy", IDLE)
            + "memory_limit = '1GiB'"
    };
    let town = Town::up(Mode::Tmux, &config("report"));
    let pids = ["a", "roomy", "deacon"].map(|address| town.pid(address));
    town.wait_until("the alert", || town.alerts("a uses") == 1);
    town.ok(&["pause"]);
    town.configure(&config("stop"));
    town.wait_for_cycles(5);
    assert_eq!(pids.map(is_alive), [true; 3]);

    town.ok(&["resume"]);
    assert_has(text(&town.event("agent.stopped")["reason"]), "stopped by the memory watch");
    town.wait_for_cycles(5);
    assert_eq!((pids.map(is_alive), &town.agent("a")["state"]), ([false, true, true], &"stopped".into()));
    assert_eq!(["a uses", "a has been stopped", "roomy"].map(|about| town.alerts(about)), [1, 1, 0]);
}

#[test]
fn a_server_that_another_session_shares_is_not_charged_to_the_agent() {
    let script = format!("{HOG} codex app-server daemon run; exit");
    let town = Town::up(Mode::Tmux, &(config("", &script.replace("codex", "cod''ex")) + "runtime = 'codex'"));
    let rss = || town.agent("a")["rss_bytes"].as_u64().unwrap_or(u64::MAX);
    town.wait_until("the server's memory", || (40 * MIB..u64::MAX).contains(&rss()));

    let codex = town.home.join("codex");
    std::os::unix::fs::symlink(which::which("perl").unwrap(), &codex).unwrap();
    let mut own_session = town.program(codex);
    own_session.args(["-e", "sleep 600"]);
    let _own_session = town.spawn(own_session);
    town.wait_until("it to be left out", || rss() < 40 * MIB);
}
