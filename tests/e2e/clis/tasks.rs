//! Tests of tasks on the real CLIs.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::lab::{Cli, Lab};
use crate::harness::*;

with_each_cli!(usually claude: a_night_of_five_tasks_survives_a_crash_and_a_usage_limit);
with_all_clis!(
    usually claude:
    a_question_blocks_the_queue_until_a_person_answers,
    cancelling_a_task_interrupts_its_turn,
);
with_each_cli!(usually codex: a_headless_agent_works_through_its_tasks);

fn await_task(lab: &Lab, id: usize, status: &str) -> Value {
    let find = || Some(lab.json(&["task", "show", &id.to_string()])).filter(|task| task["status"] == status);
    lab.wait_for(&format!("task {id} to be {status}"), find)
}

/// Creates a lab whose agent `a` works in a repository, and may run any command there.
fn lab_with_repository(cli: Cli, mode: Mode) -> Lab {
    let lab = Lab::new(cli, mode);
    lab.install("commit", r#"echo x > "$1" && git add "$1" && git -c user.name=a -c user.email=a@shop.test commit -qm "Add $1""#);
    let mut init = lab.program("git");
    init.args(["init", "-q", "town/agents/a"]);
    run(init, b"").expect_success();
    let settings = cli.config_lines_with_shell().replace("workspace-write", "danger-full-access");
    lab.start_with(&format!("[agents.a]\n{settings}"));
    lab
}

fn a_night_of_five_tasks_survives_a_crash_and_a_usage_limit(cli: Cli) {
    let lab = lab_with_repository(cli, Mode::Tmux);
    let commit = |file: &str| cli.shell_step(&format!("commit {file}"));
    let done = |note: &str| cli.gt_step(&format!("gt done -m '{note}'"));
    let limit = json!({ "error": cli.pick("429", "quota", "quota"), "arg": cli.pick("3600", "1", "") });
    let texts =
        ["Round the tax", "Test the checkout", "Cache the prices", "Index the orders", "Write the changelog"];
    lab.play(texts[0], json!([commit("tax"), done("Rounded half up"), { "say": "Shall I do more?" }]));
    lab.play(texts[1], json!([{ "say": "The tests are written." }]));
    lab.play("No such file", json!([commit("checkout"), { "say": "They pass now." }]));
    lab.play(texts[2], json!([commit("cache"), { "hang": true }]));
    lab.play("has been restarted", json!([done("Cached")]));
    lab.play(texts[3], json!([limit]));
    lab.play("usage limit should be over", json!([commit("index"), done("Indexed")]));
    lab.play(texts[4], json!([commit("changelog"), done("Written")]));
    lab.ok(&["task", "add", "a", texts[0]]);
    lab.ok(&["task", "add", "a", texts[1], "--check", "cat checkout"]);
    run(
        lab.command(&["task", "add", "a"]),
        format!("- [ ] {}\n- [x] Old\n- [ ] {}\n", texts[2], texts[3]).as_bytes(),
    )
    .expect_success();
    lab.ok(&["task", "add", "a", texts[4], "--fresh"]);

    lab.wait_until("the hang", || lab.requests().iter().any(|it| it["mode"] == "hang"));
    [lab.pid("deacon"), lab.pid("a")].into_iter().for_each(|pid| signal(pid, Signal::SIGKILL));
    await_task(&lab, 5, "done");
    let tasks = lab.json(&["task", "list"]);
    let expected = [
        ("Rounded half up", "tax"),
        ("They pass now.", "checkout"),
        ("Cached", "cache"),
        ("Indexed", "index"),
        ("Written", "changelog"),
    ];
    for (place, (result, file)) in expected.into_iter().enumerate() {
        let task = &tasks[place];
        assert_eq!((text(&task["status"]), text(&task["result"])), ("done", result));
        assert_eq!(
            (text(&task["commits"][0]["subject"]), task["commits"][1].is_null()),
            (&*format!("Add {file}"), true)
        );
        assert!(task["cost_usd"].as_f64() > Some(0.0), "{task}");
        // A CLI sends a prompt that met a limit again, so that one is counted in the conversation below.
        assert!(lab.count_in_prompts(texts[place]) == 1 || place == 3, "{task}");
    }
    let after_limit = lab.await_prompt("usage limit should be over");
    assert!(text(&after_limit["body"]).matches(texts[3]).count() <= 1, "{after_limit}");
    assert!(!lab.await_prompt(texts[4]).to_string().contains(texts[0]));
    let counts = ["task.started", "task.check_failed", "task.reminded"].map(|it| lab.events(it).len());
    assert_eq!((counts, lab.inbox("overseer").len()), ([5, 1, 0], 0));
    let story = lab.ok(&["events", "--since", "1h"]);
    println!("{story}\n{}", lab.ok(&["task", "list"]));
    assert_has(&story, "5 tasks done, 2 crashes, ");
    assert_has(&story, "usage limit");
    assert_has(&story, "2. Test the checkout (a): done; 1 commit, $0.0");
}

fn a_question_blocks_the_queue_until_a_person_answers(cli: Cli) {
    let lab = lab_with_repository(cli, Mode::Tmux);
    lab.set_stub_mode("say", "Which rounding do you want?");
    lab.ok(&["task", "add", "a", "Round the tax", "Cache the prices"]);
    assert_has(text(&lab.await_alert("task 1 of a is blocked")["body"]), "> Which rounding do you want?");
    lab.wait_for_cycles(3);
    assert_eq!((lab.prompts().len(), lab.count_in_prompts("Cache the prices")), (2, 0));
    assert_has(lab.ok(&["task", "list"]), "waits, as task 1 is blocked");

    lab.play("Half up", json!([cli.gt_step("gt done"), { "say": "Rounded." }]));
    lab.play("Cache the prices", json!([cli.gt_step("gt done --give-up -m 'There is no price list'")]));
    lab.ok(&["nudge", "a", "Half up"]);
    assert_has(text(&lab.await_alert("task 2 of a is blocked")["subject"]), "There is no price list");
    assert_eq!(await_task(&lab, 1, "done")["result"], "Rounded.");
    lab.await_state("a", "idle");
    lab.ok(&["task", "cancel", "2"]);

    lab.converse("What is left");
    assert_has(
        lab.ok(&["task", "add", "a", "Index the orders"]),
        "a has asked \"Which rounding do you want?\"",
    );
    lab.wait_for_cycles(3);
    assert_eq!(lab.count_in_prompts("Index the orders"), 0);
    lab.ok(&["task", "retry", "3"]);
    assert_has(text(&lab.await_prompt("Index the orders")["text"]), "no answer to what you have asked");
}

/// The patrol is held back, so that it first sees each cancelled task after the agent has had another turn.
#[test]
fn a_question_after_a_cancelled_task_holds_the_queue_however_late_the_patrol_is() {
    let cli = Cli::Claude;
    let lab = lab_with_repository(cli, Mode::Tmux);
    let gives_up =
        cli.shell_step("touch begun; until [ -e go ]; do sleep 0.1; done; gt done --give-up -m No");
    let keeps_working = cli.shell_step("touch begun; sleep 600");
    let folder = lab.root.join("agents/a");
    lab.set_stub_mode("say", "Which rounding do you want?");
    lab.play("Round the tax", json!([gives_up]));
    lab.play("Cache the prices", json!([keeps_working]));
    let await_command =
        || lab.wait_until("its command", || std::fs::remove_file(folder.join("begun")).is_ok());
    let expect_hold_after = |question: &str, next_task: &str| {
        lab.await_state("a", "idle");
        lab.converse(question);
        lab.ok(&["task", "add", "a", next_task]);
        lab.ok(&["deacon", "resume"]);
        lab.wait_for_cycles(3);
        assert_eq!(lab.count_in_prompts(next_task), 0);
    };

    lab.ok(&["task", "add", "a", "Round the tax"]);
    await_command();
    lab.ok(&["deacon", "pause"]);
    std::fs::write(folder.join("go"), "").unwrap();
    await_task(&lab, 1, "blocked");
    lab.await_state("a", "idle");
    lab.ok(&["task", "cancel", "1"]);
    expect_hold_after("What is left", "Cache the prices");

    // A task that is cancelled in the middle of a turn gets a notice, whose reply is still about that task.
    lab.ok(&["task", "retry", "2"]);
    await_command();
    lab.ok(&["deacon", "pause"]);
    lab.ok(&["task", "cancel", "2"]);
    expect_hold_after("What else is left", "Index the orders");
}

fn a_headless_agent_works_through_its_tasks(cli: Cli) {
    let lab = lab_with_repository(cli, Mode::Degraded);
    // A headless CLI gets its messages from a hook, where a play does not look for its words.
    lab.set_stub_mode("tool", "gt done -m Finished");
    lab.event("agent.exited");
    lab.ok(&["task", "add", "a", "Round the tax", "--check", "true"]);
    lab.ok(&["task", "add", "a", "Cache the prices", "--fresh"]);
    await_task(&lab, 2, "done");
    let last = lab.prompts().pop().unwrap().to_string();
    assert_eq!((last.contains("Cache the prices"), last.contains("Round the tax")), (true, false));
    assert_eq!((await_task(&lab, 1, "done")["result"].take(), lab.prompts().len()), ("Finished".into(), 3));
}

fn cancelling_a_task_interrupts_its_turn(cli: Cli) {
    let lab = lab_with_repository(cli, Mode::Tmux);
    lab.play("Round the tax", json!([cli.shell_step("touch begun; sleep 600")]));
    lab.ok(&["task", "add", "a", "Round the tax", "Cache the prices"]);
    lab.wait_until("its command", || lab.root.join("agents/a/begun").exists());
    let pid = lab.pid("a");
    lab.ok(&["task", "cancel", "1"]);
    assert_has(lab.await_prompt("Cache the prices").to_string(), "Task 1 has been cancelled");
    assert_eq!((lab.pid("a"), lab.events("agent.action_failed").len()), (pid, 0));
}
