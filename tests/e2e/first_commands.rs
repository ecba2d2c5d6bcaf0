//! Tests of the commands that a newcomer tries before reading the manual.

use serde_json::json;

use crate::harness::*;

const RIG: &str = "[rigs.store]\nrepo = 'o/n'\napi_url = 'http://127.0.0.1:1'\n";

#[test]
fn the_short_commands_list_stop_start_restart_and_show_one_agent() {
    let town = Town::new(Mode::Tmux, &(agent("shop", "echo hello; exec sleep 600") + RIG));
    town.ok(&["start", "shop"]);
    let first = town.pid("shop");
    town.wait_until("its output", || town.ok(&["logs", "shop"]).contains("hello"));
    assert_eq!(town.json(&["agent", "list"]), town.json(&["session", "list"]));
    assert_eq!(town.json(&["status", "shop"])["pid"], first);
    assert_has(town.ok(&["status", "shop"]), "gt inspect shop");
    assert_eq!(town.ok(&["status", "store"]), town.ok(&["rig", "status", "store"]));
    assert_has(town.fails(&["status", "shpo"]), "did you mean shop?");

    town.ok(&["restart", "shop"]);
    let second = town.successor("shop", first);
    // Without a name, these commands stop nothing, and point to the command for the whole town.
    assert_has(town.fails(&["stop"]), "gt down");
    assert_has(town.fails(&["logs"]), "gt events");
    assert_has(town.fails(&["stop", "all"]), "`gt down` stops everything");
    assert_has(town.fails(&["down", "shop"]), "`gt stop AGENT`");
    assert!(is_alive(second));
    town.ok(&["agent", "stop", "shop"]);
    assert!(!is_alive(second));
    assert_eq!(town.agent("shop")["state"], "stopped");
    assert_has(town.ok(&["events", "--since", "1h"]), "shop was stopped by you");
}

#[test]
fn a_mistyped_subcommand_of_escalate_alerts_nobody() {
    let town = Town::new(Mode::Tmux, "");
    assert_has(town.fails(&["escalate", "lsit"]), "gt escalate list");
    assert_has(town.fails(&["escalate", "clsoe", "esc-1"]), "gt escalate close");
    assert_eq!(town.json(&["escalate", "list"]), json!([]));
    town.ok(&["escalate", "--", "lsit"]);
    assert_eq!(town.json(&["escalate", "list"])[0]["title"], "lsit");
}

#[test]
fn help_shows_the_commands_in_groups() {
    let help = Town::uninitialized("town", Mode::Tmux).ok(&["--help"]);
    let in_order = [
        "Daily use",
        "  status ",
        "Repositories",
        "  merge ",
        "Run by agents",
        "  done ",
        "Internals",
        "  boot ",
    ];
    let places = in_order.map(|text| help.find(text).unwrap_or_else(|| panic!("no {text:?} in:\n{help}")));
    assert!(places.is_sorted(), "{help}");
    assert!(!help.contains('\x1b'));
}

#[test]
fn a_warning_from_a_process_other_than_the_daemon_reaches_its_log() {
    let town = Town::new(Mode::Tmux, &agent("shop", IDLE));
    town.ok(&["start", "shop"]);
    town.install("tmux", "echo broken on purpose >&2; exit 1");
    town.ok(&["stop", "shop"]);
    assert_has(town.ok(&["daemon", "logs"]), "broken on purpose");
}
