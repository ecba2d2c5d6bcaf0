//! What one run's hooks have told us. Pure.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::record::RunId;
use crate::os::moment::Moment;
use crate::store::Document;

pub const LOOP_LENGTH: usize = 10;
/// Calls this far apart are somebody waiting for something.
const POLLING_GAP: Duration = Duration::from_secs(30);
/// So are calls that sleep on purpose, however briefly.
const POLLING_GAP_WITH_SLEEP: Duration = Duration::from_secs(1);
const OPEN_CALLS_KEPT: usize = 32;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Activity {
    pub run: Option<RunId>,
    pub session_started: Option<Moment>,
    pub last_hook: Option<Moment>,
    pub turn: Turn,
    pub prompts: u64,
    pub turns_done: u64,
    pub tools_started: u64,
    pub tools_done: u64,
    pub open_calls: Vec<ToolCall>,
    /// Until the model acts on it, an interruption can take it out of the conversation.
    pub unanswered_prompt: Option<String>,
    pub repeats: Repeats,
    /// The role's prompt is in the conversation.
    pub is_primed: bool,
}

impl Document for Activity {
    const KIND: &'static str = "activity";
    const IS_REBUILT: bool = true;
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Turn {
    #[default]
    Over,
    /// No hook says that a turn was interrupted, so this can be out of date.
    Open,
    Asking,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ToolCall {
    pub tool: String,
    /// A fingerprint of the tool and its input.
    pub id: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Repeats {
    pub tool: String,
    outcome: String,
    sleeps: bool,
    /// When the latest of the identical calls ended.
    times: Vec<Moment>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Repetition {
    #[default]
    None,
    Polling,
    Loop,
}

pub enum Hook {
    SessionStart,
    Prompt(String),
    ToolStart(ToolCall),
    Approval,
    ToolEnd {
        call: ToolCall,
        result: String,
        command: String,
    },
    /// Nothing is known of the call, so it repeats nothing.
    UnknownToolEnd,
    TurnEnd,
    TurnFailed,
}

impl Activity {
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
                if let Some(place) = self.open_calls.iter().position(|open| *open == call) {
                    self.open_calls.remove(place);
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

    pub fn start_over(&mut self, turn: Turn) {
        self.turn = turn;
        self.open_calls = Vec::new();
        self.repeats = Repeats::default();
    }

    pub fn has_hooks(&self) -> bool {
        self.last_hook.is_some()
    }
}

impl Repeats {
    fn note(&mut self, call: ToolCall, result: &str, command: &str, now: Moment) {
        let outcome = format!("{}:{result}", call.id);
        let words = Vec::from_iter(command.split([' ', ';', '\n']));
        if outcome != self.outcome || is_gts_own_wait(&words) {
            *self = Repeats { tool: call.tool, outcome, sleeps: words.contains(&"sleep"), times: Vec::new() };
        }
        self.times.push(now);
        self.times.drain(..self.times.len().saturating_sub(LOOP_LENGTH));
    }

    pub fn repetition(&self) -> Repetition {
        let (Some(first), Some(last)) = (self.times.first(), self.times.get(LOOP_LENGTH - 1)) else {
            return Repetition::None;
        };
        let gap = last.since(*first) / (LOOP_LENGTH as u32 - 1);
        if gap >= if self.sleeps { POLLING_GAP_WITH_SLEEP } else { POLLING_GAP } {
            Repetition::Polling
        } else {
            Repetition::Loop
        }
    }
}

/// A command of ours whose work is to wait.
pub fn is_gts_own_wait(words: &[impl AsRef<str>]) -> bool {
    let has = |wanted: &str| words.iter().any(|word| word.as_ref() == wanted);
    words.iter().any(|word| word.as_ref().rsplit('/').next() == Some("gt"))
        && (has("--until-attention") || has("health-check"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each call as its command and its result, `gap` seconds apart.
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
    fn ten_identical_calls_are_a_loop_unless_they_are_slow_or_ours() {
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
