//! Tests of approvals and dialogs, which `gt` leaves for a person to answer.

use std::fs;

use super::lab::*;
use crate::harness::*;

with_each_cli!(usually claude: an_approval_is_reported_and_nothing_is_pressed);
with_each_cli!(usually codex: a_folder_is_trusted_only_if_the_config_says_so);

fn an_approval_is_reported_and_nothing_is_pressed(cli: Cli) {
    let lab = Lab::up(cli, "");
    let ran = lab.home.join("ran");
    lab.ok(&["nudge", "a", &format!("STUB:ask touch {}", ran.display())]);
    let alert = lab.await_alert("is waiting for an approval");
    for expected in ["touch ", "gt attach a"] {
        assert_has(text(&alert["body"]), expected);
    }
    assert_has(lab.ok(&["nudge", "a", "--mode", "immediate", "Yes"]), "asking for an approval");
    lab.ok(&["mail", "send", "a", "-s", "hello"]);
    assert_eq!(lab.json(&["deacon", "health-check", "a", "--timeout", "1s"])["a"]["result"], "skipped");
    lab.set_stall_after("1s");
    lab.wait_for_cycles(8);
    assert_eq!((lab.agent("a")["state"].take(), lab.inbox("overseer").len()), ("approval".into(), 1));
    assert!(!ran.exists());

    lab.start("");
    lab.tmux(&["send-keys", "-t", "=gt-a:", "Enter"]);
    lab.await_prompt("[from overseer] Yes");
    assert!(ran.exists());
}

#[test]
fn a_menu_that_a_person_is_using_is_reported_only_when_they_leave() {
    let lab = Lab::up(Cli::Claude, "");
    lab.attach_person();
    lab.tmux(&["send-keys", "-t", "=person:", "C-r"]);
    assert_has(text(&lab.event("agent.dialog")["reason"]), "Search prompts");
    lab.wait_for_cycles(2);
    assert_eq!(lab.inbox("overseer").len(), 0);
    lab.tmux(&["detach-client", "-s", "=gt-a"]);
    lab.await_alert("is waiting at a dialog");
}

fn a_folder_is_trusted_only_if_the_config_says_so(cli: Cli) {
    let lab = Lab::with_real_process_tree(cli, Mode::Tmux);
    fs::create_dir_all(lab.home.join("shop/.codex")).unwrap();
    lab.start("dir = '~/shop'\n");
    assert_has(text(&lab.await_alert("is waiting at a dialog")["body"]), "trust_folder = true");
    assert_has(lab.ok(&["nudge", "a", "Hello there"]), "showing a dialog");
    lab.wait_for_cycles(4);
    assert_eq!(lab.agent("a")["state"], "dialog");

    lab.start("dir = '~/shop'\ntrust_folder = true\n");
    lab.await_prompt("Hello there");
    assert_eq!(lab.events("agent.trusted_folder").len(), 1);
    assert_eq!(fs::read_dir(lab.home.join("shop")).unwrap().count(), 1);
}

/// The user's own folder has no Codex rules file, so it is the hook that allows the `gt` commands.
#[test]
fn codex_runs_our_commands_outside_its_sandbox_and_never_inside() {
    let lab = Lab::new(Cli::Codex, Mode::Tmux);
    fs::create_dir_all(lab.home.join("shop/.codex")).unwrap();
    lab.start("dir = '~/shop'\ntrust_folder = true\n");
    lab.await_state("a", "idle");
    lab.converse("STUB:ask gt mail send overseer -s 'from outside'");
    lab.await_alert("from outside");
    lab.converse("STUB:tool gt status");
    assert_has(text(&lab.requests().pop().unwrap()["body"]), "running in a sandbox");
}
