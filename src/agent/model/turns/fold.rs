//! Folding events into a `TurnRecord`.
//!
//! Hooks report at once, but leave out interruptions, some failures and some calls. A transcript has those, but is read
//! later, and Claude Code sometimes writes its lines out of order. So the same thing is often reported twice, and an old
//! report can follow a newer one. The record therefore keeps the calls of each source apart, and ignores a report about
//! the turn's state that a newer one has overtaken.

use chrono::{DateTime, Utc};

use super::{Report, ReportSource, SAME_END_WITHIN, SUBAGENTS_KEPT, Turn, TurnEnd, TurnOutcome, TurnRecord};
use crate::runtime::turns::event::{ErrorReport, TurnEvent};
use crate::runtime::turns::tool_call::Wait;

const ENDS_KEPT: usize = 16;

impl TurnRecord {
    /// Stops the last change from overtaking new reports if it lies in the future, because the clock has been set back.
    pub fn note_time(&mut self, now: DateTime<Utc>) {
        if let Some(last) = self.changed.as_mut().filter(|last| last.at - now > SAME_END_WITHIN) {
            last.at = DateTime::UNIX_EPOCH;
        }
        for time in [&mut self.acted_at, &mut self.interrupted_at] {
            time.take_if(|time| *time - now > SAME_END_WITHIN);
        }
    }

    /// Updates the record with one event of the subagent `id`.
    pub fn note_of_subagent(&mut self, id: &str, event: TurnEvent, report: Report) {
        let subagent = self.subagents.entry(id.into()).or_default();
        let steps = subagent.steps;
        subagent.note(event, report);
        self.steps += subagent.steps - steps;
        self.acted_at = self.acted_at.max(subagent.acted_at);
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
            // A hook cannot tell a poll from other calls.
            TurnEvent::Call(_) if report.source == ReportSource::Hooks => !self.is_polling_in_vain(),
            TurnEvent::Call(call) => call.wait != Wait::Task,
            _ => false,
        };
        self.steps += u64::from(is_progress);
        if is_progress && !matches!(event, TurnEvent::Result { .. }) {
            self.acted_at = self.acted_at.max(Some(report.at));
        } else if event == TurnEvent::Interrupted {
            self.interrupted_at = self.interrupted_at.max(Some(report.at));
        }
        self.calls_logged +=
            u64::from(report.source == ReportSource::Transcript && matches!(event, TurnEvent::Result { .. }));
        if report.source == ReportSource::Transcript {
            self.is_open_in_transcript = match event {
                TurnEvent::Prompt(_) | TurnEvent::Call(_) => true,
                TurnEvent::Reset => false,
                _ => self.is_open_in_transcript && !event.is_end(),
            };
        }
        if self.is_overtaken(report) {
            self.note_overtaken(event, report);
        } else {
            self.note_current(event, report);
        }
    }

    /// Returns true if the turn's state has changed since the time of `report`.
    fn is_overtaken(&self, report: Report) -> bool {
        self.changed.is_some_and(|last| match report.source {
            source if source != last.source => report.at <= last.at,
            // The events of one line have the same time.
            ReportSource::Transcript => report.at < last.at,
            ReportSource::Hooks | ReportSource::Stream | ReportSource::Inferred => false,
        })
    }

    /// Updates the calls of the source that made the report.
    fn note_calls(&mut self, event: &TurnEvent, report: Report) {
        let log = match report.source {
            ReportSource::Hooks => &mut self.hooked,
            ReportSource::Transcript => &mut self.logged,
            ReportSource::Stream | ReportSource::Inferred => return,
        };
        match event {
            // A message that is queued during a turn does not end the calls that are open.
            TurnEvent::Prompt(_) => log.note_prompt(report.at),
            TurnEvent::Call(call) => log.note_call(call.clone()),
            TurnEvent::Result { call, result } => {
                log.note_result(call.clone(), result.clone(), report.at);
                // No hook reports the end of a call that was refused, or that left its command in the background.
                if report.source == ReportSource::Transcript && self.logged.open_calls.is_empty() {
                    self.hooked.open_calls.retain(|call| call.started > report.at);
                }
            }
            TurnEvent::StopRefused => log.note_refused_stop(report.at),
            _ if event.is_end() => log.open_calls.clear(),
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
        self.is_prompt_answered |= matches!(event, TurnEvent::Call(_));
        match event {
            TurnEvent::Prompt(text) => {
                if self.turn == Turn::Over {
                    self.begin(report);
                }
                self.began_at = report.at;
                self.prompt = text;
                self.is_prompt_answered = false;
                // A message can be queued while a question is open.
                self.enter(if self.turn == Turn::Asking { Turn::Asking } else { Turn::Open }, report);
            }
            TurnEvent::Request if self.turn != Turn::Over => self.unanswered_requests += 1,
            // A request can be written after the end of its turn, so only a later one shows a new turn.
            TurnEvent::Request if self.changed.is_some_and(|last| last.at >= report.at) => {}
            TurnEvent::Request => {
                // The user's stop hook can refuse an end before `gt`'s own hook has reported it.
                if self.logged.last_refused_stop().is_some() {
                    self.go_on(report);
                } else {
                    self.begin(report);
                }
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

    /// Takes from an event what is still news, although something later has been reported.
    fn note_overtaken(&mut self, event: TurnEvent, report: Report) {
        if matches!(event, TurnEvent::Reply(_) | TurnEvent::Call(_)) {
            self.withdraw_failure(report);
        }
        match event {
            TurnEvent::Subagent(id) => self.note_subagent_start(id),
            TurnEvent::StopRefused => {
                let refused = self.ends.partition_point(|end| end.ended_at <= report.at).checked_sub(1);
                let is_premature = |end: &TurnEnd| !end.is_recorded && end.outcome == TurnOutcome::Done;
                if let Some(index) = refused.filter(|index| is_premature(&self.ends[*index])) {
                    self.ends.remove(index);
                    self.turns_done = self.turns_done.saturating_sub(1);
                }
            }
            TurnEvent::Reply(reply) => {
                if let Some(end) =
                    self.ends.last_mut().filter(|end| end.covers(report.at) && end.is_message_guessed)
                {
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
        // One CLI records a command of its own, such as a compaction, as a turn without any message.
        let is_command = end.outcome == TurnOutcome::Done
            && !end.is_hooked
            && end.message.is_empty()
            && self.prompt.is_empty();
        if (self.turn != Turn::Over && !is_command) || is_unannounced {
            self.turns_done += u64::from(end.outcome == TurnOutcome::Done);
            self.push_end(end);
        } else if replaces_guess {
            end.is_recorded = self.ends.pop().is_some_and(|guess| guess.is_recorded);
            self.turns_done += 1;
            self.push_end(end);
        } else if last.is_some_and(|last| end.is_hooked || last.covers(report.at)) {
            self.correct_end(self.ends.len() - 1, end);
        } else if self.turn == Turn::Over {
            // This is the end of no known turn. It must not overtake that turn's lines, which may yet be written.
            return;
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
            let was_done = known.outcome == TurnOutcome::Done;
            self.turns_done -= u64::from(was_done).min(self.turns_done);
            *known = TurnEnd {
                failed_at: Some(end.ended_at).filter(|_| was_done && !end.is_hooked),
                outcome: end.outcome,
                message: end.message,
                code: end.code,
                is_message_guessed: false,
                ..known.clone()
            };
        }
    }

    /// Gives the last turn its ordinary end back, if `answer` shows that the CLI got over the failure by itself.
    fn withdraw_failure(&mut self, answer: Report) {
        let is_got_over =
            |end: &&mut TurnEnd| end.failed_at.is_some_and(|at| at < answer.at) && answer.at <= end.ended_at;
        if let Some(end) = self.ends.last_mut().filter(is_got_over) {
            let (message, code) = Default::default();
            let outcome = TurnOutcome::Done;
            *end =
                TurnEnd { outcome, message, code, is_message_guessed: true, failed_at: None, ..end.clone() };
            self.turns_done += 1;
        }
    }

    fn end_from(&self, event: TurnEvent, report: Report) -> TurnEnd {
        let reply = if self.is_reply_current { self.reply.clone() } else { String::new() };
        let is_message_guessed = event == TurnEvent::Done(String::new()) || event == TurnEvent::Interrupted;
        let (outcome, code, message) = match event {
            TurnEvent::Failed(ErrorReport { code, message }) => (TurnOutcome::Failed, code, message),
            TurnEvent::Done(message) if !message.is_empty() => (TurnOutcome::Done, String::new(), message),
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
            is_message_guessed,
            is_recorded: false,
            is_past: false,
            failed_at: None,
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
        let started = TurnRecord { turn: Turn::Open, ..TurnRecord::default() };
        self.subagents.entry(id).or_insert(started).is_in_background = true;
        self.drop_surplus_subagents();
    }

    fn drop_surplus_subagents(&mut self) {
        while self.subagents.len() > SUBAGENTS_KEPT {
            self.subagents.pop_first();
        }
    }
}
