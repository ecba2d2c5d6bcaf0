//! Tests of escalations, and of the channels through which they reach the overseer.

use nix::sys::signal::Signal;

use crate::harness::receiver::Receiver;
use crate::harness::*;

#[test]
fn escalations_are_raised_by_severity_acknowledged_and_closed() {
    let town = Town::new(Mode::Tmux, &format!("[notify]\n{}", sh("cat > new; mv new notified")));
    town.ok(&["escalate", "-s", "low", "only noted"]);
    town.wait_for_text("notified", "only noted");
    assert_eq!(town.inbox("overseer").len(), 0);

    let raised = town.json(&["escalate", "-s", "critical", "disk $(full);", "-r", "-90%"]);
    let id = text(&raised["id"]);
    let mail = &town.inbox("overseer")[0];
    assert_eq!((&mail["subject"], &mail["priority"]), (&"[CRITICAL] disk $(full);".into(), &"urgent".into()));
    town.wait_for_text("notified", "disk");
    town.wait_for_text("../desktop", "gt: disk $(full);");
    let notified = town.read_json("notified");
    assert_eq!(
        (&notified["title"], &notified["reason"], text(&notified["id"])),
        (&"disk $(full);".into(), &"-90%".into(), id)
    );
    assert_has(town.ok(&["status"]), "disk $(full);");

    town.ok(&["escalate", "ack", id]);
    assert_eq!(town.json(&["escalate", "list"])[1]["status"], "acknowledged");
    assert_eq!(town.inbox("overseer")[0]["read"], true);
    town.ok(&["escalate", "close", id, "--reason", "freed"]);
    assert_eq!(town.json(&["escalate", "list"]).as_array().unwrap().len(), 1);
    assert_eq!(town.json(&["escalate", "list", "--all"])[1]["close_reason"], "freed");
    assert_has(town.fails(&["escalate", "ack", "esc-99"]), "no escalation");
}

/// Starts a webhook that fails this many times, and then works.
fn webhook_that_fails(times: usize) -> Receiver {
    Receiver::start(move |_, earlier| (if earlier < times { 500 } else { 200 }, String::new()))
}

#[test]
fn a_webhook_is_retried_and_a_failing_command_is_an_event() {
    let webhook = webhook_that_fails(1);
    let address = &webhook.url;
    let town = Town::up(
        Mode::Tmux,
        &format!("[notify]\ndesktop = false\nwebhook = '{address}'\n{}", sh("echo no pager >&2; exit 2")),
    );
    town.ok(&["escalate", "look <!channel>"]);
    town.wait_until("the second try", || webhook.requests("/").len() == 2);
    assert_eq!(webhook.requests("/")[1].json()["text"], "gt: look &lt;!channel&gt;");
    assert_eq!(town.event("notify.failed")["reason"], "notify.command exited with status 2: no pager");
    assert_eq!((town.events("notify.failed").len(), town.has("../desktop")), (1, false));
}

#[test]
fn a_webhooks_retries_outlive_the_daemon() {
    let webhook = webhook_that_fails(2);
    let address = &webhook.url;
    let town = Town::up(Mode::Tmux, &format!("[notify]\nwebhook = '{address}'"));
    town.ok(&["escalate", "still here"]);
    town.wait_until("the first try", || !webhook.requests("/").is_empty());
    town.ok(&["down"]);
    town.ok(&["up"]);
    town.wait_until("the third try", || webhook.requests("/").len() == 3);
    assert_eq!(webhook.requests("/")[2].json()["title"], "still here");
}

#[test]
fn a_slow_notifier_delays_neither_the_sender_nor_another_channel() {
    for has_daemon in [true, false] {
        let town = Town::new(Mode::Tmux, &format!("[notify]\n{}", sh("exec sleep 600")));
        has_daemon.then(|| town.ok(&["up"]));
        for title in ["first", "second"] {
            town.ok(&["escalate", title]);
            town.wait_for_text("../desktop", title);
        }
        // If anything had waited for the command, both of its runs would have timed out by now.
        assert!(town.events("notify.failed").len() < 2);
    }
}

#[test]
fn racing_senders_send_each_alert_once() {
    let town = Town::new(Mode::Tmux, &format!("[notify]\n{}", sh("cat >> notified")));
    std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(|| town.ok(&["escalate", "look"])))));
    town.wait_until("the senders to end", || town.processes().is_empty());
    assert_eq!((town.read("notified").lines().count(), town.read("../desktop").lines().count()), (8, 8));
}

#[test]
fn a_missing_notifier_is_logged_once() {
    let town = Town::new(Mode::Tmux, "[notify]\ncommand = ['no-such-pager']");
    town.install("notify-send", "echo no desktop >&2; exit 1");
    for title in ["first", "second", "third"] {
        town.ok(&["escalate", title]);
    }
    town.wait_until("the senders to end", || town.processes().is_empty());
    assert_eq!(["notify.failed", "notify.unavailable"].map(|kind| town.events(kind).len()), [1, 1]);
}

#[test]
fn the_patrol_sends_the_alerts_while_the_daemon_hangs() {
    let town = Town::up(Mode::Tmux, "[deacon]\ncycle = '200ms'");
    signal(town.daemon_pid(), Signal::SIGSTOP);
    town.ok(&["escalate", "is anyone there"]);
    town.wait_for_text("../desktop", "is anyone there");
}
