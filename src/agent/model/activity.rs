//! What one run's hooks have reported: its turns, its tool calls, and any repetition. This module does no I/O.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::record::RunId;
use crate::os::moment::Moment;
use crate::store::Document;

/// How many identical tool calls in a row count as a loop, or as polling.
pub const LOOP_LENGTH: usize = 10;
/// Identical calls that are on average this far apart are polling: the agent is waiting for something.
const POLLING_GAP: Duration = Duration::from_secs(30);
/// The shorter gap that is enough for calls that contain a `sleep`, since those wait on purpose.
const POLLING_GAP_WITH_SLEEP: Duration = Duration::from_secs(1);
const OPEN_CALLS_KEPT: usize = 32;

/// A summary of the hooks that one run of an agent CLI has called.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Activity {
    /// The run that this summary is about.
    pub run: Option<RunId>,
    /// When the run's first session-start hook ran.
    pub session_started: Option<Moment>,
    pub last_hook: Option<Moment>,
    pub turn: Turn,
    /// The number of messages that have been submitted to the CLI.
    pub prompts: u64,
    pub turns_done: u64,
    pub tools_started: u64,
    pub tools_done: u64,
    /// The tool calls that have started and not yet ended.
    pub open_calls: Vec<ToolCall>,
    /// The last message, until the model acts on it. It is kept because an interruption before then can remove it from
    /// the conversation.
    pub unanswered_prompt: Option<String>,
    pub repeats: Repeats,
    /// Whether the prompt for the agent's role is in the conversation.
    pub is_primed: bool,
}

impl Document for Activity {
    const KIND: &'static str = "activity";
    const IS_REBUILT: bool = true;
}

/// The state of the current turn, according to the hooks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Turn {
    /// No turn is in progress.
    #[default]
    Over,
    /// A turn is in progress. This can be out of date, because no hook reports that a turn was interrupted.
    Open,
    /// The CLI is asking for an approval.
    Asking,
}

/// One call of a tool by the model.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ToolCall {
    pub tool: String,
    /// A fingerprint of the tool and its input.
    pub id: String,
}

/// The current series of identical tool calls with identical results.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Repeats {
    pub tool: String,
    /// The call's id and its result. The next call continues the series only if it has the same.
    outcome: String,
    /// Whether the call's command contains a `sleep`.
    sleeps: bool,
    /// When each of the last `LOOP_LENGTH` calls of the series ended.
    times: Vec<Moment>,
}

/// What a series of identical tool calls amounts to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Repetition {
    /// The series is shorter than `LOOP_LENGTH`.
    #[default]
    None,
    /// The calls are slow, so the agent is probably waiting for something.
    Polling,
    /// The calls are rapid, so the agent is stuck.
    Loop,
}

/// An event that an agent CLI reports through a hook.
pub enum Hook {
    SessionStart,
    /// A message with this text was submitted.
    Prompt(String),
    ToolStart(ToolCall),
    /// The CLI is about to ask for an approval.
    Approval,
    ToolEnd {
        call: ToolCall,
        result: String,
        command: String,
    },
    /// A tool call ended, but nothing is known about it, so it does not count as a repeat.
    UnknownToolEnd,
    TurnEnd,
    TurnFailed,
}

impl Activity {
    /// Updates the summary with one hook event.
    pub fn note(&mut self, hook: Hook, now: Moment) {
        self.last_hook = Some(now);
        match hook {
            Hook::SessionStart => self.session_started = self.session_started.or(Some(now)),
            Hook::Prompt(text) => {
                self.prompts += 1;
                self.start_over(Turn::Open);
                self.unanswered_prompt = Some(text);
            }
            Hook::ToolStart(call) => {
                self.tools_started += 1;
                self.turn = Turn::Open;
                self.unanswered_prompt = None;
                self.open_calls.drain(..self.open_calls.len().saturating_sub(OPEN_CALLS_KEPT));
                self.open_calls.push(call);
            }
            Hook::Approval => self.turn = Turn::Asking,
            Hook::ToolEnd { call, result, command } => {
                self.tools_done += 1;
                self.turn = Turn::Open;
                if let Some(index) = self.open_calls.iter().position(|open| *open == call) {
                    self.open_calls.remove(index);
                }
                self.repeats.note(call, &result, &command, now);
            }
            Hook::UnknownToolEnd => {
                self.tools_done += 1;
                self.turn = Turn::Open;
                self.repeats = Repeats::default();
                self.open_calls.pop();
            }
            Hook::TurnEnd => {
                self.turns_done += 1;
                self.start_over(Turn::Over);
                self.unanswered_prompt = None;
            }
            Hook::TurnFailed => self.start_over(Turn::Over),
        }
    }

    /// Sets the turn's state, and forgets the open and repeated calls of the previous turn.
    pub fn start_over(&mut self, turn: Turn) {
        self.turn = turn;
        self.open_calls = Vec::new();
        self.repeats = Repeats::default();
    }

    /// Returns true if this run has called at least one hook.
    pub fn has_hooks(&self) -> bool {
        self.last_hook.is_some()
    }
}

impl Repeats {
    fn note(&mut self, call: ToolCall, result: &str, command: &str, now: Moment) {
        let outcome = format!("{}:{result}", call.id);
        let words = Vec::from_iter(command.split([' ', ';', '\n']));
        if outcome != self.outcome || is_gt_wait_command(&words) {
            *self = Repeats { tool: call.tool, outcome, sleeps: words.contains(&"sleep"), times: Vec::new() };
        }
        self.times.push(now);
        self.times.drain(..self.times.len().saturating_sub(LOOP_LENGTH));
    }

    pub fn repetition(&self) -> Repetition {
        let Some(first) = self.times.first() else { return Repetition::None };
        let Some(last) = self.times.get(LOOP_LENGTH - 1) else { return Repetition::None };
        let gap = last.since(*first) / (LOOP_LENGTH as u32 - 1);
        if gap >= if self.sleeps { POLLING_GAP_WITH_SLEEP } else { POLLING_GAP } {
            Repetition::Polling
        } else {
            Repetition::Loop
        }
    }
}

/// Returns true if this command line is a `gt` command that is meant to wait.
pub fn is_gt_wait_command(words: &[impl AsRef<str>]) -> bool {
    let has = |wanted: &str| words.iter().any(|word| word.as_ref() == wanted);
    words.iter().any(|word| word.as_ref().rsplit('/').next() == Some("gt"))
        && (has("--until-attention") || has("health-check"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Classifies a series of calls that are `gap` seconds apart. Each call is a command and its result.
    fn repetition(calls: impl IntoIterator<Item = (String, String)>, gap: u64) -> Repetition {
        let mut activity = Activity::default();
        for (index, (command, result)) in calls.into_iter().enumerate() {
            let call = ToolCall { tool: "Bash".into(), id: command.clone() };
            activity.note(Hook::ToolStart(call.clone()), Moment::at(index as u64 * gap));
            activity.note(Hook::ToolEnd { call, result, command }, Moment::at(index as u64 * gap));
        }
        assert!(activity.open_calls.is_empty());
        activity.repeats.repetition()
    }

    fn same(command: &str, times: usize) -> Vec<(String, String)> {
        vec![(command.into(), "result".into()); times]
    }

    #[test]
    fn ten_identical_calls_are_a_loop_unless_they_are_slow_or_a_gt_wait() {
        assert_eq!(repetition(same("make", 9), 5), Repetition::None);
        assert_eq!(repetition(same("make", 10), 5), Repetition::Loop);
        assert_eq!(repetition(same("gh pr checks", 10), 30), Repetition::Polling);
        assert_eq!(repetition(same("sleep 5; gh pr checks", 12), 5), Repetition::Polling);
        assert_eq!(repetition(same("gt deacon patrol --until-attention", 30), 1), Repetition::None);
    }

    #[test]
    fn results_too_large_to_read_are_no_loop_and_leave_no_call_open() {
        let mut activity = Activity::default();
        for second in 0..20 {
            activity.note(Hook::ToolStart(ToolCall::default()), Moment::at(second));
            activity.note(Hook::UnknownToolEnd, Moment::at(second));
        }
        assert_eq!((activity.repeats.repetition(), activity.open_calls.len()), (Repetition::None, 0));
    }

    #[test]
    fn a_changing_input_or_result_is_no_loop() {
        assert_eq!(repetition((0..20).map(|n| (format!("read {n}"), "x".into())), 1), Repetition::None);
        assert_eq!(repetition((0..20).map(|n| ("make".into(), n.to_string())), 1), Repetition::None);
        assert_eq!(
            repetition([same("make", 9), same("ls", 1), same("make", 9)].concat(), 1),
            Repetition::None
        );
    }
}
