//! The data that the page shows, in named parts, so that only the parts that change are sent again.

use std::collections::BTreeMap;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};
use serde_json::{Value, json};

use super::screen;
use crate::address::OVERSEER;
use crate::agent::observe::observer::Observer;
use crate::agent::observe::output;
use crate::agent::observe::snapshot::AgentSnapshot;
use crate::agent::observe::timeline;
use crate::context::Context;
use crate::os::Mode;
use crate::overview::tasks::TaskSummary;
use crate::overview::{Overview, Tone, story, usage};
use crate::store::events::Event;
use crate::store::mail::{Folder, Message};
use crate::store::spans::Span;
use crate::town::Town;
use crate::{mail, text};

/// The JSON of each part, by name.
pub type Parts = BTreeMap<String, Value>;

const MESSAGES_SHOWN: usize = 30;
const BODY_LENGTH: usize = 4000;
const EVENTS_READ: u32 = 5000;
const STORY_ENTRIES_SHOWN: usize = 150;
/// The period whose events are counted in the summary line.
const SUMMARY_PERIOD: TimeDelta = TimeDelta::hours(12);

/// Reads every part. If the town cannot be read, the only parts are `error` and `now`.
pub fn read_all(town: &Town) -> Parts {
    let now = Utc::now();
    let mut parts = try_read_all(town, now)
        .unwrap_or_else(|error| Parts::from([("error".into(), format!("{error:#}").into())]));
    parts.insert("now".into(), now.timestamp_millis().into());
    parts
}

fn try_read_all(town: &Town, now: DateTime<Utc>) -> Result<Parts> {
    let context = Context::open(town.clone())?;
    let observer = Observer::new(&context);
    let overview = Overview::take(&context, &observer)?;
    let events = context.store.events_since(None, now - timeline::LENGTH, EVENTS_READ)?;
    let mut timelines = timeline::read(&context, now - timeline::LENGTH)?;

    let mut parts = Parts::from([
        ("status".into(), status(&overview)),
        ("tiers".into(), json!(overview.tiers())),
        ("mail".into(), mailbox(&context)?),
        ("usage".into(), usage::by_hour(&context)?),
        ("story".into(), story_part(&context, &events, now)?),
    ]);
    for agent @ AgentSnapshot { address, .. } in &overview.agents {
        let samples = context.store.samples(address)?;
        let memory = samples.iter().map(|sample| json!([sample.time.timestamp_millis(), sample.rss_bytes]));
        let spans = timelines.remove(address).unwrap_or_default();
        let is_crash_or_kill = |event: &&Event| {
            event.agent.as_ref() == Some(address) && (story::is_crash(event) || event.kind == "agent.killed")
        };
        let crashes = events.iter().filter(is_crash_or_kill).map(|event| event.time.timestamp_millis());
        let history = json!({
            "memory": Vec::from_iter(memory),
            "spans": Vec::from_iter(spans.iter().map(span)),
            "crashes": Vec::from_iter(crashes),
        });
        parts.insert(format!("history:{address}"), history);
        parts.insert(format!("screen:{address}"), screen_of(&context, &observer, agent).into());
    }
    Ok(parts)
}

/// The output of `gt status --json`, with a tone added to each agent and worker.
fn status(overview: &Overview) -> Value {
    let mut status = overview.to_json();
    for (index, agent) in overview.agents.iter().enumerate() {
        status["agents"][index]["tone"] = json!(Tone::of_agent(agent));
    }
    for (index, worker) in overview.workers.iter().enumerate() {
        status["workers"][index]["tone"] = json!(worker.tone());
    }
    status
}

/// One span of an agent's timeline, as `[state, since, until]` in epoch milliseconds.
fn span(Span { state, since, until, .. }: &Span) -> Value {
    json!([state, since.timestamp_millis(), until.timestamp_millis()])
}

/// The summary line of recent events, and the story's entries with the newest first.
fn story_part(context: &Context, events: &[Event], now: DateTime<Utc>) -> Result<Value> {
    let recent =
        &events[events.iter().position(|event| event.time > now - SUMMARY_PERIOD).unwrap_or(events.len())..];
    let mut entries =
        story::to_entries(&context.store, events.iter().filter(|event| !story::is_routine(event)))?;
    entries.sort_by_key(|entry| std::cmp::Reverse((entry.until, entry.id)));
    entries.truncate(STORY_ENTRIES_SHOWN);
    let is_cut = recent.len() == EVENTS_READ as usize;
    let period = if is_cut {
        format!("{EVENTS_READ} events")
    } else {
        format!("{} hours", SUMMARY_PERIOD.num_hours())
    };
    Ok(
        json!({ "tally": format!("The last {period}: {}.", story::count_summary(recent)), "passages": entries }),
    )
}

/// The user's mail, with the unread messages first.
fn mailbox(context: &Context) -> Result<Value> {
    let mut messages = context.store.messages(OVERSEER, Folder::Unread, MESSAGES_SHOWN as u32)?;
    let inbox = context.store.messages(OVERSEER, Folder::Inbox, MESSAGES_SHOWN as u32)?;
    messages.extend(inbox.into_iter().filter(|message| message.read));
    messages.truncate(MESSAGES_SHOWN);
    let entry = |Message { id, time, read, letter }: &Message| {
        json!({
            "id": mail::id_text(*id), "time": time, "read": read, "from": letter.from,
            "subject": text::one_line(&letter.subject),
            "body": text::printable(&text::shorten(&letter.body, BODY_LENGTH)),
        })
    };
    Ok(messages.iter().map(entry).collect())
}

/// The end of the agent's screen or log with its colours. It is that of the current run, or of the last run while that
/// can still be read.
pub fn screen_of(context: &Context, observer: &Observer, agent: &AgentSnapshot) -> Option<Value> {
    let printed = match agent.as_cli_snapshot().and_then(|cli| cli.subject.terminal.as_ref()) {
        Some(terminal) => terminal.tmux.capture(&terminal.pane).ok()?.cells,
        None => {
            let run = agent.record.latest_run()?;
            match run.location.mode {
                Mode::Normal => context.town.tmux().capture(observer.pane(run).ok()??).ok()?.cells,
                Mode::Degraded => output::printed(context, run).ok()?,
            }
        }
    };
    Some(screen::to_runs(&printed))
}

/// Reads the part `work`: what each agent has done in the summary's period. It is read apart, since it runs git.
pub fn read_work(town: &Town) -> Result<Parts> {
    let context = Context::open(town.clone())?;
    let since = Utc::now() - SUMMARY_PERIOD;
    let events = context.store.events_since(None, since, EVENTS_READ)?;
    Ok(Parts::from([("work".into(), json!(story::work::of_period(&context, since, &events, None)?))]))
}

/// Reads the part `tasks`: those that are open or have ended within a day. It is read apart, since it runs git.
pub fn read_tasks(town: &Town) -> Result<Parts> {
    let summaries = TaskSummary::since(&Context::open(town.clone())?, Utc::now() - timeline::LENGTH, None)?;
    let entry = |summary: &TaskSummary| {
        let mut entry = summary.to_json();
        entry["text"] = text::printable(&text::shorten(&summary.task.text, BODY_LENGTH)).into();
        (entry["tone"], entry["facts"], entry["note"]) =
            (json!(summary.tone()), summary.facts().into(), summary.note().into());
        entry
    };
    Ok(Parts::from([("tasks".into(), summaries.iter().map(entry).collect())]))
}
