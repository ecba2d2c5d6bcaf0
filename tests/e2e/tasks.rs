//! Tests of tasks that need no agent CLI. The agent is a plain command, and the test runs `gt done` for it.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::*;

in_both_modes!(usually with_tmux: a_check_runs_as_a_step_and_its_output_goes_back_three_times);

fn town(mode: Mode) -> Town {
    Town::up(mode, &format!("[deacon]\ncycle = '300ms'\n{}env.FLAVOUR = 'mint'\n", agent("a", LISTENER)))
}

fn await_task(town: &Town, id: &str, status: &str) -> Value {
    let find = || Some(town.json(&["task", "show", id])).filter(|task| task["status"] == status);
    town.wait_for(&format!("task {id} to be {status}"), find)
}

fn a_check_runs_as_a_step_and_its_output_goes_back_three_times(mode: Mode) {
    let town = town(mode);
    town.ok(&["task", "add", "a", "Fix it", "--check", "sh -c 'echo $FLAVOUR; echo /quit; exit 3'"]);
    town.ok(&["task", "add", "a", "Build on it"]);
    for round in 1..=4 {
        town.wait_until("the next message", || town.inbox("a").len() == round);
        assert_has(town.gt_as("a", &["done"]).expect_success(), "once its check has passed");
    }
    assert_has(text(&await_task(&town, "1", "failed")["result"]), "exited with status 3");
    assert_has(text(&town.inbox("a")[0]["body"]), "> mint\n> /quit\n\nFix the cause");
    town.wait_for_cycles(3);
    assert_eq!((town.alerts("task 1 of a has failed"), town.events("task.check_failed").len()), (1, 3));
    assert_has(town.ok(&["status"]), "1 task queued");

    town.ok(&["task", "retry", "1"]);
    await_task(&town, "1", "running");
    town.ok(&["task", "cancel", "1"]);
    await_task(&town, "2", "running");
    assert_has(town.gt_as("b", &["done", "--task", "2"]).expect_failure(), "belongs to a");
    town.ok(&["done", "--task", "2", "-m", "By hand"]);
    assert_eq!(await_task(&town, "2", "done")["result"], "By hand");
    assert_eq!(town.json(&["status"])["overseer"]["open_escalations"], 0);
}

#[test]
fn a_check_is_run_again_after_a_stop_of_the_town_and_ends_with_its_task() {
    let town = town(Mode::Tmux);
    town.install("check", "echo $$ >> pids; test -e green || exec sleep 600");
    let check = town.home.join("bin/check");
    town.ok(&["task", "add", "a", "Fix it", "Fix more", "--check", check.to_str().unwrap()]);
    let await_check = |number: usize| {
        town.wait_for("the check", || {
            town.read_so_far("agents/a/pids").lines().nth(number - 1)?.parse::<i32>().ok()
        })
    };
    await_task(&town, "1", "running");
    town.gt_as("a", &["done"]).expect_success();
    let first = await_check(1);
    town.ok(&["down"]);
    assert!(!is_alive(first));
    town.ok(&["up"]);
    let second = await_check(2);
    signal(town.pid("a+check"), Signal::SIGKILL);
    let third = await_check(3);
    assert!(!is_alive(second));
    town.ok(&["task", "cancel", "1"]);
    town.wait_until("the check to be ended", || !is_alive(third));

    town.write("agents/a/green", "");
    await_task(&town, "2", "running");
    town.gt_as("a", &["done"]).expect_success();
    await_task(&town, "2", "done");
    assert_eq!((town.inbox("overseer").len(), town.events("task.check_failed").len()), (0, 0));
}

#[test]
fn a_check_that_cannot_run_costs_no_turn_and_a_removed_agents_tasks_are_cancelled() {
    let town = town(Mode::Degraded);
    let added = town.gt(&["task", "add", "a", "Fix it", "Fix more", "--check", "no-such-program && true"]);
    assert_has(&added.err, "no shell runs the check");
    assert_has(&added.err, "cannot be run yet");
    await_task(&town, "1", "running");
    town.gt_as("a", &["done"]).expect_success();
    assert_has(text(&await_task(&town, "1", "blocked")["result"]), "cannot be run");
    assert_eq!(town.events("task.check_failed").len(), 0);
    // No patrol is needed for this, or the next agent of that name could inherit the tasks.
    town.ok(&["down", "--force"]);
    town.ok(&["agent", "remove", "a"]);
    assert_eq!(town.json(&["task", "show", "2"])["status"], "cancelled");
    assert_has(town.fails(&["task", "retry", "1"]), "not in town.toml");
}

#[test]
fn bad_input_queues_nothing() {
    let town = Town::new(Mode::Degraded, &agent("a", IDLE));
    town.write("done.md", "- [x] All of it\n");
    let done = town.root.join("done.md");
    let mistakes: [(&[&str], &str); 9] = [
        (&["nobody", "Fix it"], "unknown agent"),
        (&["deacon", "Fix it"], "takes no tasks"),
        (&["a", "Fix", "the", "tax"], "in quotes"),
        (&["a", " "], "empty"),
        (&["a"], "empty"),
        (&["a", "Fix it", "--check", "echo 'x"], "not closed"),
        (&["a", "Fix it", "--fresh"], "a plain command"),
        (&["a", "--file", "missing.md"], "cannot read missing.md"),
        (&["a", done.to_str().unwrap()], "ticked"),
    ];
    for (args, expected) in mistakes {
        assert_has(town.fails(&[&["task", "add"], args].concat()), expected);
    }
    assert_eq!(town.json(&["task", "list"]), json!([]));
    assert_has(town.fails(&["task", "cancel", "7"]), "there is no task 7");
    assert_has(town.gt_as("a", &["done"]).expect_failure(), "no task in progress");
    assert_has(town.ok(&["task", "add", "a", "Fix it"]), "`gt up` starts it");
    for (budget, expected) in
        [("usd = '$50'", "no quotes"), ("per = '1h'", "needs a limit"), ("tokens = -1", "number of tokens")]
    {
        town.configure(&format!("[budget]\n{budget}\n"));
        assert_has(town.fails(&["usage"]), expected);
    }
}
