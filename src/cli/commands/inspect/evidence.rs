//! The evidence for an agent's state, in words.

use std::path::PathBuf;

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::agent::delivery::queue;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::turns::{Turn, TurnEnd, TurnOutcome, TurnRecord};
use crate::agent::observe::cli::CliSnapshot;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::context::Context;
use crate::os::{Mode, clock};
use crate::overview::chain::ago;
use crate::runtime::screen::{Input, ScreenReading};
use crate::{address, text};

/// One row of the evidence for an agent's state.
#[derive(Serialize)]
pub struct Evidence {
    /// Where the evidence comes from, such as `process`, `hooks` or `screen`.
    pub source: &'static str,
    /// What that source shows, in words.
    pub says: String,
}

/// A file of the agent's run, such as its transcript or its log.
#[derive(Serialize)]
pub struct RunFile {
    pub path: PathBuf,
    pub size: u64,
    pub modified: DateTime<Utc>,
}

/// Describes the source of evidence that decided an agent's state.
pub fn describe_source(source: &str) -> String {
    match source {
        "process" => "a check of its process".into(),
        "status" => "the status file that its CLI writes".into(),
        "hooks" => "what its CLI's hooks reported".into(),
        "stream" => "what its CLI printed".into(),
        "patrol" => "the Deacon's checks of its progress".into(),
        other => format!("its {other}"),
    }
}

pub fn evidence_of(
    context: &Context,
    agent: &AgentSnapshot,
    conversation: &Conversation,
) -> Result<Vec<Evidence>> {
    let now = clock::now();
    let process = match (agent.pid(), agent.living_run()) {
        (Some(pid), Some(run)) => format!("pid {pid}, up {}", text::duration_text(now.since(run.started))),
        (Some(pid), None) => format!("pid {pid}"),
        (None, _) => "not running".into(),
    };
    let mut all =
        vec![("process", Some(process)), ("note", agent.note().filter(|note| !note.contains("gt inspect")))];
    if let Some(CliSnapshot { activity, report, .. }) = agent.as_cli_snapshot() {
        let turns = &activity.turns;
        let calls = text::count(activity.tools_started as usize, "tool call");
        let last_hook = activity.last_hook.map(|last| format!("{calls}; the last ran {}", ago(last.wall)));
        all.push(("hooks", last_hook.or(Some("none has run".into()))));
        all.push(("turn", activity.has_reports().then(|| describe_turn(turns))));
        for (id, subagent) in &turns.subagents {
            let task = turns.background.iter().find(|task| task.id == *id);
            let task =
                task.map(|task| format!(" ({})", text::one_line(&task.description))).unwrap_or_default();
            all.push(("subagent", Some(format!("{id}{task}: {}", describe_turn(subagent)))));
        }
        let other_tasks = turns.background.iter().filter(|task| !turns.subagents.contains_key(&task.id));
        all.extend(other_tasks.map(|task| ("background", Some(text::one_line(&task.description)))));
        all.push((
            "status",
            report.as_ref().and_then(|report| report.state).map(|state| format!("it reports {state}")),
        ));
    }
    all.push(("last turn", agent.last_turn.as_ref().map(describe_end)));
    all.push(("session", conversation.id.clone()));
    let watch = agent.current_watch();
    let quiet = watch
        .and_then(|watch| watch.quiet.since)
        .zip(agent.definition.as_ref().and_then(|it| it.stall_after));
    let progress = |(since, limit)| {
        format!(
            "last seen {} ago; stall_after is {}",
            text::duration_text(now.since(since)),
            text::duration_text(limit)
        )
    };
    all.push(("progress", quiet.map(progress)));
    let tries = watch.and_then(|watch| watch.failure_series.as_ref()).filter(|problem| problem.tries > 0);
    all.push((
        "recovery",
        tries.map(|it| format!("{} after {}", text::count(it.tries as usize, "attempt"), it.kind)),
    ));
    let queued = queue::waiting(context, &agent.address)?.len();
    all.push(("queue", (queued > 0).then(|| format!("{} to be typed", text::count(queued, "nudge")))));

    let mut evidence =
        Vec::from_iter(all.into_iter().filter_map(|(source, says)| Some(Evidence { source, says: says? })));
    evidence.extend(
        agent.as_cli_snapshot().and_then(|cli| cli.screen.as_ref()).into_iter().flat_map(screen_evidence),
    );
    Ok(evidence)
}

/// Summarises the current turn of a conversation or a subagent.
fn describe_turn(turns: &TurnRecord) -> String {
    let state = match turns.turn {
        Turn::Over => "no turn is open",
        Turn::Open => "a turn is open",
        Turn::Asking => "it has asked a question",
    };
    let retries = turns.retries() as usize;
    let facts = [
        Some(state.to_owned()),
        turns.open_calls().last().map(|call| format!("{} was called {}", call.tool, ago(call.started))),
        (retries > 0).then(|| format!("a request has been repeated {}", text::count(retries, "time"))),
        turns.repetition().filter(|_| turns.turn != Turn::Over).map(|repetition| repetition.describe()),
    ];
    Vec::from_iter(facts.into_iter().flatten()).join("; ")
}

fn describe_end(end: &TurnEnd) -> String {
    let outcome = match end.outcome {
        TurnOutcome::Done => "it ended",
        TurnOutcome::Failed => "it failed",
        TurnOutcome::Interrupted => "it was interrupted",
    };
    let message =
        if end.message.is_empty() { String::new() } else { format!(": {}", text::one_line(&end.message)) };
    format!("{outcome} {}{message}", ago(end.ended_at))
}

pub fn screen_evidence(reading: &ScreenReading) -> Vec<Evidence> {
    let rule = reading
        .rule
        .as_ref()
        .map_or("no rule matches".into(), |rule| format!("{} by the rule {rule}", reading.state));
    let input = match &reading.input {
        Input::Absent => "no input box",
        Input::Empty => "an empty input box",
        Input::Draft(_) => "a draft in the input box",
    };
    let words = Some(text::one_line(&reading.words)).filter(|words| !words.is_empty());
    let shown = words.map(|says| Evidence { source: "shows", says });
    [Evidence { source: "screen", says: format!("{rule}; {input}") }].into_iter().chain(shown).collect()
}

pub fn files_of(context: &Context, agent: &AgentSnapshot, conversation: &Conversation) -> Vec<RunFile> {
    let town = &context.town;
    let cli = agent.as_cli_snapshot();
    let log = agent
        .record
        .location()
        .filter(|location| location.mode == Mode::Degraded)
        .map(|location| town.direct().log_path(&location.session));
    let paths = [
        cli.and_then(|cli| cli.transcript().cloned()).or(conversation.transcript.clone()),
        cli.and_then(|cli| cli.subject.reader.status_file.clone()),
        log,
        (agent.address == address::DEACON).then(|| town.heartbeat_file()),
    ];
    let describe = |path: PathBuf| {
        let file = path.metadata().ok()?;
        let since_epoch = file.modified().ok()?.duration_since(std::time::UNIX_EPOCH).ok()?;
        Some(RunFile {
            size: file.len(),
            modified: DateTime::from_timestamp_millis(since_epoch.as_millis() as i64)?,
            path,
        })
    };
    paths.into_iter().flatten().filter_map(describe).collect()
}
