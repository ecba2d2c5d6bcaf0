//! The model of a conversation's turns, folded from everything that its CLI reports. This module does no I/O.
//!
//! Hooks report at once, but leave out interruptions, some failures and some calls. A transcript has those, but is read
//! later. So the same thing is often reported twice, and an old report can follow a newer one. The record therefore
//! keeps the calls of each source apart, and ignores a report about the turn's state that another source has overtaken.

pub mod calls;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use self::calls::{CallLog, Repetition};
use crate::runtime::turns::event::{BackgroundTask, ErrorReport, TurnEvent};
use crate::runtime::turns::tool_call::{ToolCall, Wait};

/// How long after the first report of a turn's end a second one is still about the same turn.
const SAME_END_WITHIN: TimeDelta = TimeDelta::seconds(2);
const ENDS_KEPT: usize = 16;
const SUBAGENTS_KEPT: usize = 32;

/// Everything that is known about the turns of one conversation, in one run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct TurnRecord {
    pub turn: Turn,
    /// The last report that began or ended a turn, or asked a question.
    pub changed: Option<Report>,
    pub turns_begun: u64,
    /// When the latest turn began, or was last given a message.
    began_at: DateTime<Utc>,
    /// The number of turns that ended well.
    pub turns_done: u64,
    /// A count that rises whenever the conversation or one of its subagents makes progress.
    pub steps: u64,
    /// The number of tool calls whose results the transcript has had.
    pub calls_logged: u64,
    /// The message that began the latest turn.
    pub prompt: String,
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
    /// The CLI is asking for an approval. This stays so until the call ends, because no report says that it was given.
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
    /// Whether a hook has reported the end.
    is_hooked: bool,
    /// Whether the end has been recorded as an event.
    is_recorded: bool,
    /// Whether the conversation has been compacted, replaced or restarted since.
    is_past: bool,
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

    /// Updates the record with one event of the subagent `id`.
    pub fn note_of_subagent(&mut self, id: &str, event: TurnEvent, report: Report) {
        let subagent = self.subagents.entry(id.into()).or_default();
        let steps = subagent.steps;
        subagent.note(event, report);
        self.steps += subagent.steps - steps;
        // A subagent's messages are never shown, so they are not stored.
        (subagent.prompt, subagent.reply, subagent.ends) = Default::default();
        self.subagents.retain(|_, subagent| subagent.turn != Turn::Over);
        self.drop_surplus_subagents();
    }

    /// Updates the record with one event of the conversation itself.
    pub fn note(&mut self, event: TurnEvent, report: Report) {
        self.note_calls(&event, report);
        let is_progress = match &event {
            TurnEvent::Output | TurnEvent::Reply(_) | TurnEvent::Result { .. } => !self.is_polling_in_vain(),
            TurnEvent::Call(call) => call.wait != Wait::Task,
            _ => false,
        };
        self.steps += u64::from(is_progress);
        self.calls_logged +=
            u64::from(report.source == ReportSource::Transcript && matches!(event, TurnEvent::Result { .. }));
        if self.changed.is_some_and(|last| last.source != report.source && report.at <= last.at) {
            self.note_overtaken(event, report);
        } else {
            self.note_current(event, report);
        }
    }

    /// Updates the calls of the source that made the report. One source's reports are always in order.
    fn note_calls(&mut self, event: &TurnEvent, report: Report) {
        let log = match report.source {
            ReportSource::Hooks => &mut self.hooked,
            ReportSource::Transcript => &mut self.logged,
            ReportSource::Stream | ReportSource::Inferred => return,
        };
        match event {
            // A message that is queued during a turn does not end the calls that are open.
            TurnEvent::Prompt(_) => log.forget_repetition(),
            TurnEvent::Call(call) => log.note_call(call.clone()),
            TurnEvent::Result { call, fingerprint } => {
                log.note_result(call.clone(), fingerprint.clone(), report.at);
                // No hook reports the end of a call that was refused, or that left its command in the background.
                if report.source == ReportSource::Transcript && self.logged.open_calls.is_empty() {
                    self.hooked.open_calls.retain(|call| call.started > report.at);
                }
            }
            TurnEvent::StopRefused => log.note_refused_stop(report.at),
            TurnEvent::Done(_) | TurnEvent::Failed(_) | TurnEvent::Interrupted => log.open_calls.clear(),
            _ => {}
        }
    }

    fn note_current(&mut self, event: TurnEvent, report: Report) {
        if matches!(
            event,
            TurnEvent::Prompt(_) | TurnEvent::Output | TurnEvent::Reply(_) | TurnEvent::Call(_)
        ) {
            self.unanswered_requests = 0;
            self.retried_error = None;
        }
        match event {
            TurnEvent::Prompt(text) => {
                if self.turn == Turn::Over {
                    self.begin(report);
                }
                self.began_at = report.at;
                self.prompt = text;
                // A message can be queued while a question is open.
                self.enter(if self.turn == Turn::Asking { Turn::Asking } else { Turn::Open }, report);
            }
            TurnEvent::Request if self.turn != Turn::Over => self.unanswered_requests += 1,
            // A request can be written after the end of its turn, so only a later one shows a new turn.
            TurnEvent::Request if self.changed.is_some_and(|last| last.at >= report.at) => {}
            TurnEvent::Request => {
                self.begin(report);
                self.unanswered_requests = 1;
                self.enter(Turn::Open, report);
            }
            TurnEvent::Retry(ErrorReport { code, message }) => {
                self.unanswered_requests = self.unanswered_requests.max(1) + 1;
                self.retried_error = Some((code, message));
            }
            TurnEvent::Output => {}
            TurnEvent::Reply(text) => {
                self.go_on(report);
                self.reply = text;
                self.is_reply_current = true;
            }
            TurnEvent::Call(_) | TurnEvent::StopRefused => self.go_on(report),
            TurnEvent::Question => self.enter(Turn::Asking, report),
            TurnEvent::Result { .. } if self.turn == Turn::Asking => self.enter(Turn::Open, report),
            TurnEvent::Result { .. } => {}
            TurnEvent::Done(_) | TurnEvent::Failed(_) | TurnEvent::Interrupted => {
                self.note_end(event, report)
            }
            TurnEvent::Reset => self.ends.iter_mut().for_each(|end| end.is_past = true),
            TurnEvent::Subagent(id) => self.note_subagent_start(id),
            TurnEvent::Background(tasks) => {
                self.subagents.retain(|id, _| tasks.iter().any(|task| task.id == *id));
                self.background = tasks;
            }
        }
    }

    /// Takes from an event what is still news, although another source has reported something later.
    fn note_overtaken(&mut self, event: TurnEvent, report: Report) {
        match event {
            TurnEvent::Subagent(id) if self.turn != Turn::Over => self.note_subagent_start(id),
            TurnEvent::Reply(reply) => {
                let is_its_end =
                    |end: &&mut TurnEnd| end.covers(report.at) && is_last_part(&reply, &end.message);
                if let Some(end) = self.ends.last_mut().filter(is_its_end) {
                    end.message = reply.clone();
                }
                self.reply = reply;
            }
            TurnEvent::Failed(_) | TurnEvent::Interrupted => {
                let end = self.end_from(event, report);
                let index = self.ends.partition_point(|known| known.ended_at < report.at);
                match self.ends.get(index) {
                    Some(known) if known.began_at <= report.at => self.correct_end(index, end),
                    // An end from before one that has been recorded is recorded too, and is no longer kept.
                    Some(known) if known.is_recorded => {}
                    Some(_) => self.ends.insert(index, end),
                    None => self.push_end(end),
                }
            }
            _ => {}
        }
    }

    fn begin(&mut self, report: Report) {
        self.turns_begun += 1;
        self.began_at = report.at;
        self.is_reply_current = false;
    }

    /// Records that the model is working. If that follows an end without a new prompt, the end was premature.
    fn go_on(&mut self, report: Report) {
        if self.turn == Turn::Over {
            match self.ends.pop_if(|end| !end.is_recorded && end.outcome != TurnOutcome::Interrupted) {
                Some(end) => {
                    self.turns_done -= u64::from(end.outcome == TurnOutcome::Done).min(self.turns_done)
                }
                None => self.begin(report),
            }
            self.enter(Turn::Open, report);
        }
    }

    fn note_end(&mut self, event: TurnEvent, report: Report) {
        let mut end = self.end_from(event, report);
        let last = self.ends.last().filter(|last| !last.is_past);
        // A hook runs only at the end of a turn, so it is believed even if nothing reported that turn's start.
        let is_unannounced = end.is_hooked && last.is_none_or(|last| last.is_hooked);
        let replaces_guess = end.outcome == TurnOutcome::Done
            && self.changed.is_some_and(|last| last.source == ReportSource::Inferred)
            && last.is_some_and(|last| last.outcome == TurnOutcome::Interrupted && last.covers(report.at));
        if self.turn != Turn::Over || is_unannounced {
            self.turns_done += u64::from(end.outcome == TurnOutcome::Done);
            self.push_end(end);
        } else if replaces_guess {
            end.is_recorded = self.ends.pop().is_some_and(|guess| guess.is_recorded);
            self.turns_done += 1;
            self.push_end(end);
        } else if last.is_some_and(|last| end.is_hooked || last.covers(report.at)) {
            self.correct_end(self.ends.len() - 1, end);
        }
        self.hooked.open_calls.clear();
        self.logged.open_calls.clear();
        self.unanswered_requests = 0;
        self.retried_error = None;
        self.enter(Turn::Over, report);
    }

    /// Applies a second report to the end at `index`. A failure outranks any other outcome, because one CLI runs the
    /// same hook for every turn that ends.
    fn correct_end(&mut self, index: usize, end: TurnEnd) {
        let known = &mut self.ends[index];
        known.is_hooked |= end.is_hooked;
        if end.outcome == TurnOutcome::Failed
            && (known.outcome != end.outcome || end.code.len() > known.code.len())
        {
            self.turns_done -= u64::from(known.outcome == TurnOutcome::Done).min(self.turns_done);
            *known = TurnEnd { outcome: end.outcome, message: end.message, code: end.code, ..known.clone() };
        }
    }

    fn end_from(&self, event: TurnEvent, report: Report) -> TurnEnd {
        let reply = if self.is_reply_current { self.reply.clone() } else { String::new() };
        let (outcome, code, message) = match event {
            TurnEvent::Failed(ErrorReport { code, message }) => (TurnOutcome::Failed, code, message),
            TurnEvent::Done(message) if !message.is_empty() && !is_last_part(&reply, &message) => {
                (TurnOutcome::Done, String::new(), message)
            }
            TurnEvent::Done(_) => (TurnOutcome::Done, String::new(), reply),
            _ => (TurnOutcome::Interrupted, String::new(), reply),
        };
        TurnEnd {
            outcome,
            began_at: self.began_at,
            ended_at: report.at,
            message,
            code,
            is_hooked: report.source == ReportSource::Hooks,
            is_recorded: false,
            is_past: false,
        }
    }

    fn push_end(&mut self, end: TurnEnd) {
        // The last recorded end is kept, in case the new one proves premature.
        let recorded = self.ends.iter().take_while(|end| end.is_recorded).count();
        self.ends.drain(..recorded.saturating_sub(1).max(self.ends.len().saturating_sub(ENDS_KEPT)));
        self.ends.push(end);
    }

    fn enter(&mut self, turn: Turn, report: Report) {
        self.turn = turn;
        self.changed = Some(report);
    }

    fn note_subagent_start(&mut self, id: String) {
        self.subagents.entry(id).or_insert(TurnRecord { turn: Turn::Open, ..TurnRecord::default() });
        self.drop_surplus_subagents();
    }

    fn drop_surplus_subagents(&mut self) {
        while self.subagents.len() > SUBAGENTS_KEPT {
            self.subagents.pop_first();
        }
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
}

/// Returns true if `reply` is the last of several messages that a hook has reported as one text.
fn is_last_part(reply: &str, messages: &str) -> bool {
    !reply.is_empty() && messages.strip_suffix(reply).is_some_and(|earlier| earlier.ends_with('\n'))
}

/// The questions that the rules ask of a record.
impl TurnRecord {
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

    /// Returns the error that the last turn failed with, until the conversation moves on.
    pub fn error(&self) -> Option<ErrorReport> {
        self.last_end().filter(|end| !end.is_past && self.turn == Turn::Over)?.error()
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
        let has_ended_to_wait =
            self.turn == Turn::Over && self.subagents.is_empty() && !self.background.is_empty();
        has_ended_to_wait || self.open_calls().any(|call| call.wait == Wait::Task)
    }

    /// Returns true if all that the conversation has been doing is to poll a task that has nothing new.
    pub fn is_polling_in_vain(&self) -> bool {
        self.logged.is_polling_in_vain() && self.turn != Turn::Over
    }

    /// Returns the most serious repetition in the conversation or in a subagent.
    pub fn repetition(&self) -> Option<Repetition> {
        self.call_logs().filter_map(CallLog::repetition).max_by_key(|repetition| repetition.kind)
    }

    /// Returns a value that changes whenever the watch should check the agent at once.
    pub fn news(&self) -> TurnNews {
        TurnNews {
            changed: self.changed,
            is_asking: self.is_asking(),
            repetition: self.repetition().map(|repetition| repetition.kind),
        }
    }

    fn with_subagents(&self) -> impl Iterator<Item = &TurnRecord> {
        std::iter::once(self).chain(self.subagents.values())
    }

    fn call_logs(&self) -> impl Iterator<Item = &CallLog> {
        self.with_subagents().flat_map(|it| [&it.hooked, &it.logged])
    }
}

/// The part of a record whose changes the watch should notice at once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TurnNews {
    changed: Option<Report>,
    is_asking: bool,
    repetition: Option<calls::RepetitionKind>,
}
