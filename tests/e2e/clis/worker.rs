//! Tests of a real CLI as a worker's agent, in the town and on a fleet's host.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use nix::sys::signal::Signal;

use super::lab::{Cli, Lab};
use crate::fleet::nats;
use crate::harness::*;
use crate::rigs::TOKEN;
use crate::rigs::workers::{Workshop, rig_table};

with_each_cli!(usually codex: takes_an_issue_to_a_merge_and_resumes_after_its_server_dies);
with_each_cli!(usually claude: does_its_steps_on_a_host_and_is_resumed_there_after_its_server_dies);

impl AsRef<Town> for Lab {
    fn as_ref(&self) -> &Town {
        self
    }
}

/// Adds a rig to the lab. Also returns the fake GitHub's URL inside the lab's network, and the relay process that
/// serves that URL.
fn workshop(mut lab: Lab) -> (Workshop<Lab>, String, Spawned) {
    lab.set_variables(&[("GITHUB_TOKEN", TOKEN)]);
    let shop = Workshop::from_town(lab);
    let mut relay = shop.program(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/lab/relay.py"));
    let mut relay = Spawned(relay.arg(&shop.github.socket).stdout(Stdio::piped()).spawn().unwrap());
    let url = BufReader::new(relay.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    (shop, url, relay)
}

fn takes_an_issue_to_a_merge_and_resumes_after_its_server_dies(cli: Cli) {
    let (shop, url, _relay) = workshop(Lab::with_real_process_tree(cli, Mode::Tmux));
    let lab = &shop.town;
    let issue = shop.file_issue();
    let address = format!("shop/{issue}");
    lab.set_stub_mode("hang", "");
    lab.start_with(&format!("{}[rigs.shop.worker]\n{}", rig_table(&url), cli.config_lines()));
    let first = lab.await_prompt(&format!("Implement issue {issue}"));
    assert!(!first.to_string().contains("a cent short"));
    assert_has(first.to_string(), "a worker of the rig");
    let session = || Some(lab.json(&["inspect", &address])["session_id"].take()).filter(|id| !id.is_null());
    lab.wait_for("its session's id", session);

    // The stub has only one mode at a time, so the test edits the file itself. A `gt` command needs no approval.
    std::fs::write(shop.worktree(issue).join("tax"), "rounded\n").unwrap();
    lab.set_stub_mode("tool", "gt done -m Rounded");
    let before = lab.prompts().len();
    signal(lab.server_pid(), Signal::SIGKILL);
    shop.assert_merged_once(&[issue]);
    assert_has(lab.prompts()[before].to_string(), &format!("Implement issue {issue}"));
    assert_eq!(lab.events("worker.resumed").len(), 1);
    assert!(!lab.await_prompt("Review the change").to_string().contains("Implement issue"));
    assert_eq!(shop.github.origin.git(&["ls-tree", "-r", "--name-only", "main"]).unwrap(), "tax");
    lab.wait_until("its worktree to go", || !shop.worktree(issue).exists());
}

#[test]
fn a_worker_that_ignores_its_reminders_waits_for_a_person() {
    let (shop, url, _relay) = workshop(Lab::new(Cli::Claude, Mode::Tmux));
    let lab = &shop.town;
    let issue = shop.file_issue();
    lab.set_stub_mode("say", "Which rounding do you want?");
    lab.start_with(&format!("{}[rigs.shop.worker]\n{}", rig_table(&url), Cli::Claude.config_lines()));
    let alert = lab.await_alert("waits for you");
    let worker = &lab.json(&["worker", "list"])[0];
    assert_has(
        text(&alert["subject"]),
        &format!("shop#{issue} waits for you (\"{}\")", text(&worker["title"])),
    );
    for expected in ["idle after 3 reminders", "Which rounding do you want?", text(&worker["link"])] {
        assert_has(text(&alert["body"]), expected);
    }
    let needs = lab.json(&["status"])["needs"].take();
    assert_eq!((needs[0]["kind"].as_str(), needs[1].is_null()), (Some("worker_waits"), true));
}

fn does_its_steps_on_a_host_and_is_resumed_there_after_its_server_dies(cli: Cli) {
    // The lab's network is its own, so this port is free.
    const NATS: &str = "nats://127.0.0.1:4222";
    let (shop, url, _relay) = workshop(Lab::new(cli, Mode::Tmux));
    let lab = &shop.town;
    let issue = shop.file_issue();
    let start = |program, args: &[&str]| {
        let mut command = lab.program(program);
        command.args(args);
        lab.spawn(command)
    };
    let _nats = start(nats::program(), &["-js", "-a", "127.0.0.1", "-p", "4222", "-sd", "nats"]);
    let rig = format!("{}[rigs.shop.worker]\n{}", rig_table(&url), cli.config_lines());
    lab.write("../host/town.toml", format!("[deacon]\ncycle = '500ms'\n{rig}"));
    lab.set_stub_mode("hang", "");
    let mut host = start(GT.into(), &["--town", "host", "fleet", "join", "--url", NATS]);
    lab.start_with(&format!("{rig}[fleet]\nurl = '{NATS}'"));
    assert_has(lab.await_prompt(&format!("Implement issue {issue}")).to_string(), "a worker of the rig");
    let on_host = |args: &[&str]| {
        let mut command = lab.program(GT);
        command.args(["--town", "host"]).args(args).arg("--json");
        serde_json::from_str::<serde_json::Value>(&run(command, b"").expect_success()).unwrap()
    };
    lab.wait_until("its session's id", || {
        !on_host(&["inspect", &format!("shop/{issue}")])["session_id"].is_null()
    });

    lab.write(&format!("../host/workers/shop/{issue}/tree/tax"), "rounded\n");
    lab.set_stub_mode("tool", "gt done -m Rounded");
    signal(on_host(&["status"])["tmux"]["pid"].as_i64().unwrap() as i32, Signal::SIGKILL);
    shop.assert_merged_once(&[issue]);
    assert_eq!(
        (shop.file_on_main("tax").unwrap(), lab.events("fleet.dispatched").len()),
        ("rounded".into(), 2)
    );
    signal(host.pid(), Signal::SIGTERM);
    assert!(lab.wait_for("the host to exit", || host.0.try_wait().unwrap()).success());
}
