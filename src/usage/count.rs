//! Counting the requests in an agent's transcripts.
//!
//! Whoever learns of a transcript adds it to the store. Any process may then count the lines that it has gained. A
//! request is stored under its own id, so reading a line twice, or a copy of it in another file, counts nothing twice.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Result;
use chrono::{DateTime, TimeDelta, Utc};
use serde_json::Value;

use super::allowance::{self, Allowance};
use super::file_reader::FileReader;
use super::prices;
use crate::context::Context;
use crate::runtime::Runtime;
use crate::runtime::template::Values;
use crate::runtime::usage::UsageFormat;
use crate::store::usage::ModelRequest;
use crate::store::usage_files::{FileRole, UsageFile};

/// How far out of order a CLI may write its lines.
const LINES_LAG_BY: TimeDelta = TimeDelta::minutes(10);
/// The number of an agent's files above which the quietest are no longer read. An adopted agent's run may never end.
const FILES_KEPT: usize = 2000;

/// What one batch of a file's lines reports.
#[derive(Default)]
struct Findings {
    requests: Vec<ModelRequest>,
    allowances: Vec<Allowance>,
    /// The ids of the subagents that were started.
    subagents: Vec<String>,
}

/// Counts the requests that the agent's files have gained. Returns how many lines reported one.
pub fn catch_up(context: &Context, address: &str) -> Result<usize> {
    let mut counted = 0;
    let mut seen = HashSet::new();
    // A file can name a subagent, whose file is read in the next round.
    loop {
        let mut files = context.store.usage_files(address)?;
        if files.len() > FILES_KEPT && seen.is_empty() {
            drop_quietest(context, &mut files)?;
        }
        let known = HashSet::from_iter(files.iter().map(|file| file.path.clone()));
        files.retain(|file| seen.insert(file.path.clone()));
        if files.is_empty() {
            return Ok(counted);
        }
        for file in files {
            let Ok(runtime) = Runtime::load_cached(&context.town, &file.runtime) else { continue };
            let Some(format) = &runtime.usage else { continue };
            add_subagents(context, &runtime, &file, &known)?;
            counted += count_file(context, &runtime, format, file)?;
        }
    }
}

/// Counts what the files of every agent have gained.
pub fn catch_up_on_all(context: &Context) -> Result<()> {
    context.store.agents_with_usage_files()?.iter().try_for_each(|agent| catch_up(context, agent).map(drop))
}

/// Counts the last requests of a run that is over, and stops reading its files. A person may go on with such a
/// conversation, and that is not the agent's spending.
pub fn finish(context: &Context, address: &str) -> Result<()> {
    catch_up(context, address)?;
    let store = &context.store;
    let files = store.usage_files(address)?;
    if files.is_empty() {
        return Ok(());
    }
    store.atomically(|| files.iter().try_for_each(|file| store.drop_usage_file(file)))
}

/// Stops reading the files that changed longest ago, and keeps the newer half of `files`.
fn drop_quietest(context: &Context, files: &mut Vec<UsageFile>) -> Result<()> {
    files.sort_by_cached_key(|file| std::cmp::Reverse(changed_at(&file.path)));
    let dropped = files.split_off(FILES_KEPT / 2);
    context.store.atomically(|| dropped.iter().try_for_each(|file| context.store.drop_usage_file(file)))
}

fn changed_at(path: &Path) -> Option<SystemTime> {
    path.metadata().and_then(|file| file.modified()).ok()
}

/// Adds the subagents' transcripts that can be found from `file` by a glob.
fn add_subagents(
    context: &Context,
    runtime: &Runtime,
    file: &UsageFile,
    known: &HashSet<PathBuf>,
) -> Result<()> {
    let pattern = match file.role {
        FileRole::Conversation if runtime.transcript.finds_all_subagents() => {
            subagent_pattern(runtime, file, "*")
        }
        FileRole::AwaitedSubagent => Some(file.path.to_string_lossy().into()),
        FileRole::Conversation | FileRole::Subagent | FileRole::Stream => None,
    };
    let found = pattern.iter().flat_map(|pattern| glob::glob(pattern)).flatten().flatten();
    for path in found.filter(|path| changed_at(path) >= Some((file.since - LINES_LAG_BY).into())) {
        if !known.contains(&path) {
            context.store.add_usage_file(&file_of_subagent(file, path, FileRole::Subagent))?;
        }
        if file.role == FileRole::AwaitedSubagent {
            context.store.drop_usage_file(file)?;
        }
    }
    Ok(())
}

/// Returns the glob for the transcript of `parent`'s subagent. `id` is a glob too.
fn subagent_pattern(runtime: &Runtime, parent: &UsageFile, id: &str) -> Option<String> {
    let format = &runtime.transcript;
    let escaped = |path: &Path| glob::Pattern::escape(&path.to_string_lossy());
    let session = parent.session.clone().or_else(|| {
        let mut reader = FileReader::open(&parent.path, 0).ok()?;
        let first: Value = serde_json::from_str(reader.next_lines().ok()?.lines().next()?).ok()?;
        Some(first.pointer(format.session.as_ref()?)?.as_str()?.to_owned())
    });
    let values = Values::default()
        .with_all("home", format.home_of(&parent.path).map(escaped))
        .with_all("session", session.as_deref().map(glob::Pattern::escape))
        .with("transcript", escaped(&parent.path.with_extension("")))
        .with("subagent", id);
    Some(format.subagents.as_ref()?.text(&values)).filter(|pattern| !pattern.is_empty())
}

fn file_of_subagent(parent: &UsageFile, path: PathBuf, role: FileRole) -> UsageFile {
    UsageFile { path, role, position: 0, fingerprint: String::new(), ..parent.clone() }
}

/// Counts the new lines of one file. A file that cannot be read has none.
fn count_file(
    context: &Context,
    runtime: &Runtime,
    format: &UsageFormat,
    mut file: UsageFile,
) -> Result<usize> {
    if file.path.metadata().ok().is_none_or(|found| found.len() == file.position) {
        return Ok(0);
    }
    let Ok(mut reader) = FileReader::open(&file.path, file.position) else { return Ok(0) };
    let is_first_read = file.fingerprint.is_empty();
    let is_unbroken = reader.fingerprint().is_some_and(|found| is_first_read || found == file.fingerprint);
    // Times matter only where old lines can be met, so that a clock which is set back hides no new ones.
    let since = (is_first_read || !is_unbroken).then_some(file.since);
    if file.position == 0 || !is_unbroken {
        let is_old = |line: &str| {
            Some(runtime.transcript.time_of(&serde_json::from_str(line).ok()?)? < file.since - LINES_LAG_BY)
        };
        if reader.skip_old_lines(is_old).is_err() {
            return Ok(0);
        }
    }
    let store = &context.store;
    let mut counted = 0;
    while let Some(lines) = reader.next_lines().ok().filter(|lines| !lines.is_empty()) {
        let Findings { requests, allowances, subagents } = read_lines(runtime, format, &file, &lines, since);
        let awaited =
            subagents.iter().filter_map(|id| subagent_pattern(runtime, &file, &glob::Pattern::escape(id)));
        let awaited = Vec::from_iter(
            awaited.map(|glob| file_of_subagent(&file, glob.into(), FileRole::AwaitedSubagent)),
        );
        counted += requests.len();
        // If the file is ever rewritten, the store may no longer have the ids of its oldest requests.
        file.since =
            requests.iter().map(|request| request.time - LINES_LAG_BY).fold(file.since, DateTime::max);
        file.position = reader.position;
        file.fingerprint = reader.fingerprint().unwrap_or_default();
        store.atomically(|| {
            requests.iter().try_for_each(|request| store.add_request(request))?;
            allowances.into_iter().try_for_each(|it| allowance::note(store, it))?;
            awaited.iter().try_for_each(|awaited| store.add_usage_file(awaited))?;
            store.update_usage_file(&file)
        })?;
    }
    Ok(counted)
}

/// Reads what `lines` report, leaving out those from before `since`.
fn read_lines(
    runtime: &Runtime,
    format: &UsageFormat,
    file: &UsageFile,
    lines: &str,
    since: Option<DateTime<Utc>>,
) -> Findings {
    let transcript = &runtime.transcript;
    let names_subagents = !transcript.finds_all_subagents();
    // Most lines are long and report nothing, so only those that have one of these keys are parsed.
    let pointers = format.key_pointers().chain(transcript.subagent_pointers().filter(|_| names_subagents));
    let keys = Vec::from_iter(
        pointers.map(|pointer| format!("\"{}\"", pointer.rsplit('/').next().unwrap_or_default())),
    );
    let candidates = lines.lines().filter(|line| keys.iter().any(|key| line.contains(key)));
    let now = Utc::now();
    let mut findings = Findings::default();
    for line in candidates.filter_map(|line| serde_json::from_str::<Value>(line).ok()) {
        let time = transcript.time_of(&line).unwrap_or(now);
        if since.is_some_and(|since| time < since) {
            continue;
        }
        findings.requests.extend(format.request(&line).map(|request| ModelRequest {
            agent: file.agent.clone(),
            key: request.id,
            time: time.min(now),
            class: prices::classify(request.model, request.is_fast, request.tokens),
            tokens: request.tokens,
        }));
        let allowances = Vec::from_iter(
            format.allowances(&line).map(|it| Allowance::reported_in(file, it, time.min(now))),
        );
        if !allowances.is_empty() {
            findings.allowances = allowances;
        }
        findings.subagents.extend(transcript.subagents_started(&line).filter(|_| names_subagents));
    }
    findings
}
