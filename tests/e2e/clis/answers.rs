//! Tests of `gt answer`, which answers a CLI's question for a person.

use serde_json::{Value, json};

use super::lab::*;
use crate::harness::*;

cli_matrix!(
    no_racing_repeated_or_late_answer_reaches_another_question,
    [codex = Codex],
    [claude = Claude, gemini = Gemini, opencode = OpenCode, copilot = Copilot, qwen = Qwen]
);
with_each_cli!(usually claude: multiple_choice_questions_are_answered_by_number);
with_each_cli!(usually claude: a_plan_is_accepted_without_widening_permissions);
cli_matrix!(
    the_whole_of_a_long_command_is_shown_and_no_refuses_it,
    [claude = Claude],
    [codex = Codex, gemini = Gemini, opencode = OpenCode, copilot = Copilot]
);

cli_matrix!(
    a_command_that_the_screen_cuts_can_be_approved,
    [claude = Claude],
    [codex = Codex, gemini = Gemini, copilot = Copilot]
);

impl Lab {
    /// Waits for the agent `a` to ask a question whose text contains `words`, and returns it.
    #[track_caller]
    fn await_question(&self, words: &str) -> Value {
        let has_words = |question: &Value| question["text"].as_str().is_some_and(|text| text.contains(words));
        self.wait_for(words, || Some(self.agent("a")["question"].take()).filter(has_words))
    }

    fn answer(&self, question: &Value, choice: &str) -> CommandOutput {
        self.gt(&["answer", "a", choice, "--question", text(&question["id"])])
    }

    /// Waits for a question, and answers it with `yes`, `no` or the option whose text contains `label`. Returns what
    /// `gt answer` printed. An answer is refused while its question is still being drawn, and is then given again.
    #[track_caller]
    fn choose(&self, words: &str, label: &str) -> String {
        self.wait_for(&format!("{label} to be taken"), || {
            let question = self.await_question(words);
            let index =
                question["options"].as_array()?.iter().position(|option| text(option).contains(label));
            let choice = if ["yes", "no"].contains(&label) { label.into() } else { (index? + 1).to_string() };
            Some(self.answer(&question, &choice))
                .filter(|output| output.code == Some(0))
                .map(|output| output.out)
        })
    }

    /// Answers the open question until that is refused for a reason that contains `why`. It must never be accepted.
    #[track_caller]
    fn assert_refused(&self, words: &str, choice: &str, why: &str) {
        self.wait_until(why, || {
            self.answer(&self.await_question(words), choice).expect_failure().contains(why)
        });
    }

    /// Presses Shift-Tab until the CLI is in its plan mode.
    fn enter_plan_mode(&self) {
        let is_planning = || {
            let screen = self.screen("a").to_lowercase();
            screen.contains("plan mode") || screen.contains("plan shift+tab")
        };
        self.wait_until("the plan mode", || {
            let before = self.screen("a");
            self.tmux(&["send-keys", "-t", "=gt-a:", "BTab"]);
            self.wait_until("the next mode", || self.screen("a") != before);
            self.wait_for_cycles(2);
            is_planning()
        });
    }
}

/// Returns a step in which the model asks to run all of `commands` at once.
fn asking_for(cli: Cli, commands: &[String]) -> Value {
    let escalated =
        |cmd| json!({ "cmd": cmd, "sandbox_permissions": "require_escalated", "justification": "May I?" });
    let script =
        String::from_iter(commands.iter().map(|cmd| format!("tools.exec_command({}),", escalated(cmd))));
    let calls = commands.iter().map(|command| cli.shell_step(command)["calls"][0].take());
    let for_codex = vec![json!(["exec", format!("await Promise.all([{script}])")])];
    json!({ "calls": if cli == Cli::Codex { for_codex } else { calls.collect() } })
}

/// Each round has three requests open at once, and the second round repeats the first word for word. Six answers race
/// for each question, and the answers to all earlier ones are sent again among them.
fn no_racing_repeated_or_late_answer_reaches_another_question(cli: Cli) {
    let lab = Lab::up(cli, "");
    let names = ["alpha", "beta", "gamma"];
    lab.install("note", r#"echo "$1" >> "$HOME/ran""#);
    let step = asking_for(cli, &names.map(|name| format!("note {name}")));
    lab.play("Take notes", json!([step, step]));
    lab.ok(&["nudge", "a", "Take notes"]);
    let mut answered = Vec::<Value>::new();
    let mut approved = Vec::new();
    let mut answers_sent = 0;
    while answered.len() < 2 * names.len() {
        let question = lab.await_question("note ");
        let lab = &lab;
        let send = |question: &Value| lab.answer(question, "yes").code == Some(0);
        let outcomes = std::thread::scope(|scope| {
            let racing = [&question; 6].into_iter().chain(&answered).map(|it| scope.spawn(move || send(it)));
            Vec::from_iter(Vec::from_iter(racing).into_iter().map(|thread| thread.join().unwrap()))
        });
        let (racing, late) = outcomes.split_at(6);
        let pressed = racing.iter().filter(|it| **it).count();
        assert!(pressed <= 1 && !late.contains(&true), "{question}");
        answers_sent += outcomes.len();
        // A question that was read before its hook had run has another id by now.
        if pressed == 0 {
            assert!(answers_sent < 500, "no answer is taken");
            continue;
        }
        approved.extend(
            names.iter().find(|name| text(&question["text"]).contains(&format!("note {name}"))).copied(),
        );
        answered.push(question);
    }
    // An answer that had reached another question would have left one too few for the loop, or a draft in the box.
    lab.await_state("a", "idle");
    assert_has(lab.answer(&answered[0], "yes").expect_failure(), "has been answered");
    let ran = lab.read("../ran");
    let mut ran = Vec::from_iter(ran.lines());
    ran.sort_unstable();
    approved.sort_unstable();
    assert_eq!((ran, lab.events("agent.answered").len()), (approved, answered.len()));
    assert!(answers_sent >= 50);
    // At the start of each round, Gemini may show a later question for a moment.
    assert!(
        lab.alerts("is waiting for an approval") <= answered.len() + if cli == Cli::Gemini { 2 } else { 0 }
    );
    lab.wait_until("nothing to need a person", || lab.json(&["status"])["needs"] == json!([]));
}

fn a_command_that_the_screen_cuts_can_be_approved(cli: Cli) {
    let lab = Lab::up(cli, "");
    lab.tmux(&["resize-window", "-t", "=gt-a:", "-x", "58", "-y", "20"]);
    // Codex asks only about what leaves its folder, and Copilot asks about that separately.
    let folder = if cli == Cli::Copilot { "." } else { "../../.." };
    let command = Vec::from_iter((0..30).map(|number| format!("touch {folder}/part-{number}"))).join(" &&\n");
    lab.play("Make the parts", json!([asking_for(cli, std::slice::from_ref(&command))]));
    lab.ok(&["nudge", "a", "Make the parts"]);
    lab.choose(&command, "yes");
    lab.wait_until("the command to run", || lab.has(&format!("agents/a/{folder}/part-29")));
}

fn the_whole_of_a_long_command_is_shown_and_no_refuses_it(cli: Cli) {
    let lab = Lab::up(cli, "");
    // Codex asks only about what leaves its folder, and OpenCode asks about that separately.
    let folder = if cli == Cli::OpenCode { "." } else { "../../.." };
    let command = Vec::from_iter((0..90).map(|number| format!("touch {folder}/part-{number}"))).join(" &&\n");
    lab.play("Make the parts", json!([asking_for(cli, std::slice::from_ref(&command))]));
    lab.ok(&["nudge", "a", "Make the parts"]);
    let question = lab.await_question(&command);
    let id = text(&question["id"]);
    assert_has(text(&lab.await_alert("is waiting for an approval")["body"]), "gt answer a yes|no --question");
    assert_eq!(lab.json(&["status"])["needs"].as_array().unwrap().len(), 1);

    assert_has(lab.fails(&["answer", "a", "yes"]), "an answer must name its question");
    lab.assert_refused(&command, "9", "no option 9");
    let as_agent = lab.gt_as("deacon", &["answer", "a", "yes", "--question", id]);
    assert_has(as_agent.expect_failure(), "only a person may answer");
    lab.attach_person();
    lab.wait_until("the person's key to stop an answer", || {
        lab.tmux(&["send-keys", "-t", "=person:", "Left"]);
        lab.answer(&lab.await_question(&command), "yes").expect_failure().contains("somebody is typing")
    });
    lab.tmux(&["detach-client", "-s", "=gt-a"]);

    lab.choose(&command, "no");
    lab.await_state("a", "idle");
    assert_has(
        text(&lab.event("agent.answered")["label"]),
        if cli == Cli::OpenCode { "Reject" } else { "No" },
    );
    assert!(!lab.has(&format!("agents/a/{folder}/part-0")));
}

/// In its default mode, Claude Code asks with a menu that has no digits, and that starts on "No".
#[test]
fn a_menu_without_digits_is_answered_by_its_labels() {
    let lab = Lab::new(Cli::Claude, Mode::Tmux);
    lab.start_with(
        "[agents.a]\nruntime = 'claude'\nprompt = 'STUB:ask python3 -c \"open(chr(120), chr(119))\"'\n",
    );
    lab.choose("Auto mode can't check actions", "Stay in auto mode");
    assert_eq!(lab.await_question("python3 -c")["options"], json!(["No", "Yes"]));
    lab.choose("python3 -c", "yes");
    lab.wait_until("the command to run", || lab.has("agents/a/x"));
}

fn multiple_choice_questions_are_answered_by_number(cli: Cli) {
    let lab = Lab::up(cli, "");
    if cli == Cli::Codex {
        // Codex offers the tool only in its plan mode.
        lab.enter_plan_mode();
    }
    let ask = |question: &str, labels: [&str; 4], is_multiple: bool| {
        let options = labels.map(|label| json!({ "label": label, "description": "An option" }));
        let mut asked = json!({ "question": question, "header": labels[0], "options": options });
        let (key, value) =
            cli.pick(("multiSelect", json!(false)), ("id", json!(labels[0])), ("type", json!("choice")));
        asked[key] = value;
        if is_multiple && cli != Cli::Codex {
            asked["multiSelect"] = true.into();
        }
        asked
    };
    let questions = [
        ask("Which database?", ["Postgres", "MySQL", "Oracle", "SQLite"], false),
        ask("Which cache?", ["Redis", "Valkey", "Memcached", "None"], true),
    ];
    let tool = cli.pick("AskUserQuestion", "request_user_input", "ask_user");
    lab.play("Ask me", json!([{ "calls": [[tool, { "questions": questions }]] }]));
    lab.ok(&["nudge", "a", "Ask me"]);
    lab.assert_refused("Which database?", "yes", "give an option's number");
    lab.await_alert("a is waiting");
    lab.choose("Which database?", "SQLite");
    lab.choose("Which cache?", "Valkey");
    if cli != Cli::Codex {
        lab.choose("Which cache?", "Done");
        lab.choose("Valkey", "Submit answers");
    }
    lab.await_state("a", "idle");
    let result = lab.screen("a");
    assert!(
        result.contains("SQLite") && result.contains("Valkey") && !result.contains("Memcached"),
        "{result}"
    );
    assert_eq!(lab.alerts("a is waiting"), 1);
}

fn a_plan_is_accepted_without_widening_permissions(cli: Cli) {
    let lab = Lab::up(cli, "");
    let plan = "1. Add the tax\n2. Test it";
    let call = |tool: &str, input: Value| json!({ "calls": [[tool, input]] });
    let steps = match cli {
        Cli::Claude => json!([
            call("ToolSearch", json!({ "query": "select:ExitPlanMode" })),
            call("ExitPlanMode", json!({}))
        ]),
        Cli::Codex => json!([{ "say": format!("<proposed_plan>\n{plan}\n</proposed_plan>") }]),
        _ => json!([
            call("write_file", json!({ "file_path": "tax.md", "content": plan })),
            call("exit_plan_mode", json!({ "plan_filename": "tax.md" })),
        ]),
    };
    lab.enter_plan_mode();
    lab.play("Plan the tax", steps);
    lab.ok(&["nudge", "a", "Plan the tax"]);
    let words = cli.pick("plan mode", "Add the tax", "Add the tax");
    let label = cli.pick("ask each time", "Yes, implement this plan", "Yes, manually accept edits");
    assert_has(lab.choose(words, "yes"), label);
    lab.wait_until("the plan mode to end", || {
        lab.agent("a")["question"].is_null() && lab.agent("a")["state"] == "idle"
    });
}

mod long {
    use super::*;

    cli_matrix!(a_single_choice_is_answered_by_number, [opencode = OpenCode, qwen = Qwen], [], []);

    fn a_single_choice_is_answered_by_number(cli: Cli) {
        let lab = Lab::up(cli, "");
        let options =
            ["Postgres", "SQLite"].map(|label| json!({ "label": label, "description": "An option" }));
        let question = json!({ "question": "Which database?", "header": "Database", "options": options });
        let tool = if cli == Cli::Qwen { "ask_user_question" } else { "question" };
        lab.play("Ask me", json!([{ "calls": [[tool, { "questions": [question] }]] }]));
        lab.ok(&["nudge", "a", "Ask me"]);
        lab.choose("Which database?", "SQLite");
        let next =
            lab.wait_for("the answer", || lab.requests().into_iter().find(|it| it["after_tool"] == true));
        let body: Value = serde_json::from_str(text(&next["body"])).unwrap();
        let answer = body["messages"].as_array().unwrap().last().unwrap().to_string();
        assert!(answer.contains("SQLite") && !answer.contains("Postgres"), "{answer}");
    }
}
