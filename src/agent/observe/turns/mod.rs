//! Bringing a run's record of turns up to date from the files that its CLI writes.
//!
//! Any process can read the lines that the stored record has not had yet, and fold them into its own copy. Only the
//! watch and the end of a run store the result, so that `gt status` writes nothing.

mod lines;
pub mod locate;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};

use anyhow::Result;
use chrono::{DateTime, Utc};
use serde_json::json;

use self::lines::Continuity;
use crate::agent::model::activity::{Activity, ReadPosition, ReadPositions};
use crate::agent::model::record::Run;
use crate::agent::model::turns::{Report, ReportSource, TurnEnd};
use crate::context::Context;
use crate::runtime::Runtime;
use crate::runtime::template::Values;
use crate::runtime::turns::event::TurnEvent;
use crate::store::usage_files::{FileRole, UsageFile};

/// The number of files above which the positions of those that are no longer read are dropped.
const POSITIONS_KEPT: usize = 64;

/// The files in which one run of a CLI reports its turns.
pub struct TurnFiles<'a> {
    pub runtime: &'a Runtime,
    /// The folder of the user's settings for the CLI.
    pub home: Option<String>,
    pub session: Option<String>,
    pub transcript: Option<PathBuf>,
    /// The log that a headless run prints to.
    pub stream: Option<RunLog>,
    /// When the run began. Older entries are from an earlier run of the same conversation.
    pub since: DateTime<Utc>,
}

/// The part of an agent's log that one run has written.
pub struct RunLog {
    path: PathBuf,
    start: u64,
}

/// The events that the stored record has not had yet.
#[derive(Clone, Default)]
pub struct UnreadEvents {
    /// The stored positions that the events follow.
    from: ReadPositions,
    to: ReadPositions,
    events: Vec<UnreadEvent>,
}

#[derive(Clone)]
struct UnreadEvent {
    /// The id of the subagent that the event is about, if any.
    subagent: Option<String>,
    event: TurnEvent,
    report: Report,
}

impl RunLog {
    /// Returns the run's log, if the run is headless and its runtime can read events from it.
    pub fn of(context: &Context, run: &Run, runtime: &Runtime) -> Option<RunLog> {
        (run.is_headless && runtime.stream.has_rules()).then(|| RunLog {
            path: context.town.direct().log_path(&run.location.session),
            start: run.location.log_offset,
        })
    }
}

impl TurnFiles<'_> {
    /// Has the requests in these files counted for the agent, from the time `since` on.
    pub fn count_for(&self, context: &Context, address: &str, since: DateTime<Utc>) -> Result<()> {
        let file = |path: &PathBuf| UsageFile {
            session: self.session.clone(),
            ..UsageFile::of_conversation(address, &self.runtime.name, path.clone(), since)
        };
        let stream = self.stream.iter().map(|log| UsageFile {
            role: FileRole::Stream,
            position: log.start,
            ..file(&log.path)
        });
        let mut files =
            self.transcript.iter().map(file).chain(stream).filter(|_| self.runtime.usage.is_some());
        files.try_for_each(|file| context.store.add_usage_file(&file))
    }
}

impl UnreadEvents {
    /// Reads whatever the files have gained, and returns `stored` with all the events folded in.
    pub fn catch_up(&mut self, stored: Activity, files: &TurnFiles) -> Activity {
        if self.from != stored.read {
            *self = UnreadEvents { from: stored.read.clone(), to: stored.read.clone(), events: Vec::new() };
        }
        if let Some(path) = &files.transcript {
            if self.to.transcript.replace(path.clone()).is_some_and(|earlier| earlier != *path) {
                // The report is dated early, so that whatever a hook has said about the new conversation stands.
                let report = Report { source: ReportSource::Transcript, at: files.since };
                self.events.push(UnreadEvent { subagent: None, event: TurnEvent::Reset, report });
            }
            self.read_file(files, path, ReportSource::Transcript, None);
        }
        if let Some(RunLog { path, start }) = &files.stream {
            self.to.files.entry(key(path)).or_insert(ReadPosition { offset: *start, newest: None });
            self.read_file(files, path, ReportSource::Stream, None);
        }
        let mut activity = stored;
        self.fold_into(&mut activity);
        let turns = &activity.turns;
        if !turns.has_no_open_turn() || !turns.background.is_empty() {
            let folded = self.events.len();
            self.read_subagents(files, &activity);
            self.events[folded..].iter().for_each(|event| event.fold_into(&mut activity));
        }
        activity
    }

    /// Folds the events into a record, unless another process has done so already.
    pub fn fold_into(&self, activity: &mut Activity) {
        activity.turns.note_time(Utc::now());
        if activity.read == self.from {
            self.events.iter().for_each(|event| event.fold_into(activity));
            activity.read = self.to.clone();
        }
    }

    /// Returns the transcript that was read last.
    pub fn transcript(&self) -> Option<PathBuf> {
        self.to.transcript.clone()
    }

    pub fn is_empty(&self) -> bool {
        self.from == self.to
    }

    fn read_subagents(&mut self, files: &TurnFiles, activity: &Activity) {
        let escaped = |text: &str| glob::Pattern::escape(text);
        let parent = files.transcript.as_ref().map(|path| escaped(&key(&path.with_extension(""))));
        let values = Values::default()
            .with_all("home", files.home.as_deref().map(escaped))
            .with_all("session", files.session.as_deref().map(escaped))
            .with_all("transcript", parent);
        let subagents = locate::subagents(
            &files.runtime.transcript,
            &values,
            activity.turns.subagents.keys(),
            files.since,
        );
        for subagent in &subagents {
            self.read_file(files, &subagent.path, ReportSource::Transcript, Some(&subagent.id));
        }
        if self.to.files.len() > POSITIONS_KEPT {
            let own = files.transcript.iter().chain(files.stream.iter().map(|log| &log.path));
            let in_use = Vec::from_iter(own.chain(subagents.iter().map(|it| &it.path)).map(|path| key(path)));
            self.to.files.retain(|path, _| in_use.contains(path));
        }
    }

    /// Adds the events of one file's new lines. A file that cannot be read has none.
    fn read_file(&mut self, files: &TurnFiles, path: &Path, source: ReportSource, subagent: Option<&str>) {
        let runtime = files.runtime;
        let format = if source == ReportSource::Stream { &runtime.stream } else { &runtime.transcript };
        let mut position = self.to.files.get(&key(path)).copied().unwrap_or_default();
        let Ok(new) = lines::read_after(path, position.offset) else { return };
        let now = Utc::now();
        let mut add = |event, at| {
            self.events.push(UnreadEvent {
                subagent: subagent.map(String::from),
                event,
                report: Report { source, at },
            })
        };
        // The time of a run's start matters only in the first read, which spares later ones a clock that is set back.
        let known_until = match new.continuity {
            _ if position.offset == 0 => Some(files.since),
            Continuity::Rewritten => position.newest.or(Some(files.since)),
            Continuity::Skipped => {
                add(TurnEvent::Output, now);
                None
            }
            Continuity::Unbroken => None,
        };
        for entry in new.text.lines().map(|line| format.read(line, &runtime.waits, now)) {
            position.newest = position.newest.max(entry.time);
            if entry.time.zip(known_until).is_none_or(|(time, known_until)| time > known_until) {
                entry.events.into_iter().for_each(|event| add(event, entry.time.unwrap_or(now)));
            }
        }
        self.to.files.insert(key(path), ReadPosition { offset: new.end, ..position });
    }
}

impl UnreadEvent {
    fn fold_into(&self, activity: &mut Activity) {
        // The clock may have been set back between two lines of one read.
        activity.turns.note_time(Utc::now());
        match &self.subagent {
            Some(id) => activity.turns.note_of_subagent(id, self.event.clone(), self.report),
            None => activity.turns.note(self.event.clone(), self.report),
        }
    }
}

fn key(path: &Path) -> String {
    path.to_string_lossy().into()
}

/// Records an `agent.turn_ended` event for each of `ends`. Call it in the transaction that marks them as recorded.
pub fn record_ends(context: &Context, address: &str, ends: &[TurnEnd]) -> Result<()> {
    ends.iter().try_for_each(|end| {
        let details = json!({ "outcome": end.outcome, "ended_at": end.ended_at });
        context.store.record_with("agent.turn_ended", Some(address), &end.message, details)
    })
}
