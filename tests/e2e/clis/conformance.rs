//! Tests of `gt runtime test`, which is also the test of each built-in runtime.

use serde_json::Value;

use super::lab::{Cli, Lab};
use crate::harness::*;

cli_matrix!(
    the_script_holds,
    [claude = Claude, codex = Codex, gemini = Gemini, opencode = OpenCode, copilot = Copilot, pi = Pi],
    [qwen = Qwen, aider = Aider],
    []
);

/// Runs the script in the lab's network, which has only loopback. Returns the exit status and the steps.
fn run_script(lab: &Lab, args: &[&str]) -> (i32, Vec<Value>) {
    let output = lab.gt(&[&["runtime", "test", lab.cli.name(), "--json"], args].concat());
    (output.code.unwrap(), serde_json::from_str(&output.out).unwrap_or_else(|_| panic!("{}", output.err)))
}

fn names(steps: &[Value], is_wanted: impl Fn(&Value) -> bool) -> Vec<&str> {
    steps.iter().filter(|step| is_wanted(step)).map(|step| text(&step["step"])).collect()
}

fn the_script_holds(cli: Cli) {
    let lab = Lab::with_real_process_tree(cli, Mode::Tmux);
    let (code, steps) = run_script(&lab, size(&["--short"][..], &[]));
    assert_eq!((code, steps.len()), (0, size(11, 17)), "{steps:#?}");
    let skipped = match cli {
        Cli::Pi => vec!["approval"],
        Cli::Aider => vec!["role", "turn", "own-command", "usage"]
            .into_iter()
            .chain(size(vec![], vec!["loop", "headless", "ask"]))
            .collect(),
        _ => vec![],
    };
    assert_eq!(names(&steps, |step| step["skipped"] == true), skipped);
    assert_eq!(lab.requests().len(), 0, "the CLI has used the caller's settings");
}

#[test]
fn a_runtime_that_is_wrong_fails_the_step_that_shows_it() {
    let lab = Lab::new(Cli::Pi, Mode::Tmux);
    let source = lab.ok(&["runtime", "show", "pi"]);
    lab.write(
        "runtimes/pi.toml",
        source.replace("prime --hook --defer", "hook turn-end").replace("hook prompt", "version"),
    );
    let (code, steps) = run_script(&lab, &["--step", "prompt,role,nudge"]);
    assert_eq!((code, names(&steps, |step| step["ok"] == false)), (1, vec!["role"]), "{steps:#?}");
    assert_has(text(&steps[2]["detail"]), "lacks the prompt for the agent's role");
    assert_has(text(&steps[2]["screen"]), "Begin with the cart");
}

#[test]
fn a_cli_that_exits_fails_the_start_and_the_other_steps_are_skipped() {
    let town = Town::new(Mode::Tmux, "");
    town.install("toy", "echo 'no such model'; exit 3");
    town.write("runtimes/toy.toml", "program = 'toy'\nlaunch = []\n");
    assert_has(town.fails(&["runtime", "test", "toy"]), "has no [test] table");
    town.write("runtimes/toy.toml", "program = 'toy'\nlaunch = []\n[test]\n");
    let output = town.gt(&["runtime", "test", "toy"]);
    assert_has(&output.out, "it exited with status 3");
    assert_has(&output.out, "toy: 0 passed, 1 failed, 16 skipped.");
    assert_eq!(output.code, Some(1));
}
