//! The tool calls of a turn as one source reported them, and whether they repeat.

use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use crate::runtime::turns::event::CallReference;
use crate::runtime::turns::tool_call::{ToolCall, Wait};
use crate::runtime::turns::tool_result::ToolResult;
use crate::text;

/// How many times in a row one call must give the same result to count as a repetition.
const ROUNDS_OF_ONE_CALL: usize = 10;
/// How many times in a row a cycle of several calls must give the same results.
const ROUNDS_OF_A_CYCLE: usize = 6;
const LONGEST_CYCLE: usize = 8;
/// How many finished calls are kept. All of them must repeat if their results differ in the times that they show, since a
/// benchmark or a hunt for a flaky test does that too for a while.
const CALLS_KEPT: usize = LONGEST_CYCLE * ROUNDS_OF_A_CYCLE;
/// Repeated calls that are on average this far apart are polling: the agent is waiting for something.
const POLLING_GAP: Duration = Duration::from_secs(30);
/// The shorter time for a round that is enough if one of its calls waits on purpose.
const POLLING_ROUND_WITH_WAIT: Duration = Duration::from_secs(1);
const HOOK_MESSAGE_WITHIN: TimeDelta = TimeDelta::seconds(2);
const OPEN_CALLS_KEPT: usize = 32;

/// The open and the recently finished tool calls of the current turn.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CallLog {
    pub open_calls: Vec<ToolCall>,
    /// The latest finished calls and refused stops, the oldest first.
    recent: Vec<FinishedCall>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
struct FinishedCall {
    /// The tool's name. `None` for an attempt to end the turn that a hook refused.
    tool: Option<String>,
    excerpt: String,
    /// A fingerprint of the call and its result.
    outcome: String,
    /// The same, but without the times that the result shows.
    outcome_without_times: String,
    wait: Wait,
    at: DateTime<Utc>,
}

/// A series of calls that gave the same results again and again.
#[derive(Clone, Debug, PartialEq)]
pub struct Repetition {
    pub kind: RepetitionKind,
    /// The tools of one round, in order.
    pub tools: Vec<String>,
    /// The excerpts of those calls.
    pub excerpts: Vec<String>,
    pub rounds: usize,
}

/// What a repetition amounts to, from the least to the most serious.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RepetitionKind {
    /// The agent polls a background task that prints nothing. That is healthy only while the task itself is busy.
    EmptyPolls,
    /// The calls are slow or sleep, so the agent may be waiting for something.
    Polling,
    Loop,
    /// A hook refuses every attempt to end the turn, and the model does nothing in between.
    RefusedStops,
}

impl CallLog {
    pub fn note_call(&mut self, call: ToolCall) {
        self.open_calls.retain(|open| open.call_id.is_empty() || open.call_id != call.call_id);
        self.open_calls.drain(..self.open_calls.len().saturating_sub(OPEN_CALLS_KEPT));
        self.open_calls.push(call);
    }

    /// Closes a call. A result that is unknown, or whose call is, ends any repetition.
    pub fn note_result(&mut self, call: CallReference, result: Option<ToolResult>, at: DateTime<Utc>) {
        let index = self.open_calls.iter().rposition(|open| match &call {
            CallReference::Id(id) => open.call_id == *id,
            CallReference::Repeated(call) => open.fingerprint == call.fingerprint,
            CallReference::Latest => true,
        });
        let closed = index.map(|index| self.open_calls.remove(index));
        let call = if let CallReference::Repeated(call) = call { Some(call) } else { closed };
        match call.zip(result).filter(|(call, _)| call.wait != Wait::Gt) {
            Some((call, result)) => {
                // The input of a poll is left out, since a model varies how long it waits.
                let input = if call.wait == Wait::Task { &call.tool } else { &call.fingerprint };
                let [outcome, outcome_without_times] =
                    [result.exact, result.without_times].map(|result| text::fingerprint(&(result + input)));
                self.push(FinishedCall {
                    tool: Some(call.tool),
                    excerpt: call.excerpt,
                    outcome,
                    outcome_without_times,
                    wait: call.wait,
                    at,
                });
            }
            None => self.forget_repetition(),
        }
    }

    pub fn note_refused_stop(&mut self, at: DateTime<Utc>) {
        self.push(FinishedCall { at, ..FinishedCall::default() });
    }

    /// Ends any repetition, unless the message is what a stop hook has just said, which one CLI records as a prompt.
    pub fn note_prompt(&mut self, at: DateTime<Utc>) {
        if self.last_refused_stop().is_none_or(|refused| at - refused > HOOK_MESSAGE_WITHIN) {
            self.forget_repetition();
        }
    }

    /// Returns when a hook refused to let the turn end, if no call has finished since.
    pub fn last_refused_stop(&self) -> Option<DateTime<Utc>> {
        self.recent.last().filter(|last| last.tool.is_none()).map(|last| last.at)
    }

    pub fn forget_repetition(&mut self) {
        self.recent.clear();
    }

    /// Returns true if the last finished call polled a background task and learned nothing new, and no other kind of
    /// call has begun since.
    pub fn is_polling_in_vain(&self) -> bool {
        let mut polls = self.recent.iter().rev().take_while(|call| call.wait == Wait::Task);
        polls.next().is_some_and(|last| polls.any(|earlier| earlier.outcome == last.outcome))
            && self.open_calls.iter().all(|call| call.wait == Wait::Task)
    }

    /// Returns the repetition that the latest calls form, if they form one.
    pub fn repetition(&self) -> Option<Repetition> {
        let exact = |length| {
            let count = if length == 1 { ROUNDS_OF_ONE_CALL } else { length * ROUNDS_OF_A_CYCLE };
            self.repetition_of(length, count, |call| &call.outcome)
        };
        let but_for_times = |length| {
            self.repetition_of(length, CALLS_KEPT, |call| &call.outcome_without_times)
                .filter(|repetition| repetition.kind == RepetitionKind::Loop)
        };
        (1..=LONGEST_CYCLE).find_map(exact).or_else(|| (1..=LONGEST_CYCLE).find_map(but_for_times))
    }

    /// Looks for a cycle of exactly `length` calls in the `outcome`s of the last `count` calls.
    fn repetition_of(
        &self,
        length: usize,
        count: usize,
        outcome: fn(&FinishedCall) -> &str,
    ) -> Option<Repetition> {
        let calls = &self.recent[self.recent.len().checked_sub(count)?..];
        if calls.iter().zip(&calls[length..]).any(|(earlier, later)| outcome(earlier) != outcome(later)) {
            return None;
        }
        let round = &calls[..length];
        // Each gap is measured by itself, so that a clock that is set back shortens only one. The longest is left out,
        // because the machine may have slept in it.
        let gaps = calls.windows(2).map(|pair| (pair[1].at - pair[0].at).to_std().unwrap_or_default());
        let longest = gaps.clone().max().unwrap_or_default();
        let gap = (gaps.sum::<Duration>() - longest) / (calls.len() as u32 - 2).max(1);
        let waits_on_purpose = gap * length as u32 >= POLLING_ROUND_WITH_WAIT
            && round.iter().any(|call| call.wait != Wait::Nothing);
        let kind = if round.iter().all(|call| call.tool.is_none()) {
            RepetitionKind::RefusedStops
        } else if waits_on_purpose && round.iter().all(|call| call.wait == Wait::Task) {
            RepetitionKind::EmptyPolls
        } else if waits_on_purpose || gap >= POLLING_GAP {
            RepetitionKind::Polling
        } else {
            RepetitionKind::Loop
        };
        let tools = round.iter().filter_map(|call| call.tool.clone()).collect();
        let excerpts =
            round.iter().filter(|call| call.tool.is_some()).map(|call| call.excerpt.clone()).collect();
        Some(Repetition { kind, tools, excerpts, rounds: count / length })
    }

    fn push(&mut self, call: FinishedCall) {
        self.recent.push(call);
        self.recent.drain(..self.recent.len().saturating_sub(CALLS_KEPT));
    }
}

impl Repetition {
    /// Describes the repetition, for a person and for the agent.
    pub fn describe(&self) -> String {
        let rounds = self.rounds;
        match &self.tools[..] {
            [] => format!("a stop hook has refused to let the turn end {rounds} times running"),
            [tool] => format!("the same {tool} call gave the same result {rounds} times running"),
            tools => format!(
                "the same {} calls ({}) gave the same results {rounds} times running",
                tools.len(),
                tools.join(", ")
            ),
        }
    }
}
