//! Tests of how the GitHub token reaches the patrol, and of the places that it must not reach.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use super::Shop;
use super::fake_github::Answer;
use super::server::{Fault, TOKEN};
use crate::harness::*;

in_both_modes!(the_patrol_gets_the_token_and_nothing_else_does);

fn wait_for_a_request_with(shop: &Shop, token: &str) {
    let has_it = || shop.github.requests("GET").iter().any(|request| request.token.as_deref() == Some(token));
    shop.town.wait_until("a request with the token", has_it);
}

fn the_patrol_gets_the_token_and_nothing_else_does(mode: Mode) {
    let script = "env > seen; gt merge shop 1 --dry-run > /dev/null 2> merge; exec sleep 600";
    let config =
        format!("[deacon]\ncycle = '100ms'\n[notify]\n{}{}", sh("env > notified"), agent("a", script));
    let mut shop = Shop::in_mode(mode, &config);
    shop.town.variables.push(("GH_ENTERPRISE_TOKEN".into(), TOKEN.into()));
    let town = &shop.town;
    // A proxy may quote the request.
    shop.github
        .intercept(|_, _| Some(Fault::Instead(Answer::refusal(403, &format!("denied: Bearer {TOKEN}")))));
    town.ok(&["up"]);
    wait_for_a_request_with(&shop, TOKEN);
    assert_has(text(&town.event("repo.guard_changed")["reason"]), "denied: Bearer [token]");
    town.wait_for_text("agents/a/merge", "there is no token");
    town.wait_for_text("notified", "PATH=");

    assert_eq!(places_with_the_token(town), Vec::<PathBuf>::new());
    if mode == Mode::Tmux {
        let variables = town.tmux(&["show-environment", "-g"]);
        assert!(variables.contains("PATH=") && !variables.contains(TOKEN), "{variables}");
    }

    // This shows that the search finds a token that is planted in each kind of place. The harness gives the token to
    // every program that this test starts, so the shell has it in its environment too.
    town.write(".runtime/planted", [b"\xff\0", TOKEN.as_bytes()].concat());
    let mut shell = town.program("sh");
    shell.args(["-c", "read line", TOKEN]).stdin(Stdio::piped());
    let shell = Spawned(shell.spawn().unwrap());
    let [variables, words] = places_of_process(shell.pid());
    let planted = [town.root.join(".runtime/planted"), variables, words];
    town.wait_until("the planted tokens to be found", || places_with_the_token(town) == planted);
}

/// Returns the files in `/proc` with a process's environment and its command line.
fn places_of_process(pid: i32) -> [PathBuf; 2] {
    ["environ", "cmdline"].map(|file| format!("/proc/{pid}/{file}").into())
}

/// Searches the town's files, and its processes' variables and arguments. A place that cannot be read fails the
/// test, unless it has gone since it was listed.
fn places_with_the_token(town: &Town) -> Vec<PathBuf> {
    let has_token =
        |place: &Path| fs::read(place).map(|bytes| String::from_utf8_lossy(&bytes).contains(TOKEN));
    let mut found = Vec::new();
    for file in files_below(&town.root) {
        match has_token(&file) {
            Ok(is_there) => found.extend(is_there.then_some(file)),
            Err(error) => assert_eq!(error.kind(), ErrorKind::NotFound, "{}: {error}", file.display()),
        }
    }
    let processes = town.processes();
    for pid in [town.daemon_pid(), town.pid("deacon"), town.pid("a")] {
        assert!(processes.iter().any(|(listed, _)| *listed == pid), "{pid} is not among {processes:?}");
    }
    for (pid, _) in processes {
        for place in places_of_process(pid) {
            match has_token(&place) {
                Ok(is_there) => found.extend(is_there.then_some(place)),
                Err(error) => {
                    town.wait_until(&format!("the end of {pid}, after: {error}"), || !is_alive(pid))
                }
            }
        }
    }
    found
}

#[test]
fn a_deacon_that_is_a_program_or_a_cli_has_a_patrol_with_the_token() {
    let program = sh("while :; do gt deacon patrol --until-attention; sleep 0.1; done");
    // This Deacon never patrols, so the daemon starts a child process that does.
    let cli = format!("runtime = 'codex'\n{}", sh("exec sleep 600"));
    for deacon in [program, cli] {
        let shop = Shop::new(&format!("[deacon]\ncycle = '100ms'\n{deacon}"));
        shop.town.ok(&["up"]);
        wait_for_a_request_with(&shop, TOKEN);
    }
}

#[test]
fn up_hands_a_running_town_a_new_token_which_the_deacon_keeps_without_a_daemon() {
    let mut shop = Shop::new("[deacon]\ncycle = '100ms'");
    shop.town.variables = vec![("GH_TOKEN".into(), "expired".into())];
    shop.town.ok(&["up"]);
    shop.town.wait_until("the refusal", || text(&shop.rig()["guard"]["reason"]).contains("Bad credentials"));

    shop.town.variables = vec![("GH_TOKEN".into(), format!("{TOKEN}\n"))];
    shop.town.ok(&["up"]);
    shop.town.wait_until("the guard to hold", || shop.rig()["guard"]["enabled"] == true);
    shop.town.ok(&["daemon", "stop"]);
    let before = shop.github.requests("").len();
    shop.town.wait_until("more requests", || shop.github.requests("").len() > before + 12);
    assert_eq!(shop.github.requests("").pop().unwrap().token.as_deref(), Some(TOKEN));
}

#[test]
fn gh_is_the_last_resort_and_a_mangled_token_is_named_without_being_shown() {
    let mut shop = Shop::new("");
    shop.town.variables.clear();
    shop.town.install("gh", &format!("echo \"$*\" > \"$HOME/gh-asked\"; echo {TOKEN}"));
    shop.assert_allowed(shop.ready_pull());
    wait_for_a_request_with(&shop, TOKEN);
    assert_has(shop.town.read("../gh-asked"), "auth token --hostname 127.0.0.1:");

    shop.town.variables = vec![("GITHUB_TOKEN".into(), "ghp_first\nsecond".into())];
    let complaint = shop.town.fails(&["merge", "shop", "1"]);
    assert!(complaint.contains("a line break") && !complaint.contains("ghp_"), "{complaint}");
    assert_has(text(&shop.patrol()["guard"]["reason"]), "a line break");
}

#[test]
fn a_clone_token_in_a_reply_is_not_stored() {
    let shop = Shop::new("");
    shop.assert_allowed(shop.ready_pull());
    let database = rusqlite::Connection::open(shop.town.root.join("gt.db")).unwrap();
    let sql = "SELECT count(*) FROM github_replies WHERE instr(body, ?1)";
    let count = |words| database.query_one(sql, [words], |row| row.get::<_, u32>(0)).unwrap();
    assert_eq!(["allow_merge_commit\":true", "CLONE"].map(count), [1, 0]);
}
