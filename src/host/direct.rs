//! Agents without tmux: each in its own process session, writing to a log file.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Child;
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};

use super::process::Exit;
use super::{Host, Seat, bell, environment, exec, logfile};

/// The last child that this process spawned for each session. Only a parent learns an exit status.
static CHILDREN: Mutex<BTreeMap<String, Child>> = Mutex::new(BTreeMap::new());

pub struct Direct {
    pub log_folder: PathBuf,
    pub idle_input: PathBuf,
}

impl Direct {
    pub fn log_path(&self, session: &str) -> PathBuf {
        self.log_folder.join(format!("{session}.log"))
    }

    pub fn rotate_logs(&self) -> Result<()> {
        let Ok(files) = std::fs::read_dir(&self.log_folder) else { return Ok(()) };
        let paths = files.flatten().map(|file| file.path());
        for log in paths.filter(|path| path.extension().is_some_and(|ending| ending == "log")) {
            logfile::rotate_if_large(&log).with_context(|| format!("cannot rotate {}", log.display()))?;
        }
        Ok(())
    }
}

impl Host for Direct {
    fn start(&self, session: &str, launcher: &[String], _previous: Option<&Seat>) -> Result<()> {
        let path = self.log_path(session);
        let log = logfile::open(&path).with_context(|| format!("cannot open {}", path.display()))?;
        // As on an untouched terminal, a read waits. On /dev/null many agents would quit at once.
        let input = bell::open_pipe(&self.idle_input, 0)
            .with_context(|| format!("cannot open {}", self.idle_input.display()))?;
        let mut command = exec::command(launcher);
        environment::forget_caller(&mut command);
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

    fn output(&self, seat: &Seat) -> Result<String> {
        let path = self.log_path(&seat.session);
        logfile::tail(&path, seat.log_offset).with_context(|| format!("cannot read {}", path.display()))
    }

    fn exit(&self, seat: &Seat) -> Exit {
        let mut children = children();
        let own = children.get_mut(&seat.session).filter(|child| child.id() as i32 == seat.process.pid);
        own.and_then(|child| child.try_wait().ok()?).map_or(Exit::Unknown, Exit::from)
    }

    fn close(&self, seat: &Seat) -> Result<()> {
        reap(&seat.session);
        Ok(())
    }
}

/// Keeps an exited child from lingering as a zombie. Its status stays available.
pub fn reap(session: &str) {
    if let Some(child) = children().get_mut(session) {
        let _ = child.try_wait();
    }
}

pub fn reap_all() {
    for child in children().values_mut() {
        let _ = child.try_wait();
    }
}

fn children() -> MutexGuard<'static, BTreeMap<String, Child>> {
    CHILDREN.lock().unwrap_or_else(PoisonError::into_inner)
}
