//! One short test each of the daemon, Boot, the Deacon, the merge gate and a worker. `scripts/test --fast` runs these,
//! so they must need nothing but tmux and git.

use nix::sys::signal::Signal;

use crate::harness::*;
use crate::rigs::Shop;
use crate::rigs::workers::Workshop;

in_both_modes!(the_daemon_restarts_a_killed_agent_and_down_ends_everything, boot_replaces_a_hung_deacon);

fn the_daemon_restarts_a_killed_agent_and_down_ends_everything(mode: Mode) {
    let town = Town::up(mode, &agent("a", IDLE));
    assert_eq!(town.json(&["status"])["mode"], mode.pick("normal", "degraded"));

    let first = town.pid("a");
    signal(first, Signal::SIGKILL);
    let second = town.successor("a", first);
    assert!(town.processes().iter().any(|(pid, _)| *pid == second));

    town.ok(&["down"]);
    assert_eq!(town.processes(), []);
}

fn boot_replaces_a_hung_deacon(mode: Mode) {
    let no_heartbeat = format!("[deacon]\n{}very_stale = '1ms'", sh(IDLE));
    let town = Town::new(mode, &format!("[daemon]\ntick = '300ms'\n{no_heartbeat}"));
    town.ok(&["deacon", "start"]);
    let hung = town.pid("deacon");

    town.ok(&["daemon", "start"]);
    town.event("boot.restart");
    town.wait_until("a second Deacon", || {
        town.read_so_far("deacon/starts").lines().any(|pid| pid != hung.to_string())
    });
    assert!(!is_alive(hung));
}

#[test]
fn the_deacon_writes_heartbeats_and_restarts_a_stalled_agent() {
    let town =
        Town::up(Mode::Tmux, &format!("[deacon]\ncycle = '200ms'\n{}stall_after = '1s'", agent("a", IDLE)));
    town.wait_for_cycles(2);
    assert_eq!(town.event("agent.killed")["agent"], "a");
    town.wait_until("its second run", || town.starts("a").len() == 2);
}

#[test]
fn the_gate_merges_only_onto_a_base_that_is_not_red() {
    let shop = Shop::new("");
    shop.github.skip_openapi_checks();
    let number = shop.ready_pull();

    shop.report_base_check("failure");
    shop.assert_refused(number, "main was red");
    shop.report_base_check("success");
    assert_eq!(shop.merge(number, &[])["merged"], true);
}

#[test]
fn a_worker_takes_an_issue_to_a_merge() {
    let shop = Workshop::new(Mode::Tmux, "");
    shop.github.skip_openapi_checks();
    let issue = shop.start();
    shop.assert_merged_once(&[issue]);
    assert_eq!(shop.file_on_main(&format!("work-{issue}")).unwrap(), "done");
}
