//! Tests of `gt doctor`. Scripts stand in for the agent CLIs.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::*;
use crate::rigs::Shop;

impl Town {
    /// Installs a fake of each agent CLI that prints the tested version, so that `gt doctor` runs none of the machine's
    /// real ones.
    pub fn install_fake_clis(&self) {
        for runtime in self.json(&["runtime", "list"]).as_array().unwrap() {
            self.install(
                text(&runtime["program"]),
                &format!("echo 'the-cli {} (of ours)'", text(&runtime["tested_version"])),
            );
        }
    }
}

fn install_fakes(town: &Town) {
    town.install_fake_service_managers();
    town.install_fake_clis();
}

/// Runs `gt doctor`, and returns one line for each warning or error. Asserts that each has a remedy, and that the exit
/// code is 1 exactly if there is an error.
#[track_caller]
fn findings(town: &Town, flags: &[&str]) -> String {
    let output = town.gt(&[&["doctor", "--json"], flags].concat());
    let report: Value = serde_json::from_str(&output.out).unwrap_or_else(|_| panic!("{}", output.err));
    let checks = report["checks"].as_array().unwrap().iter();
    let found = checks.filter(|check| check["status"] == "warning" || check["status"] == "error");
    let line =
        |it: &Value| ["status", "name", "message", "remedy"].map(|key| text(&it[key])).join(" | ") + "\n";
    let lines = String::from_iter(found.map(line));
    assert_eq!(output.code, Some(i32::from(lines.lines().any(|line| line.starts_with("error")))), "{lines}");
    lines
}

#[test]
fn a_healthy_town_has_no_finding_and_fix_repairs_what_is_safe() {
    let town = Town::new(Mode::Tmux, &agent("a", IDLE));
    install_fakes(&town);
    town.ok(&["up"]);
    assert_has(findings(&town, &[]), "warning | service | none is installed");
    signal(town.daemon_pid(), Signal::SIGKILL);
    town.wait_until("its death", || town.json(&["daemon", "status"])["running"] == false);
    assert_has(findings(&town, &["--fix", "--no-start"]), "error | chain | the daemon has died");
    assert_eq!(town.json(&["doctor", "--fix"])["fixed"], json!(["started the daemon"]));

    town.ok(&["service", "install", "--yes"]);
    assert_has(findings(&town, &[]), "`loginctl enable-linger`");
    town.write("../linger", "");
    assert_eq!(findings(&town, &["-v", "--slow=1s", "--restart-sessions"]), "");

    fs::set_permissions(&town.root, fs::Permissions::from_mode(0o755)).unwrap();
    fs::remove_file(town.home.join("manager/enabled")).unwrap();
    assert_eq!(findings(&town, &[]).lines().count(), 2);
    assert_eq!(findings(&town, &["--fix"]), "");

    town.ok(&["down"]);
    assert_has(findings(&town, &["--fix"]), "warning | chain | the daemon is not running");
    assert_eq!(town.processes(), []);
}

#[test]
fn each_fault_is_named_and_none_hides_another() {
    let agents = "[agents.a]\nruntime = 'toy'\n[agents.b]\ncommand = ['no-such-program']\n[agents.c]\ncommand = ['true']\ndir = '/no/such'\n";
    let town = Town::new(Mode::Tmux, agents);
    install_fakes(&town);
    town.write("runtimes/toy.toml", "program = 'no-such-toy'\nlaunch = []");
    town.install("tmux", "echo tmux 2.9");
    town.install("claude", "echo '9.9.9 (Claude Code)'");
    town.install("codex", "echo broken >&2; exit 1");
    town.write("formulas/mol-deacon-patrol.formula.toml", "nonsense");
    town.write("gt.db", "not a database, though long enough to be taken for one");
    let found = findings(&town, &["--fix"]);
    let expected = [
        "warning | tmux | tmux is older than 3.2",
        "warning | claude | 9.9.9, but gt was tested with",
        "--version` exited with status 1: broken",
        "error | toy | no-such-toy is not on the PATH, and is needed for a",
        "error | agents | b: there is no program",
        "error | agents | the folder of c, /no/such, does not exist",
        "mol-deacon-patrol.formula.toml",
        "error | database",
    ];
    expected.iter().for_each(|finding| assert_has(&found, finding));
    assert_has(town.read("gt.db"), "not a database");

    town.configure("[daemon]\ntik = '1s'");
    assert_has(findings(&town, &[]), "line 2: unknown key `tik`");
    fs::remove_dir_all(&town.root).unwrap();
    assert_has(findings(&town, &[]), "error | town | there is no town");
}

#[test]
fn the_token_and_the_guard_are_checked_with_github_and_nothing_is_written_there() {
    let mut shop = Shop::new("path = '~'\nworker.command = ['true']");
    install_fakes(&shop.town);
    assert_has(shop.town.gt(&["doctor"]).out, "main of acme/shop requires up-to-date branches");
    shop.github.with(|repo| repo.classic = None);
    let found = findings(&shop.town, &["--fix", "--rig", "shop"]);
    assert_has(&found, "error | guard shop | main of acme/shop is unprotected");
    assert_has(&found, "`gt rig guard shop --enable`");
    assert_has(&found, "error | clone shop");
    assert_eq!((shop.github.requests("POST").len(), found.contains("token")), (0, false));
    assert_has(shop.town.fails(&["doctor", "--rig", "shpo"]), "did you mean shop?");

    shop.github.refuse_token();
    assert_has(findings(&shop.town, &[]), "error | token shop | GitHub answered 401");
    shop.town.variables.clear();
    shop.town.install("gh", "exit 1");
    assert_has(findings(&shop.town, &[]), "error | token shop | there is no GitHub token");
}

#[test]
fn a_cli_setting_that_stops_the_agents_commands_is_named_once() {
    let town = Town::new(Mode::Tmux, "[agents.a]\nruntime = 'claude'\n[agents.b]\nruntime = 'claude'\n");
    install_fakes(&town);
    let warnings = |settings: &str| {
        town.write("../.claude/settings.json", settings);
        town.gt(&["doctor"]).out.matches(".claude/settings.json").count()
    };
    assert_eq!(warnings(r#"{"permissions": {"allow": ["Bash"], "ask": ["Bash(git push *)"]}}"#), 0);
    assert_eq!(warnings(r#"{"disableAllHooks": true, "permissions": {"ask": ["Edit", "Bash"]}}"#), 2);
}

#[test]
fn a_running_daemon_says_what_its_agents_cannot_find() {
    let mut town = Town::new(Mode::Degraded, "[agents.a]\ncommand = ['tool']\nrestart = 'never'\n");
    install_fakes(&town);
    town.ok(&["up"]);
    town.install("tool", "");
    fs::create_dir(town.home.join("later")).unwrap();
    fs::rename(town.home.join("bin/tool"), town.home.join("later/tool")).unwrap();
    let path = format!("{0}/later:{0}/bin:{1}", town.home.display(), std::env::var("PATH").unwrap());
    town.variables.push(("PATH".into(), path));
    assert_has(findings(&town, &[]), "a: there is no program \"tool\" on the PATH, as seen from the daemon");
    town.ok(&["daemon", "stop"]);
    assert!(!findings(&town, &[]).contains("no program"));
}
