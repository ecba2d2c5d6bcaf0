//! Tests of editing `town.toml`, also while the town runs.

use nix::sys::signal::Signal;

use crate::harness::*;

#[test]
fn edits_apply_without_a_restart_and_disturb_no_other_agent() {
    let town = Town::up(Mode::Tmux, &[agent("stays", IDLE), agent("goes", IDLE)].concat());
    let daemon = town.daemon_pid();
    let stays = town.pid("stays");
    let goes = town.pid("goes");
    town.configure(&format!(
        "[daemon]\ntick = '100ms'\n{}env.NEW = '1'\n{}",
        agent("stays", IDLE),
        agent("comes", IDLE)
    ));

    town.pid("comes");
    town.wait_until("the removed agent to go", || !is_alive(goes) && town.agent("goes").is_null());
    town.wait_for_ticks(3);
    assert_eq!((town.daemon_pid(), town.pid("stays")), (daemon, stays));
    assert_has(text(&town.agent("stays")["note"]), "gt session restart stays");
}

#[test]
fn an_invalid_edit_keeps_the_last_good_config_and_is_reported_once() {
    let good = format!("[daemon]\ntick = '100ms'\n{}", agent("a", IDLE));
    let town = Town::up(Mode::Tmux, &good);
    let pid = town.pid("a");
    town.wait_for_text(".runtime/last-good.toml", "agents.a");
    town.configure("[daemon]\ntik = '1s'");

    assert_has(
        text(&town.event("config.invalid")["reason"]),
        "town.toml, line 2: unknown key `tik`; did you mean `tick`?",
    );
    assert_has(town.ok(&["status"]), "line 2");
    assert_has(town.fails(&["up"]), "line 2");
    signal(pid, Signal::SIGKILL);
    let second = town.successor("a", pid);

    town.ok(&["daemon", "stop"]);
    town.ok(&["daemon", "start"]);
    town.wait_for_ticks(3);
    assert_eq!(
        (town.pid("a"), town.alerts("town.toml is invalid"), town.events("boot.failed").len()),
        (second, 1, 0)
    );

    town.configure(&good);
    town.wait_until("the alert to close", || town.ok(&["escalate", "list"]).contains("No escalations"));
}

#[test]
fn a_pasted_code_fence_and_a_quoted_number_are_explained() {
    let town = Town::new(Mode::Tmux, "");
    town.configure("```toml\n[daemon]\n```");
    assert_has(town.fails(&["status"]), "code fence; delete it");
    town.configure("[retention]\nevents = '500'");
    assert_has(
        town.fails(&["status"]),
        "line 2: invalid type: string \"500\", expected a whole number above 0",
    );
}

#[test]
fn a_deleted_config_stops_no_agent_and_down_still_works() {
    let town = Town::up(Mode::Tmux, &agent("a", IDLE));
    let pid = town.pid("a");
    std::fs::remove_file(town.root.join("town.toml")).unwrap();
    town.event("config.invalid");
    assert_eq!(town.pid("a"), pid);
    town.ok(&["down"]);
    assert_eq!(town.processes(), []);
}

#[test]
fn add_and_remove_keep_every_comment() {
    let before = "# top\r\n[daemon] # beside\r\ntick = '1m'\r\n\r\n# at the end\r\n";
    let town = Town::up(Mode::Tmux, before);
    assert_has(town.ok(&["agent", "add", "one", "--", "sh", "-c", "exec sleep 600", "\"'\\\n;"]), "running");
    town.ok(&["agent", "add", "two", "--dir", ".", "--prompt", "-go", "--", "sleep", "600"]);
    assert!(town.read("town.toml").starts_with(before));
    assert_has(town.read("town.toml"), &format!("dir = \"{}", town.home.display()));

    assert_has(town.fails(&["agent", "add", "one", "--", "true"]), "already an agent");
    assert_has(town.fails(&["agent", "add", "ONE", "--", "true"]), "share a session");
    assert_has(town.fails(&["agent", "add", "a.b", "--", "true"]), "cannot be a name");
    assert_has(town.fails(&["agent", "remove", "twoo"]), "did you mean two?");
    for name in ["one", "two"] {
        let pid = town.pid(name);
        town.ok(&["agent", "remove", name]);
        assert!(!is_alive(pid));
    }
    assert_eq!(town.read("town.toml"), before);
    town.wait_until("the daemon to catch up", || !town.read(".runtime/last-good.toml").contains("agents"));
    assert_eq!(town.events("agent.started").len(), 3);
}

#[test]
fn add_fits_into_any_layout() {
    let layouts = [
        "agents = { a = { command = ['true'] } }",
        "agents.a.command = ['true']",
        "[agents]\na.command = ['true']\n[notify]\ndesktop = false",
    ];
    for layout in layouts {
        let town = Town::new(Mode::Tmux, layout);
        town.ok(&["agent", "add", "b", "--runtime", "claude"]);
        town.ok(&["agent", "remove", "a"]);
        assert!(town.agent("a").is_null() && town.agent("b")["state"] == "stopped", "{layout}");
    }
}

#[test]
fn the_town_is_found_by_flag_then_variable_then_folder() {
    let flagged = Town::new(Mode::Tmux, "");
    let variable = Town::new(Mode::Tmux, "");
    let around = Town::new(Mode::Tmux, "");
    around.write("deep/inside/file", "");
    let found = |mut command: std::process::Command, root: Option<&Town>| {
        command
            .args(["status", "--json"])
            .current_dir(around.root.join("deep/inside"))
            .envs(root.map(|town| ("GT_ROOT", &town.root)));
        serde_json::from_str::<serde_json::Value>(&run(command, b"").expect_success()).unwrap()["location"]
            .take()
    };
    assert_eq!(found(flagged.command(&[]), Some(&variable)), flagged.root.to_str().unwrap());
    assert_eq!(found(flagged.program(GT), Some(&variable)), variable.root.to_str().unwrap());
    assert_eq!(found(flagged.program(GT), None), around.root.to_str().unwrap());
}
