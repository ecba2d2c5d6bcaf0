//! Running agents without tmux (degraded mode). Each runs in its own process session and writes to a log file.

use std::collections::BTreeMap;
use std::fs::DirEntry;
use std::path::PathBuf;
use std::process::Child;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};

use super::backlog::Backlog;
use super::process::Exit;
use super::{Backend, RunLocation, environment, exec, logfile, wake_pipe};

/// The last child that this process spawned for each session. They are kept because only a parent can learn an exit
/// status.
static CHILDREN: Mutex<BTreeMap<String, Child>> = Mutex::new(BTreeMap::new());

/// The backend that spawns agents as child processes, with no terminal.
pub struct DirectBackend {
    /// The folder that holds one log file for each session.
    pub log_folder: PathBuf,
    /// A named pipe that nothing writes to. Agents get it as their standard input.
    pub idle_input: PathBuf,
}

impl DirectBackend {
    pub fn log_path(&self, session: &str) -> PathBuf {
        self.log_folder.join(format!("{session}.log"))
    }

    /// Rotates each agent's log that has grown large.
    pub fn rotate_logs(&self) -> Result<Backlog> {
        let Ok(files) = std::fs::read_dir(&self.log_folder) else { return Ok(Backlog::Clear) };
        let is_large_log = |file: &DirEntry| {
            file.file_name().as_encoded_bytes().ends_with(b".log")
                && file.metadata().is_ok_and(|it| it.len() >= logfile::ROTATE_AT)
        };
        // Try every log before returning an error. On a full disk each rotation fails, but still truncates.
        let rotate = |log: PathBuf| {
            logfile::rotate_if_large(&log).with_context(|| format!("cannot rotate {}", log.display()))
        };
        let outcomes = Vec::from_iter(files.flatten().filter(is_large_log).map(|file| rotate(file.path())));
        outcomes.into_iter().try_fold(Backlog::Clear, |backlog, outcome| Ok(outcome?.max(backlog)))
    }
}

impl Backend for DirectBackend {
    fn start(&self, session: &str, launcher: &[String], _previous: Option<&RunLocation>) -> Result<()> {
        let path = self.log_path(session);
        let log = logfile::open(&path).with_context(|| format!("cannot open {}", path.display()))?;
        // A read from this pipe blocks, as on an idle terminal. On /dev/null many agents would quit at once.
        let input = wake_pipe::open_pipe(&self.idle_input, 0)
            .with_context(|| format!("cannot open {}", self.idle_input.display()))?;
        let mut command = exec::command(launcher);
        environment::remove_caller_variables(&mut command);
        command.stdin(input).stdout(log.try_clone()?).stderr(log);
        let child = command.spawn().context("cannot run gt's launcher")?;
        let replaced = children().insert(session.to_owned(), child);
        if let Some(mut replaced) = replaced
            && matches!(replaced.try_wait(), Ok(None))
        {
            std::thread::spawn(move || replaced.wait());
        }
        Ok(())
    }

    fn output(&self, location: &RunLocation) -> Result<String> {
        let path = self.log_path(&location.session);
        logfile::tail(&path, location.log_offset).with_context(|| format!("cannot read {}", path.display()))
    }

    fn exit_and_output(&self, location: &RunLocation) -> (Exit, String) {
        let is_this_run = |child: &&mut Child| child.id() as i32 == location.process.pid;
        let status = children()
            .get_mut(&location.session)
            .filter(is_this_run)
            .and_then(|child| child.try_wait().ok()?);
        (status.map_or(Exit::Unknown, Exit::from), self.output(location).unwrap_or_default())
    }

    fn close(&self, location: &RunLocation) -> Result<()> {
        reap(&location.session);
        Ok(())
    }
}

/// Reaps the session's child if it has exited, so that it does not stay a zombie. Its exit status stays available.
pub fn reap(session: &str) {
    if let Some(child) = children().get_mut(session) {
        let _ = child.try_wait();
    }
}

/// Does `reap` for every session.
pub fn reap_all() {
    for child in children().values_mut() {
        let _ = child.try_wait();
    }
}

fn children() -> MutexGuard<'static, BTreeMap<String, Child>> {
    CHILDREN.lock().unwrap_or_else(PoisonError::into_inner)
}
