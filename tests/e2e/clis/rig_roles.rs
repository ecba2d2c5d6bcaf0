//! Tests in which an agent CLI is a rig's witness or refinery, from what wakes it to its result.

use serde_json::json;

use super::lab::{Cli, Lab};
use super::own_commands::QUOTED_NOTE;
use super::worker::workshop;
use crate::harness::*;
use crate::rigs::workers::rig_table;

matrix!(
    the_witness_advises_a_stuck_worker,
    [claude = (Cli::Claude, Mode::Tmux)],
    long [
        codex = (Cli::Codex, Mode::Tmux),
        gemini = (Cli::Gemini, Mode::Tmux),
        opencode = (Cli::OpenCode, Mode::Tmux),
        copilot = (Cli::Copilot, Mode::Tmux),
        qwen = (Cli::Qwen, Mode::Tmux),
        pi = (Cli::Pi, Mode::Tmux)
    ]
);
matrix!(
    the_refinery_proposes_a_repair_of_a_red_base,
    [claude = (Cli::Claude, Mode::Tmux)],
    long [
        codex = (Cli::Codex, Mode::Tmux),
        gemini = (Cli::Gemini, Mode::Tmux),
        opencode = (Cli::OpenCode, Mode::Tmux),
        copilot = (Cli::Copilot, Mode::Tmux),
        qwen = (Cli::Qwen, Mode::Tmux),
        pi = (Cli::Pi, Mode::Tmux),
        claude_headless = (Cli::Claude, Mode::Degraded),
        codex_headless = (Cli::Codex, Mode::Degraded),
        gemini_headless = (Cli::Gemini, Mode::Degraded)
    ]
);

/// Waits until the agent is ready for mail, and asserts that no request has been made.
#[track_caller]
fn assert_rests_for_free(lab: &Lab, address: &str) {
    lab.await_state(address, "idle");
    lab.wait_for_cycles(3);
    assert_eq!(lab.requests().len(), 0);
}

fn the_witness_advises_a_stuck_worker((cli, mode): (Cli, Mode)) {
    let (shop, url, _relay) = workshop(Lab::new(cli, mode));
    let lab = &shop.town;
    // This worker gets nowhere until it is told which lock to take.
    let worker =
        sh(r#"[ $GT_STEP = review ] || { echo cannot get the lock; grep -q 'second lock'; echo ok > tax; }"#);
    let rig =
        format!("{}[rigs.shop.witness]\n{}[rigs.shop.worker]\n{worker}", rig_table(&url), cli.config_lines());
    lab.start_with(&format!("[stuck]\nimplementing = '1s'\n{rig}"));
    assert_rests_for_free(lab, "shop/witness");

    let commands = [
        "gt mail read 1".into(),
        "gt worker show shop 1000".into(),
        format!("gt escalate 'shop/1000 took the wrong lock' -r {QUOTED_NOTE} --related shop/1000"),
        "gt nudge shop/1000 'Take the `second lock`'".into(),
    ];
    lab.play("new mail", json!(commands.map(|it| cli.gt_step(&it))));
    let issue = shop.file_issue();
    shop.assert_merged_once(&[issue]);
    lab.await_alert("took the wrong lock");
    let last = lab.requests().into_iter().rfind(|request| request["tools"] != 0).unwrap();
    for expected in ["the witness of the rig `shop`", "> cannot get the lock", "gt/issue-1000"] {
        assert_has(text(&last["body"]), expected);
    }
    lab.assert_is_lean(&lab.prompts()[0]);
    assert_eq!((lab.prompts().len(), lab.events("agent.approval").len()), (1, 0));
}

fn the_refinery_proposes_a_repair_of_a_red_base((cli, mode): (Cli, Mode)) {
    let (shop, url, _relay) = workshop(Lab::new(cli, mode));
    let lab = &shop.town;
    let verify = "verify = ['test', '!', '-e', 'broken']";
    lab.start_with(&format!("{}{verify}\n[rigs.shop.refinery]\n{}", rig_table(&url), cli.config_lines()));
    assert_rests_for_free(lab, "shop/refinery");

    let file = lab.root.join("agents/shop/refinery/regression");
    let patch = format!("*** Begin Patch\n*** Add File: {}\n+test\n*** End Patch", file.display());
    let write = json!({ "file_path": file, "content": "test\n" });
    let edit = match cli {
        Cli::Claude => json!(["Write", write]),
        Cli::Codex => json!(["exec", format!("text(await tools.apply_patch({}))", json!(patch))]),
        Cli::Gemini | Cli::Qwen => json!(["write_file", write]),
        Cli::OpenCode => json!(["write", { "filePath": file, "content": "test\n" }]),
        Cli::Copilot => json!(["create", { "path": file, "file_text": "test\n" }]),
        Cli::Pi | Cli::Aider => json!(["write", { "path": file, "content": "test\n" }]),
    };
    let steps = [
        cli.gt_step("gt mail read 1"),
        cli.gt_step("gt refinery revert HEAD"),
        json!({ "calls": [edit] }),
        cli.gt_step(&format!(
            "gt refinery propose -s 'Revert the tax change' -m {QUOTED_NOTE} --add regression"
        )),
    ];
    lab.play(mode.pick("new mail", "Deal with your messages"), json!(steps));
    let culprit = shop.push("main", "broken", "oops");
    assert_has(
        text(&lab.await_alert("a repair of shop's main waits for you")["body"]),
        "Revert the tax change",
    );
    let last = lab.requests().into_iter().rfind(|request| request["tools"] != 0).unwrap();
    for expected in ["the refinery of the rig `shop`", "test says failure", &culprit[..7]] {
        assert_has(text(&last["body"]), expected);
    }
    let head = shop.github.with(|repo| repo.head(1));
    assert_eq!(shop.github.origin.git(&["ls-tree", "-r", "--name-only", &head]).unwrap(), "regression");
    assert_rests_after_one_turn(lab);
    assert_eq!(shop.github.requests("PUT").len(), 0);
}

#[track_caller]
fn assert_rests_after_one_turn(lab: &Lab) {
    lab.await_state("shop/refinery", "idle");
    lab.wait_for_cycles(3);
    assert_eq!((lab.prompts().len(), lab.events("agent.approval").len()), (1, 0));
}

mod long {
    use super::*;

    #[test]
    fn a_refinery_that_proposes_nothing_is_reminded_once_and_then_reported() {
        let (shop, url, _relay) = workshop(Lab::new(Cli::Claude, Mode::Tmux));
        let lab = &shop.town;
        lab.play("new mail", json!([lab.cli.gt_step("gt mail ack --all"), { "say": "It looks hard." }]));
        shop.push("main", "broken", "oops");
        lab.start_with(&format!("{}[rigs.shop.refinery]\n{}", rig_table(&url), lab.cli.config_lines()));
        assert_has(text(&lab.await_alert("has stopped without repairing")["body"]), "It looks hard.");
        lab.wait_for_cycles(3);
        assert_eq!(lab.prompts().len(), 2);
    }

    #[test]
    fn the_witness_is_told_which_call_a_worker_repeats() {
        let (shop, url, _relay) = workshop(Lab::new(Cli::Claude, Mode::Degraded));
        let lab = &shop.town;
        lab.set_stub_mode("loop", "ls no-such-file");
        shop.file_issue();
        let roles =
            format!("[rigs.shop.witness]\n{}[rigs.shop.worker]\n{}", sh(IDLE), lab.cli.config_lines());
        lab.start_with(&(rig_table(&url) + &roles));
        let mail = lab.wait_for("the mail", || lab.inbox("shop/witness").pop());
        for expected in ["stuck in:\n> ls no-such-file", "A step is in progress"] {
            assert_has(text(&mail["body"]), expected);
        }
    }
}
