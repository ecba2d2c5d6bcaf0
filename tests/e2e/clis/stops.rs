//! Tests of the alert about an agent that has gone idle, and of what the story says about its work.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::lab::*;
use crate::harness::*;

with_each_cli!(usually codex: an_idle_agent_is_told_of_once_until_its_next_turn);
with_each_cli!(usually claude: an_agent_without_a_terminal_is_told_of_after_its_turn);
with_each_cli!(a_person_who_is_typing_is_spared_until_they_leave);

const BLOCKED: &str = "I am blocked. Should I drop the orders table?";
const WAITING: &str = "I will wait for my reminder";

fn needs(lab: &Lab) -> Vec<Value> {
    lab.json(&["status"])["needs"].as_array().unwrap().clone()
}

fn an_idle_agent_is_told_of_once_until_its_next_turn(cli: Cli) {
    let lab = Lab::up(cli, "idle_after = '1s'\n");
    lab.wait_for_cycles(4);
    assert_eq!(lab.alerts("is idle"), 0, "it has not worked yet");
    lab.converse(&format!("STUB:say {BLOCKED}"));
    lab.wait_for_text("../desktop", BLOCKED);
    assert_eq!(Vec::from_iter(needs(&lab).iter().map(|need| need["kind"].clone())), ["idle"]);

    let requests = lab.requests().len();
    for keys in [cli.pick("/compact", "/compact", "/compress"), "Enter"] {
        lab.tmux(&["send-keys", "-t", "=gt-a:", keys]);
        lab.wait_for_cycles(2);
    }
    lab.wait_until("the compaction", || lab.requests().len() > requests);
    lab.wait_for_cycles(4);
    lab.await_state("a", "idle");
    lab.ok(&["session", "restart", "a", "--resume"]);
    lab.await_state("a", "idle");
    lab.wait_for_cycles(4);
    assert_eq!((lab.alerts("is idle"), needs(&lab).len()), (1, 1));

    lab.ok(&["remind", "a", "--in", "1h", "-m", "Look again"]);
    lab.converse(&format!("STUB:say {WAITING}"));
    lab.wait_until("the need to end", || needs(&lab).is_empty());
    lab.wait_for_cycles(4);
    assert_eq!((lab.alerts("is idle"), &lab.json(&["status"])["overseer"]["unread_mail"]), (1, &json!(0)));

    lab.ok(&["pause"]);
    signal(lab.pid("a"), Signal::SIGKILL);
    lab.event("agent.exited");
    let story = lab.ok(&["events", "--since", "1h"]);
    let (work, incidents) = story.split_once("\nIncidents\n").unwrap();
    assert_has(work, &format!("  | {WAITING}"));
    assert_has(work, "idle ");
    assert_has(incidents, "You were alerted: [MEDIUM] a is idle");
    let mut last_words = incidents.lines().filter(|line| line.trim_start().starts_with("| "));
    assert!(last_words.any(|line| line.contains(WAITING)) && !incidents.contains("──"), "{incidents}");
}

/// Gemini also draws its input box differently once the person has detached.
fn a_person_who_is_typing_is_spared_until_they_leave(cli: Cli) {
    let lab = Lab::up(cli, "idle_after = '1s'\n");
    lab.attach_person();
    lab.ok(&["nudge", "a", &format!("STUB:say {BLOCKED}")]);
    let press = || lab.tmux(&["send-keys", "-t", "=person:", "End"]);
    lab.wait_until("the turn to end", || press().is_empty() && !lab.events("agent.turn_ended").is_empty());
    for _ in 0..4 {
        press();
        lab.wait_for_cycles(1);
    }
    assert_eq!(lab.alerts("is idle"), 0);
    lab.tmux(&["detach-client", "-s", "=gt-a"]);
    lab.await_alert(BLOCKED);
    lab.wait_for_cycles(2);
    lab.converse("Keep the table");
}

fn an_agent_without_a_terminal_is_told_of_after_its_turn(cli: Cli) {
    let lab = Lab::new(cli, Mode::Degraded);
    lab.start(&format!("prompt = 'STUB:say {BLOCKED}'\n[notify]\nidle_after = '1s'\n"));
    lab.await_alert(BLOCKED);
    lab.ok(&["escalate", "ack", text(&needs(&lab)[0]["dismissed_by"])]);
    lab.wait_for_cycles(4);
    assert_eq!((lab.alerts("is idle"), needs(&lab).len()), (1, 0));
}
