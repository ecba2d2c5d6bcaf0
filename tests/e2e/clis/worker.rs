//! A real CLI as a worker.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use nix::sys::signal::Signal;

use super::lab::{Cli, Lab};
use crate::harness::*;
use crate::rigs::TOKEN;
use crate::rigs::workers::{Workshop, rig_table};

with_each_cli!(takes_an_issue_to_a_merge_and_resumes_after_its_server_dies);

impl AsRef<Town> for Lab {
    fn as_ref(&self) -> &Town {
        self
    }
}

fn takes_an_issue_to_a_merge_and_resumes_after_its_server_dies(cli: Cli) {
    let mut lab = Lab::with_real_tree(cli, Mode::Tmux);
    lab.set(&[("GITHUB_TOKEN", TOKEN)]);
    let shop = Workshop::around(lab);
    let mut relay = shop.program(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/lab/relay.py"));
    let mut relay = Spawned(relay.arg(&shop.github.socket).stdout(Stdio::piped()).spawn().unwrap());
    let url = BufReader::new(relay.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let (lab, issue) = (&shop.town, shop.file_issue());
    let address = format!("shop/{issue}");
    lab.order("hang", "");
    lab.start_with(&format!("{}[rigs.shop.worker]\n{}", rig_table(&url), cli.keys()));
    let first = lab.arrival(&format!("Implement issue {issue}"));
    assert!(!first.to_string().contains("a cent short"));
    assert_has(first.to_string(), "a worker of the rig");
    let session = || Some(lab.json(&["inspect", &address])["session_id"].take()).filter(|id| !id.is_null());
    lab.wait_for("its session's id", session);

    // The stub has one order at a time, and a `gt` command needs no approval.
    std::fs::write(shop.tree(issue).join("tax"), "rounded\n").unwrap();
    lab.order("tool", "gt done -m Rounded");
    let before = lab.prompts().len();
    signal(lab.server_pid(), Signal::SIGKILL);
    shop.assert_merged_once(&[issue]);
    assert_has(lab.prompts()[before].to_string(), &format!("Implement issue {issue}"));
    assert_eq!(lab.events("worker.resumed").len(), 1);
    assert!(!lab.arrival("Review the change").to_string().contains("Implement issue"));
    assert_eq!(shop.github.origin.git(&["ls-tree", "-r", "--name-only", "main"]).unwrap(), "tax");
    lab.wait_until("its worktree to go", || !shop.tree(issue).exists());
}
