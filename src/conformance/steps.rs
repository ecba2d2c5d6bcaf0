//! The steps of the conformance script. Each but the last three begins and ends with an idle agent.

use anyhow::{Context as _, Result, anyhow, ensure};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::sandbox::{AGENT, Sandbox};
use super::stub::{Charge, StubRequest};
use crate::os::process::ProcessId;
use crate::runtime::abilities::Ability::{self, *};
use crate::runtime::shell;
use crate::text;

const FIRST_PROMPT: &str = "Begin with the cart";
const REPLY: &str = "The cart is in order.";
/// Words from the prompt for an agent's role.
const OF_ROLE: &str = "gt escalate";

/// One thing that the script tries.
pub struct Step {
    pub name: &'static str,
    /// What holds if the step passes.
    pub shows: &'static str,
    /// What the runtime must have for the step to be run.
    pub needs: &'static [Ability],
    /// Whether the short form of the script has the step.
    pub is_quick: bool,
    pub run: fn(&mut Sandbox) -> Result<()>,
}

const fn quick(
    name: &'static str,
    needs: &'static [Ability],
    run: fn(&mut Sandbox) -> Result<()>,
    shows: &'static str,
) -> Step {
    Step { name, shows, needs, is_quick: true, run }
}

const fn slow(step: Step) -> Step {
    Step { is_quick: false, ..step }
}

pub const STEPS: [Step; 17] = [
    quick("start", &[], start, "it starts in a new folder, and is seen to be idle"),
    quick("prompt", &[], prompt, "its first prompt reaches the model once"),
    quick("role", &[Role], role, "the first request has the agent's role"),
    quick("turn", &[Turns], turn, "the end of a turn is reported, with the last message"),
    quick("nudge", &[Nudges], nudge, "a message of several lines arrives whole, once"),
    quick("draft", &[Nudges], draft, "a message waits for a person's draft, and then arrives"),
    quick("own-command", &[Nudges, OwnCommands], own_command, "its `gt` commands need no approval"),
    quick(
        "approval",
        &[Nudges, Answers],
        approval,
        "a message waits for an approval, and `gt answer` gives it",
    ),
    quick("usage", &[Usage], usage, "its tokens equal those that the model has charged"),
    quick("failed-turn", &[Nudges], failed_turn, "a failed turn is noticed, and the next message arrives"),
    slow(quick("limit", &[Nudges, Limits], limit, "a usage limit is noticed, and the work goes on after it")),
    slow(quick("hang", &[Nudges, Interrupts], hang, "a hung request is interrupted, and nothing is killed")),
    slow(quick("loop", &[Nudges, Loops, OwnCommands], repeat, "a loop of tool calls is noticed and ended")),
    quick("resume", &[Nudges, Resume], resume, "after `kill -9` it goes on in the same conversation"),
    slow(quick(
        "adoption",
        &[Adoption],
        adoption,
        "a CLI in the user's own tmux is watched, and gets a message",
    )),
    slow(quick(
        "headless",
        &[Headless],
        headless,
        "without tmux it does its prompt, and mail starts its next turn",
    )),
    slow(quick("ask", &[Ask], ask, "it answers a question from Boot, and runs no command for it")),
];

fn start(sandbox: &mut Sandbox) -> Result<()> {
    sandbox.stub.answer_with("say", REPLY)?;
    sandbox.configure(FIRST_PROMPT, "")?;
    sandbox.gt(&["up", "--quiet"])?;
    sandbox.wait_for("its first prompt to reach the model", || {
        let exit = sandbox.events("agent.exited").pop();
        let failure = exit.map(|exit| Err(anyhow!("it {}", exit["reason"].as_str().unwrap_or("has exited"))));
        failure.or_else(|| prompts_with(sandbox, FIRST_PROMPT).pop().map(Ok))
    })??;
    await_idle(sandbox)
}

/// Gives the agent a new conversation after a step has failed, so that the next one does not fail for the same reason.
pub fn start_again(sandbox: &mut Sandbox) -> Result<()> {
    let sent = prompts_with(sandbox, FIRST_PROMPT).len();
    sandbox.gt(&["down", "--force"])?;
    sandbox.agent = AGENT;
    sandbox.stub.answer_with("say", REPLY)?;
    sandbox.configure(FIRST_PROMPT, "")?;
    sandbox.gt(&["up", "--quiet"])?;
    sandbox.gt(&["restart", AGENT, "--force"])?;
    sandbox.wait_for("a new start", || (prompts_with(sandbox, FIRST_PROMPT).len() > sent).then_some(()))?;
    await_idle(sandbox)
}

fn prompt(sandbox: &mut Sandbox) -> Result<()> {
    check_sent_once(sandbox, FIRST_PROMPT)
}

fn role(sandbox: &mut Sandbox) -> Result<()> {
    check_has_role(&await_prompt(sandbox, FIRST_PROMPT)?)
}

fn turn(sandbox: &mut Sandbox) -> Result<()> {
    let last = await_last_turn(sandbox, "done")?;
    ensure!(
        last["message"] == REPLY,
        "its last message is given as {}, and not as {REPLY:?}",
        last["message"]
    );
    Ok(())
}

fn nudge(sandbox: &mut Sandbox) -> Result<()> {
    let lines = ["Mind the 'tax' on $5 & `fees`", "/quit is only a word", "!ls too, für @everyone"];
    let request = converse(sandbox, &lines.join("\n"), lines[0])?;
    ensure!(lines.iter().all(|line| request.text.contains(line)), "the model got {:?}", request.text);
    check_sent_once(sandbox, lines[0])
}

fn draft(sandbox: &mut Sandbox) -> Result<()> {
    let (typed, message) = ("half a thought", "Wait for the draft");
    press(sandbox, &["-l", typed])?;
    await_state(sandbox, "draft")?;
    check_held_back(sandbox, message)?;
    press(sandbox, &vec!["BSpace"; typed.len()])?;
    let request = await_prompt(sandbox, message)?;
    ensure!(!request.body.contains(typed), "the draft was sent");
    await_idle(sandbox)
}

fn own_command(sandbox: &mut Sandbox) -> Result<()> {
    sandbox
        .stub
        .answer_with("ask", "gt mail send overseer -s 'From the test' -m '# Done: `cart` costs $5'")?;
    sandbox.gt(&["nudge", AGENT, "Send a note"])?;
    let has_note = |inbox: Value| {
        inbox.as_array()?.iter().any(|it| it["body"] == "# Done: `cart` costs $5").then_some(())
    };
    sandbox.wait_for("its mail", || has_note(sandbox.json(&["mail", "inbox"]).ok()?))?;
    await_idle(sandbox)
}

fn approval(sandbox: &mut Sandbox) -> Result<()> {
    let (file, message) = (sandbox.project().join("approved"), "Wait for the answer");
    sandbox.stub.answer_with("ask", "touch approved")?;
    sandbox.gt(&["nudge", AGENT, "Make a file"])?;
    await_state(sandbox, "approval")?;
    sandbox.stub.answer_with("say", REPLY)?;
    check_held_back(sandbox, message)?;
    let question = sandbox
        .wait_for("its question", || Some(sandbox.status()["question"].take()).filter(Value::is_object))?;
    ensure!(!file.exists(), "the command ran before it was approved");
    ensure!(
        question["text"].to_string().contains("touch approved"),
        "the question is given as {}",
        question["text"]
    );
    sandbox.gt(&["answer", AGENT, "yes", "--question", question["id"].as_str().unwrap_or_default()])?;
    sandbox.wait_for("the approved command to run", || file.exists().then_some(()))?;
    await_prompt(sandbox, message)?;
    await_idle(sandbox)
}

fn usage(sandbox: &mut Sandbox) -> Result<()> {
    let sums = |charges: &[Charge]| {
        let add = |[input, output, cached]: [u64; 3], it: &Charge| {
            [input + it.input_tokens, output + it.output_tokens, cached + it.cache_read_tokens]
        };
        charges.iter().fold([0; 3], add)
    };
    let mut last_seen = String::new();
    // Some CLIs record their side requests, and some do not.
    let outcome = sandbox.wait_for("the counts to agree", || {
        let counted = sums(&serde_json::from_value::<Vec<Charge>>(sandbox.json(&["usage"]).ok()?).ok()?);
        let (own, side) = sandbox.stub.charges();
        let (own, side) = (sums(&own), sums(&side));
        last_seen = format!("gt has {counted:?} tokens of input, output and cache, and the model {own:?}");
        (0..3).all(|kind| (own[kind]..=own[kind] + side[kind]).contains(&counted[kind])).then_some(())
    });
    outcome.context(last_seen)
}

fn failed_turn(sandbox: &mut Sandbox) -> Result<()> {
    sandbox.stub.answer_with("400", "")?;
    sandbox.gt(&["nudge", AGENT, "This one fails"])?;
    await_state(sandbox, "api_error")?;
    if !sandbox.runtime.lacking().contains_key(&Turns) {
        await_last_turn(sandbox, "failed")?;
    }
    converse(sandbox, "Try once more", "Try once more").map(drop)
}

fn limit(sandbox: &mut Sandbox) -> Result<()> {
    let error = sandbox.runtime.test.as_ref().and_then(|test| test.limit_error.as_deref());
    sandbox.stub.answer_with(error.unwrap_or("429"), "3")?;
    sandbox.gt(&["nudge", AGENT, "This one meets a limit"])?;
    await_event(sandbox, "agent.rate_limited")?;
    await_recovery(sandbox)
}

fn hang(sandbox: &mut Sandbox) -> Result<()> {
    let pid = sandbox.status()["pid"].take();
    sandbox.stub.answer_with("hang", "")?;
    sandbox.gt(&["nudge", AGENT, "This one hangs"])?;
    await_prompt(sandbox, "This one hangs")?;
    await_state(sandbox, "working")?;
    sandbox.stub.answer_with("say", REPLY)?;
    sandbox.configure(FIRST_PROMPT, "stall_after = '4s'")?;
    await_event(sandbox, "agent.stalled")?;
    sandbox.configure(FIRST_PROMPT, "")?;
    await_prompt(sandbox, "seem to be stuck")?;
    ensure!(sandbox.status()["pid"] == pid, "it was restarted, as the interrupt did not work");
    await_idle(sandbox)
}

fn repeat(sandbox: &mut Sandbox) -> Result<()> {
    sandbox.stub.answer_with("loop", "gt help prime")?;
    sandbox.gt(&["nudge", AGENT, "This one loops"])?;
    await_event(sandbox, "agent.looping")?;
    await_recovery(sandbox)
}

fn resume(sandbox: &mut Sandbox) -> Result<()> {
    let earlier = "Remember the blue basket";
    converse(sandbox, earlier, earlier)?;
    let pid = sandbox.status()["pid"].as_i64().and_then(|pid| ProcessId::of(pid as i32));
    pid.context("it is not running")?.signal(Signal::SIGKILL);
    let request = await_prompt(sandbox, "has been restarted")?;
    ensure!(request.body.contains(earlier), "its new run does not have the earlier messages");
    await_idle(sandbox)
}

fn adoption(sandbox: &mut Sandbox) -> Result<()> {
    sandbox.gt(&["stop", AGENT, "--force"])?;
    let socket = sandbox.users_socket();
    let session =
        ["-u", "-f", "/dev/null", "-S", &socket, "new-session", "-d", "-x", "120", "-y", "40", "env"];
    let cli = std::iter::once(&sandbox.runtime.program).chain(&sandbox.args).map(String::as_str);
    sandbox.run("tmux", &Vec::from_iter(session.into_iter().chain(cli)))?;
    sandbox.agent = "adopted";
    let adopt = ["agent", "adopt", "adopted", "--pane", "%0", "--socket", &socket];
    sandbox.wait_for("gt to recognise the CLI", || sandbox.gt(&adopt).ok())?;
    sandbox.stub.answer_with("say", REPLY)?;
    let mut has_nudged = false;
    sandbox.wait_for("a message to reach the model", || {
        let status = sandbox.status();
        // A person would answer the question about trusting the folder, which may come after the input box.
        if let Some(id) = status["question"]["id"].as_str() {
            let yes = status["question"]["yes"].as_u64().unwrap_or(1).to_string();
            sandbox.gt(&["answer", "adopted", &yes, "--question", id]).ok()?;
        }
        if status["state"] == "idle" && !has_nudged {
            has_nudged = sandbox.gt(&["nudge", "adopted", "You are adopted"]).is_ok();
        }
        prompts_with(sandbox, "You are adopted").pop()
    })?;
    await_idle(sandbox)?;
    check_sent_once(sandbox, "You are adopted")?;
    sandbox.end_users_server()
}

fn headless(sandbox: &mut Sandbox) -> Result<()> {
    let (prompt, lacking) = ("Work without a terminal", sandbox.runtime.lacking());
    sandbox.gt(&["down", "--force"])?;
    sandbox.env.insert("GT_DEGRADED".into(), "1".into());
    sandbox.agent = "headless";
    sandbox.configure(prompt, "")?;
    sandbox.gt(&["up", "--quiet"])?;
    let first = await_prompt(sandbox, prompt)?;
    if !lacking.contains_key(&Role) {
        check_has_role(&first)?;
    }
    let exit = await_event(sandbox, "agent.exited")?;
    ensure!(exit["exit_status"] == 0, "it {}", exit["reason"].as_str().unwrap_or("failed"));
    let sent = sandbox.stub.requests().len();
    sandbox.gt(&["mail", "send", "headless", "-s", "One more thing"])?;
    let next = sandbox.wait_for("its next turn", || sandbox.stub.requests().into_iter().nth(sent))?;
    let has_history = next.body.contains(prompt) && next.body.contains(REPLY);
    ensure!(has_history || lacking.contains_key(&Resume), "its next run does not have the earlier messages");
    Ok(())
}

fn ask(sandbox: &mut Sandbox) -> Result<()> {
    sandbox.gt(&["down", "--force"])?;
    sandbox.env.remove("GT_DEGRADED");
    // Boot asks its model about a Deacon that is alive and has never reported.
    let deacon = json!({ "command": ["sh", "-c", "echo compiling; exec sleep 600"], "very_stale": "1ms" });
    let boot = json!({ "runtime": sandbox.runtime.name, "args": sandbox.args });
    sandbox.write_config(&toml::to_string(&json!({ "deacon": deacon, "boot": boot }))?)?;
    sandbox.gt(&["deacon", "start"])?;
    sandbox.wait_for("the Deacon", || {
        sandbox.gt(&["peek", "deacon"]).ok().filter(|it| it.contains("compiling"))
    })?;
    sandbox.stub.answer_with("say", &json!({ "action": "nothing", "reason": REPLY }).to_string())?;
    let reason = sandbox.json(&["boot", "triage"])?["reason"].take();
    ensure!(reason.to_string().contains(REPLY), "Boot did not get the answer: {reason}");
    let file = sandbox.home().join("asked");
    sandbox.stub.answer_with("tool", &format!("touch {}", shell::quote(&file.to_string_lossy())))?;
    sandbox.gt(&["boot", "triage"])?;
    ensure!(!file.exists(), "it ran a command for the model");
    Ok(())
}

/// Sends a message that contains `words`, waits for the end of its turn, and returns its request.
fn converse(sandbox: &Sandbox, message: &str, words: &str) -> Result<StubRequest> {
    sandbox.stub.answer_with("say", REPLY)?;
    sandbox.gt(&["nudge", sandbox.agent, message])?;
    let request = await_prompt(sandbox, words)?;
    await_idle(sandbox).map(|()| request)
}

/// Lets the model answer again, and waits until the agent has had an answer without any help from the script.
fn await_recovery(sandbox: &Sandbox) -> Result<()> {
    let sent = sandbox.stub.requests().len();
    sandbox.stub.answer_with("say", REPLY)?;
    sandbox.wait_for("it to go on", || {
        sandbox.stub.requests().into_iter().skip(sent).find(|it| it.mode == "say")
    })?;
    await_idle(sandbox)
}

/// Returns the requests that a message with these `words` has caused.
fn prompts_with(sandbox: &Sandbox, words: &str) -> Vec<StubRequest> {
    sandbox.stub.requests().into_iter().filter(|it| !it.after_tool && it.text.contains(words)).collect()
}

fn await_prompt(sandbox: &Sandbox, words: &str) -> Result<StubRequest> {
    sandbox.wait_for(&format!("{words:?} to reach the model"), || {
        prompts_with(sandbox, words).into_iter().next()
    })
}

fn await_state(sandbox: &Sandbox, state: &str) -> Result<()> {
    sandbox.wait_for(&format!("the state {state}"), || (sandbox.status()["state"] == state).then_some(()))
}

fn await_idle(sandbox: &Sandbox) -> Result<()> {
    await_state(sandbox, "idle")
}

fn await_event(sandbox: &Sandbox, kind: &str) -> Result<Value> {
    sandbox.wait_for(&format!("the event {kind}"), || sandbox.events(kind).pop())
}

fn await_last_turn(sandbox: &Sandbox, outcome: &str) -> Result<Value> {
    let find = || Some(sandbox.status()["last_turn"].take()).filter(|last| last["outcome"] == outcome);
    sandbox.wait_for(&format!("a report that the turn has ended as {outcome}"), find)
}

fn check_sent_once(sandbox: &Sandbox, words: &str) -> Result<()> {
    let times = prompts_with(sandbox, words).iter().map(|it| it.text.matches(words).count()).sum();
    ensure!(times == 1, "the model got {words:?} {}", text::count(times, "time"));
    Ok(())
}

fn check_has_role(request: &StubRequest) -> Result<()> {
    ensure!(request.body.contains(OF_ROLE), "the first request lacks the prompt for the agent's role");
    Ok(())
}

/// Sends the most pressing kind of nudge, and fails if it is typed.
fn check_held_back(sandbox: &Sandbox, message: &str) -> Result<()> {
    let delivery = sandbox.json(&["nudge", AGENT, message, "--mode", "immediate"])?;
    ensure!(delivery["result"] == "queued", "a message was typed when that was not safe");
    Ok(())
}

/// Presses keys in the agent's terminal, as a person would.
fn press(sandbox: &Sandbox, keys: &[&str]) -> Result<()> {
    let (town, agent) = (sandbox.json(&["status"])?, sandbox.status());
    let (socket, pane) =
        town["tmux"]["socket_path"].as_str().zip(agent["pane"].as_str()).context("it has no terminal")?;
    sandbox.run("tmux", &[&["-S", socket, "send-keys", "-t", pane], keys].concat()).map(drop)
}
