//! Tests of what wakes a rig's witness.

use super::workers::Workshop;
use crate::harness::*;

#[test]
fn the_witness_is_mailed_once_about_a_stuck_worker_and_once_about_its_failure() {
    let shop = Workshop::new(Mode::Tmux, &format!("[rigs.shop.witness]\n{}", sh(IDLE)));
    let healthy = shop.start();
    shop.assert_merged_once(&[healthy]);
    assert_eq!(shop.inbox("shop/witness").len(), 0);

    let script =
        "echo waiting for the lock; until [ -e ~/go ]; do sleep 0.1; done; echo No lock; sleep 1; exit 3";
    shop.on_step("implement", script);
    shop.configure(&format!("[stuck]\nimplementing = '1s'\n{}", shop.read("town.toml")));
    let issue = shop.file_issue();
    let stuck = shop.wait_for("the first mail", || shop.inbox("shop/witness").pop());
    for expected in [&format!("gt peek shop/{issue}"), "> Round the tax", "> waiting for the lock"] {
        assert_has(text(&stuck["body"]), expected);
    }

    shop.write("../go", "");
    shop.await_status(issue, "failed");
    let is_failure = |mail: &serde_json::Value| text(&mail["subject"]).contains("failed");
    let failed = shop.wait_for("the second mail", || shop.inbox("shop/witness").into_iter().find(is_failure));
    for expected in ["exited with status 3", "no agent to nudge", "> No lock"] {
        assert_has(text(&failed["body"]), expected);
    }
    shop.wait_for_cycles(2);
    assert_eq!(shop.events("witness.woken").len(), 2);
}
