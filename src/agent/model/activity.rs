//! The stored record of what one run of an agent CLI has reported. This module does no I/O.

use std::collections::BTreeMap;
use std::path::PathBuf;

use chrono::{DateTime, TimeDelta, Utc};
use serde::{Deserialize, Serialize};

use super::record::RunId;
use super::turns::{Report, ReportSource, TurnRecord};
use crate::os::moment::Moment;
use crate::os::process::ProcessId;
use crate::runtime::turns::event::TurnEvent;
use crate::store::Document;

/// One run's turns, with what `gt` needs in order to go on collecting them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Activity {
    /// The run that this record is about. `None` for an adopted agent.
    pub run: Option<RunId>,
    /// The CLI's own process, once the watch has seen it. A wrapper script may outlive it.
    pub cli_process: Option<ProcessId>,
    /// The time before which the ends of turns are not news, such as when the watch first saw an adopted agent.
    pub watched_since: Option<DateTime<Utc>>,
    /// When the transcript was chosen by comparing it with the screen, if it was.
    pub transcript_found_at: Option<DateTime<Utc>>,
    #[serde(flatten)]
    pub turns: TurnRecord,
    /// How far the run's transcripts and its stream have been read.
    pub read: ReadPositions,
    /// When the run's first session-start hook ran.
    pub session_started: Option<Moment>,
    pub last_hook: Option<Moment>,
    /// The number of messages that hooks have reported.
    pub prompts: u64,
    /// The number of tool calls whose start a hook has reported.
    pub tools_started: u64,
    /// The number of tool calls whose end a hook has reported.
    pub tools_done: u64,
    /// The last message, until the model acts on it. It is kept because an interruption before then can remove it from
    /// the conversation.
    pub unanswered_prompt: Option<String>,
    /// The message that began the current turn.
    pub turn_prompt: Option<String>,
    /// Whether the prompt for the agent's role is in the conversation.
    pub is_primed: bool,
    /// The id of the newest urgent message that a hook has mentioned between two tool calls.
    pub last_urgent_mail: i64,
    /// When a call last began that mixes the role's `gt` commands with something else. If the CLI asks about such a
    /// call, a hook refuses it.
    pub last_mixed_call: Option<Moment>,
}

impl Document for Activity {
    const KIND: &'static str = "activity";
    const IS_REBUILT: bool = true;
}

/// How far each file of events has been folded into the record.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReadPositions {
    /// The transcript of the main conversation.
    pub transcript: Option<PathBuf>,
    /// The position in each file, by its path.
    pub files: BTreeMap<String, ReadPosition>,
}

/// The position after the last whole line that has been read from a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ReadPosition {
    pub offset: u64,
    /// The time of the newest entry that has been read. It says what to skip if the file is rewritten.
    pub newest: Option<DateTime<Utc>>,
}

impl Activity {
    /// Returns this record if it is about `run`, and otherwise a new one for that run.
    pub fn for_run(self, run: &RunId) -> Activity {
        if self.run.as_ref() == Some(run) {
            return self;
        }
        Activity { run: Some(run.clone()), turns: self.turns.for_next_run(), ..Activity::default() }
    }

    /// Returns this record if it is about the adopted `process`, and otherwise a new one for that process.
    pub fn for_adopted(self, process: ProcessId, now: DateTime<Utc>) -> Activity {
        if self.run.is_none() && self.cli_process == Some(process) {
            return self;
        }
        Activity { cli_process: Some(process), watched_since: Some(now), ..Activity::default() }
    }

    /// Returns this record if it has been read from `transcript`, which was chosen by the screen. Otherwise forgets its
    /// turns, which may have been another session's.
    pub fn for_found_transcript(self, transcript: Option<&PathBuf>, now: DateTime<Utc>) -> Activity {
        if self.read.transcript.as_ref() == transcript {
            return self;
        }
        let after_last_end = self.turns.last_end().map(|end| end.ended_at + TimeDelta::milliseconds(1));
        Activity {
            watched_since: self.watched_since.max(after_last_end),
            transcript_found_at: transcript.map(|_| now),
            turns: TurnRecord::default(),
            read: ReadPositions { transcript: transcript.cloned(), ..ReadPositions::default() },
            ..self
        }
    }

    /// Updates the record with an event from a hook. `subagent` is the id of the subagent that it is about, if any.
    pub fn note_hook(&mut self, event: TurnEvent, subagent: Option<&str>, now: Moment) {
        self.last_hook = Some(now);
        self.turns.note_time(now.wall);
        self.tools_started += u64::from(matches!(event, TurnEvent::Call(_)));
        self.tools_done += u64::from(matches!(event, TurnEvent::Result { .. }));
        let report = Report { source: ReportSource::Hooks, at: now.wall };
        if let Some(id) = subagent {
            return self.turns.note_of_subagent(id, event, report);
        }
        self.prompts += u64::from(matches!(event, TurnEvent::Prompt(_)));
        self.turns.note(event, report);
    }

    /// Updates the record with an event that `gt` has caused or concluded itself.
    pub fn note_inferred(&mut self, event: TurnEvent, at: DateTime<Utc>) {
        self.turns.note(event, Report { source: ReportSource::Inferred, at });
    }

    /// Returns true if this run has called at least one hook.
    pub fn has_hooks(&self) -> bool {
        self.last_hook.is_some()
    }

    /// Returns true if hooks or a transcript report this run's turns.
    pub fn has_reports(&self) -> bool {
        self.has_hooks() || self.turns.changed.is_some()
    }
}
