//! Tests of what a person is told about a night: agents that have ended, their work, and a full disk.

use serde_json::json;

use crate::chaos::machine::Machine;
use crate::harness::*;

in_both_modes!(an_agent_that_ends_for_good_is_told_of_once_with_its_status);

fn an_agent_that_ends_for_good_is_told_of_once_with_its_status(mode: Mode) {
    // tmux 3.3a can drop what a program prints at the very moment of its exit.
    let job = agent(
        "job",
        "[ -e ran ] && exec sleep 600; touch ran; echo 'No space left on device'; sleep 1; exit 3",
    );
    let config = format!(
        "[deacon]\ncycle = '300ms'\n{job}restart = 'never'\n{}restart = 'on-failure'\n",
        agent("tidy", "true")
    );
    let town = Town::up(mode, &config);
    town.wait_for_text("../desktop", "job exited with status 3 on a full disk, and will not be restarted");
    town.wait_for_text("../desktop", "tidy exited with status 0, and will not be restarted");
    assert_has(town.read("../desktop"), "No space left on device");
    let needs = || town.json(&["status"])["needs"].take();
    assert_eq!(
        [&needs()[0]["kind"], &needs()[1]["kind"], &needs()[2]],
        [&json!("ended"), &json!("ended"), &json!(null)]
    );
    town.wait_for_cycles(3);
    assert_eq!(town.alerts("will not be restarted"), 2);

    town.ok(&["start", "job"]);
    town.ok(&["agent", "remove", "tidy"]);
    town.wait_until("nothing to need a person", || needs() == json!([]));
    assert_eq!(town.json(&["status"])["overseer"]["unread_mail"], 0);
}

#[test]
fn the_story_begins_with_each_agents_commits_and_time() {
    let town = Town::new(Mode::Tmux, "");
    town.write("../shop/app/cart", "old\n");
    let commit = "git add .; git -c user.name=a -c user.email=a@example.com commit -qm";
    let script = format!(
        "git init -q ..; GIT_COMMITTER_DATE='2001-01-01 00:00' sh -c '{commit} Begin'; seq 3 > cart; {commit} 'Add the tax'; \
         touch draft; exec sleep 600"
    );
    town.configure(&format!("[deacon]\ncycle = '300ms'\n{}dir = '~/shop/app'\n", agent("shop", &script)));
    town.ok(&["up"]);
    town.wait_until("the agent's work", || town.has("../shop/app/draft"));
    town.wait_for_cycles(3);
    let story = town.ok(&["events", "--since", "1h"]);
    let lines = Vec::from_iter(story.lines().skip(2));
    assert_eq!(lines[0], "Work");
    assert_has(lines[1], "shop: 1 commit (+3 -1), 1 file not committed; working ");
    assert_has(lines[2], "Add the tax");
}

#[test]
fn a_full_disk_is_told_at_once_and_named_in_the_story() {
    let mut town = Town::new(Mode::Tmux, "[daemon]\ntick = '500ms'");
    let machine = Machine::install(&mut town);
    town.ok(&["up"]);
    machine.fill_disk(true);
    town.wait_for_text("../desktop", "gt: the disk is full");
    machine.fill_disk(false);
    town.event("town.disk_full");
    assert_has(town.ok(&["events", "--since", "1h"]), "The disk was full from");
    assert_eq!(town.read("../desktop").matches("the disk is full").count(), 1);
}
