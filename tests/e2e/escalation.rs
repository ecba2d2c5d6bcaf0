//! Tests of escalations, and of the channels through which they reach the overseer.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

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
    town.ok(&["escalate", "close", id, "--reason", "freed"]);
    assert_eq!(town.json(&["escalate", "list"]).as_array().unwrap().len(), 1);
    assert_eq!(town.json(&["escalate", "list", "--all"])[1]["close_reason"], "freed");
    assert_has(town.fails(&["escalate", "ack", "esc-99"]), "no escalation");
}

/// Starts an HTTP server that answers one request with each of the statuses. Returns its URL, and a channel that
/// receives the requests' bodies.
fn webhook_receiver(statuses: &'static [u16]) -> (String, mpsc::Receiver<Value>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let (sender, bodies) = mpsc::channel();
    std::thread::spawn(move || {
        for status in statuses {
            let mut request = BufReader::new(listener.accept().unwrap().0);
            let head: Vec<String> =
                (&mut request).lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
            let length = head
                .iter()
                .find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
            let mut body = vec![0; length.unwrap()];
            request.read_exact(&mut body).unwrap();
            write!(
                request.get_mut(),
                "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
            )
            .unwrap();
            sender.send(serde_json::from_slice(&body).unwrap()).unwrap();
        }
    });
    (format!("http://{address}/hook"), bodies)
}

#[test]
fn a_webhook_is_retried_and_a_failing_command_is_an_event() {
    let (address, bodies) = webhook_receiver(&[500, 200]);
    let town = Town::up(
        Mode::Tmux,
        &format!("[notify]\ndesktop = false\nwebhook = '{address}'\n{}", sh("echo no pager >&2; exit 2")),
    );
    town.ok(&["escalate", "look <!channel>"]);
    for _ in 0..2 {
        assert_eq!(
            bodies.recv_timeout(Duration::from_secs(60)).unwrap()["text"],
            json!("gt: look &lt;!channel&gt;")
        );
    }
    assert_eq!(town.event("notify.failed")["reason"], "notify.command exited with status 2: no pager");
    assert_eq!((town.events("notify.failed").len(), town.has("../desktop")), (1, false));
}

#[test]
fn a_webhooks_retries_outlive_the_daemon() {
    let (address, bodies) = webhook_receiver(&[500, 500, 200]);
    let town = Town::up(Mode::Tmux, &format!("[notify]\nwebhook = '{address}'"));
    let next = || bodies.recv_timeout(Duration::from_secs(60)).unwrap()["title"].take();
    town.ok(&["escalate", "still here"]);
    assert_eq!(next(), "still here");
    town.ok(&["down"]);
    town.ok(&["up"]);
    assert_eq!([next(), next()], ["still here"; 2]);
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
