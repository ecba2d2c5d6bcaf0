//! Tests of the text that `gt status` and `gt events --since` print for a person.

use crate::harness::*;

const QUICK: &str = "[restart]\nlimit = 3\nbackoff = '10ms'\n[deacon]\ncycle = '300ms'\n";
const CRASHES: &str = "echo 'panic: no config'; sleep 0.1; exit 3";

#[test]
fn a_large_town_fits_one_screen_with_what_needs_a_person_first() {
    let many = String::from_iter((0..30).map(|number| agent(&format!("a{number:02}"), IDLE)));
    let town = Town::up(Mode::Degraded, &format!("{QUICK}{many}{}", agent("zed", CRASHES)));
    town.event("agent.held");
    let status = town.ok(&["status"]);
    let lines = Vec::from_iter(status.lines());
    assert_eq!(lines.len(), 23, "{status}");
    assert!(lines[1].starts_with("! zed is in a crash loop, so gt put its restarts on hold"), "{status}");
    assert_eq!(status.matches("crash loop").count(), 1, "its alert says the same");
    assert!(lines[8].starts_with("zed    held"), "{status}");
    assert_eq!(lines[22], "17 more in `gt status --all`: 17 running");
    assert_eq!(town.ok(&["status", "--all"]).matches("running").count(), 32);
    assert_eq!(town.json(&["status"])["needs"][0]["command"], "gt events --agent zed");

    // A second tmux server provides a small terminal.
    let tmux = |args: &[&str]| {
        let mut tmux = town.program("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S"]).arg(town.home.join("terminal")).args(args);
        run(tmux, b"").expect_success()
    };
    tmux(&[
        "new",
        "-d",
        "-x",
        "60",
        "-y",
        "16",
        GT,
        "--town",
        town.root.to_str().unwrap(),
        "status",
        "-w",
        "-n",
        "1",
    ]);
    let await_screen = |words: &str| {
        town.wait_for(words, || {
            Some(tmux(&["capture-pane", "-p", "-S", "-"])).filter(|it| it.contains(words))
        })
    };
    await_screen("`gt events --agent zed`");
    town.ok(&["pause", "--reason", "a reason that is much too long for so narrow a terminal"]);
    let screen = await_screen("…: `gt resume`");
    assert!(screen.starts_with("Town ") && screen.lines().count() == 16, "it scrolled:\n{screen}");
}

#[test]
fn events_since_summarises_groups_a_crash_loop_and_ends_with_the_present() {
    let town = Town::up(Mode::Degraded, &format!("{QUICK}{}", agent("a", CRASHES)));
    town.event("agent.held");
    let old = "INSERT INTO events (time, kind, reason, details) VALUES ((unixepoch() - 9 * 3600) * 1000, 'town.paused', 'yesterday', '{}')";
    let database = rusqlite::Connection::open(town.root.join("gt.db")).unwrap();
    database.execute(old, []).unwrap();

    let story = town.ok(&["events", "--since", "8h"]);
    assert_has(story.lines().next().unwrap(), "(8h ago): 4 crashes, 1 alert.");
    assert_has(&story, "  a exited with status 3 (and 3 more times, until ");
    assert_has(&story, "Now:\n! a is in a crash loop, so gt put its restarts on hold: `gt events --agent a`");
    assert_eq!([story.matches("| panic: no config").count(), story.matches("yesterday").count()], [1, 0]);
    assert_has(town.ok(&["events", "--since", "10h"]), "The town was paused: yesterday");
    assert!(!town.ok(&["events", "--since", "8h", "--agent", "deacon"]).contains("status 3"));

    let lines = town.ok(&["events", "--since", "8h", "--json"]);
    assert_eq!([lines.matches("agent.exited").count(), lines.matches("yesterday").count()], [4, 0]);
    assert_has(town.fails(&["events", "--since", "lately"]), "a time like 22:00");
}

#[test]
fn help_ends_with_an_example_however_it_is_asked_for() {
    let town = Town::uninitialized("town", Mode::Tmux);
    for words in [&["mail", "send", "--help"][..], &["mail", "send", "-h"], &["help", "mail", "send"]] {
        assert_has(town.ok(words), "Example:\n  gt mail send shop");
    }
}
