//! Tests of oversized input, and of the limits on what a long-running town stores.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;
use std::time::SystemTime;

use nix::sys::signal::Signal;

use crate::harness::*;

in_both_modes!(a_flood_of_output_is_read_and_kept_within_bounds);

const QUICK: &str = "[daemon]\ntick = '300ms'\n[deacon]\ncycle = '200ms'\n";

#[test]
fn a_gigabyte_in_any_file_is_refused_by_name() {
    let town = Town::new(Mode::Tmux, "[deacon]\ncommand = ['sleep', '600']");
    town.ok(&["deacon", "start"]);
    let inflate = |path: &str| {
        town.write(path, "");
        File::create(town.root.join(path)).unwrap().set_len(1 << 30).unwrap();
    };
    let read_anyway =
        ["deacon/heartbeat.json", "deacon/dogs/boot/.boot-running", BOOT_STATUS, "daemon/state.json"];
    read_anyway.into_iter().for_each(inflate);
    let outcome = town.json(&["boot", "triage"]);
    assert_eq!(outcome["action"], "nothing");
    assert_has(
        text(&outcome["reason"]),
        "heartbeat.json counts by its modification time, as it is larger than 4.0 MiB",
    );

    inflate("formulas/mol-deacon-patrol.formula.toml");
    assert_has(town.fails(&["deacon", "patrol", "--once"]), "formula.toml: it is larger than");
    inflate("town.toml");
    assert_has(town.fails(&["status"]), "town.toml: it is larger than");
}

#[test]
fn a_hook_stops_reading_a_payload_that_has_no_end() {
    let town = Town::new(Mode::Tmux, "");
    for hook in [&["hook", "tool-end"], &["prime", "--hook"]] {
        let mut hook = town.command(hook).stdin(Stdio::piped()).spawn().unwrap();
        let mut input = hook.stdin.take().unwrap();
        let mebibyte = vec![b'['; 1 << 20];
        let taken = (0..1024).take_while(|_| input.write_all(&mebibyte).is_ok()).count();
        drop(input);
        assert_eq!((taken, hook.wait().unwrap().code()), (8, Some(0)));
    }
}

fn a_flood_of_output_is_read_and_kept_within_bounds(mode: Mode) {
    let flood =
        "head -c 12000000 /dev/zero | tr '\\0' x; echo; echo last words; touch flooded; exec sleep 600";
    let town = Town::up(mode, &format!("{QUICK}{}stall_after = '1h'", agent("a", flood)));
    town.wait_until("the flood", || town.root.join("agents/a/flooded").exists());
    town.wait_until("its end to show", || town.ok(&["peek", "a"]).contains("last words"));
    assert!(town.ok(&["peek", "a"]).len() < 2 << 20);
    if mode == Mode::Degraded {
        town.wait_until("a rotation", || town.read("logs/gt-a.log").len() < 5 << 20);
    }

    signal(town.pid("a"), Signal::SIGKILL);
    let exit = town.event("agent.exited").to_string();
    assert!(exit.contains("last words") && exit.len() < 30_000, "{} bytes", exit.len());
}

#[test]
fn old_records_and_files_are_pruned_but_unread_mail_is_kept() {
    let config = format!(
        "{QUICK}command = ['sleep', '600']\n[retention]\nevents = 3\nread_mail = 2\n{}",
        agent("a", IDLE)
    );
    let town = Town::new(Mode::Degraded, &config);
    for subject in ["unread", "old", "new", "newest"] {
        let id = town.json(&["mail", "send", "overseer", "-s", subject])["id"].take();
        if subject != "unread" {
            town.ok(&["mail", "ack", text(&id)]);
        }
        town.ok(&["remind", "a", "--in", "1h", "-m", subject]);
    }
    let ancient = [
        "logs/gt-a.log.1",
        "logs/mine.txt",
        "reports/mine.md",
        "logs/gt-gone.log",
        "reports/memory-0.md",
        "deacon/.gt-staged-0",
    ];
    for path in ancient {
        town.write(path, "");
        File::open(town.root.join(path)).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    }
    for number in 1..=100 {
        town.write(&format!("logs/gt-shop-{number}.log"), "");
        town.write(&format!("reports/memory-{number}.md"), "");
    }
    town.ok(&["up"]);
    town.wait_until("old mail and events to go", || {
        town.inbox("overseer").len() == 3 && town.ok(&["events", "--json"]).lines().count() == 3
    });
    assert_eq!(["unread", "old"].map(|subject| town.alerts(subject)), [1, 0]);
    assert_eq!(ancient.map(|path| town.root.join(path).exists()), [true, true, true, false, false, false]);
    assert!(["logs/gt-shop-1.log", "reports/memory-1.md"].iter().all(|path| town.root.join(path).exists()));
}
