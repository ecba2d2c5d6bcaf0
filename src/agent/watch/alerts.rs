//! The text of the alerts that the watch sends to the user about one agent.

use chrono::Local;

use super::remedy::what_is_wrong;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::rules::watch::response::WatchConcern;
use crate::notify::Alert;
use crate::os::Mode;
use crate::runtime::state::State;
use crate::runtime::turns::failures;
use crate::text;
use crate::town::Town;

/// The most lines of the agent's screen that an alert quotes.
const QUESTION_LINES: usize = 25;
const LONGEST_EXCERPT: usize = 1500;
/// The most characters of a question and of its options. With the advice, they fit the shortest message of any service.
const LONGEST_QUESTION: usize = 900;
const LONGEST_OPTIONS: usize = 450;

/// Builds the alert for `concern`: its title, what the screen shows, what to do, and how to attach to the agent.
/// `questions` is the number of questions that the agent has asked so far.
pub fn about<'a>(town: &Town, agent: &'a AgentSnapshot, concern: &WatchConcern, questions: u64) -> Alert<'a> {
    let address = &agent.address;
    let (name, what, advice) = match concern {
        WatchConcern::Approval => ("approval", "is waiting for an approval".into(), how_to_answer(town, agent)),
        WatchConcern::Dialog => ("dialog", "is waiting at a dialog".into(), dialog_advice(town, agent)),
        WatchConcern::Stuck(state) => (
            "stuck",
            format!("is {state}"),
            format!(
                "It seems stuck: {}. gt can safely do nothing more, so check on it yourself.",
                what_is_wrong(agent, *state)
            ),
        ),
        WatchConcern::Polling => (
            "polling",
            "keeps polling".into(),
            format!(
                "At a slow pace, {}. The agent may be waiting for something, so gt does not interrupt it.",
                what_is_wrong(agent, State::Looping)
            ),
        ),
        WatchConcern::Halted => (
            "stop-hook",
            "was looping, because a stop hook would not let its turn end".into(),
            "The hook refused every time, and each refusal cost a request to the model. gt has interrupted the \
             turn. Fix or remove that hook in the CLI's settings, and then nudge the agent."
                .into(),
        ),
        WatchConcern::PermanentError(error) => (
            "failed",
            failures::as_predicate(error),
            format!(
                "{}\n\nA retry cannot fix this. Deal with the cause, and then run `gt nudge {address} 'go on'`.",
                text::shorten(error, LONGEST_EXCERPT)
            ),
        ),
        WatchConcern::EndlessRetries => (
            "api",
            "keeps retrying a request".into(),
            "Its CLI has been retrying by itself for half an hour. gt does not interrupt that. Check the network \
             and the provider's status."
                .into(),
        ),
        WatchConcern::Suspended => (
            "suspended",
            "is suspended".into(),
            "Its CLI was stopped, probably by Ctrl-Z, and does nothing until it runs again. If its pane shows a \
             shell, type `fg` there."
                .into(),
        ),
        WatchConcern::CannotSubmit => ("submit", "cannot be sent messages".into(), submit_advice(agent)),
        WatchConcern::WaitCancelled => (
            "limit",
            "is rate limited, and its automatic continue was cancelled".into(),
            "Somebody cancelled it, so gt will not tell the agent to continue. Do that yourself when the \
             limit ends."
                .into(),
        ),
        WatchConcern::LimitNotWaited => (
            "limit",
            "is rate limited".into(),
            "recovery.continue_after_limit is off, so gt will not tell the agent to continue. Do that \
             yourself when the limit ends."
                .into(),
        ),
        WatchConcern::LongLimit(at) => (
            "limit",
            format!("is rate limited until {}", at.with_timezone(&Local).format("%a %b %-d, %H:%M")),
            "gt will tell the agent to continue at that time.".into(),
        ),
        WatchConcern::EndlessLimit => (
            "limit",
            "stays rate limited".into(),
            "Trying again has not helped so far. The account may be out of credit.".into(),
        ),
        WatchConcern::ApiErrors => (
            "api",
            "keeps getting API errors".into(),
            format!("gt has stopped trying. `gt nudge {address} 'go on'` tries again."),
        ),
        WatchConcern::ContextFull => (
            "context",
            "has a full context".into(),
            "The context could not be compacted, and gt cannot replace this agent, because gt did not \
             launch it from its runtime. Attach and begin a new conversation."
                .into(),
        ),
        WatchConcern::DraftInTheWay => (
            "draft",
            "has a draft in its input box".into(),
            "Messages are waiting for it. gt will type none of them until you send or clear the draft."
                .into(),
        ),
        WatchConcern::TakesNoInput => (
            "deaf",
            "looks idle, but takes no message".into(),
            format!("It may be frozen. `gt nudge {address} hello` says what is in the way."),
        ),
        WatchConcern::Exited => (
            "exited",
            "has exited".into(),
            format!("{}.", agent.note().unwrap_or("Its pane shows a shell".into())),
        ),
        WatchConcern::Unrecognised => (
            "unknown",
            "cannot be read".into(),
            format!(
                "gt cannot tell what the agent is doing, so it types nothing to it and would miss a \
                 stall. `gt inspect {address}` shows why."
            ),
        ),
    };
    // Each question gets its own condition, and so its own alert, even if no check fell between two of them.
    let is_question = matches!(concern, WatchConcern::Approval | WatchConcern::Dialog);
    let condition = format!("{name}:{address}:{}", if is_question { questions } else { 0 });
    let parts = [
        excerpt(agent).filter(|_| !matches!(concern, WatchConcern::PermanentError(_))),
        Some(advice),
        Some(how_to_look(town, agent)),
    ];
    let advice = Vec::from_iter(parts.into_iter().flatten()).join("\n\n");
    Alert { condition: Some(condition), agent: Some(address), title: format!("{address} {what}"), advice }
}

/// Says how to answer the open question, with a command that works from any folder if there is one.
fn how_to_answer(town: &Town, agent: &AgentSnapshot) -> String {
    let advice = agent.question().map_or("Attach to the agent to answer it.".into(), |question| {
        format!("Answer with: gt {}{}", question.answer_command(&agent.address), town_flag(town))
    });
    format!("gt has not pressed any key. {advice}")
}

fn dialog_advice(town: &Town, agent: &AgentSnapshot) -> String {
    let offers_trust = agent.as_cli_snapshot().and_then(|cli| cli.screen.as_ref()?.steps_to_choice).is_some();
    let trust_hint =
        format!("\nWith trust_folder = true under [agents.{}], gt answers this one.", agent.address);
    format!("{}{}", how_to_answer(town, agent), if offers_trust { &trust_hint } else { "" })
}

fn submit_advice(agent: &AgentSnapshot) -> String {
    let runtime = agent.as_cli_snapshot().map(|cli| &cli.subject.runtime);
    let key = runtime.map_or("Enter", |runtime| runtime.input.submit_key());
    let name = runtime.map_or("NAME", |runtime| &runtime.name);
    format!(
        "{key} did not send gt's text, so gt took the text back and kept the message. The usual cause is a key \
         binding of your own. Bind {key} to sending again, or name the key that sends as `submit` under [input] \
         in the town's runtimes/{name}.toml, which `gt runtime show {name}` prints."
    )
}

/// The question or the error that the agent is waiting at, if there is one.
pub fn excerpt(agent: &AgentSnapshot) -> Option<String> {
    if let Some(question) = agent.question() {
        let length = question.text.chars().count();
        let rest = format!("\n(`gt answer {}` shows all {length} characters.)", agent.address);
        let rest = if length > LONGEST_QUESTION { rest } else { String::new() };
        let options = text::shorten(&question.option_lines(), LONGEST_OPTIONS);
        return Some(format!("{}{rest}\n\n{options}", text::shorten(&question.text, LONGEST_QUESTION)));
    }
    let cli = agent
        .as_cli_snapshot()
        .filter(|cli| cli.verdict.state.is_waiting() || cli.verdict.state.is_error())?;
    let excerpt = text::last_lines(&cli.words(), QUESTION_LINES).join("\n");
    Some(text::shorten(&excerpt, LONGEST_EXCERPT)).filter(|it| !it.is_empty())
}

/// Says how to look at the agent, with a command that works from any folder.
pub fn how_to_look(town: &Town, agent: &AgentSnapshot) -> String {
    let has_terminal =
        agent.is_adopted() || agent.living_run().is_some_and(|run| run.location.mode == Mode::Normal);
    let command = if has_terminal { "Attach with: gt attach" } else { "See its output with: gt peek" };
    format!("{command} {}{}", agent.address, town_flag(town))
}

/// The flag with which a command works from any folder, after a space. A host's alerts have none, since they are read in
/// its town.
pub fn town_flag(town: &Town) -> String {
    if town.is_host() {
        return String::new();
    }
    format!(" --town {}", shlex::try_quote(&town.root_text()).unwrap_or_default())
}
