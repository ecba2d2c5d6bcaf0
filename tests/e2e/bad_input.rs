//! Tests with awkward files and paths, as people and other programs make them.

use nix::sys::signal::Signal;

use crate::harness::*;

in_both_modes!(awkward_town_paths_work);

/// Returns the text as plain UTF-8, and then with a byte order mark and CRLF in UTF-8, UTF-16LE and UTF-16BE.
fn encodings(text: &str) -> [Vec<u8>; 4] {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
    [text.into(), marked.into(), little, big]
}

fn awkward_town_paths_work(mode: Mode) {
    for name in ["it's a \"town\" #1 #{pid} $(x), é.b;", &"long".repeat(50)] {
        let town =
            Town::named(name, mode, &agent("a", "gt mail send overseer -s \"$GT_ROOT\"; exec sleep 600"));
        town.ok(&["up"]);
        town.wait_until("its mail", || town.alerts(name) == 1);
        let pid = town.pid("a");
        signal(pid, Signal::SIGKILL);
        town.successor("a", pid);
        assert_eq!(town.agent("a")["mode"], mode.pick("normal", "degraded"));
        town.wait_for_text(BOOT_STATUS, "last_action");
        assert_eq!(town.events("boot.failed").len(), 0);
        town.ok(&["down"]);
        assert_eq!(town.processes(), []);
    }
}

#[test]
fn town_toml_reads_alike_in_every_encoding() {
    let town = Town::new(Mode::Tmux, "");
    for bytes in encodings("# café\n[agents.a]\ncommand = ['true']\n") {
        town.write("town.toml", bytes);
        town.ok(&["agent", "add", "b", "--", "true"]);
        assert!(town.agent("a")["name"] == "a" && town.read("town.toml").starts_with("# café"));
    }
    town.write("town.toml", b"\n# caf\xe9");
    assert_has(town.fails(&["status"]), "town.toml: line 2 is not UTF-8");
}

#[test]
fn heartbeat_json_reads_alike_in_every_encoding_or_is_named() {
    let town = Town::new(Mode::Tmux, "[deacon]\ncommand = ['sleep', '600']");
    town.ok(&["deacon", "start"]);
    for bytes in encodings("{\n\"timestamp\": \"2020-01-01T02:00:00.123456789+02:00\", \"other\": 1\n}\n") {
        town.write("deacon/heartbeat.json", bytes);
        let heartbeat = town.json(&["deacon", "status"])["heartbeat"].take();
        assert_eq!(
            (&heartbeat["timestamp"], heartbeat.get("problem")),
            (&"2020-01-01T00:00:00.123456789Z".into(), None)
        );
    }
    town.write("deacon/heartbeat.json", "{\"timestamp\": \"20");
    let outcome = town.json(&["boot", "triage"]);
    assert_eq!(outcome["action"], "nothing");
    assert_has(
        text(&outcome["reason"]),
        "deacon/heartbeat.json counts by its modification time, as it is not valid JSON",
    );
    assert_has(town.ok(&["status"]), "heartbeat.json");
}

#[test]
fn a_missing_town_and_gas_towns_folder_are_explained() {
    let town = Town::uninitialized("town", Mode::Tmux);
    assert_has(town.fails(&["status"]), "there is no town at");
    town.write("mayor/town.json", "{}");
    for command in ["init", "up", "status"] {
        assert_has(town.fails(&[command]), "belongs to Gas Town");
    }
    assert!(!town.root.join("town.toml").exists());
}

#[test]
fn init_keeps_an_existing_config_and_a_usage_error_is_not_exit_2() {
    let town = Town::new(Mode::Tmux, "# mine");
    assert_has(town.ok(&["init"]), "already a town");
    assert_eq!(town.read("town.toml"), "# mine");
    assert_has(town.fails(&["deacon", "health-check", "--timeout", "soon"]), "not a duration");
}

#[test]
fn a_reader_that_leaves_early_is_no_error() {
    let town = Town::new(Mode::Tmux, "");
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = town.command(&["status", "--watch"]).stdout(writer).output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}
