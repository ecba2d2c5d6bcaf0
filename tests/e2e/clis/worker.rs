//! Tests of a real CLI as a worker's agent.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use nix::sys::signal::Signal;

use super::lab::{Cli, Lab};
use super::own_commands::QUOTED_NOTE;
use crate::harness::*;
use crate::rigs::TOKEN;
use crate::rigs::workers::{Workshop, rig_table};

with_all_clis!(usually codex: takes_an_issue_to_a_merge_and_resumes_after_its_server_dies);

impl AsRef<Town> for Lab {
    fn as_ref(&self) -> &Town {
        self
    }
}

/// Adds a rig to the lab. Also returns the fake GitHub's URL inside the lab's network, and the relay process that
/// serves that URL.
pub fn workshop(mut lab: Lab) -> (Workshop<Lab>, String, Spawned) {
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
    lab.set_stub_mode("tool", &format!("gt done -m {QUOTED_NOTE}"));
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
