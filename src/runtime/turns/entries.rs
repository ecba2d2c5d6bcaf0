//! Turning the lines of a transcript or of a headless CLI's stream into events.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::path::Path;

use chrono::{DateTime, Utc};
use serde::Deserialize;
use serde_json::Value;

use super::event::{CallReference, ErrorReport, TurnEvent};
use super::tool_call::{ToolCall, WaitRule};
use super::tool_result::ToolResult;
use super::whole_pattern::WholePattern;
use crate::runtime::screen::pattern::{Pattern, finds, without};
use crate::runtime::template::Template;
use crate::text;

/// The most bytes that are kept of a prompt, a reply or an error.
const TEXT_KEPT: usize = 4000;
/// How much of a value a condition is tested against, in bytes.
const VALUE_TESTED: usize = 300;
/// How much of the start and of the end of a result is compared with other results, in bytes.
const RESULT_COMPARED: usize = 16 << 10;

/// How to find and read a file of JSON lines: the `[transcript]` or the `[stream]` table.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LogFormat {
    /// A glob that finds the transcript when no hook has named it.
    pub file: Option<Template>,
    /// A glob for the transcripts among which to search if the session's id is not known either.
    pub candidates: Option<Template>,
    /// The values that a candidate's first line has, by JSON pointer, if it is of a main conversation in `{dir}`.
    pub first_entry: BTreeMap<String, Template>,
    /// A JSON pointer to the session's id in a candidate's first line.
    pub session: Option<String>,
    /// A JSON pointer to the conversation's folder, in the first entry that has one.
    pub folder: Option<String>,
    /// A glob that finds the transcripts of the conversation's subagents.
    pub subagents: Option<Template>,
    /// Whether the file records the end of every turn, so that an open turn can be believed against the screen.
    pub ends_every_turn: bool,
    /// A JSON pointer to the time of an entry.
    time: Option<String>,
    /// A pattern for the lines to skip.
    noise: Option<Pattern>,
    /// The part of a tool's result that differs between results that are otherwise the same.
    varies: Option<Pattern>,
    entries: Vec<EntryRule>,
}

/// A rule that reads one event from a line. A pointer that starts with `/` is into the line, and any other is into the
/// current item of `each`.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct EntryRule {
    event: EventKind,
    /// A pointer to a list. The rule is then tried on each of its items.
    each: Option<String>,
    /// The conditions, as a pattern for the value at each pointer. A missing value is empty.
    #[serde(default)]
    when: BTreeMap<String, WholePattern>,
    /// The pointer to the event's message, or to a call's input or result.
    text: Option<String>,
    /// The pointer to the id of a call or of a subagent.
    id: Option<String>,
    /// The pointer to the name of a call's tool.
    tool: Option<String>,
    /// The pointers to the parts of an error's code.
    #[serde(default)]
    code: Vec<String>,
}

/// The names of the events that a rule can give. `TurnEvent` says what each means.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum EventKind {
    Prompt,
    Request,
    Retry,
    Output,
    Reply,
    Call,
    Question,
    Result,
    StopRefused,
    Done,
    Failed,
    Interrupted,
    Reset,
    Subagent,
}

/// The events of one line.
#[derive(Default)]
pub struct LogEntry {
    /// The time that the line gives, if it gives one.
    pub time: Option<DateTime<Utc>>,
    pub events: Vec<TurnEvent>,
}

/// A line, and the item of one of its lists that a rule is being tried on.
struct EntryItem<'a> {
    line: &'a Value,
    item: &'a Value,
}

impl LogFormat {
    /// Returns true if the runtime says how to read events from the file, and not only where the file is.
    pub fn has_rules(&self) -> bool {
        !self.entries.is_empty()
    }

    /// Reads one line. A format without rules takes every line that is not noise for output.
    pub fn read(&self, line: &str, waits: &[WaitRule], now: DateTime<Utc>) -> LogEntry {
        if line.is_empty() || finds(&self.noise, line) {
            return LogEntry::default();
        }
        if !self.has_rules() {
            return LogEntry { time: None, events: vec![TurnEvent::Output] };
        }
        let Ok(line) = serde_json::from_str::<Value>(line) else { return LogEntry::default() };
        let time = self.time_of(&line);
        let events =
            self.matches(&line).map(|(rule, item)| self.event(rule, &item, waits, time.unwrap_or(now)));
        LogEntry { time, events: events.collect() }
    }

    /// Returns the time that a line gives, if it gives one.
    pub fn time_of(&self, line: &Value) -> Option<DateTime<Utc>> {
        line.pointer(self.time.as_ref()?)?.as_str()?.parse().ok()
    }

    /// Whether the `subagents` glob names the parent's transcript or session, and so finds subagents without their ids.
    pub fn finds_all_subagents(&self) -> bool {
        self.subagents.as_ref().is_some_and(|glob| glob.uses("transcript") || glob.uses("session"))
    }

    /// Returns the pointers at which a line can have the id of a subagent that it starts.
    pub fn subagent_pointers(&self) -> impl Iterator<Item = &str> {
        self.entries
            .iter()
            .filter(|rule| rule.event == EventKind::Subagent)
            .filter_map(|rule| rule.id.as_deref())
    }

    /// Returns the ids of the subagents that a line starts.
    pub fn subagents_started<'a>(&'a self, line: &'a Value) -> impl Iterator<Item = String> {
        let starts = self.matches(line).filter(|(rule, _)| rule.event == EventKind::Subagent);
        starts.map(|(rule, item)| item.text(&rule.id).into_owned())
    }

    /// Returns the folder that `{home}` stands for in the path of this transcript.
    pub fn home_of<'a>(&self, transcript: &'a Path) -> Option<&'a Path> {
        let glob = self.file.as_ref().or(self.candidates.as_ref())?.to_string();
        transcript.ancestors().nth(glob.strip_prefix("{home}")?.matches('/').count())
    }

    /// Rewrites a stream for a person: its messages, tool calls and errors, and any line that is not JSON.
    pub fn readable(&self, stream: &str) -> String {
        let mut shown = String::new();
        // The parts of a message are shown only until the whole message follows them.
        let mut parts = String::new();
        for line in stream.lines() {
            let Some(entry) = serde_json::from_str::<Value>(line).ok().filter(Value::is_object) else {
                shown += &format!("{line}\n");
                continue;
            };
            for (rule, item) in self.matches(&entry) {
                let text = item.text(&rule.text);
                match rule.event {
                    EventKind::Output => parts += &text,
                    EventKind::Reply | EventKind::Failed => {
                        parts.clear();
                        shown += &format!("{text}\n");
                    }
                    EventKind::Call => {
                        shown += &format!("{} {}\n", item.text(&rule.tool), text::shorten(&text, 200))
                    }
                    EventKind::Retry => shown += &format!("Retrying: {} {text}\n", item.code(rule)),
                    _ => {}
                }
            }
        }
        shown + &parts
    }

    /// Checks that every rule has the pointers that its event needs.
    pub fn check(&self, table: &str) -> Result<(), String> {
        for (index, rule) in self.entries.iter().enumerate() {
            let missing = match rule.event {
                _ if rule.when.is_empty() && rule.each.is_none() => "when",
                EventKind::Call | EventKind::Result | EventKind::Subagent if rule.id.is_none() => "id",
                EventKind::Call if rule.tool.is_none() => "tool",
                EventKind::Call | EventKind::Result | EventKind::Reply if rule.text.is_none() => "text",
                _ => continue,
            };
            return Err(format!("entry {} of {table}.entries needs `{missing}`", index + 1));
        }
        Ok(())
    }

    /// Returns every rule that matches the line, once for each item that it matches.
    fn matches<'a>(&'a self, line: &'a Value) -> impl Iterator<Item = (&'a EntryRule, EntryItem<'a>)> {
        let items = move |rule: &'a EntryRule| match &rule.each {
            Some(list) => line.pointer(list).and_then(Value::as_array).map_or(&[][..], Vec::as_slice),
            None => std::slice::from_ref(line),
        };
        let all = self
            .entries
            .iter()
            .flat_map(move |rule| items(rule).iter().map(move |item| (rule, EntryItem { line, item })));
        all.filter(|(rule, item)| {
            rule.when.iter().all(|(pointer, pattern)| {
                let value = as_text(item.value(pointer));
                pattern.matches(&value[..value.floor_char_boundary(VALUE_TESTED)])
            })
        })
    }

    fn event(&self, rule: &EntryRule, item: &EntryItem, waits: &[WaitRule], at: DateTime<Utc>) -> TurnEvent {
        let message = || kept_text(&item.text(&rule.text));
        let error = || ErrorReport { code: item.code(rule), message: message() };
        let id = || text::shorten(&item.text(&rule.id), 200);
        match rule.event {
            EventKind::Prompt => TurnEvent::Prompt(message()),
            EventKind::Request => TurnEvent::Request,
            EventKind::Retry => TurnEvent::Retry(error()),
            EventKind::Output => TurnEvent::Output,
            EventKind::Question => TurnEvent::Question,
            EventKind::Reply => TurnEvent::Reply(message()),
            EventKind::Call => {
                let input = item.value(rule.text.as_deref().unwrap_or_default());
                TurnEvent::Call(ToolCall {
                    call_id: id(),
                    ..ToolCall::new(&item.text(&rule.tool), input, at, waits)
                })
            }
            EventKind::Result => {
                let result = item.text(&rule.text);
                let (start, rest) = result.split_at(result.floor_char_boundary(RESULT_COMPARED));
                let (middle, end) = rest.split_at(rest.len() - text::tail(rest, RESULT_COMPARED).len());
                let compared = without(&self.varies, start) + middle + &without(&self.varies, end);
                TurnEvent::Result { call: CallReference::Id(id()), result: Some(ToolResult::of(&compared)) }
            }
            EventKind::StopRefused => TurnEvent::StopRefused,
            EventKind::Done => TurnEvent::Done(message()),
            EventKind::Failed => TurnEvent::Failed(error()),
            EventKind::Interrupted => TurnEvent::Interrupted,
            EventKind::Reset => TurnEvent::Reset,
            EventKind::Subagent => TurnEvent::Subagent(id()),
        }
    }
}

impl EntryItem<'_> {
    fn value(&self, pointer: &str) -> &Value {
        let found = if pointer.starts_with('/') {
            self.line.pointer(pointer)
        } else {
            self.item.pointer(&format!("/{pointer}"))
        };
        found.unwrap_or(&Value::Null)
    }

    fn text(&self, pointer: &Option<String>) -> Cow<'_, str> {
        pointer.as_ref().map(|pointer| as_text(self.value(pointer))).unwrap_or_default()
    }

    fn code(&self, rule: &EntryRule) -> String {
        let parts = Vec::from_iter(rule.code.iter().map(|pointer| as_text(self.value(pointer))));
        text::shorten(parts.join(" ").trim(), 200)
    }
}

/// Returns a string as it is, nothing for null, and any other value as JSON.
pub fn as_text(value: &Value) -> Cow<'_, str> {
    match value {
        Value::Null => "".into(),
        Value::String(text) => text.into(),
        other => other.to_string().into(),
    }
}

/// Shortens a message for storing. The middle is left out, because an agent puts its question at the end.
pub fn kept_text(message: &str) -> String {
    let message = message.trim();
    if message.len() <= TEXT_KEPT {
        return message.into();
    }
    let start = &message[..message.floor_char_boundary(TEXT_KEPT / 4)];
    format!("{start} … {}", text::tail(message, TEXT_KEPT - start.len()))
}
