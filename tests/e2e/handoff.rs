//! Tests of handoffs, lifecycle requests and reminders.

use nix::sys::signal::Signal;

use crate::harness::*;

in_both_modes!(
    a_handoff_is_read_whole_and_once_by_the_successor,
    lifecycle_mail_cycles_and_shuts_down_its_sender
);

fn a_handoff_is_read_whole_and_once_by_the_successor(mode: Mode) {
    let script = r#"echo $$ >> starts
        if [ ! -e handed ]; then
            echo > handed
            gt handoff --auto -s early -m 'saved earlier'
            gt mail check --inject > own
            gt handoff -s 'half way' --stdin < ../../notes
        else
            gt mail check --inject > first; gt mail check --inject > second; echo done > read
        fi
        exec sleep 600"#;
    let notes = format!("line one; $(x) #{{y}} é\n{}\nthe end", "long ".repeat(100_000));
    let town = Town::new(mode, &agent("a", script));
    town.write("notes", &notes);
    town.ok(&["up"]);

    town.wait_for_text("agents/a/read", "done");
    let first = town.read("agents/a/first");
    assert!(
        first.contains("HANDOFF: half way")
            && first.contains("saved earlier")
            && first.matches(&notes).count() == 1
    );
    assert_eq!((town.read("agents/a/own"), town.read("agents/a/second")), (String::new(), String::new()));
    let starts = town.starts("a");
    assert_eq!((starts.len(), is_alive(starts[0]), &town.agent("a")["restarts"]), (2, false, &0.into()));
}

fn lifecycle_mail_cycles_and_shuts_down_its_sender(mode: Mode) {
    let town = Town::up(mode, &agent("a", IDLE));
    let ask = |body| town.gt_as("a", &["mail", "send", "deacon/", "-s", "LIFECYCLE: a", "-m", body]);
    assert_has(ask("explode").expect_failure(), "cycle, restart, shutdown or stop");
    let mut pid = town.pid("a");
    for body in [r#"{"action":"cycle"}"#, "restart"] {
        ask(body).expect_success();
        pid = town.successor("a", pid);
    }
    ask("shutdown").expect_success();
    town.wait_until("it to stop", || town.agent("a")["state"] == "stopped");
    assert_eq!((is_alive(pid), &town.agent("a")["restarts"]), (false, &0.into()));
}

#[test]
fn a_handoff_outlives_the_daemon_and_its_writers_exit_is_no_crash() {
    let script = "gt mail check --inject >> read; [ -e handed ] && exec sleep 600; \
                  until [ -e go ]; do sleep 0.05; done; echo > handed; gt handoff -s s -m 'my notes'; exit 1";
    let town = Town::up(Mode::Tmux, &format!("{}restart = 'never'", agent("a", script)));
    let pid = town.pid("a");
    signal(town.daemon_pid(), Signal::SIGKILL);
    town.write("agents/a/go", "");
    town.wait_until("it to exit", || !is_alive(pid));

    town.ok(&["up"]);
    town.wait_for_text("agents/a/read", "my notes");
    assert_eq!(town.agent("a")["restarts"], 0);
}

#[test]
fn a_handoff_loop_is_slowed_down_and_reported() {
    let town = Town::up(Mode::Tmux, &agent("a", "gt handoff -s again; exec sleep 600"));
    town.wait_until("the alert", || town.alerts("handoff loop") == 1);
    let replaced = town.events("agent.replaced");
    // The third, fourth and fifth runs last at least 2, 4 and 8 seconds.
    assert!((time(&replaced[4]["time"]) - time(&replaced[1]["time"])).num_seconds() >= 13);
    assert_eq!((&town.agent("a")["restarts"], town.events("agent.held").len()), (&0.into(), 0));
}

#[test]
fn the_deacons_handoff_carries_a_digest_of_its_patrols() {
    let town = Town::up(
        Mode::Tmux,
        "[deacon]\ncycle = '50ms'\n[restart]\nlimit = 1\n[agents.bad]\ncommand = ['false']",
    );
    town.wait_until("a patrol to see the hold", || town.ok(&["peek", "deacon"]).contains("bad is held"));
    let pid = town.pid("deacon");
    town.gt_as("deacon", &["handoff", "-s", "shift change", "-m", "all quiet"]).expect_success();

    town.successor("deacon", pid);
    town.wait_until("the successor to read it", || town.ok(&["peek", "deacon"]).contains("Patrol digest"));
    let body = text(&town.inbox("deacon")[0]["body"]).to_owned();
    assert!(
        body.starts_with("all quiet\n\nPatrol digest\n- cycles since") && body.contains("bad is held"),
        "{body}"
    );
    assert_has(town.fails(&["handoff", "-s", "x"]), "inside an agent");
}

#[test]
fn a_reminder_survives_a_restart_and_fires_once() {
    let town = Town::new(Mode::Tmux, &format!("[daemon]\ntick = '200ms'\n{}", agent("a", LISTENER)));
    town.ok(&["session", "start", "a"]);
    assert_has(town.ok(&["remind", "a", "--in", "1s", "-m", "check CI"]), "not running");
    town.ok(&["remind", "a", "--in", "1h", "-m", "much later"]);
    town.ok(&["up"]);
    town.wait_for_text("agents/a/heard", "Reminder: check CI");

    town.ok(&["down", "--force"]);
    town.ok(&["up"]);
    town.wait_for_ticks(3);
    assert_eq!((town.inbox("a").len(), town.read("agents/a/heard").lines().count()), (1, 1));
}

#[test]
fn a_reminder_does_not_wait_for_a_tick() {
    let town = Town::up(Mode::Degraded, "");
    town.ok(&["remind", "overseer", "--in", "300ms", "-m", "tea"]);
    town.wait_until("the reminder", || town.alerts("Reminder: tea") == 1);
}

#[test]
fn neither_its_author_nor_an_onlooker_uses_up_a_handoff() {
    let script = "[ -e handed ] || { gt handoff --auto -m notes; gt mail ack --all; gt mail read 1; echo > handed; }; \
                  gt mail check --inject >> got; exec sleep 600";
    let town = Town::up(Mode::Tmux, &agent("a", script));
    town.wait_for_text("agents/a/handed", "\n");
    assert_eq!(town.json(&["mail", "read", "1", "--identity", "a"])["read"], false);
    town.ok(&["session", "restart", "a"]);
    town.wait_for_text("agents/a/got", "notes");
}

#[test]
fn a_handoff_does_not_cancel_a_shutdown() {
    let town = Town::new(Mode::Tmux, &agent("a", IDLE));
    town.ok(&["session", "start", "a"]);
    town.gt_as("a", &["session", "stop", "a"]).expect_success();
    town.gt_as("a", &["handoff", "-m", "notes", "--watch=false"]).expect_success();
    town.ok(&["up"]);
    town.wait_until("it to stop", || town.agent("a")["state"] == "stopped");
}
