//! Tests of `gt attach`: the user's own tmux settings, the status line, and a tmux that is upgraded under the town.

use nix::sys::signal::Signal;

use crate::harness::*;

/// A tmux.conf with settings to take over, and with everything that would harm the town if it were loaded there.
const USERS_CONF: &str = r#"
set -g prefix C-a
unbind C-b
if-shell true 'set -g mode-keys vi'
bind T run-shell 'touch "$HOME/key-ran"'
bind r source-file ~/.tmux.conf
set -g history-limit 0
set -g destroy-unattached on
set -g exit-unattached on
set -g remain-on-exit off
set -g status off
set -g no-such-option on
set-hook -g pane-died kill-pane
set-environment -g FROM_CONF 1
new-session -d 'touch "$HOME/plugin-ran"'
run 'touch "$HOME/plugin-ran"'
"#;

fn option(town: &Town, name: &str) -> String {
    town.tmux(&["display", "-p", &format!("#{{{name}}}")]).trim().into()
}

#[test]
fn the_users_keys_and_options_apply_and_none_of_their_settings_harms_the_town() {
    let town = Town::named(
        "it's a #{town} (50%)",
        Mode::Tmux,
        &agent("a", "env > seen; echo last words; exec sleep 600"),
    );
    town.write("../.tmux.conf", USERS_CONF);
    town.ok(&["up"]);
    let pid = town.pid("a");
    town.write("tmux.conf", "set -g mouse off\n");
    town.attach("a", &[]);
    town.wait_until_shown("No agent needs you | C-a d leaves");
    let options = ["mode-keys", "mouse", "escape-time", "history-limit"].map(|name| option(&town, name));
    assert_eq!(options, ["vi", "0", "10", "2000"]);
    town.press(&["C-a", "r", "C-a", "T"]);
    town.wait_until("the user's key to work", || town.has("../key-ran"));
    town.press(&["C-a", "d"]);
    town.wait_until("the client to leave", || town.tmux(&["list-clients"]).is_empty());

    assert_eq!(town.pid("a"), pid);
    signal(pid, Signal::SIGKILL);
    let exit = town.event("agent.exited");
    assert_eq!((&exit["signal"], &exit["last_lines"]), (&9.into(), &["last words"].into()));
    town.successor("a", pid);
    town.wait_for_text("agents/a/seen", "COLORTERM=truecolor");
    assert!(!town.read("agents/a/seen").contains("FROM_CONF") && !town.has("../plugin-ran"));
}

#[test]
fn a_mistake_in_a_tmux_conf_is_named_and_does_not_keep_anybody_out() {
    let town = Town::up(Mode::Tmux, &agent("a", IDLE));
    town.pid("a");
    town.write("../.tmux.conf", "set -g prefix C-a\n");
    town.write("tmux.conf", "sett -g mouse off\n");
    town.in_terminal("150", &["sh", "-c", r#""$0" --town town attach a 2> errors"#, GT]);
    town.wait_until_shown("unknown command: sett");
    town.press(&["x"]);
    town.wait_until_shown("C-a d leaves");
    assert_has(town.read("../errors"), "tmux.conf:1: unknown command: sett");
}

#[test]
fn attaching_passes_no_variable_to_a_later_run() {
    let mut town =
        Town::new(Mode::Tmux, &agent("a", r#"echo "$SSH_AUTH_SOCK,$DISPLAY" >> seen; exec sleep 600"#));
    town.variables.push(("SSH_AUTH_SOCK".into(), "/of-the-town".into()));
    town.ok(&["up"]);
    town.wait_for_text("agents/a/seen", "\n");
    town.variables.clear();
    town.attach("a", &["DISPLAY=:1"]);
    town.in_terminal(
        "80",
        &["SSH_AUTH_SOCK=/of-a-visitor", "tmux", "-S", &town.socket(), "attach", "-t", "=gt-a"],
    );
    town.wait_until("both clients", || town.tmux(&["list-clients"]).lines().count() == 2);
    signal(town.pid("a"), Signal::SIGKILL);
    town.wait_until("the next run", || town.read("agents/a/seen").lines().count() == 2);
    assert_eq!(town.read("agents/a/seen"), "/of-the-town,\n".repeat(2));
}

#[test]
fn the_status_line_names_the_agents_that_need_you_and_one_key_goes_through_them() {
    let ends = |name| format!("{}restart = 'never'\n", agent(name, "exit 3"));
    let town = Town::up(Mode::Tmux, &[agent("calm", IDLE), ends("x"), ends("y")].concat());
    town.wait_until("both alerts", || town.inbox("overseer").len() == 2);
    town.attach("calm", &[]);
    ["Needs you: ", "x (ended)", "y (ended)", "C-b g next"]
        .into_iter()
        .for_each(|words| town.wait_until_shown(words));
    let shown = || town.tmux(&["list-clients", "-F", "#S"]).trim().to_owned();
    let mut visited = Vec::new();
    for _ in 0..3 {
        let before = shown();
        town.press(&["C-b", "g"]);
        visited.push(town.wait_for("the next agent", || Some(shown()).filter(|now| *now != before)));
    }
    assert!(visited == ["gt-x", "gt-y", "gt-x"] || visited == ["gt-y", "gt-x", "gt-y"], "{visited:?}");

    town.ok(&["agent", "remove", visited[1].trim_start_matches("gt-")]);
    town.press(&["C-b", "g"]);
    town.wait_until_shown("No other agent needs you");
}

#[test]
fn shift_enter_and_true_colour_pass_through() {
    let script = r"printf '\033[38;2;1;2;3mready\n'; stty -icrnl -icanon; exec cat > heard";
    let town = Town::up(Mode::Tmux, &agent("a", script));
    town.wait_until("the agent to listen", || town.has("agents/a/heard"));
    town.attach("a", &["TERM=xterm-256color", "COLORTERM=truecolor"]);
    assert_has(town.users_tmux(&["capture-pane", "-p", "-e"]), "38;2;1;2;3m");
    town.press(&["one", "\x1b[27;2;13~", "two", "Enter"]);
    town.wait_for_text("agents/a/heard", "\r");
    assert_eq!(town.read("agents/a/heard"), "one\ntwo\r");
}

#[test]
fn the_agent_is_shown_and_can_be_left_whatever_a_person_has_done_to_its_session() {
    let town = Town::up(Mode::Tmux, &agent("a", "echo the agent; exec sleep 600"));
    let pid = town.pid("a");
    town.write("tmux.conf", "unbind -a\nset -g prefix None\n");
    town.tmux(&["new-window", "-t", "=gt-a:", "sleep", "600"]);
    town.tmux(&["set", "-g", "destroy-unattached", "on"]);
    town.attach("a", &["TERM=xterm-of-the-future"]);
    town.wait_until_shown("the agent");
    town.press(&["C-b", "d"]);
    town.wait_until("the client to leave", || town.tmux(&["list-clients"]).is_empty());
    assert_eq!(town.pid("a"), pid);
}

#[test]
fn copying_reaches_the_clipboard_unless_that_would_crash_this_tmux() {
    let town = Town::up(Mode::Tmux, &agent("a", "echo walrus; exec sleep 600"));
    let (pid, server) = (town.pid("a"), town.server_pid());
    town.write("tmux.conf", "set -g set-clipboard on\n");
    town.attach("a", &["TERM=xterm-256color"]);
    town.wait_until_shown("walrus");
    town.users_tmux(&["set", "-s", "set-clipboard", "on"]);
    // These are a terminal's reports of pressing the mouse's button, dragging, and letting go.
    town.press(&["\x1b[<0;1;1M", "\x1b[<32;2;1M", "\x1b[<32;9;1M", "\x1b[<0;9;1m"]);
    town.wait_until("the copy", || town.tmux(&["list-buffers"]).contains("walrus"));
    if option(&town, "set-clipboard") == "on" {
        town.wait_until("the clipboard", || town.users_tmux(&["list-buffers"]).contains("walrus"));
    } else {
        assert_has(town.read("daemon/daemon.log"), "crashes when it sets the clipboard");
        assert!(option(&town, "version").as_str() < "3.4");
    }
    assert_eq!((town.pid("a"), town.server_pid()), (pid, server));
}

#[cfg(target_os = "linux")]
mod long {
    use std::process::Command;

    use super::*;

    /// Makes this version the `tmux` that the town's commands find.
    fn install_tmux(town: &Town, version: &str) {
        let mut installer = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/install-tmux"));
        installer.arg(version);
        let folder = run(installer, b"").expect_success();
        town.install("tmux", &format!(r#"exec '{}/tmux' "$@""#, folder.trim()));
    }

    #[test]
    fn an_upgrade_or_a_downgrade_of_tmux_is_named_and_stops_nothing() {
        for (before, after) in [("3.2a", "3.6a"), ("3.6a", "3.2a")] {
            let town = Town::new(Mode::Tmux, &agent("a", LISTENER));
            town.install_fake_clis();
            install_tmux(&town, before);
            town.ok(&["up"]);
            let pid = town.pid("a");
            install_tmux(&town, after);
            town.attach("a", &[]);
            assert_has(
                town.gt(&["doctor"]).out,
                &format!("server is tmux {before}, but tmux {after} is installed"),
            );
            signal(pid, Signal::SIGKILL);
            town.successor("a", pid);
            town.ok(&["nudge", "a", "still there?"]);
            town.wait_until_shown("still there?");
            assert_eq!(town.agent("a")["mode"], "normal");
        }
    }
}
