//! Tests of every row of Boot's decision table in docs/architecture.md, with tmux and without.
//!
//! Most tests choose thresholds that are far above or below the heartbeat's age, so that they do not depend on timing.

use std::fs;
use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal;

use crate::harness::*;

/// Thresholds under which any heartbeat is fresh.
const FRESH: &str = "stale = '1h'\nvery_stale = '2h'\n";
/// Thresholds under which any heartbeat is stale, but not very stale.
const STALE: &str = "stale = '1ms'\nvery_stale = '2h'\n";
/// Thresholds under which any heartbeat is very stale.
const VERY_STALE: &str = "stale = '1ms'\nvery_stale = '1ms'\n";
/// The file that shows that a Boot is running.
const MARKER: &str = "deacon/dogs/boot/.boot-running";

in_both_modes!(
    a_missing_deacon_is_started,
    spawn_starts_a_triage_in_the_background,
    a_fresh_heartbeat_needs_nothing,
    a_stale_deacon_is_nudged_only_with_mail_and_tmux,
    a_very_stale_deacon_is_woken_twice_or_restarted_at_once,
    a_paused_deacon_is_left_alone,
    a_deacon_stopped_by_a_person_stays_stopped,
    a_held_deacon_is_left_alone,
    the_daemon_and_boot_replace_a_hung_deacon_unaided,
    a_hung_boot_is_killed_and_overruled,
);

fn config(thresholds: &str) -> String {
    format!("[deacon]\n{}{thresholds}", sh(LISTENER))
}

/// Creates a town with no daemon, and with a Deacon that never writes a heartbeat. Also returns the Deacon's pid.
fn town_with_deacon(mode: Mode, thresholds: &str) -> (Town, i32) {
    let town = Town::new(mode, &config(thresholds));
    town.ok(&["deacon", "start"]);
    let pid = town.pid("deacon");
    (town, pid)
}

/// Runs Boot, asserts that it chose the `expected` action, and returns its reason.
#[track_caller]
fn triage(town: &Town, expected: &str) -> String {
    let outcome = town.json(&["boot", "triage"]);
    assert_eq!(outcome["action"], expected, "{outcome}");
    assert_eq!(outcome["mode"], town.mode.pick("normal", "degraded"));
    text(&outcome["reason"]).to_owned()
}

fn a_missing_deacon_is_started(mode: Mode) {
    let town = Town::new(mode, &config(FRESH));
    triage(&town, "start");
    let first = town.pid("deacon");

    signal(first, Signal::SIGKILL);
    town.wait_until("the Deacon to die", || !is_alive(first));
    assert_has(town.ok(&["boot", "triage"]), "Triage complete: start → deacon");
    town.successor("deacon", first);
    assert_eq!(town.event("agent.exited")["signal"], 9);
}

fn spawn_starts_a_triage_in_the_background(mode: Mode) {
    let town = Town::new(mode, &config(FRESH));
    assert_has(town.fails(&["boot", "spawn", "--agent", "clod"]), "clod");
    assert_has(town.ok(&["boot", "spawn"]), "Boot has started");
    town.wait_until("its result", || town.json_so_far(BOOT_STATUS)["last_action"] == "start");
    assert!(is_alive(town.pid("deacon")));
}

fn a_fresh_heartbeat_needs_nothing(mode: Mode) {
    let (town, pid) = town_with_deacon(mode, FRESH);
    town.ok(&["deacon", "heartbeat"]);
    town.ok(&["mail", "send", "deacon", "-s", "hello", "--no-notify"]);
    assert_has(triage(&town, "nothing"), "fresh");
    assert_eq!(town.pid("deacon"), pid);
    assert_eq!(town.read_json(BOOT_STATUS)["last_action"], "nothing");
    assert!(!town.root.join(MARKER).exists());
}

fn a_stale_deacon_is_nudged_only_with_mail_and_tmux(mode: Mode) {
    let (town, pid) = town_with_deacon(mode, STALE);
    assert_has(triage(&town, "nothing"), "stale");

    town.ok(&["mail", "send", "deacon/", "-s", "hello", "--no-notify"]);
    triage(&town, mode.pick("nudge", "nothing"));
    if mode == Mode::Tmux {
        town.wait_for_text("deacon/heard", "[from boot] You have unread mail");
    }
    assert_eq!((town.pid("deacon"), town.inbox("deacon").len()), (pid, 1));
}

fn a_very_stale_deacon_is_woken_twice_or_restarted_at_once(mode: Mode) {
    let (town, pid) = town_with_deacon(mode, VERY_STALE);
    for wakes in 1..=mode.pick(2, 0) {
        triage(&town, "wake");
        // The terminal echoes each wake, and the Deacon prints it again: neither is progress.
        town.wait_until("both echoes", || {
            town.ok(&["peek", "deacon"]).matches("Wake up").count() == 2 * wakes
        });
        assert_eq!(town.pid("deacon"), pid);
    }
    triage(&town, "restart");
    assert!(!is_alive(pid));
    assert_eq!(
        (&town.agent("deacon")["running"], &town.agent("deacon")["restarts"]),
        (&true.into(), &1.into())
    );
}

fn a_paused_deacon_is_left_alone(mode: Mode) {
    let (town, pid) = town_with_deacon(mode, VERY_STALE);
    for scope in [&[][..], &["deacon"]] {
        town.ok(&[scope, &["pause", "--reason", "lunch"]].concat());
        assert_has(triage(&town, "nothing"), "paused: lunch");
        town.ok(&[scope, &["resume"]].concat());
    }
    town.write(".runtime/paused.json", "{ torn");
    assert_has(triage(&town, "nothing"), "cannot be read");
    assert_eq!(town.pid("deacon"), pid);
    if mode == Mode::Tmux {
        town.assert_nothing_was_typed("=hq-deacon:", "deacon/heard");
    }
}

fn a_deacon_stopped_by_a_person_stays_stopped(mode: Mode) {
    let (town, _) = town_with_deacon(mode, VERY_STALE);
    town.ok(&["deacon", "stop"]);
    assert_has(triage(&town, "nothing"), "stopped by a person");

    town.ok(&["deacon", "start"]);
    town.ok(&["down"]);
    assert_has(triage(&town, "nothing"), "gt down");
    assert_eq!(town.agent("deacon")["state"], "stopped");
}

fn a_held_deacon_is_left_alone(mode: Mode) {
    let town =
        Town::up(mode, &format!("[restart]\nlimit = 1\n[deacon]\n{}", sh("echo $$ >> starts; exit 1")));
    town.event("agent.held");
    town.ok(&["daemon", "stop"]);
    assert_has(triage(&town, "nothing"), "held");
    assert_eq!(town.read("deacon/starts").lines().count(), 2);
}

fn the_daemon_and_boot_replace_a_hung_deacon_unaided(mode: Mode) {
    let heartbeats_until_told = "[ -e ../hang ] && rm ../hang; until [ -e ../hang ]; do gt deacon heartbeat > /dev/null; sleep 0.1; done; exec sleep 600";
    let town = Town::up(
        mode,
        &format!(
            "[daemon]\ntick = '300ms'\n[deacon]\n{}stale = '2s'\nvery_stale = '4s'",
            sh(heartbeats_until_told)
        ),
    );
    town.wait_for_text("deacon/heartbeat.json", "timestamp");
    let hung = town.pid("deacon");
    town.write("hang", "");

    town.event("boot.restart");
    town.successor("deacon", hung);
    assert!(!is_alive(hung));
    assert_eq!(town.events("boot.wake").len(), mode.pick(2, 0));
}

/// Adds a step at the start of Boot's formula.
fn add_boot_step(town: &Town, step: &str) {
    let embedded = town.ok(&["formula", "show", "mol-boot-triage", "--toml"]);
    town.write(
        "formulas/mol-boot-triage.formula.toml",
        embedded.replacen("[[steps]]", &format!("[[steps]]\nid = 'mine'\n{step}\n[[steps]]"), 1),
    );
}

fn a_hung_boot_is_killed_and_overruled(mode: Mode) {
    let daemon = "[daemon]\ntick = '200ms'\n[boot]\ntimeout = '1s'\n";
    let town = Town::new(mode, &format!("{daemon}{}", config(VERY_STALE)));
    add_boot_step(&town, &sh("echo $$ >> hung; exec sleep 600"));
    town.ok(&["up"]);

    assert_eq!(town.event("daemon.restart")["mode"], "degraded");
    let failures = town.events("boot.failed");
    assert!(failures.len() == 2 && failures[1]["id"].as_i64() < town.event("daemon.restart")["id"].as_i64());
    assert_has(text(&failures[0]["reason"]), "not having finished within 1s");
    town.wait_until("a second Deacon", || town.read_so_far("deacon/starts").lines().count() >= 2);
    assert!(!is_alive(town.read("hung").lines().next().unwrap().parse().unwrap()));

    town.wait_until("a fourth hung Boot", || town.read_so_far("hung").lines().count() >= 4);
    assert_eq!((town.alerts("Boot keeps failing"), town.events("boot.wake").len()), (1, 0));

    town.configure(&format!("[daemon]\ntick = '200ms'\n{}", config(FRESH)));
    fs::remove_file(town.root.join("formulas/mol-boot-triage.formula.toml")).unwrap();
    town.wait_until("the alert to close", || !town.ok(&["escalate", "list"]).contains("Boot keeps failing"));
}

#[test]
fn a_deacon_that_cannot_be_observed_is_left_alone() {
    let (town, pid) = town_with_deacon(Mode::Tmux, VERY_STALE);
    town.install("tmux", "echo 'lost server' >&2; exit 1");
    for flags in [&[][..], &[], &[], &["--degraded"]] {
        let outcome = town.json(&[&["boot", "triage"], flags].concat());
        assert_eq!(outcome["action"], "nothing");
        assert_has(text(&outcome["reason"]), "cannot be observed");
    }
    assert_eq!((town.pid("deacon"), &town.agent("deacon")["state"]), (pid, &"unknown".into()));
}

#[test]
fn a_deacon_whose_records_cannot_be_read_is_left_alone_in_degraded_mode() {
    let (town, pid) = town_with_deacon(Mode::Degraded, VERY_STALE);
    let database = rusqlite::Connection::open(town.root.join("gt.db")).unwrap();
    database.execute("UPDATE documents SET json = 'torn' WHERE kind = 'agent'", []).unwrap();
    assert_has(town.fails(&["boot", "triage"]), "cannot be read");
    assert_eq!(town.read_json(BOOT_STATUS)["last_action"], "error");
    assert!(is_alive(pid));
}

#[test]
fn a_deacon_with_progress_but_no_heartbeat_is_escalated_once_and_never_killed() {
    let town = Town::new(
        Mode::Tmux,
        &format!("[deacon]\n{}{VERY_STALE}", sh("while :; do echo working; sleep 0.02; done")),
    );
    town.ok(&["deacon", "start"]);
    let pid = town.pid("deacon");
    let printed = || town.ok(&["peek", "deacon", "5000"]).matches("working").count();
    for expected in ["wake", "wake", "nothing", "nothing", "nothing"] {
        let before = printed();
        town.wait_until("more output", || printed() > before + 1);
        triage(&town, expected);
    }
    assert_eq!((town.pid("deacon"), town.alerts("heartbeat stays very stale")), (pid, 1));
}

#[test]
fn a_dry_run_changes_nothing_and_the_degraded_column_can_be_asked_for() {
    let (town, pid) = town_with_deacon(Mode::Tmux, VERY_STALE);
    for _ in 0..3 {
        assert_eq!(town.json(&["boot", "triage", "--dry-run"])["action"], "wake");
    }
    assert_eq!(town.json(&["boot", "triage", "--dry-run", "--degraded"])["action"], "restart");
    assert_eq!((town.pid("deacon"), town.has(BOOT_STATUS)), (pid, false));
    town.assert_nothing_was_typed("=hq-deacon:", "deacon/heard");
}

#[test]
fn age_counts_from_the_start_the_heartbeat_or_the_end_of_a_pause() {
    let (town, _) = town_with_deacon(Mode::Tmux, FRESH);
    let age = || town.json(&["deacon", "status"])["heartbeat"]["age_seconds"].as_f64().unwrap();
    let write_heartbeat =
        |timestamp: &str| town.write("deacon/heartbeat.json", format!(r#"{{"timestamp": "{timestamp}"}}"#));

    write_heartbeat("2020-01-01T00:00:00Z");
    assert_has(triage(&town, "nothing"), "fresh");

    write_heartbeat("2999-01-01T00:00:00Z");
    town.wait_until("a beat from the future to age", || age() > 1.0);

    town.ok(&["pause"]);
    let since_resume = std::time::Instant::now();
    town.ok(&["resume"]);
    assert!(age() <= since_resume.elapsed().as_secs_f64() + 0.01);
}

#[test]
fn every_tick_has_a_new_boot_in_its_own_session() {
    let town = Town::new(Mode::Tmux, "[daemon]\ntick = '100ms'");
    let session =
        format!("tmux -S '{}' list-panes -a -f \"#{{==:#{{pane_pid}},$PPID}}\" -F '#S'", town.socket());
    add_boot_step(&town, &sh(&format!(r#"echo "$PPID $({session}) $GT_ROLE" >> boots"#)));
    town.ok(&["up"]);
    town.wait_until("three Boots", || town.read_so_far("boots").lines().count() >= 3);
    town.ok(&["daemon", "stop"]);

    let boots = town.read("boots");
    let pids: std::collections::HashSet<&str> =
        boots.lines().filter_map(|line| line.strip_suffix(" gt-boot deacon/boot")).collect();
    assert_eq!(pids.len(), boots.lines().count(), "{boots}");
    assert!(pids.contains(town.read_json(BOOT_STATUS)["pid"].to_string().as_str()));
    assert_eq!(town.tmux(&["list-sessions", "-F", "#S"]), "hq-deacon\n");
}

#[test]
fn a_marker_counts_only_while_it_is_young_and_its_owner_lives() {
    let town = Town::new(Mode::Tmux, "[daemon]\ntick = '100ms'");
    add_boot_step(&town, &sh("while [ -e wait ]; do sleep 0.05; done"));
    town.write("wait", "");
    let owner = town.spawn(town.command(&["boot", "triage"]));
    town.wait_until("the marker", || town.json_so_far(MARKER)["pid"] == owner.pid());

    assert_has(town.fails(&["boot", "triage"]), "another Boot");
    town.ok(&["daemon", "start"]);
    town.wait_for_ticks(3);
    assert_eq!((town.has(BOOT_STATUS), town.events("boot.failed").len()), (false, 0));

    drop(owner);
    fs::remove_file(town.root.join("wait")).unwrap();
    town.wait_for_text(BOOT_STATUS, "last_action");
    town.ok(&["daemon", "stop"]);

    let bystander = town.bystander();
    town.write(MARKER, bystander.pid().to_string());
    town.fails(&["boot", "triage"]);
    let marker = fs::File::options().write(true).open(town.root.join(MARKER)).unwrap();
    marker.set_modified(SystemTime::now() - Duration::from_secs(600)).unwrap();
    town.ok(&["boot", "triage"]);
    assert!(is_alive(bystander.pid()));
}

#[test]
fn a_wake_that_scrolls_a_full_screen_is_no_progress() {
    let full_screen = sh(r"printf '\033[?1049h'; seq 100; exec sleep 600");
    let town = Town::new(Mode::Tmux, &format!("[deacon]\n{full_screen}{VERY_STALE}"));
    town.ok(&["deacon", "start"]);
    for (last_line, expected) in [("100", "wake"), ("(wake 1)", "wake"), ("(wake 2)", "restart")] {
        town.wait_until(last_line, || town.ok(&["peek", "deacon", "1"]).contains(last_line));
        triage(&town, expected);
    }
}

#[test]
fn a_deacon_that_hangs_too_slowly_to_be_held_is_still_reported() {
    let (town, _) =
        town_with_deacon(Mode::Degraded, &format!("{VERY_STALE}[restart]\nlimit = 2\nwindow = '1ms'"));
    for alerts in [0, 0, 1, 1] {
        triage(&town, "restart");
        assert_eq!(town.alerts("deacon keeps failing"), alerts);
    }
}
