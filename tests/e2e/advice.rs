//! Tests of the second opinion that Boot asks a model for, and of the patrol when a model runs it.

use crate::harness::*;

/// Creates a town with no daemon, and with a Deacon that never writes a heartbeat. `answer` is the script of
/// `boot.command`.
fn hung_town(answer: &str) -> Town {
    let boot = sh(&format!("cat >> asked; {answer}"));
    let town = Town::new(
        Mode::Tmux,
        &format!("[deacon]\n{}very_stale = '1ms'\n[boot]\ntimeout = '10s'\n{boot}", sh(IDLE)),
    );
    town.ok(&["deacon", "start"]);
    town
}

/// Runs Boot `N` times, and returns the action that each run chose.
fn run_triages<const N: usize>(town: &Town) -> [String; N] {
    [(); N].map(|()| text(&town.json(&["boot", "triage"])["action"]).to_owned())
}

/// Counts how often Boot has run `boot.command`.
fn model_calls(town: &Town) -> usize {
    town.read_so_far("asked").lines().count()
}

#[test]
fn a_model_can_delay_the_rules_and_is_asked_again_only_with_new_evidence() {
    let town = hung_town(r#"echo '{"action": "nothing", "reason": "it is thinking"}'"#);
    assert_eq!(
        (town.json(&["boot", "triage", "--dry-run"])["action"].take(), model_calls(&town)),
        ("wake".into(), 0)
    );
    assert_eq!((run_triages(&town), model_calls(&town)), (["nothing"; 4].map(String::from), 1));
    assert_eq!(town.read_json("asked")["proposed"], "wake");
    town.ok(&["mail", "send", "deacon", "-s", "news", "--no-notify"]);
    assert_eq!((run_triages(&town), model_calls(&town)), (["nothing"; 2].map(String::from), 2));
    assert_has(town.read("asked"), r#""since_last_check":false"#);
}

#[test]
fn a_model_cannot_restart_before_the_rules_would() {
    let town = hung_town(r#"echo '{"action": "restart"}'"#);
    assert_eq!((run_triages(&town), model_calls(&town)), (["wake", "wake", "restart"].map(String::from), 2));
}

#[test]
fn a_malformed_late_or_failed_answer_leaves_it_to_the_rules() {
    for (answer, cause) in
        [("echo nothing", "no verdict"), ("exec sleep 600", "did not finish"), ("exit 3", "status 3")]
    {
        let town = hung_town(answer);
        let triage = town.json(&["boot", "triage"]);
        assert_eq!(triage["action"], "wake");
        assert_has(text(&triage["reason"]), cause);
        assert_eq!((run_triages(&town), model_calls(&town)), (["wake".to_owned()], 1));
    }
}

#[test]
fn a_healthy_deacon_and_degraded_mode_cost_no_call() {
    let town = Town::up(Mode::Tmux, &format!("[daemon]\ntick = '200ms'\n[boot]\n{}", sh("cat >> asked")));
    town.wait_for_ticks(5);
    let hung = hung_town("true");
    assert_eq!(hung.json(&["boot", "triage", "--degraded"])["action"], "restart");
    assert_eq!((model_calls(&town), model_calls(&hung)), (0, 0));

    hung.ok(&["boot", "triage"]);
    assert_eq!(model_calls(&hung), 1, "a call would have been noted");
}

#[test]
fn the_patrol_writes_heartbeats_and_returns_only_when_something_needs_judgment() {
    let patrol = "while gt deacon patrol --until-attention >> returns; do :; done";
    let config = format!("[restart]\nlimit = 1\n[deacon]\ncycle = '100ms'\n{}", sh(patrol));
    let town = Town::up(Mode::Tmux, &config);
    town.wait_for_cycles(10);
    assert_eq!(town.read("deacon/returns"), "");
    assert_has(town.fails(&["deacon", "patrol", "--until-attention"]), "the Deacon is running");

    town.ok(&["mail", "send", "deacon", "-s", "A matter", "-m", "with details", "--no-notify"]);
    town.wait_for_text("deacon/returns", "from overseer: A matter\n    with details");
    town.configure(&(config + &agent("a", "exit 1")));
    town.wait_for_text("deacon/returns", "a is in a crash loop");
    town.wait_for_cycles(10);
    assert_has(town.read("deacon/returns"), "exited with status 1");
    assert_eq!(town.read("deacon/returns").matches("needs your judgment").count(), 2);

    town.ok(&["deacon", "stop"]);
    assert_has(
        town.ok(&["deacon", "patrol", "--until-attention", "--timeout", "300ms"]),
        "Nothing needs attention",
    );
}
