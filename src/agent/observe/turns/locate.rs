//! Finding the transcripts that no hook names: those of subagents, of an adopted CLI, and of a conversation that is
//! taken over.

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use chrono::{DateTime, Utc};
use serde_json::Value;

use super::lines;
use crate::runtime::Runtime;
use crate::runtime::template::Values;
use crate::runtime::turns::entries::{LogFormat, as_text};
use crate::runtime::turns::event::TurnEvent;
use crate::town::text_file;

/// The most subagents whose transcripts are followed at once.
const MOST_SUBAGENTS: usize = 24;
/// The most transcripts that are compared with an adopted CLI's screen.
const MOST_CANDIDATES: usize = 4;
/// How many bytes at the start of a transcript are searched for what conversation it holds.
const START_LENGTH: u64 = 1 << 20;
/// How many letters of a message are looked for on the screen.
const LETTERS_COMPARED: usize = 40;

/// The transcript of one subagent.
pub struct SubagentFile {
    pub id: String,
    pub path: PathBuf,
}

/// Finds the subagents' transcripts that have changed `since` that time. A template that names the parent's transcript
/// or session finds them all. Any other finds only those with the `known` ids.
pub fn subagents<'a>(
    format: &LogFormat,
    values: &Values,
    known: impl Iterator<Item = &'a String>,
    since: DateTime<Utc>,
) -> Vec<SubagentFile> {
    let Some(template) = &format.subagents else { return Vec::new() };
    let pattern_for = |id: &str| template.text(&values.clone().with("subagent", id));
    if !format.finds_all_subagents() {
        let find = |id: &String| {
            let path = changed_since(&pattern_for(&glob::Pattern::escape(id)), since).into_iter().next()?;
            Some(SubagentFile { id: id.clone(), path })
        };
        return known.filter_map(find).collect();
    }
    let pattern = pattern_for("*");
    let (before, after) =
        pattern.rsplit('/').next().and_then(|name| name.rsplit_once('*')).unwrap_or_default();
    let identify = |path: PathBuf| {
        let id = path.file_name()?.to_str()?.strip_prefix(before)?.strip_suffix(after)?.to_owned();
        Some(SubagentFile { id, path })
    };
    changed_since(&pattern, since).into_iter().take(MOST_SUBAGENTS).filter_map(identify).collect()
}

/// What a CLI's screen shows of its conversation.
pub struct ShownConversation<'a> {
    /// The whole screen, as plain text.
    pub text: &'a str,
    /// The user's latest message, unless it has scrolled away.
    pub last_message: Option<&'a str>,
    pub is_working: bool,
}

/// Returns the transcripts whose latest turn fits the screen of a CLI that says nowhere which conversation it has open.
/// There may be several, because other sessions can run in the same folder.
pub fn by_screen(
    runtime: &Runtime,
    home: Option<&str>,
    dir: &Path,
    since: DateTime<Utc>,
    shown: &ShownConversation,
) -> Vec<PathBuf> {
    let format = &runtime.transcript;
    let values = Values::default().with_all("home", home.map(glob::Pattern::escape));
    let is_on_screen = |path: &PathBuf| {
        let text = lines::read_after(path, 0).unwrap_or_default().text;
        let events = text.lines().rev().flat_map(|line| format.read(line, &[], since).events);
        let mut last_reply = None;
        let mut has_ended = false;
        for event in events {
            match event {
                _ if event.is_end() => has_ended = true,
                TurnEvent::Reply(reply) => last_reply = last_reply.or(Some(reply)),
                TurnEvent::Prompt(_) if has_ended && shown.is_working => return false,
                TurnEvent::Prompt(prompt) if !prompt.is_empty() => {
                    return shown.last_message.is_some_and(|message| shows(message, &prompt))
                        || last_reply.is_some_and(|it| is_telling(&it) && shows(shown.text, &it));
                }
                _ => {}
            }
        }
        false
    };
    let candidates = format.candidates.iter().flat_map(|glob| changed_since(&glob.text(&values), since));
    candidates
        .filter(|path| is_of_folder(runtime, path, dir))
        .take(MOST_CANDIDATES)
        .filter(is_on_screen)
        .collect()
}

/// Whether the transcript's first line fits a main conversation in the folder `dir`.
pub fn is_of_folder(runtime: &Runtime, transcript: &Path, dir: &Path) -> bool {
    let in_folder = Values::default().with("dir", dir.to_string_lossy());
    first_entries(transcript).next().is_some_and(|entry| {
        runtime.transcript.first_entry.iter().all(|(pointer, wanted)| {
            entry.pointer(pointer).is_some_and(|value| as_text(value) == wanted.text(&in_folder))
        })
    })
}

/// Finds the transcript of the conversation `id`: by its name, or else among the candidates by its first line.
pub fn by_id(runtime: &Runtime, home: Option<&str>, id: &str) -> Option<PathBuf> {
    let format = &runtime.transcript;
    runtime.find_transcript(home, id).or_else(|| {
        let values = Values::default().with_all("home", home.map(glob::Pattern::escape));
        let pointer = format.session.as_ref()?;
        let has_id = |path: &PathBuf| {
            first_entries(path).next().is_some_and(|it| it.pointer(pointer) == Some(&id.into()))
        };
        changed_since(&format.candidates.as_ref()?.text(&values), DateTime::UNIX_EPOCH)
            .into_iter()
            .find(has_id)
    })
}

/// Returns the folder in which a transcript's conversation began, if the transcript names it.
pub fn folder_of(runtime: &Runtime, transcript: &Path) -> Option<PathBuf> {
    let pointer = runtime.transcript.folder.as_ref()?;
    first_entries(transcript).find_map(|entry| Some(entry.pointer(pointer)?.as_str()?.into()))
}

/// Returns true if `shown` has the start of `message`, however that is wrapped or formatted.
pub fn shows(shown: &str, message: &str) -> bool {
    let start = String::from_iter(letters(message).take(LETTERS_COMPARED));
    !start.is_empty() && String::from_iter(letters(shown)).contains(&start)
}

/// Returns true if a reply is too long to be on another session's screen by chance.
fn is_telling(reply: &str) -> bool {
    letters(reply).count() >= LETTERS_COMPARED / 2
}

fn letters(text: &str) -> impl Iterator<Item = char> {
    text.chars().filter(|character| character.is_alphanumeric())
}

/// The entries at the start of a transcript, up to the first line that is no JSON.
fn first_entries(path: &Path) -> impl Iterator<Item = Value> {
    let lines =
        text_file::open(path).into_iter().flat_map(|file| BufReader::new(file.take(START_LENGTH)).lines());
    lines.map_while(|line| serde_json::from_str(&line.ok()?).ok())
}

/// Returns the files that match a glob and have changed `since` that time, the latest first.
fn changed_since(pattern: &str, since: DateTime<Utc>) -> Vec<PathBuf> {
    let with_time = |path: PathBuf| Some((path.metadata().ok()?.modified().ok()?, path));
    let paths = glob::glob(pattern).into_iter().flatten().flatten();
    let mut files =
        Vec::from_iter(paths.filter_map(with_time).filter(|(time, _)| *time >= SystemTime::from(since)));
    files.sort();
    files.into_iter().rev().map(|(_, path)| path).collect()
}
