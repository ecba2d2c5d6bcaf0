//! Tests in which an agent CLI acts as Boot or the Deacon.

use serde_json::json;

use super::lab::*;
use crate::harness::*;

with_each_cli!(usually claude: boot_asks_a_model_that_has_no_tools);
with_all_clis!(usually claude: the_deacon_patrols_in_code_and_hands_off_after_its_returns);
with_each_cli!(usually claude: the_daemon_patrols_for_a_deacon_that_is_rate_limited);

const PATROL: &str = "gt deacon patrol --until-attention";

fn boot_asks_a_model_that_has_no_tools(cli: Cli) {
    let lab = Lab::new(cli, Mode::Tmux);
    lab.configure(&format!(
        "[deacon]\n{}very_stale = '1ms'\n[boot]\n{}",
        sh("echo compiling; exec sleep 600"),
        cli.config_lines()
    ));
    lab.set_stub_mode("say", &json!({ "action": "nothing", "reason": "it is compiling" }).to_string());
    lab.ok(&["deacon", "start"]);
    lab.wait_until("its output", || lab.screen("deacon").contains("compiling"));
    for _ in 0..2 {
        let triage = lab.json(&["boot", "triage"]);
        assert_has(text(&triage["reason"]), "advised against a wake: it is compiling");
        assert_eq!(triage["action"], "nothing");
    }
    let [request] = &lab.requests()[..] else { panic!("{} requests", lab.requests().len()) };
    assert!(text(&request["text"]).contains("You are Boot") && text(&request["text"]).contains("compiling"));
    let can_run_commands =
        ["\"Bash\"", "exec_command", "\"run_shell_command\""].map(|it| text(&request["body"]).contains(it));
    assert!(cli == Cli::Codex || !can_run_commands.contains(&true), "{request}");
}

fn the_deacon_patrols_in_code_and_hands_off_after_its_returns(cli: Cli) {
    let lab = Lab::new(cli, Mode::Tmux);
    // Codex's shell tool returns after 30 s unless the model keeps waiting, as its prompt tells it to. The stub cannot
    // do that.
    lab.set_stub_mode("loop", PATROL);
    lab.start_with(&format!("{}handoff_after = 2\n", cli.config_lines()));
    let first = lab.await_prompt("Begin, as your role");
    for expected in ["You are the Deacon", "mol-deacon-patrol", "health-scan"] {
        assert_has(text(&first["body"]), expected);
    }
    lab.assert_is_lean(&first);
    let pid = lab.pid("deacon");
    lab.wait_for_cycles(6);
    let asked = |words: &str| {
        lab.requests().iter().filter(|it| it["tools"] != 0 && text(&it["body"]).contains(words)).count()
    };
    assert!(cli == Cli::Codex || asked("Deacon") == 1, "{} requests while idle", asked("Deacon"));

    for subject in ["The first matter", "The second matter"] {
        lab.ok(&["mail", "send", "deacon", "-s", subject]);
        lab.wait_until(subject, || lab.json(&["mail", "check", "--identity", "deacon"])["has_new"] == false);
    }
    lab.wait_until("the model to hear", || asked("The first matter") > 0);
    // This model ignores the request for notes, and still loses none of the overseer's orders.
    let successor = lab.await_prompt("taking over");
    for expected in ["Patrol digest", ": The first matter"] {
        assert_has(text(&successor["body"]), expected);
    }
    assert!(asked("do not run the patrol again") > 0);
    lab.successor("deacon", pid);
    lab.wait_for_cycles(2);
    assert_eq!(lab.inbox("overseer").len(), 0);
}

fn the_daemon_patrols_for_a_deacon_that_is_rate_limited(cli: Cli) {
    let lab = Lab::new(cli, Mode::Tmux);
    lab.set_stub_mode(cli.pick("429", "quota", "429"), "3600");
    let hangs = agent("a", "exec sleep 600") + "stall_after = '1s'\n";
    lab.configure(&format!(
        "[recovery]\ncontinue_after_limit = false\n[deacon]\ncycle = '500ms'\n{}",
        cli.config_lines()
    ));
    lab.ok(&["up"]);
    let pid = lab.await_state("deacon", "rate_limited")["pid"].take();

    lab.configure(&format!("{}very_stale = '1s'\n[daemon]\ntick = '500ms'\n{hangs}", lab.read("town.toml")));
    lab.await_alert("a is stalled");
    lab.await_alert("deacon is rate limited");
    lab.wait_until("Boot", || {
        lab.json_so_far(BOOT_STATUS)["reason"] == "the Deacon is waiting (rate_limited)"
    });
    assert!(!lab.has("deacon/heartbeat.json"));
    assert_eq!(lab.agent("deacon")["pid"], pid);
    assert_eq!(lab.prompts().len(), 1);
}

mod long {
    use super::*;
    use crate::clis::own_commands::QUOTED_NOTE;

    with_each_cli!(the_deacon_looks_around_and_leaves_notes_without_an_approval);

    fn the_deacon_looks_around_and_leaves_notes_without_an_approval(cli: Cli) {
        let lab = Lab::new(cli, Mode::Tmux);
        let handoff = format!("gt handoff -s Notes -m {QUOTED_NOTE}");
        let commands =
            ["gt worker list", "gt rig list", "gt merge shop 1 --dry-run", "gt daemon logs", &handoff];
        lab.play("Begin, as your role", json!(commands.map(|it| cli.gt_step(it))));
        lab.play("taking over", json!([cli.gt_step(PATROL)]));
        lab.start_with(&cli.config_lines());
        assert_has(text(&lab.await_prompt("taking over")["body"]), "## It's `cargo test`");
        let last = lab.requests().into_iter().find(|request| request["step"] == 4).unwrap();
        assert_has(text(&last["body"]), "daemon.started");
        assert_eq!(lab.events("agent.approval").len(), 0);
    }
}

#[test]
fn boot_sees_through_a_hung_deacons_spinner_and_resumes_it() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    lab.set_stub_mode("hang", "");
    lab.start_with(&format!("{}very_stale = '5s'\n[daemon]\ntick = '2s'\n", Cli::Claude.config_lines()));
    let pid = lab.pid("deacon");
    lab.await_prompt("Wake up");
    // The request that already hangs goes on hanging, but the next run's request is answered.
    lab.set_stub_mode("loop", PATROL);
    assert_has(text(&lab.event("boot.restart")["reason"]), "no progress in the pane");
    assert_eq!((lab.events("boot.wake").len(), lab.alerts("is working")), (2, 0));
    lab.successor("deacon", pid);
    lab.event("agent.resumed");
    lab.wait_for_cycles(2);
}
