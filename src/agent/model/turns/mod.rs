//! The model of a conversation's turns, folded from everything that its CLI reports. This module does no I/O.

pub mod calls;
mod fold;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use self::calls::{CallLog, Repetition, RepetitionKind};
use crate::runtime::turns::event::{BackgroundTask, ErrorReport};
use crate::runtime::turns::tool_call::{ToolCall, Wait};

/// How long after the first report of a turn's end a second one is still about the same turn.
const SAME_END_WITHIN: TimeDelta = TimeDelta::seconds(2);
const SUBAGENTS_KEPT: usize = 32;

/// Everything that is known about the turns of one conversation, in one run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TurnRecord {
    pub turn: Turn,
    /// The last report that began or ended a turn, or asked a question.
    pub changed: Option<Report>,
    /// Whether the transcript by itself shows a turn in progress, whatever hooks have reported since.
    pub is_open_in_transcript: bool,
    pub turns_begun: u64,
    /// When the latest turn began, or was last given a message.
    began_at: DateTime<Utc>,
    /// The number of turns that ended well.
    pub turns_done: u64,
    /// A count that rises whenever the conversation or one of its subagents makes progress.
    pub steps: u64,
    /// When the model last thought, spoke or called a tool, here or in a subagent.
    pub acted_at: Option<DateTime<Utc>>,
    /// When a turn was last interrupted.
    interrupted_at: Option<DateTime<Utc>>,
    /// The number of tool calls whose results the transcript has had.
    pub calls_logged: u64,
    /// The message that began the latest turn.
    pub prompt: String,
    /// Whether the model has called a tool since that message.
    pub is_prompt_answered: bool,
    /// The model's last message.
    pub reply: String,
    /// Whether `reply` belongs to the latest turn.
    is_reply_current: bool,
    /// The number of requests that have been sent since the model last answered.
    unanswered_requests: u32,
    /// The code and the message of the error that the CLI is retrying.
    retried_error: Option<(String, String)>,
    /// The calls that hooks have reported.
    #[serde(flatten)]
    hooked: CallLog,
    /// The calls that the transcript has.
    logged: CallLog,
    /// The ends that have no event yet, and the last one. The oldest is first.
    ends: Vec<TurnEnd>,
    /// What the CLI said was still running or scheduled when the last turn ended.
    pub background: Vec<BackgroundTask>,
    /// The subagents that are running, by id.
    pub subagents: BTreeMap<String, TurnRecord>,
    /// Whether this is the record of a subagent that runs beside its parent's turn, and not within one of its calls.
    is_in_background: bool,
}

/// The state of the current turn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Turn {
    /// No turn is in progress.
    #[default]
    Over,
    /// A turn is in progress.
    Open,
    /// The CLI is asking for an approval or an answer. This stays so until the call ends, because no report says that it
    /// was given.
    Asking,
}

/// Who reported an event, and when it happened.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub source: ReportSource,
    pub at: DateTime<Utc>,
}

/// A source of events.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ReportSource {
    Hooks,
    Transcript,
    /// The output of a headless CLI.
    Stream,
    /// `gt` has concluded this itself, from the status file, from its own keys or from the end of the run.
    Inferred,
}

/// How a turn ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TurnEnd {
    pub outcome: TurnOutcome,
    began_at: DateTime<Utc>,
    pub ended_at: DateTime<Utc>,
    /// The error of a failed turn, or else the model's last message.
    pub message: String,
    /// The code of a failed turn's error.
    code: String,
    /// Whether `message` is only the last one that had been read, which a later line of the transcript may replace.
    is_message_guessed: bool,
    /// Whether a hook has reported the end.
    is_hooked: bool,
    /// Whether the end has been recorded as an event.
    is_recorded: bool,
    /// Whether the conversation has been compacted, replaced or restarted since.
    is_past: bool,
    /// When the transcript reported the failure that has replaced a hook's ordinary end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    failed_at: Option<DateTime<Utc>>,
}

/// The ways in which a turn can end.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TurnOutcome {
    Done,
    Failed,
    Interrupted,
}

impl TurnEnd {
    /// Returns the `last_turn` of `gt status --json` and `gt inspect --json`.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!({ "outcome": self.outcome, "ended_at": self.ended_at, "message": self.message })
    }

    /// Returns the error of a failed turn.
    pub fn error(&self) -> Option<ErrorReport> {
        (self.outcome == TurnOutcome::Failed)
            .then(|| ErrorReport { code: self.code.clone(), message: self.message.clone() })
    }

    /// Returns true if a report with this time is about the turn that has ended here.
    fn covers(&self, time: DateTime<Utc>) -> bool {
        time >= self.began_at && time - self.ended_at <= SAME_END_WITHIN
    }
}

impl TurnRecord {
    /// Returns the record with which the next run starts. It keeps only the last end, to show.
    pub fn for_next_run(mut self) -> TurnRecord {
        let last = self.ends.pop().map(|end| TurnEnd { is_recorded: true, is_past: true, ..end });
        TurnRecord { ends: Vec::from_iter(last), ..TurnRecord::default() }
    }

    /// Forgets all repeated calls, so that a remedy is judged by what follows it.
    pub fn forget_repetition(&mut self) {
        self.hooked.forget_repetition();
        self.logged.forget_repetition();
        self.subagents.values_mut().for_each(TurnRecord::forget_repetition);
    }

    /// Marks the ends up to the time `until` as recorded, and returns those that were not yet.
    pub fn take_ends(&mut self, until: DateTime<Utc>) -> Vec<TurnEnd> {
        let new = self.ends.iter_mut().filter(|end| !end.is_recorded && end.ended_at <= until);
        new.map(|end| {
            end.is_recorded = true;
            end.clone()
        })
        .collect()
    }

    pub fn last_end(&self) -> Option<&TurnEnd> {
        self.ends.last()
    }

    pub fn unrecorded_ends(&self) -> impl Iterator<Item = &TurnEnd> {
        self.ends.iter().filter(|end| !end.is_recorded)
    }

    /// Returns when the conversation or a subagent last began or ended a turn, or asked a question.
    pub fn last_change(&self) -> Option<DateTime<Utc>> {
        self.with_subagents().filter_map(|it| it.changed).map(|report| report.at).max()
    }

    /// Returns `acted_at`, unless an interruption has followed. A CLI reports the start of a hung answer only then.
    pub fn last_act_since_interruption(&self) -> Option<DateTime<Utc>> {
        self.acted_at.filter(|acted| self.interrupted_at.is_none_or(|interrupted| *acted > interrupted))
    }

    /// Returns the error that the last turn failed with, until the conversation moves on.
    pub fn error(&self) -> Option<ErrorReport> {
        self.last_end().filter(|end| !end.is_past && self.turn == Turn::Over)?.error()
    }

    /// Returns true if no turn is open, and the last one did not fail.
    pub fn has_ended_without_error(&self) -> bool {
        self.turn == Turn::Over && self.last_end().is_some_and(|end| end.outcome != TurnOutcome::Failed)
    }

    /// Returns the error of the request that the CLI is retrying, if a report has named it.
    pub fn retried_error(&self) -> Option<ErrorReport> {
        self.retried_error.clone().map(|(code, message)| ErrorReport { code, message })
    }

    /// Returns how many times the CLI has repeated requests that are still unanswered, including its subagents'.
    pub fn retries(&self) -> u32 {
        self.with_subagents().map(|it| it.unanswered_requests.saturating_sub(1)).sum()
    }

    /// Returns the open calls, including the subagents'. A call is listed once for each source that reported it.
    pub fn open_calls(&self) -> impl Iterator<Item = &ToolCall> {
        self.call_logs().flat_map(|log| &log.open_calls)
    }

    /// Returns when the oldest open call began. A hook's time is preferred, because a transcript has the time at which
    /// the model asked for the call.
    pub fn oldest_open_call(&self) -> Option<DateTime<Utc>> {
        let oldest = |log: &CallLog| log.open_calls.iter().map(|call| call.started).min();
        self.with_subagents().filter_map(|it| oldest(&it.hooked).or(oldest(&it.logged))).min()
    }

    /// Returns true if a hook has let a call of the conversation or of a subagent begin, and it has not ended.
    pub fn has_hooked_call(&self) -> bool {
        self.with_subagents().any(|it| !it.hooked.open_calls.is_empty())
    }

    /// Returns true if the conversation or a subagent has asked a question whose call has not ended.
    pub fn is_asking(&self) -> bool {
        self.with_subagents().any(|it| it.turn == Turn::Asking)
    }

    /// Returns true if the CLI is waiting for a task that an earlier call left in the background.
    pub fn awaits_task(&self) -> bool {
        let has_ended_to_wait = self.has_no_open_turn() && !self.background.is_empty();
        has_ended_to_wait || self.open_calls().any(|call| call.wait == Wait::Task)
    }

    /// Returns what each open call and each awaited task has said that it waits for, and when that wait began at the
    /// latest.
    pub fn waits(&self) -> impl Iterator<Item = (Wait, DateTime<Utc>)> {
        let ended_at = self.last_end().filter(|_| self.turn == Turn::Over).map(|end| end.ended_at);
        let tasks = self.background.iter().filter_map(move |task| Some((task.wait, ended_at?)));
        self.open_calls().map(|call| (call.wait, call.started)).chain(tasks)
    }

    /// Returns true if a turn is in progress that has a message or has called a tool. A compaction has neither.
    pub fn has_prompted_turn(&self) -> bool {
        self.turn != Turn::Over && (!self.prompt.is_empty() || self.open_calls().next().is_some())
    }

    /// Returns true if all that the conversation has been doing is to poll a task that has nothing new.
    pub fn is_polling_in_vain(&self) -> bool {
        self.logged.is_polling_in_vain() && self.turn != Turn::Over
    }

    /// Returns the most serious repetition in the conversation or in a subagent.
    pub fn repetition(&self) -> Option<Repetition> {
        self.with_subagents().filter_map(TurnRecord::own_repetition).max_by_key(|repetition| repetition.kind)
    }

    /// Returns the excerpts of the calls that the agent repeats, or else of its open ones.
    pub fn suspected_calls(&self) -> BTreeSet<String> {
        let open = || self.open_calls().map(|call| call.excerpt.clone()).collect();
        self.repetition().map_or_else(open, |repetition| repetition.excerpts.into_iter().collect())
    }

    /// Returns the ids of the subagents that run beside the conversation's turn, and that are the ones to blame if the
    /// agent is stuck: those that repeat themselves, or else all of them if the conversation is only waiting for them.
    pub fn suspected_subagents(&self) -> Vec<&str> {
        let is_any_looping = self.with_subagents().any(TurnRecord::is_looping);
        let is_suspected = |subagent: &TurnRecord| match self.turn {
            Turn::Over => subagent.is_looping() || !is_any_looping,
            Turn::Open | Turn::Asking => {
                subagent.is_in_background && subagent.is_looping() && !self.is_looping()
            }
        };
        self.subagents.iter().filter(|(_, it)| is_suspected(it)).map(|(id, _)| id.as_str()).collect()
    }

    /// Returns true if neither the conversation nor any subagent is in a turn.
    pub fn has_no_open_turn(&self) -> bool {
        self.turn == Turn::Over && self.subagents.is_empty()
    }

    /// Returns true if the conversation's own turn is over, and subagents are still at work.
    pub fn has_only_subagents_left(&self) -> bool {
        self.turn == Turn::Over && !self.subagents.is_empty()
    }

    /// Returns true if the conversation itself has a call open, whatever its subagents are doing.
    pub fn has_own_open_call(&self) -> bool {
        !self.hooked.open_calls.is_empty() || !self.logged.open_calls.is_empty()
    }

    /// Returns a value that changes whenever the watch should check the agent at once.
    pub fn news(&self) -> TurnNews {
        TurnNews {
            changed: self.changed,
            is_asking: self.is_asking(),
            repetitions: self.call_logs().filter_map(CallLog::repetition).map(|it| it.kind).collect(),
        }
    }

    /// Returns true if this conversation's own calls are a loop.
    fn is_looping(&self) -> bool {
        self.own_repetition().is_some_and(|repetition| repetition.kind >= RepetitionKind::Loop)
    }

    /// Returns the repetition in this conversation's own calls, while its turn goes on. The transcript decides if it
    /// has had any calls, because a hook cannot tell a poll from other calls, nor the model's calls from those of a
    /// script that it has written.
    fn own_repetition(&self) -> Option<Repetition> {
        let [hooked, logged] = [&self.hooked, &self.logged].map(CallLog::repetition);
        let refusals =
            hooked.iter().chain(&logged).find(|it| it.kind == RepetitionKind::RefusedStops).cloned();
        let has_logged_calls = self.calls_logged > 0 || !self.logged.open_calls.is_empty();
        refusals.or(if has_logged_calls { logged } else { hooked }.filter(|_| self.turn != Turn::Over))
    }

    fn with_subagents(&self) -> impl Iterator<Item = &TurnRecord> {
        std::iter::once(self).chain(self.subagents.values())
    }

    fn call_logs(&self) -> impl Iterator<Item = &CallLog> {
        self.with_subagents().flat_map(|it| [&it.hooked, &it.logged])
    }
}

/// The part of a record whose changes the watch should notice at once.
#[derive(Clone, Debug, PartialEq)]
pub struct TurnNews {
    changed: Option<Report>,
    is_asking: bool,
    repetitions: Vec<RepetitionKind>,
}
