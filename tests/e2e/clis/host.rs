//! Tests of a real CLI as a worker's agent on a fleet's host.

use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::lab::{Cli, Lab};
use super::worker::workshop;
use crate::fleet::nats;
use crate::harness::*;
use crate::rigs::workers::{Workshop, rig_table};

/// The lab's network is its own, so this port is free.
const NATS: &str = "nats://127.0.0.1:4222";

with_each_cli!(usually claude: does_its_steps_on_a_host_and_is_resumed_there_after_its_server_dies);
with_each_cli!(reaches_its_first_turn_with_an_empty_home_and_only_a_key);

/// A town with one issue, a NATS server, and a host in the folder `host` of the town's home.
struct HostLab {
    join: Spawned,
    shop: Workshop<Lab>,
    issue: u32,
    address: String,
    _servers: [Spawned; 2],
}

impl HostLab {
    /// Starts everything, with the stub in this mode. `adjust` may change the command that starts the host.
    fn start(cli: Cli, (mode, arg): (&str, &str), adjust: impl FnOnce(&Lab, &mut Command)) -> HostLab {
        let (shop, url, relay) = workshop(Lab::new(cli, Mode::Tmux));
        let lab = &shop.town;
        let issue = shop.file_issue();
        let mut server = lab.program(nats::program());
        server.args(["-js", "-a", "127.0.0.1", "-p", "4222", "-sd", "nats"]);
        let server = lab.spawn(server);
        let rig = format!("{}[rigs.shop.worker]\n{}", rig_table(&url), cli.config_lines());
        lab.write("../host/town.toml", format!("[deacon]\ncycle = '500ms'\n{rig}"));
        lab.set_stub_mode(mode, arg);
        let mut join = lab.program(GT);
        join.args(["--town", "host", "fleet", "join", "--name", "rack7", "--url", NATS]);
        adjust(lab, &mut join);
        let join = lab.spawn(join);
        lab.start_with(&format!("{rig}[fleet]\nurl = '{NATS}'\nheartbeat = '1s'\nhost_timeout = '10s'"));
        HostLab { join, shop, issue, address: format!("shop/{issue}"), _servers: [server, relay] }
    }

    fn json_on_host(&self, args: &[&str]) -> Value {
        let mut command = self.shop.program(GT);
        command.args(["--town", "host"]).args(args).arg("--json");
        serde_json::from_str(&run(command, b"").expect_success()).unwrap()
    }
}

fn does_its_steps_on_a_host_and_is_resumed_there_after_its_server_dies(cli: Cli) {
    let mut fleet = HostLab::start(cli, ("hang", ""), |_, _| {});
    let HostLab { shop, issue, address, .. } = &fleet;
    let lab = &shop.town;
    assert_has(lab.await_prompt(&format!("Implement issue {issue}")).to_string(), "a worker of the rig");
    lab.wait_until("its session's id", || !lab.json(&["inspect", address])["session_id"].is_null());

    lab.write(&format!("../host/workers/shop/{issue}/tree/tax"), "rounded\n");
    lab.set_stub_mode("tool", "gt done -m Rounded");
    signal(fleet.json_on_host(&["status"])["tmux"]["pid"].as_i64().unwrap() as i32, Signal::SIGKILL);
    shop.assert_merged_once(&[*issue]);
    assert_eq!(
        (shop.file_on_main("tax").unwrap(), lab.events("fleet.dispatched").len()),
        ("rounded".into(), 2)
    );
    signal(fleet.join.pid(), Signal::SIGTERM);
    assert!(fleet.shop.wait_for("the host to exit", || fleet.join.0.try_wait().unwrap()).success());
}

#[test]
fn a_host_reports_its_usage_and_obeys_the_towns_budget() {
    let fleet = HostLab::start(Cli::Claude, ("hang", ""), |_, _| {});
    let HostLab { shop, issue, address, .. } = &fleet;
    let lab = &shop.town;
    lab.await_prompt(&format!("Implement issue {issue}"));
    lab.configure(&format!("{}\n[budget]\ntokens = 550\n", lab.read("town.toml")));
    // A real model takes a few seconds for a request, which is longer than the counts take to reach the town and back.
    let step = |number| json!({ "wait": 1, "calls": [["Bash", { "command": format!("gt help {number}") }]] });
    lab.play("has been restarted", (0..100).map(step).collect());
    signal(fleet.json_on_host(&["status", address])["pid"].as_i64().unwrap() as i32, Signal::SIGKILL);
    // The host has no agent to inspect between the two runs.
    lab.await_prompt("has been restarted");
    lab.await_state(address, "over_budget");
    lab.wait_until("the interruption", || {
        fleet.json_on_host(&["inspect", address])["last_turn"]["outcome"] == "interrupted"
    });
    lab.wait_until("the counts", || lab.json(&["usage"])[0]["requests"] == lab.ledger().len());
    println!("The worker made {} requests after its limit.", lab.ledger().len() - 5);
    assert!(lab.ledger().len() <= 10);
    assert_eq!(
        (lab.json(&["usage"])[0]["agent"].take(), lab.alerts("has used up its budget")),
        (json!(address), 1)
    );

    lab.write(&format!("../host/workers/shop/{issue}/tree/tax"), "rounded\n");
    lab.set_stub_mode("tool", "gt done -m Rounded");
    lab.edit_config("tokens = 550", "tokens = 55000");
    shop.assert_merged_once(&[*issue]);
    assert_has(shop.github.with(|repo| repo.pulls[0].body.clone()), "at API prices");
}

fn reaches_its_first_turn_with_an_empty_home_and_only_a_key(cli: Cli) {
    let fleet = HostLab::start(cli, ("hang", ""), |lab, join| {
        let home = lab.home.join("empty");
        std::fs::create_dir(&home).unwrap();
        // The host finds the fake GitHub's repository through the rig's clone.
        std::os::unix::fs::symlink("../clone", home.join("clone")).unwrap();
        join.env("HOME", home).env("OPENAI_BASE_URL", format!("{}/v1", lab.url));
    });
    let lab = &fleet.shop.town;
    lab.await_prompt(&format!("Implement issue {}", fleet.issue));
    lab.await_state(&fleet.address, "working");
    assert_eq!(lab.events("fleet.dispatched").len(), 1);
}

#[test]
fn an_approval_on_a_host_is_answered_from_the_town() {
    let fleet = HostLab::start(Cli::Claude, ("tool", "touch approved && chmod +x approved"), |_, _| {});
    let (lab, address) = (&fleet.shop.town, &fleet.address);
    let alert = lab.await_alert("on rack7");
    let refusal = lab.fails(&["answer", address, "yes"]);
    assert_has(&refusal, "touch approved");
    let id = refusal.split("--question ").nth(1).unwrap().split_whitespace().next().unwrap();
    assert_has(text(&alert["body"]), &format!("gt answer {address} yes|no --question {id}"));
    assert!(!text(&alert["body"]).contains("--town"), "{alert}");
    assert_eq!(lab.json(&["status"])["needs"][0]["related"], json!(address));

    assert_eq!(lab.json(&["answer", address, "yes", "--question", id])["host"], "rack7");
    lab.wait_until("the command", || lab.has(&format!("../host/workers/{address}/tree/approved")));
    assert_eq!(lab.event("agent.answered")["host"], "rack7");
    assert_has(lab.fails(&["answer", address, "yes", "--question", id]), "has been answered");
}

#[test]
fn a_host_at_a_long_usage_limit_gives_its_job_back_and_declines_until_the_reset() {
    let fleet = HostLab::start(Cli::Claude, ("429", "14400"), |_, join| {
        join.env_remove("ANTHROPIC_API_KEY").env("CLAUDE_CODE_OAUTH_TOKEN", "dummy-token-for-the-stub");
    });
    let HostLab { shop, issue, .. } = &fleet;
    let limit = "its agent CLI is rate_limited until";
    shop.await_waiting_for(*issue, &format!("rack7 gave it back: {limit}"));
    shop.wait_for_cycles(10);
    let status = shop.json(&["fleet", "status"]);
    assert_has(text(&status["hosts"][0]["declines"]["shop"]), limit);
    assert_eq!((&status["jobs"][0]["attempt"], shop.events("fleet.dispatched").len()), (&1.into(), 1));
    assert_has(shop.ok(&["status"]), limit);
}

#[test]
fn a_host_that_is_logged_out_or_out_of_credit_declines_and_gives_its_job_back() {
    for (mode, why) in
        [("401", "its agent CLI is logged out"), ("quota", "its agent CLI's account needs you")]
    {
        let fleet = HostLab::start(Cli::Claude, (mode, ""), |_, _| {});
        let lab = &fleet.shop.town;
        lab.wait_until("it to decline", || lab.ok(&["fleet", "status"]).contains(why));
        assert_has(text(&lab.event("fleet.given_back")["reason"]), why);
        assert_has(text(&lab.await_alert("the host could not do a step")["body"]), "\n| ");
    }
}
