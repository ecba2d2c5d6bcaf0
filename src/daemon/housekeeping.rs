//! The daemon's cleanup at every tick: it deletes rows that are past their retention, removes files that nobody will
//! read, restores the files that a cleaner may have removed, and checks that every stored record can be read.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Result;

use super::records;
use crate::address::{BOOT, session_of};
use crate::agent::lifecycle::adopt;
use crate::agent::model::lookup;
use crate::agent::model::record::Record;
use crate::context::Context;
use crate::os::backlog::Backlog;
use crate::os::disk;

/// How many memory reports are kept.
const REPORTS_KEPT: usize = 100;
/// How many logs are kept of agents that were removed, and of workers that are between or after their steps.
const IDLE_LOGS_KEPT: usize = 100;
/// The age at which the temporary file of an unfinished write is removed. No write takes this long, so the writer must
/// have been killed.
const STAGED_FOR_AT_MOST: Duration = Duration::from_secs(3600);

/// Runs one round of housekeeping, and returns whether old rows remain to be deleted.
pub fn run(context: &Context) -> Result<Backlog> {
    let town = &context.town;
    remove_all_but(
        REPORTS_KEPT,
        files(&town.report_folder(), |name| name.starts_with("memory-") && name.ends_with(".md")),
    );

    let known =
        lookup::supervised(context)?.into_iter().chain(context.store.keys::<Record>()?).chain([BOOT.into()]);
    let sessions: HashSet<String> = known.map(|address| session_of(&address)).collect();
    let is_idle_log = |name: &str| {
        name.split_once(".log")
            .is_some_and(|(session, _)| session.starts_with("gt-") && !sessions.contains(session))
    };
    remove_all_but(IDLE_LOGS_KEPT, files(&town.direct().log_folder, is_idle_log));

    for folder in town.state_folders() {
        let mut staged = files(&folder, |name| name.starts_with(disk::STAGED_PREFIX));
        staged.retain(|(written, _)| written.elapsed().is_ok_and(|age| age > STAGED_FOR_AT_MOST));
        remove_all_but(0, staged);
    }
    town.link_gt();
    adopt::renew_claims(context)?;
    records::report_unreadable(context)?;
    context.store.prune(&context.config.settings.retention)
}

/// Lists the files in `folder` whose names `is_wanted` accepts, each with its modification time.
fn files(folder: &Path, is_wanted: impl Fn(&str) -> bool) -> Vec<(SystemTime, PathBuf)> {
    let named = fs::read_dir(folder).into_iter().flatten().flatten();
    let wanted = named.filter(|file| file.file_name().to_str().is_some_and(&is_wanted));
    wanted.filter_map(|file| Some((file.metadata().ok()?.modified().ok()?, file.path()))).collect()
}

fn remove_all_but(newest: usize, mut files: Vec<(SystemTime, PathBuf)>) {
    files.sort();
    for (_, path) in files.iter().rev().skip(newest) {
        if let Err(error) = fs::remove_file(path) {
            tracing::warn!("cannot remove {}: {error}", path.display());
        }
    }
}
