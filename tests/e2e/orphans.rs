//! Tests of orphans: processes that outlive their agent, or the agent's record in the database.

use nix::sys::signal::Signal;
use rusqlite::Connection;
use serde_json::Value;

use crate::harness::*;

in_both_modes!(a_new_daemon_ends_the_orphans_before_it_starts_anything, a_stop_ends_what_was_double_forked);
in_both_modes!(usually with_tmux: a_tool_with_no_mark_ends_with_the_run_that_it_was_seen_under);

/// An agent's script. It first records whether an earlier run's orphan is still alive. It then leaves an orphan that
/// has no parent, is in another session, and survives SIGTERM.
const LEAVES_ORPHAN: &str = r#"
    for pid in $(cat orphans); do ps -o stat= -p $pid | grep -q '^ *[^Z ]' && echo alive || echo gone; done >> earlier
    (perl -MPOSIX -e 'setsid; $SIG{HUP} = "IGNORE"; $SIG{TERM} = sub { system "echo asked >> terms" };
                      system "echo $$ >> orphans"; sleep 600 while 1' &)
    echo $$ >> starts; exec sleep 600"#;

/// Waits until the agent has left `count` orphans, and returns their pids.
fn await_orphans(town: &Town, address: &str, count: usize) -> Vec<i32> {
    let noted = || {
        Vec::from_iter(
            town.read_so_far(&format!("agents/{address}/orphans")).lines().map(|pid| pid.parse().unwrap()),
        )
    };
    town.wait_for("the orphans", || Some(noted()).filter(|pids| pids.len() == count))
}

fn a_new_daemon_ends_the_orphans_before_it_starts_anything(mode: Mode) {
    let config = |names: &[&str]| String::from_iter(names.iter().map(|name| agent(name, LEAVES_ORPHAN)));
    let town = Town::up(mode, &config(&["kept", "died", "removed"]));
    let neighbour = Town::up(mode, &config(&["died"]));
    let [kept, died, removed] =
        ["kept", "died", "removed"].map(|name| [town.pid(name), await_orphans(&town, name, 1)[0]]);
    let theirs = await_orphans(&neighbour, "died", 1)[0];
    let bystander = town.bystander();
    signal(town.daemon_pid(), Signal::SIGKILL);
    signal(died[0], Signal::SIGKILL);
    town.wait_until("both to die", || {
        !is_alive(died[0]) && town.json(&["daemon", "status"])["running"] == false
    });
    town.configure(&config(&["kept", "died"]));

    town.ok(&["up"]);
    assert_eq!([kept, died, removed].map(|pids| pids.map(is_alive)), [[true; 2], [false; 2], [false; 2]]);
    assert_eq!([theirs, bystander.pid()].map(is_alive), [true; 2]);
    await_orphans(&town, "died", 2);
    assert_eq!(
        (town.read("agents/died/earlier"), town.read("agents/died/terms")),
        ("gone\n".into(), "asked\n".into())
    );
    assert_eq!((town.pid("kept"), town.agent("removed")), (kept[0], Value::Null));
}

#[test]
fn cleanup_orphans_ends_only_what_an_ended_run_has_left() {
    let town =
        Town::up(Mode::Degraded, &[agent("kept", LEAVES_ORPHAN), agent("died", LEAVES_ORPHAN)].concat());
    let [kept, left] = ["kept", "died"].map(|name| await_orphans(&town, name, 1)[0]);
    let (died, bystander) = (town.pid("died"), town.bystander());
    for pid in [town.daemon_pid(), town.pid("deacon"), died] {
        signal(pid, Signal::SIGKILL);
        town.wait_until("it to die", || !is_alive(pid));
    }
    let listed = town.json(&["deacon", "cleanup-orphans", "--dry-run"])["orphans"].take();
    assert!(listed.as_array().unwrap().iter().any(|it| it["pid"] == left) && is_alive(left), "{listed}");
    assert_has(town.ok(&["deacon", "cleanup-orphans"]), "Ended ");
    assert_eq!([left, kept, bystander.pid()].map(is_alive), [false, true, true]);
    assert_has(town.ok(&["deacon", "cleanup-orphans"]), "No ended run has left");
}

/// An agent's script that starts two tools as an agent CLI does, each in its own session. Neither has the run's mark,
/// as if macOS hid it. The first leaves a child behind once the file `go` exists. One agent also starts another town.
const HAS_UNMARKED_TOOLS: &str = r#"
    tool() { env -i PATH="$PATH" perl -MPOSIX -e 'setsid; exec @ARGV' sh -c "$1" & }
    [ -e orphans ] || {
        tool 'until [ -e go ]; do sleep 0.05; done; (sleep 600 & echo $! >> orphans); exec sleep 600'
        tool 'echo $$ >> orphans; exec sleep 600'
        [ $GT_ROLE = lives ] || env -u GT_RUN -u GT_ROLE perl -MPOSIX -e 'setsid; exec @ARGV' gt --town "$HOME/other" daemon run &
    }
    exec sleep 600"#;

fn a_tool_with_no_mark_ends_with_the_run_that_it_was_seen_under(mode: Mode) {
    let agents = ["crashes", "lives"].map(|name| agent(name, HAS_UNMARKED_TOOLS)).concat();
    let town = Town::new(mode, &format!("[deacon]\ncycle = '100ms'\n{agents}"));
    town.write("../other/town.toml", "");
    town.ok(&["up"]);
    let theirs = await_orphans(&town, "lives", 1)[0];
    await_orphans(&town, "crashes", 1);
    town.wait_for_text("../other/daemon/daemon.pid", "\n");
    town.wait_for_cycles(3);
    town.ok(&["deacon", "stop"]);
    town.write("agents/crashes/go", "");
    let tools = await_orphans(&town, "crashes", 2);

    signal(town.pid("crashes"), Signal::SIGKILL);
    town.wait_until("its tools to end", || !tools.iter().any(|pid| is_alive(*pid)));
    assert!(is_alive(theirs));
    town.ok(&["down"]);
    let other_daemon = town.read("../other/daemon/daemon.pid").trim().parse().unwrap();
    assert_eq!((is_alive(theirs), is_alive(other_daemon)), (false, true));
    let mut down = town.program(GT);
    down.args(["--town", "other", "down"]);
    run(down, b"").expect_success();
}

fn a_stop_ends_what_was_double_forked(mode: Mode) {
    let town = Town::up(mode, &agent("a", LEAVES_ORPHAN));
    let orphan = await_orphans(&town, "a", 1)[0];
    town.ok(&["session", "stop", "a"]);
    assert!(!is_alive(orphan));
}

#[test]
fn a_recorded_pid_that_is_now_anothers_is_not_signalled() {
    let town = Town::up(Mode::Degraded, &agent("a", IDLE));
    let pid = town.pid("a");
    let bystander = town.bystander();
    town.ok(&["daemon", "stop"]);
    let sql = "UPDATE documents SET json = json_set(json, '$.phase.running.seat.process.pid', ?1, \
               '$.phase.running.seat.process.start', 1) WHERE kind = 'agent' AND key = 'a'";
    assert_eq!(Connection::open(town.root.join("gt.db")).unwrap().execute(sql, [bystander.pid()]), Ok(1));
    town.configure("");

    town.ok(&["up"]);
    assert_eq!((is_alive(bystander.pid()), is_alive(pid), town.agent("a")), (true, false, Value::Null));
}

#[test]
fn many_removed_agents_that_ignore_term_do_not_keep_the_town_from_starting() {
    let names = Vec::from_iter((0..12).map(|number| format!("a{number}")));
    let script = format!("trap '' TERM; {IDLE}");
    let town = Town::up(Mode::Degraded, &String::from_iter(names.iter().map(|name| agent(name, &script))));
    let pids =
        Vec::from_iter(names.iter().map(|name| town.wait_for("its start", || town.starts(name).pop())));
    town.ok(&["daemon", "stop"]);
    town.configure("");
    town.ok(&["up"]);
    assert!(!pids.into_iter().any(is_alive));
}
