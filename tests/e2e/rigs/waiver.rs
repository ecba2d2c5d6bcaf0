//! Tests of `gt merge --waive-red-base`, with which a person merges onto a base whose CI fails.

use serde_json::json;

use super::server::TOKEN;
use super::{Shop, pass_checks};
use crate::harness::*;

const QUESTION: &str = "type its number";

/// Starts a town whose base is red, and whose pull request 1 is ready to merge.
fn red_shop(more: &str) -> Shop {
    let shop = Shop::new(more);
    shop.ready_pull();
    shop.report_base_check("failure");
    shop.town.ok(&["up"]);
    shop
}

/// Asks for a waiver in a new terminal that does not descend from an agent. `wrapper`, if it is not empty, is a command
/// to put in front.
fn ask_in_terminal(shop: &Shop, session: &str, wrapper: &str) {
    let script = format!(
        "GITHUB_TOKEN={TOKEN} {wrapper} '{GT}' --town '{}' merge shop 1 --waive-red-base --reason 'mends main'; echo exit $?; exec sleep 600",
        shop.town.root.display()
    );
    shop.town.tmux(&["new-session", "-d", "-x", "300", "-s", session, "sh", "-c", &script]);
}

#[track_caller]
fn wait_for_screen(shop: &Shop, session: &str, words: &str) -> String {
    let screen = || {
        Some(shop.town.tmux(&["capture-pane", "-p", "-t", session])).filter(|screen| screen.contains(words))
    };
    shop.town.wait_for(words, screen)
}

/// Types an answer to the confirmation, and returns the screen after the command has exited.
fn answer(shop: &Shop, session: &str, typed: &str) -> String {
    wait_for_screen(shop, session, QUESTION);
    shop.town.tmux(&["send-keys", "-t", session, typed, "Enter"]);
    wait_for_screen(shop, session, "exit ")
}

#[test]
fn a_person_at_a_terminal_waives_a_red_base_for_one_commit_on_the_record() {
    let shop = red_shop("");
    ask_in_terminal(&shop, "unsure", "");
    assert_has(answer(&shop, "unsure", "y"), "nothing was waived");

    ask_in_terminal(&shop, "overtaken", "");
    wait_for_screen(&shop, "overtaken", QUESTION);
    shop.github.with(|repo| (repo.update_branch(1), pass_checks(repo, 1)));
    assert_has(answer(&shop, "overtaken", "1"), "exit 1");
    assert_eq!((shop.github.requests("PUT").len(), shop.town.events("merge.waived").len()), (0, 0));

    ask_in_terminal(&shop, "sure", "");
    assert_has(answer(&shop, "sure", "1"), "onto a red base");
    let record = shop.town.event("merge.waived");
    assert_has(text(&record["reason"]), "waived the red base for shop#1: mends main");
    assert_eq!(record["head"], json!(shop.github.with(|repo| repo.head(1))));
    shop.report_base_check("failure");
    shop.assert_refused(shop.ready_pull(), "red");
}

#[test]
fn no_other_condition_is_waived() {
    let shop = red_shop("");
    shop.github.with(|repo| repo.pull(1).is_draft = true);
    ask_in_terminal(&shop, "person", "");
    assert_has(wait_for_screen(&shop, "person", "exit 1"), "is a draft");
    assert_eq!(shop.github.requests("PUT").len(), 0);
}

#[test]
fn an_agent_cannot_waive_even_in_a_terminal_with_its_variables_cleared() {
    let script = r#"root=$GT_ROOT; gt merge shop 1 --waive-red-base 2> plain
        env -i PATH="$PATH" gt --town "$root" merge shop 1 --waive-red-base 2> cleared; exec sleep 600"#;
    let shop = red_shop(&agent("a", script));
    shop.town.wait_for_text("agents/a/plain", "this is an agent's command");
    shop.town.wait_for_text("agents/a/cleared", "this runs under an agent");

    // This imitates an adopted CLI, which has none of gt's variables and can be recognised only by its name.
    let cli = shop.town.home.join("codex");
    std::os::unix::fs::symlink("/bin/sh", &cli).unwrap();
    ask_in_terminal(&shop, "adopted", &format!("{} -c '\"$@\"; exit' -", cli.display()));
    wait_for_screen(&shop, "adopted", "this runs under an agent");

    ask_in_terminal(&shop, "piped", "sh -c 'echo 1 | \"$@\"' -");
    wait_for_screen(&shop, "piped", "not a terminal");
    assert_eq!(shop.github.requests("PUT").len(), 0);
}
