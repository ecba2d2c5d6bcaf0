//! Recording in a file which git process is running for a piece of work.
//!
//! When a patrol exits or is killed, its lock is released but its git process keeps running. The next holder of the
//! lock must not delete or change the files that this git is still writing, so it waits for the recorded process.

use std::cell::RefCell;
use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::DEADLINE;
use crate::os::clock;
use crate::os::moment::Moment;
use crate::os::process::ProcessId;

thread_local! {
    /// The file in which this thread records each git that it starts.
    static RECORD_FILE: RefCell<Option<PathBuf>> = const { RefCell::new(None) };
}

/// A guard that makes this thread record each git command that it runs, until the guard is dropped.
pub struct GitRecorder {
    /// The record file that was in use before, which is restored on drop.
    outer_file: Option<PathBuf>,
}

impl GitRecorder {
    /// Waits up to `timeout` for the git process recorded in `file` to end, and then starts recording there. Returns
    /// `None` if that process is still running.
    pub fn take_over(file: PathBuf, timeout: Duration) -> Option<GitRecorder> {
        let recorded = fs::read(&file).ok().and_then(|json| serde_json::from_slice(&json).ok());
        if recorded.is_some_and(|(git, started)| !clock::wait_until(timeout, || has_ended(git, started))) {
            return None;
        }
        Some(GitRecorder { outer_file: RECORD_FILE.replace(Some(file)) })
    }
}

impl Drop for GitRecorder {
    fn drop(&mut self) {
        RECORD_FILE.set(self.outer_file.take());
    }
}

/// Whether the recorded git process has ended. Kills it once it is past the time limit, as its parent would have.
fn has_ended(git: ProcessId, started: Moment) -> bool {
    if clock::now().since(started) > DEADLINE && git.still_has_pid() {
        let _ = killpg(Pid::from_raw(git.pid), Signal::SIGKILL);
    }
    git.is_gone()
}

/// Records the git process `pid`. A failed write is ignored, because a full disk must not stop the command.
pub(super) fn record_start(pid: i32) {
    RECORD_FILE.with_borrow(|file| {
        if let Some((file, git)) = file.as_ref().and_then(|file| Some((file, ProcessId::of(pid)?))) {
            let _ = fs::write(file, serde_json::json!([git, clock::now()]).to_string());
        }
    });
}

pub(super) fn clear_record() {
    RECORD_FILE.with_borrow(|file| drop(file.as_ref().map(fs::remove_file)));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::os::git::Git;

    #[test]
    fn the_next_holder_waits_for_a_git_that_still_runs() {
        let folder = tempfile::tempdir().unwrap();
        let git = Git { dir: folder.path().into() };
        let file = folder.path().join("record");
        let go = folder.path().join("go");
        let timeout = Duration::from_secs(60);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let _recorder = GitRecorder::take_over(file.clone(), Duration::ZERO).unwrap();
                git.run(&["-c", "alias.slow=!until [ -e go ]; do sleep 0.05; done", "slow"]).unwrap();
            });
            let is_refused = || GitRecorder::take_over(file.clone(), Duration::ZERO).is_none();
            let was_refused = clock::wait_until(timeout, is_refused);
            fs::write(&go, "").unwrap();
            assert!(was_refused && GitRecorder::take_over(file.clone(), timeout).is_some());
        });
    }
}
