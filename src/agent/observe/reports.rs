//! Reading everything that a running CLI reports about itself: its hooks, its status file and its transcripts. This
//! needs neither tmux nor the process table, so it is cheap enough to repeat often.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};

use super::status_file::{self, StatusReport};
use super::turns::locate::{self, ShownConversation};
use super::turns::{self, RunLog, TurnFiles, UnreadEvents};
use crate::agent::model::activity::Activity;
use crate::agent::model::conversation::Conversation;
use crate::agent::model::record::{Record, Run};
use crate::agent::model::turns::{ReportSource, Turn};
use crate::context::Context;
use crate::os::process::ProcessId;
use crate::os::process_list::ProcessStart;
use crate::os::tmux::Capture;
use crate::runtime::Runtime;
use crate::runtime::screen::{self, ScreenReading};
use crate::runtime::state::State;
use crate::runtime::template::Values;
use crate::runtime::turns::event::TurnEvent;
use crate::usage::budget;

/// How long a transcript may lag behind the status file.
const TRANSCRIPT_LAGS_BY: TimeDelta = TimeDelta::milliseconds(700);
/// How long a transcript that was chosen by the screen stays in doubt. It may be another session's that was given the
/// same message, and that shows only once the CLI has written its own.
const CHOICE_IN_DOUBT_FOR: TimeDelta = TimeDelta::seconds(20);

/// The reader of one running CLI's reports.
pub struct ReportReader {
    address: String,
    runtime: Rc<Runtime>,
    /// The CLI's run. `None` for an adopted agent.
    run: Option<Run>,
    /// The process that was launched or adopted.
    process: ProcessId,
    /// The CLI's own process, which differs from `process` if there is a wrapper script.
    cli_process: Option<ProcessId>,
    process_start: ProcessStart,
    /// The place of the CLI's status file, which may not exist.
    pub status_file: Option<PathBuf>,
    /// The result of comparing transcripts with the screen, if it differs from the transcript that was known.
    search: RefCell<Option<TranscriptSearch>>,
    /// The events that have been read but not stored. They are kept so that no line is parsed twice.
    unread: RefCell<UnreadEvents>,
}

/// One comparison of the candidate transcripts with the screen.
struct TranscriptSearch {
    /// The transcript that alone fits the screen. `None` if several do.
    found: Option<PathBuf>,
    at: DateTime<Utc>,
}

/// What a CLI has reported up to one moment.
pub struct CliReports {
    pub activity: Activity,
    pub status: Option<StatusReport>,
}

impl ReportReader {
    pub fn new(
        address: &str,
        runtime: Rc<Runtime>,
        process: ProcessId,
        cli_process: Option<ProcessId>,
        run: Option<&Run>,
    ) -> ReportReader {
        let pid = cli_process.unwrap_or(process).pid;
        let process_start = ProcessStart::of(pid).unwrap_or_default();
        let values = Values::default()
            .with_all("home", runtime.home_in(&process_start.environment))
            .with("pid", pid.to_string());
        ReportReader {
            address: address.into(),
            status_file: runtime.status.as_ref().map(|status| status.file.text(&values).into()),
            runtime,
            run: run.cloned(),
            process,
            cli_process,
            process_start,
            search: RefCell::default(),
            unread: RefCell::default(),
        }
    }

    /// Returns one of the CLI's environment variables.
    pub fn variable(&self, name: &str) -> Option<&str> {
        self.process_start.environment.get(name).map(String::as_str)
    }

    /// Returns the transcript that `read` last used.
    pub fn transcript(&self) -> Option<PathBuf> {
        self.unread.borrow().transcript()
    }

    /// Returns the stored record with everything folded in that the CLI has written since. This stores nothing.
    pub fn read(&self, context: &Context) -> Result<CliReports> {
        let stored = self.own_record(context.store.get_or_default(&self.address)?);
        let status = self.status_file.as_ref().zip(self.runtime.status.as_ref());
        let status =
            status.and_then(|(path, format)| status_file::read(path, format, self.process_start.started));
        let conversation: Conversation = if stored.has_hooks() {
            context.store.get_or_default(&self.address)?
        } else {
            Conversation::default()
        };
        let session = conversation.id.or_else(|| status.as_ref()?.session.clone());
        let transcript =
            conversation.transcript.or_else(|| self.unnamed_transcript(&stored, session.as_deref()));
        let files = TurnFiles {
            runtime: &self.runtime,
            home: self.home(),
            session,
            transcript,
            stream: self.run.as_ref().and_then(|run| RunLog::of(context, run, &self.runtime)),
            since: self.since(),
        };
        let mut activity = self.unread.borrow_mut().catch_up(stored, &files);
        note_silent_end(&mut activity, status.as_ref());
        Ok(CliReports { activity, status })
    }

    /// Counts the CLI's new requests, and reviews the budgets that cover it. `found` is the record from the last `read`.
    /// Returns how many lines reported a request.
    pub fn count_usage(&self, context: &Context, found: &Activity) -> Result<usize> {
        let files = TurnFiles {
            runtime: &self.runtime,
            home: None,
            session: None,
            transcript: found.read.transcript.clone().filter(|_| !is_transcript_in_doubt(found)),
            stream: self.run.as_ref().and_then(|run| RunLog::of(context, run, &self.runtime)),
            since: self.since(),
        };
        // What an agent used before its adoption is not the town's spending.
        files.count_for(context, &self.address, found.watched_since.unwrap_or(files.since))?;
        budget::count_and_review(context, &self.address)
    }

    /// Stores what `read` has found, and records an event for each turn that ended up to the time `ends_until`. `found`
    /// is the record that the observation ended with.
    pub fn store(&self, context: &Context, found: &Activity, ends_until: DateTime<Utc>) -> Result<()> {
        let store = &context.store;
        let unread = self.unread.borrow();
        let stored: Activity = store.get_or_default(&self.address)?;
        let has_news = !unread.is_empty()
            || stored.read.transcript != found.read.transcript
            || stored.turns.changed != found.turns.changed
            || self.cli_process.is_some_and(|process| stored.cli_process != Some(process))
            || found.turns.unrecorded_ends().any(|end| end.ended_at <= ends_until);
        if !has_news {
            return Ok(());
        }
        store.update(&self.address, |activity: &mut Activity| {
            let current_run = store.get_or_default::<Record>(&self.address)?.run().map(|run| run.id.clone());
            if self.run.as_ref().is_some_and(|run| Some(&run.id) != current_run.as_ref()) {
                return Ok(());
            }
            *activity = self.own_record(std::mem::take(activity));
            activity.cli_process = self.cli_process.or(activity.cli_process);
            unread.fold_into(activity);
            let inferred = found.turns.changed.filter(|report| report.source == ReportSource::Inferred);
            let is_same_turn = activity.turns.turn != Turn::Over
                && activity.last_hook == found.last_hook
                && activity.read == found.read;
            if let Some(report) = inferred.filter(|_| is_same_turn) {
                activity.note_inferred(TurnEvent::Interrupted, report.at);
            }
            let mut ends = activity.turns.take_ends(ends_until);
            // The turns of an adopted agent from before its adoption are not news.
            ends.retain(|end| activity.watched_since.is_none_or(|since| end.ended_at >= since));
            turns::record_ends(context, &self.address, &ends)
        })
    }

    /// Searches for the transcript of a CLI that has no other way to name it, if the screen shows a message that the
    /// known transcript lacks, or if that one is in doubt. Returns true if the choice has changed.
    pub fn search_by_screen(&self, reports: &CliReports, reading: &ScreenReading, capture: &Capture) -> bool {
        let CliReports { activity, status } = reports;
        let known = activity.read.transcript.as_ref();
        let now = Utc::now();
        let is_in_doubt = is_transcript_in_doubt(activity);
        let is_unexplained = match &reading.last_message {
            Some(message) => known.is_none() || !locate::shows(message, &activity.turns.prompt),
            None => known.is_none() && (reading.state != State::Idle || !reading.output.is_empty()),
        };
        let is_named = activity.has_hooks() || status.is_some();
        let should_search =
            (is_unexplained || is_in_doubt) && !is_named && self.runtime.transcript.candidates.is_some();
        let Some(dir) = self.process_start.dir.as_ref().filter(|_| should_search) else { return false };
        let shown = ShownConversation {
            text: &screen::plain_text(&capture.cells),
            last_message: reading.last_message.as_deref(),
            is_working: reading.state == State::Working,
        };
        let mut fitting = locate::by_screen(&self.runtime, self.home().as_deref(), dir, self.since(), &shown);
        let found = match fitting.len() {
            1 if fitting.first() != known => fitting.pop(),
            2.. if is_in_doubt => None,
            _ => return false,
        };
        self.search.replace(Some(TranscriptSearch { found, at: now }));
        true
    }

    /// Returns the transcript that no hook has named: the one of the status file's session, or else the one that was
    /// found by the screen.
    fn unnamed_transcript(&self, stored: &Activity, session: Option<&str>) -> Option<PathBuf> {
        let known = stored.read.transcript.clone();
        let Some(session) = session else { return known };
        // A session that has no file yet must not be judged by the previous one's.
        let is_of_session = |path: &PathBuf| path.to_string_lossy().contains(session);
        known.filter(is_of_session).or_else(|| self.runtime.find_transcript(self.home().as_deref(), session))
    }

    fn own_record(&self, stored: Activity) -> Activity {
        let own = match &self.run {
            Some(run) => stored.for_run(&run.id),
            None => stored.for_adopted(self.cli_process.unwrap_or(self.process), Utc::now()),
        };
        match self.search.borrow().as_ref().filter(|_| !own.has_hooks()) {
            Some(TranscriptSearch { found, at }) => own.for_found_transcript(found.as_ref(), *at),
            None => own,
        }
    }

    fn home(&self) -> Option<String> {
        self.runtime.home_in(&self.process_start.environment)
    }

    /// Returns when the run began.
    pub fn since(&self) -> DateTime<Utc> {
        let process_started =
            || DateTime::from_timestamp(self.process_start.started as i64, 0).unwrap_or_default();
        self.run.as_ref().map_or_else(process_started, |run| run.started.wall)
    }
}

fn is_transcript_in_doubt(activity: &Activity) -> bool {
    activity.transcript_found_at.is_some_and(|at| (Utc::now() - at).abs() < CHOICE_IN_DOUBT_FOR)
}

/// Ends the open turn if the status file has since said that the CLI is idle. Nothing else shows a turn that was
/// interrupted before the model answered.
fn note_silent_end(activity: &mut Activity, status: Option<&StatusReport>) {
    let turns = &activity.turns;
    if let Some(StatusReport { state: Some(State::Idle), written, .. }) = status
        && turns.turn != Turn::Over
        && turns.changed.is_some_and(|report| report.at < *written)
        && Utc::now() - *written >= TRANSCRIPT_LAGS_BY
    {
        activity.note_inferred(TurnEvent::Interrupted, *written);
    }
}
