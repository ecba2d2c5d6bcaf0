//! Tests that `gt` checks whether its keys have worked, under the user's own settings.

use serde_json::json;

use super::lab::*;
use crate::harness::*;

cli_matrix!(
    a_hang_in_vim_mode_is_interrupted_and_not_killed,
    [claude = Claude],
    [codex = Codex, gemini = Gemini, copilot = Copilot, qwen = Qwen]
);

fn a_hang_in_vim_mode_is_interrupted_and_not_killed(cli: Cli) {
    let lab = Lab::new(cli, Mode::Tmux);
    lab.write_cli_setting(match cli {
        Cli::Claude | Cli::Copilot => r#""editorMode": "vim""#,
        Cli::Codex => "tui.vim_mode_default = true",
        _ => r#""general": {"vimMode": true}"#,
    });
    lab.start("");
    lab.await_state("a", "idle");
    lab.set_stub_mode("hang", "");
    lab.ok(&["nudge", "a", "Think hard"]);
    lab.await_prompt("Think hard");
    lab.set_stub_mode("say", "");
    lab.set_stall_after("5s");
    lab.await_prompt("You seem to be stuck");
    lab.edit_config("'5s'", "'15m'");
    lab.converse("That is all");
    assert_eq!(lab.events("agent.killed").len(), 0);
}

/// Codex continues by itself after Ctrl-Z, and to Gemini CLI the key means undo.
#[test]
fn claude_is_continued_after_ctrl_z() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    lab.start("");
    lab.await_state("a", "idle");
    lab.converse("Hello");
    lab.tmux(&["send-keys", "-t", "=gt-a:", "C-z"]);
    assert_has(text(&lab.event("agent.continued")["reason"]), "suspended");
    lab.converse("That is all");
    assert_eq!(lab.inbox("overseer").len(), 0);
}

#[test]
fn a_turn_that_a_stop_hook_never_lets_end_is_halted() {
    let lab = Lab::new(Cli::Codex, Mode::Tmux);
    let refuse = json!([{ "hooks": [{ "type": "command", "command": "echo not done >&2; exit 2" }] }]);
    lab.write("../.codex/hooks.json", json!({ "hooks": { "Stop": refuse } }).to_string());
    lab.start_without_cycles(
        "[agents.a]\nruntime = 'codex'\nargs = ['--dangerously-bypass-hook-trust']\nprompt = 'Go'\n",
    );
    lab.await_alert("a stop hook would not let its turn end");
    lab.await_state("a", "idle");
    assert_eq!((lab.count_in_prompts("You seem to be stuck"), lab.events("agent.killed").len()), (0, 0));
}

#[test]
fn an_end_that_geminis_stop_hook_refuses_is_no_event() {
    let lab = Lab::new(Cli::Gemini, Mode::Tmux);
    let refuse_once =
        "sleep 1; test -e refused && exit; touch refused; echo STUB:say Really done >&2; exit 2";
    let hooks = json!({ "AfterAgent": [{ "hooks": [{ "type": "command", "command": refuse_once }] }] });
    lab.write_cli_setting(&format!("\"hooks\": {hooks}"));
    lab.start_without_cycles("[agents.a]\nruntime = 'gemini'\nprompt = 'STUB:say Nearly done'\n");
    lab.wait_until("the turn's end", || !lab.events("agent.turn_ended").is_empty());
    assert_has(text(&lab.events("agent.turn_ended")[0]["reason"]), "Really done");
}

#[test]
fn text_that_a_rebound_enter_does_not_send_is_taken_back() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    let bindings =
        json!({ "context": "Chat", "bindings": { "enter": "chat:newline", "ctrl+q": "chat:submit" } });
    lab.write("../.claude/keybindings.json", json!({ "bindings": [bindings] }).to_string());
    lab.start("");
    lab.await_state("a", "idle");
    lab.ok(&["nudge", "a", "Add the tax"]);
    assert_has(text(&lab.await_alert("cannot be sent messages")["body"]), "`submit`");
    lab.await_state("a", "idle");

    let runtime = lab.ok(&["runtime", "show", "claude"]);
    lab.write("runtimes/claude.toml", runtime.replace("[input]\n", "[input]\nsubmit = 'C-q'\n"));
    lab.await_prompt("Add the tax");
    lab.wait_until("the alert to close", || lab.json(&["escalate", "list"]) == json!([]));
    assert_eq!(lab.count_in_prompts("Add the tax"), 1);
}

#[test]
fn a_cli_whose_wrapper_outlives_it_has_exited_whatever_the_pane_shows() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    lab.install("wrapper", "claude \"$@\"; exec sleep 600");
    lab.start("command = ['wrapper']\n");
    lab.await_state("a", "idle");
    lab.wait_for_cycles(2);
    let (cli, _) = lab.processes().into_iter().find(|(_, line)| line.starts_with("claude ")).unwrap();
    signal(cli, nix::sys::signal::Signal::SIGKILL);
    lab.await_alert("a has exited");
    assert_eq!(lab.await_state("a", "exited")["rule"], "cli-gone");
}
